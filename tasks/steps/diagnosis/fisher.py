"""The error that the Fisher matrix at an estimate predicts, and the directions that it lacks.

With y = A x, a change d of the signal changes the intensities by J d = 2 Re(conj(y) A d). The
matrix is J^T W J, where W holds the inverse variances, as the residuals show them.
"""

from dataclasses import dataclass

import numpy as np

from tasks import kernels
from tasks.arrays import Complex, Real, norm
from tasks.design import adjoint, forward
from tasks.frames.conditioning import illumination
from tasks.seeds import complex_normal
from tasks.steps.diagnosis.evidence import Evidence
from tasks.steps.linalg.conjugate_gradients import conjugate_gradients
from tasks.steps.linalg.gram import ZERO_EIGENVALUE
from tasks.steps.mending.robust_fits import noise_weights
from tasks.steps.mending.screen import EXACT

#: The most values, and the most multiplications, that are spent on forming the matrix.
_DENSE_VALUES = 1e7
_DENSE_WORK = 2e9
#: A direction is free if its eigenvalue is under this share of the largest. Rounding leaves less.
_FREE_EIGENVALUE = 1e-11
#: A reading is checked by no other if its leverage is 1, to within this.
_LEVERAGE_TOLERANCE = 1e-7
#: An intensity under this is zero but for rounding. The second number keeps its weight finite.
_ZERO_INTENSITY = 1e-12
_INTENSITY_FLOOR = 1e-14
#: At least this share of the information in a direction is taken to be real. That limits the
#: correction for noise to a factor of 10 in the error.
_MIN_REAL_INFORMATION = 0.01
#: Under this misfit, the variance that noise before the modulus adds to a reading is negligible.
_STRONG_NOISE = 0.05

#: The most steps of conjugate gradients. A free direction uses them all, so this bounds the time.
_MAX_STEPS = 400
#: The random vectors for the trace. Each is more accurate as M grows, so a large M needs fewer.
_RANDOM_VECTORS = 4
_RANDOM_VECTORS_IF_LARGE = 2
_LARGE_M = 4096
#: A solve must leave under this share of a random vector's part along any one direction, so that a
#: single free direction keeps it from converging.
_SHARE_OF_ONE_DIRECTION = 0.02
#: The Gauss-Newton step is needed only to this relative residual.
_NEWTON_REDUCTION = 0.1
#: A direction is free if a solve shows a condition number over these: if it converged, and if not.
_FREE_IF_SOLVED = 1e8
_FREE_IF_UNSOLVED = 1e6


@dataclass(frozen=True)
class FisherAnalysis:
    """`error` is the predicted relative error, in the directions that the readings fix.

    They leave `free` real directions besides the global phase, of which the design never sees
    `unseen` complex ones. `unchecked` readings are needed to fix the signal and so are checked by
    no other. Where the matrix is too large to form, `free` is 1 for any, and the others are 0.
    """

    error: float
    free: int = 0
    unseen: int = 0
    unchecked: int = 0


@dataclass(frozen=True, eq=False)
class RangeBasis:
    """Orthonormal `columns` (N, rank) = A `signals` (M, rank), on the readings that are used."""

    columns: Complex
    signals: Complex

    @classmethod
    def of(cls, evidence: Evidence) -> "RangeBasis | None":
        """The basis, or None where it would cost too much."""
        design = evidence.design
        if design.N * design.M > _DENSE_VALUES or design.N * design.M**2 > _DENSE_WORK:
            return None
        frame_columns = design.frame.columns(0, design.M)
        transposed = np.array([kernels.spread(column, design.edges) for column in frame_columns])
        transposed[:, ~evidence.used] = 0
        gram = transposed.conj() @ transposed.T
        values, vectors = np.linalg.eigh(gram.real if evidence.real else gram)
        seen = values > ZERO_EIGENVALUE * values[-1]
        signals = vectors[:, seen] / np.sqrt(values[seen])
        return cls(transposed.T @ signals, signals)


def _has_strong_field_noise(evidence: Evidence) -> bool:
    """Whether there is strong noise before the modulus. It adds its variance to every reading."""
    return evidence.misfit > _STRONG_NOISE and evidence.screen.sums.bottom > 0


def analyze_fisher_matrix(evidence: Evidence, basis: RangeBasis | None) -> FisherAnalysis:
    """Form and decompose the matrix if there is a basis, and otherwise only apply it."""
    m, z, used = evidence.fitted, evidence.z, evidence.used
    if evidence.misfit < EXACT:
        weights = np.where(used, 1 / (m + _INTENSITY_FLOOR), 0.0)
    else:
        weights = noise_weights(m, z, used, evidence.design.M)
    residuals = z - m
    if _has_strong_field_noise(evidence):
        residuals -= 2 * evidence.misfit**2
    variance = float(weights @ residuals**2) / max(evidence.count - evidence.unknowns, 1)
    y = forward(evidence.design, evidence.x)
    if basis is None:
        return _by_conjugate_gradients(evidence, y, weights, residuals, variance)
    return _by_eigenvalues(evidence, basis, y, weights, residuals, variance)


