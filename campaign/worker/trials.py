"""Running trials in this process: in a sandbox, or in the user's process for a replay."""

import contextlib
import math
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from campaign.spec.own.sources import DATA_FILE_ADVICE
from campaign.store.chunks import NO_VALUE
from campaign.worker.messages import Batch, Failure, Setup, failed_row, make_row
from campaign.worker.shared_rows import SharedRows
from tasks import kernels
from tasks.estimate import Estimate
from tasks.instance import Instance, Recipe
from tasks.metrics import METRICS
from tasks.noise import NOISES, Observation
from tasks.own import PartError
from tasks.results import INSTANCE_KEYS
from tasks.solvers import choose_solver
from tasks.trial import Result, for_metrics, measure, run_trial, warm_up

#: How many failures of one solver and one type of exception a batch describes. The store keeps
#: only a few, and a traceback takes longer to write than a small trial takes to run.
_MAX_REPORTS = 10
#: Limits on a failure's text, since the store keeps many of them in its attributes.
_MESSAGE_CHARACTERS = 500
_TRACEBACK_CHARACTERS = 4000
_TRACEBACK_ENTRY_CHARACTERS = 1000
_TRACEBACK_FRAMES = 20


def timeout_message(timeout: float) -> str:
    """Why a trial failed that took longer than the spec allows."""
    return (
        f"Timed out: the solver, or a part of yours, ran past the spec's timeout of {timeout:g} s."
    )


def _describe_failure(position: int, error: BaseException) -> Failure:
    """The message and the traceback of an exception, both cut to their limits."""
    cause: BaseException | None = error
    if isinstance(error, PartError):  # Its message already names the part and the exception.
        message = str(error)
        cause = error.__cause__
    else:
        message = traceback.format_exception_only(error)[0].strip()
    message = message[:_MESSAGE_CHARACTERS]
    if isinstance(cause, FileNotFoundError):
        message += f". {DATA_FILE_ADVICE}"
    # Each entry is cut first, so that a long message does not push out the frames.
    limit = _TRACEBACK_ENTRY_CHARACTERS
    entries = [
        entry if len(entry) <= limit else f"{entry[:limit]}...\n"
        for entry in traceback.format_exception(error, limit=-_TRACEBACK_FRAMES)
    ]
    return Failure(position, message, "".join(entries)[-_TRACEBACK_CHARACTERS:])


class _TimeoutClock:
    """The clock by which the worker times a trial out. It stands still while Numba compiles."""

    def __init__(self) -> None:
        #: Where the clock is shown to the worker. A replay has no worker.
        self.rows: SharedRows | None = None
        #: Whether Numba has compiled since `ignoring_compilation` was last entered.
        self.compiled = False
        self._compiler_depth = 0

    def restart(self) -> None:
        """Time the current trial from now."""
        if self.rows is not None:
            self.rows.set_progress(self.rows.finished, time.monotonic())

    def notify(self, event: Any) -> None:
        """Numba calls this when it takes or releases its compiler's lock, which may be nested."""
        self.compiled = True
        self._compiler_depth += 1 if event.is_start else -1
        if self._compiler_depth <= 0:
            self.restart()
        elif self.rows is not None:
            self.rows.set_progress(self.rows.finished)

    @contextlib.contextmanager
    def ignoring_compilation(self) -> Iterator[None]:
        """Restart the clock. Inside, it stops when Numba compiles, and restarts afterwards."""
        from numba.core import event  # The driver imports this module too, and needs no Numba.

        event.Listener.register(_TimeoutClock)
        self.compiled = False
        self._compiler_depth = 0
        self.restart()
        with event.install_listener("numba:compiler_lock", self):
            yield


