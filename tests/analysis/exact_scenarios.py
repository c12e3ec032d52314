"""Repeated campaigns of Procedure A, whose counts are drawn from its exact success rates.

Each function takes the repeats and the trials a cell, and gives the share of answers that are true.
"""

import functools

import numpy as np
import xarray as xr
from scipy import interpolate, stats
from scipy.special import gammaln

import analysis
from analysis.reductions.evidence import CandidateTest
from analysis.reductions.intervals import as_variables, paired_difference, rate_interval
from analysis.reductions.rates import cheapest_reaching
from analysis.reductions.transition import fit_counts
from campaign.spec import adaptive
from tests.analysis.synthetic import covered

PAPER = np.arange(10, 21) / 10
WIDE = np.arange(6, 23) / 10
#: Rates from 0.0001 to 0.9999, as many near the ends as in the middle.
RATES = 1 / (1 + np.exp(np.linspace(-9.2, 9.2, 401)))
GOAL = 0.9


@functools.cache
def truth(M, r):
    """The exact c at 50% success, and the width from 10% to 90%."""
    c = analysis.critical_degree(r) + np.linspace(-1, 1.5, 41) * 5 / np.sqrt(M * (r - 1))
    c = c[c > 0]
    curve = interpolate.CubicSpline(c, analysis.exact_success_rate(M, r, c))
    start, middle, end = (curve.solve(rate, extrapolate=False).item() for rate in (0.1, 0.5, 0.9))
    return middle, end - start


def stop(hits, precision):
    """The successes and trials at which an adaptive campaign stops these rows of outcomes."""
    marks = adaptive.checkpoints(hits.shape[1], precision)
    hits = hits[:, : marks[-1]]
    n = adaptive.trials_needed(hits, np.zeros_like(hits), marks, precision)
    return (hits & (np.arange(marks[-1]) < n[:, None])).sum(axis=1), n


def draw(rates, repeats, trials, seed, precision=None):
    """Successes and trials, shaped (repeat, *rates)."""
    rng, shape = np.random.default_rng([seed, trials]), (repeats, *rates.shape)
    if precision is None:
        return rng.binomial(trials, rates, shape), np.full(shape, trials)
    ceiling = adaptive.checkpoints(trials, precision)[-1]
    stops = [stop(rng.random((repeats, ceiling)) < p, precision) for p in rates.ravel()]
    return np.transpose(stops, (1, 2, 0)).reshape(2, *shape)


@functools.cache
def fits(M, r, c, repeats, trials, precision=None):
    rates = analysis.exact_success_rate(M, r, c)
    found = fit_counts(np.array(c), *draw(rates, repeats, trials, M, precision), 0.95)
    return xr.Dataset(
        {k: ("copy", v) for k, v in found.items()}, attrs={"along": "c", "level": 0.95}
    )


def threshold(repeats, trials, M=16, r=2, c=WIDE, precision=None):
    fit = fits(M, r, tuple(c), repeats, trials, precision)
    return covered(fit.isel(copy=fit.bracketed.values), truth(M, r)[0])


def width(repeats, trials, M=16, r=2, c=WIDE, precision=None):
    fit = fits(M, r, tuple(c), repeats, trials, precision)
    return covered(fit.isel(copy=fit.bracketed.values), truth(M, r)[1], "width_")


def exponent(repeats, trials, sizes=(16, 32, 64), c=WIDE, precision=None):
    """The truth is the slope of the least-squares line through the exact widths' logarithms."""
    curves = [fits(M, 2, tuple(c), repeats, trials, precision) for M in sizes]
    found = analysis.width_scaling(xr.concat(curves, xr.DataArray(list(sizes), dims="M", name="M")))
    slope = np.polyfit(np.log(sizes), np.log([truth(M, 2)[1] for M in sizes]), 1)[0]
    return covered(found.isel(copy=found.exponent.notnull().values), slope)


def worst_rate(repeats, trials):
    """The least coverage over RATES, summed over all outcomes, and so with no need of repeats."""
    k, p = np.arange(trials + 1), RATES[:, None]
    _, low, high = rate_interval(k, np.array(trials), 0.95)
    return (stats.binom.pmf(k, trials, p) * ((low <= p) & (p <= high))).sum(axis=1).min()


def worst_stopped_rate(repeats, trials, precision):
    """The same for a cell that stops at `precision`, with `trials` as its ceiling."""
    marks, p = np.unique(adaptive.checkpoints(trials, precision)), RATES[:, None]
    going, held = np.ones(1), np.zeros(len(p))  # the share of the orders of k successes not stopped
    for before, n in zip([0, *marks], marks, strict=False):
        k, new = np.arange(n + 1), np.arange(n - before + 1)[:, None]
        orders = np.exp(
            _log_choose(n - before, new) + _log_choose(before, k - new) - _log_choose(n, k)
        )
        going = (np.pad(going, n - before)[k - new + n - before] * orders).sum(axis=0)
        stops = (adaptive.interval_radius(k, n) <= precision) | (n == marks[-1])
        k = k[stops & (going > 0)]
        _, low, high = rate_interval(k, n, 0.95)
        held += (going[k] * stats.binom.pmf(k, n, p) * ((low <= p) & (p <= high))).sum(axis=1)
        going[stops] = 0
    return held.min()


