"""Which vertices to remove so that the largest component left is small.

The exact problem is NP-hard. Three greedy attacks that suit different graphs each propose a set,
and the most damaging wins.
"""

import heapq

import numpy as np

from tasks import kernels
from tasks.arrays import Index

Neighbours = list[list[int]]


def most_damaging_vertices(n: int, edges: Index, budget: int, rng: np.random.Generator) -> Index:
    """`budget` distinct vertices; `rng` breaks the ties."""
    shuffled = rng.permutation(n)
    relabelled = shuffled.argsort()[edges]
    neighbours: Neighbours = [[] for _ in range(n)]
    for i, j in relabelled.tolist():
        neighbours[i].append(j)
        neighbours[j].append(i)

    def largest_left(removed: list[int]) -> int:
        intact = ~np.isin(relabelled, removed).any(axis=1)
        return int(kernels.largest_component(n, relabelled[intact]).sum())

    proposals = [
        _rebuild_without(neighbours, set(range(n)), budget),
        _rebuild_without(neighbours, _hubs(neighbours, budget), budget),
        _rebuild_without(neighbours, _fences(neighbours, budget), budget),
    ]
    return np.sort(shuffled[min(proposals, key=largest_left)])


def _hubs(neighbours: Neighbours, budget: int) -> set[int]:
    """Take the vertex of highest remaining degree, again and again."""
    degree = [len(around) for around in neighbours]
    heap = sorted((-d, v) for v, d in enumerate(degree))
    removed: set[int] = set()
    while len(removed) < budget:
        seen, v = heapq.heappop(heap)
        if -seen != degree[v]:
            heapq.heappush(heap, (-degree[v], v))
            continue
        removed.add(v)
        for other in neighbours[v]:
            degree[other] -= 1
    return removed


def _fences(neighbours: Neighbours, budget: int) -> set[int]:
    """Cut off the vertex with the fewest remaining neighbours: all that an expander allows."""
    degree = [len(around) for around in neighbours]
    heap = sorted((d, v) for v, d in enumerate(degree))
    removed: set[int] = set()
    while heap and len(removed) < budget:
        _, v = heapq.heappop(heap)
        if v in removed:
            continue
        for fence in set(neighbours[v]) - removed:
            removed.add(fence)
            for other in neighbours[fence]:
                degree[other] -= 1
                heapq.heappush(heap, (degree[other], other))
    spare = [v for v in range(len(neighbours)) if v not in removed]
    return removed.union(spare[: max(budget - len(removed), 0)])


def _rebuild_without(neighbours: Neighbours, removed: set[int], budget: int) -> list[int]:
    """Put back whichever vertex forms the smallest component, until `budget` stay out."""
    parent = list(range(len(neighbours)))
    size = [0] * len(neighbours)  # 0 while a vertex is out.

    def root(v: int) -> int:
        while parent[v] != v:
            parent[v] = parent[parent[v]]
            v = parent[v]
        return v

    def touched(v: int) -> set[int]:
        return {root(other) for other in neighbours[v] if size[other]}

    def put_back(v: int) -> None:
        roots = touched(v) | {v}
        size[v] = 1
        top = max(roots, key=size.__getitem__)
        size[top] = sum(size[r] for r in roots)
        for r in roots:
            parent[r] = top

    for v in range(len(neighbours)):
        if v not in removed:
            put_back(v)
    heap = sorted((0, len(neighbours[v]), v) for v in removed)
    while len(heap) > budget:
        seen, degree, v = heapq.heappop(heap)
        joined = sum(size[r] for r in touched(v))
        # Once a giant forms, every cost changes at each step. Some slack keeps this near O(E).
        if joined > seen * 1.05:
            heapq.heappush(heap, (joined, degree, v))
        else:
            put_back(v)
    return [v for _, _, v in heap]
