"""The layout that holds two others, or the reason why none can."""

from dataclasses import replace
from typing import Any

from campaign.spec.checks import check_size
from campaign.spec.names import Grid, Value, axis, ordered, show
from campaign.store import revisions
from campaign.store.layout import Layout, Record


def same_solver(one: Record, other: Record) -> bool:
    shared = one["settings"].keys() & other["settings"].keys()
    defaults = all(one["settings"][key] == other["settings"][key] for key in shared)
    return one["hash"] == other["hash"] and defaults


def without(layout: Layout, solvers: set[str]) -> Layout:
    return replace(layout, solvers={k: v for k, v in layout.solvers.items() if k not in solvers})


def added_settings(one: Layout, other: Layout) -> list[Record]:
    """For each solver of both, the defaults of the settings that only one of them knows."""
    shared = one.solvers.keys() & other.solvers.keys()
    pairs = ((one.solvers[label]["settings"], other.solvers[label]["settings"]) for label in shared)
    return [{key: (a | b)[key] for key in a.keys() ^ b.keys()} for a, b in pairs]


def _values(layout: Layout, key: str) -> list[Any]:
    """What a layout has for a key, counting the defaults of solvers that were not given it."""
    if key in layout.grid:
        return list(layout.offsets[key])
    takers = (solver for solver in layout.solvers if layout.takes(solver, key))
    return list(dict.fromkeys(layout.held(solver, key)[0] for solver in takers))


def _entry(key: str, pair: tuple[Layout, Layout], names: tuple[str, str]) -> Any:
    first, second = (_values(layout, key) for layout in pair)
    # Results from before a setting was added are those of its default, which gets its own place.
    since = [new[key] for new in added_settings(*pair) if key in new]
    swept = any(key in layout.axes for layout in pair) or bool(
        since and set(since) != {*first, *second}
    )

    def said(k: int) -> str:
        values = ", ".join(map(show, (first, second)[k]))
        return f"{key} = {values}{'' if key in pair[k].grid else ' by default'} in {names[k]}"

    try:
        if None in first + second + since:
            raise ValueError("a default that is not a number or text cannot lie on an axis.")
        values: tuple[Value, ...] = axis(first + second + since)
    except ValueError as error:
        raise ValueError(f"{said(0)}, but {said(1)}, and {error} Use another store.") from None
    if not swept and len(values) > 1:
        listed = ", ".join(f'"{v}"' if isinstance(v, str) else show(v) for v in values)
        raise ValueError(
            f"{said(0)}, but {said(1)}. Use another store, or keep both by running a spec with "
            f"{key} = [{listed}]."
        )
    return values if swept else values[0]


def union(one: Layout, other: Layout, names: tuple[str, str]) -> Layout:
    """Raises ValueError naming the first difference that forbids it. `one` keeps its options."""
    here, there = names
    if one.seed != other.seed:
        raise ValueError(
            f"seed = {one.seed} in {here}, but seed = {other.seed} in {there}. A store has one "
            "seed: make them the same, or use another store."
        )
    if one.streams != other.streams:
        raise ValueError(
            f"NumPy draws other random numbers for {here} than for {there}, so their trials "
            "differ. Install the NumPy that the store's provenance names, or use another store."
        )
    for label in one.solvers.keys() & other.solvers.keys():
        if not same_solver(one.solvers[label], other.solvers[label]):
            raise ValueError(
                f"the code of {label} differs between {here} and {there}, and old and new results "
                f"must not mix. Restore it, or recompute that solver alone with --redo {label}"
            )
    for label in one.signals.keys() & other.signals.keys():
        if one.signals[label]["values"] != other.signals[label]["values"]:
            raise ValueError(
                f"the signal {label} holds other values in {here} than in {there}. Restore the "
                "file, or use another store."
            )
    keys = ordered(one.grid.keys() | other.grid.keys())
    grid: Grid = {key: _entry(key, (one, other), names) for key in keys}
    solvers = dict(sorted((one.solvers | other.solvers).items()))
    for label in one.solvers.keys() & other.solvers.keys():
        both = {*revisions.held(one.solvers[label]), *revisions.held(other.solvers[label])}
        settings = one.solvers[label]["settings"] | other.solvers[label]["settings"]
        solvers[label] = solvers[label] | {"settings": settings, "revisions": sorted(both)}
    trials = max(one.trials, other.trials)
    check_size(grid, len(solvers), trials)
    signals = dict(sorted((one.signals | other.signals).items()))
    return replace(one, trials=trials, grid=grid, solvers=solvers, signals=signals)
