"""Graphs on the vertices, as (E, 2) arrays of edges."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from tasks import kernels
from tasks.arrays import Index, Mask, finite_array, whole_number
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
    """Check that the graph exists, and draw its (E, 2) edges. With c = 0 there are none."""
    graph.check(n, c)
    if c == 0:
        return np.empty((0, 2), np.int64)
    return np.ascontiguousarray(graph.draw(n, c, rng), dtype=np.int64)


def draw_graph(kind: str, n: int, c: float, *, rng: Seed = None) -> Index:
    """Draw the edges of a graph on n vertices with mean degree c.

    Parameters
    ----------
    kind : str
        The name of a model in `tasks.graphs.GRAPHS`: "erdos_renyi", "regular", "expander",
        "ramanujan", "complete" or "shifts".
    n : int
        The number of vertices.
    c : float
        The mean degree. With 0 there are no edges, except that "complete" needs c above 0.
    rng : int or numpy.random.Generator, optional
        The seed or generator. By default each call draws another graph.

    Returns
    -------
    int ndarray of shape (E, 2)
        A row for each edge. The vertices are numbered from 0, and there is no loop or repeat.

    Raises
    ------
    ValueError
        If there is no such model, or it has no graph of this size. The message offers the nearest.

    Examples
    --------
    >>> draw_graph("ramanujan", 120, 14).shape
    (840, 2)
    """
    if not 0 <= c < math.inf:
        raise ValueError(f"c must be a finite number of at least 0, not {c!r}.")
    return draw_edges(GRAPHS.named(kind), whole_number(n, "n", 1), c, np.random.default_rng(rng))


def spectral_gap(n: int, edges: ArrayLike) -> float:
    """The second smallest eigenvalue of a graph's normalised Laplacian.

    Parameters
    ----------
    n : int
        The number of vertices, at least 2.
    edges : array_like of shape (E, 2)
        A row for each edge, listed in one direction only. The vertices are numbered from 0.

    Returns
    -------
    float
        The gap, from 0 to 2. It is 0 if the graph is not connected.

    Raises
    ------
    ValueError
        If an edge is a loop, is repeated, or names a vertex that does not exist.

    Notes
    -----
    The normalised Laplacian is I - D^(-1/2) A D^(-1/2), where A is the adjacency matrix and D holds
    the degrees. The eigenvalue is found by the Lanczos iteration, so no matrix is formed.

    Examples
    --------
    >>> round(spectral_gap(3, [(0, 1), (1, 2), (0, 2)]), 9)
    1.5
    """
    n = whole_number(n, "n", 2)
    pairs = checked_edges(edges, n)
    is_connected = kernels.largest_component(n, pairs).all()
    return spectra.connected_gap(n, pairs) if is_connected else 0.0


def checked_edges(edges: ArrayLike, n: int) -> Index:
    """Copy a user's edges, refusing anything but a simple graph on range(n)."""
    array = finite_array(edges, "edges")
    if array.shape in ((0,), (0, 2)):
        return np.empty((0, 2), np.int64)
    if array.ndim != 2 or array.shape[1] != 2:
        raise ValueError(f"edges has shape {array.shape}, but must be (E, 2), a row for each edge.")
    if array.dtype.kind in "bc" or (array != np.round(array)).any():
        raise ValueError("edges must hold integer vertex numbers.")

    def refuse(is_faulty: Mask, fault: str) -> None:
        """Raise ValueError about the first faulty edge, if there is one."""
        if is_faulty.any():
            row = is_faulty.argmax()
            i, j = array[row]
            raise ValueError(f"edges[{row}] = ({i:.0f}, {j:.0f}) {fault}")

    is_outside = (array.min(axis=1) < 0) | (array.max(axis=1) >= n)
    refuse(is_outside, f"is out of range. Vertices are numbered 0 to {n - 1}.")
    pairs = np.array(array, dtype=np.int64, order="C")
    refuse(pairs[:, 0] == pairs[:, 1], "is a self-loop. Remove it.")
    keys = pairs.min(axis=1) * n + pairs.max(axis=1)  # The same for (i, j) as for (j, i).
    _, first_rows = np.unique(keys, return_index=True)
    is_repeat = np.ones(len(pairs), bool)
    is_repeat[first_rows] = False
    refuse(is_repeat, "is a repeated edge. List each once, in one direction.")
    return pairs
