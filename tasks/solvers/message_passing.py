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
from tasks.steps.likelihood import most_likely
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
    readings = Readings.of(design, intensities)
    belief = pass_messages(
        readings, starting_point(readings, start, rng), (max_iterations + 1) // 2
    )
    x, iterations, converged = belief.x, belief.rounds, belief.settled
    vague = belief.uncertainty > _VAGUE
    # Under two readings an unknown, wrong signals fit exactly too.
    if not (vague and design.N < 2 * design.M - 1):
        left = max_iterations - iterations
        fit = most_likely(readings, start=x, max_iterations=left, tolerance=tolerance)
        iterations += fit.iterations
        used = fit.readings.kept(fit.fitted), fit.readings.kept(readings.z)
        exact = len(used[0]) >= 2 * design.M - 1 and amplitude_variance(*used) <= _EXACT**2
        if exact or not vague:
            x, converged = fit.x, fit.converged
    extras = {"rounds": belief.rounds}
    return Estimate(x * readings.gain, iterations=iterations, converged=converged, extras=extras)
