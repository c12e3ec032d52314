"""PhaseLift: the semidefinite program, solved on a thin factor X = Y Y^H.

The method is an augmented Lagrangian, minimised by L-BFGS. Y gains a column wherever the dual
matrix has a negative eigenvalue. So it solves the convex program, and fails where that does.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from tasks import kernels
from tasks.arrays import Complex, Index, Real, norm
from tasks.design import Design, vertex_weights
from tasks.estimate import Estimate, Unrecoverable, aligned_error
from tasks.frames.factors import gram_factor
from tasks.parts.settings import Callback, Iterations, Tolerance
from tasks.seeds import Seed
from tasks.steps.fits.descent import Objective, minimize
from tasks.steps.fits.stopping import final_estimate
from tasks.steps.linalg.gram import vertex_rows
from tasks.steps.progress import report_step, transformed
from tasks.steps.readings import Readings
from tasks.steps.starts import Start, starting_point

#: Each round decomposes an M x M matrix, which takes seconds at this size.
_MAX_M = 2048
#: The weight of the trace at first. It is about the share by which the trace shrinks the fit.
_FIRST_WEIGHT = 0.03
#: Noisy readings cannot be met. So when a round leaves over this share of the misfit, the weight is
#: multiplied by the second number, and the program tends to least squares.
_SLOW_PROGRESS = 0.5
_WEIGHT_CUT = 0.3
#: A round descends until its gradient has fallen to this share, or for so many steps. More would be
#: wasted, since the multipliers then change.
_REDUCTION = 0.1
_ROUND_STEPS = 250
#: A solution of higher rank is final once it moves by this share of its distance from rank one.
_SETTLED = 1e-2
#: A change under this is the rounding of a singular value decomposition.
_ROUNDING = 1e-14
#: The factor is zero in effect if it is shorter than this, in units where the readings have mean 1.
_ZERO_LENGTH = 1e-6
#: A column is dropped if its share of X is under this much of the last round's move.
_NEGLIGIBLE_COLUMN = 0.01
#: An eigenvalue of the dual matrix counts as negative if it is below minus this share of the
#: trace's weight.
_DUAL_SLACK = 1e-3
#: The trace gives every column about this multiple of its weight as curvature, relative to the
#: longest column's. It only scales the descent, so a rough value is enough.
_TRACE_CURVATURE = 3


def phaselift(
    design: Design,
    intensities: Real,
    *,
    start: Start = "spectral",
    max_iterations: Iterations = 5000,
    tolerance: Tolerance = 1e-9,
    rng: Seed = 0,
    callback: Callback = None,
) -> Estimate:
    """PhaseLift: the top eigenvector of the least-trace matrix that fits the intensities.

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
    max_iterations : int, default 5000
        The most steps of L-BFGS, over all the rounds.
    tolerance : float, default 1e-9
        It ends when two rounds in a row change the solution by under this share. Unless this is 0,
        a solution of higher rank ends as soon as its top eigenvector has settled.
    rng : int or Generator, default 0
        The source of a random start.
    callback : callable, optional
        Called as ``callback(x)`` after each step, with the estimate so far. That is the top
        eigenvector, rescaled.

    Returns
    -------
    Estimate
        The signal `x`, of shape (M,), up to a global phase, with `iterations` and `converged`.

    Raises
    ------
    Unrecoverable
        If the vertex vectors do not span C^M, the start cannot be found, or the zero matrix fits
        best.
    ValueError
        If M is over 2,048, or the vertex vectors are too many to form as a matrix.

    Notes
    -----
    The program finds the positive semidefinite X of least trace, among those whose diag(A X A^H)
    fits the readings best. It is convex, so `start` affects only the time. See Candes, Strohmer and
    Voroninski, "PhaseLift: exact and stable signal recovery from magnitude measurements via convex
    programming" (2013).
    """
    if design.M > _MAX_M:
        raise ValueError(
            f"phaselift works on M x M matrices, so M must be at most {_MAX_M}, not {design.M}. "
            "Use refined, message_passing or a flow, which need no matrix."
        )
    readings = Readings.of(design, intensities)
    x = starting_point(readings, start, rng)
    callback = transformed(callback, lambda top: top * readings.best_scale(top) * readings.gain)
    factor, iterations = least_trace(readings, x, max_iterations, tolerance, callback)
    # The top eigenvector is rescaled, because the others hold a share of the energy.
    x = readings.rescaled(np.ascontiguousarray(factor[:, 0]))
    return final_estimate(readings, x, iterations, max_iterations)


@dataclass(frozen=True, eq=False)
class _LiftedOperator:
    """The map from X to its N intensities, for a factor Z = R Y of shape (M, rank).

    R makes the columns of A orthonormal. The first n rows of `matrix` take Z to F Y, and the other
    M take it to a multiple of Y. Both together are the *image* of Z.
    """

    matrix: Complex
    n: int
    edges: Index

    def intensities(self, factor: Complex) -> Real:
        """diag(A X A^H)."""
        return kernels.lifted_intensities(self.matrix[: self.n] @ factor, self.edges)

    def image_gradient(self, image: Complex, slopes: Real, weight: float) -> Complex:
        """The gradient in the image, given the loss's N slopes and the weight of the trace."""
        from_readings = kernels.lifted_weigh(image[: self.n], self.edges, slopes)
        return np.concatenate([from_readings, weight * image[self.n :]])

    def dual_matrix(self, slopes: Real, weight: float) -> Complex:
        """weight I + A^H diag(slopes) A, which is the gradient in X."""
        return self.matrix.conj().T @ self.image_gradient(self.matrix, slopes, weight)

    def descend(
        self, factor: Complex, target: Real, weight: float, max_steps: int, callback: Callback
    ) -> tuple[Complex, int]:
        """Minimise weight tr(X) + ||diag(A X A^H) - target||^2 / 2 over factors of this shape.

        `callback` is given the factor after each step.
        """
        # A column's curvature is about its squared length, plus a little from the trace. Scaling
        # each column by the root of that evens the curvatures out.
        lengths = np.linalg.norm(factor, axis=0)
        scales = lengths.max() / np.sqrt(
            lengths**2 + _TRACE_CURVATURE * weight * lengths.max() ** 2
        )
        adjoint = self.matrix.conj().T

        def gradient(image: Complex) -> tuple[Complex, float]:
            slopes = kernels.lifted_intensities(image[: self.n], self.edges)
            slopes -= target
            return self.image_gradient(image, slopes, weight), 0.0

        def factor_of(flat: Complex) -> Complex:
            return flat.reshape(factor.shape) * scales

        objective = Objective.from_gradient(
            forward=lambda flat: self.matrix @ factor_of(flat),
            adjoint=lambda image: (adjoint @ image * scales).ravel(),
            gradient=gradient,
            curvature=2 * len(target) / self.n,
        )
        start = (factor / scales).ravel()
        callback = transformed(callback, factor_of)
        flat, steps = minimize(objective, start, max_steps, 0.0, _REDUCTION, callback=callback)
        return factor_of(flat), steps


