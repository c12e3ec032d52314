"""What every noise level and solver of a trial number is given, and the recipe that draws it."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np

from tasks import seeds
from tasks.arrays import Complex, Real, squared_modulus
from tasks.design import Design, forward
from tasks.files.signal import SignalFile
from tasks.frames import FRAMES
from tasks.frames.masks import square
from tasks.graphs import GRAPHS, draw_edges, shifts
from tasks.noise import NOISES, Observation
from tasks.parts import Choice, Part
from tasks.signals import SIGNALS

#: For estimates of memory: the bytes of a complex number, and those that a solver needs for each
#: reading, which is about a dozen work arrays of floats.
_BYTES_PER_VALUE = 16
_BYTES_PER_READING = 100


def _linear(M: int) -> float:
    """n = r M."""
    return M


def _log(M: int) -> float:
    """n = r M ln M."""
    return M * math.log(M)


#: How the number of vertices grows with M. Each function gives n / r.
GROWTHS: dict[str, Callable[[int], float]] = {"linear": _linear, "log": _log}


@functools.lru_cache(maxsize=4096)
def vertex_count(M: int, r: float, growth: str) -> int:
    """n to the nearest integer, with halves rounded up.

    The arithmetic is decimal, so that 1.15 x 10 is exactly 11.5.

    >>> vertex_count(10, 1.15, "linear")
    12
    """
    if not 0 < r < math.inf:
        raise ValueError(f"r must be a finite number above 0, not {r!r}.")
    n = math.floor(Decimal(str(r)) * Decimal(GROWTHS[growth](M)) + Decimal("0.5"))
    if n < 1:
        raise ValueError(f"r = {r:g} gives no vertices at M = {M}. Raise r or M.")
    return n


@dataclass(frozen=True, eq=False)
class Instance:
    """A design and a signal x, with the `coefficients` A x and their `clean` intensities.

    `key` is the text from which the instance's random streams are seeded. `point` has its `M`,
    `r`, `c` and `trial`, for the parts that ask for them.
    """

    key: str
    design: Design
    signal: Complex
    coefficients: Complex
    clean: Real
    point: Mapping[str, Any] = field(default_factory=dict)

    def observe(self, noise: str | Choice, sigma: float) -> Observation:
        """The readings under a noise model. Every model and sigma gets the same random stream."""
        model = NOISES.choice(noise) if isinstance(noise, str) else noise
        # A user's model, or one with settings, may change the readings even at sigma = 0.
        if sigma == 0 and not (model.part.own or model.part.settings):
            return Observation(self.clean, field=self.coefficients, variance=0.0)
        rng = seeds.stream(self.key, "noise")
        if model.part.asks:
            model = model.at({**self.point, "sigma": sigma})
        return model(self.design, self.signal, self.coefficients, sigma, rng)


@dataclass(frozen=True)
class Recipe:
    """The values that, with a seed and a trial number, determine an instance.

    A part is a built-in's name or a user's own. Each takes those of `settings` that it has.
    """

    M: int
    r: float
    c: float
    graph: str | Part = "erdos_renyi"
    frame: str | Part = "gaussian"
    growth: str = "linear"
    signal: str | Part | SignalFile = "gaussian"
    settings: Mapping[str, Any] = field(default_factory=dict)

    @cached_property
    def n(self) -> int:
        """The number of vertices."""
        return vertex_count(int(self.M), self.r, self.growth)

    @cached_property
    def _graph(self) -> Choice:
        """The graph model, with its settings."""
        return GRAPHS.choice(self.graph, self.settings)

    @cached_property
    def _frame(self) -> Choice:
        """The frame model, with its settings."""
        return FRAMES.choice(self.frame, self.settings)

    @cached_property
    def _signal(self) -> Choice:
        """The signal model, with its settings. A file is a model that always gives its values."""
        signal = self.signal
        if isinstance(signal, SignalFile):
            return Choice(signal.values_hash, Part(lambda design, rng: signal.unit_vector()), {})
        return SIGNALS.choice(signal, self.settings)

    @cached_property
    def _key(self) -> str:
        """The recipe as text. It seeds the random streams, so it is part of the store's format."""
        c = float(self.c) + 0.0  # The sum turns -0.0 into 0.0.
        sizes = f"{int(self.M)}|{float(self.r)!r}|{c!r}"
        return f"{sizes}|{self._graph.key}|{self._frame.key}|{self.growth}|{self._signal.key}"

    @cached_property
    def _signal_shape(self) -> tuple[int, ...]:
        """The shape over which masks lie and frequencies are shifted."""
        if self.frame != "masks":
            return (int(self.M),)
        if isinstance(self.signal, SignalFile) and self.signal.values.ndim == 2:
            return self.signal.values.shape
        return square(int(self.M), self._frame.settings.get("ndim", 1))

    def check(self) -> None:
        """Raise ValueError if no such design exists."""
        has_masks, has_shifts = self.frame == "masks", self.graph == "shifts"
        has_edges = self.c > 0
        if has_masks and has_edges and not has_shifts:
            raise ValueError(
                'masks can read the edges of no graph but "shifts". Set graph = "shifts", or '
                "c = 0 for plain masks."
            )
        if has_masks or (has_shifts and has_edges):
            if self.growth != "linear":
                raise ValueError('masks and shifts need n = r M. Set growth = "linear".')
            shifts.layer_count(self._signal_shape, self.r, self.c)
        if not has_masks:
            self._frame.as_part.check(int(self.M), self.n)
        if not has_shifts:
            self._graph.as_part.check(self.n, self.c)

    def memory(self) -> float:
        """About how many bytes a trial needs, leaving out what is particular to a solver."""
        M, n = self.M, self.n
        count_edges, count_values = self._graph.part.size, self._frame.part.size
        edges = count_edges(n, self.c) if count_edges else n * self.c / 2
        # A frame that gives no size is taken for a matrix, with room for its Gram matrix.
        values = count_values(M, n) if count_values else M * (n + min(M, n))
        return _BYTES_PER_VALUE * values + _BYTES_PER_READING * (n + 3 * edges)

    def _point(self, trial: int) -> dict[str, Any]:
        """The coordinates of the instance of this trial number."""
        return {"M": int(self.M), "r": float(self.r), "c": float(self.c), "trial": trial}

    def draw_design(
        self, graph_rng: np.random.Generator, frame_rng: np.random.Generator, trial: int = 0
    ) -> Design:
        """Draw the graph, and then the frame. Only a user's part may use the trial number."""
        shape, point = self._signal_shape, self._point(trial)
        if self.graph == "shifts" and self.c > 0:
            edges = shifts.draw_edges(shape, self.r, self.c, graph_rng)
        else:
            edges = draw_edges(self._graph.at(point).as_part, self.n, self.c, graph_rng)
        length_or_shape = shape[0] if len(shape) == 1 else shape
        return Design(self._frame.at(point)(length_or_shape, self.n, frame_rng), edges)

    def draw(self, seed: int, trial: int) -> Instance:
        """The instance of this trial number, in a campaign with this seed."""
        key, point = f"{seed}|{trial}|{self._key}", self._point(trial)
        design = self.draw_design(seeds.stream(key, "graph"), seeds.stream(key, "frame"), trial)
        signal = self._signal.at(point)(design, seeds.stream(key, "signal"))
        coefficients = forward(design, signal)
        return Instance(key, design, signal, coefficients, squared_modulus(coefficients), point)
