"""Relaxed averaged alternating reflections (RAAR)."""

from __future__ import annotations

from typing import Annotated

from tasks.arrays import Real
from tasks.design import Design
from tasks.estimate import Estimate
from tasks.parts.settings import Between, Callback, Iterations, Tolerance
from tasks.seeds import Seed
from tasks.steps.fits.reflections import reflect
from tasks.steps.fits.stopping import StallDetector, final_estimate
from tasks.steps.linalg.gram import WeightedOperator
from tasks.steps.readings import Readings
from tasks.steps.starts import Start, starting_point

#: At this beta the iteration is alternating projections.
_BETA_OF_PROJECTIONS = 0.5
#: The steps without gain that the reflections are allowed. Where readings are few, they can wander
#: for long and still find the signal. Where readings are many, a misfit that lasts is noise.
_MAX_STALLED_STEPS = 1000
_MIN_STALLED_STEPS = 20
#: Projections lower the misfit at every step, so they go on while it falls by even this factor.
_PROJECTION_STALL_FACTOR = 0.999


def raar(
    design: Design,
    intensities: Real,
    *,
    beta: Annotated[float, Between(0.5, 1)] = 0.95,
    start: Start = "spectral",
    max_iterations: Iterations = 2000,
    tolerance: Tolerance = 1e-9,
    rng: Seed = 0,
    callback: Callback = None,
) -> Estimate:
    """RAAR: reflect in the magnitudes and in the range of A, average, and relax by `beta`.

    Parameters
    ----------
    design : Design
        The measurement vectors.
    intensities : ndarray of shape (N,)
        The n vertex readings, then three for each edge, in any units. They may be negative.
    beta : float, default 0.95
        The relaxation. With 0.5 the method is alternating projections, and with 1 it is the method
        of Douglas and Rachford.
    start : str, default "spectral"
        Where to begin: "auto", "polarization", "spectral", "spectral_plain", "spectral_truncated",
        "spectral_orthogonal", "spectral_weighted", "positive" or "random". "auto" is polarization
        where the edges give a reliable start, and otherwise "spectral". "positive" is least squares
        on the magnitudes, with every phase taken as 0.
    max_iterations : int, default 2000
        The most steps, of reflections and of the projections that follow them.
    tolerance : float, default 1e-9
        It ends when a step, or the misfit, is under this share of the norm of the magnitudes.
        Unless this is 0, it also ends when the projections stop gaining.
    rng : int or Generator, default 0
        The source of a random start.
    callback : callable, optional
        Called as ``callback(x)`` after each step, with the estimate so far.

    Returns
    -------
    Estimate
        The signal `x`, of shape (M,), up to a global phase, with `iterations` and `converged`.

    Raises
    ------
    Unrecoverable
        If there are fewer than M vertices, the start cannot be found, or no signal fits better than
        zero does.

    Notes
    -----
    See Luke, "Relaxed averaged alternating reflections for diffraction imaging" (2005). Under noise
    the reflections never come to rest. So once they stop gaining, or have had nine tenths of the
    steps, plain projections finish the work, as is usual in imaging.
    """
    readings = Readings.of(design, intensities)
    operator = WeightedOperator.plain(design)
    x = starting_point(readings, start, rng)
    max_reflections = max_iterations - max_iterations // 10
    stall = StallDetector.for_search(readings, _MAX_STALLED_STEPS, _MIN_STALLED_STEPS)
    x, iterations = reflect(
        readings, x, beta, max_reflections, tolerance, operator, stall, callback
    )

    steps_left = max_iterations - iterations
    if steps_left:
        late_stall = None
        if tolerance:
            late_stall = StallDetector(_MIN_STALLED_STEPS, _PROJECTION_STALL_FACTOR)
        x, steps = reflect(
            readings, x, _BETA_OF_PROJECTIONS, steps_left, tolerance, operator, late_stall, callback
        )
        iterations += steps
    return final_estimate(readings, x, iterations, max_iterations)
