"""Loops over edge lists. An edge list is an (E, 2) array of vertices in range(n)."""

from typing import Any

import numpy as np
from numba import types

from tasks.kernels.edges import ends, squared_modulus
from tasks.kernels.jit import (
    COMPLEX,
    COMPLEX_OUT,
    EDGES,
    FLOAT,
    INDEX,
    INT,
    MASK,
    MASK_OUT,
    REAL,
    Complex,
    Index,
    Mask,
    Real,
    kernel,
)

__all__ = ["cut_sizes", "induced_edges", "skip_through_pairs", "surviving_vertices"]

_EDGES_OUT = types.int64[:, ::1]
_INDEX_OUT = types.int64[::1]
#: A sort key holds the edge's number in this many low bits, and its strength in those above.
_EDGE_BITS = 32


@kernel((INT, REAL, FLOAT, _EDGES_OUT))
def _write_pairs(n: int, exponentials: Real, rate: float, edges: Index) -> int:
    """Write the pairs of `skip_through_pairs` to `edges`, and return their number."""
    i = 0
    j = 0
    longest_gap = float(n) * n  # This passes every pair, and keeps the integer from overflowing.
    for count in range(len(exponentials)):
        j += 1 + int(min(exponentials[count] / rate, longest_gap))
        while j >= n and i < n - 1:
            # Carry the excess into the next row, whose first pair is (i, i + 1).
            i += 1
            j += i + 1 - n
        if i >= n - 1:
            return count
        edges[count, 0] = i
        edges[count, 1] = j
    return len(exponentials)


def skip_through_pairs(n: int, exponentials: Real, rate: float) -> Index:
    """Pairs i < j in order, with geometric gaps, until the pairs or the exponentials run out.

    Each gap skips floor(exponential / rate) pairs.
    """
    edges = np.empty((len(exponentials), 2), np.int64)
    count = _write_pairs(n, exponentials, rate, edges)
    return edges[:count]


@kernel((MASK, EDGES, COMPLEX, _INDEX_OUT, _EDGES_OUT, COMPLEX_OUT))
def _write_induced_edges(
    keep: Mask, edges: Index, values: Complex, new_numbers: Index, kept: Index, kept_values: Complex
) -> int:
    """Write the results of `induced_edges`, and return the number of edges that are kept."""
    vertex_count = 0
    for v in range(len(keep)):
        new_numbers[v] = vertex_count if keep[v] else -1
        vertex_count += keep[v]
    count = 0
    for e in range(len(edges)):
        old_i, old_j = ends(edges, e)
        i, j = new_numbers[old_i], new_numbers[old_j]
        # An edge that is not kept is overwritten by the next, which avoids a branch.
        kept[count, 0] = i
        kept[count, 1] = j
        kept_values[count] = values[e]
        count += (i >= 0) & (j >= 0)
    return count


def induced_edges(keep: Mask, edges: Index, values: Complex) -> tuple[Index, Complex]:
    """The edges between kept vertices, with the vertices renumbered, and the edges' values."""
    new_numbers = np.empty(len(keep), np.int64)
    kept = np.empty(edges.shape, np.int64)
    kept_values = np.empty(len(edges), np.complex128)
    count = _write_induced_edges(keep, edges, values, new_numbers, kept, kept_values)
    return kept[:count], kept_values[:count]


@kernel((COMPLEX, _INDEX_OUT))
def _write_sort_keys(products: Complex, keys: Index) -> None:
    """Write integers that sort the edges by the modulus of their products, and then by number."""
    # Photon counts tie exactly. Rounding to single precision keeps them tied under any rescaling,
    # and the bits of a positive number sort as its value does.
    for e in range(len(products)):
        bits: Any = np.float32(np.sqrt(squared_modulus(products[e]))).view(np.int32)
        keys[e] = (np.int64(bits) << _EDGE_BITS) | e


@kernel((EDGES, INDEX, INT, MASK_OUT))
def _remove_weakest(edges: Index, keys: Index, removals: int, alive: Mask) -> None:
    """Write the result of `surviving_vertices` to `alive`, given the sorted keys."""
    for v in range(len(alive)):
        alive[v] = True
    for position in range(len(keys)):
        if removals == 0:
            break
        e = keys[position] & ((1 << _EDGE_BITS) - 1)
        i, j = ends(edges, e)
        if alive[i] & alive[j]:
            alive[i] = False
            alive[j] = False
            removals -= 1


def surviving_vertices(n: int, edges: Index, products: Complex, removals: int) -> Mask:
    """Remove both ends of the weakest edge that is still present, `removals` times."""
    keys = np.empty(len(edges), np.int64)
    _write_sort_keys(products, keys)
    keys.sort()
    alive = np.empty(n, bool)
    _remove_weakest(edges, keys, removals, alive)
    return alive


def cut_sizes(order: Index, edges: Index) -> Index:
    """For i = 1, ..., n - 1, how many edges leave the first i vertices of `order`."""
    n = len(order)
    rank = np.empty(n, np.int64)
    rank[order] = np.arange(n)
    i, j = rank[edges.T]
    # An edge joins the cut at its earlier end, and leaves the cut at its later end.
    joining = np.bincount(np.minimum(i, j), minlength=n)
    leaving = np.bincount(np.maximum(i, j), minlength=n)
    return np.cumsum(joining - leaving)[:-1]
