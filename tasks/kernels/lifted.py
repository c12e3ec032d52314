"""The inner loops of the convex solvers, PhaseLift and PhaseMax.

S is the sparse factor of `tasks.kernels.edges`, and B is a matrix with a row for each vertex.
"""

import numpy as np
from numba import types

from tasks.kernels.edges import SINE, ends, real_times, squared_modulus
from tasks.kernels.jit import (
    COMPLEX,
    COMPLEX_OUT,
    EDGES,
    MATRIX,
    REAL,
    REAL_OUT,
    TINY,
    Complex,
    Index,
    Real,
    kernel,
)

__all__ = ["beyond_discs", "lifted_intensities", "lifted_weigh"]


@kernel((MATRIX, EDGES, REAL_OUT))
def _lifted_intensities_into(b: Complex, edges: Index, out: Real) -> None:
    """Write the result of `lifted_intensities` to `out`."""
    n, rank = b.shape
    for v in range(n):
        total = 0.0
        for k in range(rank):
            total += squared_modulus(b[v, k])
        out[v] = total
    for e in range(len(edges)):
        i, j = ends(edges, e)
        product = 0j
        for k in range(rank):
            product += b[i, k].conjugate() * b[j, k]
        at_ends = out[i] + out[j]
        first = n + 3 * e
        out[first] = at_ends + 2 * product.real
        out[first + 1] = at_ends - product.real + 2 * SINE * product.imag
        out[first + 2] = at_ends - product.real - 2 * SINE * product.imag


def lifted_intensities(b: Complex, edges: Index) -> Real:
    """The N entries of the diagonal of S B B^H S^H."""
    out = np.empty(len(b) + 3 * len(edges))
    _lifted_intensities_into(b, edges, out)
    return out


@kernel((MATRIX, EDGES, REAL, types.complex128[:, ::1]))
def _add_edge_terms(b: Complex, edges: Index, weights: Real, out: Complex) -> None:
    """Add to `out` the edges' part of `lifted_weigh`, given their 3 E weights."""
    for e in range(len(edges)):
        i, j = ends(edges, e)
        w0, w1, w2 = weights[3 * e], weights[3 * e + 1], weights[3 * e + 2]
        # The edge adds a 2 x 2 matrix to S^H diag(weights) S, with this diagonal and entry (i, j).
        diagonal = w0 + w1 + w2
        coupling = complex(w0 - 0.5 * (w1 + w2), SINE * (w2 - w1))
        for k in range(b.shape[1]):
            left, right = b[i, k], b[j, k]
            out[i, k] += real_times(diagonal, left) + coupling * right
            out[j, k] += real_times(diagonal, right) + coupling.conjugate() * left


def lifted_weigh(b: Complex, edges: Index, weights: Real) -> Complex:
    """S^H diag(weights) S B, for N weights."""
    n = len(b)
    out = (b.view(np.float64) * weights[:n, None]).view(np.complex128)
    _add_edge_terms(b, edges, weights[n:], out)
    return out


@kernel((COMPLEX, REAL, REAL, COMPLEX_OUT))
def _beyond_discs_into(y: Complex, radii: Real, caps: Real, out: Complex) -> None:
    """Write the result of `beyond_discs` to `out`."""
    for k in range(len(y)):
        modulus = np.sqrt(squared_modulus(y[k]))
        excess = min(max(modulus - radii[k], 0.0), caps[k])
        out[k] = real_times(excess / (modulus + TINY), y[k])


def beyond_discs(y: Complex, radii: Real, caps: Real) -> Complex:
    """The part of each entry that lies outside its disc about zero, cut to at most its cap."""
    out = np.empty(len(y), np.complex128)
    _beyond_discs_into(y, radii, caps, out)
    return out
