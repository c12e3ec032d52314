"""The layout that holds two others, or the reason why none can."""

import shlex
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from campaign.spec.blocks import resolve
from campaign.spec.checks import check_size
from campaign.spec.names import Grid, Value, axis, ordered, show
from campaign.store.layout import Layout
from campaign.store.records import Name, difference, joined


def added_settings(one: Layout, other: Layout) -> list[dict[str, Any]]:
    """For each part of both, the defaults of the settings that only one of them knows."""
    shared = one.parts.keys() & other.parts.keys()
    pairs = ((one.parts[name]["settings"], other.parts[name]["settings"]) for name in shared)
    return [{key: (a | b)[key] for key in a.keys() ^ b.keys()} for a, b in pairs]


def _values(layout: Layout, key: str, dropped: Collection[Name]) -> list[Any]:
    """What a layout has for a key, counting the defaults of parts that were not given it."""
    if key in layout.grid:
        return list(layout.offsets[key])
    settings = (r["settings"] for name, r in layout.parts.items() if name not in dropped)
    return list(dict.fromkeys(defaults[key] for defaults in settings if key in defaults))


def _entry(
    key: str, pair: tuple[Layout, Layout], names: tuple[str, str], dropped: Collection[Name]
) -> Any:
    first, second = _values(pair[0], key, dropped), _values(pair[1], key, ())
    # Results from before a setting was added are those of its default, which gets its own place.
    since = [new[key] for new in added_settings(pair[0].without(dropped), pair[1]) if key in new]
    swept = any(key in layout.axes for layout in pair) or (
        bool(since) and {*since} != {*first, *second}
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


def _refuse_edits(one: Layout, other: Layout, here: str, there: str) -> None:
    shared = sorted(one.parts.keys() & other.parts.keys())
    edits = {
        name[1]: what for name in shared if (what := difference(one.parts[name], other.parts[name]))
    }
    for label in (label for kind, label in shared if "path" in one.parts[kind, label]):
        if label in edits:
            raise ValueError(
                f"{label} holds other values in {here} than in {there}. Restore the file, or "
                f"recompute its trials with --redo {shlex.quote(label)}"
            )
    if edits:
        flags = " ".join(f"--redo {shlex.quote(label)}" for label in edits)
        what = " and ".join(f"{what} {label}" for label, what in edits.items())
        raise ValueError(
            f"{what} {'differ' if len(edits) > 1 else 'differs'} between {here} and {there}, and "
            f"old and new results must not mix. Restore it, or recompute its trials with {flags}"
        )


def union(
    one: Layout, other: Layout, names: tuple[str, str], dropped: Collection[Name] = ()
) -> Layout:
    """Raises ValueError naming the first difference that forbids it.

    `one` keeps its options, and gives up the parts in `dropped` for those of `other`.
    """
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
    kept = one.without(dropped)
    _refuse_edits(kept, other, here, there)
    keys = ordered(one.grid.keys() | other.grid.keys())
    grid: Grid = {key: _entry(key, (one, other), names, dropped) for key in keys}
    parts = kept.parts | {
        name: joined(kept.parts[name], record) if name in kept.parts else record
        for name, record in other.parts.items()
    }
    trials = max(one.trials, other.trials)
    layout = replace(one, trials=trials, grid=grid, parts=dict(sorted(parts.items())), blocks=None)
    check_size(grid, len(layout.solvers), trials, len(layout.metrics))
    for name in layout.metrics.keys() & grid.keys():
        raise ValueError(f"{name} would be both a metric and a setting. Rename one.")
    for each in (kept, other):  # Results at two defaults of one setting would lie nowhere on it.
        list(resolve(each.whole, each.defaults, [k for k in layout.settings if k not in each.grid]))
    if not (one.blocks or other.blocks):
        return layout
    asked = []
    for each, blocks in ((kept, one.asked), (other, other.asked)):
        taken = {key for defaults in each.defaults["metric"].values() for key in defaults}
        asked += layout.resolved(blocks, taken - each.grid.keys())
    return layout.asking(asked)
