"""The sparse factor S of the measurement operator A = S F, and the polarization identity.

With b = F x, the three rows of edge (i, j) are b_i + conj(zeta)^k b_j.
"""

import numpy as np

from tasks.kernels.jit import (
    COMPLEX,
    COMPLEX_OUT,
    EDGES,
    FLOAT,
    REAL,
    Complex,
    Index,
    Real,
    helper,
    kernel,
)

__all__ = ["edge_products", "gather", "impose_magnitudes", "spread"]

ZETA = complex(-0.5, 3**0.5 / 2)
ZETA_BAR = ZETA.conjugate()


@kernel((COMPLEX, EDGES))
def spread(b: Complex, edges: Index) -> Complex:
    """S b: all N coefficients from the n at the vertices."""
    n = len(b)
    out = np.empty(n + 3 * len(edges), np.complex128)
    for v in range(n):
        out[v] = b[v]
    for e in range(len(edges)):
        left, right = b[edges[e, 0]], b[edges[e, 1]]
        out[n + 3 * e] = left + right
        out[n + 3 * e + 1] = left + ZETA_BAR * right
        out[n + 3 * e + 2] = left + ZETA * right
    return out


@kernel((COMPLEX, EDGES))
def gather(y: Complex, edges: Index) -> Complex:
    """S^H y."""
    n = len(y) - 3 * len(edges)
    out = y[:n].copy()
    for e in range(len(edges)):
        y0, y1, y2 = y[n + 3 * e], y[n + 3 * e + 1], y[n + 3 * e + 2]
        out[edges[e, 0]] += y0 + y1 + y2
        out[edges[e, 1]] += y0 + ZETA * y1 + ZETA_BAR * y2
    return out


@helper
def _with_modulus(value: complex, modulus: float) -> complex:
    size = np.sqrt(value.real**2 + value.imag**2)
    if size == 0:
        return complex(modulus, 0.0)
    scale = modulus / size
    return complex(value.real * scale, value.imag * scale)


@kernel((COMPLEX, REAL))
def impose_magnitudes(y: Complex, magnitudes: Real) -> Complex:
    """The nearest vector to y with these magnitudes; a zero entry takes positive phase."""
    out = np.empty(len(y), np.complex128)
    for k in range(len(y)):
        out[k] = _with_modulus(y[k], magnitudes[k])
    return out


@kernel((REAL, FLOAT, COMPLEX_OUT))
def _polarize(z: Real, unit: float, products: Complex) -> None:
    for e in range(len(products)):
        z0, z1, z2 = z[3 * e], z[3 * e + 1], z[3 * e + 2]
        real, imag = 0.0, 0.0
        if z0 != z1 or z1 != z2:
            real = (2 * z0 - z1 - z2) / (6 * unit)
            imag = (z1 - z2) * ZETA.imag / (3 * unit)
        products[e] = complex(real, imag)


def edge_products(z: Real, n: int, unit: float) -> Complex:
    """conj(b_i) b_j / unit for each edge. Equal readings give exactly zero."""
    products = np.empty((len(z) - n) // 3, np.complex128)  # From NumPy, for its huge pages.
    _polarize(z[n:], unit, products)
    return products
