"""A store's variables follow from one table, and a store that is older than one of them works."""

import json
import shutil
from pathlib import Path

import pytest
import xarray as xr

import campaign
from campaign.spec.names import VARIABLES
from tasks.trial import Result
from tests.campaign.support import spec


def test_a_trials_result_has_the_stored_variables_in_their_order():
    assert Result._fields == tuple(VARIABLES), "Add a variable to both Result and VARIABLES."


def remove_variable(store, name):
    """Leave a store as a release that did not have this variable would have written it."""
    shutil.rmtree(Path(store, name))
    root = json.loads(Path(store, "zarr.json").read_text())
    del root["consolidated_metadata"]["metadata"][name]
    Path(store, "zarr.json").write_text(json.dumps(root))


def test_a_store_from_before_a_variable_opens_merges_and_extends(run, capsys):
    new = run(spec(2), "new.zarr")
    shutil.copytree("new.zarr", "old.zarr")
    remove_variable("old.zarr", "nsr")
    old = new.drop_vars("nsr")
    xr.testing.assert_equal(campaign.load("old.zarr").load(), old)
    found = campaign.status("old.zarr")
    assert (found["done"], found["not_run"], found["damaged"]) == (4, 0, [])

    said = "old.zarr was written without the variable nsr"
    merged = campaign.merge(["old.zarr", "new.zarr"], "both.zarr").load()
    assert said in capsys.readouterr().err
    xr.testing.assert_equal(merged, new)  # A value that one store has is kept, in any order.
    assert campaign.merge(["old.zarr"], "alone.zarr")["nsr"].isnull().all()

    for trials in (2, 3):  # It gains the variable even if no axis grows.
        extended = run(spec(trials), "old.zarr")
        assert (said in capsys.readouterr().err) == (trials == 2)
        xr.testing.assert_equal(extended.drop_vars("nsr").sel(trial=[0, 1]), old)
        assert (extended["nsr"].isnull() == (extended["trial"] < 2)).all()
    xr.testing.assert_equal(xr.open_zarr("old.zarr", chunks=None).load(), extended)


def test_a_variable_that_was_lost_is_damage_and_is_computed_again(run):
    whole = run(spec(2))
    shutil.rmtree("out.zarr/nsr")
    found = campaign.status("out.zarr")
    assert found["done"] == 0 and "nsr/zarr.json" in found["damaged"]
    with pytest.raises(campaign.RunError, match="the chunk nsr/"):
        campaign.load("out.zarr")["nsr"].load()
    xr.testing.assert_equal(run(spec(2))["nsr"], whole["nsr"])
