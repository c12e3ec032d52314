"""Connected components by union-find, and phases multiplied along a spanning forest.

`parent` is the union-find array. It holds each vertex's parent, and at a root it holds minus the
size of the root's set. Work arrays hold 32-bit integers, so that more of them fit the cache.

Several loops write an entry at the end of a list and then add a truth value to the list's length.
This replaces a branch that the processor could not predict.
"""

from typing import Any

import numpy as np
from numba import types

from tasks.kernels.edges import binary_exponent, ends, real_times, squared_modulus
from tasks.kernels.jit import (
    COMPLEX,
    COMPLEX_OUT,
    EDGES,
    MASK,
    MASK_OUT,
    Complex,
    Index,
    Mask,
    helper,
    kernel,
)

__all__ = ["largest_component", "propagate_phases", "spanning_phases"]

_INTEGERS = types.int32[::1]
_TRIPLES = types.int32[:, ::1]

#: Edges are sorted into octaves by the modulus of their products, which are in units of a typical
#: reading. The first octave holds all from 2^8 up, and the last all that is far below rounding.
_TOP_EXPONENT = 8
_OCTAVES = 72

# The columns of the array `tree`, which has a row for each vertex.
_DEGREE, _HALF_EDGES, _NEIGHBOURS = range(3)


@helper
def _find_root(parent: Any, vertex: Any) -> Any:
    """The root of a vertex's set. The path to it is halved on the way."""
    v = np.uint32(vertex)  # An unsigned index needs no test for a negative value.
    while parent[v] >= 0:
        grandparent = parent[np.uint32(parent[v])]
        if grandparent >= 0:
            parent[v] = grandparent
        v = np.uint32(parent[v])
    return v


@helper
def _join(parent: Any, first: Any, second: Any) -> bool:
    """Put the smaller of two vertices' sets under the larger, and return whether they were two."""
    i = _find_root(parent, first)
    j = _find_root(parent, second)
    if i == j:
        return False
    if parent[i] > parent[j]:
        i, j = j, i
    parent[i] += parent[j]
    parent[j] = i
    return True


@helper
def _mark_largest_set(parent: Any, members: Mask) -> None:
    """Write whether each vertex is in the largest set."""
    largest_root = -1
    largest_size = 0
    for v in range(len(parent)):
        root = _find_root(parent, v)
        if -parent[root] > largest_size:
            largest_root = root
            largest_size = -parent[root]
    for v in range(len(parent)):
        members[v] = _find_root(parent, v) == largest_root


@kernel((EDGES, _INTEGERS, MASK_OUT))
def _mark_largest_component(edges: Index, parent: Any, members: Mask) -> None:
    """Write the result of `largest_component` to `members`."""
    for v in range(len(parent)):
        parent[v] = -1
    for e in range(len(edges)):
        _join(parent, edges[e, 0], edges[e, 1])
    _mark_largest_set(parent, members)


def largest_component(n: int, edges: Index) -> Mask:
    """The largest connected component. Among equals, it is the one with the lowest vertex."""
    members = np.empty(n, bool)
    _mark_largest_component(edges, np.empty(n, np.int32), members)
    return members


@helper
def _sort_strongest_first(
    alive: Mask, edges: Index, products: Complex, octaves: Any, starts: Any, rows: Any
) -> int:
    """Write a row (i, j, e) for each edge, by a counting sort on the octave of its product.

    Edges that carry no phase come last. Returns the number of the others.
    """
    for k in range(_OCTAVES + 2):
        starts[k] = 0
    for e in range(len(edges)):
        i, j = ends(edges, e)
        squared = squared_modulus(products[e])
        exponent = binary_exponent(squared) >> 1
        carries_phase = (squared > 0) & alive[i] & alive[j]
        octave = min(max(_TOP_EXPONENT - exponent, 0), _OCTAVES - 1) if carries_phase else _OCTAVES
        octaves[e] = octave
        starts[octave + 1] += 1
    for k in range(_OCTAVES):
        starts[k + 1] += starts[k]
    count = starts[_OCTAVES]
    for e in range(len(edges)):
        own_octave = np.uint32(octaves[e])
        row = np.uint32(starts[own_octave])
        starts[own_octave] += 1
        rows[row, 0], rows[row, 1], rows[row, 2] = edges[e, 0], edges[e, 1], e
    return count


