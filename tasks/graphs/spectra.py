"""Eigenproblems on graphs: the spectral gap, the Fiedler vector and the connection Laplacian.

Each needs one of the largest eigenvalues, or its vector, of a normalised adjacency matrix
D^(-1/2) A D^(-1/2).
"""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tasks import kernels
from tasks.arrays import Complex, Index, Real

#: Passed as `excluded` where no eigenvector is to be left out of the search.
_NO_VECTOR = np.empty(0)
#: The tolerances on the residual. An eigenvalue's error is about the square of the residual, but a
#: vector's is proportional to it, so both come out with about ten correct digits.
_VALUE_TOLERANCE = 1e-5
_VECTOR_TOLERANCE = 1e-11
#: The square root of the connection Laplacian's least eigenvalue measures the noise in the phases.
#: A residual that is this share of the noise cannot matter, so the search may stop there.
_NOISE_SHARE = 3e-9
#: The iteration stops on an estimate of its residual. Rounding may leave the true one somewhat
#: larger, so a result is accepted up to this multiple of the tolerance.
_RESIDUAL_MARGIN = 10
#: A search that misses its tolerance starts again from the vector that it found. The limit only
#: keeps a search that has stalled from going on for ever.
_MAX_SEARCHES = 8
#: Starting vectors are cut from a cached one of at least this length, which small graphs share.
_LEAST_CACHED_LENGTH = 4096


def degrees(n: int, edges: Index, weights: Real | None = None) -> Real:
    """The sum of the `weights` (E,) of the edges at each vertex. By default each weighs 1."""
    weight_at_each_end = None if weights is None else np.repeat(weights, 2)
    return np.bincount(edges.ravel(), weight_at_each_end, minlength=n).astype(np.float64)


@functools.lru_cache(maxsize=4)
def _fixed_random_vector(size: int) -> Real:
    """Uniform values from -0.5 to 0.5, drawn from a fixed seed."""
    return np.random.Generator(np.random.SFC64(0)).random(size) - 0.5


def _starting_vector(size: int) -> Real:
    """A random vector that is the same every time, so that results repeat."""
    next_power_of_two = 1 << size.bit_length()
    return _fixed_random_vector(max(_LEAST_CACHED_LENGTH, next_power_of_two))[:size]


def _top_eigenpair(
    edges: Index,
    entries: NDArray[Any],
    start: NDArray[Any],
    tolerance: float,
    *,
    with_vector: bool = True,
    excluded: Real = _NO_VECTOR,
    noise_share: float = 0.0,
) -> tuple[float, NDArray[Any]]:
    """The largest eigenvalue of the Hermitian matrix with these `entries` (E,), and its vector.

    `excluded` is a unit eigenvector to leave out. Without `with_vector`, the vector is empty.
    """
    for _ in range(_MAX_SEARCHES):
        value, vector, residual_over_tolerance = kernels.top_eigenpair(
            edges, entries, start, excluded, tolerance, with_vector, noise_share
        )
        if residual_over_tolerance <= _RESIDUAL_MARGIN:
            return value, vector
        if not with_vector:
            break
        start = vector
    raise ArithmeticError(
        f"The Lanczos iteration stalled at {residual_over_tolerance:.1e} times its tolerance."
    )


def _second_eigenpair(n: int, edges: Index, with_vector: bool) -> tuple[float, Real]:
    """The spectral gap, and if `with_vector` is true, D^(-1/2) times its eigenvector."""
    entries, root_degrees = kernels.normalised_weights(n, edges)
    first_vector = root_degrees / (2 * len(edges)) ** 0.5
    tolerance = _VECTOR_TOLERANCE if with_vector else _VALUE_TOLERANCE
    start = _starting_vector(n)
    value, vector = _top_eigenpair(
        edges, entries, start, tolerance, with_vector=with_vector, excluded=first_vector
    )
    if with_vector:
        vector = vector / root_degrees
    return max(1 - value, 0.0), vector


def connected_gap(n: int, edges: Index) -> float:
    """The second eigenvalue of the normalised Laplacian of a graph with no isolated vertex."""
    gap, _ = _second_eigenpair(n, edges, with_vector=False)
    return gap


def fiedler_vector(n: int, edges: Index) -> Real:
    """D^(-1/2) u for the second eigenvector u, signed so that its largest entry is positive."""
    _, vector = _second_eigenpair(n, edges, with_vector=True)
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

    `products` (E,) holds conj(b_i) b_j for each edge (i, j). A[i, j] has the edge's weight, or 1,
    and the phase of the conjugate, b_i conj(b_j). With the product itself, as the paper prints it,
    the eigenvector would hold the conjugates of the phases. The search starts from `phases` (n,),
    if there is a guess at them.
    """
    magnitudes, root_degrees = kernels.normalised_weights(n, edges, weights)
    entries = kernels.impose_magnitudes(products.conj(), magnitudes)
    if phases is None:
        start = _starting_vector(2 * n).view(np.complex128)
        _, vector = _top_eigenpair(edges, entries, start, tolerance, noise_share=_NOISE_SHARE)
    else:
        _, vector = _top_eigenpair(edges, entries, phases * root_degrees, tolerance)
    return vector
