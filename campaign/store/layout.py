"""What a store holds: its axes, its fixed settings, its parts and which cells are asked for."""

import json
import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign.spec import Spec
from campaign.spec.blocks import Block, Defaults, resolve
from campaign.spec.grid import as_block
from campaign.spec.names import KEYS, PART_KEYS, VARIABLES, Grid, Value, ordered, values_of
from campaign.spec.parts import Record
from campaign.store.records import Name
from tasks import seeds
from tasks.results import original_cells, trials_asked

Cells = NDArray[np.int64]
#: Blocks, each with the trials that it asks of its cells.
Asked = list[tuple[Block, int]]
OPTIONS = ("precision", "threshold", "timeout")
_PLAIN: Record = {"settings": {}, "hash": None}


@dataclass(frozen=True)
class Layout:
    """A cell is a point of every dimension but `trial`. Cells are numbered in C order.

    `streams` is the signature of NumPy's samplers. Without `blocks`, every cell is asked for.
    """

    seed: int
    trials: int
    grid: Grid
    parts: dict[Name, Record]
    streams: str
    options: dict[str, Any]
    blocks: Asked | None = None

    @classmethod
    def of(cls, spec: Spec, store: Path) -> "Layout":
        parts = {name: part.record(store) for name, part in spec.parts.items()}
        options = {key: value for key in OPTIONS if (value := getattr(spec, key)) is not None}
        layout = cls(spec.seed, spec.trials, spec.grid, parts, seeds.signature(), options)
        return (
            layout.asking(layout.resolved(spec.blocks, layout.settings))
            if len(spec.blocks) > 1
            else layout
        )

    @classmethod
    def from_attributes(cls, attributes: Mapping[str, Any]) -> "Layout":
        def tuples(entries: Mapping[str, Any]) -> Any:
            return {k: tuple(v) if isinstance(v, list) else v for k, v in entries.items()}

        spec = json.loads(attributes["spec"])
        held = {k: json.loads(attributes.get(k, "{}")) for k in ("parts", "signals", "metrics")}
        grid = tuples({key: spec["grid"][key] for key in ordered(spec["grid"])})
        solvers = json.loads(attributes["solvers"])
        parts = {("solver", label): solvers[label] for label in spec["solvers"]}
        for kind in PART_KEYS[:-1]:
            for label in values_of(grid[kind]):
                parts[kind, str(label)] = held["parts"].get(kind, {}).get(label, _PLAIN)
        for label, file in held["signals"].items():
            parts["signal", label] = _PLAIN | {"hash": file.pop("values")} | file
        parts |= {("metric", label): record for label, record in held["metrics"].items()}
        blocks = [
            (tuples(block), block.get("trials", spec["trials"])) for block in spec.get("blocks", [])
        ]
        for block, _ in blocks:
            block.pop("trials", None)
        options = {key: spec[key] for key in OPTIONS if key in spec}
        whole = spec["seed"], spec["trials"], grid, dict(sorted(parts.items()))
        return cls(*whole, attributes["streams"], options, blocks or None)

    def attributes(self) -> dict[str, str]:
        """As JSON text, which survives `to_netcdf` too."""
        spec: dict[str, Any] = {
            "seed": self.seed,
            "trials": self.trials,
            "solvers": [*self.solvers],
        }
        spec |= self.options | ({"metrics": [*self.metrics]} if self.metrics else {})
        spec["grid"] = self.grid
        if self.blocks:
            spec["blocks"] = [block | {"trials": trials} for block, trials in self.blocks]
        parts: dict[str, dict[str, Record]] = {}
        signals = {}
        for (kind, label), record in self.parts.items():
            if "sha256" in record:
                file = {"sha256": record["sha256"], "values": record["hash"]}
                signals[label] = file | {"path": record["path"]}
            elif kind in PART_KEYS[:-1] and record != _PLAIN:
                parts.setdefault(kind, {})[label] = record
        found = {"spec": spec, "solvers": self.solvers, "signals": signals}
        found |= {"parts": parts, "metrics": self.metrics}
        return {key: json.dumps(value) for key, value in found.items()} | {"streams": self.streams}

    def _of_kind(self, wanted: str) -> dict[str, Record]:
        return {label: record for (kind, label), record in self.parts.items() if kind == wanted}

    @cached_property
    def solvers(self) -> dict[str, Record]:
        return self._of_kind("solver")

    @cached_property
    def metrics(self) -> dict[str, Record]:
        return self._of_kind("metric")

    @cached_property
    def variables(self) -> tuple[str, ...]:
        """`status` and then the rest."""
        return (*VARIABLES, *self.metrics)

    @cached_property
    def settings(self) -> tuple[str, ...]:
        """The keys of the grid that are some part's settings."""
        return tuple(key for key in self.grid if key not in KEYS)

    @cached_property
    def defaults(self) -> Defaults:
        kinds = (*PART_KEYS, "metric")
        return {k: {label: r["settings"] for label, r in self._of_kind(k).items()} for k in kinds}

    @cached_property
    def axes(self) -> dict[str, tuple[Value, ...]]:
        """The coordinates of a cell."""
        swept = {key: entry for key, entry in self.grid.items() if isinstance(entry, tuple)}
        return swept | {"solver": tuple(self.solvers)}

    @cached_property
    def cell_shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def cells(self) -> int:
        return math.prod(self.cell_shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.cell_shape, self.trials)

    @cached_property
    def offsets(self) -> dict[str, dict[Value, int]]:
        """What each value of each key adds to a cell's number."""
        found: dict[str, dict[Value, int]] = {
            key: {entry: 0} for key, entry in self.grid.items() if not isinstance(entry, tuple)
        }
        for k, (key, values) in enumerate(self.axes.items()):
            stride = math.prod(self.cell_shape[k + 1 :])
            found[key] = {value: i * stride for i, value in enumerate(values)}
        return found

    def cell(self, at: Mapping[str, Any]) -> int:
        """The number of the cell at this point. A key that is left out is at its first value."""
        return sum(offsets[at[key]] for key, offsets in self.offsets.items() if key in at)

    def span(self, block: Mapping[str, Iterable[Value]]) -> Cells:
        """The cells of a block, in C order. A key that is left out is at its first value."""
        total = np.zeros(1, np.int64)
        for key in self.axes:
            if key in block:
                steps = [self.offsets[key][value] for value in block[key]]
                total = np.add.outer(total, steps).ravel()
        return total

    def point(self, cell: int) -> dict[str, Value]:
        """A cell's value of every key, the fixed ones too."""
        found: dict[str, Any] = self.grid.copy()
        for key, values in reversed(self.axes.items()):
            cell, k = divmod(cell, len(values))
            found[key] = values[k]
        return found

    def at(self, cell: int, trial: int) -> dict[str, Value]:
        point = self.point(int(cell))
        return {key: point[key] for key in self.axes} | {"trial": int(trial)}

    def taken(self, at: Mapping[str, Any], metrics: Iterable[str] = ()) -> dict[str, Any]:
        """The defaults of the settings that these metrics take, and the parts that `at` names."""
        names = [("metric", name) for name in metrics] + [(k, at[k]) for k in PART_KEYS if k in at]
        return {k: v for name in names for k, v in self.parts[name]["settings"].items()}

    @property
    def whole(self) -> Block:
        return as_block(self.grid, list(self.solvers))

    @property
    def asked(self) -> Asked:
        return self.blocks or [(self.whole, self.trials)]

    def resolved(self, blocks: Iterable[tuple[Block, int]], implied: Collection[str] = ()) -> Asked:
        """Split the blocks, and fill in the defaults of the settings that they leave out.

        Of metrics' settings only the `implied` ones are filled in. Along any other, the block was
        asked for without that metric, and has every value as a copy.
        """
        found: Asked = []
        for block, trials in blocks:
            measured = {
                name: {key: value for key, value in taken.items() if key in implied or key in block}
                for name, taken in self.defaults["metric"].items()
            }
            pieces = resolve(block, {**self.defaults, "metric": measured}, self.settings)
            found += [(piece, trials) for piece in pieces]
        return found

    def without(self, names: Collection[Name]) -> "Layout":
        """This layout, less its records of these parts."""
        return replace(self, parts={k: v for k, v in self.parts.items() if k not in names})

    def asking(self, blocks: Iterable[tuple[Block, int]]) -> "Layout":
        """This layout, with just the cells of these blocks asked for."""
        kept: Asked = []
        for new in self.resolved(blocks):
            if not any(_within(new, old) for old in kept):
                kept = [*(old for old in kept if not _within(old, new)), new]
        fields = self.seed, self.trials, self.grid, self.parts, self.streams, self.options
        found = Layout(*fields, kept)
        planned = Layout(*fields, [pair for pair in kept if "top_up" not in pair[0]] or kept)
        return Layout(*fields) if (planned.ceilings() == self.trials).all() else found

    def ceilings(self) -> NDArray[np.int32]:
        """The trials that are asked of each cell."""
        return trials_asked(self.axes, self.asked).ravel()

    def _kinds_of_cell(self, other: "Layout") -> Iterator[dict[str, Value]]:
        """Each combination of this layout's parts, of the kinds that have settings in either."""
        kinds = [
            kind
            for kind in PART_KEYS
            if any(any(each.defaults[kind].values()) for each in (self, other))
        ]
        for labels in product(*(self.offsets[kind] for kind in kinds)):
            yield dict(zip(kinds, labels, strict=True))

    def originals(self) -> NDArray[np.bool_]:
        """False for the cells that repeat another, along a setting that their parts ignore."""
        is_taken = {
            position: self._takes_setting(key)
            for position, key in enumerate(self.axes)
            if key in self.settings
        }
        return original_cells(self.cell_shape, is_taken).ravel()

    def _takes_setting(self, setting: str) -> NDArray[np.bool_]:
        """Whether any part of a cell takes this setting. It broadcasts to `cell_shape`."""
        by_a_metric = any(setting in taken for taken in self.defaults["metric"].values())
        is_taken = np.full([1] * len(self.axes), by_a_metric)
        for kind in PART_KEYS:
            flags = [setting in self.defaults[kind][str(label)] for label in self.offsets[kind]]
            along_kind = [len(flags) if key == kind else 1 for key in self.axes]
            is_taken = is_taken | np.reshape(flags, along_kind)
        return is_taken

    def find(self, other: "Layout", cells: Cells) -> Cells:
        """The numbers here of the cells that have these numbers in `other`; -1 where absent."""
        index: dict[str, Any] = dict.fromkeys(other.grid, np.zeros(len(cells), np.int64))
        index |= zip(other.axes, np.unravel_index(cells, other.cell_shape), strict=True)
        absent = -(self.cells + 1)

        def steps(offsets: Mapping[Any, int], values: Iterable[Any]) -> Cells:
            return np.array([offsets.get(value, absent) for value in values])

        found = np.zeros(len(cells), np.int64)
        for key in (*KEYS, "solver"):
            found += steps(self.offsets[key], other.offsets[key])[index[key]]
        shared = self.metrics.keys() & other.metrics.keys()
        for at in other._kinds_of_cell(self) if self.settings or other.settings else ():
            if not all(name in self.parts for name in at.items()):
                continue
            rows = np.ones(len(cells), bool)
            for kind, label in at.items():
                rows &= index[kind] == list(other.offsets[kind]).index(label)
            mine, theirs = self.taken(at, shared), other.taken(at, shared)
            for key, default in (theirs | mine).items():
                # Off the grid, or before the setting was added, results are those of its default.
                here = self.offsets[key] if key in mine and key in self.grid else {default: 0}
                if key in theirs and key in other.grid:
                    found[rows] += steps(here, other.offsets[key])[index[key][rows]]
                else:
                    found[rows] += here.get(theirs.get(key, default), absent)
        return np.maximum(found, -1)


def _within(one: tuple[Block, int], other: tuple[Block, int]) -> bool:
    inside = (key in one[0] and {*one[0][key]} <= {*values} for key, values in other[0].items())
    return one[1] <= other[1] and all(inside)