@helper
def _keep_spanning_forest(parent: Any, rows: Any) -> int:
    """Kruskal's algorithm: move the rows that join two sets to the front, and count them."""
    for v in range(len(parent)):
        parent[v] = -1
    count = 0
    for row in range(len(rows)):
        i, j, e = rows[row, 0], rows[row, 1], rows[row, 2]
        rows[count, 0], rows[count, 1], rows[count, 2] = i, j, e
        count += _join(parent, np.int64(i), np.int64(j))
    return count


@helper
def _order_from_leaves(forest: Any, tree: Any, leaves: Any) -> None:
    """Remove leaves one at a time, and rewrite the rows as (leaf, neighbour, half edge) in turn.

    The half edge is 2 e at the first end of edge e, and 2 e + 1 at the second. `tree` starts at 0.
    """
    # Each vertex keeps its degree, and the XOR of its half edges and of its neighbours. At a leaf
    # those are its one half edge and its one neighbour, so no adjacency lists are needed.
    for row in range(len(forest)):
        for end in range(2):
            v = np.uint32(forest[row, end])
            tree[v, _DEGREE] += 1
            tree[v, _HALF_EDGES] ^= 2 * forest[row, 2] + end
            tree[v, _NEIGHBOURS] ^= forest[row, 1 - end]
    queued = 0
    for vertex in range(len(tree)):
        leaves[queued] = vertex
        queued += tree[vertex, _DEGREE] == 1
    visited = 0
    written = 0
    while visited < queued:
        leaf = leaves[visited]
        visited += 1
        if tree[leaf, _DEGREE] == 1:  # The last vertex of each tree has degree 0 by now.
            half_edge = tree[leaf, _HALF_EDGES]
            neighbour = np.uint32(tree[leaf, _NEIGHBOURS])
            forest[written, 0], forest[written, 1], forest[written, 2] = leaf, neighbour, half_edge
            written += 1
            tree[neighbour, _DEGREE] -= 1
            tree[neighbour, _HALF_EDGES] ^= half_edge ^ 1
            tree[neighbour, _NEIGHBOURS] ^= leaf
            leaves[queued] = neighbour
            queued += tree[neighbour, _DEGREE] == 1


@kernel((MASK, EDGES, COMPLEX, _INTEGERS, _TRIPLES, _TRIPLES, COMPLEX_OUT, MASK_OUT))
def _propagate(
    alive: Mask,
    edges: Index,
    products: Complex,
    work: Any,
    rows: Any,
    tree: Any,
    phases: Complex,
    members: Mask,
) -> float:
    """Write the `phases` and `members` of `spanning_phases`, and return the median modulus."""
    n = len(alive)
    # The three stages use `work` one after another.
    starts = work[: _OCTAVES + 2]
    octaves = work[_OCTAVES + 2 :]
    usable = _sort_strongest_first(alive, edges, products, octaves, starts, rows)
    median = products[rows[usable // 2, 2]] if usable else 0j

    parent = work[:n]
    forest = rows[: _keep_spanning_forest(parent, rows[:usable])]
    _mark_largest_set(parent, members)

    _order_from_leaves(forest, tree, work)
    for v in range(n):
        phases[v] = 1
        members[v] = members[v] & alive[v]
    # In the reverse order, each leaf comes after its neighbour.
    for row in range(len(forest) - 1, -1, -1):
        leaf, neighbour, half_edge = forest[row, 0], forest[row, 1], forest[row, 2]
        product = products[half_edge >> 1]
        sign = 2 * (half_edge & 1) - 1  # The product is conjugated if the leaf is the first end.
        phase = phases[neighbour] * complex(product.real, product.imag * sign)
        phases[leaf] = real_times(1 / np.sqrt(squared_modulus(phase)), phase)
    return np.sqrt(squared_modulus(median))


def propagate_phases(alive: Mask, edges: Index, products: Complex) -> tuple[Complex, Mask]:
    """Multiply relative phases along a spanning forest of the strongest edges.

    Returns each vertex's phase, up to one factor for each component, and the largest component.
    """
    phases, members, _ = spanning_phases(alive, edges, products)
    return phases, members


def spanning_phases(alive: Mask, edges: Index, products: Complex) -> tuple[Complex, Mask, float]:
    """As `propagate_phases`, with the median modulus of the usable products, to a factor of 2."""
    n = len(alive)
    work = np.empty(max(n, len(edges)) + _OCTAVES + 2, np.int32)
    rows = np.empty((len(edges), 3), np.int32)
    tree = np.zeros((n, 3), np.int32)
    phases = np.empty(n, np.complex128)
    members = np.empty(n, bool)
    median = _propagate(alive, edges, products, work, rows, tree, phases, members)
    return phases, members, median
