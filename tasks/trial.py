"""One trial: a solver is given the readings of an instance, and its answer is scored."""

import copy
import math
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tasks import kernels, seeds
from tasks.arrays import Complex, Real, norm
from tasks.estimate import Estimate, Unrecoverable, aligned, aligned_error
from tasks.history import History
from tasks.instance import Instance, Recipe
from tasks.noise import Observation
from tasks.parts import Choice
from tasks.parts.settings import REQUIRED
from tasks.results import SOLVED, UNRECOVERABLE
from tasks.retrieval import as_estimate, diagnosed
from tasks.solvers import choose_solver


class Result(NamedTuple):
    """The numbers that a trial leaves in the store. NaN marks one that does not apply."""

    status: int
    error: float = math.nan
    seconds: float = math.nan
    measurements: float = math.nan
    vertices_used: float = math.nan
    spectral_gap: float = math.nan
    iterations: float = math.nan
    nsr: float = math.nan


def _solver_arguments(solver: Choice, instance: Instance, observation: Observation) -> list[Any]:
    """What the solver is called with, before its settings."""
    if solver.part.needs:  # A yardstick is shown the truth.
        return [instance.design, instance.signal, getattr(observation, solver.part.needs)]
    arguments = [instance.design, observation.intensities]
    # A user's solver gets copies, so that whatever it does to them leaves the next one unaffected.
    return copy.deepcopy(arguments) if solver.part.own else arguments


def _noise_to_signal(instance: Instance, observation: Observation) -> float:
    """The norm of the noise on the readings, over the squared norm of the signal."""
    if observation.intensities is instance.clean:
        return 0.0
    return norm(observation.intensities - instance.clean) / norm(instance.signal) ** 2


def _float_or_nan(value: float | None) -> float:
    """A value as the store holds it, with NaN for None."""
    return math.nan if value is None else float(value)


def _ignore_step(x: Complex) -> None:
    """The callback of a solver that must have one, when no history is wanted."""


def _with_callback(solver: Choice, history: History | None) -> Mapping[str, Any]:
    """The solver's settings, with a callback if it takes one and the spec gives it no value."""
    part, settings = solver.part, solver.settings
    if not part.takes_callback or settings.get("callback") is not None:
        return settings
    default = part.default_callback
    if history is None:
        return {**settings, "callback": _ignore_step} if default is REQUIRED else settings
    if default is REQUIRED or default is None:
        return {**settings, "callback": history}

    def call_both(*arguments: Any, **keywords: Any) -> Any:
        """Call the solver's own callback too, since that may change its course."""
        answer = default(*arguments, **keywords)
        history.observe(lambda: arguments[0])
        return answer

    return {**settings, "callback": call_both}


def run_trial(
    solver: Choice, instance: Instance, observation: Observation, history: History | None = None
) -> tuple[Result, Estimate | None]:
    """Solve and score. Any exception but `Unrecoverable` passes through.

    There is no estimate if the solver declines, or is a yardstick that gives only a bound. A
    `history` records the solver's steps, and the time that this takes is not counted.
    """
    part, settings = solver.part, _with_callback(solver, history)
    if part.random:
        settings = {**settings, "rng": seeds.solver_stream(instance.key)}
    if part.own:
        seeds.seed_globals(seeds.stream(instance.key, "solver"))
    arguments = _solver_arguments(solver, instance, observation)

    status = SOLVED
    started = time.perf_counter()
    if history is not None:
        history.start()
    try:
        answer = part.draw(*arguments, **settings)
    except Unrecoverable:
        status = UNRECOVERABLE
    seconds = time.perf_counter() - started
    if history is not None:
        seconds -= history.overhead

    estimate = None
    if status == UNRECOVERABLE:
        error = 1.0  # The error of guessing zero.
    elif part.needs and isinstance(answer, float):
        error = answer
    else:
        estimate = as_estimate(answer, instance.design.M) if part.own else answer
        error = aligned_error(estimate.x, instance.signal)
    if not math.isfinite(error):
        raise ValueError("The solver's estimate is too large to score: it has diverged.")

    result = Result(
        status=status,
        error=error,
        seconds=seconds,
        measurements=instance.design.N,
        vertices_used=_float_or_nan(estimate.vertices_used if estimate else None),
        spectral_gap=_float_or_nan(estimate.spectral_gap if estimate else None),
        iterations=_float_or_nan(estimate.iterations if estimate else None),
        nsr=_noise_to_signal(instance, observation),
    )
    return result, estimate


def for_metrics(instance: Instance, observation: Observation, estimate: Estimate) -> Estimate:
    """The estimate with its diagnostics, turned to the phase of the signal."""
    turned = replace(estimate, x=aligned(estimate.x, instance.signal))
    return diagnosed(instance.design, observation.intensities, turned)


def measure(
    metric: Choice, instance: Instance, observation: Observation, estimate: Estimate
) -> float | Real | Complex:
    """A metric's value, for an estimate from `for_metrics`. It is NaN if the metric has none."""
    rng = seeds.stream(instance.key, "metric")
    value = metric(instance.design, instance.signal, observation.intensities, estimate, rng)
    return value if isinstance(value, np.ndarray) else _float_or_nan(value)


def warm_up(solvers: list[str], frames: list[str]) -> None:
    """Load the kernels and libraries that these built-ins use, so that no timed trial does."""
    kernels.load(kernels.BASIC if set(solvers) <= {"procedure_a"} else kernels.COMMON)
    import scipy.linalg
    import scipy.sparse.linalg  # noqa: F401

    for frame in frames:
        instance = Recipe(M=4, r=3, c=6, frame=frame).draw(seed=0, trial=0)
        for name in solvers:
            run_trial(choose_solver(name), instance, instance.observe("field", 0))