def _log_choose(n, k):
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


def worst_rate_difference(repeats, trials):
    """Two solvers on the same instances, over several chances that only one of them succeeds."""
    rng, shares = np.random.default_rng(trials), []
    for first, second in [(0.002, 0), (0.02, 0), (0.1, 0), (0.1, 0.05), (0.3, 0.3), (0.9, 0)]:
        alone = rng.multinomial(trials, [first, second, 1 - first - second], 20 * repeats).T
        _, low, high = paired_difference(alone[0], alone[1], np.array(trials), 0.95)
        shares.append(np.mean((low <= first - second) & (first - second <= high)))
    return min(shares)


@functools.cache
def designs(M=16):
    """460 designs, with their exact rates and the mean and deviation of their N/M."""
    ds = xr.Dataset(coords={"r": np.arange(18, 41) / 16, "c": np.arange(16, 36) / 10})
    n = ds.r * M
    edges = ds.c * (n - 1) / 2
    return ds.assign(
        rate=analysis.exact_success_rate(M, ds.r, ds.c),
        cost=(n + 3 * edges) / M,
        deviation=3 * np.sqrt(edges * (1 - ds.c / n)) / M,
    ).transpose("r", "c")


def least_redundancy(repeats, trials, rate=GOAL):
    ds, dims = designs(), ("copy", "r", "c")
    k, n = draw(ds.rate.values, repeats, trials, 1)
    cells = as_variables("rate", rate_interval(k, n, 0.95)) | {
        "successes": k,
        "trials": n,
        "failed": 0 * n,
    }
    rates = xr.Dataset({name: (dims, v) for name, v in cells.items()}, ds.coords)
    error = ds.deviation / np.sqrt(trials)
    cost = (dims, np.random.default_rng(trials).normal(ds.cost, error, k.shape))
    found = cheapest_reaching(rates, rates.assign(cost=cost).cost, error, rate, 0.95)
    return covered(found, ds.cost.where(ds.rate >= rate).min())


def advised(rates, cost, repeats, trials, confirm=False, precision=None):
    """Each campaign's answers in turn, as indices of designs, and the trials that it then added."""
    standard, rng = CandidateTest(GOAL, len(rates), bool(precision)), np.random.default_rng(trials)
    for won, ran in zip(*draw(rates, repeats, trials, 2, precision), strict=True):
        counts, answers = np.array([won, ran, won, ran]), []
        low, changed = np.zeros(len(rates)), won > GOAL * ran
        while True:
            low[changed] = standard.lower_limits(*counts[:, changed])
            price = np.where(low >= GOAL, cost, np.inf)
            answers += [price.argmin()] * bool(np.isfinite(price.min()))
            if not confirm:
                break
            wanted = standard.next_trials(
                cost, *counts[:2], price.min(), standard.default_most_trials(trials)
            )
            if not (changed := wanted > counts[1]).any():
                break
            counts[:2] = counts[0] + rng.binomial(wanted - counts[1], rates), wanted
        yield answers, counts[1] - ran


def advice(repeats, trials, worst=0, **options):
    """The share of campaigns in which no answer, at any stage, falls short of the goal.

    With `worst`, there are that many designs, and all fall short by a hair.
    """
    rates, cost = (designs()[name].values.ravel() for name in ("rate", "cost"))
    if worst:
        rates, cost = np.full(worst, GOAL - 1e-6), np.linspace(4, 8, worst)
    campaigns = advised(rates, cost, repeats, trials, **options)
    return np.mean([(rates[answers] >= GOAL).all() for answers, _ in campaigns])


def _curves(name, **options):
    return {
        f"threshold, {name}": functools.partial(threshold, **options),
        f"width, {name}": functools.partial(width, **options),
    }


COVERAGE = {
    "success rate, at the worst true rate": worst_rate,
    "the same, stopped at a precision of 0.02": functools.partial(
        worst_stopped_rate, precision=0.02
    ),
    "the same, stopped at a precision of 0.1": functools.partial(worst_stopped_rate, precision=0.1),
    "difference of two rates, at the worst of six": worst_rate_difference,
    **_curves("M = 16"),
    **_curves("M = 32", M=32),
    **_curves("M = 64", M=64),
    **_curves("M = 16, c from 1 to 2", c=PAPER),
    **_curves("M = 16, r = 1.25", r=1.25, c=np.arange(4, 17) / 4),
    **_curves("M = 512, as sharp as the grid", M=512),
    **_curves("M = 32, stopped at 0.05", M=32, precision=0.05),
    "exponent of the width, M = 16 to 64": exponent,
    "exponent, M = 16 to 512, stopped at 0.05": functools.partial(
        exponent, sizes=(16, 32, 64, 128, 256, 512), precision=0.05
    ),
    "least N/M for 50%": functools.partial(least_redundancy, rate=0.5),
    "least N/M for 90%": least_redundancy,
    "advice": advice,
    "advice, stopped at 0.02": functools.partial(advice, precision=0.02),
    "advice, confirmed": functools.partial(advice, confirm=True),
    "advice, 460 designs all a hair short": functools.partial(advice, worst=460),
    "advice, 5 designs all a hair short, confirmed": functools.partial(
        advice, worst=5, confirm=True
    ),
}
