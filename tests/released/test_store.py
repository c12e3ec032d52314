"""A store that a release wrote opens, replays, merges and extends.

Each archive holds a spec, its files and its store. That of a971153 has every kind of axis, and
failures. That of 25e89e4 has blocks, labels, metrics and a user's own part of every kind. If these
tests fail, released stores need a migration.
"""

import tomllib
from pathlib import Path

import pytest
import xarray as xr

import campaign
from tasks.solvers.refined import CHANGES
from tests.released.archives import unpack

NUMBERS = ["status", "error", "measurements", "nsr"]
BUILT_IN = {"noise": "poisson", "graph": "regular", "frame": "dft", "signal": "pulse.csv"}
OWN = {"noise": "mine.py:uneven", "frame": "mine.py:phases", "signal": "mine.py:chirp"}


def released(commit):
    unpack(commit)
    return xr.open_zarr("store.zarr").load(), tomllib.loads(Path("spec.toml").read_text())


def assert_unchanged(new, old):
    """`new` is the released Dataset `old`, with only the coordinate that has been added since."""
    xr.testing.assert_equal(new.drop_vars("solver_id").load(), old)


@pytest.mark.parametrize(("commit", "done", "failed"), [("a971153", 448, 64), ("25e89e4", 50, 0)])
def test_it_opens_whole(commit, done, failed):
    old, _ = released(commit)
    assert_unchanged(campaign.load("store.zarr"), old)
    found = campaign.status("store.zarr")
    assert (found["done"], found["failed"]) == (done, failed)
    assert (found["not_run"], found["damaged"]) == (0, [])


@pytest.mark.parametrize(
    ("commit", "at"),
    [
        ("a971153", BUILT_IN | {"solver": "procedure_b", "halve": True}),
        ("a971153", BUILT_IN | {"solver": "mine.py:solve", "halve": True}),
        ("25e89e4", OWN | {"solver": "hard pruning", "graph": "mine.py:ring"}),
        ("25e89e4", OWN | {"solver": "mine.py:solve", "graph": "edges.csv", "shrink": 1}),
    ],
)
def test_it_replays(commit, at):
    unpack(commit)
    sizes = {"M": 4, "r": 3, "c": {"a971153": 4, "25e89e4": 6}[commit]}
    found = campaign.replay("store.zarr", **sizes, sigma=0.05, **at, trial=1)
    assert found.stored["status"] == found.result["status"] == "solved"
    for name in found.stored.keys() - {"seconds", "status"}:
        assert found.result[name] == pytest.approx(found.stored[name], rel=1e-6, nan_ok=True), name


def test_the_first_extends_and_merges_with_todays_numbers(run):
    old, spec = released("a971153")
    spec["grid"]["r"] = [2.5, 3, 4]
    new, fresh = run(spec, "store.zarr"), run(spec, "fresh.zarr")
    assert_unchanged(new[list(old)].sel(r=old["r"].values), old)
    unrevised = {"solver": ["procedure_b", "mine.py:solve"]}
    xr.testing.assert_allclose(new[NUMBERS].sel(unrevised), fresh[NUMBERS].sel(unrevised), 1e-6)
    merged = campaign.merge(["store.zarr", "fresh.zarr"], "both.zarr")
    xr.testing.assert_equal(merged["status"].load(), fresh["status"])


def test_extending_the_first_says_how_refined_has_changed(run, capsys):
    _, spec = released("a971153")
    spec["trials"] += 1
    run(spec, "store.zarr")
    said = capsys.readouterr().err
    assert said.count(CHANGES[0]) == 1 and "--redo refined" in said
    assert campaign.status("store.zarr")["solvers"]["refined"]["revisions"] == [1, 2]


def test_the_second_extends_and_merges_with_todays_numbers(run):
    old, spec = released("25e89e4")
    spec["trials"] += 1
    new, fresh = run(spec, "store.zarr"), run(spec, "fresh.zarr")
    assert_unchanged(new[list(old)].sel(trial=old["trial"].values), old)
    numbers = [*NUMBERS, "misfit", "max_error", "entry_error"]
    xr.testing.assert_allclose(new[numbers], fresh[numbers], rtol=1e-4, atol=1e-7)
    merged = campaign.merge(["store.zarr", "fresh.zarr"], "both.zarr")
    xr.testing.assert_equal(merged["status"].load(), fresh["status"])