class TrialRunner:
    """Loads the parts of a setup, and runs its trials. A variant is a position in the setup."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._clock = _TimeoutClock()
        self._recipes: dict[tuple[Any, ...], Recipe] = {}
        self.metric_labels = [label for kind, label in setup.parts if kind == "metric"]

        self._parts: dict[tuple[str, str], Any] = {}
        for name, entry in setup.parts.items():
            try:
                self._parts[name] = entry.loaded()
            except Exception as error:
                raise ValueError(f"cannot load the {entry.kind} {entry.label}: {error}") from None

        # The parts of each variant, with their settings.
        self._noises = []
        self._solvers = []
        self._metrics = []
        metrics = [self._parts["metric", label] for label in self.metric_labels]
        for variant in setup.variants:
            settings = variant.settings
            solver_settings = {**settings, **setup.parts["solver", variant.solver].fixed}
            solver = choose_solver(self._parts["solver", variant.solver], solver_settings)
            self._noises.append(NOISES.choice(self._parts["noise", variant.noise], settings))
            self._solvers.append(solver)
            self._metrics.append([METRICS.choice(metric, settings) for metric in metrics])
        #: Equal for variants that give an instance the same readings.
        self._noise_keys = [
            (variant.noise, variant.sigma, noise.settings)
            for variant, noise in zip(setup.variants, self._noises, strict=True)
        ]
        self._warm_up()

    def _warm_up(self) -> None:
        """Load the kernels and libraries that the parts need, so that no timed trial does."""
        entries = self._setup.parts.values()
        if self.metric_labels or any(entry.code for entry in entries):
            kernels.load(kernels.EVERY)  # These parts may call any of the kernels.
        solvers = [entry.name for entry in entries if entry.kind == "solver" and entry.builtin]
        frames = [entry.name for entry in entries if entry.kind == "frame" and entry.builtin]
        warm_up(solvers, frames or ["gaussian"])

    def recipe(self, point: Mapping[str, Any]) -> Recipe:
        """The recipe with these values of `INSTANCE_KEYS`. The other keys are its settings."""
        key = tuple(point.items())
        if key not in self._recipes:  # Each round over the grid asks for it again.
            self._recipes[key] = Recipe(
                M=point["M"],
                r=point["r"],
                c=point["c"],
                graph=self._parts["graph", point["graph"]],
                frame=self._parts["frame", point["frame"]],
                growth=point["growth"],
                signal=self._parts["signal", point["signal"]],
                settings={name: value for name, value in key if name not in INSTANCE_KEYS},
            )
        return self._recipes[key]

    def observe(self, variant: int, instance: Instance) -> Observation:
        """The readings of an instance, under a variant's noise."""
        return instance.observe(self._noises[variant], self._setup.variants[variant].sigma)

    def solve(
        self, variant: int, instance: Instance, observation: Observation
    ) -> tuple[Result, Estimate | None]:
        """Run a variant's solver, and score its answer."""
        entry = self._setup.parts["solver", self._setup.variants[variant].solver]
        solver = self._solvers[variant]
        if entry.code is None:
            return run_trial(solver, instance, observation)
        with entry.opened():
            with self._clock.ignoring_compilation():
                answer = run_trial(solver, instance, observation)
            if self._clock.compiled:  # Then it runs again, so that `seconds` leaves that out.
                self._clock.restart()
                answer = run_trial(solver, instance, observation)
        return answer

    def measure(
        self, variant: int, instance: Instance, observation: Observation, estimate: Estimate | None
    ) -> tuple[list[float], Exception | None]:
        """The value of each metric, and the first exception that any of them raised.

        A metric that has no value gives `NO_VALUE`. One that raises gives plain NaN, so that a
        rerun measures it again.
        """
        if estimate is None or not self.metric_labels:
            return [NO_VALUE] * len(self.metric_labels), None
        values = []
        first_error = None
        aligned = None
        for metric in self._metrics[variant]:
            try:
                if aligned is None:
                    aligned = for_metrics(instance, observation, estimate)
                value = measure(metric, instance, observation, aligned)
                values.append(NO_VALUE if math.isnan(value) else value)
            except Exception as error:
                values.append(math.nan)
                first_error = first_error or error
        return values, first_error

    def run(self, batch: Batch, rows: SharedRows, report: Callable[[Failure], None]) -> None:
        """Write a row for each trial, until the batch is done or its `max_seconds` have passed."""
        rows.metric_count = len(self.metric_labels)
        self._clock.rows = rows
        reports: Counter[tuple[str, str]] = Counter()
        trial_began = time.monotonic()
        deadline = trial_began + batch.max_seconds
        for position, (variant, result, metrics, error) in enumerate(self._trials(batch)):
            if error is not None:
                kind = self._setup.variants[variant].solver, type(error).__name__
                reports[kind] += 1
                if reports[kind] <= _MAX_REPORTS:
                    report(_describe_failure(position, error))
            now = time.monotonic()
            if result is None:
                rows.write(position, failed_row(now - trial_began, len(self.metric_labels)))
            else:
                rows.write(position, make_row(now - trial_began, result, metrics))
            if now > deadline:
                return
            trial_began = now

    def _trials(
        self, batch: Batch
    ) -> Iterator[tuple[int, Result | None, list[float], BaseException | None]]:
        """Run each trial in turn, and yield its variant, result, metrics and exception.

        A trial that failed has no result. One that has both lacks only a metric.
        """
        setup = self._setup
        # The timeout applies to the drawing only if a part of the user's may take part in it.
        drawing: Callable[[], contextlib.AbstractContextManager[None]] = contextlib.nullcontext
        if any(entry.code for entry in setup.parts.values() if entry.kind != "solver"):
            drawing = self._clock.ignoring_compilation
        for piece in batch.pieces:
            recipe = self.recipe(piece.point)
            for trial_number in range(piece.start, piece.stop):
                # Variants share the instance, and those with the same noise share the readings.
                instance = observation = observed_noise = None
                for variant in piece.variants:
                    result: Result | None
                    error: BaseException | None
                    try:
                        with drawing():
                            if instance is None:
                                instance = recipe.draw(setup.seed, trial_number)
                            if observation is None or observed_noise != self._noise_keys[variant]:
                                observation = self.observe(variant, instance)
                                observed_noise = self._noise_keys[variant]
                        result, metrics, error = self._score(variant, instance, observation)
                    except BaseException as failure:  # A solver may call sys.exit, too.
                        result, metrics, error = None, [], failure
                    yield variant, result, metrics, error

    def _score(
        self, variant: int, instance: Instance, observation: Observation
    ) -> tuple[Result, list[float], Exception | None]:
        """Solve and measure under the timeout. The exception that is returned is a metric's."""
        self._clock.restart()
        result, estimate = self.solve(variant, instance, observation)
        timeout = self._setup.timeout
        if timeout and result.seconds > timeout:
            raise TimeoutError(timeout_message(timeout))
        if not self.metric_labels:
            return result, [], None
        with self._clock.ignoring_compilation():
            metrics, error = self.measure(variant, instance, observation, estimate)
        return result, metrics, error
