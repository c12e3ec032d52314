import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import analysis
import campaign
import tasks
from tasks.graphs import GRAPHS
from tests.campaign.support import (
    LOOPBACK,
    Process,
    assert_right,
    assert_same,
    snapshot,
    spec,
    write_spec,
)

WIDE = spec(
    solvers=["procedure_b", "alternating_projections", "procedure_a"],
    c=[1, 6],
    sigma=[0, 0.2],
    noise=["poisson", "field"],
    graph=["regular", "erdos_renyi"],
    alpha=[0.9, 1],
    max_iterations=7,
)


@pytest.fixture(scope="module")
def wide_store(client, tmp_path_factory):
    path = tmp_path_factory.mktemp("wide") / "out.zarr"
    return path, campaign.run(WIDE, path, client).load()


@pytest.fixture
def wide(wide_store):
    """The results of `WIDE`, whose store is copied to out.zarr."""
    path, ds = wide_store
    shutil.copytree(path, "out.zarr")
    return ds


def test_every_result_lies_at_its_labels(wide):
    ds = wide
    assert ds["error"].dims == (
        "M",
        "r",
        "c",
        "sigma",
        "noise",
        "graph",
        "alpha",
        "solver",
        "trial",
    )
    assert set(np.unique(ds["status"])) == {1, 2}
    assert (ds["error"].values[ds["status"].values == 2] == 1).all()
    assert (ds["seconds"] > 0).all()
    assert_right(ds)


def test_numbers_do_not_depend_on_workers_or_on_the_rest_of_the_grid(run, wide):
    both = wide
    assert_same(campaign.run(WIDE, "two.zarr", workers=2, dashboard="127.0.0.1:0").load(), both)
    alone = run(spec(M=6, sigma=0.2, alpha=0.9, trials=2), "alone.zarr")
    inside = both.sel(noise="field", graph="erdos_renyi", alpha=0.9).drop_vars("max_iterations")
    assert_same(alone, inside.sel(M=[6], c=[6], sigma=[0.2], solver=["procedure_b"], trial=[0, 1]))


@pytest.mark.drill
def test_plain_xarray_opens_a_store_silently_without_the_project(wide):
    ds = wide
    xr.testing.assert_identical(xr.open_zarr("out.zarr").load(), ds)
    code = (
        "import sys; sys.modules.update(tasks=None, campaign=None, analysis=None); import xarray; "
        "print(xarray.open_zarr('out.zarr').error.sel(solver='procedure_b').sum().values)"
    )
    found = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert found.stderr == ""
    assert float(found.stdout) == pytest.approx(float(ds["error"].sel(solver="procedure_b").sum()))
    assert all(variable.attrs["long_name"] for variable in ds.variables.values())
    assert ds["status"].dtype == np.int8
    assert ds["status"].attrs["flag_meanings"] == "not_run solved unrecoverable failed"
    assert json.loads(ds.attrs["provenance"])[0]["versions"]["numpy"] == np.__version__


def test_load_is_lazy_and_any_selection_of_it_is_right(run, monkeypatch):
    monkeypatch.setattr("campaign.store.chunks.CHUNK_VALUES", 40)
    monkeypatch.setattr("campaign.store.dataset._TILE_VALUES", 100)
    run(spec(trials=45, M=[3, 4, 5], sigma=[0.1, 0.2]))
    lazy, plain = campaign.load("out.zarr"), xr.open_zarr("out.zarr").load()
    assert lazy["error"].data.npartitions > 1
    assert_right(plain)
    for pick in ({}, {"M": 1}, {"trial": slice(40, 2, -7)}, {"M": [2, 0], "trial": [44, 3]}):
        xr.testing.assert_identical(lazy.isel(pick).compute(), plain.isel(pick))


def test_a_finished_campaign_starts_no_cluster_and_writes_nothing(run, command):
    run(spec())
    before = snapshot("out.zarr")
    status, output, errors = command("run", write_spec(spec()), "--store", "out.zarr")
    assert (status, "dashboard" in errors) == (0, False)
    assert "6 of 6 trials done" in output
    assert snapshot("out.zarr") == before


def test_a_users_signal_is_retrieved_and_its_hash_kept(run):
    signal = np.random.default_rng(0).standard_normal((40, 80)).view(complex)
    np.save("x.npy", signal)
    content = spec(1, ["procedure_a"], M=1600, sigma=0, frame="dft", signal="x.npy")
    ds = run(content)
    assert ds["error"].max() < 1e-8
    assert len(json.loads(ds.attrs["signals"])["x.npy"]["sha256"]) == 64
    assert (
        tasks.relative_error(
            campaign.replay("out.zarr").signal, signal.ravel() / np.linalg.norm(signal)
        )
        < 1e-12
    )
    np.save("x.npy", signal + 1)
    with pytest.raises(campaign.InputError, match=r"x\.npy holds other values"):
        run(content)


