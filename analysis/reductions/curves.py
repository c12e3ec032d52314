"""Many rising success curves of unknown shape, fitted at once, with profile-likelihood intervals.

No real transition is logistic, and a logistic fit closes in on the wrong threshold and width as
trials grow. Here the log-odds are a usual shape, plus a line, plus a smooth departure which a
Gaussian penalty keeps to a plausible size. With few trials the intervals allow for any such
departure, and many trials measure it. What the grid is too coarse to show stays uncertain.

Each curve has an axis of its own, u, on which a rough first reading makes the log-odds about u.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, stats
from scipy.special import expit, log_expit, log_ndtr, logit

from analysis.grid import Array

_NINETY = float(logit(0.9))
_KNEE = 3.0  # Beyond this u the departure varies ever more slowly, and may be ever larger.
_FINE = _KNEE * np.sinh(np.linspace(-3, 3, 121))
_BUMPS = np.linspace(-3, 3, 17)
_DEPARTURE = 0.4  # the penalty's standard deviation at the crossing, in log-odds
_LOOSE = 10.0  # that of the line, which only keeps a step's slope finite
_PENALTY = np.array([_LOOSE**-2] * 2 + [1.0] * len(_BUMPS))
# A curve that levels off early moves its 50% point, so that interval allows a larger departure. The
# width's cannot: with few trials it would rarely have an upper limit.
_MIDPOINT_PENALTY = _PENALTY / np.r_[1, 1, [2] * len(_BUMPS)]
_NEWTON_STEPS, _PROFILE_STEPS, _HALVINGS = 30, 8, 14
_POOR_FIT = 0.01

#: From coefficients to a quantity of each curve, and its gradient.
Quantity = Callable[[Array], tuple[Array, Array]]


def fit_rising(
    x: Array, successes: Array, trials: Array, outcomes: tuple[Array, Array] | None, level: float
) -> tuple[Array, Array]:
    """The 50% points and the widths from 10% to 90%, each as (value, low, high).

    Counts are (curve, point), at ascending x. If the points share instances, `outcomes` says
    which trials won and which ran, each as (curve, point, trial).
    """
    centre, unit = np.transpose([_rough(x, *row) for row in zip(successes, trials, strict=True)])
    u = ((x - centre[:, None]) / unit[:, None]).clip(_FINE[0], _FINE[-1])
    stiff = _Curves(_usual(u), _basis(u), successes, trials, _PENALTY)
    estimate, supple = stiff.maximize(), replace(stiff, penalty=_MIDPOINT_PENALTY)
    drop = stats.chi2.ppf(level, 1) / 2 * stiff.dispersion(estimate)
    found = []
    for quantity, curves, best in (
        (_midpoint, supple, supple.maximize()),
        (_width, stiff, estimate),
    ):
        value, gradient = quantity(estimate)
        effect = curves.design_effect(best, gradient, *outcomes) if outcomes else 1.0
        low, high = (curves.limit(best, quantity, drop * effect, side) for side in (-1, 1))
        found.append(unit * np.array([value, np.minimum(low, value), np.maximum(high, value)]))
    return centre + found[0], found[1]


def _rough(x: Array, successes: Array, trials: Array) -> tuple[float, float]:
    """Where a curve's monotone rates cross 50%, and the distance there for one of log-odds."""
    x, k, n = (v[trials > 0] for v in (x, successes, trials))
    steps = optimize.isotonic_regression(k / n, weights=n)
    # Half a trial each way keeps the log-odds finite. The ends of a flat stretch share its height.
    odds = logit((steps.x * n + 0.5) / (n + 1))
    odds = np.maximum.accumulate(odds) + 1e-6 * np.arange(len(x))
    levels = logit(expit(odds[0]) + np.array([0.2, 0.8]) * (expit(odds[-1]) - expit(odds[0])))
    start, centre, end = np.interp([levels[0], 0, levels[1]], odds, x)
    return centre, (end - start) / (levels[1] - levels[0])


def _usual(u: Array) -> Array:
    """The log-odds that cost no penalty: halfway between a logistic curve's and a normal one's."""
    z = u * np.sqrt(np.pi / 8)
    return (u + log_ndtr(z) - log_ndtr(-z)) / 2


def _basis(u: Array) -> Array:
    """The line's two terms and the bumps of the departure, along a new last axis."""
    spacing = _BUMPS[1] - _BUMPS[0]
    bumps = np.exp(-0.5 * ((np.arcsinh(u / _KNEE)[..., None] - _BUMPS) / spacing) ** 2)
    size = _DEPARTURE * (1 + (u / _KNEE) ** 2) ** 1.25 / np.pi**0.25
    return np.concatenate([np.stack([np.ones_like(u), u], -1), size[..., None] * bumps], -1)


_FINE_USUAL, _FINE_BASIS = _usual(_FINE), _basis(_FINE)


def _crossing(coefficients: Array, log_odds: float) -> tuple[Array, Array]:
    """The u at which each curve first meets a level, going out from u = 0; infinite if never."""
    excess = _FINE_USUAL + coefficients @ _FINE_BASIS.T - log_odds
    middle, rows = len(_FINE) // 2, np.arange(len(excess))
    right = excess[:, middle] < 0
    beyond = np.where(right[:, None], excess[:, middle:] >= 0, excess[:, middle::-1] < 0)
    met = beyond.any(axis=-1)
    below = np.where(right, middle + beyond.argmax(axis=-1) - 1, middle - beyond.argmax(axis=-1))
    rise = np.where(met, excess[rows, below + 1] - excess[rows, below], 1.0)
    share, run = -excess[rows, below] / rise, _FINE[below + 1] - _FINE[below]
    basis = _FINE_BASIS[below] + share[:, None] * (_FINE_BASIS[below + 1] - _FINE_BASIS[below])
    u = np.where(met, _FINE[below] + share * run, np.where(right, np.inf, -np.inf))
    # Where the level is never met, the way towards it is to move that whole side of the curve.
    far = _FINE_BASIS[np.where(right, middle + 30, middle - 30)]
    return u, -np.where(met[:, None], basis * (run / rise)[:, None], far)


