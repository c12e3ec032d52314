"""Running a setup's trials in this process."""

import contextlib
import math
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

from campaign.spec.own.sources import LIST_IT
from campaign.store.chunks import NO_VALUE
from campaign.worker.board import Board
from campaign.worker.compiling import watching
from campaign.worker.messages import Failure, Setup, Variant, Work
from tasks import kernels
from tasks.estimate import Estimate
from tasks.instance import Instance, Recipe
from tasks.metrics import METRICS
from tasks.noise import NOISES, Observation
from tasks.own import PartError
from tasks.parts import Choice
from tasks.results import FAILED
from tasks.solvers import choose_solver
from tasks.trial import Result, for_metrics, measure, run_trial, warm_up

_REPORTS_A_BATCH = 10
_UNWATCHED = contextlib.nullcontext()


def timed_out(timeout: float) -> str:
    return (
        f"Timed out: the solver, or a part of yours, ran past the spec's timeout of {timeout:g} s."
    )


def describe(error: BaseException) -> tuple[str, str]:
    """A message and a traceback, cut to a size that a store can keep many of."""
    named = isinstance(error, PartError)
    message = str(error) if named else traceback.format_exception_only(error)[0].strip()
    message = message[:500]
    if isinstance(error.__cause__ if named else error, FileNotFoundError):
        message += f". {LIST_IT}"
    # Each part is cut first, so that a long message does not push out the frames.
    parts = traceback.format_exception(error, limit=-20)
    cut = (part if len(part) <= 1000 else f"{part[:1000]}...\n" for part in parts)
    return message, "".join(cut)[-4000:]


class Trials:
    """A setup with its parts loaded."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self._recipes: dict[tuple[Any, ...], Recipe] = {}
        self._loaded: dict[tuple[str, str], Any] = {}
        for name, part in setup.parts.items():
            try:
                self._loaded[name] = part.loaded()
            except Exception as error:
                raise ValueError(f"cannot load the {part.kind} {part.label}: {error}") from None
        solvers = [part for part in setup.parts.values() if part.kind == "solver"]
        self.metrics = [label for kind, label in setup.parts if kind == "metric"]
        self._choices = [self._choose(variant) for variant in setup.variants]
        #: Stops the time-out's clock, or starts it afresh.
        self._pause: Callable[[bool], None] = lambda paused: None
        frames = [
            part.name for part in setup.parts.values() if part.kind == "frame" and part.builtin
        ]
        if self.metrics or any(part.code for part in setup.parts.values()):
            kernels.load(kernels.EVERY)  # There is no telling which of them it will call.
        warm_up([part.name for part in solvers if part.builtin], frames or ["gaussian"])

    def _choose(self, variant: Variant) -> tuple[Choice, Choice, list[Choice]]:
        loaded, fixed = self._loaded, self.setup.parts["solver", variant.solver].fixed
        return (
            NOISES.choice(loaded["noise", variant.noise], variant.settings),
            choose_solver(loaded["solver", variant.solver], {**variant.settings, **fixed}),
            [METRICS.choice(loaded["metric", name], variant.settings) for name in self.metrics],
        )

    def recipe(self, values: tuple[Any, ...]) -> Recipe:
        M, r, c, graph, frame, growth, signal, settings = values
        key = (*values[:-1], *settings.items())
        if key not in self._recipes:  # Each round over the grid asks for it again.
            graph, frame = self._loaded["graph", graph], self._loaded["frame", frame]
            signal = self._loaded["signal", signal]
            self._recipes[key] = Recipe(M, r, c, graph, frame, growth, signal, settings)
        return self._recipes[key]

    def observe(self, k: int, instance: Instance) -> Observation:
        return instance.observe(self._choices[k][0], self.setup.variants[k].sigma)

    def solve(
        self, k: int, instance: Instance, seen: Observation
    ) -> tuple[Result, Estimate | None]:
        entry = self.setup.parts["solver", self.setup.variants[k].solver]
        solver = self._choices[k][1]
        if entry.code is None:
            return run_trial(solver, instance, seen)
        with entry.opened():
            with watching(self._pause) as watch:
                found = run_trial(solver, instance, seen)
            if watch.compiled:
                self._pause(False)
                found = run_trial(solver, instance, seen)
        return found

    def measure(
        self, k: int, instance: Instance, seen: Observation, estimate: Estimate | None
    ) -> tuple[list[float], Exception | None]:
        """Each metric, blank where it failed, and the first failure. The result stands."""
        if estimate is None or not self.metrics:
            return [NO_VALUE] * len(self.metrics), None
        values, failure, turned = [], None, None
        for metric in self._choices[k][2]:
            try:
                turned = turned or for_metrics(instance, seen, estimate)
                value = measure(metric, instance, seen, turned)
                values.append(NO_VALUE if math.isnan(value) else value)
            except Exception as error:
                values.append(math.nan)
                failure = failure or error
        return values, failure

    def run(
        self, works: Iterable[Work], seconds: float, board: Board, report: Callable[[Failure], None]
    ) -> None:
        """Put results on the board until the work is done or `seconds` have passed."""
        setup, clock = self.setup, time.monotonic
        position, last = 0, clock()
        deadline, timeout = last + seconds, setup.timeout or math.inf
        reported: Counter[tuple[str, str]] = Counter()
        timed = any(part.code for part in setup.parts.values() if part.kind != "solver")
        self._pause = lambda paused: board.mark(position, 0 if paused else clock())
        board.widen(len(self.metrics))
        for values, variants, start, stop in works:
            recipe = self.recipe(values)
            for trial in range(start, stop):
                instance = seen = noise = None
                for k in variants:
                    variant = setup.variants[k]
                    error: BaseException | None = None
                    metrics: list[float] = []
                    try:
                        with watching(self._pause) if timed else _UNWATCHED:
                            if timed:
                                self._pause(False)
                            if instance is None:
                                instance = recipe.draw(setup.seed, trial)
                            wanted = variant.noise, variant.sigma, self._choices[k][0].settings
                            if seen is None or noise != wanted:
                                seen, noise = self.observe(k, instance), wanted
                        board.mark(position, clock())
                        result, estimate = self.solve(k, instance, seen)
                        if result.seconds > timeout:
                            raise TimeoutError(timed_out(timeout))
                        if self.metrics:
                            self._pause(False)
                            with watching(self._pause):
                                metrics, error = self.measure(k, instance, seen, estimate)
                    except BaseException as raised:  # A solver may call sys.exit, too.
                        result, error = Result(FAILED), raised
                    if error:
                        cause = variant.solver, type(error).__name__
                        reported[cause] += 1
                        if reported[cause] <= _REPORTS_A_BATCH:
                            report(Failure(position, *describe(error)))
                    now = clock()
                    board.finish(position, *result, now - last, *metrics)
                    position, last = position + 1, now
                    if now > deadline:
                        return