@pytest.mark.drill
def test_a_script_without_a_guard_gets_one_short_message_and_its_results():
    Path("script.py").write_text(
        "import os, campaign\nbefore = dict(os.environ)\n"
        f"campaign.run({spec()!r}, 'out.zarr', workers=1, dashboard='127.0.0.1:0')\n"
        "assert before == dict(os.environ)\n"
    )
    with Process("script.py") as script:
        output = script.ends_with(0)
    assert (output.count("__main__"), "Traceback" in output) == (1, False)
    assert campaign.status("out.zarr")["done"] == 6


def test_status_agrees_with_the_dataset(wide, command):
    ds = wide
    found = json.loads(command("status", "out.zarr", "--json")[1])
    # Only procedure_b takes alpha; the others ran once for both of its values.
    assert (found["done"], found["not_run"], found["running"]) == (96 * 4, 0, False)
    part, entry = ds.sel(solver="procedure_b"), found["solvers"]["procedure_b"]
    assert entry["unrecoverable"] == (part["status"] == 2).sum()
    assert entry["successes"] == (part["error"] < 1e-5).sum()
    assert entry["median_error"] == pytest.approx(float(part["error"].median()), rel=6e-3)
    assert entry["mean_seconds"] == pytest.approx(float(part["seconds"].mean()))


def test_replay_gives_the_stored_trial(wide, command):
    ds = wide
    at = {"M": 6, "c": 6, "sigma": 0.2, "noise": "poisson", "graph": "regular", "alpha": 0.9}
    at |= {"solver": "procedure_b", "trial": 2}
    found, stored = campaign.replay("out.zarr", **at), ds["error"].sel(at).item()
    assert tasks.relative_error(found.estimate.x, found.signal) == pytest.approx(stored, rel=1e-9)
    assert found.design.N == ds["measurements"].sel(at) == len(found.intensities)
    status, output, _ = command("replay", "out.zarr", *(f"{k}={v}" for k, v in at.items()))
    assert (status, output.count(f"{stored:.9g}")) == (0, 2)
    for words, said in (
        (["M=6"], "several values of solver"),
        (["solver=procedure_a", "M=7"], "nearest is 6"),
        (["M"], "M=64"),
    ):
        status, _, errors = command("replay", "out.zarr", *words)
        assert (status, said in errors) == (2, True)


def test_plan_counts_what_is_left_and_writes_nothing(run, command, folder):
    run(spec(), "spec.zarr")
    write_spec(spec(10, M=[4, 5, 6]))
    before = snapshot(folder)
    status, output, _ = command("plan", "spec.toml", "--workers", 2)
    assert (status, snapshot(folder)) == (0, before)
    assert "30 in 3 cells; 24 to run" in output
    assert "timed trials at M up to 6" in output


def test_report_and_advise_read_a_store(run, command, unrendered):
    ds = run(spec(40, c=[3, 8], M=6, sigma=0.01))
    status, output, _ = command("advise", "out.zarr", "--sigma", 0.01, "--error", 0.2)
    assert (status, output.strip()) == (0, str(analysis.advise(ds, sigma=0.01, error=0.2)))
    assert command("advise", "out.zarr", "--sigma", 0.01, "--error", -1)[0] == 2
    assert command("report", "out.zarr")[0] == 0
    assert "80 trials in 2 cells" in Path("out-report/report.html").read_text()


def test_list_names_every_registry_entry(command):
    output = command("list")[1]
    assert all(name in output for name in [*GRAPHS, "noiseless", "cramer_rao", "alpha=0.9925"])


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["runn"], "runn"),
        (["run"], "SPEC"),
        (["run", "noisless"], 'Did you mean "noiseless"?'),
        (["run", "noiseless", "--workers", "0"], "at least 1"),
        (["run", "noiseless", "--workers", "two"], "two"),
        (["run", "noiseless", "--workers", "1", "--scheduler", "x:1"], "only one"),
        (["run", "noiseless", "--dashboard", "nonsense"], "HOST:PORT"),
        (["run", "noiseless", "--redo", "refined", *LOOPBACK], "procedure_a"),
        (["run", "noiseless", "--store", "s3://bucket/x"], "local"),
        (["new", "orcles"], 'Did you mean "oracles"?'),
        (["status", "none.zarr"], "no store"),
        (["report", "none.zarr"], "no store"),
        (["merge", "none.zarr", "--store", "out.zarr"], "no store"),
    ],
)
def test_bad_arguments_exit_2_and_leave_nothing(words, said, command, folder):
    status, output, errors = command(*words)
    assert (status, output, list(folder.iterdir())) == (2, "", [])
    assert said in errors
