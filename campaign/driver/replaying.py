"""Running one stored trial again, in this process and without Dask."""

from __future__ import annotations

import contextlib
import math
import os
import random
import shlex
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from campaign.errors import InputError, blaming
from campaign.monitor.terminal import Terminal
from campaign.spec import values
from campaign.spec.names import PART_KEYS, Value, as_arguments, is_mixed
from campaign.spec.parts import Entry, label_of
from campaign.spec.records import PartKey, revision_notes
from campaign.spec.toml import by_known_keys
from campaign.store import disk
from campaign.store.files import Store, open_with_retry, read_with_retry
from campaign.store.layout import Layout, VectorShape
from campaign.store.vectors import fitted
from campaign.worker.messages import Setup, Variant
from campaign.worker.trials import TrialRunner
from tasks import Design, Estimate, seeds
from tasks.arrays import Complex, Real
from tasks.parts.names import choose
from tasks.results import FAILED, INSTANCE_KEYS, STATUS_NAMES, as_text
from tasks.trial import Result

#: A typed number may stand for a value of an axis that rounds to it, but only at this many
#: significant digits or more. With fewer, 0.1 would select 0.14.
_MIN_ROUNDED_DIGITS = 4


@dataclass(frozen=True, eq=False)
class Replay:
    """One stored trial, run again by `replay`, with all that the store does not keep.

    If a part of your own raised an exception, whatever had not been drawn by then is None.

    Attributes
    ----------
    at : dict
        The trial's value of every key of the grid, with its "solver" and its "trial" number.
    design : Design
        The design that was drawn.
    signal : ndarray of complex, shape (M,)
        The true signal.
    intensities : ndarray of float, shape (N,)
        The readings, with their noise.
    estimate : Estimate or None
        The solver's answer. It is None if the solver declined, raised an exception, or is a
        yardstick that gives only a bound.
    result : dict
        The store's variables, by name, as they came out this time. "status" is a word: "solved",
        "unrecoverable" or "failed". The others are floats, or a metric's vectors, and NaN where
        they do not apply.
    stored : dict
        The same variables as the store has them. Here "status" may also be "not_run".
    exception : BaseException or None
        What the solver, a metric or another part raised, with its traceback.

    See Also
    --------
    replay
    """

    at: dict[str, Value]
    design: Design
    signal: Complex
    intensities: Real
    estimate: Estimate | None
    result: dict[str, Any]
    stored: dict[str, Any]
    exception: BaseException | None = None


@dataclass(frozen=True)
class StoredTrial:
    """A trial as the store has it. `failure` is the record of why it failed, if one was kept."""

    store: Store
    at: dict[str, Any]
    variables: dict[str, Any]
    failure: dict[str, Any] | None


def _significant_digits(value: float) -> int:
    """How many digits it takes to write a number, without leading or trailing zeros."""
    mantissa = f"{value:.15e}".partition("e")[0]
    return len(mantissa.replace(".", "").strip("-0"))


def _value_on_axis(key: str, given: Any, axis: tuple[Any, ...]) -> Value:
    """The value of an axis that the user means. `given` may be text from the command line."""
    if is_mixed(axis):
        by_text = {as_text(value): value for value in axis}
        text = as_text(given.item() if isinstance(given, np.generic) else given)
        if text not in by_text and values.is_number(text):
            numbers = tuple(value for value in axis if type(value) in (int, float))
            if numbers:
                return _value_on_axis(key, given, numbers)
        return by_text[text if text in by_text else choose(text, by_text, key)]
    if isinstance(axis[0], str):
        return given if given in axis else choose(str(given), axis, key)
    value = values.flag(given) if isinstance(axis[0], bool) else values.number(given)
    if value in axis:
        return axis[axis.index(value)]
    # Tables and figures round what they print, and a value that is copied from them must work.
    digits = max(_significant_digits(value), _MIN_ROUNDED_DIGITS)
    matches = [option for option in axis if float(f"{option:.{digits}g}") == value]
    if len(matches) == 1:
        return matches[0]
    nearest = min(axis, key=lambda option: abs(option - value))
    raise ValueError(
        f"the store has no {key} = {as_text(value)}. The nearest is {as_text(nearest)}."
    )


