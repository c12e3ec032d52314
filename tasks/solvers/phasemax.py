"""Goldstein and Studer, "PhaseMax: convex phase retrieval via basis pursuit" (2018).

Maximise Re <x, anchor> subject to abs(A x) <= sqrt(z). The method is ADMM, whose least-squares
step needs only the n vertices, with Anderson acceleration.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np
import scipy

from tasks import kernels
from tasks.arrays import Complex, Real, norm
from tasks.design import Design
from tasks.estimate import Estimate
from tasks.parts.settings import Between, Iterations, Tolerance
from tasks.seeds import Seed
from tasks.steps.fitting import Readings, gram_factor
from tasks.steps.fixed_point import Anderson
from tasks.steps.flow import finished
from tasks.steps.gram import Weighted, diagonal_gram
from tasks.steps.least_squares import conjugate_steps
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
_DENSE_VALUES = 1 << 19
_CONJUGATE_STEPS = 8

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
    x, iterations = maximize(Program(readings, penalty), anchor, max_iterations, tolerance)
    return finished(readings, readings.rescaled(x), iterations, max_iterations)


@dataclass(frozen=True, eq=False)
class Program:
    """The constraints, with rows of equal length, ready for any number of anchors."""

    readings: Readings
    penalty: float

    @cached_property
    def operator(self) -> Weighted:
        return Weighted.balanced(self.readings.design)

    @cached_property
    def solve(self) -> Callable[[Complex, Complex], Complex]:
        """Solves B^H B x = right, given that and a guess, which a large frame only improves on."""
        frame, totals = self.readings.design.frame, self.operator.totals
        n, M = frame.shape
        if (diagonal := diagonal_gram(frame, totals)) is not None:
            return lambda right, x: right / diagonal
        if not frame.stored and n * M > _DENSE_VALUES:

            def improve(right: Complex, x: Complex) -> Complex:
                residual = right - frame.normal(x, totals)
                return x + conjugate_steps(frame, totals, residual, _CONJUGATE_STEPS)[0]

            return improve
        factor = gram_factor(frame.rows(np.arange(n)) * np.sqrt(totals)[:, None])
        return lambda right, x: scipy.linalg.lapack.zpotrs(factor, right)[0]


def maximize(
    program: Program, anchor: Complex, max_iterations: int, tolerance: float
) -> tuple[Complex, int]:
    """Solve the program for this anchor, and return its solution and the number of steps."""
    readings, operator, design = program.readings, program.operator, program.readings.design
    radii = np.sqrt(operator.weights * np.maximum(readings.z, 0))
    reach = norm(radii)
    x = readings.rescaled(anchor)
    pull = x * (reach / norm(x)) ** 2
    push = _PUSH
    caps = _prices(readings, program.penalty) * (push * reach / design.N**0.5)

    # The state is A x plus the multipliers times `push`, which are its part outside the discs.
    state = operator.forward(x)
    anderson, earlier = Anderson(design.N), np.inf
    for iteration in range(1, max_iterations + 1):
        outside = kernels.beyond_discs(state, radii, caps)
        inside = state - outside
        x = program.solve(operator.adjoint(inside - outside) + push * pull, x)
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
