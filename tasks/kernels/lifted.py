"""The inner loops of the convex solvers."""

import numpy as np
from numba import types

from tasks.kernels.edges import SINE, square, times
from tasks.kernels.jit import (
    COMPLEX,
    COMPLEX_OUT,
    EDGES,
    REAL,
    REAL_OUT,
    Complex,
    Index,
    Real,
    kernel,
    read_only,
)

__all__ = ["beyond_discs", "lifted_intensities", "lifted_weigh"]

_MATRIX = read_only(types.complex128, 2)


@kernel((_MATRIX, EDGES, REAL_OUT))
def _intensities(b: Complex, edges: Index, out: Real) -> None:
    n, rank = b.shape
    for v in range(n):
        total = 0.0
        for k in range(rank):
            total += square(b[v, k])
        out[v] = total
    for e in range(len(edges)):
        i, j = edges[e, 0], edges[e, 1]
        product = 0j
        for k in range(rank):
            product += b[i, k].conjugate() * b[j, k]
        both = out[i] + out[j]
        out[n + 3 * e] = both + 2 * product.real
        out[n + 3 * e + 1] = both - product.real + 2 * SINE * product.imag
        out[n + 3 * e + 2] = both - product.real - 2 * SINE * product.imag


def lifted_intensities(b: Complex, edges: Index) -> Real:
    """The diagonal of S B B^H S^H, for a matrix B with a row for each vertex."""
    out = np.empty(len(b) + 3 * len(edges))
    _intensities(b, edges, out)
    return out


@kernel((_MATRIX, EDGES, REAL, types.complex128[:, ::1]))
def _add_edges(b: Complex, edges: Index, weights: Real, out: Complex) -> None:
    for e in range(len(edges)):
        i, j = edges[e, 0], edges[e, 1]
        # The edge's 2 x 2 block of S^H diag(weights) S: its diagonal, and its entry (i, j).
        w0, w1, w2 = weights[3 * e], weights[3 * e + 1], weights[3 * e + 2]
        diagonal, coupling = w0 + w1 + w2, complex(w0 - 0.5 * (w1 + w2), SINE * (w2 - w1))
        for k in range(b.shape[1]):
            left, right = b[i, k], b[j, k]
            out[i, k] += times(diagonal, left) + coupling * right
            out[j, k] += times(diagonal, right) + coupling.conjugate() * left


def lifted_weigh(b: Complex, edges: Index, weights: Real) -> Complex:
    """S^H diag(weights) S B."""
    out = (b.view(np.float64) * weights[: len(b), None]).view(np.complex128)
    _add_edges(b, edges, weights[len(b) :], out)
    return out


@kernel((COMPLEX, REAL, REAL, COMPLEX_OUT))
def _beyond(y: Complex, radii: Real, caps: Real, out: Complex) -> None:
    for k in range(len(y)):
        size = np.sqrt(square(y[k]))
        out[k] = times(min(max(size - radii[k], 0.0), caps[k]) / (size + 1e-300), y[k])


def beyond_discs(y: Complex, radii: Real, caps: Real) -> Complex:
    """The part of each entry that lies outside its disc about zero, cut to at most its cap."""
    out = np.empty(len(y), np.complex128)
    _beyond(y, radii, caps, out)
    return out
