"""PhaseMax, by ADMM with Anderson acceleration. Its least squares need only the n vertices."""

from __future__ import annotations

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
from tasks.frames.factors import gram_factor
from tasks.parts.settings import Between, Callback, Iterations, Tolerance
from tasks.seeds import Seed
from tasks.steps.fits.anderson import AndersonAccelerator
from tasks.steps.fits.stopping import final_estimate
from tasks.steps.linalg.gram import ROUNDING, WeightedOperator
from tasks.steps.linalg.least_squares import iterate_normal_equations
from tasks.steps.progress import report_step, transformed
from tasks.steps.readings import Readings
from tasks.steps.starts import Start, starting_point
from tasks.steps.starts.polarized import edges_agree

#: How far the objective moves x in one step at first, as a share of its length. It is the inverse
#: of ADMM's penalty parameter, and affects the speed but not the solution.
_FIRST_STEP_SIZE = 0.06
#: ADMM's over-relaxation. Values from 1.5 to 1.8 are the usual advice.
_RELAXATION = 1.7
#: The steps between two tests of the misfit, which cost a pass over the readings.
_TEST_INTERVAL = 16
#: A step under this share of the misfit that remains gains nothing.
_SETTLED = 1e-3
#: Progress is slow if the steps are still over this share of what they were at the last test.
_SLOW_PROGRESS = 0.8
#: The step size is then cut to this share of the relative misfit. It is never cut to under the
#: second share of itself, because each cut discards the acceleration's history.
_STEP_SIZE_PER_MISFIT = 0.3
_MIN_CUT_FACTOR = 0.1
#: A reading that is lost in the noise costs only this share of the penalty to exceed.
_FAINT_PRICE = 0.15
#: A frame that is no matrix is formed and factored up to this many values (8 MiB). Beyond that, so
#: many steps of conjugate gradients improve the last solution, which is all that ADMM needs.
_MAX_FORMED_VALUES = 1 << 19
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
    callback: Callback = None,
) -> Estimate:
    """PhaseMax: go as far towards the start as the magnitudes read allow.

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
    max_iterations : int, default 2000
        The most steps of ADMM.
    tolerance : float, default 1e-9
        It ends when a step is under this share of the norm of the magnitudes. Unless this is 0, it
        also ends once the steps are lost in the noise.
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
    The start is the anchor of the program, which maximises Re <x, anchor> subject to
    abs(A x) <= sqrt(z). So a poor start gives a wrong solution. See Goldstein and Studer,
    "PhaseMax: convex phase retrieval via basis pursuit" (2018).
    """
    readings = Readings.of(design, intensities)
    anchor = starting_point(readings, start, rng)
    constraints = Constraints(readings, penalty)
    callback = transformed(callback, lambda x: x * readings.best_scale(x) * readings.gain)
    x, iterations = maximize(constraints, anchor, max_iterations, tolerance, callback)
    return final_estimate(readings, readings.rescaled(x), iterations, max_iterations)


@dataclass(frozen=True, eq=False)
class Constraints:
    """abs(A x) <= sqrt(z), with the factors that every anchor shares."""

    readings: Readings
    penalty: float

    @cached_property
    def operator(self) -> WeightedOperator:
        """B, which is A with rows of equal length."""
        return WeightedOperator.balanced(self.readings.design)

    @cached_property
    def solve(self) -> Callable[[Complex, Complex], Complex]:
        """A map from `right` and a guess to the x with B^H B x = right, or to a better guess."""
        frame, weights = self.readings.design.frame, self.operator.vertex_weights
        diagonal = frame.diagonal_gram(weights)
        if diagonal is not None:
            return lambda right, guess: right / diagonal
        matrix = frame.as_matrix(_MAX_FORMED_VALUES)
        if matrix is not None:
            factor = gram_factor(matrix * np.sqrt(weights)[:, None])
            return lambda right, guess: scipy.linalg.lapack.zpotrs(factor, right)[0]

        def improve(right: Complex, guess: Complex) -> Complex:
            residual = right - frame.normal(guess, weights)
            correction, _ = iterate_normal_equations(frame, weights, residual, _CONJUGATE_STEPS)
            return guess + correction

        return improve

    def prices(self) -> Real:
        """What it costs to exceed each magnitude: infinity, unless the noise is plain to see."""
        z = self.readings.z
        has_edges = len(self.readings.design.edges) > 0
        may_be_exact = edges_agree(self.readings) if has_edges else z.min() > 0
        if may_be_exact:
            return np.full(len(z), np.inf)
        noise_size = -z.min(initial=0)
        return np.where(z > noise_size, self.penalty, _FAINT_PRICE * self.penalty)


def maximize(
    constraints: Constraints,
    anchor: Complex,
    max_iterations: int,
    tolerance: float,
    callback: Callback = None,
) -> tuple[Complex, int]:
    """Solve the program for this anchor, and return its solution and the number of steps.

    `callback` is given the solution so far after each step, in the units of the readings.
    """
    readings, operator = constraints.readings, constraints.operator
    N = readings.design.N
    # Each entry of B x must lie in a disc with this radius.
    radii = np.sqrt(operator.weights * np.maximum(readings.z, 0))
    radii_norm = norm(radii)
    x = readings.rescaled(anchor)
    objective_gradient = x * (radii_norm / norm(x)) ** 2
    step_size = _FIRST_STEP_SIZE
    # A price limits its multiplier, and so how far the state can lie outside that disc.
    limits = constraints.prices() * (step_size * radii_norm / N**0.5)

    # The state is B x, plus a part outside the discs that is the multipliers times the step size.
    state = operator.forward(x)
    accelerator = AndersonAccelerator(N)
    last_tested_norm = np.inf
    for iteration in range(1, max_iterations + 1):
        outside = kernels.beyond_discs(state, radii, limits)
        inside = state - outside
        right = operator.adjoint(inside - outside) + step_size * objective_gradient
        x = constraints.solve(right, x)
        report_step(callback, x.copy)
        fitted = operator.forward(x)
        step = fitted - inside
        step_norm = norm(step)
        if step_norm <= max(tolerance, ROUNDING) * radii_norm:
            break
        if iteration % _TEST_INTERVAL == 0:
            misfit = norm(np.abs(fitted) - radii)
            if tolerance and step_norm <= _SETTLED * misfit:
                break
            is_slow = step_norm > _SLOW_PROGRESS * last_tested_norm
            last_tested_norm = step_norm
            # The multipliers grow by the misfit over the step size in each step. So a small misfit
            # that will not go away needs a small step size.
            if is_slow and step_size * radii_norm > misfit:
                cut = max(
                    _STEP_SIZE_PER_MISFIT * misfit / (step_size * radii_norm), _MIN_CUT_FACTOR
                )
                step_size *= cut
                limits *= cut
                state = inside + cut * outside
                accelerator = AndersonAccelerator(N)
                last_tested_norm = np.inf
                continue
        state = accelerator.advance(state, _RELAXATION * step, _RELAXATION * step_norm)
    return x, iteration