def least_trace(
    readings: Readings, x: Complex, max_iterations: int, tolerance: float, callback: Callback = None
) -> tuple[Complex, int]:
    """The solution's factor Y, with orthogonal columns from the longest down, and the steps.

    `callback` is given the first column of what would be returned after each step.
    """
    design, z = readings.design, readings.z
    rows = vertex_rows(design, "phaselift")
    root = gram_factor(rows * np.sqrt(vertex_weights(design))[:, None])
    inverse, _ = scipy.linalg.lapack.ztrtri(root)
    trace_scale = norm(root) / design.M**0.5
    matrix = np.concatenate([rows @ inverse, trace_scale * inverse])
    lifted = _LiftedOperator(matrix, design.n, design.edges)

    def solution(factor: Complex) -> Complex:
        axes, lengths, _ = np.linalg.svd(inverse @ factor, full_matrices=False)
        return axes * lengths

    def top_column(factor: Complex) -> Complex:
        trimmed = _trimmed(factor, previous_top)
        if trimmed is None:
            return np.zeros(design.M, np.complex128)
        return np.ascontiguousarray(solution(trimmed.factor)[:, 0])

    callback = transformed(callback, top_column)
    factor = (root @ x)[:, None]
    weight = _FIRST_WEIGHT
    multipliers = np.zeros(design.N)
    misfit = np.inf
    iterations = 0
    settled_rounds = 0
    while True:
        previous_top = factor[:, 0]
        max_steps = min(_ROUND_STEPS, max_iterations - iterations)
        factor, steps = lifted.descend(factor, z - multipliers, weight, max_steps, callback)
        if steps == 0:  # The round counts as a step, so that the rounds must end.
            report_step(callback, factor.copy)
        iterations += max(steps, 1)

        trimmed = _trimmed(factor, previous_top)
        if trimmed is None:
            raise Unrecoverable("the zero matrix fits the intensities best")
        factor, top_length, shares, move = trimmed
        residual = lifted.intensities(factor) - z
        multipliers += residual
        new_columns = _new_columns(lifted, factor, multipliers, weight)

        change = max(move, (norm(new_columns) / top_length) ** 2)
        has_settled = tolerance > 0 and change <= _SETTLED * norm(shares[1:])
        if has_settled or change <= max(tolerance, _ROUNDING):
            settled_rounds += 1
        else:
            settled_rounds = 0
        if settled_rounds == 2 or iterations >= max_iterations:
            break

        factor = np.concatenate([factor, new_columns], axis=1)
        previous_misfit, misfit = misfit, norm(residual)
        if misfit > _SLOW_PROGRESS * previous_misfit:
            weight *= _WEIGHT_CUT
            multipliers *= _WEIGHT_CUT
    return solution(factor), iterations


