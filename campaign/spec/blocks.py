"""Blocks: the products of values, each with its solvers, that make up what a spec asks for."""

from collections.abc import Collection, Iterator, Mapping
from itertools import product
from typing import Any

from campaign.spec.names import PART_KEYS, Value, show

#: Values by key, "solver" among the keys.
Block = dict[str, tuple[Value, ...]]
#: For each kind of part and each label, the defaults of its settings.
Defaults = Mapping[str, Mapping[str, Mapping[str, Any]]]


def _alike(labels: tuple[Value, ...], defaults: Mapping[str, Any], keys: Collection[str]) -> Any:
    groups: dict[tuple[Any, ...], list[Value]] = {}
    for label in labels:
        taken = sorted(item for item in defaults.get(str(label), {}).items() if item[0] in keys)
        groups.setdefault(tuple(taken), []).append(label)
    return groups.items()


def resolve(block: Block, defaults: Defaults, settings: Collection[str]) -> Iterator[Block]:
    """Split a block so that all cells of a piece take the same of these `settings`.

    A piece has values for just those: the block's, or else the default.
    """
    measured = [item for metric in defaults.get("metric", {}).values() for item in metric.items()]
    kinds = [_alike(block[kind], defaults.get(kind, {}), settings) for kind in PART_KEYS]
    for groups in product(*kinds):
        piece = {key: entry for key, entry in block.items() if key not in settings}
        piece |= {kind: tuple(group[1]) for kind, group in zip(PART_KEYS, groups, strict=True)}
        for key, default in [*(item for group in groups for item in group[0]), *measured]:
            if key in settings:
                values = block.get(key, (default,))
                if values == (None,) or piece.setdefault(key, values) != values:
                    where = ", ".join(show(piece[kind][0]) for kind in PART_KEYS)
                    raise ValueError(
                        f"{key} is on the grid, but has no one default for the cells of {where}. "
                        "Give it in every [grid] that has them."
                    )
        yield piece
