"""Goldstein and Studer, "PhaseMax: convex phase retrieval via basis pursuit" (2018).

Maximise Re <x, anchor> subject to abs(A x) <= sqrt(z). The method is ADMM, whose least-squares
step needs only the n vertices, with Anderson acceleration.
"""

from collections.abc import Callable
from typing import Annotated

import numpy as np
import scipy

from tasks import kernels
from tasks.arrays import Complex, Real, norm
from tasks.design import Design
from tasks.estimate import Estimate
from tasks.frames.protocol import Frame
from tasks.graphs import spectra
from tasks.parts.settings import Between, Iterations, Tolerance
from tasks.steps.fitting import Readings, gram_factor
from tasks.steps.fixed_point import Anderson
from tasks.steps.gram import squared_lengths
from tasks.steps.least_squares import conjugate_steps
from tasks.steps.polarized_start import edges_agree
from tasks.steps.spectral_start import spectral_start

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

_Step = Callable[[Complex, float, Complex], Complex]


def phasemax(
    design: Design,
    intensities: Real,
    *,
    penalty: Annotated[float, Between(2)] = 20.0,
    max_iterations: Iterations = 2000,
    tolerance: Tolerance = 1e-9,
) -> Estimate:
    """PhaseMax: go as far towards the spectral start as the magnitudes read allow.

    A few readings of zero would pin x to zero. So where the readings are plainly noisy, a magnitude
    may be exceeded, at a price of `penalty` times a typical Lagrange multiplier.
    """
    readings = Readings.of(design, intensities)
    x, iterations = maximize(readings, spectral_start(readings), penalty, max_iterations, tolerance)
    return Estimate(readings.rescaled(x) * readings.gain, iterations=iterations)


def maximize(
    readings: Readings, anchor: Complex, penalty: float, max_iterations: int, tolerance: float
) -> tuple[Complex, int]:
    """Solve the program for any anchor, and return its solution and the number of steps."""
    design, frame, edges = readings.design, readings.design.frame, readings.design.edges
    # Rows of equal length. An edge's three share a weight, so S^H diag(weights) S stays diagonal.
    lengths = squared_lengths(design)
    weights = np.divide(lengths.mean(), lengths, out=np.zeros(design.N), where=lengths > 0)
    scales = np.sqrt(weights).astype(np.complex128)
    totals = weights[: design.n] + 3 * spectra.degrees(design.n, edges, weights[design.n :: 3])

    radii = np.sqrt(weights * np.maximum(readings.z, 0))
    reach = norm(radii)
    x = readings.rescaled(anchor)
    solve = _least_squares_step(frame, totals, x * (reach / norm(x)) ** 2)
    push = _PUSH
    caps = _prices(readings, penalty) * (push * reach / design.N**0.5)

    # The state is A x plus the multipliers times `push`, which are its part outside the discs.
    state = scales * kernels.spread(frame.analyze(x), edges)
    anderson, earlier = Anderson(design.N), np.inf
    for iteration in range(1, max_iterations + 1):
        outside = kernels.beyond_discs(state, radii, caps)
        inside = state - outside
        x = solve(kernels.gather(scales * (inside - outside), edges), push, x)
        fitted = scales * kernels.spread(frame.analyze(x), edges)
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


def _least_squares_step(frame: Frame, totals: Real, anchor: Complex) -> _Step:
    """Solves F^H diag(totals) F x = F^H values + push anchor, given values, push and a guess."""
    n, M = frame.shape
    if not frame.stored and n * M > _DENSE_VALUES:

        def improve(values: Complex, push: float, x: Complex) -> Complex:
            residual = frame.synthesize(values - totals * frame.analyze(x)) + push * anchor
            return x + conjugate_steps(frame, totals, residual, _CONJUGATE_STEPS)[0]

        return improve

    rows = frame.rows(np.arange(n))
    rows *= np.sqrt(totals)[:, None]
    factor, solve = gram_factor(rows), scipy.linalg.lapack.zpotrs
    return lambda values, push, x: solve(factor, frame.synthesize(values) + push * anchor)[0]
