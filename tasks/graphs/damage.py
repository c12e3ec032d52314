"""Chooses vertices to remove so that the largest component that remains is small.

The exact problem is NP-hard. Three greedy rules, which suit different graphs, each propose a set of
vertices, and the set that leaves the smallest largest component is taken.
"""

import heapq

import numpy as np

from tasks import kernels
from tasks.arrays import Index

#: For each vertex, the vertices that share an edge with it.
Neighbours = list[list[int]]

#: A vertex is restored although its cost has grown by up to this factor since it was queued. Once
#: a giant component has formed, every cost grows at each step, and queueing every vertex again
#: each time would take quadratic time. A larger factor is faster, and follows the rule less well.
_COST_SLACK = 1.05


def most_damaging_vertices(n: int, edges: Index, budget: int, rng: np.random.Generator) -> Index:
    """`budget` distinct vertices whose removal leaves small components, in increasing order."""
    # The rules break ties by a vertex's number, so the vertices are numbered again at random.
    original_numbers = rng.permutation(n)
    renumbered_edges = original_numbers.argsort()[edges]
    neighbours: Neighbours = [[] for _ in range(n)]
    for i, j in renumbered_edges.tolist():
        neighbours[i].append(j)
        neighbours[j].append(i)

    def largest_component_without(removed: list[int]) -> int:
        is_intact = ~np.isin(renumbered_edges, removed).any(axis=1)
        return int(kernels.largest_component(n, renumbered_edges[is_intact]).sum())

    starts = [
        set(range(n)),
        _highest_degrees(neighbours, budget),
        _neighbours_of_lowest_degrees(neighbours, budget),
    ]
    proposals = [_restore_down_to(budget, neighbours, removed) for removed in starts]
    return np.sort(original_numbers[min(proposals, key=largest_component_without)])


def _highest_degrees(neighbours: Neighbours, budget: int) -> set[int]:
    """Remove the vertex of highest remaining degree, `budget` times."""
    degree = [len(around) for around in neighbours]
    heap = sorted((-d, v) for v, d in enumerate(degree))
    removed: set[int] = set()
    while len(removed) < budget:
        negated_degree, v = heapq.heappop(heap)
        if -negated_degree != degree[v]:  # It has lost a neighbour since it was queued.
            heapq.heappush(heap, (-degree[v], v))
            continue
        removed.add(v)
        for other in neighbours[v]:
            degree[other] -= 1
    return removed


def _neighbours_of_lowest_degrees(neighbours: Neighbours, budget: int) -> set[int]:
    """Isolate the vertex of lowest remaining degree, until at least `budget` are removed.

    An expander has no small cuts, so isolating single vertices is the only damage that it allows.
    """
    degree = [len(around) for around in neighbours]
    heap = sorted((d, v) for v, d in enumerate(degree))
    removed: set[int] = set()
    while heap and len(removed) < budget:
        _, v = heapq.heappop(heap)
        if v in removed:
            continue
        for neighbour in set(neighbours[v]) - removed:
            removed.add(neighbour)
            for other in neighbours[neighbour]:
                degree[other] -= 1
                heapq.heappush(heap, (degree[other], other))
    # If no edge is left before the budget is used up, any other vertices will do.
    shortfall = max(budget - len(removed), 0)
    remaining = [v for v in range(len(neighbours)) if v not in removed]
    return removed.union(remaining[:shortfall])


def _restore_down_to(budget: int, neighbours: Neighbours, removed: set[int]) -> list[int]:
    """Restore the vertex that forms the smallest component, until only `budget` stay removed."""
    # The components are kept as a union-find forest, in which `size` is correct at each root.
    parent = list(range(len(neighbours)))
    size = [0] * len(neighbours)  # It is 0 while a vertex is removed.

    def root(v: int) -> int:
        while parent[v] != v:
            parent[v] = parent[parent[v]]
            v = parent[v]
        return v

    def adjacent_roots(v: int) -> set[int]:
        return {root(other) for other in neighbours[v] if size[other]}

    def restore(v: int) -> None:
        roots = adjacent_roots(v) | {v}
        size[v] = 1
        largest = max(roots, key=size.__getitem__)
        size[largest] = sum(size[r] for r in roots)
        for r in roots:
            parent[r] = largest

    for v in range(len(neighbours)):
        if v not in removed:
            restore(v)
    # A vertex's cost is the total size of the components that it would join.
    heap = sorted((0, len(neighbours[v]), v) for v in removed)
    while len(heap) > budget:
        queued_cost, degree, v = heapq.heappop(heap)
        cost = sum(size[r] for r in adjacent_roots(v))
        if cost > queued_cost * _COST_SLACK:
            heapq.heappush(heap, (cost, degree, v))
        else:
            restore(v)
    return [v for _, _, v in heap]
