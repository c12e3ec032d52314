"""Which of two fits is the better, and whether they are the same signal."""

import math

import numpy as np

from tasks.arrays import norm
from tasks.design import forward
from tasks.estimate import aligned_error
from tasks.steps.mending.fits import Mended
from tasks.steps.mending.screen import EXACT

#: A difference of log-likelihoods that means nothing.
TIE = 3.0


def shortfall(fit: Mended, best: Mended) -> float:
    """By how much the log-likelihood of `fit` falls short of that of `best`."""
    ours, theirs = fit.screen.sums, best.screen.sums
    if (
        best.screen.additive
        and not (fit.limits or best.limits)
        and np.array_equal(fit.used, best.used)
    ):
        # The noise is known, and the cost, which must learn it from each fit, is far less sharp.
        return ours.readings / 2 * math.log((ours.squares + 1e-300) / (theirs.squares + 1e-300))
    return fit.residuals.cost - best.residuals.cost


def _distance(one: Mended, other: Mended) -> float:
    """Between A x for the two, so that what the design barely sees does not count."""
    design = one.residuals.problem.readings.design
    first, second = forward(design, one.residuals.x), forward(design, other.residuals.x)
    return aligned_error(second, first) if norm(first) else 1.0


def same_signal(one: Mended, other: Mended) -> bool:
    """Whether two fits differ by no more than the noise would make them."""
    blur = min(one.screen.blur, other.screen.blur)
    return _distance(one, other) <= min(2 * blur, 0.25) + 1e-5


def rival(best: Mended, found: list[Mended]) -> float | None:
    """The distance to the furthest signal that fits as well as the best."""
    distances = []
    for fit in found if norm(best.residuals.x) else ():
        exact = max(fit.screen.misfit, best.screen.misfit) <= EXACT
        if (exact or shortfall(fit, best) <= TIE) and not same_signal(best, fit):
            distances.append(aligned_error(fit.residuals.x, best.residuals.x))
    return max(distances, default=None)
