"""What a store holds: its axes, its fixed settings, its parts, and which cells are asked for."""

from __future__ import annotations

import json
import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from campaign.spec import Spec, checks
from campaign.spec.blocks import Block, Defaults, resolve
from campaign.spec.grid import as_block
from campaign.spec.names import (
    GRID_PARTS,
    KEYS,
    PART_KEYS,
    VARIABLES,
    Grid,
    Value,
    ordered,
    values_of,
)
from campaign.spec.records import PartKey, Record, defaults_in, joined_record
from tasks import seeds
from tasks.history import STEPS
from tasks.results import original_cells, trials_asked

#: The numbers of some cells, or other indices.
Cells = NDArray[np.int64]
#: Blocks, each with the count of trials that it asks of its cells.
AskedBlocks = list[tuple[Block, int]]

#: The keys of a spec that say how trials are limited and judged. A later spec may change them.
_OPTIONS = ("precision", "threshold", "timeout", "array_trials")
#: The record of a built-in part without settings. A store's attributes leave it out.
_EMPTY_RECORD: Record = {"settings": {}, "hash": None}


class VectorShape(NamedTuple):
    """The last dimension of a metric whose values are vectors, and what it holds."""

    dimension: str
    length: int
    dtype: np.dtype[Any]
    #: Vectors are kept for so many of each cell's first trials.
    trials: int