def _coordinates(layout: Layout, given: Mapping[str, Any]) -> dict[str, Any]:
    """Every coordinate of a trial. Those that allow only one trial may be left out of `given`."""
    given = by_known_keys(given, [*layout.offsets, "trial"], "the store")
    at: dict[str, Value] = {}
    for key in ["solver", *layout.grid]:  # The parts come before their settings.
        axis = tuple(layout.offsets[key])
        is_ignored = key in layout.settings and key not in layout.settings_taken(at, layout.metrics)
        if key in given:
            at[key] = _value_on_axis(key, given[key], axis)
        elif len(axis) == 1 or is_ignored:
            at[key] = axis[0]
        else:
            example = shlex.join(as_arguments({key: axis[0]}))
            raise ValueError(f"the store has several values of {key}. Add {example}, say.")
    if "trial" not in given and layout.trials > 1:
        raise ValueError(f"which trial? Add trial=0, or any up to {layout.trials - 1}.")
    with blaming("trial"):
        trial_number = values.whole(given.get("trial", 0), 0, layout.trials - 1)
    return {key: at[key] for key in layout.offsets} | {"trial": trial_number}


def _readable(variables: Mapping[str, Any]) -> dict[str, Any]:
    """A trial's variables as floats or vectors, with its status as a word."""
    values = {name: value if np.ndim(value) else float(value) for name, value in variables.items()}
    return values | {"status": STATUS_NAMES[int(variables["status"])]}


def _as_stored(vector: NDArray[Any], shape: VectorShape) -> NDArray[Any]:
    """A metric's vector, padded as the store pads it, so that the two can be compared."""
    return fitted(vector, max(shape.length, len(vector)), np.result_type(vector, shape.dtype))


def look_up(path: Path, given: Mapping[str, Any]) -> StoredTrial:
    """Find the trial at these coordinates. No code of the user's is run."""

    def read(store: Store) -> StoredTrial:
        with blaming(disk.shown(path)):
            at = _coordinates(store.layout, given)
        cell = store.layout.cell(at)
        trial_number = int(at["trial"])
        tables = store.take(np.array([cell]), range(trial_number, trial_number + 1))
        variables = _readable({name: table[0, 0] for name, table in tables.items()})
        failures = [each for each in store.records("failures") if each["at"].items() <= at.items()]
        return StoredTrial(store, at, variables, failures[0] if failures else None)

    return read_with_retry(path, read)


@contextlib.contextmanager
def _as_on_a_worker() -> Iterator[None]:
    """Limit BLAS to one thread, and afterwards restore the global generators that a trial seeds."""
    python_state = random.getstate()
    numpy_state = np.random.get_state()  # noqa: NPY002
    try:
        with threadpool_limits(1):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002


def _restore_parts(stored: StoredTrial, functions: Mapping[PartKey, Any]) -> dict[PartKey, Entry]:
    """The parts of a trial, and those of the store's metrics that can be had."""
    store = stored.store
    # The parts of a trial that failed may have been edited, since that is how they are mended.
    has_failed = stored.variables["status"] == "failed"
    entries = {}
    for kind in PART_KEYS:
        label = str(stored.at[kind])
        entries[kind, label] = store.entry(
            kind, label, functions.get((kind, label)), allow_edits=has_failed
        )
    for label in store.layout.metrics:
        function = functions.get(("metric", label))
        if function is None and label not in store.layout.restorable_metrics:
            continue
        try:
            entries["metric", label] = store.entry(
                "metric", label, function, allow_edits=bool(stored.failure)
            )
        except InputError as error:
            Terminal().say(f"A metric is left out. {error}")
    return entries


