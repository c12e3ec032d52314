"""Against `dask scheduler` and `dask worker`, started as a user would."""

import json
import os
import shutil
import socket
import sys
import tempfile
from pathlib import Path

import pytest
from distributed import Client

import campaign
import tasks
from campaign.clusters import base
from campaign.clusters.jobs import write_keys
from tests.campaign.support import (
    LOOPBACK,
    SLOW_SOLVER,
    Process,
    assert_right,
    assert_same,
    done,
    driver,
    spec,
    until,
    write_spec,
)

ROOT = Path(__file__).parents[3]
ON_LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
RUN = ["run", "spec.toml", "--scheduler", "scheduler.json"]
# What is left of an installation without the project: its libraries.
WITHOUT = (
    "import sys; sys.modules.update(campaign=None, tasks=None); "
    "from dask.cli import run_cli; run_cli()"
)


def scheduler(*options, start=("-c", WITHOUT), **keywords):
    words = ["scheduler", "--port", 0, "--scheduler-file", "scheduler.json", *ON_LOOPBACK, *options]
    process = Process(*start, *words, **keywords)
    until(lambda: Path("scheduler.json").exists() and "}" in Path("scheduler.json").read_text())
    return process


def address():
    return json.loads(Path("scheduler.json").read_text())["address"]


def worker(*start, threads=1, **keywords):
    words = ["worker", address(), "--no-nanny", "--nthreads", threads, *ON_LOOPBACK]
    keywords.setdefault("cwd", tempfile.mkdtemp(dir="."))
    return Process(*(start or ["-m", "dask"]), *words, **keywords)


@pytest.mark.drill
def test_a_run_waits_for_workers_uses_late_ones_and_outlives_a_killed_one():
    check = "import threadpoolctl, numba\n    assert numba.get_num_threads() == 1\n    "
    check += "assert {p['num_threads'] for p in threadpoolctl.threadpool_info()} == {1}\n    "
    Path("mine.py").write_text(SLOW_SOLVER.replace("time.sleep", check + "time.sleep"))
    write_spec(spec(150, ["mine.py:solve"]))
    greedy = os.environ | {"OPENBLAS_NUM_THREADS": "2", "NUMBA_NUM_THREADS": "2"}
    with scheduler(), driver(*RUN) as run:
        until(lambda: "Waiting for a worker" in run.output)
        with worker(env=greedy) as first:
            until(lambda: done("spec.zarr"))
            first.kill()
        with worker(threads=2, env=greedy) as second:
            assert "/campaign" in run.ends_with(0)
            with Client(address(), set_as_default=False) as client:
                until(lambda: list(client.nthreads().values()) == [2])
                until(lambda: not client.who_has())
            until(lambda: not second.family())
    assert done("spec.zarr") == 300
    assert_right(campaign.load("spec.zarr"), stand_in="procedure_b")


@pytest.mark.drill
def test_each_kind_of_unfit_worker_gets_one_clear_message():
    write_spec(spec(30))
    Path("shadow").mkdir()
    Path("shadow/tasks.py").write_text("# for another tool")
    Path("folder/campaign").mkdir(parents=True)
    Path("folder/campaign/__init__.py").touch()
    shutil.copytree(
        Path(tasks.__file__).parent, "old/tasks", ignore=shutil.ignore_patterns("__py*")
    )
    with Path("old/tasks/noise.py").open("a") as file:
        file.write("# another version\n")
    cases = [
        (["-c", WITHOUT], ".", "cannot import polarphase"),
        ([], "shadow", "tasks.py shadows"),
        ([], "folder", "campaign shadows"),
        ([], "old", "a different version"),
    ]
    with scheduler():
        for start, place, said in cases:
            with worker(*start, cwd=place), pytest.raises(campaign.RunError, match=said):
                campaign.run("spec.toml", scheduler=address())
            assert done("spec.zarr") == 0
        with worker(cwd="old"), worker(), Client(address(), set_as_default=False) as client:
            client.wait_for_workers(2)
            with driver(*RUN) as run:
                assert run.ends_with(0).count("a different version") <= 1
    assert done("spec.zarr") == 60


@pytest.mark.drill
def test_tls_comes_from_dasks_configuration_and_a_lost_scheduler_is_reported(folder):
    write_keys(folder)
    tls = {"CA_FILE": "certificate.pem"}
    for role in ("CLIENT", "SCHEDULER", "WORKER"):
        tls |= {f"{role}__KEY": "key.pem", f"{role}__CERT": "certificate.pem"}
    env = os.environ | {
        f"DASK_DISTRIBUTED__COMM__TLS__{k}": str(folder / v) for k, v in tls.items()
    }
    env["DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION"] = "True"
    Path("mine.py").write_text(SLOW_SOLVER)
    write_spec(spec(100_000, ["mine.py:solve"]))
    with (
        scheduler("--protocol", "tls", env=env) as lost,
        worker(env=env),
        driver(*RUN, env=env) as run,
    ):
        assert address().startswith("tls://")
        until(lambda: done("spec.zarr") or run.poll() is not None)
        lost.kill()
        output = run.ends_with(1)
    assert ("again to resume" in output, "Traceback" in output) == (True, False), output
    assert done("spec.zarr") > 0


def other_python():
    """The start of a `dask` command of another minor version, from the environments of .ci/run."""
    ours = ".venv-{}.{}".format(*sys.version_info)
    for python in ROOT.glob(".venv-3.*/bin/python"):
        if python.parts[-3] != ours:
            start = [str(python), "-m", "dask"]
            return "-c", f"import os, sys; os.execv({start[0]!r}, {start} + sys.argv[1:])"
    pytest.skip("there is no .venv-3.N of another Python: .ci/run makes them")


@pytest.mark.drill
def test_a_worker_and_a_scheduler_of_another_python_are_left_alive(run):
    other = other_python()
    Path("mine.py").write_text(SLOW_SOLVER)
    write_spec(spec(40, ["mine.py:solve"]))
    with scheduler(start=other) as theirs, worker(*other) as unfit:
        with driver(*RUN) as process:
            output = process.ends_with(1)
        assert ("runs Python 3." in output, "Campaign page" in output) == (True, True), output
        with worker() as fit:
            until(lambda: "Registered to" in fit.output)
            with driver(*RUN) as process:
                assert process.ends_with(0).count("runs Python 3.") == 1
        assert (theirs.poll(), unfit.poll()) == (None, None)
    assert_same(campaign.load("spec.zarr").load(), run("spec.toml"))


def test_an_unreachable_scheduler_gets_one_short_message(command, monkeypatch):
    monkeypatch.setattr(base, "_CONNECT_SECONDS", 0.1)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        target = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        status, _, errors = command("run", write_spec(spec()), "--scheduler", target)
    assert (status, errors.count("\n"), target in errors) == (1, 1, True)
    assert not Path("spec.zarr").exists()
    assert command(*RUN, *LOOPBACK)[0] == command(*RUN)[0] == 2
