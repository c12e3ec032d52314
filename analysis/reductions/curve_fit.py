"""Fit many rising success curves of unknown shape at once, with profile-likelihood intervals.

No real transition is logistic, and a logistic fit converges to the wrong threshold and width as
trials grow. Here the log-odds are a typical shape, plus a line, plus a smooth departure which a
Gaussian penalty keeps to a plausible size. With few trials the intervals allow for any such
departure, and many trials measure it. What the grid is too coarse to show stays uncertain.

Each curve is fitted on a rescaled axis u, on which a rough first estimate of the log-odds is u.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats
from scipy.special import expit, log_expit, log_ndtr, logit

from analysis.grid import Array
from analysis.reductions.intervals import Interval

_LOG_ODDS_OF_90_PERCENT = float(logit(0.9))
#: Beyond this u, at rates near 5% and 95%, the departure varies more slowly and may be larger.
_KNEE = 3.0
#: The values of u among which crossings are interpolated. They are densest near 0, and reach 30.
_FINE = _KNEE * np.sinh(np.linspace(-3, 3, 121))
#: The point of `_FINE` this far from its middle, halfway to an end, stands for that whole side.
_FAR_OFFSET = 30
#: The centres of the departure's Gaussian bumps, in arcsinh(u / _KNEE). They span `_FINE`.
_BUMPS = np.linspace(-3, 3, 17)
#: The penalty's standard deviation for the departure at the crossing, in log-odds. With a smaller
#: one the intervals would miss skewed curves, and with a larger one they would be needlessly wide.
_DEPARTURE_SD = 0.4
#: That deviation grows as (1 + (u / _KNEE)**2) to this power, since tails differ most in shape.
_DEPARTURE_GROWTH = 1.25
#: The same for the line. It is large, because it only has to keep the slope of a step finite.
_LINE_SD = 10.0
#: The inverse variance of each coefficient: the line's two, and then those of the bumps.
_PENALTY = np.r_[np.full(2, _LINE_SD**-2), np.ones(len(_BUMPS))]
#: A curve that levels off early moves its 50% point, so that interval allows twice the variance of
#: departure. The width's does not, because with few trials it would rarely have an upper limit.
_MIDPOINT_PENALTY = _PENALTY / np.r_[1, 1, np.full(len(_BUMPS), 2)]
#: The rough estimate measures its slope between these shares of a curve's rise, to avoid its tails.
_ROUGH_SHARES = np.array([0.2, 0.8])
#: This is added to the rough log-odds at each step, so that they rise strictly and can be inverted.
_TIE_BREAK = 1e-6

#: The most steps of Newton's method, and halvings of one step. They only guard against no end.
_NEWTON_STEPS = 30
_NEWTON_HALVINGS = 42
#: Newton's method stops when it predicts a gain in the objective of less than half of this.
_NEWTON_TOLERANCE = 1e-10
#: A smaller loss in the objective is taken for rounding, and does not shorten a step.
_LOSS_TOLERANCE = 1e-7
#: The rounds of the search for a limit. With fewer, the intervals would come out too short.
_PROFILE_STEPS = 8
#: The share of its step that each round but the first takes. Full steps can circle the extreme.
_PROFILE_DAMPING = 0.6
#: The strides of the bisection along a ray. They reach to 4, and locate a point to 2**-12.
_BISECTION_STRIDES = 2.0 ** (1 - np.arange(14))
#: The p-value under which points scatter more than chance explains, so that intervals are widened.
_POOR_FIT = 0.01
#: Only counts with a larger variance measure that scatter. Others are too far from normal.
_MIN_VARIANCE = 2

#: From coefficients to a quantity of each curve, and its gradient.
Quantity = Callable[[Array], tuple[Array, Array]]


class SharedTrials(NamedTuple):
    """Which trials succeeded and which ran, as (curve, point, trial), if points share instances."""

    succeeded: Array
    ran: Array


def fit_rising(
    x: Array, successes: Array, trials: Array, shared: SharedTrials | None, level: float
) -> tuple[Interval, Interval]:
    """The 50% point of each curve, and its width from 10% to 90%.

    The counts are shaped (curve, point), at ascending positions x.
    """
    rough = [_rough_scale(x, k, n) for k, n in zip(successes, trials, strict=True)]
    centre, unit = np.transpose(rough)
    u = ((x - centre[:, None]) / unit[:, None]).clip(_FINE[0], _FINE[-1])
    model = _LogOddsModel(_typical(u), _basis(u), successes, trials, _PENALTY)
    coefficients = model.maximize()
    drop = stats.chi2.ppf(level, 1) / 2 * model.dispersion(coefficients)

    def interval(quantity: Quantity, limit_model: _LogOddsModel, best: Array) -> Array:
        """A quantity and its limits in units of x. `best` maximizes the model for the limits."""
        value, gradient = quantity(coefficients)
        inflation = limit_model.design_effect(best, gradient, shared) if shared else 1.0
        low = limit_model.limit(best, quantity, drop * inflation, side=-1)
        high = limit_model.limit(best, quantity, drop * inflation, side=1)
        return unit * np.array([value, np.minimum(low, value), np.maximum(high, value)])

    flexible_model = replace(model, penalty=_MIDPOINT_PENALTY)
    midpoint = centre + interval(_midpoint, flexible_model, flexible_model.maximize())
    width = interval(_width, model, coefficients)
    return Interval._make(midpoint), Interval._make(width)


def _rough_scale(x: Array, successes: Array, trials: Array) -> tuple[float, float]:
    """Where a monotone fit of one curve crosses 50%, and the distance for a unit of log-odds."""
    has_run = trials > 0
    n = trials[has_run]
    rates = optimize.isotonic_regression(successes[has_run] / n, weights=n).x
    # Adding half a success and half a miss keeps the log-odds finite.
    log_odds = logit((rates * n + 0.5) / (n + 1))
    log_odds = np.maximum.accumulate(log_odds) + _TIE_BREAK * np.arange(len(n))
    least_rate, greatest_rate = expit(log_odds[[0, -1]])
    lower, upper = logit(least_rate + _ROUGH_SHARES * (greatest_rate - least_rate))
    start, centre, end = np.interp([lower, 0, upper], log_odds, x[has_run])
    return centre, (end - start) / (upper - lower)


def _typical(u: Array) -> Array:
    """The log-odds that cost no penalty: halfway between a logistic curve's and a normal one's."""
    z = u * np.sqrt(np.pi / 8)
    return (u + log_ndtr(z) - log_ndtr(-z)) / 2


def _basis(u: Array) -> Array:
    """The line's two terms and the bumps of the departure, along a new last axis."""
    spacing = _BUMPS[1] - _BUMPS[0]
    bumps = np.exp(-0.5 * ((np.arcsinh(u / _KNEE)[..., None] - _BUMPS) / spacing) ** 2)
    size = _DEPARTURE_SD * (1 + (u / _KNEE) ** 2) ** _DEPARTURE_GROWTH / np.pi**0.25
    return np.concatenate([np.stack([np.ones_like(u), u], -1), size[..., None] * bumps], -1)


