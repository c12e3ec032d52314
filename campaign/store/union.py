"""The layout that holds two others, or the reason why there is none."""

import shlex
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from campaign.spec.blocks import resolve
from campaign.spec.checks import check_size
from campaign.spec.names import NO_DEFAULT, Value, axis, ordered
from campaign.spec.records import PartKey, defaults_in, joined_record, record_difference
from campaign.store.layout import Layout
from tasks.results import as_text


def added_settings(one: Layout, other: Layout) -> list[tuple[str, Any]]:
    """The name and default of each setting that a part of both layouts has in only one of them."""
    added = []
    for part in one.parts.keys() & other.parts.keys():
        first, second = defaults_in(one.parts[part]), defaults_in(other.parts[part])
        either = first | second
        added += [(key, either[key]) for key in first.keys() ^ second.keys()]
    return added


def _values_in(layout: Layout, key: str, dropped: Collection[PartKey] = ()) -> list[Any]:
    """A key's values on a layout's grid or, if it is not there, its defaults in the kept parts."""
    if key in layout.grid:
        return list(layout.offsets[key])
    defaults = [
        defaults_in(record)[key]
        for part, record in layout.parts.items()
        if part not in dropped and key in record["settings"]
    ]
    return list(dict.fromkeys(defaults))


def _describe_values(key: str, values: list[Any], layout: Layout, name: str) -> str:
    """A phrase such as "tau = 0.1 by default in the store", for the layout with this `name`."""
    by_default = "" if key in layout.grid else " by default"
    texts = ["something else" if value is NO_DEFAULT else as_text(value) for value in values]
    return f"{key} = {', '.join(texts)}{by_default} in {name}"


def _united_values(
    key: str, one: Layout, other: Layout, names: tuple[str, str], dropped: Collection[PartKey]
) -> tuple[Value, ...] | Value:
    """The axis or the single value of a key that holds what both layouts have for it."""
    first, second = _values_in(one, key, dropped), _values_in(other, key)
    # Results from before a part gained this setting are those of its default, which needs a place.
    implied = [
        default for added, default in added_settings(one.without(dropped), other) if added == key
    ]
    is_axis = key in one.axes or key in other.axes
    if implied and set(implied) != {*first, *second}:
        is_axis = True

    def conflict() -> str:
        here, there = names
        return (
            f"{_describe_values(key, first, one, here)}, "
            f"but {_describe_values(key, second, other, there)}"
        )

    try:
        if NO_DEFAULT in first + second + implied:
            raise ValueError("a default that is not a number or text cannot lie on an axis.")
        values = axis(first + second + implied)
    except ValueError as error:
        raise ValueError(f"{conflict()}, and {error} Use another store.") from None
    if not is_axis and len(values) > 1:
        as_toml = [f'"{value}"' if isinstance(value, str) else as_text(value) for value in values]
        raise ValueError(
            f"{conflict()}. Use another store, or keep both by running a spec with "
            f"{key} = [{', '.join(as_toml)}]."
        )
    return values if is_axis else values[0]


def _refuse_other_instances(one: Layout, other: Layout, names: tuple[str, str]) -> None:
    """Refuse two layouts in which the same trial would draw different random numbers."""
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


def _refuse_edited_parts(one: Layout, other: Layout, names: tuple[str, str]) -> None:
    """Refuse two layouts in which the same label stands for different parts."""
    here, there = names
    edits = {}
    for kind, label in sorted(one.parts.keys() & other.parts.keys()):
        record = one.parts[kind, label]
        difference = record_difference(record, other.parts[kind, label])
        if difference and "path" in record:
            raise ValueError(
                f"{label} holds other values in {here} than in {there}. Restore the file, or "
                f"recompute its trials with --redo {shlex.quote(label)}"
            )
        if difference:
            edits[label] = difference
    if edits:
        flags = " ".join(f"--redo {shlex.quote(label)}" for label in edits)
        what = " and ".join(f"{difference} {label}" for label, difference in edits.items())
        raise ValueError(
            f"{what} {'differ' if len(edits) > 1 else 'differs'} between {here} and {there}, and "
            f"old and new results must not mix. Restore it, or recompute its trials with {flags}"
        )


def _refuse_ambiguous_defaults(layout: Layout, united: Layout) -> None:
    """Refuse a layout with a cell whose parts have different defaults for a new key of the grid.

    That cell's results would belong at no value of the key.
    """
    new_settings = [key for key in united.settings if key not in layout.grid]
    list(resolve(layout.whole_block, layout.defaults, new_settings))  # This raises ValueError.


def _knowing_none_defaults(layout: Layout, other: Layout, dropped: Collection[PartKey]) -> Layout:
    """The layout, told by the other which defaults are None. A released store does not say."""
    parts = dict(layout.parts)
    for part in parts.keys() & other.parts.keys() - set(dropped):
        if "none_by_default" in other.parts[part]:
            parts[part] = {"none_by_default": other.parts[part]["none_by_default"]} | parts[part]
    return replace(layout, parts=parts)


def union(
    one: Layout, other: Layout, names: tuple[str, str], dropped: Collection[PartKey] = ()
) -> Layout:
    """The layout that holds both. Raises ValueError with the first difference that forbids it.

    Messages call the two layouts by their `names`. The result has the options of `one`. For the
    parts in `dropped`, it has the records of `other` alone.
    """
    one = _knowing_none_defaults(one, other, dropped)
    other = _knowing_none_defaults(other, one, dropped)
    kept = one.without(dropped)
    _refuse_other_instances(one, other, names)
    _refuse_edited_parts(kept, other, names)
    keys = ordered(one.grid.keys() | other.grid.keys())
    grid = {key: _united_values(key, one, other, names, dropped) for key in keys}
    parts = dict(kept.parts)
    for part, record in other.parts.items():
        parts[part] = joined_record(parts[part], record) if part in parts else record
    trials = max(one.trials, other.trials)
    united = replace(one, trials=trials, grid=grid, parts=dict(sorted(parts.items())), blocks=None)

    check_size(grid, len(united.solvers), trials, len(united.metrics))
    clashes = sorted(united.metrics.keys() & grid.keys())
    if clashes:
        raise ValueError(f"{clashes[0]} would be both a metric and a setting. Rename one.")
    united.check_dimensions()
    _refuse_ambiguous_defaults(kept, united)
    _refuse_ambiguous_defaults(other, united)

    if not (one.blocks or other.blocks):
        return united
    asked = united.resolved(one.asked, kept.metric_settings - kept.grid.keys())
    asked += united.resolved(other.asked, other.metric_settings - other.grid.keys())
    return united.with_blocks(asked)
