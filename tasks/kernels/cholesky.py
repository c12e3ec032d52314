"""Weighted least squares on a small matrix F, by a Cholesky factor and iterative refinement.

The loops are compiled because, at these sizes, the Python around each step would cost as much as
the step.
"""

from typing import Any

import numpy as np
from numba import types
from scipy.linalg import blas, lapack

from tasks.kernels.edges import real_times, squared_modulus
from tasks.kernels.jit import (
    COMPLEX,
    COMPLEX_OUT,
    FLOAT,
    MATRIX,
    REAL,
    TINY,
    Complex,
    Real,
    helper,
    kernel,
)

__all__ = ["solve_normal_equations"]

#: A problem that needs more rounds of refinement is left to the caller's more stable method.
_MAX_ROUNDS = 6
#: A relative correction smaller than this share of the relative misfit cannot matter.
_NEGLIGIBLE_SHARE = 1e-10
#: The square of a relative correction that is lost in the rounding of double precision.
_SQUARED_ROUNDING = 1e-30
#: The least ratio of the smallest pivot to the largest, for a factor in each precision. The error
#: of the factor grows as the inverse square of this ratio, and refinement needs it far below 1.
_MIN_PIVOT_RATIO_SINGLE = 0.05
_MIN_PIVOT_RATIO_DOUBLE = 1e-4


@kernel((MATRIX, REAL, types.complex128[:, ::1]), (MATRIX, REAL, types.complex64[:, ::1]))
def _weighted_rows(matrix: Complex, weights: Real, rows: Any) -> int:
    """Write each row of nonzero weight, times the root of its weight, and return their number."""
    n, M = matrix.shape
    count = 0
    for v in range(n):
        if weights[v] != 0:
            root = np.sqrt(weights[v])
            for k in range(M):
                rows[count, k] = real_times(root, matrix[v, k])
            count += 1
    return count


@helper
def _solve_with_factor(factor: Complex, y: Complex) -> None:
    """Overwrite y with the solution of L L^H x = y. Row k of `factor` is column k of L."""
    M = len(y)
    # Unsigned indices need no test for a negative value, so the inner loops vectorise.
    end = np.uint64(M)
    for k in range(M):
        y[k] = real_times(1 / factor[k, k].real, y[k])
        solved = y[k]
        for i in range(np.uint64(k + 1), end):
            y[i] -= factor[k, i] * solved
    for k in range(M - 1, -1, -1):
        remainder = y[k]
        for i in range(np.uint64(k + 1), end):
            remainder -= factor[k, i].conjugate() * y[i]
        y[k] = real_times(1 / factor[k, k].real, remainder)


@kernel((MATRIX, REAL, COMPLEX, MATRIX, FLOAT, COMPLEX_OUT, COMPLEX_OUT))
def _refine(
    matrix: Complex,
    weights: Real,
    values: Complex,
    factor: Complex,
    min_pivot_ratio: float,
    work: Complex,
    x: Complex,
) -> bool:
    """Correct x, which starts at zero, until it solves the problem, and return whether it does.

    `factor` is the Cholesky factor of the conjugate of F^H W F, so the right-hand side is
    conjugated before each solve and the step after it. `work` has n + M values.
    """
    n, M = matrix.shape
    least_pivot = np.inf
    greatest_pivot = 0.0
    for k in range(M):
        pivot = factor[k, k].real
        if not pivot >= least_pivot:  # This also keeps a pivot that is NaN.
            least_pivot = pivot
        greatest_pivot = max(pivot, greatest_pivot)
    if not least_pivot > min_pivot_ratio * greatest_pivot:
        return False

    image = work[:n]
    step = work[n:]
    previous_change = 0.0
    for round_number in range(_MAX_ROUNDS):
        is_first = round_number == 0
        if not is_first:
            np.dot(matrix, x, image)
        misfit = 0.0
        energy = 0.0
        for v in range(n):
            residual = values[v] if is_first else values[v] - image[v]
            misfit += weights[v] * squared_modulus(residual)
            energy += weights[v] * squared_modulus(values[v])
            image[v] = complex(weights[v] * residual.real, -weights[v] * residual.imag)
        np.dot(image, matrix, step)
        _solve_with_factor(factor, step)
        change = np.float64(0)
        size = 0.0
        for k in range(M):
            correction = step[k].conjugate()
            x[k] += correction
            change += squared_modulus(correction)
            size += squared_modulus(x[k])

        # `change` and `size` are squared norms. Corrections shrink geometrically.
        next_change = change if is_first else change * (change / previous_change)
        negligible = _NEGLIGIBLE_SHARE * _NEGLIGIBLE_SHARE * misfit / (energy + TINY)
        if next_change <= max(_SQUARED_ROUNDING, negligible) * size and size < np.inf:
            return True
        previous_change = change
    return False


def solve_normal_equations(
    matrix: Complex, weights: Real, values: Complex, single: bool
) -> Complex | None:
    """The x of least weighted misfit, or None if the problem is too ill-conditioned for this.

    `matrix` is (n, M), and `weights` and `values` have n entries. With `single` the factor is found
    in single precision, which costs half as much and serves a narrower range of problems.
    """
    n, M = matrix.shape
    if single:
        herk, potrf = blas.cherk, lapack.cpotrf
        rows: Any = np.empty((n, M), np.complex64)
        min_pivot_ratio = _MIN_PIVOT_RATIO_SINGLE
    else:
        herk, potrf = blas.zherk, lapack.zpotrf
        rows = np.empty((n, M), np.complex128)
        min_pivot_ratio = _MIN_PIVOT_RATIO_DOUBLE
    count = _weighted_rows(matrix, weights, rows)
    if count == 0:
        return None
    # The transposes are in Fortran's order, so nothing is copied.
    gram = herk(1.0, rows[:count].T, lower=True)
    factor, failed = potrf(gram, lower=True, clean=False, overwrite_a=True)
    if failed:
        return None
    x = np.zeros(M, np.complex128)
    work = np.empty(n + M, np.complex128)
    double_factor = factor.T.astype(np.complex128, copy=False)
    solved = _refine(matrix, weights, values, double_factor, min_pivot_ratio, work, x)
    return x if solved else None
