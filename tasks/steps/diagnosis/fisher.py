"""The error that the Fisher matrix at an estimate predicts, and the directions that it lacks.

With y = A x, a change d of the signal changes the intensities by J d = 2 Re(conj(y) A d). The
matrix is J^T W J, where W holds the inverse variances, as the residuals show them.
"""

from dataclasses import dataclass

import numpy as np

from tasks import kernels
from tasks.arrays import Complex, Real, norm
from tasks.design import Design, adjoint, forward
from tasks.seeds import complex_normal
from tasks.steps.diagnosis.evidence import Evidence
from tasks.steps.mending.fits import noise_weights

# The most values, and the most multiplications, that are spent on forming the matrix.
_DENSE_VALUES, _DENSE_WORK = 1e7, 2e9
_UNSEEN, _NULL = 1e-14, 1e-11
_LEAST_KEPT = 0.01
_CONJUGATE_STEPS = 400


@dataclass(frozen=True)
class Information:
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
class Basis:
    """Orthonormal `columns` = A `signals` for the range of A, on the readings used."""

    columns: Complex
    signals: Complex

    @classmethod
    def of(cls, evidence: Evidence) -> "Basis | None":
        """None where it would cost too much."""
        design = evidence.design
        if design.N * design.M > _DENSE_VALUES or design.N * design.M**2 > _DENSE_WORK:
            return None
        transposed = _transposed(design)
        transposed[:, ~evidence.used] = 0
        gram = transposed.conj() @ transposed.T
        values, vectors = np.linalg.eigh(gram.real if evidence.real else gram)
        seen = values > _UNSEEN * values[-1]
        signals = vectors[:, seen] / np.sqrt(values[seen])
        return cls(transposed.T @ signals, signals)


def _transposed(design: Design) -> Complex:
    return np.array([kernels.spread(f, design.edges) for f in design.frame.columns(0, design.M)])


def _is_field_noise(evidence: Evidence) -> bool:
    """Strong noise before the modulus. It adds its variance to every reading."""
    return evidence.misfit > 0.05 and evidence.screen.sums.bottom > 0


def information(evidence: Evidence, basis: Basis | None) -> Information:
    m, z, used = evidence.fitted, evidence.z, evidence.used
    if evidence.misfit < 1e-6:
        weights = used / (m + 1e-14)
    else:
        weights = noise_weights(m, z, used, evidence.design.M)
    residuals = z - m
    if _is_field_noise(evidence):
        residuals -= 2 * evidence.misfit**2
    variance = float(weights @ residuals**2) / max(evidence.count - evidence.unknowns, 1)
    y = forward(evidence.design, evidence.x)
    if basis is None:
        return _by_conjugate_gradients(evidence, y, weights, residuals, variance)
    return _by_eigenvalues(evidence, basis, y, weights, residuals, variance)


def _by_eigenvalues(
    evidence: Evidence, basis: Basis, y: Complex, weights: Real, residuals: Real, variance: float
) -> Information:
    def real_part(rows: Complex) -> Real:
        """Re(rows d), as a matrix on the real and then the imaginary parts of d."""
        return rows.real.copy() if evidence.real else np.hstack([rows.real, -rows.imag])

    roots, (M, rank) = np.sqrt(weights), basis.signals.shape
    jacobian = real_part((2 * roots * y.conj())[:, None] * basis.columns)
    matrix = jacobian.T @ jacobian
    level = float(matrix.trace()) / len(matrix) or 1.0
    # A coefficient that is exactly zero has no phase to be unsure of.
    zero = evidence.used & (evidence.fitted < 1e-12) & (abs(evidence.z) < 1e-12)
    for rows in (real_part(basis.columns[zero]), real_part(1j * basis.columns[zero])):
        matrix += level * (rows.T @ rows)
    values, vectors = np.linalg.eigh(matrix)
    fixed = values > _NULL * values[-1]
    free = int(np.count_nonzero(~fixed)) - (not evidence.real)
    steps = vectors[:, fixed] / np.sqrt(values[fixed])
    left = jacobian @ steps
    leverages = np.einsum("ij,ij->i", left, left)

    steps = steps if evidence.real else steps[:rank] + 1j * steps[rank:]
    moves = basis.signals @ steps
    x, length = evidence.x, norm(evidence.x)
    moves = moves - np.outer(1j * x, (x.conj() @ moves).imag) / length**2
    # One Gauss-Newton step shows whether the fit has stopped short.
    newton = moves @ (left.T @ (roots * residuals))
    # Noise in the faint coefficients lends the matrix information that the signal does not give.
    # The likelihood's own curvature lacks it.
    bend = basis.columns.conj().T @ ((2 * weights * residuals)[:, None] * basis.columns)
    lent, turns = np.linalg.eigh((steps.conj().T @ bend @ steps).real)
    lent *= not _is_field_noise(evidence)
    observed = norm(moves @ (turns / np.sqrt(np.maximum(1 - lent, _LEAST_KEPT))))
    error = max(variance**0.5 * max(norm(moves), observed), norm(newton)) / length
    return Information(error, max(free, 0), M - rank, int(np.count_nonzero(leverages > 1 - 1e-7)))


def _by_conjugate_gradients(
    evidence: Evidence, y: Complex, weights: Real, residuals: Real, variance: float
) -> Information:
    """The trace of the inverse from random probes, after Hutchinson.

    A probe has a part along any free direction, which no number of steps removes.
    """
    design, x = evidence.design, evidence.x
    pulls = 4 * weights * y
    diagonal = design.frame.gram_diagonal
    scaling = 1.0 if diagonal is None else 1 / diagonal

    def projected(d: Complex) -> Complex:
        if evidence.real:
            return d.real.astype(np.complex128)
        return d - 1j * x * (np.vdot(x, d).imag / norm(x) ** 2)

    def multiply(d: Complex) -> Complex:
        return projected(adjoint(design, pulls * (y.conj() * forward(design, d)).real))

    def solved(right: Complex, reduction: float) -> tuple[Complex, bool]:
        d, residual = np.zeros_like(right), right.copy()
        direction = projected(scaling * residual)
        size = np.vdot(residual, direction).real
        for _ in range(_CONJUGATE_STEPS):
            if norm(residual) <= reduction * norm(right):
                return d, True
            image = multiply(direction)
            bend = np.vdot(direction, image).real
            if not bend > 0:
                break
            d += size / bend * direction
            residual -= size / bend * image
            turned = projected(scaling * residual)
            previous, size = size, np.vdot(residual, turned).real
            direction = turned + size / previous * direction
        return d, False

    rng, traces, free = np.random.default_rng(0), [], False
    for _ in range(2 if design.M > 4096 else 4):
        right = projected(complex_normal(rng, design.M, 2))
        d, done = solved(right, 0.02 / evidence.unknowns**0.5)
        traces.append(np.vdot(right, d).real)
        # Rounding lets a free direction be solved for, but only by a huge step.
        if free := norm(d) * norm(multiply(right)) > (1e8 if done else 1e6) * norm(right) ** 2:
            break
    slope = projected(adjoint(design, 2 * weights * y * residuals))
    error = max((variance * float(np.mean(traces))) ** 0.5, norm(solved(slope, 0.1)[0]))
    return Information(error / norm(x), int(free))
