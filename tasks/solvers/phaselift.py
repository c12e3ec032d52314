"""Candes, Strohmer and Voroninski, "PhaseLift: exact and stable signal recovery from magnitude
measurements via convex programming" (2013).

Find the positive semidefinite X of least trace among those whose diag(A X A^H) fits the readings
best. The method is an augmented Lagrangian on a thin factor, X = Y Y^H, minimised by L-BFGS. Y
gains a column wherever the dual matrix has a negative eigenvalue, so what is solved is the convex
program, and it fails where that does.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from tasks import kernels
from tasks.arrays import Complex, Index, Real, norm
from tasks.design import Design, vertex_weights
from tasks.estimate import Estimate, Unrecoverable, aligned_error
from tasks.parts.settings import Iterations, Tolerance
from tasks.seeds import Seed
from tasks.steps.descent import Objective, minimize
from tasks.steps.fitting import Readings, gram_factor
from tasks.steps.flow import finished
from tasks.steps.gram import vertex_rows
from tasks.steps.starts import Start, starting_point

_LARGEST = 2048
# The weight of the trace starts at about the share by which it shrinks the fit.
_FIRST_WEIGHT = 0.03
_SHRINK = 0.3
# A round descends until its gradient has fallen to this share, then updates the multipliers.
_REDUCTION = 0.1
_ROUND_STEPS = 250
# A solution of higher rank is final once it moves by this share of its distance from rank one.
_SETTLED = 1e-2


def phaselift(
    design: Design,
    intensities: Real,
    *,
    start: Start = "spectral",
    max_iterations: Iterations = 5000,
    tolerance: Tolerance = 1e-9,
    rng: Seed = 0,
) -> Estimate:
    """PhaseLift: the top eigenvector of the least-trace matrix that fits the intensities."""
    if design.M > _LARGEST:
        raise ValueError(
            f"phaselift works on M x M matrices, so M must be at most {_LARGEST}, not {design.M}. "
            "Use refined, message_passing or a flow, which need no matrix."
        )
    readings = Readings.of(design, intensities)
    factor, iterations = least_trace(
        readings, starting_point(readings, start, rng), max_iterations, tolerance
    )
    # The other eigenvectors take a share of the energy with them.
    x = readings.rescaled(np.ascontiguousarray(factor[:, 0]))
    return finished(readings, x, iterations, max_iterations)


@dataclass(frozen=True, eq=False)
class _Lift:
    """The lifted operator, for a factor Z = R Y in coordinates where A has orthonormal columns.

    The first n rows of `matrix` take Z to F Y, and the other M take it to a multiple of Y.
    """

    matrix: Complex
    n: int
    edges: Index

    def intensities(self, factor: Complex) -> Real:
        return kernels.lifted_intensities(self.matrix[: self.n] @ factor, self.edges)

    def outer_gradient(self, image: Complex, slopes: Real, weight: float) -> Complex:
        weighed = kernels.lifted_weigh(image[: self.n], self.edges, slopes)
        return np.concatenate([weighed, weight * image[self.n :]])

    def dual_matrix(self, slopes: Real, weight: float) -> Complex:
        """weight I + A^H diag(slopes) A: the gradient in X."""
        return self.matrix.conj().T @ self.outer_gradient(self.matrix, slopes, weight)

    def descend(
        self, factor: Complex, target: Real, weight: float, steps: int
    ) -> tuple[Complex, int]:
        """Minimise weight tr(X) + ||diag(A X A^H) - target||^2 / 2 over factors of this shape."""
        # A short column has little curvature, and stretching it evens that out.
        lengths = np.linalg.norm(factor, axis=0)
        stretch = lengths.max() / np.sqrt(lengths**2 + 3 * weight * lengths.max() ** 2)
        adjoint = self.matrix.conj().T

        def gradient(image: Complex) -> tuple[Complex, float]:
            slopes = kernels.lifted_intensities(image[: self.n], self.edges)
            slopes -= target
            return self.outer_gradient(image, slopes, weight), 0.0

        objective = Objective(
            lambda flat: self.matrix @ (flat.reshape(factor.shape) * stretch),
            lambda outer: (adjoint @ outer * stretch).ravel(),
            gradient,
            2 * len(target) / self.n,
        )
        flat, steps = minimize(objective, (factor / stretch).ravel(), steps, 0.0, _REDUCTION)
        return flat.reshape(factor.shape) * stretch, steps


def least_trace(
    readings: Readings, x: Complex, max_iterations: int, tolerance: float
) -> tuple[Complex, int]:
    """The solution's factor Y, its columns orthogonal and longest first, and the step count."""
    design, z = readings.design, readings.z
    rows = vertex_rows(design, "phaselift")
    root = gram_factor(rows * np.sqrt(vertex_weights(design))[:, None])
    inverse = scipy.linalg.lapack.ztrtri(root)[0]
    balance = norm(root) / design.M**0.5
    lift = _Lift(np.concatenate([rows @ inverse, balance * inverse]), design.n, design.edges)

    factor = (root @ x)[:, None]
    weight, multipliers = _FIRST_WEIGHT, np.zeros(design.N)
    iterations, calm, misfit = 0, 0, np.inf
    while True:
        previous = factor[:, 0]
        steps = min(_ROUND_STEPS, max_iterations - iterations)
        factor, steps = lift.descend(factor, z - multipliers, weight, steps)
        iterations += max(steps, 1)
        axes, lengths, _ = np.linalg.svd(factor, full_matrices=False)
        if lengths[0] <= 1e-6:
            raise Unrecoverable("the zero matrix fits the intensities best")
        shares = (lengths / lengths[0]) ** 2
        moved = aligned_error(axes[:, 0] * lengths[0], previous)
        factor = (axes * lengths)[:, shares >= 0.01 * min(moved, 1)]
        residual = lift.intensities(factor) - z
        multipliers += residual
        missing = _missing_columns(lift, factor, multipliers, weight)
        change = max(moved, (norm(missing) / lengths[0]) ** 2)
        settled = tolerance > 0 and change <= _SETTLED * norm(shares[1:])
        calm = calm + 1 if settled or change <= max(tolerance, 1e-14) else 0
        if calm == 2 or iterations >= max_iterations:
            break
        factor = np.concatenate([factor, missing], axis=1)
        # Noisy readings cannot be met, so the weight falls for good, towards least squares.
        earlier, misfit = misfit, norm(residual)
        if misfit > 0.5 * earlier:
            weight, multipliers = weight * _SHRINK, multipliers * _SHRINK
    axes, lengths, _ = np.linalg.svd(inverse @ factor, full_matrices=False)
    return axes * lengths, iterations


def _missing_columns(lift: _Lift, factor: Complex, slopes: Real, weight: float) -> Complex:
    """New columns along the directions in which adding to X lowers the objective."""
    M, rank = factor.shape
    basis = factor / np.linalg.norm(factor, axis=0)
    # Within the factor's own span the descent has seen to that already.
    dual = lift.dual_matrix(slopes, weight)
    dual -= basis @ (basis.conj().T @ dual)
    dual -= (dual @ basis) @ basis.conj().T
    slack = 1e-3 * weight
    if rank == M or not scipy.linalg.lapack.zpotrf(dual + slack * np.eye(M))[1]:
        return factor[:, :0]
    most = min(max(rank, 2), M - rank)
    values, vectors = scipy.linalg.eigh(dual, subset_by_index=(0, most - 1), check_finite=False)
    falls = -values[values < -slack]
    columns = vectors[:, : len(falls)] * np.sqrt(falls)
    # This length minimises the objective, which is a quadratic in its square.
    return columns * (norm(falls) / norm(lift.intensities(columns))) if len(falls) else columns
