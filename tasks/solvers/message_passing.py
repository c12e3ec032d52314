"""Schniter, Rangan and Fletcher, "Vector approximate message passing for the generalized linear
model" (2016), as Maillard, Loureiro, Krzakala and Zdeborova apply it in "Phase retrieval in high
dimensions: statistical and computational phase transitions" (2020).
"""

from tasks.arrays import Real
from tasks.design import Design
from tasks.estimate import Estimate
from tasks.parts.settings import Iterations, Tolerance
from tasks.seeds import Seed
from tasks.steps.fitting import Readings
from tasks.steps.likelihood import Fit, most_likely
from tasks.steps.loss_choice import amplitude_variance
from tasks.steps.message_passing import pass_messages
from tasks.steps.starts import Start, starting_point

# Past this squared error, fitting the readings adds more noise than it takes away.
_VAGUE = 0.15
_EXACT = 1e-6


def message_passing(
    design: Design,
    intensities: Real,
    *,
    start: Start = "spectral",
    max_iterations: Iterations = 2000,
    tolerance: Tolerance = 1e-9,
    rng: Seed = 0,
) -> Estimate:
    """Vector approximate message passing, finished by a fit: it needs the fewest measurements.

    Where the readings leave the signal vague, the answer is the posterior mean, which is shorter
    than the signal. `extras["rounds"]` counts the rounds, and the iterations are those and the
    fit's steps together.
    """
    readings, iterations, rounds = Readings.of(design, intensities), 0, 0
    while True:
        x = starting_point(readings, start, rng)
        belief = pass_messages(readings, x, (max_iterations - iterations + 1) // 2)
        iterations, rounds = iterations + belief.rounds, rounds + belief.rounds
        x, converged, vague = belief.x, belief.settled, belief.uncertainty > _VAGUE
        if vague and not _determined(readings):
            break
        left = max_iterations - iterations
        fit = most_likely(readings, start=x, max_iterations=left, tolerance=tolerance)
        iterations += fit.iterations
        if (exact := _is_exact(fit)) or not vague:
            x, converged = fit.x, fit.converged
        # The fit may have found that the zeros are lost readings, which misled the rounds.
        misled = readings.erased is None and fit.readings.erased is not None
        if exact or not misled or iterations >= max_iterations:
            break
        readings = fit.readings
    extras = {"rounds": rounds}
    return Estimate(x * readings.gain, iterations=iterations, converged=converged, extras=extras)


def _determined(readings: Readings) -> bool:
    """Whether there are as many readings as unknowns. With fewer, wrong signals fit exactly too."""
    return len(readings.kept(readings.z)) >= 2 * readings.design.M - 1


def _is_exact(fit: Fit) -> bool:
    kept, z = fit.readings.kept, fit.readings.z
    return _determined(fit.readings) and amplitude_variance(kept(fit.fitted), kept(z)) <= _EXACT**2
