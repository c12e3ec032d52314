"""How the iterative solvers end: when they stall, when they shrink to zero, and with what."""

import math
from dataclasses import dataclass

from tasks.arrays import Complex
from tasks.estimate import Estimate, Unrecoverable
from tasks.parts.settings import Callback
from tasks.steps.fits.fitting import fit
from tasks.steps.fits.losses import Slopes
from tasks.steps.progress import report_result
from tasks.steps.readings import Readings

#: An estimate has shrunk if it is under this share of the length that fits the magnitudes best. At
#: a stationary point of the plain amplitude loss, it has exactly that length.
_SHRUNK = 0.9
#: An estimate whose intensities are under this share of the readings is zero in effect.
_ZERO_INTENSITY = 1e-12
#: Near this N / M, a search can wander for long before it finds the signal. With more readings, a
#: misfit that lasts is sooner known to be noise.
_HARD_REDUNDANCY = 2.5


@dataclass
class StallDetector:
    """Tells when an iteration that need not descend has stopped making progress.

    It has stalled once `steps` values in a row have failed to fall below `factor` times the best.
    """

    steps: float
    factor: float = 0.95
    _best: float = math.inf
    _waited: int = 0

    @classmethod
    def for_search(cls, readings: Readings, max_steps: float, min_steps: float) -> "StallDetector":
        """One that waits `max_steps` where readings are few, and less where they are many."""
        redundancy = readings.kept_count / readings.design.M
        return cls(max(max_steps * min(_HARD_REDUNDANCY / redundancy, 1) ** 2, min_steps))

    def has_stalled(self, value: float) -> bool:
        """Record the latest value, and say whether the iteration has stalled."""
        if value < self.factor * self._best:
            self._best = value
            self._waited = 0
        else:
            self._waited += 1
        return self._waited >= self.steps


def flow(
    readings: Readings,
    slopes: Slopes,
    start: Complex,
    max_iterations: int,
    tolerance: float,
    fallback: Slopes | None = None,
    callback: Callback = None,
) -> Estimate:
    """Descend a loss from `start`, or the `fallback` loss if the first shrinks the estimate.

    A loss that discounts the readings which its fit falls short of is still pulled down by those
    that the fit exceeds. With many readings near zero, the estimate then shrinks until nothing is
    left. The fallback should discount no reading.
    """
    x, steps = fit(readings, slopes, start, max_iterations, tolerance, callback=callback)
    iterations = steps
    if fallback is not None and _has_shrunk(readings, x):
        steps_left = max_iterations - iterations
        x, steps = fit(readings, fallback, start, steps_left, tolerance, callback=callback)
        iterations += steps
    estimate = final_estimate(readings, x, iterations, max_iterations)
    if steps == 0:  # The result is the start, which no step has reported.
        report_result(callback, estimate.x)
    return estimate


def _has_shrunk(readings: Readings, x: Complex) -> bool:
    """Whether x is clearly shorter than the multiple of it that fits the magnitudes best."""
    fitted, z = readings.kept(readings.fitted(x)), readings.kept(readings.z)
    return bool(fitted.sum() <= _SHRUNK * ((fitted * z.clip(0)) ** 0.5).sum())


def final_estimate(
    readings: Readings, x: Complex, iterations: int, max_iterations: int
) -> Estimate:
    """The estimate in the user's units. Raises `Unrecoverable` if x is zero in effect."""
    if readings.fitted(x).mean() <= _ZERO_INTENSITY * readings.z.clip(0).mean():
        raise Unrecoverable("no signal was found that fits the intensities better than zero")
    return Estimate(x * readings.gain, iterations=iterations, converged=iterations < max_iterations)
