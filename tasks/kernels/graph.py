"""Loops over edge lists. An edge list is an (E, 2) array of vertices in range(n)."""

import numpy as np
from numba import types

from tasks.kernels.jit import (
    COMPLEX,
    COMPLEX_OUT,
    EDGES,
    FLOAT,
    INDEX,
    INT,
    MASK,
    REAL,
    Complex,
    Index,
    Mask,
    Real,
    kernel,
)

__all__ = ["cut_sizes", "induced_edges", "skip_through_pairs", "surviving_vertices"]

_EDGES_OUT, _INDEX_OUT = types.int64[:, ::1], types.int64[::1]


@kernel((INT, REAL, FLOAT, _EDGES_OUT))
def _skip(n: int, exponentials: Real, rate: float, edges: Index) -> int:
    i, j = 0, 0
    for count in range(len(exponentials)):
        j += 1 + int(min(exponentials[count] / rate, float(n) * n))
        while j >= n and i < n - 1:
            i += 1
            j += i + 1 - n
        if i >= n - 1:
            return count
        edges[count, 0], edges[count, 1] = i, j
    return len(exponentials)


def skip_through_pairs(n: int, exponentials: Real, rate: float) -> Index:
    """Pairs i < j in order, with geometric gaps, until the pairs or the exponentials run out."""
    edges = np.empty((len(exponentials), 2), np.int64)
    return edges[: _skip(n, exponentials, rate, edges)]


@kernel((MASK, EDGES, COMPLEX, _INDEX_OUT, _EDGES_OUT, COMPLEX_OUT))
def _induce(
    keep: Mask, edges: Index, values: Complex, number: Index, kept: Index, kept_values: Complex
) -> int:
    count = 0
    for v in range(len(keep)):
        number[v] = count if keep[v] else -1
        count += keep[v]
    count = 0
    for e in range(len(edges)):
        i, j = number[edges[e, 0]], number[edges[e, 1]]
        kept[count, 0], kept[count, 1], kept_values[count] = i, j, values[e]
        count += (i >= 0) & (j >= 0)
    return count


def induced_edges(keep: Mask, edges: Index, values: Complex) -> tuple[Index, Complex]:
    """The edges between kept vertices, renumbered, with their values."""
    kept, kept_values = np.empty(edges.shape, np.int64), np.empty(len(edges), np.complex128)
    count = _induce(keep, edges, values, np.empty(len(keep), np.int64), kept, kept_values)
    return kept[:count], kept_values[:count]


@kernel((COMPLEX, _INDEX_OUT))
def _keys(products: Complex, keys: Index) -> None:
    # Photon counts tie exactly. Single precision keeps them tied under any rescaling, and its
    # bits sort like its values, with room below them for the edge's number.
    for e in range(len(products)):
        real, imag = products[e].real, products[e].imag
        keys[e] = np.int64(np.float32(np.sqrt(real * real + imag * imag)).view(np.int32)) << 32 | e


@kernel((EDGES, INDEX, INT, types.boolean[::1]))
def _remove(edges: Index, keys: Index, removals: int, alive: Mask) -> None:
    for v in range(len(alive)):
        alive[v] = True
    for position in range(len(keys)):
        if removals == 0:
            break
        e = keys[position] & 0xFFFFFFFF
        i, j = edges[e, 0], edges[e, 1]
        if alive[i] & alive[j]:
            alive[i] = alive[j] = False
            removals -= 1


def surviving_vertices(n: int, edges: Index, products: Complex, removals: int) -> Mask:
    """Remove both ends of the weakest edge that is still present, `removals` times."""
    keys, alive = np.empty(len(edges), np.int64), np.empty(n, bool)
    _keys(products, keys)
    keys.sort()
    _remove(edges, keys, removals, alive)
    return alive


def cut_sizes(order: Index, edges: Index) -> Index:
    """For i = 1, ..., n - 1, how many edges leave the first i vertices of `order`."""
    n = len(order)
    rank = np.empty(n, np.int64)
    rank[order] = np.arange(n)
    i, j = rank[edges.T]
    opened, closed = np.bincount(np.minimum(i, j), None, n), np.bincount(np.maximum(i, j), None, n)
    return np.cumsum(opened - closed)[:-1]
