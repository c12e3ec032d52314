"""Real vectors, and products with a complex matrix that is small enough to stay in the cache."""

from typing import Any

from numba import types

from tasks.kernels.blas import N, T, gemv
from tasks.kernels.jit import (
    BOOL,
    COMPLEX,
    COMPLEX_OUT,
    FLOAT,
    REAL,
    REAL_OUT,
    Complex,
    Real,
    read_only,
    routine,
)

__all__: list[str] = []

_DOUBLE, _SINGLE = ((read_only(kind, 2), kind[::1]) for kind in (types.complex128, types.complex64))
#: The (n, M) matrix and room for n + M values, then both in single precision, or both empty.
DENSE = types.Tuple((*_DOUBLE, *_SINGLE))
# OpenBLAS wakes its threads for a larger product, which at these sizes costs more than it saves.
_BLOCK_VALUES = 4095


@routine((REAL, REAL))
def dot(x: Real, y: Real) -> float:
    total = 0.0
    for k in range(len(x)):
        total += x[k] * y[k]
    return total


@routine((REAL_OUT, FLOAT, REAL))
def add(y: Real, factor: float, x: Real) -> None:
    for k in range(len(x)):
        y[k] += factor * x[k]


@routine((REAL_OUT, FLOAT, REAL))
def assign(y: Real, factor: float, x: Real) -> None:
    for k in range(len(x)):
        y[k] = factor * x[k]


@routine((REAL_OUT, FLOAT))
def scale(y: Real, factor: float) -> None:
    for k in range(len(y)):
        y[k] *= factor


@routine((*_DOUBLE, BOOL, COMPLEX, COMPLEX_OUT), (*_SINGLE, BOOL, COMPLEX, COMPLEX_OUT))
def _multiply(matrix: Any, spare: Any, adjoint: bool, x: Complex, out: Complex) -> None:
    # Fortran sees the matrix transposed, so the adjoint's vectors are conjugated in and out.
    (n, M), result, sign = matrix.shape, spare[len(x) :], -1.0 if adjoint else 1.0
    for k in range(len(x)):
        spare[k] = complex(x[k].real, sign * x[k].imag)
    first, block = 0, max(_BLOCK_VALUES // M, 4)
    while first < n:
        rows = min(block, n - first)
        if adjoint:
            gemv(
                N,
                M,
                rows,
                1.0,
                matrix[first],
                M,
                spare[first:],
                1,
                1.0 if first else 0.0,
                result,
                1,
            )
        else:
            gemv(T, M, rows, 1.0, matrix[first], M, spare, 1, 0.0, result[first:], 1)
        first += rows
    for k in range(len(out)):
        out[k] = complex(result[k].real, sign * result[k].imag)


@routine((DENSE, BOOL, BOOL, COMPLEX, COMPLEX_OUT))
def multiply(dense: Any, adjoint: bool, single: bool, x: Complex, out: Complex) -> None:
    """out = F x or F^H x."""
    double, spare, rounded, rounded_spare = dense
    if single:
        _multiply(rounded, rounded_spare, adjoint, x, out)
    else:
        _multiply(double, spare, adjoint, x, out)
