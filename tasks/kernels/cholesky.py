"""Weighted least squares on a small matrix in one call, by Cholesky and corrections.

At these sizes the Python around each call of LAPACK would cost as much as the call.
"""

from typing import Any

import numpy as np
from numba import types

from tasks.kernels.blas import C, L, N, T, gemv, herk, potrf, trsv
from tasks.kernels.edges import square, times
from tasks.kernels.jit import COMPLEX, COMPLEX_OUT, FLOAT, REAL, Complex, Real, kernel, read_only

__all__ = ["solve_normal_equations"]

_ROUNDS = 6
_SLACK = 1e-10  # Of the misfit that is left: no correction smaller than that can matter.


_GIVEN = read_only(types.complex128, 2), REAL, COMPLEX


@kernel(
    *(
        (*_GIVEN, FLOAT, kind[:, ::1], kind[:, ::1], COMPLEX_OUT, COMPLEX_OUT)
        for kind in (types.complex128, types.complex64)
    )
)
def _solve(
    matrix: Complex,
    weights: Real,
    values: Complex,
    least_spread: float,
    rows: Any,
    gram: Any,
    image: Complex,
    x: Complex,
) -> bool:
    # Fortran sees each matrix transposed, so all that it is given and gives is conjugated.
    (n, M), count, step = matrix.shape, 0, gram[len(x)]
    for v in range(n):
        if weights[v] != 0:
            root, source, row = np.sqrt(weights[v]), matrix[v], rows[count]
            for k in range(M):
                row[k] = times(root, source[k])
            count += 1
    herk(L, N, M, count, 1.0, rows, M, 0.0, gram, M)
    potrf(L, M, gram, M, 0)
    least, most = np.inf, 0.0  # A failure leaves a pivot that is not positive.
    for k in range(M):
        pivot = np.float64(gram[k, k].real)
        least, most = pivot if not pivot >= least else least, max(pivot, most)
        x[k] = 0
    if not least > least_spread * most:
        return False
    previous, right = 0.0, image[n:]
    for round_ in range(_ROUNDS):
        if round_:
            gemv(T, M, n, 1.0, matrix, M, x, 1, 0.0, image, 1)
        left = energy = 0.0
        for v in range(n):
            residual = values[v] - image[v] if round_ else values[v]
            left += weights[v] * square(residual)
            energy += weights[v] * square(values[v])
            image[v] = complex(weights[v] * residual.real, -weights[v] * residual.imag)
        gemv(N, M, n, 1.0, matrix, M, image, 1, 0.0, right, 1)
        unit = np.sqrt(left) * most + 1e-300  # This keeps a step within single precision's range.
        for k in range(M):
            step[k] = times(1 / unit, right[k])
        trsv(L, N, N, M, gram, M, step, 1)
        trsv(L, C, N, M, gram, M, step, 1)
        moved = size = 0.0
        for k in range(M):
            change = complex(unit * step[k].real, -unit * step[k].imag)
            x[k] += change
            moved, size = moved + square(change), size + square(x[k])
        # Corrections shrink geometrically, so the next would be about moved^2 / previous.
        enough = max(1e-30, _SLACK * _SLACK * left / (energy + 1e-300)) * size
        if (moved * (moved / previous if round_ else 1.0) <= enough) & (size < np.inf):
            return True
        previous = moved
    return False


def solve_normal_equations(
    matrix: Complex, weights: Real, values: Complex, single: bool
) -> Complex | None:
    """The x of least weighted misfit, or None if the problem is too ill-conditioned for this.

    With `single` the factor costs half, and serves a narrower range of problems.
    """
    (n, M), kind = matrix.shape, np.complex64 if single else np.complex128
    rows, x = np.empty((n + M + 1, M), kind), np.empty(M, np.complex128)
    image = np.empty(n + M, np.complex128)
    solved = _solve(matrix, weights, values, 0.05 if single else 1e-4, rows, rows[n:], image, x)
    return x if solved else None