_FINE_TYPICAL = _typical(_FINE)
_FINE_BASIS = _basis(_FINE)


def _crossing(coefficients: Array, log_odds: float) -> tuple[Array, Array]:
    """The u at which each curve first reaches these log-odds, and its gradient in the coefficients.

    The search goes outwards from u = 0. The result is infinite if it finds no crossing.
    """
    excess = _FINE_TYPICAL + coefficients @ _FINE_BASIS.T - log_odds
    middle = len(_FINE) // 2
    goes_right = excess[:, middle] < 0
    is_past = np.where(goes_right[:, None], excess[:, middle:] >= 0, excess[:, middle::-1] < 0)
    crosses = is_past.any(axis=-1)
    steps = is_past.argmax(axis=-1)

    # Interpolate between the two points that enclose the crossing.
    left = np.where(goes_right, middle + steps - 1, middle - steps)
    right = left + 1
    curves = np.arange(len(excess))
    rise = np.where(crosses, excess[curves, right] - excess[curves, left], 1.0)
    spacing = _FINE[right] - _FINE[left]
    share = -excess[curves, left] / rise
    basis = _FINE_BASIS[left] + share[:, None] * (_FINE_BASIS[right] - _FINE_BASIS[left])
    u = np.where(crosses, _FINE[left] + share * spacing, np.where(goes_right, np.inf, -np.inf))
    # With no crossing, the direction that brings one nearer moves that whole side of the curve.
    far_basis = _FINE_BASIS[np.where(goes_right, middle + _FAR_OFFSET, middle - _FAR_OFFSET)]
    return u, -np.where(crosses[:, None], basis * (spacing / rise)[:, None], far_basis)


def _midpoint(coefficients: Array) -> tuple[Array, Array]:
    """The u at which each curve crosses 50%, and its gradient."""
    return _crossing(coefficients, 0.0)


def _width(coefficients: Array) -> tuple[Array, Array]:
    """The distance in u from 10% to 90%, and its gradient. It is infinite if either is missed."""
    start, start_gradient = _crossing(coefficients, -_LOG_ODDS_OF_90_PERCENT)
    end, end_gradient = _crossing(coefficients, _LOG_ODDS_OF_90_PERCENT)
    width = np.subtract(end, start, out=np.full(len(end), np.inf), where=end != start)
    return width, end_gradient - start_gradient


