"""Running trials in this process: in a sandbox, or in the user's process for a replay."""

import contextlib
import math
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign.spec.own.sources import DATA_FILE_ADVICE
from campaign.store.chunks import NO_VALUE
from campaign.worker.messages import (
    Batch,
    Failure,
    Report,
    Setup,
    TrialVectors,
    failed_row,
    make_row,
)
from campaign.worker.shared_rows import SharedRows
from tasks import kernels
from tasks.history import History
from tasks.instance import Instance, Recipe
from tasks.metrics import HISTORIES, METRICS, VECTORS, Solve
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


@dataclass
class Measurements:
    """A trial's metrics, with the first exception that any of them raised.

    `numbers` has an entry for each metric. It is `NO_VALUE` for one that has no value or gives a
    vector, and plain NaN for one that raised, so that a rerun measures it again.
    """

    numbers: list[float] = field(default_factory=list)
    vectors: dict[str, NDArray[Any]] = field(default_factory=dict)
    error: BaseException | None = None

    def add(self, label: str, value: float | NDArray[Any] | None) -> None:
        """Add the next metric's value."""
        if isinstance(value, np.ndarray):
            vector = value if len(value) else np.array([math.nan])
            if math.isnan(vector[0].real):  # The first entry shows that a vector was measured.
                vector.real[0] = NO_VALUE
            self.vectors[label] = vector
            value = None
        self.numbers.append(NO_VALUE if value is None or math.isnan(value) else value)


_NO_MEASUREMENTS = Measurements()


