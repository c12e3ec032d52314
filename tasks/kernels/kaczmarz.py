"""One sweep of the Kaczmarz method. Only that solver imports this module, and so compiles it."""

import numpy as np

from tasks.kernels.edges import ZETA, ZETA_BAR
from tasks.kernels.jit import (
    COMPLEX_OUT,
    EDGES,
    FLOAT,
    INDEX,
    MATRIX,
    REAL,
    Complex,
    Index,
    Real,
    kernel,
)

__all__ = ["sweep"]

#: conj(zeta)^k, the factor of the second end in row k of an edge.
_EDGE_FACTORS = (1 + 0j, ZETA_BAR, ZETA)


@kernel((MATRIX, EDGES, REAL, INDEX, FLOAT, COMPLEX_OUT))
def sweep(
    rows: Complex, edges: Index, magnitudes: Real, order: Index, relaxation: float, x: Complex
) -> float:
    """Move x in place towards each of the N magnitudes, in `order`.

    `rows` is the (n, M) vertex frame, and `relaxation` is the share of each projection that is
    made. Returns the norm of the misfits, each taken just before its step.
    """
    n, M = rows.shape
    edge_row = np.empty(M, np.complex128)
    squared_misfits = 0.0
    for k in order:
        if k < n:
            row = rows[k]
        else:
            edge, power = divmod(k - n, 3)
            left = rows[edges[edge, 0]]
            right = rows[edges[edge, 1]]
            factor = _EDGE_FACTORS[power]
            for m in range(M):
                edge_row[m] = left[m] + factor * right[m]
            row = edge_row
        real = 0.0
        imag = 0.0
        squared_norm = 0.0
        for m in range(M):
            real += row[m].real * x[m].real - row[m].imag * x[m].imag
            imag += row[m].real * x[m].imag + row[m].imag * x[m].real
            squared_norm += row[m].real ** 2 + row[m].imag ** 2
        if squared_norm == 0:
            continue
        modulus = np.sqrt(real**2 + imag**2)
        misfit = magnitudes[k] - modulus
        squared_misfits += misfit**2
        phase = complex(real / modulus, imag / modulus) if modulus > 0 else 1 + 0j
        step = phase * (relaxation * misfit / squared_norm)
        for m in range(M):
            x[m] += step * row[m].conjugate()
    return np.sqrt(squared_misfits)
