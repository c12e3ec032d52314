"""Vector approximate message passing, finished by a fit."""

from __future__ import annotations

from tasks.arrays import Real
from tasks.design import Design
from tasks.estimate import Estimate
from tasks.parts.settings import Callback, Iterations, Tolerance
from tasks.seeds import Seed
from tasks.steps.fits.likelihood import Fit, most_likely
from tasks.steps.fits.losses import amplitude_variance
from tasks.steps.fits.message_passing import pass_messages
from tasks.steps.mending.screen import EXACT
from tasks.steps.progress import remembering, report_result
from tasks.steps.readings import Readings
from tasks.steps.starts import Start, starting_point

#: Past this squared relative error, fitting the readings adds more noise than it takes away.
_MAX_UNCERTAINTY = 0.15


def message_passing(
    design: Design,
    intensities: Real,
    *,
    start: Start = "spectral",
    max_iterations: Iterations = 2000,
    tolerance: Tolerance = 1e-9,
    rng: Seed = 0,
    callback: Callback = None,
) -> Estimate:
    """Vector approximate message passing, finished by a fit: it needs the fewest measurements.

    Parameters
    ----------
    design : Design
        The measurement vectors.
    intensities : ndarray of shape (N,)
        The n vertex readings, then three for each edge, in any units. They may be negative.
    start : str, default "spectral"
        Where to begin: "auto", "polarization", "spectral", "spectral_plain", "spectral_truncated",
        "spectral_orthogonal", "spectral_weighted", "positive" or "random". "auto" is polarization
        where the edges give a reliable start, and otherwise "spectral". "positive" is least squares
        on the magnitudes, with every phase taken as 0.
    max_iterations : int, default 2000
        The most rounds of messages and steps of the fit, together. Rounds may take half.
    tolerance : float, default 1e-9
        The fit ends when its steps are under this share of the norm of x, or are lost in the noise.
        With 0 it goes on until they are rounding.
    rng : int or Generator, default 0
        The source of a random start.
    callback : callable, optional
        Called as ``callback(x)`` after each round and each step of the fit, with the estimate so
        far. If the result is not the last step's estimate, one more call gives it.

    Returns
    -------
    Estimate
        The signal `x`, of shape (M,), up to a global phase, with `iterations` and `converged`.
        ``extras["rounds"]`` counts the rounds alone. Where the readings leave the signal uncertain,
        `x` is the posterior mean, which is shorter than the signal.

    Raises
    ------
    Unrecoverable
        If there are fewer than M vertices, no reading is above zero, or the start cannot be found.

    Notes
    -----
    The method is that of Schniter, Rangan and Fletcher, "Vector approximate message passing for the
    generalized linear model" (2016), as Maillard, Loureiro, Krzakala and Zdeborova apply it in
    "Phase retrieval in high dimensions: statistical and computational phase transitions" (2020).
    """
    readings = Readings.of(design, intensities)
    callback = remembering(callback)
    iterations = 0
    rounds = 0
    while True:
        x = starting_point(readings, start, rng)
        posterior = pass_messages(readings, x, (max_iterations - iterations + 1) // 2, callback)
        iterations += posterior.rounds
        rounds += posterior.rounds
        x, converged = posterior.x, posterior.settled
        is_uncertain = posterior.uncertainty > _MAX_UNCERTAINTY
        if is_uncertain and not _has_enough_readings(readings):
            break

        steps_left = max_iterations - iterations
        fit = most_likely(
            readings, start=x, max_iterations=steps_left, tolerance=tolerance, callback=callback
        )
        iterations += fit.iterations
        is_exact = _is_exact(fit)
        if is_exact or not is_uncertain:
            x, converged = fit.x, fit.converged
        # If the fit found that the zeros are lost readings, they misled the rounds. So start again.
        found_lost_readings = readings.erased is None and fit.readings.erased is not None
        if is_exact or not found_lost_readings or iterations >= max_iterations:
            break
        readings = fit.readings
    x = x * readings.gain
    report_result(callback, x)
    return Estimate(x, iterations=iterations, converged=converged, extras={"rounds": rounds})


def _has_enough_readings(readings: Readings) -> bool:
    """Whether there are as many readings as unknowns. With fewer, wrong signals fit exactly too."""
    return readings.kept_count >= 2 * readings.design.M - 1


def _is_exact(fit: Fit) -> bool:
    """Whether the fit leaves only rounding, in enough readings for that to mean something."""
    readings = fit.readings
    if not _has_enough_readings(readings):
        return False
    return amplitude_variance(readings.kept(fit.fitted), readings.kept(readings.z)) <= EXACT**2
