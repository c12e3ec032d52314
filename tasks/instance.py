"""What every noise level and solver of a trial meets, and the recipe that draws it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from tasks import seeds
from tasks.arrays import Complex, Real, squared_modulus
from tasks.constructions import Blueprint, vertex_count
from tasks.design import Design, forward
from tasks.files.signal import SignalFile
from tasks.frames import FRAMES
from tasks.graphs import GRAPHS
from tasks.noise import NOISES, Observation
from tasks.parts import Choice, Part
from tasks.signals import SIGNALS


@dataclass(frozen=True, eq=False)
class Instance:
    """A design and a signal, with A x and its intensities."""

    key: str
    design: Design
    signal: Complex
    coefficients: Complex
    clean: Real

    def observe(self, noise: str | Choice, sigma: float) -> Observation:
        model = NOISES.choice(noise) if isinstance(noise, str) else noise
        if sigma == 0 and not (model.part.own or model.part.settings):
            return Observation(self.clean, field=self.coefficients, variance=0.0)
        rng = seeds.stream(self.key, "noise")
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
        return vertex_count(self.M, self.r, self.growth)

    @cached_property
    def _graph(self) -> Choice:
        return GRAPHS.choice(self.graph, self.settings)

    @cached_property
    def _frame(self) -> Choice:
        return FRAMES.choice(self.frame, self.settings)

    @cached_property
    def _signal(self) -> Choice:
        file = self.signal
        if isinstance(file, SignalFile):
            return Choice(file.values_hash, Part(lambda design, rng: file.unit_vector()), {})
        return SIGNALS.choice(file, self.settings)

    @cached_property
    def _key(self) -> str:
        sizes = f"{int(self.M)}|{float(self.r)!r}|{float(self.c) + 0.0!r}"
        return f"{sizes}|{self._graph.key}|{self._frame.key}|{self.growth}|{self._signal.key}"

    @cached_property
    def _blueprint(self) -> Blueprint:
        shape = self.signal.values.shape if isinstance(self.signal, SignalFile) else ()
        return Blueprint(int(self.M), self.r, self.c, self._graph, self._frame, self.growth, shape)

    def check(self) -> None:
        """Raise ValueError if no such design exists."""
        self._blueprint.check()

    def memory(self) -> float:
        """About how many bytes a trial needs, leaving out what is particular to a solver."""
        graph, frame = self._graph.part.size, self._frame.part.size
        edges = graph(self.n, self.c) if graph else self.n * self.c / 2
        values = frame(self.M, self.n) if frame else self.M * (self.n + min(self.M, self.n))
        return 16 * values + 100 * (self.n + 3 * edges)

    def draw(self, seed: int, trial: int) -> Instance:
        key = f"{seed}|{trial}|{self._key}"
        design = self._blueprint.draw(seeds.stream(key, "graph"), seeds.stream(key, "frame"))
        signal = self._signal(design, seeds.stream(key, "signal"))
        coefficients = forward(design, signal)
        return Instance(key, design, signal, coefficients, squared_modulus(coefficients))
