"""Union-find: components, and phases multiplied along a spanning forest."""

from typing import Any

import numpy as np
from numba import types

from tasks.kernels.jit import (
    COMPLEX,
    COMPLEX_OUT,
    EDGES,
    MASK,
    Complex,
    Index,
    Mask,
    helper,
    kernel,
    prefetch,
    routine,
)

__all__ = ["largest_component", "propagate_phases", "spanning_phases"]

_NUMBERS, _TRIPLES, _MASK_OUT = types.int32[::1], types.int32[:, ::1], types.boolean[::1]
_OCTAVES = 72
_AHEAD = 12  # Steps between asking for a cache line and needing it.


@helper
def _root(parent: Any, v: int) -> int:
    """Union-find with path halving. A root holds minus the size of its set."""
    while parent[v] >= 0:
        if parent[parent[v]] >= 0:
            parent[v] = parent[parent[v]]
        v = parent[v]
    return v


@helper
def _join(parent: Any, i: int, j: int) -> bool:
    i, j = _root(parent, i), _root(parent, j)
    if i == j:
        return False
    if parent[i] > parent[j]:
        i, j = j, i
    parent[i] += parent[j]
    parent[j] = i
    return True


@routine((_NUMBERS, _MASK_OUT))
def _largest_set(parent: Any, members: Mask) -> None:
    best, size = -1, 0
    for v in range(len(parent)):
        root = _root(parent, v)
        if parent[root] < size:
            best, size = root, parent[root]
    for v in range(len(parent)):
        members[v] = _root(parent, v) == best


@kernel((EDGES, _NUMBERS, _MASK_OUT))
def _components(edges: Index, parent: Any, members: Mask) -> None:
    for v in range(len(parent)):
        parent[v] = -1
    for e in range(len(edges)):
        _join(parent, edges[e, 0], edges[e, 1])
    _largest_set(parent, members)


def largest_component(n: int, edges: Index) -> Mask:
    """The largest connected component; among equals, the one with the lowest vertex."""
    members = np.empty(n, bool)
    _components(edges, np.empty(n, np.int32), members)
    return members


@routine((MASK, EDGES, COMPLEX, _NUMBERS, _NUMBERS, _TRIPLES))
def _strongest_first(
    alive: Mask, edges: Index, products: Complex, octaves: Any, starts: Any, rows: Any
) -> int:
    """Rows (i, j, e) of the edges that carry phase, by falling size of product to a factor of 2."""
    for k in range(_OCTAVES + 2):
        starts[k] = 0
    for e in range(len(edges)):
        size = products[e].real * products[e].real + products[e].imag * products[e].imag
        exponent = (np.float64(size).view(np.int64) >> 52) - 1023
        carries = (size > 0) & alive[edges[e, 0]] & alive[edges[e, 1]]
        octaves[e] = min(max(8 - (exponent >> 1), 0), _OCTAVES - 1) if carries else _OCTAVES
        starts[octaves[e] + 1] += 1
    for k in range(_OCTAVES):
        starts[k + 1] += starts[k]
    count = starts[_OCTAVES]
    for e in range(len(edges)):
        octave = octaves[e]
        row = starts[octave]
        starts[octave] += 1
        rows[row, 0], rows[row, 1], rows[row, 2] = edges[e, 0], edges[e, 1], e
    return count


@routine((_NUMBERS, _TRIPLES))
def _spanning_forest(parent: Any, rows: Any) -> int:
    """Kruskal's algorithm: keep, in place, the rows that join two sets, and count them."""
    for v in range(len(parent)):
        parent[v] = -1
    count, last = 0, len(rows) - 1
    for row in range(len(rows)):
        far, near = min(row + 2 * _AHEAD, last), min(row + _AHEAD, last)
        for end in range(2):
            prefetch(parent, rows[far, end])
            prefetch(parent, parent[rows[near, end]])
        i, j, e = rows[row, 0], rows[row, 1], rows[row, 2]
        rows[count, 0], rows[count, 1], rows[count, 2] = i, j, e
        count += _join(parent, np.int64(i), np.int64(j))
    return count


