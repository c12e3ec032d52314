import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster

import campaign
from tests.campaign.support import LOOPBACK, assert_right, driver, spec, write_spec

# Each fault strikes one trial in five or so, chosen by the data, unless the file "mended" exists.
FAULTY = """
import ctypes, os, pathlib, signal, sys, time
import numpy as np
import tasks

def solve(design, intensities, *, fault):
    chosen = design.N == {N} and not pathlib.Path({mended!r}).exists()
    if chosen:
        if fault == "raise":
            raise RuntimeError("no good " + "x" * 100_000)
        if fault == "nan":
            return np.full(design.M, np.nan)
        if fault == "shape":
            return np.ones(design.M + 1)
        if fault == "none":
            return None
        if fault == "exit":
            sys.exit(0)
        if fault == "hang":
            time.sleep(600)
        if fault == "segfault":
            ctypes.string_at(0)
        if fault == "killed":
            os.kill(os.getpid(), signal.SIGKILL)
        if fault == "memory":
            hoard = np.ones(1_200_000_000, np.uint8)
            time.sleep(600)
    return tasks.retrieve(design, intensities, solver="procedure_b")
"""


@pytest.fixture
def victim(run, folder):
    """Write the faulty solver, so that it strikes exactly one of six trials, and say which."""
    sizes = run(spec(6, M=12), "sizes.zarr")["measurements"].values.ravel().tolist()
    trial = next(k for k in range(1, 6) if sizes.count(sizes[k]) == 1)
    Path("mine.py").write_text(FAULTY.format(N=sizes[trial], mended=str(folder / "mended")))
    return trial


def assert_only(ds, victim, messages):
    failed = (ds["status"] == 3).squeeze(["M", "r", "c", "sigma"])
    assert (failed == ((ds["trial"] == victim) & (ds["solver"] == "mine.py:solve"))).all()
    assert (ds["status"] > 0).all()
    assert (np.isnan(ds["error"]) == (ds["status"] == 3)).all()
    assert_right(ds, stand_in="procedure_b")
    records = {record["at"]["fault"]: record for record in json.loads(ds.attrs["failures"])}
    assert records.keys() == messages.keys()
    for fault, message in messages.items():
        assert message in records[fault]["message"]
        assert 0 < len(records[fault]["traceback"]) <= 4000
    return records


@pytest.mark.drill
def test_a_faulty_solver_costs_only_its_own_trials_and_a_rerun_retries_them(run, victim):
    messages = {
        "raise": "RuntimeError: no good",
        "nan": "NaN",
        "shape": "shape",
        "none": "returned None",
        "exit": "SystemExit",
        "hang": "Timed out",
        "segfault": "Segmentation fault",
        "killed": "Killed",
    }
    solvers = ["mine.py:solve", "procedure_b"]
    # The other trials take milliseconds, so no load on the machine brings them to this timeout.
    content = spec(6, solvers, options={"timeout": 10}, M=12, fault=list(messages))
    first = run(content)
    records = assert_only(first, victim, messages)
    assert all("mine.py" in records[fault]["traceback"] for fault in ("raise", "hang", "segfault"))
    Path("mended").touch()
    second = run(content)
    assert ((second["status"] == 1).all(), second.attrs["failures"]) == (True, "[]")
    assert second["seconds"].where(first["status"] == 1).equals(first["seconds"])


@pytest.mark.drill
def test_running_out_of_memory_spares_the_worker(victim):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": "1 GB"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        workers = client.nthreads()
        ds = campaign.run(spec(6, ["mine.py:solve"], M=12, fault=["memory"]), "out.zarr", client)
        assert client.nthreads() == workers
        with pytest.raises(campaign.InputError, match=r"a worker's thread has 0\.93 GiB"):
            campaign.run(spec(M=6000), "large.zarr", client)
    assert_only(ds.load(), victim, {"memory": "Out of memory"})


@pytest.mark.drill
def test_the_summary_prints_a_replay_command_that_works(victim, command):
    write_spec(spec(6, ["mine.py:solve"], M=12, fault=["raise"]))
    with driver("run", "spec.toml", "--store", "my results.zarr", "--workers", 1, *LOOPBACK) as run:
        (line,) = [line for line in run.ends_with(1).splitlines() if "campaign replay" in line]
    assert f"trial={victim}" in line
    status, output, errors = command(*shlex.split(line)[1:])
    assert (status, "Stored failure: RuntimeError" in output, "mine.py" in errors) == (
        1,
        True,
        True,
    )


@pytest.mark.drill
def test_a_solver_that_fails_on_everything_is_stopped_early(run, capsys):
    Path("mine.py").write_text("def solve(design, intensities):\n    return 1 / 0\n")
    with pytest.raises(campaign.RunError, match=r"stopped early.*ZeroDivisionError"):
        run(spec(100_000, ["mine.py:solve"]))
    found = campaign.status("out.zarr")
    assert 8 <= found["failed"] < 100_000
    assert len(found["failures"]) <= 25
    ds = run(spec(2000, ["mine.py:solve", "procedure_a"]), "both.zarr")
    assert (ds["status"].sel(solver="procedure_a") == 1).all()
    assert "mine.py:solve was stopped early" in capsys.readouterr().err
    # It has no results to mix, so the mended file needs no --redo.
    Path("mine.py").write_text(
        "def solve(design, intensities):\n    return intensities[:design.M]\n"
    )
    assert (run(spec(2000, ["mine.py:solve"]), "both.zarr")["status"] == 1).all()


@pytest.mark.drill
def test_a_solver_that_fails_only_where_the_run_begins_is_not_given_up(run):
    def fussy(design, intensities):
        assert design.M == 4
        return intensities[:4]

    ds = run(spec(300, [fussy], M=[4, 5, 6, 7]))
    assert ds["status"].squeeze().values.tolist() == [[1] * 300, *[[3] * 300] * 3]


@pytest.mark.drill
def test_what_a_users_code_does_to_its_process_reaches_no_other_campaign(run):
    def spoil(design, intensities):
        import tasks.trial

        tasks.trial.aligned_error = lambda estimate, signal: 7.0
        return np.ones(design.M)

    assert (run(spec(1, [spoil]), "spoiled.zarr")["error"] == 7).all()
    assert (run(spec(1))["error"] < 1).all()
