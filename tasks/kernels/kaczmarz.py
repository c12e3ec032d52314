"""One sweep of the Kaczmarz method. Only that solver imports this, and so compiles it."""

import numpy as np
from numba import types

from tasks.kernels.edges import ZETA, ZETA_BAR
from tasks.kernels.jit import COMPLEX_OUT, EDGES, FLOAT, INDEX, REAL, Complex, Index, Real, kernel

__all__ = ["sweep"]

_ROWS = types.Array(types.complex128, 2, "C", readonly=True)


@kernel((_ROWS, EDGES, REAL, INDEX, FLOAT, COMPLEX_OUT), _nrt=True)
def sweep(
    rows: Complex, edges: Index, magnitudes: Real, order: Index, relaxation: float, x: Complex
) -> float:
    """Move x towards each magnitude in `order`, and return the norm of the misfits that it met."""
    n, M = rows.shape
    mixed, total = np.empty(M, np.complex128), 0.0
    for k in order:
        if k < n:
            row = rows[k]
        else:
            edge, turn = divmod(k - n, 3)
            left, right = rows[edges[edge, 0]], rows[edges[edge, 1]]
            factor = 1 + 0j if turn == 0 else ZETA_BAR if turn == 1 else ZETA
            for m in range(M):
                mixed[m] = left[m] + factor * right[m]
            row = mixed
        real, imag, length = 0.0, 0.0, 0.0
        for m in range(M):
            real += row[m].real * x[m].real - row[m].imag * x[m].imag
            imag += row[m].real * x[m].imag + row[m].imag * x[m].real
            length += row[m].real ** 2 + row[m].imag ** 2
        if length == 0:
            continue
        size = np.sqrt(real**2 + imag**2)
        misfit = magnitudes[k] - size
        total += misfit**2
        phase = complex(real / size, imag / size) if size > 0 else 1 + 0j
        step = phase * (relaxation * misfit / length)
        for m in range(M):
            x[m] += step * row[m].conjugate()
    return np.sqrt(total)
