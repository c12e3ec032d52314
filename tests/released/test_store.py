"""A store that a release wrote opens, replays, merges and extends.

Each archive holds a spec with every kind of axis, its files and its store. None is ever remade: if
these tests fail, released stores need a migration.
"""

import tomllib
import zipfile
from pathlib import Path

import pytest
import xarray as xr

import campaign

NUMBERS = ["status", "error", "measurements", "nsr"]


@pytest.fixture(params=Path(__file__).parent.glob("*.zip"), ids=lambda path: path.stem)
def old(request):
    with zipfile.ZipFile(request.param) as archive:
        archive.extractall()
    return xr.open_zarr("store.zarr").load()


def test_it_opens_whole(old):
    xr.testing.assert_equal(campaign.load("store.zarr").load(), old)
    found = campaign.status("store.zarr")
    assert (found["done"], found["failed"], found["not_run"], found["damaged"]) == (448, 64, 0, [])


@pytest.mark.parametrize("solver", ["procedure_b", "mine.py:solve"])
def test_it_replays(old, solver):
    at = {"r": 3, "sigma": 0.05, "noise": "poisson", "graph": "regular", "frame": "dft"}
    found = campaign.replay(
        "store.zarr", **at, signal="pulse.csv", halve=True, solver=solver, trial=1
    )
    assert found.result["error"] == pytest.approx(found.stored["error"], rel=1e-6)


def test_it_extends_and_merges_with_todays_numbers(old, run):
    spec = tomllib.loads(Path("spec.toml").read_text())
    spec["grid"]["r"] = [2.5, 3, 4]
    new, fresh = run(spec, "store.zarr"), run(spec, "fresh.zarr")
    xr.testing.assert_equal(new.sel(r=old["r"]), old)
    unrevised = {"solver": ["procedure_b", "mine.py:solve"]}
    xr.testing.assert_allclose(new[NUMBERS].sel(unrevised), fresh[NUMBERS].sel(unrevised), 1e-6)
    merged = campaign.merge(["store.zarr", "fresh.zarr"], "both.zarr")
    xr.testing.assert_equal(merged["status"].load(), fresh["status"])
