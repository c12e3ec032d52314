"""Loops over edge lists. An edge list is an (E, 2) array of vertices in range(n)."""

from typing import Any

import numpy as np

from tasks.kernels.jit import (
    COMPLEX,
    COMPLEX_OUT,
    EDGES,
    FLOAT,
    INDEX,
    INT,
    MASK,
    REAL,
    TRIPLES,
    Complex,
    Index,
    Mask,
    Real,
    helper,
    kernel,
    prefetch,
)

__all__ = [
    "cut_sizes",
    "induced_edges",
    "largest_component",
    "propagate_phases",
    "skip_through_pairs",
    "surviving_vertices",
]

_OCTAVES = 72
_AHEAD = 12  # Steps between asking for a cache line and needing it.


@kernel((INT, REAL, FLOAT))
def skip_through_pairs(n: int, exponentials: Real, rate: float) -> Index:
    """Pairs i < j in order, with geometric gaps, until the pairs or the exponentials run out."""
    edges = np.empty((len(exponentials), 2), np.int64)
    i, j, count = 0, 0, 0
    for exponential in exponentials:
        j += 1 + int(min(exponential / rate, float(n) * n))
        while j >= n and i < n - 1:
            i += 1
            j += i + 1 - n
        if i >= n - 1:
            break
        edges[count, 0], edges[count, 1] = i, j
        count += 1
    return edges[:count]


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


@helper
def _largest_set(parent: Any) -> Mask:
    best = -1
    for v in range(len(parent)):
        root = _root(parent, v)
        if best < 0 or parent[root] < parent[best]:
            best = root
    members = np.empty(len(parent), np.bool_)
    for v in range(len(parent)):
        members[v] = _root(parent, v) == best
    return members


@kernel((INT, EDGES))
def largest_component(n: int, edges: Index) -> Mask:
    """The largest connected component; among equals, the one with the lowest vertex."""
    parent = np.full(n, -1, np.int32)
    for e in range(len(edges)):
        _join(parent, edges[e, 0], edges[e, 1])
    return _largest_set(parent)


@kernel((MASK, EDGES, COMPLEX))
def induced_edges(keep: Mask, edges: Index, values: Complex) -> tuple[Index, Complex]:
    """The edges between kept vertices, renumbered, with their values."""
    number = np.empty(len(keep), np.int32)
    count = 0
    for v in range(len(keep)):
        number[v] = count if keep[v] else -1
        count += keep[v]
    kept_edges = np.empty((len(edges), 2), np.int64)
    kept_values = np.empty(len(edges), np.complex128)
    count = 0
    for e in range(len(edges)):
        i, j = number[edges[e, 0]], number[edges[e, 1]]
        kept_edges[count, 0], kept_edges[count, 1], kept_values[count] = i, j, values[e]
        count += i >= 0 and j >= 0
    return kept_edges[:count], kept_values[:count]


@kernel((INT, EDGES, INDEX, INT))
def surviving_vertices(n: int, edges: Index, order: Index, removals: int) -> Mask:
    """Remove both ends of the first edge in `order` that is still present, `removals` times."""
    alive = np.ones(n, np.bool_)
    for e in order:
        if removals == 0:
            break
        i, j = edges[e, 0], edges[e, 1]
        if alive[i] and alive[j]:
            alive[i] = alive[j] = False
            removals -= 1
    return alive


@helper
def _strongest_first(alive: Mask, edges: Index, products: Complex, rows: Any) -> Any:
    """Rows (i, j, e) of the edges that carry phase, by falling size of product to a factor of 2."""
    octave: Any = np.empty(len(edges), np.uint8)
    starts = np.zeros(_OCTAVES + 2, np.int64)
    all_alive = alive.all()
    for e in range(len(edges)):
        size = products[e].real ** 2 + products[e].imag ** 2
        if size > 0 and (all_alive or (alive[edges[e, 0]] and alive[edges[e, 1]])):
            exponent = (np.float64(size).view(np.int64) >> 52) - 1023
            octave[e] = min(max(8 - (exponent >> 1), 0), _OCTAVES - 1)
        else:
            octave[e] = _OCTAVES
        starts[octave[e] + 1] += 1
    for k in range(_OCTAVES):
        starts[k + 1] += starts[k]
    for e in range(len(edges)):
        if octave[e] < _OCTAVES:
            row = starts[octave[e]]
            starts[octave[e]] += 1
            rows[row, 0], rows[row, 1], rows[row, 2] = edges[e, 0], edges[e, 1], e
    return rows[: starts[_OCTAVES]]


@helper
def _spanning_forest(parent: Any, rows: Any) -> Any:
    """Kruskal's algorithm: keep, in place, the rows that join two sets."""
    count, last = 0, len(rows) - 1
    for row in range(len(rows)):
        far, near = min(row + 2 * _AHEAD, last), min(row + _AHEAD, last)
        for end in range(2):
            prefetch(parent, rows[far, end])
            prefetch(parent, parent[rows[near, end]])
        i, j, e = rows[row, 0], rows[row, 1], rows[row, 2]
        rows[count, 0], rows[count, 1], rows[count, 2] = i, j, e
        count += _join(parent, np.int64(i), np.int64(j))
    return rows[:count]


@helper
def _peel(forest: Any, tree: Any) -> None:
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
    leaves = np.empty(len(tree) + 1, np.int32)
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


@kernel((MASK, EDGES, COMPLEX, TRIPLES, TRIPLES, COMPLEX_OUT))
def _propagate(
    alive: Mask, edges: Index, products: Complex, space: Any, tree: Any, phases: Complex
) -> Mask:
    parent = np.full(len(alive), -1, np.int32)
    forest = _spanning_forest(parent, _strongest_first(alive, edges, products, space))
    _peel(forest, tree)
    for row in range(len(forest) - 1, -1, -1):
        coming = max(row - 2 * _AHEAD, 0)
        prefetch(phases, forest[coming, 0])
        prefetch(phases, forest[coming, 1])
        prefetch(products, forest[coming, 2] >> 1)
        v, other, half_edge = forest[row, 0], forest[row, 1], forest[row, 2]
        turn = products[half_edge >> 1]  # Conjugated if v is the edge's first end.
        phase = phases[other] * complex(turn.real, turn.imag * (2 * (half_edge & 1) - 1))
        scale = 1 / np.sqrt(phase.real**2 + phase.imag**2)
        phases[v] = complex(phase.real * scale, phase.imag * scale)
    return _largest_set(parent) & alive


def propagate_phases(alive: Mask, edges: Index, products: Complex) -> tuple[Complex, Mask]:
    """Multiply relative phases along a spanning forest of the strongest edges.

    Returns each vertex's phase, up to one factor a component, and the largest component.
    """
    # NumPy allocates the large arrays because it asks for huge pages, and Numba does not.
    space, tree = np.empty((len(edges), 3), np.int32), np.zeros((len(alive), 3), np.int32)
    phases = np.ones(len(alive), np.complex128)
    return phases, _propagate(alive, edges, products, space, tree, phases)


@kernel((INDEX, EDGES))
def cut_sizes(order: Index, edges: Index) -> Index:
    """For i = 1, ..., n - 1, how many edges leave the first i vertices of `order`."""
    n = len(order)
    rank = np.empty(n, np.int64)
    for position in range(n):
        rank[order[position]] = position
    change = np.zeros(n, np.int64)
    for e in range(len(edges)):
        i, j = rank[edges[e, 0]], rank[edges[e, 1]]
        change[min(i, j)] += 1
        change[max(i, j)] -= 1
    for position in range(1, n):
        change[position] += change[position - 1]
    return change[: n - 1]
