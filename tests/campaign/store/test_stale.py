"""A Dataset that plain xarray opened before a rebuild shows its old numbers, or fails to read."""

import numpy as np
import pytest
import xarray as xr

import campaign
from tests.campaign.support import spec


def test_every_way_of_rebuilding(run, monkeypatch):
    monkeypatch.setattr("campaign.store.chunks.CHUNK_VALUES", 4)  # A chunk for each M.
    run(spec(4, M=[3], alpha=1), "other.zarr")
    steps = [
        lambda: run(spec(4, M=[6, 7], alpha=1)),
        lambda: run(spec(4, M=[5], alpha=1)),
        lambda: run(spec(4, M=[4], alpha=1)),
        lambda: campaign.merge(["other.zarr"], "out.zarr"),
        lambda: run(spec(4, M=[7], alpha=1), redo="procedure_b"),
        lambda: run(spec(4, M=[7], alpha=[0.9, 1])),
        lambda: run(spec(4, ["procedure_a"], M=[7])),
    ]
    opened, refused = [], 0
    for step in steps:
        step()
        for lazy, then in opened:
            for name in ("status", "error"):
                for k in range(then.sizes["M"]):
                    try:
                        seen = lazy[name].variable[k].values
                    except (ValueError, RuntimeError):
                        refused += 1
                    else:
                        np.testing.assert_array_equal(seen, then[name][k])
        now = xr.open_zarr("out.zarr", chunks=None).load()
        xr.testing.assert_equal(now, campaign.load("out.zarr").load())
        opened.append((xr.open_zarr("out.zarr"), now))
    assert refused
    with pytest.raises(ValueError):
        opened[0][0]["alpha"].load()