@dataclass(frozen=True)
class _LogOddsModel:
    """Curves whose log-odds are typical + basis @ coefficients, with the counts to be fitted.

    `basis` is (curve, point, coefficient), `penalty` is (coefficient,), and the other arrays are
    (curve, point). The objective is concave in the coefficients, which are (curve, coefficient).
    """

    typical: Array
    basis: Array
    successes: Array
    trials: Array
    penalty: Array

    def log_odds(self, coefficients: Array) -> Array:
        """The log-odds of success, shaped (curve, point)."""
        return self.typical + np.einsum("cpj,cj->cp", self.basis, coefficients)

    def objective(self, coefficients: Array) -> Array:
        """The log-likelihood, less the penalty."""
        odds = self.log_odds(coefficients)
        fit = self.trials * log_expit(odds) - (self.trials - self.successes) * odds
        return fit.sum(axis=-1) - coefficients**2 @ self.penalty / 2

    def derivatives(self, coefficients: Array) -> tuple[Array, Array]:
        """The objective's gradient, and the negative of its Hessian."""
        p = expit(self.log_odds(coefficients))
        score = np.einsum("cpj,cp->cj", self.basis, self.successes - self.trials * p)
        weighted = self.basis * (self.trials * p * (1 - p))[..., None]
        information = self.basis.transpose(0, 2, 1) @ weighted + np.diag(self.penalty)
        return score - self.penalty * coefficients, information

    def maximize(self) -> Array:
        """Newton's method, halving any step that lowers the objective."""
        best = np.zeros((len(self.typical), len(self.penalty)))
        for _ in range(_NEWTON_STEPS):
            score, information = self.derivatives(best)
            step = _solve(information, score)
            if (score * step).sum(axis=-1).max() < _NEWTON_TOLERANCE:
                break
            before = self.objective(best)
            for _ in range(_NEWTON_HALVINGS):
                is_worse = self.objective(best + step) < before - _LOSS_TOLERANCE
                if not is_worse.any():
                    break
                step[is_worse] /= 2
            best = best + step
        return best

    def limit(self, best: Array, quantity: Quantity, drop: Array, side: int) -> Array:
        """A quantity's extreme on one side, over the curves within `drop` of the best objective.

        Those form a convex set. Each round aims at the extreme of a quadratic model of it, and
        then moves along the ray from the best curve to the set's true edge.
        """
        floor = self.objective(best) - drop
        here = best
        extreme, gradient = quantity(best)
        for round_number in range(_PROFILE_STEPS):
            score, information = self.derivatives(here)
            # The model is an ellipsoid, whose centre is one Newton step away.
            to_centre = _solve(information, score)
            direction = _solve(information, gradient)
            squared_radius = 2 * (self.objective(here) - floor) + (score * to_centre).sum(axis=-1)
            length = np.sqrt(np.maximum(squared_radius, 0) / (gradient * direction).sum(axis=-1))
            step = to_centre + side * length[:, None] * direction
            damping = 1 if round_number == 0 else _PROFILE_DAMPING
            ray = here - best + damping * step
            reach = np.zeros(len(best))
            for stride in _BISECTION_STRIDES:
                inside = self.objective(best + (reach + stride)[:, None] * ray) >= floor
                reach[inside] += stride
            here = best + reach[:, None] * ray
            value, gradient = quantity(here)
            extreme = side * np.maximum(side * extreme, side * value)
        return extreme

    def dispersion(self, best: Array) -> Array:
        """How far the points scatter about the curve, over what chance explains; 1 if it does."""
        p = expit(self.log_odds(best))
        variance = self.trials * p * (1 - p)
        is_counted = variance > _MIN_VARIANCE
        _, information = self.derivatives(best)
        sensitivity = np.linalg.solve(information, self.basis.transpose(0, 2, 1))
        leverage = variance * np.einsum("cpj,cjp->cp", self.basis, sensitivity)
        freedom = np.maximum(np.where(is_counted, 1 - leverage, 0).sum(axis=-1), 1)
        squares = (self.successes - self.trials * p) ** 2 / np.maximum(variance, _MIN_VARIANCE)
        chi_square = np.where(is_counted, squares, 0).sum(axis=-1)
        return np.where(stats.chi2.sf(chi_square, freedom) < _POOR_FIT, chi_square / freedom, 1.0)

    def design_effect(self, best: Array, gradient: Array, shared: SharedTrials) -> Array:
        """How much sharing instances among the points inflates a quantity's variance.

        This is the sandwich variance, with whole trials as the units, over the binomial one. It is
        the limit of resampling whole trials, without refitting. It never narrows an interval.
        """
        _, information = self.derivatives(best)
        direction = _solve(information, gradient)
        residuals = shared.succeeded - expit(self.log_odds(best))[..., None]
        residuals *= shared.ran
        point_weights = np.einsum("cpj,cj->cp", self.basis, direction)
        influence = np.einsum("cp,cpt->ct", point_weights, residuals)
        sandwich = np.square(influence).sum(axis=-1) + direction**2 @ self.penalty
        return np.maximum(sandwich / (gradient * direction).sum(axis=-1), 1.0)


def _solve(matrices: Array, vectors: Array) -> Array:
    """Solve one linear system for each curve."""
    return np.linalg.solve(matrices, vectors[..., None])[..., 0]