@routine((_TRIPLES, _TRIPLES, _NUMBERS))
def _peel(forest: Any, tree: Any, leaves: Any) -> None:
    """Rewrite the rows as (leaf, neighbour, 2 e + its end of e), in the order that leaves fall."""
    # A vertex keeps its tree degree and the XOR of its tree edges and neighbours. At a leaf those
    # are the one edge and neighbour, so no adjacency lists are needed.
    for row in range(len(forest)):
        for end in range(2):
            prefetch(tree, 3 * forest[min(row + 2 * _AHEAD, len(forest) - 1), end])
            v = forest[row, end]
            tree[v, 0] += 1
            tree[v, 1] ^= 2 * forest[row, 2] + end
            tree[v, 2] ^= forest[row, 1 - end]
    count = 0
    for v in range(len(tree)):
        leaves[count] = v
        count += tree[v, 0] == 1
    position = row = 0
    while position < count:
        prefetch(tree, 3 * leaves[min(position + 2 * _AHEAD, count - 1)])
        prefetch(tree, 3 * tree[leaves[min(position + _AHEAD, count - 1)], 2])
        v = leaves[position]
        position += 1
        if tree[v, 0] == 1:  # The last vertex of each tree has degree 0 by now.
            half_edge, other = tree[v, 1], tree[v, 2]
            forest[row, 0], forest[row, 1], forest[row, 2] = v, other, half_edge
            row += 1
            tree[other, 0] -= 1
            tree[other, 1] ^= half_edge ^ 1
            tree[other, 2] ^= v
            leaves[count] = other
            count += tree[other, 0] == 1


@kernel((MASK, EDGES, COMPLEX, _NUMBERS, _TRIPLES, _TRIPLES, COMPLEX_OUT, _MASK_OUT))
def _propagate(
    alive: Mask,
    edges: Index,
    products: Complex,
    space: Any,
    rows: Any,
    tree: Any,
    phases: Complex,
    members: Mask,
) -> float:
    n = len(alive)
    count = _strongest_first(alive, edges, products, space[_OCTAVES + 2 :], space, rows)
    middle = products[rows[count // 2, 2]] if count else 0j
    forest = rows[: _spanning_forest(space[:n], rows[:count])]
    _largest_set(space[:n], members)
    _peel(forest, tree, space)
    for v in range(n):
        phases[v], members[v] = 1, members[v] & alive[v]
    for row in range(len(forest) - 1, -1, -1):
        coming = max(row - 2 * _AHEAD, 0)
        prefetch(phases, forest[coming, 0])
        prefetch(phases, forest[coming, 1])
        prefetch(products, forest[coming, 2] >> 1)
        v, other, half_edge = forest[row, 0], forest[row, 1], forest[row, 2]
        turn = products[half_edge >> 1]  # Conjugated if v is the edge's first end.
        phase = phases[other] * complex(turn.real, turn.imag * (2 * (half_edge & 1) - 1))
        scale = 1 / np.sqrt(phase.real * phase.real + phase.imag * phase.imag)
        phases[v] = complex(phase.real * scale, phase.imag * scale)
    return np.sqrt(middle.real * middle.real + middle.imag * middle.imag)


def propagate_phases(alive: Mask, edges: Index, products: Complex) -> tuple[Complex, Mask]:
    """Multiply relative phases along a spanning forest of the strongest edges.

    Returns each vertex's phase, up to one factor a component, and the largest component.
    """
    return spanning_phases(alive, edges, products)[:2]


def spanning_phases(alive: Mask, edges: Index, products: Complex) -> tuple[Complex, Mask, float]:
    """`propagate_phases`, and within a factor of 2 the median size of a product that it can use."""
    n, count = len(alive), len(edges)
    space = np.empty(max(n, count) + _OCTAVES + 2, np.int32)
    rows, tree = np.empty((count, 3), np.int32), np.zeros((n, 3), np.int32)
    phases, members = np.empty(n, np.complex128), np.empty(n, bool)
    return phases, members, _propagate(alive, edges, products, space, rows, tree, phases, members)
