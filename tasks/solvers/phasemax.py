"""Goldstein and Studer, "PhaseMax: convex phase retrieval via basis pursuit" (2018).

Maximise Re <x, anchor> subject to abs(A x) <= sqrt(z). The method is ADMM, whose least-squares
step needs only the n vertices, with Anderson acceleration.
"""

from typing import Annotated

import numpy as np

from tasks import kernels
from tasks.arrays import Complex, Real, norm
from tasks.design import Design
from tasks.estimate import Estimate, Unrecoverable
from tasks.parts.settings import Between, Iterations, Tolerance
from tasks.seeds import Seed
from tasks.steps.fitting import Readings
from tasks.steps.fixed_point import Anderson
from tasks.steps.flow import finished
from tasks.steps.gram import Weighted
from tasks.steps.polarized_start import edges_agree
from tasks.steps.starts import Start, starting_point

# How far the objective pushes x in one step, as a share of its length.
_PUSH = 0.06
_RELAXATION = 1.7
# Steps between looks at the misfit.
_REVIEW = 16
_SETTLED = 1e-3
# A reading that is lost in the noise costs this share of the penalty to exceed.
_FAINT = 0.15

Penalty = Annotated[float, Between(2)]


def phasemax(
    design: Design,
    intensities: Real,
    *,
    penalty: Penalty = 20.0,
    start: Start = "spectral",
    max_iterations: Iterations = 2000,
    tolerance: Tolerance = 1e-9,
    rng: Seed = 0,
) -> Estimate:
    """PhaseMax: go as far towards the start as the magnitudes read allow.

    A few readings of zero would pin x to zero. So where the readings are plainly noisy, a magnitude
    may be exceeded, at a price of `penalty` times a typical Lagrange multiplier.
    """
    readings = Readings.of(design, intensities)
    anchor = starting_point(readings, start, rng)
    x, iterations = maximize(readings, anchor, penalty, max_iterations, tolerance)
    return finished(readings, readings.rescaled(x), iterations, max_iterations)


def maximize(
    readings: Readings,
    anchor: Complex,
    penalty: float,
    max_iterations: int,
    tolerance: float,
    operator: Weighted | None = None,
) -> tuple[Complex, int]:
    """Solve the program for any anchor, and return its solution and the number of steps."""
    design, operator = readings.design, operator or Weighted.balanced(readings.design)
    if operator.gram.singular:
        raise Unrecoverable("the vertex vectors do not span the signal space")

    radii = np.sqrt(operator.weights * np.maximum(readings.z, 0))
    reach = norm(radii)
    x = readings.rescaled(anchor)
    pull = x * (reach / norm(x)) ** 2
    push = _PUSH
    caps = _prices(readings, penalty) * (push * reach / design.N**0.5)

    # The state is A x plus the multipliers times `push`, which are its part outside the discs.
    state = operator.forward(x)
    anderson, earlier = Anderson(design.N), np.inf
    for iteration in range(1, max_iterations + 1):
        outside = kernels.beyond_discs(state, radii, caps)
        inside = state - outside
        x = operator.gram.solve(operator.adjoint(inside - outside) + push * pull, 0.0, x)
        fitted = operator.forward(x)
        step = fitted - inside
        size = norm(step)
        if size <= max(tolerance, 1e-15) * reach:
            break
        if iteration % _REVIEW == 0:
            misfit = norm(np.abs(fitted) - radii)
            # As in every fit here, steps far smaller than the misfit that remains gain nothing.
            if tolerance and size <= _SETTLED * misfit:
                break
            # Multipliers build up at the pace of the misfit over the push, so a small misfit that
            # will not go away needs a small push.
            stalled, earlier = size > 0.8 * earlier, size
            if stalled and push * reach > misfit:
                cut = max(0.3 * misfit / (push * reach), 0.1)
                push, caps, state = cut * push, cut * caps, inside + cut * outside
                anderson, earlier = Anderson(design.N), np.inf
                continue
        state = anderson.advance(state, _RELAXATION * step, _RELAXATION * size)
    return x, iteration


def _prices(readings: Readings, penalty: float) -> Real:
    """What it costs to exceed each magnitude: infinity, unless the readings are plainly noisy."""
    z = readings.z
    if edges_agree(readings) if len(readings.design.edges) else z.min() > 0:
        return np.full(len(z), np.inf)
    return np.where(z > -z.min(initial=0), penalty, _FAINT * penalty)