class TrialRunner:
    """Loads the parts of a setup, and runs its trials. A variant is a position in the setup."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._clock = _TimeoutClock()
        self._recipes: dict[tuple[Any, ...], Recipe] = {}
        self.metric_labels = [label for kind, label in setup.parts if kind == "metric"]

        built_in = {label for label in self.metric_labels if setup.parts["metric", label].builtin}
        self._built_in_vectors = built_in & VECTORS.keys()
        self._needs_history = not built_in.isdisjoint(HISTORIES)
        #: The metrics that are known to give vectors, which later trials need not measure.
        self._known_vectors = set(setup.vector_metrics)
        #: Those of them that the store knows of, or will from the current batch.
        self._shown_vectors = set(setup.vector_metrics)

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
        metrics = {
            label: self._parts["metric", label]
            for label in self.metric_labels
            if label not in self._built_in_vectors
        }
        for variant in setup.variants:
            settings = variant.settings
            solver_settings = {**settings, **setup.parts["solver", variant.solver].fixed}
            solver = choose_solver(self._parts["solver", variant.solver], solver_settings)
            self._noises.append(NOISES.choice(self._parts["noise", variant.noise], settings))
            self._solvers.append(solver)
            self._metrics.append(
                {label: METRICS.choice(metric, settings) for label, metric in metrics.items()}
            )
        #: Equal for variants that give an instance the same readings.
        self._noise_keys = [
            (variant.noise, variant.sigma, noise.settings)
            for variant, noise in zip(setup.variants, self._noises, strict=True)
        ]
        self._warm_up()

    def _warm_up(self) -> None:
        """Load the kernels and libraries that the parts need, so that no timed trial does."""
        entries = self._setup.parts.values()
        has_diagnostics = len(self.metric_labels) > len(self._built_in_vectors)
        if has_diagnostics or any(entry.code for entry in entries):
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

    def _point(self, variant: int, instance: Instance) -> dict[str, Any]:
        """The coordinates of a trial, for the parts that ask for them."""
        return {**instance.point, "sigma": self._setup.variants[variant].sigma}

    def solve(
        self, variant: int, instance: Instance, observation: Observation
    ) -> tuple[Result, Solve]:
        """Run a variant's solver, score its answer, and record its steps if a metric needs them."""
        entry = self._setup.parts["solver", self._setup.variants[variant].solver]
        solver = self._solvers[variant]
        history = None
        if self._needs_history and instance.point["trial"] < self._setup.vector_trials:
            history = History(instance.signal, instance.design.shape)
        if entry.code is None:
            result, estimate = run_trial(solver, instance, observation, history)
        else:
            solver = solver.at(self._point(variant, instance))
            with entry.opened():
                with self._clock.ignoring_compilation():
                    result, estimate = run_trial(solver, instance, observation, history)
                if self._clock.compiled:  # Then it runs again, so that `seconds` leaves that out.
                    self._clock.restart()
                    result, estimate = run_trial(solver, instance, observation, history)
        return result, Solve(instance.signal, estimate, result.error, result.seconds, history)

    def measure(
        self, variant: int, instance: Instance, observation: Observation, solve: Solve
    ) -> Measurements:
        """The value of each metric."""
        measured = Measurements()
        keeps_vectors = instance.point["trial"] < self._setup.vector_trials
        aligned = None
        for label in self.metric_labels:
            try:
                if label in self._known_vectors and not keeps_vectors:
                    value = None
                elif label in self._built_in_vectors:
                    value = VECTORS[label](solve)
                elif solve.estimate is None:
                    value = None
                else:
                    aligned = aligned or for_metrics(instance, observation, solve.estimate)
                    metric = self._metrics[variant][label].at(self._point(variant, instance))
                    value = measure(metric, instance, observation, aligned)
            except Exception as error:
                measured.numbers.append(math.nan)
                measured.error = measured.error or error
                continue
            if isinstance(value, np.ndarray):
                self._known_vectors.add(label)
            if label in self._known_vectors and not keeps_vectors:
                # The store needs to learn only that this metric gives vectors.
                value = None if label in self._shown_vectors else np.empty(0)
                self._shown_vectors.add(label)
            measured.add(label, value)
        return measured

    def run(self, batch: Batch, rows: SharedRows, report: Callable[[Report], None]) -> None:
        """Write a row for each trial, until the batch is done or has reached one of its limits."""
        rows.metric_count = len(self.metric_labels)
        self._clock.rows = rows
        # Any batch may be the first that the store gets, so each must show what gives vectors.
        self._shown_vectors = set(self._setup.vector_metrics)
        reports: Counter[tuple[str, str]] = Counter()
        vector_bytes = 0
        trial_began = time.monotonic()
        deadline = trial_began + batch.max_seconds
        for position, (variant, result, measured) in enumerate(self._trials(batch)):
            if measured.error is not None:
                kind = self._setup.variants[variant].solver, type(measured.error).__name__
                reports[kind] += 1
                if reports[kind] <= _MAX_REPORTS:
                    report(_describe_failure(position, measured.error))
            if measured.vectors:
                report(TrialVectors(position, measured.vectors))
                vector_bytes += sum(vector.nbytes for vector in measured.vectors.values())
            now = time.monotonic()
            if result is None:
                rows.write(position, failed_row(now - trial_began, len(self.metric_labels)))
            else:
                rows.write(position, make_row(now - trial_began, result, measured.numbers))
            if now > deadline or vector_bytes >= batch.max_vector_bytes:
                return
            trial_began = now

    def _trials(self, batch: Batch) -> Iterator[tuple[int, Result | None, Measurements]]:
        """Run each trial in turn, and yield its variant, result and metrics.

        A trial that failed has no result. One that has a result and an error lacks only a metric.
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
                    try:
                        with drawing():
                            if instance is None:
                                instance = recipe.draw(setup.seed, trial_number)
                            if observation is None or observed_noise != self._noise_keys[variant]:
                                observation = self.observe(variant, instance)
                                observed_noise = self._noise_keys[variant]
                        result, measured = self._score(variant, instance, observation)
                    except BaseException as failure:  # A solver may call sys.exit, too.
                        result, measured = None, Measurements(error=failure)
                    yield variant, result, measured

    def _score(
        self, variant: int, instance: Instance, observation: Observation
    ) -> tuple[Result, Measurements]:
        """Solve and measure under the timeout."""
        self._clock.restart()
        result, solve = self.solve(variant, instance, observation)
        timeout = self._setup.timeout
        if timeout and result.seconds > timeout:
            raise TimeoutError(timeout_message(timeout))
        if not self.metric_labels:
            return result, _NO_MEASUREMENTS
        with self._clock.ignoring_compilation():
            return result, self.measure(variant, instance, observation, solve)
