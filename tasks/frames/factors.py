"""Cholesky and QR factors of a frame's rows, and weighted least squares by each of them."""

import functools

import numpy as np
import scipy

from tasks.arrays import Complex, Real, norm
from tasks.estimate import Unrecoverable
from tasks.frames.protocol import Frame, Map

#: Rows span C^M only if the smallest Cholesky pivot is over this share of the largest. A pivot is
#: a square root, so rounding alone leaves one of about 1e-8.
_SPANNING_CHOLESKY_PIVOT = 1e-7
#: The same for the diagonal of a pivoted QR factor, where rounding leaves about 1e-16.
_SPANNING_QR_PIVOT = 1e-14
#: With Cholesky pivots further apart than this, the normal equations keep under six digits.
_USABLE_CHOLESKY_PIVOT = 1e-5
#: A correction under this share of x is rounding, so later solves need none.
_NEGLIGIBLE_CORRECTION = 1e-13
#: One correction squares the relative error. A larger one than this would leave over 1e-12.
_MAX_CORRECTION = 1e-6
#: A Gram matrix is summed over tiles of about this many values, so that a large frame is never
#: copied whole. A tile has at least so many rows, since BLAS is slow on fewer.
_TILE_VALUES = 1 << 16
_MIN_TILE_ROWS = 256


def gram_factor(rows: Complex) -> Complex:
    """The upper triangular R with R^H R = rows^H rows. Raises `Unrecoverable` if it is singular."""
    gram = scipy.linalg.blas.zherk(1.0, rows.T).conj()
    factor, failed = scipy.linalg.lapack.zpotrf(gram, overwrite_a=1)
    pivots = factor.diagonal().real
    if failed or pivots.min() <= _SPANNING_CHOLESKY_PIVOT * pivots.max():
        raise Unrecoverable("the vertex vectors do not span the signal space")
    return factor


def _conjugate_factor(frame: Frame, weights: Real) -> Complex | None:
    """The lower Cholesky factor of conj(F^H W F), or None if its pivots are too far apart."""
    M = frame.shape[1]
    used = weights.nonzero()[0]
    roots = np.sqrt(weights[used])
    uniform = bool((roots == 1).all())
    gram = np.zeros((M, M), np.complex128, order="F")
    tile_rows = max(_TILE_VALUES // M, _MIN_TILE_ROWS)
    for first in range(0, len(used), tile_rows):
        tile = slice(first, first + tile_rows)
        rows = frame.rows(used[tile])
        if not uniform:
            rows.view(np.float64)[...] *= roots[tile, None]
        # Fortran sees the rows transposed, which is what conjugates the product.
        gram = scipy.linalg.blas.zherk(1.0, rows.T, 1.0, gram, lower=1, overwrite_c=1)
    factor, failed = scipy.linalg.lapack.zpotrf(gram, lower=1, clean=0, overwrite_a=1)
    pivots = factor.diagonal().real
    usable = not failed and pivots.min() > _USABLE_CHOLESKY_PIVOT * pivots.max()
    return factor if usable else None


def cholesky_solver(frame: Frame, weights: Real) -> Map | None:
    """A map from values to their least-squares x, or None if the problem is ill-conditioned."""
    factor = _conjugate_factor(frame, weights)
    if factor is None:
        return None
    solve_triangular = scipy.linalg.blas.ztrsv

    def solve_normal_equations(values: Complex) -> Complex:
        right = frame.synthesize(weights * values).conj()
        halfway = solve_triangular(factor, right, lower=1)
        return solve_triangular(factor, halfway, lower=1, trans=2).conj()

    fallback = functools.cache(lambda: qr_solver(frame, weights))
    needs_correction = True

    def solve(values: Complex) -> Complex:
        nonlocal needs_correction
        x = solve_normal_equations(values)
        if not needs_correction:
            return x
        # The normal equations square the condition number. One correction from the residual
        # restores the lost digits, and its size shows whether later solves need one.
        correction = solve_normal_equations(values - frame.analyze(x))
        size, scale = norm(correction), norm(x)
        if size < _NEGLIGIBLE_CORRECTION * scale:
            needs_correction = False
        if size <= _MAX_CORRECTION * scale:
            return x + correction
        return fallback()(values)

    return solve


def qr_solver(frame: Frame, weights: Real) -> Map:
    """A map from values to their least-squares x. It is slow, but works at any condition number."""
    used = weights.nonzero()[0]
    roots = np.sqrt(weights[used])
    q, r, order = scipy.linalg.qr(
        frame.rows(used) * roots[:, None], mode="economic", pivoting=True, check_finite=False
    )
    if abs(r[-1, -1]) <= _SPANNING_QR_PIVOT * abs(r[0, 0]):
        raise Unrecoverable("the vertex vectors that remain do not span the signal space")

    def solve(values: Complex) -> Complex:
        x = np.empty(len(order), np.complex128)
        projected = ((roots * values[used]).conj() @ q).conj()
        x[order] = scipy.linalg.solve_triangular(r, projected, check_finite=False)
        return x

    return solve
