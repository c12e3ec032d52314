"""Operations on real vectors, conjugate gradients, and products with a small complex matrix.

The iterations that use these have real coefficients only. So they treat a complex vector of length
M as a real one of length 2 M, which holds the real and the imaginary part of each entry in turn.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from tasks.kernels.jit import (
    BOOL,
    FLOAT,
    MATRIX,
    REAL,
    REAL_OUT,
    Real,
    helper,
    kernel,
    read_only,
)

__all__ = ["conjugate_gradients"]

#: A frame as the kernels take it: the (n, M) matrix F and a work array of n + M values, and then
#: the same two in single precision. The last two are empty if single precision is not used.
DENSE = types.Tuple(
    (MATRIX, types.complex128[::1], read_only(types.complex64, 2), types.complex64[::1])
)
#: The most matrix entries in one call of BLAS. OpenBLAS starts its threads for a larger product,
#: which at these sizes costs more than it saves.
_MAX_ENTRIES_PER_CALL = 4095
#: The fewest rows in one call of BLAS, so that a wide matrix does not cost a call for every row.
_MIN_ROWS_PER_CALL = 4


@kernel((REAL, REAL))
def dot(x: Real, y: Real) -> float:
    """The sum of x[k] y[k] over the length of x."""
    total = np.float64(0)
    for k in range(len(x)):
        total += x[k] * y[k]
    return total


@kernel((REAL_OUT, FLOAT, REAL))
def add(y: Real, factor: float, x: Real) -> None:
    """Add factor * x to y."""
    for k in range(len(x)):
        y[k] += factor * x[k]


@kernel((REAL_OUT, FLOAT, REAL))
def assign(y: Real, factor: float, x: Real) -> None:
    """Overwrite y with factor * x."""
    for k in range(len(x)):
        y[k] = factor * x[k]


@kernel((REAL_OUT, FLOAT))
def scale(y: Real, factor: float) -> None:
    """Multiply y by the factor, in place."""
    for k in range(len(y)):
        y[k] *= factor


@helper
def conjugate_gradients(
    descent_of: Callable[[Any, Real], tuple[Real, float]],
    image_of: Callable[[Any, Real], tuple[Real, float]],
    operands: Any,
    residual: Real,
    x: Real,
    direction: Real,
    max_steps: int,
    squared_reduction: float,
    least_size: float,
) -> bool:
    """Improve x and its residual in place, for any operator. `direction` must start at 0.

    Python may call this with any two functions, and a kernel with two helpers. Each is given
    `operands` and a vector, and returns a vector and a number. For H x = y with a preconditioner P:

    - `descent_of` maps the residual r to P r and its size <r, P r>;
    - `image_of` maps a direction d to H d and the curvature <d, H d>.

    For least squares on F x = y they give F^H r and F d, each with its squared norm. The steps end
    once the size is at most `least_size`, or `squared_reduction` times the first size. Returns
    whether they ended so. The size is not tested again after the last of `max_steps`.
    """
    previous_size = np.inf
    goal = least_size
    for step in range(max_steps):
        descent, size = descent_of(operands, residual)
        if step == 0:
            goal = max(squared_reduction * size, least_size)
        if size <= goal:
            return True
        scale(direction, size / previous_size)
        add(direction, 1.0, descent)
        image, curvature = image_of(operands, direction)
        length = size / curvature
        add(x, length, direction)
        add(residual, -length, image)
        previous_size = size
    return False


@helper
def _multiply_in_precision(matrix: Any, work: Any, adjoint: bool, x: Real, out: Real) -> None:
    """Do the work of `multiply` in the precision of `matrix` and `work`."""
    n, M = matrix.shape
    length = len(x) // 2
    given = work[:length]
    result = work[length : n + M]
    # F^H x is the conjugate of conj(x) F, which needs no conjugated copy of F.
    sign = -1.0 if adjoint else 1.0
    for k in range(length):
        given[k] = complex(x[2 * k], sign * x[2 * k + 1])
    rows_per_call = max(_MAX_ENTRIES_PER_CALL // M, _MIN_ROWS_PER_CALL)
    if adjoint:
        for k in range(2 * M):
            out[k] = 0.0
        for first in range(0, n, rows_per_call):
            last = first + rows_per_call
            np.dot(given[first:last], matrix[first:last], result)
            for k in range(M):
                out[2 * k] += result[k].real
                out[2 * k + 1] -= result[k].imag
    else:
        for first in range(0, n, rows_per_call):
            last = first + rows_per_call
            np.dot(matrix[first:last], given, result[first:last])
        for k in range(n):
            out[2 * k] = result[k].real
            out[2 * k + 1] = result[k].imag


@kernel((DENSE, BOOL, BOOL, REAL, REAL_OUT))
def multiply(dense: Any, adjoint: bool, single: bool, x: Real, out: Real) -> None:
    """Write F x to `out`, or F^H x if `adjoint`. With `single`, multiply in single precision."""
    matrix, work, single_matrix, single_work = dense
    if single:
        _multiply_in_precision(single_matrix, single_work, adjoint, x, out)
    else:
        _multiply_in_precision(matrix, work, adjoint, x, out)
