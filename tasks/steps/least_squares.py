"""Weighted least squares on a vertex frame: minimise the sum of w_i |(F x)_i - y_i|^2.

Every route gives the same answer. Cholesky is fastest for small M, conjugate gradients for large
M and FFT frames, and QR takes over when either finds the problem too ill-conditioned. Two short
cuts serve well-conditioned problems, and return None for any other.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from tasks import kernels
from tasks.arrays import Complex, Real, norm
from tasks.estimate import Unrecoverable
from tasks.frames.protocol import Frame

Solve = Callable[[Complex], Complex]

_SINGLE_FROM = 48
_ITERATIVE_FROM = 1024
_BLOCK_VALUES = 1 << 20
_GRAM_VALUES = 1 << 16
_TOLERANCE = 1e-13


def least_squares(frame: Frame, values: Complex, weights: Real) -> Complex:
    """Solve one problem. Vertices of weight zero are left out."""
    x = _stored(frame, values, weights) if frame.stored else frame.solve_directly(values, weights)
    return factorize(frame, weights)(values) if x is None else x


def _stored(frame: Any, values: Complex, weights: Real) -> Complex | None:
    (n, M), count = frame.shape, np.count_nonzero(weights)
    if M >= _SINGLE_FROM and count >= 1.5 * M:
        if M >= _ITERATIVE_FROM:
            return _conjugate_gradients(frame, weights, values, limit=200)
        return kernels.solve_normal_equations(frame.matrix, weights, values, single=True)
    if count < M or n * M > _BLOCK_VALUES:
        return None
    return kernels.solve_normal_equations(frame.matrix, weights, values, single=False)


def rough_least_squares(frame: Frame, values: Complex, weights: Real, steps: int) -> Complex:
    """A few steps towards the solution. Stopping early also damps what the vertices barely fix."""
    return conjugate_steps(frame, weights, frame.synthesize(weights * values), steps)[0]


def factorize(frame: Frame, weights: Real) -> Solve:
    """Prepare to solve many problems with these weights; the result maps y to x."""
    M = frame.shape[1]
    count = np.count_nonzero(weights)
    if count < M:
        raise Unrecoverable(f"{count} vertex vectors cannot span {M} dimensions")
    if frame.stored:
        return _cholesky(frame, weights) or _qr(frame, weights)

    fallback: Solve | None = None

    def solve(values: Complex) -> Complex:
        nonlocal fallback
        if fallback is None:
            small = count * M <= _BLOCK_VALUES
            x = _conjugate_gradients(frame, weights, values, min(M, 100) if small else 5000)
            if x is not None:
                return x
            if not small:
                raise Unrecoverable("the vertex vectors that remain are too ill-conditioned")
            fallback = _qr(frame, weights)
        return fallback(values)

    return solve


def _factor(frame: Frame, weights: Real) -> Any:
    """The lower Cholesky factor of conj(F^H W F), or None if its pivots are too far apart."""
    M = frame.shape[1]
    used = weights.nonzero()[0]
    roots = np.sqrt(weights[used])
    uniform = bool((roots == 1).all())
    gram: Any = np.zeros((M, M), np.complex128, order="F")
    blas, lapack = scipy.linalg.blas, scipy.linalg.lapack
    step = max(_GRAM_VALUES // M, 256)  # Row blocks, so that a large frame is never copied whole.
    for first in range(0, len(used), step):
        rows = frame.rows(used[first : first + step])
        if not uniform:
            rows.view(np.float64)[...] *= roots[first : first + step, None]
        # Fortran sees the rows transposed, which is what conjugates the product.
        gram = blas.zherk(1.0, rows.T, 1.0, gram, lower=1, overwrite_c=1)
    factor, failed = lapack.zpotrf(gram, lower=1, clean=0, overwrite_a=1)
    pivots = factor.diagonal().real
    return factor if not failed and pivots.min() > 1e-5 * pivots.max() else None


def _cholesky(frame: Frame, weights: Real) -> Solve | None:
    factor = _factor(frame, weights)
    if factor is None:
        return None
    trsv = scipy.linalg.blas.ztrsv

    def normal_solve(values: Complex) -> Complex:
        right = frame.synthesize(weights * values).conj()
        return trsv(factor, trsv(factor, right, lower=1), lower=1, trans=2).conj()

    careful = functools.cache(lambda: _qr(frame, weights))
    trusted = False

    def solve(values: Complex) -> Complex:
        nonlocal trusted
        x = normal_solve(values)
        if trusted:
            return x
        # The normal equations square the condition number. One correction wins the digits back,
        # and its size tells whether later solves need it, or need more.
        correction = normal_solve(values - frame.analyze(x))
        size, scale = norm(correction), norm(x)
        trusted = size < _TOLERANCE * scale
        return x + correction if size <= 1e-6 * scale else careful()(values)

    return solve


def _qr(frame: Frame, weights: Real) -> Solve:
    used = weights.nonzero()[0]
    roots = np.sqrt(weights[used])
    q, r, order = scipy.linalg.qr(
        frame.rows(used) * roots[:, None], mode="economic", pivoting=True, check_finite=False
    )
    if abs(r[-1, -1]) <= 1e-14 * abs(r[0, 0]):
        raise Unrecoverable("the vertex vectors that remain do not span the signal space")

    def solve(values: Complex) -> Complex:
        x = np.empty(len(order), np.complex128)
        projected = ((roots * values[used]).conj() @ q).conj()
        x[order] = scipy.linalg.solve_triangular(r, projected, check_finite=False)
        return x

    return solve


def _conjugate_gradients(
    frame: Frame, weights: Real, values: Complex, limit: int
) -> Complex | None:
    """Conjugate gradients on the normal equations; None if `limit` steps do not converge."""
    x, converged = conjugate_steps(frame, weights, frame.synthesize(weights * values), limit)
    return x if converged else None


def conjugate_steps(
    frame: Frame, weights: Real, residual: Complex, limit: int
) -> tuple[Complex, bool]:
    """Solve F^H W F x = `residual`, which is overwritten. Also says whether that converged."""
    # Masks light some entries far more than others, and dividing by the diagonal undoes that.
    diagonal = frame.gram_diagonal
    scales = None if diagonal is None else 1 / np.where(diagonal > 0, diagonal, np.inf)

    def scaled() -> tuple[Complex, float]:
        guide = residual if scales is None else scales * residual
        return guide, float(np.vdot(residual, guide).real)

    guide, size = scaled()
    x, direction, goal = np.zeros_like(residual), guide.copy(), _TOLERANCE**2 * size
    for _ in range(limit):
        if size <= goal:
            break
        image = frame.normal(direction, weights)
        step = size / np.vdot(direction, image).real
        x += step * direction
        residual -= step * image
        previous, (guide, size) = size, scaled()
        direction *= size / previous
        direction += guide
    return x, size <= goal