class _Trimmed(NamedTuple):
    """A factor with orthogonal columns, from the longest down, and without the negligible ones."""

    factor: Complex
    top_length: float
    #: The squared length of each column over that of the first, with those that were dropped.
    shares: Real
    #: The relative distance of the first column from that of the round before.
    move: float


def _trimmed(factor: Complex, previous_top: Complex) -> _Trimmed | None:
    """What a round keeps of the factor that it has reached, or None if that is zero in effect."""
    axes, lengths, _ = np.linalg.svd(factor, full_matrices=False)
    if lengths[0] <= _ZERO_LENGTH:
        return None
    shares = (lengths / lengths[0]) ** 2
    move = aligned_error(axes[:, 0] * lengths[0], previous_top)
    is_kept = shares >= _NEGLIGIBLE_COLUMN * min(move, 1)
    return _Trimmed((axes * lengths)[:, is_kept], lengths[0], shares, move)


def _new_columns(lifted: _LiftedOperator, factor: Complex, slopes: Real, weight: float) -> Complex:
    """Columns along the directions in which adding to X lowers the objective. There may be none."""
    M, rank = factor.shape
    no_columns = factor[:, :0]
    if rank == M:
        return no_columns
    # The descent has already dealt with the factor's own span, so that is projected out.
    basis = factor / np.linalg.norm(factor, axis=0)
    dual = lifted.dual_matrix(slopes, weight)
    dual -= basis @ (basis.conj().T @ dual)
    dual -= (dual @ basis) @ basis.conj().T
    slack = _DUAL_SLACK * weight
    # Cholesky's method is a cheap test for the common case, in which no eigenvalue is negative.
    _, is_indefinite = scipy.linalg.lapack.zpotrf(dual + slack * np.eye(M))
    if not is_indefinite:
        return no_columns
    max_count = min(max(rank, 2), M - rank)
    wanted = (0, max_count - 1)
    values, vectors = scipy.linalg.eigh(dual, subset_by_index=wanted, check_finite=False)
    gains = -values[values < -slack]
    if len(gains) == 0:
        return no_columns
    columns = vectors[:, : len(gains)] * np.sqrt(gains)
    # The objective is a quadratic in the columns' squared length, and this is its minimum.
    return columns * (norm(gains) / norm(lifted.intensities(columns)))
