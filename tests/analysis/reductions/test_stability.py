"""Stability laws and paired comparisons, against direct formulas."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import analysis
from tests.analysis.synthetic import draw, fill, grid, noisy


def failing(ds, solver, trials):
    status = ds.status.where((ds.solver != solver) | (ds.trial >= trials), 3)
    return ds.assign(status=status, error=ds.error.where(status == 1))


def test_slope_is_the_median_of_each_trials_line_before_breakdown():
    ds = noisy({"a": 1}, trials=21, sigma=[0, 0.001, 0.01, 0.2, 3, 10]).squeeze()
    ds["error"] = ds.error.clip(max=1.2)
    found = analysis.noise_slope(ds)
    used = ds.sel(sigma=[0.001, 0.01, 0.2])
    lines = np.polyfit(np.log(used.sigma), np.log(used.error), 1)[0]
    assert found.slope == pytest.approx(np.median(lines))
    assert (found.sigma_min, found.sigma_max, found.trials) == (0.001, 0.2, 21)


def test_slope_skips_what_has_not_run():
    ds = grid(10, sigma=[0.001, 0.01, 0.1])
    ran = (ds.sigma != 0.01) & ((ds.sigma != 0.1) | (ds.trial < 6))
    found = analysis.noise_slope(fill(ds, error=ds.sigma**0.5 * ran, status=ran))
    assert (found.slope.item(), found.trials.item()) == (pytest.approx(0.5), 6)
    assert np.isnan(analysis.noise_slope(ds.isel(sigma=[0])).slope)


def test_bound_ratio_is_one_of_rms_errors_with_a_bootstraps_width():
    ds = failing(noisy({"a": 3, "b": 1.5, "cramer_rao": 1}, trials=100), "a", 4).squeeze()
    found = analysis.bound_ratio(ds)
    assert found.solver.values.tolist() == ["a", "b"]
    assert found.failed.values.tolist() == [4, 0]
    pair = ds.error.sel(solver=["a", "cramer_rao"]).values[:, 4:]

    def ratio(error, bound, axis=-1):
        return np.sqrt((error**2).mean(axis) / (bound**2).mean(axis))

    rng = np.random.default_rng(0)
    resampled = ratio(*pair[:, rng.integers(96, size=(4000, 96))])
    first = found.sel(solver="a")
    assert first.ratio == pytest.approx(ratio(*pair))
    spread = np.ptp(np.quantile(resampled, [0.025, 0.975]))
    assert float(first.high - first.low) == pytest.approx(spread, rel=0.1)


def test_there_is_no_ratio_to_a_bound_of_zero_or_one_declined():
    ds = noisy({"a": 3, "cramer_rao": 1}, sigma=[0, 0.1, 0.2])
    ds["status"] = ds.status.where((ds.solver == "a") | (ds.sigma < 0.2), 2)
    assert analysis.bound_ratio(ds).ratio.squeeze().isnull().values.tolist() == [True, False, True]


def test_theorem_constant_is_the_least_that_holds():
    ds = noisy({"procedure_b": 1}, M=[8, 64], sigma=[0, 0.1])
    ds = fill(ds, nsr=ds.sigma * (1 + draw(ds, 5)))
    found = analysis.theorem_constant(ds)
    needed = (ds.error**2 / (np.sqrt(ds.M / np.log(ds.M)) * ds.nsr)).sel(sigma=0.1)
    xr.testing.assert_allclose(found.K.sel(sigma=0.1), needed.max("trial"))
    xr.testing.assert_allclose(found["median"].sel(sigma=0.1), needed.median("trial"))
    assert found.K.sel(sigma=0).isnull().all()


@pytest.mark.parametrize("trials", [30, 1001])
def test_comparison_agrees_with_a_paired_t_interval(trials):
    ds = noisy({"a": 1, "b": 0.5}, trials=trials).squeeze()
    found = analysis.compare_solvers(ds, "a", "b")
    for name in ("error", "seconds"):
        logs = np.log(ds[name].values)
        low, high = stats.ttest_rel(*logs).confidence_interval()
        assert np.log(found[f"{name}_ratio"]) == pytest.approx((low + high) / 2)
        spread = np.log(found[f"{name}_high"] / found[f"{name}_low"])
        assert float(spread) == pytest.approx(high - low, rel=0.15)


def test_comparison_keeps_to_shared_trials_and_counts_failures_as_misses():
    ds = failing(grid(20, ["a", "b"]), "a", 4)
    ds["status"] = ds.status.where((ds.solver == "a") | (ds.trial < 16), 0)
    found = analysis.compare_solvers(ds, "a", "b").squeeze()
    assert (found.trials, found.failed, found.rate_difference) == (16, 4, -0.25)


def test_round_off_ties_but_a_loose_threshold_hides_no_difference():
    ds = grid(10, ["a", "b"], size=[1e-15, 0.01])
    ds = fill(ds, error=ds["size"] * xr.where(ds.solver == "a", 5, 1))
    found = analysis.compare_solvers(ds, "a", "b", threshold=0.1)
    np.testing.assert_allclose(found.error_ratio.squeeze(), [1, 5])
