"""Random designs by their sizes, and the paper's Measurement Designs A and B."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from tasks.arrays import whole_number
from tasks.design import Design
from tasks.frames import FRAMES
from tasks.frames.masks import MaskKind, draw_masks, signal_shape, square
from tasks.graphs import GRAPHS, draw_edges, shifts
from tasks.graphs.models import EXPANDER_EPS, expander, required_gap
from tasks.parts import Choice
from tasks.parts.names import choose, suggest
from tasks.seeds import Seed


def _linear(M: int) -> float:
    """n = r M."""
    return M


def _log(M: int) -> float:
    """n = r M ln M."""
    return M * math.log(M)


GROWTHS: dict[str, Callable[[int], float]] = {"linear": _linear, "log": _log}


@functools.lru_cache(maxsize=4096)
def vertex_count(M: int, r: float, growth: str) -> int:
    """n to the nearest integer, halves up, in decimal so that 1.15 x 10 is a half.

    >>> vertex_count(10, 1.15, "linear")
    12
    """
    if not 0 < r < math.inf:
        raise ValueError(f"r must be a finite number above 0, not {r!r}.")
    n = math.floor(Decimal(str(r)) * Decimal(GROWTHS[growth](M)) + Decimal("0.5"))
    if n < 1:
        raise ValueError(f"r = {r:g} gives no vertices at M = {M}. Raise r or M.")
    return n


@dataclass(frozen=True)
class Blueprint:
    """A frame and a graph with their sizes. `shape` is the signal's, if it has one of its own."""

    M: int
    r: float
    c: float
    graph: Choice
    frame: Choice
    growth: str
    shape: tuple[int, ...] = ()

    @property
    def n(self) -> int:
        return vertex_count(self.M, self.r, self.growth)

    @functools.cached_property
    def _sides(self) -> tuple[int, ...]:
        """The shape over which masks lie and frequencies are shifted."""
        if self.frame.name != "masks":
            return (self.M,)
        if len(self.shape) == 2:
            return self.shape
        return square(self.M, self.frame.settings.get("ndim", 1))

    def check(self) -> None:
        """Raise ValueError if no such design exists."""
        masks, shifted = self.frame.name == "masks", self.graph.name == "shifts"
        if masks and self.c and not shifted:
            raise ValueError(
                'masks can read the edges of no graph but "shifts". Set graph = "shifts", or '
                "c = 0 for plain masks."
            )
        if masks or (shifted and self.c):
            if self.growth != "linear":
                raise ValueError('masks and shifts need n = r M. Set growth = "linear".')
            shifts.layer_count(self._sides, self.r, self.c)
        if not masks:
            self.frame.bound.check(self.M, self.n)
        if not shifted:
            self.graph.bound.check(self.n, self.c)

    def draw(self, graph_rng: np.random.Generator, frame_rng: np.random.Generator) -> Design:
        if self.graph.name == "shifts" and self.c:
            edges = shifts.draw_edges(self._sides, self.r, self.c, graph_rng)
        else:
            edges = draw_edges(self.graph.bound, self.n, self.c, graph_rng)
        frame = self.frame(self.M if len(self._sides) == 1 else self._sides, self.n, frame_rng)
        return Design(frame, edges)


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
    parts = GRAPHS.choice(graph), FRAMES.choice(frame, settings)
    blueprint = Blueprint(M, r, c, *parts, choose(growth, GROWTHS, "growth"))
    blueprint.check()
    return blueprint.draw(generator, generator)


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
