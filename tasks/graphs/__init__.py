"""Graphs on the vertices, as (E, 2) arrays of edges."""

import math

import numpy as np
from numpy.typing import ArrayLike

from tasks import kernels
from tasks.arrays import Index, finite_array, whole_number
from tasks.graphs import models, ramanujan, shifts, spectra
from tasks.parts import Part, Registry
from tasks.seeds import Seed

GRAPHS = Registry(
    "graph",
    {
        "erdos_renyi": Part(models.erdos_renyi, models.check_erdos_renyi),
        "regular": Part(models.regular, models.check_regular),
        "expander": Part(models.expander, models.check_expander),
        "ramanujan": Part(ramanujan.ramanujan, ramanujan.check),
        "complete": Part(models.complete, models.check_complete, size=lambda n, c: n * (n - 1) / 2),
        "shifts": Part(shifts.shifts, shifts.check),
    },
)


def draw_edges(graph: Part, n: int, c: float, rng: np.random.Generator) -> Index:
    graph.check(n, c)
    if c == 0:
        return np.empty((0, 2), np.int64)
    return np.ascontiguousarray(graph.draw(n, c, rng), dtype=np.int64)


def draw_graph(kind: str, n: int, c: float, *, rng: Seed = None) -> Index:
    """The (E, 2) edges of a graph on n vertices with mean degree c.

    >>> draw_graph("ramanujan", 120, 14).shape
    (840, 2)
    """
    if not 0 <= c < math.inf:
        raise ValueError(f"c must be a finite number of at least 0, not {c!r}.")
    return draw_edges(GRAPHS.named(kind), whole_number(n, "n", 1), c, np.random.default_rng(rng))


def spectral_gap(n: int, edges: ArrayLike) -> float:
    """The second eigenvalue of the normalised Laplacian: 0 if the graph is not connected.

    >>> round(spectral_gap(3, [(0, 1), (1, 2), (0, 2)]), 9)
    1.5
    """
    n = whole_number(n, "n", 2)
    pairs = checked_edges(edges, n)
    return spectra.connected_gap(n, pairs) if kernels.largest_component(n, pairs).all() else 0.0


def checked_edges(edges: ArrayLike, n: int) -> Index:
    """Copy a user's edges, refusing anything but a simple graph on range(n)."""
    array = finite_array(edges, "edges")
    if array.shape in ((0,), (0, 2)):
        return np.empty((0, 2), np.int64)
    if array.ndim != 2 or array.shape[1] != 2:
        raise ValueError(f"edges has shape {array.shape}, but must be (E, 2), a row for each edge.")
    if array.dtype.kind in "bc" or (array != np.round(array)).any():
        raise ValueError("edges must hold integer vertex numbers.")

    def refuse(rows: Index, fault: str) -> None:
        if len(rows):
            i, j = array[rows[0]]
            raise ValueError(f"edges[{rows[0]}] = ({i:.0f}, {j:.0f}) {fault}")

    outside = ((array < 0) | (array >= n)).any(axis=1)
    refuse(np.flatnonzero(outside), f"is out of range. Vertices are numbered 0 to {n - 1}.")
    pairs = np.array(array, dtype=np.int64, order="C")
    refuse((pairs[:, 0] == pairs[:, 1]).nonzero()[0], "is a self-loop. Remove it.")
    repeated = np.ones(len(pairs), bool)
    repeated[np.unique(pairs.min(axis=1) * n + pairs.max(axis=1), return_index=True)[1]] = False
    refuse(repeated.nonzero()[0], "is a repeated edge. List each once, in one direction.")
    return pairs
