"""The 95% intervals, and the advice, hold a known truth about 95% of the time."""

import itertools

import numpy as np
import pytest

from tests.analysis import exact_scenarios as exact
from tests.analysis import scenarios

# A fit costs a hundred times what the others do. Its 150 repeats have a standard error of 1.8%.
FITS = ("threshold", "width", "exponent", "breakdown")
# An interval may be too wide where the grid cannot resolve the curve, or its points are dependent.
CAUTIOUS = (scenarios.sharp_threshold_coverage, scenarios.breakdown_coverage)


def least(repeats):
    return 0.95 - 3 * (0.95 * 0.05 / repeats) ** 0.5


@pytest.mark.parametrize("name", scenarios.COVERAGE)
def test_coverage(name):
    measure = scenarios.COVERAGE[name]
    repeats = 150 if name.startswith(FITS) else 2000
    # A curve of the wrong shape shows only when the trials are many.
    share = measure(repeats, 300 if "curve" in name else 30)
    assert share >= least(repeats)
    if measure not in CAUTIOUS:
        assert share < (1 if name.startswith(FITS) else 0.98)


def cases():
    """Many trials show a wrong shape, and few a lucky pick. The rest of the table is a drill."""
    for name, trials in itertools.product(exact.COVERAGE, (30, 1500, 10_000)):
        slow = any(word in name for word in ("r = ", "512", "c from", "confirmed"))
        quick = trials == (30 if name.startswith("advice") else 1500) and not slow
        yield pytest.param(name, trials, marks=[pytest.mark.drill] * (not quick))


@pytest.mark.parametrize(("name", "trials"), list(cases()))
def test_coverage_on_the_exact_rates(name, trials):
    repeats = 30 if name.startswith("advice") else 150
    share = exact.COVERAGE[name](repeats, trials)
    assert share >= (0.92 if name.startswith(("success", "the same")) else least(repeats))


@pytest.mark.parametrize("trials", [50, 100])
def test_luck_does_not_pick_the_advice(trials):
    assert exact.advice(100, trials) >= 0.95


def test_the_fits_intervals_are_hardly_wider_than_their_estimates_scatter():
    fit = exact.fits(16, 2, tuple(exact.WIDE), 150, 1500, None)
    for name, prefix in (("threshold", ""), ("width", "width_")):
        assert (fit[f"{prefix}high"] - fit[f"{prefix}low"]).median() < 1.3 * 3.92 * fit[name].std()


def test_confirming_finds_a_design_near_the_cheapest_with_few_trials():
    rates, cost = (exact.designs()[name].values.ravel() for name in ("rate", "cost"))
    for answers, added in exact.advised(rates, cost, 5, 30, confirm=True):
        assert cost[answers[-1]] < 1.1 * cost[rates >= exact.GOAL].min()
        assert np.count_nonzero(added) < 30 and added.sum() < 30 * len(rates)
