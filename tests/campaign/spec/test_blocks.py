"""Ranges, several grids and labelled solvers."""

import shlex
from pathlib import Path

import pytest

import analysis
import campaign
from campaign import InputError, Spec
from campaign.clusters import Launcher
from campaign.driver.top_up import top_up
from campaign.monitor.terminal import Terminal
from tests.campaign.support import assert_right, assert_same, spec, write_spec

POLARIZED = {"M": [4, 6], "r": 3, "c": [4, 6], "sigma": 0.1, "alpha": [0.9, 1]}
PLAIN = {"M": 4, "r": [6, 8, 10], "c": 0, "sigma": 0.1}


def blocks(*grids, trials=2):
    return spec(trials, ["procedure_b", "amplitude_flow"]) | {"grid": list(grids)}


@pytest.mark.parametrize(
    ("key", "given", "values"),
    [
        ("M", "16:*2:256", (16, 32, 64, 128, 256)),
        ("M", "64 : * 0.5 : 16", (16, 32, 64)),
        ("M", {"log": [16, 1024], "points": 4}, (16, 64, 256, 1024)),
        ("sigma", "0.001:*10:1", (0.001, 0.01, 0.1, 1)),
        ("sigma", {"log": [0.001, 1], "points": 7}, (0.001, 0.00316, 0.01, 0.0316, 0.1, 0.316, 1)),
        ("sigma", [0, {"log": [0.1, 1], "points": 2}], (0, 0.1, 1)),
    ],
)
def test_ranges(key, given, values):
    assert Spec(**spec(**{key: given})).grid[key] == values


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"grid": PLAIN | {"sigma": "0:*2:1"}}, "positive numbers"),
        ({"grid": PLAIN | {"sigma": {"log": [0, 1], "points": 3}}}, "above 0"),
        ({"grid": PLAIN | {"sigma": {"log": [0.1, 1]}}}, "points = 7"),
        ({"grid": [PLAIN, PLAIN | {"sigam": 1}]}, r'\[\[grid\]\] 2 has no key "sigam"'),
        ({"solvers": [{"solver": "procedure_b", "alhpa": 1}]}, 'Did you mean "alpha"'),
        ({"solvers": [{"solver": "procedure_b", "alpha": [0.9, 1]}]}, "give one value"),
        ({"solvers": [{"solver": "procedure_b", "label": "refined"}]}, "another label"),
        ({"solvers": [{"solver": s, "label": "a"} for s in ("refined", "phasemax")]}, "Rename"),
        ({"metrics": ["misfitt"]}, 'Did you mean "misfit"'),
        ({"files": ["absent.npy"]}, "no file"),
    ],
)
def test_refusals(changes, said):
    with pytest.raises(InputError, match=said):
        Spec(**spec() | changes)


def test_only_the_cells_of_some_block_are_run_or_counted(run):
    ds = run(write_spec(blocks(POLARIZED, PLAIN, PLAIN | {"r": 6})))
    assert_right(ds)
    assert ds["alpha"].values.tolist() == [0.9, 0.9925, 1]
    ran = (ds["status"] > 0).all("trial").sel(solver="procedure_b").to_series()
    assert {(M, r, c, alpha) for M, r, c, _, alpha in ran[ran].index} == {
        *((M, 3, c, alpha) for M in (4, 6) for c in (4, 6) for alpha in (0.9, 1)),
        *((4, r, 0, 0.9925) for r in (6, 8, 10)),
    }
    found = campaign.status("out.zarr")
    assert (found["done"], found["total"]) == (2 * (4 * 3 + 3 * 2),) * 2


@pytest.mark.drill
def test_a_report_misses_no_cell_that_was_not_asked_for(run):
    ds = run(blocks(POLARIZED, PLAIN))
    assert "Unfinished" not in analysis.write_report(ds, "report").read_text()


def test_blocks_extend_and_merge_as_grids_do(run):
    run(blocks(POLARIZED))
    run(blocks(PLAIN, PLAIN | {"M": 6, "r": 6}), "other.zarr")
    merged = campaign.merge(["out.zarr", "other.zarr"], "merged.zarr").load()
    extended = run(blocks(PLAIN, PLAIN | {"M": 6, "r": 6}))
    fresh = run(blocks(POLARIZED, PLAIN, PLAIN | {"M": 6, "r": 6}), "fresh.zarr")
    for ds, path in ((merged, "merged.zarr"), (extended, "out.zarr")):
        assert_same(ds, fresh)
        assert campaign.status(path)["not_run"] == 0


def test_a_few_cells_are_topped_up(run, client):
    run(blocks(POLARIZED))
    point = {"M": 6, "c": 4, "alpha": 0.9, "solver": "procedure_b"}
    with Launcher(print, client=client) as launcher:
        top_up(Path("out.zarr").resolve(), [(point, 5)], launcher, Terminal())
    ds = campaign.load("out.zarr").load()
    assert_right(ds)
    assert (ds["status"].sel(point) > 0).all() and (ds["status"][..., 2:] > 0).sum() == 3
    assert campaign.status("out.zarr")["not_run"] == 0


def test_one_solver_under_two_labels(run, command):
    hard = {"solver": "procedure_b", "label": "hard pruning", "alpha": 0.9}
    ds = run(spec(3, ["procedure_b", hard], M=8, sigma=[0.1, 1 / 3], alpha=[0.9, 1]))
    for alpha in (0.9, 1):
        found = ds.sel(solver="hard pruning", alpha=alpha, drop=True)
        assert_same(found, ds.sel(solver="procedure_b", alpha=0.9, drop=True))
    with pytest.raises(InputError, match="--redo 'hard pruning'"):
        run(spec(3, [hard | {"alpha": 0.8}], M=8))

    for words in ("sigma=0.333333333333 trial=1", "sigma = 0.3333, trial = 1"):  # As reports print.
        status, output, _ = command("replay", "out.zarr", "solver=hard pruning", *words.split())
        assert (status, "sigma=0.3333333333333333" in output) == (0, True)
    assert command("replay", "out.zarr", *shlex.split(output.splitlines()[0]))[0] == 0
