"""Fitted thresholds, against a general optimiser and the giant-component curve."""

import numpy as np
import pytest
import xarray as xr
from scipy import optimize, stats
from scipy.special import expit

import analysis
from analysis.reductions import curve_fit, giant_component
from tests.analysis.exact_scenarios import truth
from tests.analysis.synthetic import draw, fill, grid, logistic, succeed_with

C = np.arange(10, 21) / 10


def with_rates(rates, trials=1000, axis="c", values=None):
    """Exactly these shares succeed, as near as whole trials allow. NaN is a cell not run."""
    ds = grid(trials, **{axis: np.arange(1, len(rates) + 1) if values is None else values})
    share = xr.DataArray(np.asarray(rates, float), dims=axis)
    return fill(ds, error=ds.trial >= (share * trials).round(), status=share.notnull())


def fitted(ds, along="c", **options):
    return analysis.fit_transition(ds, along, **options).squeeze()


def test_the_intervals_are_the_extremes_that_a_general_optimiser_finds():
    ds = grid(50, c=C)
    won = (succeed_with(ds, logistic(ds.c, 1.43, 0.5), 0).status == 1).sum("trial").values.ravel()
    u = (C[None] - 1.4) / 0.12
    counts = won[None], np.full((1, 11), 50)
    model = curve_fit._LogOddsModel(
        curve_fit._typical(u), curve_fit._basis(u), *counts, curve_fit._PENALTY
    )
    best = model.maximize()

    def height(b):
        rates = expit(model.log_odds(b[None])[0])
        return stats.binom.logpmf(won, 50, rates).sum() - b**2 @ curve_fit._PENALTY / 2

    top = -optimize.minimize(lambda b: -height(b), best[0] * 0).fun
    assert height(best[0]) == pytest.approx(top, abs=1e-6)
    inside = {"type": "ineq", "fun": lambda b: height(b) - top + 1.92}
    for quantity, side in [
        (curve_fit._midpoint, -1),
        (curve_fit._width, -1),
        (curve_fit._width, 1),
    ]:
        found = optimize.minimize(
            lambda b, f=quantity, s=side: -s * f(b[None])[0][0] / 10, best[0], constraints=inside
        )
        limit = model.limit(best, quantity, np.array([1.92]), side)
        assert limit[0] == pytest.approx(-side * 10 * found.fun, abs=0.01)


@pytest.mark.parametrize("M", [16, 32])
def test_many_trials_close_in_on_the_exact_curve(M):
    c, width = np.arange(6, 23) / 10, truth(M, 2)[1]
    fit = fitted(with_rates(analysis.exact_success_rate(M, 2, c), 10_000, values=c))
    assert fit.width == pytest.approx(width, rel=0.003)
    assert fit.width_high - fit.width_low < 0.03 * width
    assert analysis.exact_success_rate(M, 2, float(fit.threshold)) == pytest.approx(0.5, abs=1e-3)
    assert fit.high - fit.low < 0.015 * width


def test_a_curve_that_levels_off_short_of_ninety_percent_has_no_finite_width():
    fit = fitted(with_rates(0.8 * logistic(C, 1.3, 0.2), values=C))
    assert fit.threshold == pytest.approx(1.3 + 0.2 * np.log(5 / 3) / np.log(81), abs=0.005)
    assert (fit.width_high, fit.spanned) == (np.inf, False)


def test_points_that_scatter_about_any_smooth_curve_widen_the_interval():
    c = np.linspace(1, 2, 41)
    smooth, rough = (
        fitted(with_rates(logistic(c + jitter * (-1) ** np.arange(41), 1.5, 0.5), values=c))
        for jitter in (0, 0.03)
    )
    assert rough.high - rough.low > 2 * (smooth.high - smooth.low)


@pytest.mark.parametrize("width", [0.4, -0.4])
def test_rising_and_falling_curves_on_an_uneven_unsorted_axis(width):
    c = np.array([1.45, 1, 2.5, 1.2, 1.3, 1.7, 1.5])
    fit = fitted(with_rates(logistic(c, 1.4, width), values=c))
    assert fit.threshold == pytest.approx(1.4, abs=1e-3)
    assert fit.low < 1.4 < fit.high
    assert fit.width == pytest.approx(0.4, rel=0.01)
    assert fit.rising == (width > 0)
    assert fit.spanned


