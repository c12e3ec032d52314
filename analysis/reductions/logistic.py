"""Binomial maximum likelihood for many logistic curves at once, with profile intervals.

A sharp transition on a coarse grid often jumps from no successes to all. The best slope is then
infinite, and Newton's method and Wald's intervals both break. The log-likelihood is concave,
though, so bisection on its derivatives and on its profiles always works.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats
from scipy.special import expit, log_expit, xlogy

from analysis.grid import Array

_SATURATED = 40.0  # log-odds beyond which a probability is 0 or 1 in double precision
_FLATTEST = 1e-3
# Shapes as (skew, tail, knee). Far above the midpoint the log-odds are 1 + tail + skew times as
# steep as at it, and far below 1 + tail - skew. The knee is the log-odds over which they change.
_SHAPES = np.array(
    [(skew, 0, 3) for skew in np.linspace(-0.75, 0.75, 7)]
    + [(skew, 0.8, 3) for skew in np.linspace(-0.5, 0.5, 5)]  # as a giant component appears
    + [(-0.98, 0, knee) for knee in (3, 1.2, 0.5)]  # levelling off under 100%
)


@dataclass(frozen=True)
class Curves:
    """Rising curves p = expit(slope (x - midpoint)). Arrays are (curve, point), x in [0, 1]."""

    x: Array
    successes: Array
    trials: Array
    halvings: int

    @classmethod
    def of(cls, x: Array, successes: Array, trials: Array) -> "Curves":
        """Curves whose bisections resolve a 30,000th of the least step between points."""
        return cls(x, successes, trials, max(20, 15 - int(np.log2(np.abs(np.diff(x)).min()))))

    def take(self, rows: Array) -> "Curves":
        return Curves(self.x[rows], self.successes[rows], self.trials[rows], self.halvings)

    def bisect(self, holds: Callable[[Array], Array], inside: Array, outside: Array) -> Array:
        """For each curve, the point between `inside` and `outside` at which `holds` turns false."""
        for _ in range(self.halvings):
            middle = (inside + outside) / 2
            keep = holds(middle)
            inside, outside = np.where(keep, middle, inside), np.where(keep, outside, middle)
        return (inside + outside) / 2

    def only(self, points: Array) -> "Curves":
        return replace(self, successes=self.successes * points, trials=self.trials * points)

    def log_odds(self, midpoint: Array, slope: Array) -> Array:
        return slope[:, None] * (self.x - midpoint[:, None])

    def log_likelihood(self, midpoint: Array, slope: Array) -> Array:
        eta = self.log_odds(midpoint, slope)
        misses = self.trials - self.successes
        return (self.successes * log_expit(eta) + misses * log_expit(-eta)).sum(axis=-1)

    def residuals(self, midpoint: Array, slope: Array) -> Array:
        # Written with both tails, because 1 - p rounds to zero where the curve is steep.
        eta = self.log_odds(midpoint, slope)
        return self.successes * expit(-eta) - (self.trials - self.successes) * expit(eta)

    def slope_score(self, midpoint: Array, slope: Array) -> Array:
        return (self.residuals(midpoint, slope) * (self.x - midpoint[:, None])).sum(axis=-1)

    def log_slope_range(self) -> tuple[Array, Array]:
        gap = np.abs(np.diff(self.x, axis=-1)).min(axis=-1)
        return np.full(len(gap), np.log(_FLATTEST)), np.log(_SATURATED / gap)

    def best_midpoint(self, slope: Array) -> Array:
        reach = _SATURATED / slope
        return self.bisect(lambda m: self.residuals(m, slope).sum(axis=-1) < 0, -reach, 1 + reach)

    def best_slope(self, midpoint: Callable[[Array], Array]) -> Array:
        """The likeliest slope, when `midpoint` gives the midpoint that goes with each slope."""

        def too_flat(log_slope: Array) -> Array:
            slope = np.exp(log_slope)
            return self.slope_score(midpoint(slope), slope) > 0

        return np.exp(self.bisect(too_flat, *self.log_slope_range()))

    def span(self) -> tuple[Array, Array]:
        """The least and greatest x that have trials."""
        return _extent(self.x, self.trials > 0)

    def separated(self) -> Array:
        """Whether no miss lies beyond a success, so that the likeliest curve is a step."""
        last_miss = _extent(self.x, self.successes < self.trials)[1]
        return last_miss <= _extent(self.x, self.successes > 0)[0]


def maximize(curves: Curves) -> tuple[Array, Array]:
    """The likeliest midpoint and slope of each curve."""
    slope = curves.best_slope(curves.best_midpoint)
    slope = np.where(curves.separated(), np.exp(curves.log_slope_range()[1]), slope)
    return curves.best_midpoint(slope), slope


def goodness_of_fit(curves: Curves, midpoint: Array, slope: Array) -> Array:
    """The p-value of the deviance test, on the points that are not certain under the fit."""
    k, n = curves.successes, curves.trials
    rate = k / np.maximum(n, 1)
    saturated = (xlogy(k, rate) + xlogy(n - k, 1 - rate)).sum(axis=-1)
    deviance = 2 * (saturated - curves.log_likelihood(midpoint, slope))
    uncertain = n * expit(-np.abs(curves.log_odds(midpoint, slope))) > 0.1
    return stats.chi2.sf(deviance, np.maximum(uncertain.sum(axis=-1) - 2, 1))


def crossing(curves: Curves, midpoint: Array, slope: Array, drop: Array) -> Array:
    """The 50% point and its profile interval, as (value, low, high), allowing for other shapes.

    A logistic curve fitted to a skewed transition misses the crossing by more than its interval,
    long before a test of fit notices. So shape is a nuisance parameter: the axis is bent about the
    plain fit in each of a few ways, and a point is plausible if it is under any of them.
    """
    count = len(midpoint)
    rows = np.tile(np.arange(count), len(_SHAPES))
    skew, tail, knee = np.repeat(_SHAPES, count, axis=0).T
    copies, centre = curves.take(rows), midpoint[rows]
    knee = np.maximum(knee / slope[rows], np.abs(np.diff(copies.x)).min(-1))

    def bend(x: Array) -> Array:
        start, end, here = (
            u + skew * np.hypot(u, knee) + tail * (u - knee * np.tanh(u / knee))
            for u in (-centre, 1 - centre, x - centre)
        )
        return (here - start) / (end - start)

    def straighten(bent: Array) -> Array:
        x = curves.bisect(lambda x: bend(x) < bent, np.array(-1.0), np.array(2.0))
        return np.where(np.isfinite(bent), x, bent).reshape(-1, count)

    copies = replace(copies, x=bend(copies.x.T).T)
    points, slopes = maximize(copies)
    peaks = copies.log_likelihood(points, slopes).reshape(-1, count)
    floor = peaks.max(axis=0) - drop
    low, high = (straighten(v) for v in _midpoint_interval(copies, points, floor[rows]))
    # Two points fit every shape equally well, and the tie goes to the plain one.
    best = (peaks - 1e-3 * np.abs(_SHAPES[:, :2]).sum(axis=1, keepdims=True)).argmax(axis=0)
    return np.array(
        [
            straighten(points)[best, np.arange(count)],
            np.where(peaks >= floor, low, np.inf).min(axis=0),
            np.where(peaks >= floor, high, -np.inf).max(axis=0),
        ]
    )


def _midpoint_interval(curves: Curves, midpoint: Array, floor: Array) -> tuple[Array, Array]:
    """The midpoints whose profile log-likelihood tops `floor`; infinite past the points run."""

    def plausible(m: Array) -> Array:
        return curves.log_likelihood(m, curves.best_slope(lambda _: m)) >= floor

    first, last = curves.span()
    return (
        np.where(plausible(first), -np.inf, curves.bisect(plausible, midpoint, first)),
        np.where(plausible(last), np.inf, curves.bisect(plausible, midpoint, last)),
    )


def slope_interval(curves: Curves, slope: Array, floor: Array) -> tuple[Array, Array]:
    """The slopes whose profile log-likelihood tops `floor`: 0 and infinity where it is open."""

    def plausible(log_slope: Array) -> Array:
        other = np.exp(log_slope)
        return curves.log_likelihood(curves.best_midpoint(other), other) >= floor

    flat, steep = curves.log_slope_range()
    return (
        np.where(plausible(flat), 0.0, np.exp(curves.bisect(plausible, np.log(slope), flat))),
        np.where(plausible(steep), np.inf, np.exp(curves.bisect(plausible, np.log(slope), steep))),
    )


def _extent(x: Array, where: Array) -> tuple[Array, Array]:
    return np.where(where, x, np.inf).min(axis=-1), np.where(where, x, -np.inf).max(axis=-1)
