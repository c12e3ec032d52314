"""PhaseLamp, which repeats PhaseMax."""

from __future__ import annotations

import math

from tasks.arrays import Complex, Real
from tasks.design import Design
from tasks.estimate import Estimate, aligned_error
from tasks.parts.settings import Callback, Iterations, Tolerance
from tasks.seeds import Seed
from tasks.solvers.phasemax import Constraints, Penalty, maximize
from tasks.steps.fits.losses import amplitude_variance
from tasks.steps.fits.stopping import StallDetector, final_estimate
from tasks.steps.progress import transformed
from tasks.steps.readings import Readings
from tasks.steps.starts import Start, starting_point

#: The steps of a round at first. A solution that is only the next anchor need not be precise.
_FIRST_ROUND_STEPS = 64
#: Once a round moves the anchor by under this relative distance, precision starts to count. A round
#: that runs out of steps then doubles the steps of the next.
_SMALL_MOVE = 0.05
#: A move under this share of the misfit that remains gains nothing.
_SETTLED = 3e-2
#: Steps that end at `tolerance` leave a misfit of up to so many times that.
_MISFIT_PER_TOLERANCE = 10
#: The method ends after this many rounds in a row that do not lower the misfit by this factor.
_STALL_ROUNDS = 3
_STALL_FACTOR = 0.999


def phaselamp(
    design: Design,
    intensities: Real,
    *,
    penalty: Penalty = 20.0,
    start: Start = "spectral",
    max_iterations: Iterations = 5000,
    tolerance: Tolerance = 1e-9,
    rng: Seed = 0,
    callback: Callback = None,
) -> Estimate:
    """PhaseLamp: PhaseMax again and again, each time anchored at the last solution.

    Parameters
    ----------
    design : Design
        The measurement vectors.
    intensities : ndarray of shape (N,)
        The n vertex readings, then three for each edge, in any units. They may be negative.
    penalty : float, default 20
        A few readings of zero would pin x to zero. So where the readings are plainly noisy, a
        magnitude may be exceeded, at a price of this many typical Lagrange multipliers. It is at
        least 2.
    start : str, default "spectral"
        Where to begin: "auto", "polarization", "spectral", "spectral_plain", "spectral_truncated",
        "spectral_orthogonal", "spectral_weighted", "positive" or "random". "auto" is polarization
        where the edges give a reliable start, and otherwise "spectral". "positive" is least squares
        on the magnitudes, with every phase taken as 0.
    max_iterations : int, default 5000
        The most steps of `phasemax`, over all the rounds.
    tolerance : float, default 1e-9
        That of `phasemax` in each round. Unless it is 0, the rounds also end once their moves are
        lost in the noise.
    rng : int or Generator, default 0
        The source of a random start.
    callback : callable, optional
        Called as ``callback(x)`` after each step, with the estimate so far. That is the best of
        this step and the rounds before it.

    Returns
    -------
    Estimate
        The signal `x`, of shape (M,), up to a global phase, with `iterations` and `converged`.
        Under noise the longest x may lie far from the signal, so this is the round that fits best.

    Raises
    ------
    Unrecoverable
        If there are fewer than M vertices, the start cannot be found, or no signal fits better than
        zero does.

    Notes
    -----
    The rounds maximise the norm of x subject to abs(A x) <= sqrt(z). See Dhifallah, Thrampoulidis
    and Lu, "Phase retrieval via linear programming: fundamental limits and algorithmic
    improvements" (2017).
    """
    readings = Readings.of(design, intensities)
    constraints = Constraints(readings, penalty)
    x = starting_point(readings, start, rng)
    best, least_misfit = x, math.inf

    def misfit_of(x: Complex) -> float:
        return float(amplitude_variance(readings.fitted(x), readings.z) ** 0.5)

    def best_so_far(solution: Complex) -> Complex:
        x = solution * readings.best_scale(solution)
        return (x if misfit_of(x) < least_misfit else best) * readings.gain

    callback = transformed(callback, best_so_far)
    stall = StallDetector(_STALL_ROUNDS, _STALL_FACTOR)
    iterations = 0
    round_steps = _FIRST_ROUND_STEPS
    while iterations < max_iterations:
        anchor = x
        round_steps = min(round_steps, max_iterations - iterations)
        x, steps = maximize(constraints, anchor, round_steps, tolerance, callback)
        x = readings.rescaled(x)
        iterations += steps
        misfit = misfit_of(x)
        if misfit < least_misfit:
            best, least_misfit = x, misfit

        move = aligned_error(x, anchor)
        has_settled = tolerance > 0 and move <= _SETTLED * misfit
        is_solved = has_settled or misfit <= _MISFIT_PER_TOLERANCE * tolerance
        if (steps < round_steps and is_solved) or stall.has_stalled(misfit):
            break
        if steps == round_steps and move <= _SMALL_MOVE:
            round_steps *= 2
    return final_estimate(readings, best, iterations, max_iterations)