def test_a_far_point_costs_no_precision():
    c = np.array([*C, 1e6])
    fit = fitted(with_rates(logistic(c, 1.43, 0.4), values=c))
    assert fit.threshold == pytest.approx(1.43, abs=2e-3)
    assert fit.width == pytest.approx(0.4, rel=0.01)


def test_sigma_is_fitted_in_decades_without_zero():
    sigma = np.geomspace(0.01, 1, 9)
    rates = [0, *logistic(np.log10(sigma), np.log10(0.2), -0.8)]
    fit = fitted(with_rates(rates, axis="sigma", values=[0, *sigma]), "sigma")
    assert fit.threshold == pytest.approx(0.2, rel=0.01)
    assert fit.width == pytest.approx(0.8, rel=0.01)


@pytest.mark.parametrize(
    ("rates", "state"),
    [
        ([0, 0.1, 0.3, 0.45], "never over 50%"),
        ([0.6, 0.8, 1], "never under 50%"),
        ([0, 0.2, np.nan, np.nan], "never over 50%"),
        ([np.nan, np.nan], "no trials"),
        ([0, 1, 1, 0], "crosses more than once"),
        ([0.49, 0.51, 0.5, 0.51], "no clear crossing"),
        ([0.7], "never under 50%"),
    ],
)
def test_nothing_is_extrapolated(rates, state):
    fit = fitted(with_rates(rates, 100))
    assert (fit.state, fit.bracketed) == (state, False)
    assert fit[["threshold", "low", "high", "width", "width_high"]].to_dataarray().isnull().all()


def test_a_step_has_a_threshold_between_its_points_and_no_width():
    fit = fitted(with_rates([0, 0, 1, 1], 30))
    assert 2 <= fit.low < fit.threshold < fit.high <= 3
    assert fit.threshold == pytest.approx(2.5, abs=0.01)
    assert np.isnan(fit.width)
    assert fit.width_low == 0 < fit.width_high < 1


def test_a_limit_off_the_grid_is_infinite_and_the_width_is_flagged():
    fit = fitted(with_rates([0.03, 0.1, 0.3, 0.57], 30))
    assert 3 < fit.threshold < 4
    assert fit.high == np.inf
    assert not fit.spanned


def test_shared_instances_widen_the_interval():
    sigma = np.geomspace(0.01, 1, 17)
    ds = grid(200, sigma=sigma)
    spread = {}
    for shared in ((), ("sigma",)):
        error = 4 * ds.sigma * np.exp(0.5 * draw(ds, 1, "logistic", shared=shared))
        fit = analysis.breakdown(fill(ds, error=error)).squeeze()
        spread[shared] = float(np.log(fit.high / fit.low))
    assert spread["sigma",] > 1.5 * spread[()]


def test_scaling_and_distance_recover_what_was_put_in():
    ds = grid(1000, M=[16, 64, 256], r=[2.0], c=np.arange(20, 41) / 20)
    rate = logistic(ds.c, 2 * np.log(2) + 1 / ds.M, 2 / np.sqrt(ds.M))
    fit = analysis.fit_transition(fill(ds, error=ds.trial >= (1000 * rate).round()), "c")
    assert analysis.width_scaling(fit).exponent.item() == pytest.approx(-0.5, abs=0.01)
    distance = analysis.distance_from_theory(fit).distance.squeeze()
    np.testing.assert_allclose(distance, 1 / ds.M, atol=1e-3)
    assert np.isnan(analysis.width_scaling(fit.isel(M=[0])).exponent)
    for other in ({"graph": "regular"}, {"growth": "log"}, {"r": [1.0]}):
        assert analysis.distance_from_theory(fit.assign_coords(other)).distance.isnull().all()


def test_the_curve_solves_the_giant_components_equation():
    r = np.array([1.01, 1.28, 2, 10])
    c = analysis.critical_degree(r)
    np.testing.assert_allclose(1 / r + np.exp(-c / r), 1)
    np.testing.assert_allclose(giant_component.critical_ratio(c), r)