def _by_eigenvalues(
    evidence: Evidence,
    basis: RangeBasis,
    y: Complex,
    weights: Real,
    residuals: Real,
    variance: float,
) -> FisherAnalysis:
    """The analysis from the eigenvalues of the matrix, in the coordinates of the basis."""

    def real_part(rows: Complex) -> Real:
        """Re(rows d), as a matrix on the real and then the imaginary parts of d."""
        return rows.real.copy() if evidence.real else np.hstack([rows.real, -rows.imag])

    M, rank = basis.signals.shape
    roots = np.sqrt(weights)
    jacobian = real_part((2 * roots * y.conj())[:, None] * basis.columns)
    matrix = jacobian.T @ jacobian
    mean_eigenvalue = float(matrix.trace()) / len(matrix)
    if mean_eigenvalue == 0:
        mean_eigenvalue = 1.0
    # A reading of exactly zero fixes both parts of its coefficient, though its derivative is zero.
    is_faint = (evidence.fitted < _ZERO_INTENSITY) & (abs(evidence.z) < _ZERO_INTENSITY)
    zero_rows = basis.columns[evidence.used & is_faint]
    for rows in (real_part(zero_rows), real_part(1j * zero_rows)):
        matrix += mean_eigenvalue * (rows.T @ rows)

    values, vectors = np.linalg.eigh(matrix)
    is_fixed = values > _FREE_EIGENVALUE * values[-1]
    global_phases = 0 if evidence.real else 1
    free = max(int(np.count_nonzero(~is_fixed)) - global_phases, 0)
    # Each column is a step of one standard deviation, along one fixed direction.
    steps = vectors[:, is_fixed] / np.sqrt(values[is_fixed])
    left_vectors = jacobian @ steps
    leverages = np.einsum("ij,ij->i", left_vectors, left_vectors)
    unchecked = int(np.count_nonzero(leverages > 1 - _LEVERAGE_TOLERANCE))

    # The same steps as changes of the signal, without their part along the global phase.
    if not evidence.real:
        steps = steps[:rank] + 1j * steps[rank:]
    x, x_norm = evidence.x, norm(evidence.x)
    changes = basis.signals @ steps
    changes = changes - np.outer(1j * x, (x.conj() @ changes).imag) / x_norm**2
    # One Gauss-Newton step shows whether the fit has stopped short.
    newton_step = changes @ (left_vectors.T @ (roots * residuals))
    # Noise in the faint coefficients gives the matrix information that the signal does not. The
    # likelihood's own curvature, the observed information, lacks that spurious part.
    residual_term = basis.columns.conj().T @ ((2 * weights * residuals)[:, None] * basis.columns)
    spurious, directions = np.linalg.eigh((steps.conj().T @ residual_term @ steps).real)
    if _has_strong_field_noise(evidence):
        spurious[:] = 0
    real_share = np.maximum(1 - spurious, _MIN_REAL_INFORMATION)
    observed_spread = norm(changes @ (directions / np.sqrt(real_share)))
    error = max(variance**0.5 * max(norm(changes), observed_spread), norm(newton_step)) / x_norm
    return FisherAnalysis(error, free=free, unseen=M - rank, unchecked=unchecked)


def _by_conjugate_gradients(
    evidence: Evidence, y: Complex, weights: Real, residuals: Real, variance: float
) -> FisherAnalysis:
    """The analysis from Hutchinson's estimate of the inverse's trace, by random vectors.

    A random vector has a part along any free direction, which no number of steps removes.
    """
    design, x = evidence.design, evidence.x
    weighted_y = 4 * weights * y
    scales = 1 / illumination(design.frame)

    def projected(d: Complex) -> Complex:
        """The change d, without what is imaginary in a real signal or turns the global phase."""
        if evidence.real:
            return d.real.astype(np.complex128)
        return d - 1j * x * (np.vdot(x, d).imag / norm(x) ** 2)

    def multiply(d: Complex) -> Complex:
        return projected(adjoint(design, weighted_y * (y.conj() * forward(design, d)).real))

    def solve(right: Complex, reduction: float) -> tuple[Complex, bool]:
        d, residual = np.zeros_like(right), right.copy()
        goal = reduction * norm(right)
        converged = conjugate_gradients(
            multiply,
            d,
            residual,
            max_steps=_MAX_STEPS,
            is_solved=lambda size, first_size: norm(residual) <= goal,
            precondition=lambda vector: projected(scales * vector),
        )
        return d, converged

    rng = np.random.default_rng(0)
    traces = []
    free = 0
    for _ in range(_RANDOM_VECTORS_IF_LARGE if design.M > _LARGE_M else _RANDOM_VECTORS):
        right = projected(complex_normal(rng, design.M, 2))
        d, converged = solve(right, _SHARE_OF_ONE_DIRECTION / evidence.unknowns**0.5)
        trace = np.vdot(right, d).real
        traces.append(abs(trace))
        # Rounding lets a free direction be solved for, but only by a huge step of either sign.
        limit = _FREE_IF_SOLVED if converged else _FREE_IF_UNSOLVED
        if trace < 0 or norm(d) * norm(multiply(right)) > limit * norm(right) ** 2:
            free = 1
            break
    gradient = projected(adjoint(design, 2 * weights * y * residuals))
    newton_step, _ = solve(gradient, _NEWTON_REDUCTION)
    error = max((variance * float(np.mean(traces))) ** 0.5, norm(newton_step))
    return FisherAnalysis(error / norm(x), free=free)
