"""The inner loops of iterative fits: intensities, their gradients, and the L-BFGS recursion.

None of them forms the N coefficients S b. Edge (i, j) has b_i + conj(zeta)^k b_j for k = 0, 1, 2.
"""

import numpy as np
from numba import types

from tasks.kernels.edges import ZETA, ZETA_BAR
from tasks.kernels.jit import (
    COMPLEX,
    EDGES,
    FLOAT,
    INT,
    REAL,
    REAL_MATRIX,
    Complex,
    Index,
    Real,
    helper,
    kernel,
)

__all__ = [
    "beyond_discs",
    "lifted_intensities",
    "lifted_weigh",
    "rice_slopes",
    "spread_intensities",
    "two_loop",
    "weigh",
]

_COMPLEX_MATRIX = types.Array(types.complex128, 2, "C", readonly=True)


@helper
def _square(value: complex) -> float:
    return value.real**2 + value.imag**2


@helper
def _times(factor: float, value: complex) -> complex:
    """Numba would promote the factor to complex, and multiply twice as much."""
    return complex(factor * value.real, factor * value.imag)


@helper
def _edge_block(weights: Real, at: int) -> tuple[float, complex]:
    """An edge's 2 x 2 block of S^H diag(weights) S: its diagonal, and its entry (i, j)."""
    w0, w1, w2 = weights[at], weights[at + 1], weights[at + 2]
    return w0 + w1 + w2, complex(w0 - 0.5 * (w1 + w2), ZETA.imag * (w2 - w1))


@kernel((COMPLEX, EDGES))
def spread_intensities(b: Complex, edges: Index) -> Real:
    """abs(S b)^2."""
    n = len(b)
    out = np.empty(n + 3 * len(edges))
    for v in range(n):
        out[v] = _square(b[v])
    rest = out[n:]
    for e in range(len(edges)):
        left, right = b[np.uint64(edges[e, 0])], b[np.uint64(edges[e, 1])]
        rest[3 * e] = _square(left + right)
        rest[3 * e + 1] = _square(left + ZETA_BAR * right)
        rest[3 * e + 2] = _square(left + ZETA * right)
    return out


@kernel((COMPLEX, EDGES, REAL))
def weigh(b: Complex, edges: Index, weights: Real) -> Complex:
    """S^H diag(weights) S b."""
    n = len(b)
    out = np.empty(n, np.complex128)
    for v in range(n):
        out[v] = _times(weights[v], b[v])
    rest = weights[n:]
    for e in range(len(edges)):
        i, j = np.uint64(edges[e, 0]), np.uint64(edges[e, 1])
        # Weighing each coefficient, not the 2 x 2 block, is stable where a huge weight meets a
        # coefficient near zero, as it does in the amplitude loss.
        y0 = _times(rest[3 * e], b[i] + b[j])
        y1 = _times(rest[3 * e + 1], b[i] + ZETA_BAR * b[j])
        y2 = _times(rest[3 * e + 2], b[i] + ZETA * b[j])
        out[i] += y0 + y1 + y2
        out[j] += y0 + ZETA * y1 + ZETA_BAR * y2
    return out


@kernel((_COMPLEX_MATRIX, EDGES))
def lifted_intensities(b: Complex, edges: Index) -> Real:
    """The diagonal of S B B^H S^H, for a matrix B with a row for each vertex."""
    n, rank = b.shape
    out = np.empty(n + 3 * len(edges))
    for v in range(n):
        total = 0.0
        for k in range(rank):
            total += _square(b[v, k])
        out[v] = total
    for e in range(len(edges)):
        i, j = np.uint64(edges[e, 0]), np.uint64(edges[e, 1])
        product = 0j
        for k in range(rank):
            product += b[i, k].conjugate() * b[j, k]
        both = out[i] + out[j]
        out[n + 3 * e] = both + 2 * product.real
        out[n + 3 * e + 1] = both + 2 * (ZETA_BAR * product).real
        out[n + 3 * e + 2] = both + 2 * (ZETA * product).real
    return out


@kernel((_COMPLEX_MATRIX, EDGES, REAL))
def lifted_weigh(b: Complex, edges: Index, weights: Real) -> Complex:
    """S^H diag(weights) S B."""
    n, rank = b.shape
    out = np.empty((n, rank), np.complex128)
    for v in range(n):
        for k in range(rank):
            out[v, k] = _times(weights[v], b[v, k])
    for e in range(len(edges)):
        i, j = np.uint64(edges[e, 0]), np.uint64(edges[e, 1])
        diagonal, coupling = _edge_block(weights, n + 3 * e)
        for k in range(rank):
            left, right = b[i, k], b[j, k]
            out[i, k] += _times(diagonal, left) + coupling * right
            out[j, k] += _times(diagonal, right) + coupling.conjugate() * left
    return out


@kernel((REAL, REAL, FLOAT))
def rice_slopes(m: Real, z: Real, variance: float) -> Real:
    """1 - sqrt(z / m) I1(t) / I0(t), where t = 2 sqrt(z m) / variance."""
    out = np.empty(len(m))
    gain = 2 / variance
    for k in range(len(m)):
        squared = gain * gain * z[k] * m[k]
        # This is t I0(t) / I1(t) to 0.3%, and exact at both ends. Unlike them, it vectorises.
        out[k] = 1 - gain * z[k] / (0.5 + np.sqrt(squared + 0.75 + 1.5 / (1 + 0.19 * squared)))
    return out


@kernel((COMPLEX, REAL, REAL))
def beyond_discs(y: Complex, radii: Real, caps: Real) -> Complex:
    """The part of each entry that lies outside its disc about zero, cut to at most its cap."""
    out = np.empty(len(y), np.complex128)
    for k in range(len(y)):
        size = np.sqrt(_square(y[k]))
        out[k] = _times(min(max(size - radii[k], 0.0), caps[k]) / (size + 1e-300), y[k])
    return out


@kernel((REAL, REAL_MATRIX, REAL_MATRIX, REAL, INT, FLOAT))
def two_loop(
    gradient: Real, steps: Real, changes: Real, curvatures: Real, count: int, scale: float
) -> Real:
    """Minus the L-BFGS inverse Hessian, grown from `scale` times the identity, times `gradient`.

    Pair number p, of `count` so far, is in row p modulo the number of rows.
    """
    rows = len(curvatures)
    kept = min(count, rows)
    out, shares = np.empty(len(gradient)), np.empty(rows)
    for k in range(len(out)):
        out[k] = -gradient[k]
    for age in range(kept):
        row, total = np.uint64((count - 1 - age) % rows), 0.0
        for k in range(len(out)):
            total += steps[row, k] * out[k]
        shares[row] = total = total / curvatures[row]
        for k in range(len(out)):
            out[k] -= total * changes[row, k]
    for k in range(len(out)):
        out[k] *= scale
    for age in range(kept - 1, -1, -1):
        row, total = np.uint64((count - 1 - age) % rows), 0.0
        for k in range(len(out)):
            total += changes[row, k] * out[k]
        total = shares[row] - total / curvatures[row]
        for k in range(len(out)):
            out[k] += total * steps[row, k]
    return out
