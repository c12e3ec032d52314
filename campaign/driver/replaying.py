"""Running one stored trial again, in this process and without Dask."""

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
from threadpoolctl import threadpool_limits

from campaign.driver.restoring import restorable_metrics, restore
from campaign.errors import InputError, blaming
from campaign.monitor.terminal import Terminal
from campaign.spec import values
from campaign.spec.names import PART_KEYS, Value, place, show
from campaign.spec.parts import label_of
from campaign.spec.toml import by_known_keys
from campaign.store import disk
from campaign.store.files import Store, steadily
from campaign.store.layout import Layout
from campaign.store.records import Name, revision_notes
from campaign.worker.messages import Setup, Variant
from campaign.worker.trials import Trials
from tasks import Design, Estimate, seeds
from tasks.arrays import Complex, Real
from tasks.parts.names import choose
from tasks.results import FAILED, INSTANCE_KEYS, STATUS_NAMES
from tasks.trial import Result


@dataclass(frozen=True, eq=False)
class Replay:
    """One trial. `result` and `stored` hold the store's variables, as replayed and as stored.

    `estimate` is None if the solver declined, raised `exception`, or only gives a bound. Where a
    part of the user's raised, what was not yet drawn is None too.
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
class Stored:
    """A trial as the store has it."""

    store: Store
    at: dict[str, Value]
    variables: dict[str, Any]
    failure: dict[str, Any] | None


def _pick(key: str, given: Any, held: tuple[Any, ...]) -> Value:
    if isinstance(held[0], str):
        return given if given in held else choose(str(given), held, key)
    value = values.flag(given) if isinstance(held[0], bool) else values.number(given)
    if value not in held:
        # Tables and figures round what they print, and that must select too.
        digits = max(len(f"{value:.15e}".partition("e")[0].replace(".", "").strip("-0")), 4)
        if len(rounded := [v for v in held if float(f"{v:.{digits}g}") == value]) == 1:
            return rounded[0]
        nearest = min(held, key=lambda option: abs(option - value))
        raise ValueError(f"the store has no {key} = {show(value)}. The nearest is {show(nearest)}.")
    return held[held.index(value)]


def _point(layout: Layout, given: Mapping[str, Any]) -> dict[str, Value]:
    given = by_known_keys(given, [*layout.offsets, "trial"], "the store")
    at: dict[str, Value] = {}
    for key in ["solver", *layout.grid]:
        held = tuple(layout.offsets[key])
        if key in given:
            at[key] = _pick(key, given[key], held)
        elif len(held) == 1 or (
            key in layout.settings and key not in layout.taken(at, layout.metrics)
        ):
            at[key] = held[0]
        else:
            raise ValueError(
                f"the store has several values of {key}. "
                f"Add {shlex.join(place({key: held[0]}))}, say."
            )
    if "trial" not in given and layout.trials > 1:
        raise ValueError(f"which trial? Add trial=0, or any up to {layout.trials - 1}.")
    with blaming("trial"):
        trial = values.whole(given.get("trial", 0), 0, layout.trials - 1)
    return {key: at[key] for key in layout.offsets} | {"trial": trial}


def _named(row: Mapping[str, Any]) -> dict[str, Any]:
    return {name: float(v) for name, v in row.items()} | {
        "status": STATUS_NAMES[int(row["status"])]
    }


def look_up(path: Path, given: Mapping[str, Any]) -> Stored:
    def read(store: Store) -> Stored:
        with blaming(disk.shown(path)):
            at = _point(store.layout, given)
        cell, trial = store.layout.cell(at), int(at["trial"])
        tables = store.take(np.array([cell]), range(trial, trial + 1))
        mine = (r for r in store.records("failures") if r["at"].items() <= at.items())
        return Stored(
            store,
            at,
            _named({name: table.item() for name, table in tables.items()}),
            next(mine, None),
        )

    return steadily(path, read)


@contextlib.contextmanager
def _as_on_a_worker() -> Iterator[None]:
    """One thread, and the caller's global generators put back after the trial has seeded them."""
    states = random.getstate(), np.random.get_state()  # noqa: NPY002
    try:
        with threadpool_limits(1):
            yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])  # noqa: NPY002


def rerun(stored: Stored, functions: Mapping[Name, Any] | None = None) -> Replay:
    """`functions` has the parts that were passed to `run` as functions."""
    store, at, functions = stored.store, stored.at, functions or {}
    layout, label = store.layout, str(at["solver"])
    if layout.streams != seeds.signature():
        raise InputError(
            "This NumPy draws other random numbers than the store's did. Install the version that "
            "the store's provenance names."
        )
    for note in revision_notes({label: layout.solvers[label]}):
        Terminal().say(note)
    mending = stored.variables["status"] == "failed"
    parts = [(kind, str(at[kind])) for kind in PART_KEYS]
    entries = {name: restore(store, *name, functions.get(name), mending) for name in parts}
    for name in (("metric", metric) for metric in layout.metrics):
        if name in functions or name[1] in restorable_metrics(store):
            try:
                entries[name] = restore(store, *name, functions.get(name), bool(stored.failure))
            except InputError as error:
                Terminal().say(f"A metric is left out. {error}")
    settings = {key: at[key] for key in layout.settings}
    variant = Variant(str(at["noise"]), float(at["sigma"]), label, settings)
    exception: BaseException | None = None
    instance = seen = estimate = None
    with blaming(label), _as_on_a_worker():
        trials = Trials(Setup(layout.seed, [variant], entries, None))
        recipe = trials.recipe((*(at[key] for key in INSTANCE_KEYS), settings))
        try:
            instance = recipe.draw(layout.seed, int(at["trial"]))
            seen = trials.observe(0, instance)
            result, estimate = trials.solve(0, instance, seen)
            measured, exception = trials.measure(0, instance, seen, estimate)
        except (Exception, SystemExit) as error:
            result, measured, exception = Result(FAILED), [], error
    found = dict.fromkeys(layout.variables, math.nan) | result._asdict()
    found |= zip(trials.metrics, measured, strict=False)
    drawn: Any = (
        instance and instance.design,
        instance and instance.signal,
        seen and seen.intensities,
    )
    return Replay(at, *drawn, estimate, _named(found), stored.variables, exception)  # type: ignore[call-arg]


def replay(store: str | os.PathLike[str], /, **at: Any) -> Replay:
    """Run one trial again, as in `replay("out.zarr", M=64, solver="refined", trial=17)`.

    An axis with one value may be left out. A part that was passed to `run` as a function is passed
    here as that function, and such metrics as `metrics=[...]`. A user's own code is run, so replay
    only stores that you trust.
    """
    path = disk.resolve(store)
    layout = steadily(path, lambda opened: opened.layout)
    metrics = () if "metrics" in layout.grid else at.pop("metrics", ())
    functions = {("metric", label_of(metric)): metric for metric in metrics if callable(metric)}
    for kind in PART_KEYS:
        if callable(function := at.get(kind)):
            name = label_of(function)
            behind = (k[1] for k, record in layout.parts.items() if record.get(kind) == name)
            at[kind] = name if (kind, name) in layout.parts else next(behind, name)
            functions[kind, at[kind]] = function
    return rerun(look_up(path, at), functions)
