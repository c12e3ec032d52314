"""Random designs by their sizes, and the paper's Measurement Designs A and B."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tasks.arrays import whole_number
from tasks.design import Design
from tasks.frames import FRAMES
from tasks.frames.masks import MaskKind, draw_masks, signal_shape
from tasks.graphs import GRAPHS, shifts
from tasks.graphs.models import EXPANDER_EPS, expander, required_gap
from tasks.instance import GROWTHS, Recipe, vertex_count
from tasks.parts.names import choose
from tasks.seeds import Seed

#: An expander needs a degree of at least 3, and Designs A and B an even one.
_LEAST_DEGREE = 4


def draw_design(
    M: int,
    r: float,
    c: float,
    *,
    graph: str = "erdos_renyi",
    frame: str = "gaussian",
    growth: str = "linear",
    rng: Seed = None,
    **settings: Any,
) -> Design:
    """Draw a random design: n vertex vectors and a graph on them.

    The arguments mean what the spec's keys of the same names mean.

    Parameters
    ----------
    M : int
        The length of the signal.
    r : float
        The redundancy. The design has n = r M vertices, to the nearest integer.
    c : float
        The mean degree of the graph, so that there are about n c / 2 edges. With 0 there are none.
    graph : str, default "erdos_renyi"
        The name of a graph model in `tasks.graphs.GRAPHS`.
    frame : str, default "gaussian"
        The name of a model of the vertex vectors in `tasks.frames.FRAMES`. If c is above 0,
        "masks" needs the graph "shifts".
    growth : {"linear", "log"}, default "linear"
        With "log", n is r M ln M.
    rng : int or numpy.random.Generator, optional
        The seed or generator. By default each call draws another design.
    **settings : dict
        The settings of the frame, such as `mask` and `ndim` for "masks".

    Returns
    -------
    Design
        A design with N = n + 3 E readings, where E is its number of edges.

    Raises
    ------
    ValueError
        If a name or a setting is unknown, or no such design exists. The message offers the nearest.

    Examples
    --------
    >>> draw_design(16, 3, 8, graph="regular", rng=0)
    Design(M=16, n=48, edges=192, N=624)
    >>> draw_design(16, 1, 4, graph="shifts", frame="masks", mask="binary", ndim=2).shape
    (4, 4)
    """
    M = whole_number(M, "M", 1)
    generator = np.random.default_rng(rng)
    graph = choose(graph, GRAPHS, "graph")
    frame = choose(frame, FRAMES, "frame")
    settings = FRAMES[frame].checked_settings(settings, f"the frame {frame}")
    if not 0 <= c < math.inf:
        raise ValueError(f"c must be a finite number of at least 0, not {c!r}.")
    growth = choose(growth, GROWTHS, "growth")
    recipe = Recipe(M, r, c, graph, frame, growth, settings=settings)
    recipe.check()
    return recipe.draw_design(graph_rng=generator, frame_rng=generator)


def design_masks(
    shape: int | Sequence[int],
    r: int = 1,
    c: float = 4,
    *,
    mask: MaskKind = "phase",
    rng: Seed = None,
) -> Design:
    """Draw masks for coded diffraction, polarized along a graph of shifts.

    Parameters
    ----------
    shape : int or (int, int)
        The signal's length, or its rows and columns.
    r : int, default 1
        The number of random vertex masks.
    c : float, default 4
        The mean degree of the graph. r c / 2 must be whole: it counts the layers of edges, each of
        which takes three more masks. With 0 the design is plain coded diffraction.
    mask : {"phase", "quaternary", "binary", "octanary"}, default "phase"
        The entries of a vertex mask: of modulus 1 at any angle; 1, -1, i or -i; 1 or -1; or
        quaternary times 1/sqrt(2) with probability 4/5, and otherwise times sqrt(3).
    rng : int or numpy.random.Generator, optional
        The seed or generator. By default each call draws another design.

    Returns
    -------
    Design
        Its `masks` have shape (r + 3 r c / 2, *shape), with the vertex masks first. A mask gives
        the pattern ``abs(fftn(mask * x, norm="ortho"))**2``.

    Raises
    ------
    ValueError
        If `shape` or `mask` is not one of those above, or r and c give no connected graph without
        repeated edges. The message offers the nearest r and c that do.

    Notes
    -----
    The construction follows Bandeira, Chen and Mixon, "Phase retrieval from power spectra of masked
    signals". Polarized masks modulate amplitude as well as phase.

    Examples
    --------
    >>> design_masks((8, 6), r=1, c=4, rng=0).masks.shape
    (7, 8, 6)
    """
    sides = signal_shape(shape)
    generator = np.random.default_rng(rng)
    edges = shifts.draw_edges(sides, r, c, generator)
    return Design(draw_masks(sides, int(r), mask, generator), edges)


def _even_degree(d: int) -> int:
    """Return `d` as an int, or raise ValueError unless it is even and large enough."""
    if whole_number(d, "d", _LEAST_DEGREE) % 2:
        raise ValueError(f"d must be even, not {d}. The nearest are {d - 1} and {d + 1}.")
    return int(d)


def _on_expander(M: int, n: int, d: int, eps: float, frame: str, rng: Seed) -> Design:
    """A design with n vectors of this frame, on an expander of degree d."""
    if choose(frame, FRAMES, "frame") == "masks":
        raise ValueError("masks cannot read the edges of an expander. Use design_masks.")
    generator = np.random.default_rng(rng)
    n = max(n, d + 1)  # No smaller graph has degree d.
    edges = expander(n, d, generator, eps)
    return Design(FRAMES.named(frame)(M, n, generator), edges)


def design_a(
    M: int, *, d: int = 8, eps: float = EXPANDER_EPS, frame: str = "gaussian", rng: Seed = None
) -> Design:
    """Draw the paper's Measurement Design A, from which Procedure A recovers every signal.

    Parameters
    ----------
    M : int
        The length of the signal.
    d : int, default 8
        The degree of the graph. It must be even, and at least 4.
    eps : float, default 0.1
        How far the second eigenvalue of the adjacency matrix may lie above the Ramanujan bound
        2 sqrt(d - 1). It must be between 0 and d - 2 sqrt(d - 1).
    frame : {"gaussian", "dft"}, default "gaussian"
        The model of the vertex vectors.
    rng : int or numpy.random.Generator, optional
        The seed or generator. By default each call draws another design.

    Returns
    -------
    Design
        A design with n = ceil(6 (M - 1) / gap) vertices, or d + 1 if that is more.

    Raises
    ------
    ValueError
        If an argument is outside its range, or no graph that was drawn reached the gap.

    Notes
    -----
    The graph is d-regular, and is drawn again until its spectral gap is at least
    gap = 1 - (2 sqrt(d - 1) + eps) / d. The guarantee is for noiseless readings and exact
    arithmetic. With the frame "dft", rounding can defeat it for worst-case signals.

    Examples
    --------
    >>> design_a(16, rng=0)
    Design(M=16, n=277, edges=1108, N=3601)
    """
    M = whole_number(M, "M", 1)
    d = _even_degree(d)
    n = math.ceil(6 * (M - 1) / required_gap(d, eps))
    return _on_expander(M, n, d, eps, frame, rng)


def design_b(
    M: int, *, r: float = 3.0, d: int = 8, eps: float = EXPANDER_EPS, rng: Seed = None
) -> Design:
    """Draw the paper's Measurement Design B, on which Procedure B is stable under noise.

    Parameters
    ----------
    M : int
        The length of the signal, at least 2.
    r : float, default 3
        The redundancy. The paper calls it c, and asks only that it be large enough.
    d : int, default 8
        The degree of the graph. It must be even, and at least 4.
    eps : float, default 0.1
        The graph's spectral gap is at least 1 - (2 sqrt(d - 1) + eps) / d, as in `design_a`.
    rng : int or numpy.random.Generator, optional
        The seed or generator. By default each call draws another design.

    Returns
    -------
    Design
        A design with n = r M ln M Gaussian vertex vectors, or d + 1 if that is more.

    Raises
    ------
    ValueError
        If an argument is outside its range, or no graph that was drawn reached the gap.

    Examples
    --------
    >>> design_b(16, rng=0)
    Design(M=16, n=133, edges=532, N=1729)
    """
    M = whole_number(M, "M", 2)
    d = _even_degree(d)
    n = vertex_count(M, r, "log")
    return _on_expander(M, n, d, eps, "gaussian", rng)
