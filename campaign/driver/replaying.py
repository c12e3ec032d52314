"""Running one stored trial again, in this process and without Dask."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from campaign.errors import InputError, blaming
from campaign.monitor.terminal import Terminal
from campaign.spec import values
from campaign.spec.names import DESIGN_KEYS, KEYS, STATES, VARIABLES, Value, show
from campaign.spec.own import Code, from_function, from_reference
from campaign.spec.solvers import builtins, label_of, typed
from campaign.spec.toml import by_known_keys
from campaign.store import disk, revisions
from campaign.store.files import Store, steadily
from campaign.store.layout import Layout
from campaign.worker.messages import Setup, Variant
from campaign.worker.trials import Trials
from tasks import Design, Estimate, seeds
from tasks.arrays import Complex, Real
from tasks.files.signal import SignalFile, read_signal_file
from tasks.parts.names import choose
from tasks.parts.settings import settings_of
from tasks.trial import FAILED, Result


@dataclass(frozen=True, eq=False)
class Replay:
    """One trial. `result` and `stored` hold the store's variables, as replayed and as stored.

    `estimate` is None if the solver declined, raised `exception`, or only gives a bound.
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
        elif len(held) == 1 or (key != "solver" and not layout.takes(str(at["solver"]), key)):
            at[key] = held[0]
        else:
            raise ValueError(
                f"the store has several values of {key}. Add {key}={show(held[0])}, say."
            )
    if "trial" not in given and layout.trials > 1:
        raise ValueError(f"which trial? Add trial=0, or any up to {layout.trials - 1}.")
    with blaming("trial"):
        trial = values.whole(given.get("trial", 0), 0, layout.trials - 1)
    return {key: at[key] for key in layout.offsets} | {"trial": trial}


def _named(row: Any) -> dict[str, Any]:
    named = {name: float(value) for name, value in zip(VARIABLES, row, strict=True)}
    return named | {"status": STATES[int(row[0])]}


def look_up(path: Path, given: Mapping[str, Any]) -> Stored:
    def read(store: Store) -> Stored:
        with blaming(disk.shown(path)):
            at = _point(store.layout, given)
        cell, trial = store.layout.cell(at), int(at["trial"])
        tables = store.take(np.array([cell]), range(trial, trial + 1))
        mine = (r for r in store.records("failures") if r["at"].items() <= at.items())
        return Stored(
            store, at, _named([tables[name].item() for name in VARIABLES]), next(mine, None)
        )

    return steadily(path, read)


def _code(stored: Stored, function: Callable[..., Any] | None) -> Code | None:
    """The user's solver. It must be the one that was stored, unless a failure is being mended."""
    label = str(stored.at["solver"])
    record = stored.store.layout.solvers[label]
    if record["hash"] is None:
        choose(label, builtins(), "solver")
        return None
    if function is None and "folder" not in record:
        raise ValueError("it was passed as a function. Call campaign.replay with solver=function.")
    code: Code
    if function is not None:
        code = from_function(function)
    else:
        try:
            code = from_reference(label, stored.store.path.parent / record["folder"])[1]
        except ValueError:
            code = from_reference(label, Path.cwd())[1]
    if code.hash != record["hash"] and stored.variables["status"] != "failed":
        raise ValueError(
            "its code has changed since this trial was stored. Restore it, or run the campaign "
            f"with --redo {label}"
        )
    return code


def _signals(stored: Stored) -> dict[str, SignalFile]:
    label = str(stored.at["signal"])
    if (record := stored.store.layout.signals.get(label)) is None:
        return {}
    path = stored.store.path.parent / record["path"]
    file = read_signal_file(path if path.exists() else Path(label))
    if file.values_hash != record["values"]:
        raise ValueError(f"{file.path} has changed since this trial was stored. Restore it.")
    return {label: file}


def rerun(stored: Stored, function: Callable[..., Any] | None = None) -> Replay:
    layout, at, label = stored.store.layout, stored.at, str(stored.at["solver"])
    if layout.streams != seeds.signature():
        raise InputError(
            "This NumPy draws other random numbers than the store's did. Install the version that "
            "the store's provenance names."
        )
    for note in revisions.notes({label: layout.solvers[label]}):
        Terminal().say(note)
    with blaming(label):
        code = _code(stored, function)
        if code:
            with code.opened() as opened:
                known = settings_of(opened)
        else:
            known = builtins()[label].settings
        settings = {k: typed(known[k], v) for k, v in at.items() if k in known and k not in KEYS}
        variant = Variant(str(at["noise"]), float(at["sigma"]), 0, settings)
        setup = Setup(
            layout.seed, [variant], [(label, code)], [str(at["frame"])], _signals(stored), None
        )
        trials = Trials(setup)
    with threadpool_limits(1):
        recipe = trials.recipe(tuple(at[key] for key in DESIGN_KEYS))
        instance = recipe.draw(layout.seed, int(at["trial"]))
        seen = instance.observe(variant.noise, variant.sigma)
        exception = estimate = None
        try:
            result, estimate = trials.solve(0, instance, seen)
        except (Exception, SystemExit) as error:
            result, exception = Result(FAILED), error
    parts = (instance.design, instance.signal, seen.intensities, estimate)
    return Replay(at, *parts, _named(result), stored.variables, exception)


def replay(store: str | os.PathLike[str], /, **at: Any) -> Replay:
    """Run one trial again, as in `replay("out.zarr", M=64, solver="refined", trial=17)`.

    An axis with one value may be left out. A solver that was passed to `run` as a function is
    passed here as that function. A user's own solver is run, so replay only stores that you trust.
    """
    function = at.get("solver") if callable(at.get("solver")) else None
    given = at | {"solver": label_of(function)} if function else at
    return rerun(look_up(disk.resolve(store), given), function)