def rerun(stored: StoredTrial, functions: Mapping[PartKey, Any] | None = None) -> Replay:
    """Run a trial again. `functions` has the parts that were passed to `run` as functions."""
    at = stored.at
    layout = stored.store.layout
    solver = str(at["solver"])
    if layout.streams != seeds.signature():
        raise InputError(
            "This NumPy draws other random numbers than the store's did. Install the version that "
            "the store's provenance names."
        )
    for note in revision_notes({solver: layout.solvers[solver]}):
        Terminal().say(note)
    settings = {key: at[key] for key in layout.settings}
    variant = Variant(str(at["noise"]), float(at["sigma"]), solver, settings)
    setup = Setup(layout.seed, [variant], _restore_parts(stored, functions or {}), timeout=None)

    design: Any = None
    signal: Any = None
    intensities: Any = None
    estimate = None
    exception: BaseException | None
    variables: dict[str, Any] = dict.fromkeys(layout.variables, math.nan)
    with blaming(solver), _as_on_a_worker():
        runner = TrialRunner(setup)
        recipe = runner.recipe({key: at[key] for key in INSTANCE_KEYS} | settings)
        try:
            instance = recipe.draw(layout.seed, int(at["trial"]))
            design = instance.design
            signal = instance.signal
            observation = runner.observe(0, instance)
            intensities = observation.intensities
            result, solve = runner.solve(0, instance, observation)
            estimate = solve.estimate
            measured = runner.measure(0, instance, observation, solve)
            exception = measured.error
            variables |= zip(runner.metric_labels, measured.numbers, strict=True)
            variables |= measured.vectors
        except (Exception, SystemExit) as error:
            result = Result(FAILED)
            exception = error
    for label in layout.vectors:
        variables[label] = _as_stored(np.atleast_1d(variables[label]), layout.vectors[label])
    return Replay(
        at=at,
        design=design,
        signal=signal,
        intensities=intensities,
        estimate=estimate,
        result=_readable(variables | result._asdict()),
        stored=stored.variables,
        exception=exception,
    )


def _stored_label(layout: Layout, kind: str, function: Any) -> str:
    """The label under which a store has a function: its name, or a label that stands for that."""
    name = label_of(function)
    if (kind, name) not in layout.parts:
        for (_, label), record in layout.parts.items():
            if record.get(kind) == name:
                return label
    return name


def replay(store: str | os.PathLike[str], /, **at: Any) -> Replay:
    """Run one stored trial again in this process, to look at its signal, readings and estimate.

    No cluster is started, and the store is not changed. A part that is a user's own code is run,
    so replay only stores that you trust.

    Parameters
    ----------
    store : str or path
        The store that has the trial.
    **at : int, float, str or callable
        The trial's coordinates, such as ``M=64``, ``solver="refined"`` and ``trial=17``. An axis
        that has one value may be left out, and so may a setting that the trial's parts do not
        take. A number may be rounded to four significant digits or more. A part that was passed
        to `run` as a function is passed here as that function, and such metrics as
        ``metrics=[function, ...]``.

    Returns
    -------
    Replay
        The trial's design, signal, readings and estimate, with its numbers as replayed and as
        stored. If a part raises an exception, that is returned here too, and not raised.

    Raises
    ------
    InputError
        If there is no store or no such trial in it, if the coordinates fit several trials, if a
        part of your own cannot be found or has changed since it gave the stored result, or if this
        NumPy draws other random numbers than the store's did.

    See Also
    --------
    run, Replay

    Examples
    --------
    The example of `run` writes this store.

    >>> import campaign
    >>> trial = campaign.replay("sweep.zarr", M=32, c=8, trial=17)  # doctest: +SKIP
    >>> trial.result["status"], trial.estimate.x.shape  # doctest: +SKIP
    ('solved', (32,))
    """
    path = disk.resolve(store)
    layout = open_with_retry(path).layout
    # A part's setting may be called "metrics" too.
    metrics = () if "metrics" in layout.grid else at.pop("metrics", ())
    functions = {("metric", label_of(metric)): metric for metric in metrics if callable(metric)}
    for kind in PART_KEYS:
        function = at.get(kind)
        if callable(function):
            at[kind] = _stored_label(layout, kind, function)
            functions[kind, at[kind]] = function
    return rerun(look_up(path, at), functions)
