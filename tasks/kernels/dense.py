"""Products with a frame that is a small complex matrix, for the loops that run in one call.

Complex vectors are passed as real ones of twice the length, as in `tasks.kernels.vectors`.
"""

from typing import Any

import numpy as np
from numba import types

from tasks.kernels.jit import BOOL, MATRIX, REAL, REAL_OUT, Real, helper, kernel, read_only

__all__: list[str] = []  # Only other kernels call these.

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
