"""Cell-by-cell reductions, against SciPy and NumPy."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import analysis
from analysis.reductions.intervals import rate_interval
from campaign.spec import adaptive
from tests.analysis.synthetic import draw, fill, grid, succeed_with, with_attrs

SIDES = ("greater", "less")


def cell(status, error, **others):
    return xr.Dataset(
        {k: ("trial", v) for k, v in dict(status=status, error=error, **others).items()}
    )


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_rate_has_scipys_wilson_interval_or_its_exact_one_sided_limits(level):
    def limits(k):
        wilson = stats.binomtest(k, 40).proportion_ci(level, "wilson")
        low, high = (stats.binomtest(k, 40, 0.5, side).proportion_ci(level) for side in SIDES)
        return min(wilson.low, low.low), max(wilson.high, high.high)

    ds = grid(40, k=np.arange(41))
    found = analysis.success_rate(fill(ds, error=ds.trial >= ds.k), level=level).squeeze()
    np.testing.assert_allclose(found.rate, np.arange(41) / 40)
    expected = [limits(k) for k in range(41)]
    np.testing.assert_allclose(np.transpose([found.low, found.high]), expected, atol=1e-9)


@pytest.mark.parametrize("trials", [32, 73, 194, 2401])
def test_an_interval_reaches_no_further_than_the_stopping_rule_thinks(trials):
    k = np.arange(trials + 1)
    rate, low, high = rate_interval(k, np.array(trials), 0.95)
    np.testing.assert_allclose(
        np.maximum(rate - low, high - rate), adaptive.interval_radius(k, trials)
    )


def test_by_a_metric_declined_trials_rank_last_and_those_with_no_value_are_absent():
    ds = cell([1, 1, 1, 2, 2], [0.0, 0, 0, 1, 1], peak=[-2, 3, np.nan, np.nan, np.nan])
    ds = with_attrs(ds, metrics={"peak": {}})
    found = analysis.summarize(ds, -1, variable="peak")
    assert (found.successes, found.trials, found.median_error) == (1, 4, 0)
    assert analysis.quantiles(ds, "peak", [0, 1 / 3, 0.5]).value.values.tolist() == [-2, 3, np.inf]


def test_status_alone_says_what_counts():
    """An interrupted run leaves numbers that no status vouches for."""
    ds = cell([1, 1, 2, 3, 0, 0], [0.0, 5.0, 1.0, 0.0, 0.0, np.nan])
    found = analysis.success_rate(ds, threshold=2)
    counts = {k: int(found[k]) for k in ("trials", "successes", "unrecoverable", "failed")}
    assert counts == {"trials": 4, "successes": 1, "unrecoverable": 1, "failed": 1}
    assert found.rate == 0.25


def test_an_error_at_the_threshold_is_a_miss():
    assert analysis.success_rate(cell([1], [0.1]), 0.1).rate == 0


def test_a_cell_not_run_has_no_numbers():
    found = analysis.summarize(cell([0, 0], [0.0, 0.0], seconds=[1.0, 1], measurements=[9.0, 9]))
    assert found.trials == 0
    for name in ("rate", "low", "high", "median_error", "median_seconds", "measurements"):
        assert np.isnan(found[name]), name


def test_quantiles_are_numpys_on_ragged_cells():
    ds = grid(40, n=[1, 2, 7, 40])
    ds = fill(ds, error=draw(ds, 0), status=ds.trial < ds.n)
    shares = [0, 0.1, 0.5, 0.9, 1]
    found = analysis.quantiles(ds, q=shares).squeeze()
    expected = np.nanquantile(ds.error.where(ds.status == 1).squeeze(), shares, axis=-1)
    np.testing.assert_allclose(found.value, expected.T)
    assert found.trials.values.tolist() == [1, 2, 7, 40]


@pytest.mark.parametrize(("trials", "q"), [(5, 0.5), (6, 0.5), (30, 0.5), (30, 0.9), (200, 0.1)])
def test_quantile_interval_is_scipys(trials, q):
    errors = np.random.default_rng(trials).random(trials)
    found = analysis.quantiles(cell(np.ones(trials), errors), q=q)
    low, high = stats.quantile_test(errors, p=q).confidence_interval(0.95)
    assert found.low == np.nan_to_num(low, nan=-np.inf)
    assert found.high == np.nan_to_num(high, nan=np.inf)


def test_hard_trials_stay_in_the_median():
    assert analysis.quantiles(cell([1, 2, 2], [0.1, 1, 1])).value == 1
    failing = analysis.quantiles(cell([1, 3, 3], [0.1, np.nan, np.nan]))
    assert (failing.value, failing.failed) == (np.inf, 2)


def test_least_redundancy_is_that_of_a_search():
    ds = grid(60, M=[16, 32], r=[1.5, 2, 3], c=[1, 2, 4])
    ds = succeed_with(ds, (ds.r * ds.c / 5).clip(max=1), 1)
    found = analysis.least_redundancy(ds, 0.75).squeeze()
    for M in (16, 32):
        rates = (ds.status.sel(M=M) == 1).mean("trial").squeeze().to_series()
        best = min((r * (1 + 1.5 * c), r, c) for (r, c), p in rates.items() if p >= 0.75)
        here = found.sel(M=M)
        assert (here.redundancy, here.r, here.c) == best
        assert here.low <= here.redundancy <= here.high < np.inf


def test_a_lucky_cell_among_many_is_no_upper_limit_of_the_redundancy():
    ds = grid(100, r=[1.0], c=np.arange(1, 31))
    ds = fill(ds, error=ds.trial >= xr.where(ds.c == 30, 100, xr.where(ds.c == 20, 62, 45)))
    found = analysis.least_redundancy(ds, 0.5).squeeze()
    assert (found.low, found.redundancy, found.high) == (2.5, 31, 46)
    assert analysis.least_redundancy(ds.sel(c=[20, 30]), 0.5).high == 31


def test_least_redundancy_is_absent_if_no_cell_reaches_the_rate():
    found = analysis.least_redundancy(succeed_with(grid(30, r=[2, 3]), 0.3, 1))
    assert found[["redundancy", "r", "c"]].to_dataarray().isnull().all()


@pytest.mark.parametrize("name", ["rate", "threshold", "width"])
def test_a_setting_may_share_a_results_name(name):
    ds = grid(4, **{name: [1, 2]})
    found = analysis.success_rate(fill(ds, error=ds[name] - 1)).squeeze()
    assert found.rate.to_series().to_dict() == {1: 1, 2: 0}
    assert found.rate.dims == (f"{name}_setting",)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ds: analysis.success_rate("out.zarr"), "campaign.load"),
        (lambda ds: analysis.success_rate(ds.drop_vars("status")), "no variable 'status'"),
        (lambda ds: analysis.success_rate(ds.isel(M=[])), "empty along 'M'"),
        (lambda ds: analysis.success_rate(ds, np.nan), "threshold must be a positive"),
        (lambda ds: analysis.success_rate(ds, level=95), "between 0 and 1"),
        (lambda ds: analysis.quantiles(ds, q=50), "from 0 to 1"),
        (lambda ds: analysis.quantiles(ds, "eror"), "no variable 'eror'"),
        (lambda ds: analysis.success_rate(ds, variable="peek"), "no variable 'peek', only status"),
        (
            lambda ds: analysis.noise_slope(fill(ds, a=-1).assign_coords(sigma=[1]), variable="a"),
            "negative",
        ),
        (lambda ds: analysis.advise(ds, sigma=0, error=0.1, most_trials=0), "most trials"),
        (lambda ds: analysis.least_redundancy(ds, 90), "at most 1"),
        (lambda ds: analysis.fit_transition(ds, "d"), "no axis 'd'"),
        (lambda ds: analysis.fit_transition(ds, "solver"), "numeric axis"),
        (lambda ds: analysis.fit_transition(ds.isel(c=[0, 0]), "c"), "repeated"),
        (lambda ds: analysis.width_scaling(ds), "Expected a fit"),
        (lambda ds: analysis.bound_ratio(ds), "cramer_rao"),
        (lambda ds: analysis.compare_solvers(ds, "procedure_a", "b"), "no solver 'b'"),
        (lambda ds: analysis.advise(ds, sigma=-1, error=0.1), "sigma must be"),
        (lambda ds: analysis.advise(ds, sigma=0, error=0.1, confidence=1), "confidence must"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(grid(3))


@pytest.mark.parametrize("name", ["n", "first", "second"])
def test_a_setting_may_have_an_ordinary_word_for_its_name(name):
    ds = grid(3, **{name: [1, 2]})
    assert (analysis.summarize(ds)["measurements"] == 3 * 32 * (1 + 1.5 * 8)).all()
