"""Eigenproblems on graphs: the spectral gap, the Fiedler vector and the connection Laplacian.

Each wants the top of the spectrum of a normalised adjacency matrix D^(-1/2) A D^(-1/2).
"""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tasks import kernels
from tasks.arrays import Complex, Index, Real

_NOTHING = np.empty(0)
_RESTARTS = 8
# An eigenvalue's error is about the square of the residual; a vector's is proportional to it.
_VALUE_TOLERANCE = 1e-5
_VECTOR_TOLERANCE = 1e-11
# The root of the least eigenvalue measures the noise in the phases. This share of it cannot matter.
_SLACK = 3e-9


def degrees(n: int, edges: Index, weights: Real | None = None) -> Real:
    twice = None if weights is None else np.repeat(weights, 2)
    return np.bincount(edges.ravel(), twice, n).astype(np.float64)


@functools.lru_cache(maxsize=4)
def _fixed_noise(size: int) -> Real:
    return np.random.Generator(np.random.SFC64(0)).random(size) - 0.5


def _start(size: int) -> Real:
    """A generic vector that is the same every time, so that results repeat."""
    return _fixed_noise(max(4096, 1 << size.bit_length()))[:size]


def _top(
    edges: Index,
    weights: NDArray[Any],
    start: NDArray[Any],
    known: Real,
    tolerance: float,
    with_vector: bool,
    slack: float = 0.0,
) -> tuple[float, NDArray[Any]]:
    for _ in range(_RESTARTS):
        value, start, residual = kernels.top_eigenpair(
            edges, weights, start, known, tolerance, with_vector, slack
        )
        if residual <= 10:
            return value, start
        if not with_vector:
            break
    raise ArithmeticError(f"The Lanczos iteration stalled at {residual:.1e} times its tolerance.")


def _second_eigenpair(n: int, edges: Index, with_vector: bool) -> tuple[float, Real]:
    weights, roots = kernels.normalised_weights(n, edges)
    first = roots / (2 * len(edges)) ** 0.5
    tolerance = _VECTOR_TOLERANCE if with_vector else _VALUE_TOLERANCE
    value, vector = _top(edges, weights, _start(n), first, tolerance, with_vector)
    return max(1 - value, 0.0), vector / roots if with_vector else vector


def connected_gap(n: int, edges: Index) -> float:
    """The second eigenvalue of the normalised Laplacian of a graph with no isolated vertex."""
    return _second_eigenpair(n, edges, with_vector=False)[0]


def fiedler_vector(n: int, edges: Index) -> Real:
    """D^(-1/2) u for the second eigenvector u, signed so that its largest entry is positive."""
    vector = _second_eigenpair(n, edges, with_vector=True)[1]
    return vector if vector.max() >= -vector.min() else -vector


def connection_eigenvector(
    n: int,
    edges: Index,
    products: Complex,
    weights: Real | None = None,
    tolerance: float = _VECTOR_TOLERANCE,
    phases: Complex | None = None,
) -> Complex:
    """The first eigenvector of I - D^(-1/2) A D^(-1/2), which has the phases of the coefficients.

    A[i, j] has the edge's weight, or 1, and the phase of b_i conj(b_j): with the product
    conj(b_i) b_j as printed, the eigenvector would hold the conjugate phases. The search starts
    from `phases`, if there is a guess at them.
    """
    sizes, roots = kernels.normalised_weights(n, edges, weights)
    entries = kernels.impose_magnitudes(products.conj(), sizes)
    if phases is not None:
        return _top(edges, entries, phases * roots, _NOTHING, tolerance, True)[1]
    start = _start(2 * n).view(np.complex128)
    return _top(edges, entries, start, _NOTHING, tolerance, True, _SLACK)[1]