def _midpoint(coefficients: Array) -> tuple[Array, Array]:
    return _crossing(coefficients, 0.0)


def _width(coefficients: Array) -> tuple[Array, Array]:
    (start, back), (end, forth) = (_crossing(coefficients, y) for y in (-_NINETY, _NINETY))
    return np.subtract(end, start, np.full(len(end), np.inf), where=end != start), forth - back


@dataclass(frozen=True)
class _Curves:
    """Log-odds of usual + basis @ coefficients, in which `height` is concave."""

    usual: Array
    basis: Array
    successes: Array
    trials: Array
    penalty: Array

    def log_odds(self, coefficients: Array) -> Array:
        return self.usual + np.einsum("cpj,cj->cp", self.basis, coefficients)

    def height(self, coefficients: Array) -> Array:
        """The log-likelihood, less the penalty."""
        odds = self.log_odds(coefficients)
        fit = self.trials * log_expit(odds) - (self.trials - self.successes) * odds
        return fit.sum(axis=-1) - coefficients**2 @ self.penalty / 2

    def derivatives(self, coefficients: Array) -> tuple[Array, Array]:
        """The height's gradient, and the negative of its Hessian."""
        p = expit(self.log_odds(coefficients))
        score = np.einsum("cpj,cp->cj", self.basis, self.successes - self.trials * p)
        weighted = self.basis * (self.trials * p * (1 - p))[..., None]
        information = self.basis.transpose(0, 2, 1) @ weighted + np.diag(self.penalty)
        return score - self.penalty * coefficients, information

    def maximize(self) -> Array:
        """Newton's method, halving any step that loses height."""
        best = np.zeros((len(self.usual), len(self.penalty)))
        for _ in range(_NEWTON_STEPS):
            score, information = self.derivatives(best)
            step, before = _solve(information, score), self.height(best)
            if (score * step).sum(axis=-1).max() < 1e-10:
                break
            for _ in range(3 * _HALVINGS):
                if not (worse := self.height(best + step) < before - 1e-7).any():
                    break
                step[worse] /= 2
            best = best + step
        return best

    def limit(self, best: Array, quantity: Quantity, drop: Array, side: int) -> Array:
        """A quantity's extreme on one side, over the curves within `drop` of the best height.

        Those form a convex set. Each round aims at the extreme of a quadratic model of it, and
        then moves along the ray from the best curve to the set's true edge.
        """
        floor = self.height(best) - drop
        here, (extreme, gradient) = best, quantity(best)
        for turn in range(_PROFILE_STEPS):
            score, information = self.derivatives(here)
            back, towards = _solve(information, score), _solve(information, gradient)
            room = 2 * (self.height(here) - floor) + (score * back).sum(axis=-1)
            length = np.sqrt(np.maximum(room, 0) / (gradient * towards).sum(axis=-1))
            step = back + side * length[:, None] * towards
            ray = here - best + (0.6 if turn else 1) * step  # Full steps can circle the extreme.
            reach = np.zeros(len(best))
            for stride in 2.0 ** (1 - np.arange(_HALVINGS)):
                inside = self.height(best + (reach + stride)[:, None] * ray) >= floor
                reach += stride * inside
            here = best + reach[:, None] * ray
            value, gradient = quantity(here)
            extreme = side * np.maximum(side * extreme, side * value)
        return extreme

    def dispersion(self, best: Array) -> Array:
        """How far the points scatter about the curve, over what chance explains; 1 if it does."""
        p = expit(self.log_odds(best))
        variance = self.trials * p * (1 - p)
        telling = variance > 2
        spread = np.linalg.solve(self.derivatives(best)[1], self.basis.transpose(0, 2, 1))
        leverage = variance * np.einsum("cpj,cjp->cp", self.basis, spread)
        freedom = np.maximum(((1 - leverage) * telling).sum(axis=-1), 1)
        scatter = (self.successes - self.trials * p) ** 2 / np.maximum(variance, 2)
        scatter = (scatter * telling).sum(axis=-1)
        return np.where(stats.chi2.sf(scatter, freedom) < _POOR_FIT, scatter / freedom, 1.0)

    def design_effect(self, best: Array, gradient: Array, won: Array, ran: Array) -> Array:
        """How much sharing instances among the points inflates a quantity's variance.

        This is the sandwich variance, with whole trials as the units, over the binomial one. It is
        the limit of resampling whole trials, without refitting. It never narrows an interval.
        """
        towards = _solve(self.derivatives(best)[1], gradient)
        residuals = won - expit(self.log_odds(best))[..., None]
        residuals *= ran
        influence = np.einsum("cp,cpt->ct", np.einsum("cpj,cj->cp", self.basis, towards), residuals)
        sandwich = np.square(influence).sum(axis=-1) + towards**2 @ self.penalty
        return np.maximum(sandwich / (gradient * towards).sum(axis=-1), 1.0)


def _solve(matrices: Array, vectors: Array) -> Array:
    return np.linalg.solve(matrices, vectors[..., None])[..., 0]
