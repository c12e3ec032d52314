"""Metrics: more variables, which a finished campaign can gain."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import campaign
from tests.campaign.support import snapshot, spec


def distance(design, x, intensities, estimate):
    return np.linalg.norm(estimate.x - x) / np.linalg.norm(x)


def nothing(design, x, intensities, estimate):
    return np.nan


def with_metrics(*metrics, **grid):
    return spec(4, ["procedure_a", "refined"], options={"metrics": list(metrics)}, **grid)


def test_metrics_added_later_equal_those_of_a_fresh_run_and_change_nothing_else(run):
    before = run(with_metrics(c=[0.5, 6]))
    content = with_metrics("misfit", distance, nothing, c=[0.5, 6])
    after, fresh = run(content), run(content, "fresh.zarr")
    xr.testing.assert_equal(after[list(before.data_vars)], before)
    xr.testing.assert_equal(after.drop_vars("seconds"), fresh.drop_vars("seconds"))
    xr.testing.assert_equal(xr.open_zarr("out.zarr").load(), after)
    solved = after["status"] == 1
    assert solved.any() and not solved.all()
    np.testing.assert_allclose(after["distance"], after["error"].where(solved), rtol=1e-9)
    again = campaign.replay("out.zarr", M=6, c=6, solver="procedure_a", trial=1)
    gap = abs(again.design.operator @ again.estimate.x) - again.intensities**0.5
    assert again.stored["misfit"] == pytest.approx((gap @ gap / again.intensities.sum()) ** 0.5)

    finished = snapshot("out.zarr")  # A metric's NaN is an answer, and is not asked for again.
    run(content)
    assert snapshot("out.zarr") == finished


def test_trials_that_lack_a_metric_are_counted_and_a_merge_fills_them(run):
    run(with_metrics("max_error", M=4))
    run(with_metrics(M=[4, 6]))
    found = campaign.status("out.zarr")
    assert found["unmeasured"] == {"max_error": 8} and "missing from 8" in found["notes"][0]
    other = run(with_metrics("max_error", M=6), "other.zarr")
    merged = campaign.merge(["other.zarr"], "out.zarr").load()
    assert merged["max_error"].sel(M=[6]).equals(other["max_error"])
    assert campaign.status("out.zarr")["unmeasured"] == {"max_error": 0}


@pytest.mark.drill
def test_a_metric_that_fails_loses_no_result_and_can_be_mended(run, capsys):
    Path("mine.py").write_text("def size(design, x, z, estimate):\n    return x[None]\n")
    broken = run(with_metrics("mine.py:size"))
    assert (broken["status"] == 1).all() and broken["size"].isnull().all()
    said = "The metric mine.py:size returned what cannot be used: it is an array of shape"
    assert said in capsys.readouterr().err
    Path("mine.py").write_text("def size(design, x, z, estimate):\n    return len(x)\n")
    mended = run(with_metrics("mine.py:size"))
    assert (mended["size"] == mended["M"]).all() and mended["seconds"].equals(broken["seconds"])
    assert campaign.status("out.zarr")["failures"] == []
    Path("mine.py").write_text("def size(design, x, z, estimate, *, k=1):\n    return -k\n")
    with pytest.raises(campaign.InputError, match="--redo size"):
        run(with_metrics("mine.py:size"))
    redone = run(with_metrics("mine.py:size", k=[1, 2]), redo="size")
    assert (redone["size"] == -redone["k"]).all()
    assert (redone["seconds"] == broken["seconds"]).all()


@pytest.mark.drill
def test_a_row_never_mixes_two_estimates(run):
    Path("mine.py").write_text(
        "import numpy as np\n"
        "def wayward(design, z):\n    return np.random.default_rng().random(design.M)\n"
    )
    run(spec(3, ["mine.py:wayward"]))
    ds = run(spec(3, ["mine.py:wayward"], options={"metrics": [distance]}))
    np.testing.assert_allclose(ds["distance"], ds["error"], rtol=1e-9)
