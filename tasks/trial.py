"""One trial: draw a design and a signal, measure, add noise, retrieve and score."""

import copy
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from tasks import kernels, seeds
from tasks.arrays import Complex, Real, norm, squared_modulus
from tasks.constructions import vertex_count
from tasks.design import Design, forward
from tasks.estimate import Estimate, Unrecoverable, aligned_error
from tasks.files.signal import SignalFile
from tasks.frames import FRAMES
from tasks.graphs import GRAPHS, draw_edges
from tasks.noise import NOISES, Observation
from tasks.parts import Part
from tasks.retrieval import as_estimate
from tasks.signals import SIGNALS
from tasks.solvers import SOLVERS, YARDSTICKS

NOT_RUN, SOLVED, UNRECOVERABLE, FAILED = range(4)


class Result(NamedTuple):
    """The numbers that one solver's run on one instance leaves."""

    status: int
    error: float = math.nan
    seconds: float = math.nan
    measurements: float = math.nan
    vertices_used: float = math.nan
    spectral_gap: float = math.nan
    iterations: float = math.nan
    nsr: float = math.nan


@dataclass(frozen=True, eq=False)
class Instance:
    """A design and a signal, which every noise level and solver of a trial meets."""

    key: str
    design: Design
    signal: Complex
    coefficients: Complex
    clean: Real

    def observe(self, noise: str, sigma: float) -> Observation:
        if sigma == 0:
            return Observation(self.clean, field=self.coefficients, variance=0.0)
        rng = seeds.stream(self.key, "noise")
        return NOISES[noise](self.design, self.signal, self.coefficients, sigma, rng)


@dataclass(frozen=True)
class Recipe:
    """The values that, with a seed and a trial number, determine an instance."""

    M: int
    r: float
    c: float
    graph: str = "erdos_renyi"
    frame: str = "gaussian"
    growth: str = "linear"
    signal: str | SignalFile = "gaussian"

    @cached_property
    def n(self) -> int:
        return vertex_count(self.M, self.r, self.growth)

    @cached_property
    def _key(self) -> str:
        signal = self.signal if isinstance(self.signal, str) else self.signal.values_hash
        sizes = f"{int(self.M)}|{float(self.r)!r}|{float(self.c) + 0.0!r}"
        return f"{sizes}|{self.graph}|{self.frame}|{self.growth}|{signal}"

    def check(self) -> None:
        """Raise ValueError if no such design exists."""
        GRAPHS[self.graph].check(self.n, self.c)
        FRAMES[self.frame].check(self.M, self.n)

    def memory(self) -> float:
        """About how many bytes a trial needs, leaving out what is particular to a solver."""
        graph, frame = GRAPHS[self.graph].size, FRAMES[self.frame].size
        edges = graph(self.n, self.c) if graph else self.n * self.c / 2
        values = frame(self.M, self.n) if frame else self.M * (self.n + min(self.M, self.n))
        return 16 * values + 100 * (self.n + 3 * edges)

    def draw(self, seed: int, trial: int) -> Instance:
        key = f"{seed}|{trial}|{self._key}"
        edges = draw_edges(GRAPHS[self.graph], self.n, self.c, seeds.stream(key, "graph"))
        design = Design(FRAMES[self.frame].draw(self.M, self.n, seeds.stream(key, "frame")), edges)
        if isinstance(self.signal, str):
            signal = SIGNALS[self.signal](design, seeds.stream(key, "signal"))
        else:
            signal = self.signal.unit_vector()
        coefficients = forward(design, signal)
        return Instance(key, design, signal, coefficients, squared_modulus(coefficients))


@dataclass(frozen=True)
class Method:
    """A built-in solver or yardstick by name, or a user's `function`, with its settings."""

    name: str
    settings: Mapping[str, Any] = field(default_factory=dict)
    function: Callable[..., Any] | None = None

    @cached_property
    def _part(self) -> Part:
        return Part(self.function) if self.function else (SOLVERS | YARDSTICKS)[self.name]

    def run(self, instance: Instance, seen: Observation) -> tuple[Result, Estimate | None]:
        """Solve and score. Any exception but `Unrecoverable` passes through."""
        part, settings = self._part, self.settings
        arguments: list[Any] = [instance.design, seen.intensities]
        if part.random:
            settings = {**settings, "rng": seeds.solver_stream(instance.key)}
        if self.function:  # Whatever a user's solver does to its copies, the next is unaffected.
            arguments = copy.deepcopy(arguments)
        elif part.needs:
            arguments[1:] = instance.signal, getattr(seen, part.needs)
        status, error, estimate = SOLVED, 1.0, None
        started = time.perf_counter()
        try:
            answer = part.draw(*arguments, **settings)
        except Unrecoverable:
            status = UNRECOVERABLE
        seconds = time.perf_counter() - started
        diagnostics = [math.nan] * 3
        if status == SOLVED and part.needs and isinstance(answer, float):
            error = answer
        elif status == SOLVED:
            estimate = as_estimate(answer, instance.design.M)
            error = aligned_error(estimate.x, instance.signal)
            given = (estimate.vertices_used, estimate.spectral_gap, estimate.iterations)
            diagnostics = [math.nan if value is None else float(value) for value in given]
        if not math.isfinite(error):
            raise ValueError("The solver's estimate is too large to score: it has diverged.")
        nsr = 0.0
        if seen.intensities is not instance.clean:
            nsr = norm(seen.intensities - instance.clean) / norm(instance.signal) ** 2
        used, gap, iterations = diagnostics
        return Result(
            status, error, seconds, instance.design.N, used, gap, iterations, nsr
        ), estimate


def warm_up(names: list[str], frames: list[str]) -> None:
    """Load the kernels and libraries that these built-ins use, so that no timed run pays for it."""
    kernels.load()
    import scipy.linalg
    import scipy.sparse.linalg  # noqa: F401

    for frame in frames:
        instance = Recipe(4, 3, 6, frame=frame).draw(0, 0)
        for name in names:
            Method(name).run(instance, instance.observe("field", 0))
