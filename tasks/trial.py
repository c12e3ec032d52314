"""One trial: draw a design and a signal, measure, add noise, retrieve and score."""

import copy
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tasks import kernels, seeds
from tasks.arrays import norm
from tasks.estimate import Estimate, Unrecoverable, aligned_error
from tasks.instance import Instance, Recipe
from tasks.noise import Observation
from tasks.parts import Choice, Part
from tasks.retrieval import as_estimate, diagnosed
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
            seeds.seed_globals(seeds.stream(instance.key, "solver"))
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
            estimate = as_estimate(answer, instance.design.M) if self.function else answer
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


def for_metrics(instance: Instance, seen: Observation, estimate: Estimate) -> Estimate:
    """The estimate with its diagnostics, turned to the phase of the signal."""
    overlap = complex(np.vdot(estimate.x, instance.signal))
    turned = replace(estimate, x=estimate.x * (overlap / abs(overlap) if overlap else 1))
    return diagnosed(instance.design, seen.intensities, turned)


def measure(metric: Choice, instance: Instance, seen: Observation, estimate: Estimate) -> float:
    rng = seeds.stream(instance.key, "metric")
    value = metric(instance.design, instance.signal, seen.intensities, estimate, rng)
    return math.nan if value is None else float(value)


def warm_up(names: list[str], frames: list[str]) -> None:
    """Load the kernels and libraries that these built-ins use, so that no timed run pays for it."""
    kernels.load(kernels.BASIC if set(names) <= {"procedure_a"} else kernels.COMMON)
    import scipy.linalg
    import scipy.sparse.linalg  # noqa: F401

    for frame in frames:
        instance = Recipe(4, 3, 6, frame=frame).draw(0, 0)
        for name in names:
            Method(name).run(instance, instance.observe("field", 0))