@dataclass(frozen=True)
class Layout:
    """The description of a store. Its cells are numbered in C order, with the solver last."""

    seed: int
    #: The length of the `trial` axis.
    trials: int
    grid: Grid
    #: The record of every part, in sorted order.
    parts: dict[PartKey, Record]
    #: A digest of what NumPy's samplers draw.
    streams: str
    #: The values of those `_OPTIONS` that are set.
    options: dict[str, Any]
    #: The cells and trials that are asked for, or None if all are.
    blocks: AskedBlocks | None = None

    @classmethod
    def of(cls, spec: Spec, store: Path) -> Layout:
        """The layout of a new store for this spec, at this path."""
        layout = cls(
            seed=spec.seed,
            trials=spec.trials,
            grid=spec.grid,
            parts={key: entry.record(store) for key, entry in spec.parts.items()},
            streams=seeds.signature(),
            options={key: getattr(spec, key) for key in _OPTIONS if getattr(spec, key) is not None},
        ).with_vectors_of(spec)
        if len(spec.blocks) == 1:
            return layout
        return layout.with_blocks(layout.resolved(spec.blocks, layout.settings))

    @classmethod
    def from_attributes(cls, attributes: Mapping[str, Any]) -> Layout:
        """The layout that a store's attributes describe."""
        spec = json.loads(attributes["spec"])
        grid = _with_tuples({key: spec["grid"][key] for key in ordered(spec["grid"])})
        blocks = []
        for stored in spec.get("blocks", []):
            block = _with_tuples(stored)
            trials = block.pop("trials", spec["trials"])
            blocks.append((block, trials))
        return cls(
            seed=spec["seed"],
            trials=spec["trials"],
            grid=grid,
            parts=_read_parts(attributes, spec["solvers"], grid),
            streams=attributes["streams"],
            options={key: spec[key] for key in _OPTIONS if key in spec},
            blocks=blocks or None,
        )

    def attributes(self) -> dict[str, str]:
        """The attributes that describe a store. They are text, so that `to_netcdf` keeps them."""
        spec = {"seed": self.seed, "trials": self.trials, "solvers": [*self.solvers]} | self.options
        if self.metrics:
            spec["metrics"] = [*self.metrics]
        spec["grid"] = self.grid
        if self.blocks:
            spec["blocks"] = [block | {"trials": trials} for block, trials in self.blocks]

        signal_files = {}
        other_parts: dict[str, dict[str, Record]] = {}
        for (kind, label), record in self.parts.items():
            if "sha256" in record:
                signal_files[label] = {
                    "sha256": record["sha256"],
                    "values": record["hash"],
                    "path": record["path"],
                }
            elif kind in GRID_PARTS and record != _EMPTY_RECORD:
                other_parts.setdefault(kind, {})[label] = record
        return {
            "spec": json.dumps(spec),
            "solvers": json.dumps(self.solvers),
            "signals": json.dumps(signal_files),
            "parts": json.dumps(other_parts),
            "metrics": json.dumps(self.metrics),
            "streams": self.streams,
        }

    def _records_of_kind(self, wanted: str) -> dict[str, Record]:
        """The records of the parts of one kind, by label."""
        return {label: record for (kind, label), record in self.parts.items() if kind == wanted}

    @cached_property
    def solvers(self) -> dict[str, Record]:
        """The record of each solver, by label."""
        return self._records_of_kind("solver")

    @cached_property
    def metrics(self) -> dict[str, Record]:
        """The record of each metric, by label."""
        return self._records_of_kind("metric")

    @property
    def restorable_metrics(self) -> list[str]:
        """The metrics that can be loaded from their records: all but those passed as functions."""
        return [
            label
            for label, record in self.metrics.items()
            if record["hash"] is None or "folder" in record
        ]

    @cached_property
    def variables(self) -> tuple[str, ...]:
        """The variables of a new store with this layout: `VARIABLES`, and then the metrics."""
        return (*VARIABLES, *self.metrics)

    @cached_property
    def vectors(self) -> dict[str, VectorShape]:
        """The shape of each metric that is known to give vectors. Some may share a dimension."""
        dimensions = {
            label: record.get("description", {}).get("dim", f"{label}_index")
            for label, record in self.metrics.items()
            if "vector" in record
        }
        lengths: dict[str, Any] = {"entry": self.axes["M"][-1], "step": len(STEPS)}
        for label, dimension in dimensions.items():
            length = self.metrics[label]["vector"]["length"]
            lengths[dimension] = max(lengths.get(dimension, 1), length)
        shapes = {}
        for label, dimension in dimensions.items():
            vector = self.metrics[label]["vector"]
            dtype = np.dtype("<c16" if vector["complex"] else "<f8")
            shapes[label] = VectorShape(dimension, lengths[dimension], dtype, vector["trials"])
        return shapes

    @cached_property
    def scalars(self) -> tuple[str, ...]:
        """The `variables` that have one number for each trial."""
        return tuple(name for name in self.variables if name not in self.vectors)

    def with_vector(self, metric: str, length: int, is_complex: bool, trials: int) -> Layout:
        """This layout with room for such vectors of a metric, in each cell's first `trials`."""
        record = self.metrics[metric]
        vector = {"length": length, "complex": is_complex, "trials": trials}
        joined = joined_record(record, record | {"vector": vector})
        return replace(self, parts=self.parts | {("metric", metric): joined})

    def with_vectors_of(self, spec: Spec) -> Layout:
        """This layout with room for those of a spec's metrics that are known to give vectors.

        That is known of one that names its dimension, or has given a vector before.
        """
        layout = self
        for label in spec.metrics:
            entry = spec.parts["metric", label]
            dimension = entry.description.get("dim")
            if dimension or label in self.vectors:
                is_complex = dimension == "entry" and entry.builtin is not None
                layout = layout.with_vector(label, 1, is_complex, spec.vector_trials)
        return layout

    def check_dimensions(self) -> None:
        """Raise ValueError if the dimension of a vector has the name of something else."""
        dimensions = {label: shape.dimension for label, shape in self.vectors.items()}
        checks.check_dimensions(dimensions, [*self.grid, *self.metrics])

    def sizes_of(self, variable: str) -> dict[str, int]:
        """The length of each dimension of a variable, by name and in order."""
        vector = self.vectors.get(variable)
        return self.sizes | {vector.dimension: vector.length} if vector else self.sizes

    def dtype_of(self, variable: str) -> np.dtype[Any]:
        """The type in which a variable is stored."""
        if variable in self.vectors:
            return self.vectors[variable].dtype
        return np.dtype("i1" if variable == "status" else "<f8")

    @cached_property
    def settings(self) -> tuple[str, ...]:
        """The keys of the grid that are some part's settings."""
        return tuple(key for key in self.grid if key not in KEYS)

    @cached_property
    def defaults(self) -> Defaults:
        """The defaults of every part's settings, by kind and label."""
        defaults: dict[str, dict[str, Any]] = {kind: {} for kind in (*PART_KEYS, "metric")}
        for (kind, label), record in self.parts.items():
            defaults[kind][label] = defaults_in(record)
        return defaults

    @property
    def metric_settings(self) -> set[str]:
        """The settings that at least one metric takes."""
        return {key for defaults in self.defaults["metric"].values() for key in defaults}

    @cached_property
    def axes(self) -> dict[str, tuple[Value, ...]]:
        """The values along each dimension but `trial`."""
        swept = {key: entry for key, entry in self.grid.items() if isinstance(entry, tuple)}
        return swept | {"solver": tuple(self.solvers)}

    @cached_property
    def cell_shape(self) -> tuple[int, ...]:
        """The length of each dimension but `trial`."""
        return tuple(map(len, self.axes.values()))

    @property
    def cells(self) -> int:
        """The count of cells, including those that no block asks for."""
        return math.prod(self.cell_shape)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of each variable, without the last dimension of a vector."""
        return (*self.cell_shape, self.trials)

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each dimension of `shape`, by name and in order."""
        return dict(zip([*self.axes, "trial"], self.shape, strict=True))

    @cached_property
    def offsets(self) -> dict[str, dict[Value, int]]:
        """What each value of each key adds to a cell's number. A fixed key's value adds 0."""
        offsets: dict[str, dict[Value, int]] = {
            key: {entry: 0} for key, entry in self.grid.items() if not isinstance(entry, tuple)
        }
        for dimension, (key, values) in enumerate(self.axes.items()):
            stride = math.prod(self.cell_shape[dimension + 1 :])
            offsets[key] = {value: index * stride for index, value in enumerate(values)}
        return offsets

    def cell(self, at: Mapping[str, Any]) -> int:
        """The number of the cell at this point. A key that is left out is at its first value."""
        return sum(offsets[at[key]] for key, offsets in self.offsets.items() if key in at)

    def cells_of(self, block: Mapping[str, Iterable[Value]]) -> Cells:
        """The cells of a block, in C order. A key that is left out is at its first value."""
        cells = np.zeros(1, np.int64)
        for key in self.axes:
            if key in block:
                offsets = [self.offsets[key][value] for value in block[key]]
                cells = np.add.outer(cells, offsets).ravel()
        return cells

    def point(self, cell: int) -> dict[str, Any]:
        """A cell's value of every key, including the fixed ones."""
        point: dict[str, Any] = self.grid.copy()
        remainder = cell
        for key, values in reversed(self.axes.items()):
            remainder, index = divmod(remainder, len(values))
            point[key] = values[index]
        return point

    def at(self, cell: int, trial: int) -> dict[str, Value]:
        """A trial's coordinate along each dimension."""
        point = self.point(int(cell))
        return {key: point[key] for key in self.axes} | {"trial": int(trial)}

    def settings_taken(self, at: Mapping[str, Any], metrics: Iterable[str] = ()) -> dict[str, Any]:
        """The settings, with their defaults, of these metrics and of the parts that `at` names."""
        defaults: dict[str, Any] = {}
        for metric in metrics:
            defaults |= self.parts["metric", metric]["settings"]
        for kind in PART_KEYS:
            if kind in at:
                defaults |= self.parts[kind, at[kind]]["settings"]
        return defaults

    @property
    def whole_block(self) -> Block:
        """The block of all the cells."""
        return as_block(self.grid, list(self.solvers))

    @property
    def asked(self) -> AskedBlocks:
        """The blocks that are asked for, even if that is the whole store."""
        return self.blocks or [(self.whole_block, self.trials)]

    def resolved(self, blocks: AskedBlocks, metric_settings: Collection[str] = ()) -> AskedBlocks:
        """Split the blocks by the settings that their cells take, and fill in the defaults.

        Of the settings of metrics, only those in `metric_settings` are filled in. If a block lacks
        any other, it was asked for without that metric, and has a copy at each of those values.
        """
        resolved: AskedBlocks = []
        for block, trials in blocks:
            kept = {*metric_settings, *block}
            of_metrics = {
                metric: {key: default for key, default in defaults.items() if key in kept}
                for metric, defaults in self.defaults["metric"].items()
            }
            for smaller in resolve(block, {**self.defaults, "metric": of_metrics}, self.settings):
                resolved.append((smaller, trials))
        return resolved

    def without(self, dropped: Collection[PartKey]) -> Layout:
        """This layout without its records of these parts."""
        parts = {key: record for key, record in self.parts.items() if key not in dropped}
        return replace(self, parts=parts)

    def with_blocks(self, blocks: AskedBlocks) -> Layout:
        """This layout with just these blocks asked for. One that lies in another is left out."""
        kept: AskedBlocks = []
        for new in self.resolved(blocks):
            if not any(_is_within(new, old) for old in kept):
                kept = [old for old in kept if not _is_within(old, new)]
                kept.append(new)
        # Blocks that ask for the whole store need not be listed. Top-ups do not count towards
        # that, so that their mark is kept.
        planned = [(block, trials) for block, trials in kept if "top_up" not in block]
        is_whole = (trials_asked(self.axes, planned or kept) == self.trials).all()
        return replace(self, blocks=None if is_whole else kept)

    def ceilings(self) -> NDArray[np.int32]:
        """The count of trials that is asked of each cell."""
        return trials_asked(self.axes, self.asked).ravel()

    def originals(self) -> NDArray[np.bool_]:
        """False for each cell that is a copy of another, along a setting that its parts ignore."""
        is_taken = {
            position: self._takes_setting(key)
            for position, key in enumerate(self.axes)
            if key in self.settings
        }
        return original_cells(self.cell_shape, is_taken).ravel()

    def _takes_setting(self, setting: str) -> NDArray[np.bool_]:
        """Whether any part of a cell takes this setting. It broadcasts to `cell_shape`."""
        is_taken = np.full([1] * len(self.axes), setting in self.metric_settings)
        for kind in PART_KEYS:
            flags = [setting in self.defaults[kind][str(label)] for label in self.offsets[kind]]
            along_kind = [len(flags) if key == kind else 1 for key in self.axes]
            is_taken = is_taken | np.reshape(flags, along_kind)
        return is_taken

    def find(self, other: Layout, cells: Cells) -> Cells:
        """For some cells of `other`, the cells here that have the same results, or -1 for none.

        Only the settings that a cell's parts take must match. Where a layout does not have such a
        setting on its grid, or is older than the setting, its results are those of the default.
        """
        # For each key of `other`, the position of each cell among that key's values.
        positions: dict[str, Any] = dict.fromkeys(other.grid, np.zeros(len(cells), np.int64))
        positions |= zip(other.axes, np.unravel_index(cells, other.cell_shape), strict=True)
        # The offset of a value that is not here. It makes any sum of offsets negative.
        absent = -(self.cells + 1)

        def offsets_along(key: str, offsets_here: Mapping[Any, int]) -> Cells:
            """What each of the other layout's values of a key adds to a cell's number here."""
            return np.array([offsets_here.get(value, absent) for value in other.offsets[key]])

        found = np.zeros(len(cells), np.int64)
        for key in (*KEYS, "solver"):
            found += offsets_along(key, self.offsets[key])[positions[key]]
        if not (self.settings or other.settings):
            return np.maximum(found, -1)

        shared_metrics = self.metrics.keys() & other.metrics.keys()
        for labels in _combinations_of_parts(other, self):
            if not all(part in self.parts for part in labels.items()):
                continue
            has_parts = np.ones(len(cells), bool)
            for kind, label in labels.items():
                has_parts &= positions[kind] == list(other.offsets[kind]).index(label)
            taken_here = self.settings_taken(labels, shared_metrics)
            taken_there = other.settings_taken(labels, shared_metrics)
            for key, default in (taken_there | taken_here).items():
                is_on_grid_here = key in taken_here and key in self.grid
                offsets_here = self.offsets[key] if is_on_grid_here else {default: 0}
                if key in taken_there and key in other.grid:
                    found[has_parts] += offsets_along(key, offsets_here)[positions[key][has_parts]]
                else:
                    found[has_parts] += offsets_here.get(taken_there.get(key, default), absent)
        return np.maximum(found, -1)


