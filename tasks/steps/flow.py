"""How the iterative rivals descend and end, without letting the estimate shrink away."""

from tasks.arrays import Complex
from tasks.estimate import Estimate, Unrecoverable
from tasks.steps.fitting import Readings, fit
from tasks.steps.losses import Slopes

# At a stationary point of the plain amplitude loss, no other scale fits the magnitudes better.
_SHRUNK = 0.9


def flow(
    readings: Readings,
    slopes: Slopes,
    start: Complex,
    max_iterations: int,
    tolerance: float,
    whole: Slopes | None = None,
) -> Estimate:
    """Descend a loss from `start`.

    A loss that discounts the readings which its fit falls short of is still pulled down by those
    that the fit exceeds. With many readings near zero, that feeds on itself until nothing is left.
    If the estimate shrinks so, the `whole` loss, which discounts none, is descended in its place.
    """
    x, iterations = fit(readings, slopes, start, max_iterations, tolerance)
    if whole is not None and _shrunk(readings, x):
        x, more = fit(readings, whole, start, max_iterations - iterations, tolerance)
        iterations += more
    return finished(readings, x, iterations, max_iterations)


def finished(readings: Readings, x: Complex, iterations: int, max_iterations: int) -> Estimate:
    """The estimate in the user's units. The zero vector is no answer to readings above zero."""
    if readings.fitted(x).mean() <= 1e-12 * readings.z.clip(0).mean():
        raise Unrecoverable("no signal was found that fits the intensities better than zero")
    return Estimate(x * readings.gain, iterations=iterations, converged=iterations < max_iterations)


def _shrunk(readings: Readings, x: Complex) -> bool:
    fitted, z = readings.kept(readings.fitted(x)), readings.kept(readings.z)
    return bool(fitted.sum() <= _SHRUNK * ((fitted * z.clip(0)) ** 0.5).sum())
