"""Random designs by their sizes, and the paper's Measurement Designs A and B."""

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
from tasks.parts.names import choose, suggest
from tasks.seeds import Seed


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
    """Draw a design; the arguments mean what the spec's keys of the same names do.

    >>> draw_design(16, 3, 8, graph="regular", rng=0)
    Design(M=16, n=48, edges=192, N=624)
    >>> draw_design(16, 1, 4, graph="shifts", frame="masks", mask="binary", ndim=2).shape
    (4, 4)
    """
    M, generator = whole_number(M, "M", 1), np.random.default_rng(rng)
    graph, frame = choose(graph, GRAPHS, "graph"), choose(frame, FRAMES, "frame")
    known = FRAMES[frame].settings
    for name, value in settings.items():
        if name not in known:
            raise ValueError(f'the frame {frame} has no setting "{name}". {suggest(name, known)}')
        settings[name] = known[name].checked(value)
    if not 0 <= c < math.inf:
        raise ValueError(f"c must be a finite number of at least 0, not {c!r}.")
    growth = choose(growth, GROWTHS, "growth")
    recipe = Recipe(M, r, c, graph, frame, growth, settings=settings)
    recipe.check()
    return recipe.draw_design(generator, generator)


def design_masks(
    shape: int | Sequence[int],
    r: int = 1,
    c: float = 4,
    *,
    mask: MaskKind = "phase",
    rng: Seed = None,
) -> Design:
    """r random masks, and 3 r c / 2 more that polarize their patterns along a graph of degree c.

    `shape` is a length or (rows, columns). With c = 0 this is plain coded diffraction.

    >>> design_masks((8, 6), r=1, c=4, rng=0).masks.shape
    (7, 8, 6)
    """
    sides, generator = signal_shape(shape), np.random.default_rng(rng)
    edges = shifts.draw_edges(sides, r, c, generator)
    return Design(draw_masks(sides, int(r), mask, generator), edges)


def _even_degree(d: int) -> int:
    if whole_number(d, "d", 4) % 2:
        raise ValueError(f"d must be even, not {d}. The nearest are {d - 1} and {d + 1}.")
    return int(d)


def _on_expander(M: int, n: int, d: int, eps: float, frame: str, rng: Seed) -> Design:
    if choose(frame, FRAMES, "frame") == "masks":
        raise ValueError("masks cannot read the edges of an expander. Use design_masks.")
    generator = np.random.default_rng(rng)
    n = max(n, d + 1)  # No smaller graph has degree d.
    edges = expander(n, d, generator, eps)
    return Design(FRAMES.named(frame)(M, n, generator), edges)


def design_a(
    M: int, *, d: int = 8, eps: float = EXPANDER_EPS, frame: str = "gaussian", rng: Seed = None
) -> Design:
    """Measurement Design A, from which Procedure A recovers every signal.

    It has ceil(6 (M - 1) / gap) vertices on a d-regular graph whose spectral gap is at least
    gap = 1 - (2 sqrt(d - 1) + eps) / d.

    >>> design_a(16, rng=0).N / 16 < 240
    True
    """
    M, d = whole_number(M, "M", 1), _even_degree(d)
    return _on_expander(M, math.ceil(6 * (M - 1) / required_gap(d, eps)), d, eps, frame, rng)


def design_b(
    M: int, *, r: float = 3.0, d: int = 8, eps: float = EXPANDER_EPS, rng: Seed = None
) -> Design:
    """Measurement Design B: r M ln M Gaussian vectors on the same kind of graph as Design A.

    The paper asks only that r (its c) be large enough.
    """
    M, d = whole_number(M, "M", 2), _even_degree(d)
    return _on_expander(M, vertex_count(M, r, "log"), d, eps, "gaussian", rng)
