"""Running a setup's trials in this process."""

import contextlib
import math
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

from campaign.worker.board import Board
from campaign.worker.messages import Failure, Setup, Work
from tasks.estimate import Estimate
from tasks.noise import Observation
from tasks.trial import FAILED, Instance, Method, Recipe, Result, warm_up

_REPORTS_A_BATCH = 10


def timed_out(timeout: float) -> str:
    return f"Timed out: the solver ran past the spec's timeout of {timeout:g} s."


def describe(error: BaseException) -> tuple[str, str]:
    """A message and a traceback, cut to a size that a store can keep many of."""
    message = traceback.format_exception_only(error)[0].strip()
    # Each part is cut first, so that a long message does not push out the frames.
    parts = traceback.format_exception(error, limit=-20)
    cut = (part if len(part) <= 1000 else f"{part[:1000]}...\n" for part in parts)
    return message[:500], "".join(cut)[-4000:]


class Trials:
    """A setup with its solvers loaded."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        functions: list[Any] = []
        for label, code in setup.solvers:
            try:
                with code.opened() if code else contextlib.nullcontext() as function:
                    functions.append(function)
            except Exception as error:
                raise ValueError(f"cannot load the solver {label}: {error}") from None
        self._methods = [
            Method(setup.solvers[variant.solver][0], variant.settings, functions[variant.solver])
            for variant in setup.variants
        ]
        warm_up([label for label, code in setup.solvers if code is None], setup.frames)

    def recipe(self, values: tuple[Any, ...]) -> Recipe:
        M, r, c, graph, frame, growth, signal = values
        return Recipe(M, r, c, graph, frame, growth, self.setup.signals.get(signal, signal))

    def solve(
        self, k: int, instance: Instance, seen: Observation
    ) -> tuple[Result, Estimate | None]:
        code = self.setup.solvers[self.setup.variants[k].solver][1]
        if code is None:
            return self._methods[k].run(instance, seen)
        with code.opened():
            return self._methods[k].run(instance, seen)

    def run(
        self, works: Iterable[Work], seconds: float, board: Board, report: Callable[[Failure], None]
    ) -> None:
        """Put results on the board until the work is done or `seconds` have passed."""
        setup, clock = self.setup, time.monotonic
        position, last = 0, clock()
        deadline, timeout = last + seconds, setup.timeout or math.inf
        reported: Counter[int] = Counter()
        for values, variants, start, stop in works:
            recipe = self.recipe(values)
            for trial in range(start, stop):
                instance = seen = noise = None
                for k in variants:
                    variant = setup.variants[k]
                    try:
                        if instance is None:
                            instance = recipe.draw(setup.seed, trial)
                        if seen is None or noise != variant[:2]:
                            seen = instance.observe(variant.noise, variant.sigma)
                            noise = variant[:2]
                        board.mark(position, clock())
                        result = self.solve(k, instance, seen)[0]
                        if result.seconds > timeout:
                            raise TimeoutError(timed_out(timeout))
                    except BaseException as error:  # A solver may call sys.exit, too.
                        result = Result(FAILED)
                        reported[variant.solver] += 1
                        if reported[variant.solver] <= _REPORTS_A_BATCH:
                            report(Failure(position, *describe(error)))
                    now = clock()
                    board.finish(position, *result, now - last)
                    position, last = position + 1, now
                    if now > deadline:
                        return