def _with_tuples(entries: Mapping[str, Any]) -> dict[str, Any]:
    """A grid or a block from JSON, with its lists turned back into tuples."""
    return {key: tuple(each) if isinstance(each, list) else each for key, each in entries.items()}


def _read_parts(
    attributes: Mapping[str, Any], solvers: Iterable[str], grid: Grid
) -> dict[PartKey, Record]:
    """The record of every part, from the four attributes among which a store divides them."""
    solver_records = json.loads(attributes["solvers"])
    parts = {("solver", label): solver_records[label] for label in solvers}
    listed = json.loads(attributes.get("parts", "{}"))
    for kind in GRID_PARTS:
        for label in values_of(grid[kind]):
            parts[kind, str(label)] = listed.get(kind, {}).get(label, _EMPTY_RECORD)
    for label, file in json.loads(attributes.get("signals", "{}")).items():
        values_hash = file.pop("values")
        parts["signal", label] = _EMPTY_RECORD | {"hash": values_hash} | file
    for label, record in json.loads(attributes.get("metrics", "{}")).items():
        parts["metric", label] = record
    return dict(sorted(parts.items()))


def _combinations_of_parts(layout: Layout, other: Layout) -> Iterator[dict[str, Value]]:
    """Each combination of the labels in `layout`, of the kinds that have settings in either."""
    kinds = [
        kind
        for kind in PART_KEYS
        if any(layout.defaults[kind].values()) or any(other.defaults[kind].values())
    ]
    for labels in product(*(layout.offsets[kind] for kind in kinds)):
        yield dict(zip(kinds, labels, strict=True))


def _is_within(inner: tuple[Block, int], outer: tuple[Block, int]) -> bool:
    """Whether every trial that one block asks for is also asked for by another."""
    inner_block, inner_trials = inner
    outer_block, outer_trials = outer
    return inner_trials <= outer_trials and all(
        key in inner_block and set(inner_block[key]) <= set(values)
        for key, values in outer_block.items()
    )
