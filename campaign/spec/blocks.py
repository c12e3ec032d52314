"""Blocks: the products of values, each with its solvers, that make up what a spec asks for."""

from collections.abc import Collection, Iterator, Mapping
from itertools import product
from typing import Any

from campaign.spec.names import NO_DEFAULT, PART_KEYS, Value
from tasks.results import as_text

#: The values of each key of the grid, and of "solver".
Block = dict[str, tuple[Value, ...]]
#: For each kind of part and each label, the defaults of that part's settings.
Defaults = Mapping[str, Mapping[str, Mapping[str, Any]]]
#: Some settings, each as its name and its default.
_SettingDefaults = tuple[tuple[str, Any], ...]


def _group_by_defaults(
    labels: tuple[Value, ...], defaults: Mapping[str, Any], settings: Collection[str]
) -> dict[_SettingDefaults, list[Value]]:
    """Group parts of one kind by which of the `settings` they take, and with which defaults."""
    groups: dict[_SettingDefaults, list[Value]] = {}
    for label in labels:
        of_part = defaults.get(str(label), {})
        taken = sorted((key, default) for key, default in of_part.items() if key in settings)
        groups.setdefault(tuple(taken), []).append(label)
    return groups


def resolve(block: Block, defaults: Defaults, settings: Collection[str]) -> Iterator[Block]:
    """Split a block into smaller ones, in each of which all cells take the same `settings`.

    A smaller block has values for just the settings that its cells take. They are the values of
    the given block, or else the setting's default.
    """
    of_metrics = [pair for metric in defaults.get("metric", {}).values() for pair in metric.items()]
    groups_by_kind = [
        _group_by_defaults(block[kind], defaults.get(kind, {}), settings).items()
        for kind in PART_KEYS
    ]
    for groups in product(*groups_by_kind):
        smaller = {key: values for key, values in block.items() if key not in settings}
        of_parts: list[tuple[str, Any]] = []
        for kind, (taken, labels) in zip(PART_KEYS, groups, strict=True):
            smaller[kind] = tuple(labels)
            of_parts += taken
        for key, default in of_parts + of_metrics:
            if key not in settings:
                continue
            values = block.get(key, (default,))
            if values == (NO_DEFAULT,) or smaller.get(key, values) != values:
                where = ", ".join(as_text(smaller[kind][0]) for kind in PART_KEYS)
                raise ValueError(
                    f"{key} is on the grid, but has no one default for the cells of {where}. "
                    "Give it in every [grid] that has them."
                )
            smaller.setdefault(key, values)
        yield smaller
