"""What a store holds: its axes, its fixed settings and the identity of its solvers."""

import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from campaign.spec.names import KEYS, Grid, Value, ordered, values_of
from campaign.spec.own import Sources
from tasks import seeds
from tasks.solvers import SOLVERS, YARDSTICKS

if TYPE_CHECKING:
    from campaign.spec import Request
    from campaign.spec.solvers import Solver

Cells = NDArray[np.int64]
Record = dict[str, Any]
OPTIONS = ("precision", "threshold", "timeout")


@dataclass(frozen=True)
class Layout:
    """A cell is a point of every dimension but `trial`. Cells are numbered in C order.

    `solvers` has, for each label, its settings' defaults and the hash of a user's code. `signals`
    has the hashes of signal files, and `streams` the signature of NumPy's samplers.
    """

    seed: int
    trials: int
    grid: Grid
    solvers: dict[str, Record]
    signals: dict[str, Record]
    streams: str
    options: dict[str, Any]

    @classmethod
    def of(cls, spec: "Request", store: Path) -> "Layout":
        solvers = {solver.label: _record(solver, store) for solver in spec.methods}
        signals = {
            label: {"sha256": file.file_hash, "values": file.values_hash}
            | {"path": os.path.relpath(file.path.resolve(), store.parent)}
            for label, file in spec.signals.items()
        }
        options = {key: value for key in OPTIONS if (value := getattr(spec, key)) is not None}
        return cls(spec.seed, spec.trials, spec.grid, solvers, signals, seeds.signature(), options)

    @classmethod
    def from_attributes(cls, attributes: Mapping[str, Any]) -> "Layout":
        spec, solvers, signals = (json.loads(attributes[k]) for k in ("spec", "solvers", "signals"))
        grid = {key: spec["grid"][key] for key in ordered(spec["grid"])}
        return cls(
            spec["seed"],
            spec["trials"],
            {
                key: tuple(entry) if isinstance(entry, list) else entry
                for key, entry in grid.items()
            },
            {label: solvers[label] for label in spec["solvers"]},
            signals,
            attributes["streams"],
            {key: spec[key] for key in OPTIONS if key in spec},
        )

    def attributes(self) -> dict[str, str]:
        """As JSON text, which survives `to_netcdf` too."""
        spec = {"seed": self.seed, "trials": self.trials, "solvers": list(self.solvers)}
        return {
            "spec": json.dumps(spec | self.options | {"grid": self.grid}),
            "solvers": json.dumps(self.solvers),
            "signals": json.dumps(self.signals),
            "streams": self.streams,
        }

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

    def takes(self, solver: str, key: str) -> bool:
        return key in KEYS or key in self.solvers[solver]["settings"]

    def held(self, solver: str, key: str) -> tuple[Any, ...]:
        """The values of a key that a solver runs with: the grid's, or else its own default."""
        if key in self.grid:
            return values_of(self.grid[key])
        return (self.solvers[solver]["settings"][key],)

    def offset(self, solver: str, key: str, value: Any) -> int | None:
        """What this value adds to the number of this solver's cell; None if it is not held."""
        if key in self.grid:
            return self.offsets[key].get(value)
        return 0 if value in self.held(solver, key) else None

    def cell(self, at: Mapping[str, Any]) -> int:
        """The number of the cell at this point. A key that is left out is at its first value."""
        return sum(offsets[at[key]] for key, offsets in self.offsets.items() if key in at)

    def at(self, cell: int, trial: int) -> dict[str, Value]:
        index = np.unravel_index(cell, self.cell_shape)
        point = {key: values[i] for (key, values), i in zip(self.axes.items(), index, strict=True)}
        return point | {"trial": int(trial)}

    def originals(self) -> NDArray[np.bool_]:
        """False for the cells that repeat another, along a setting that their solver ignores."""
        mask = np.ones(self.cell_shape, bool)
        for s, solver in enumerate(self.solvers):
            for k, key in enumerate(list(self.axes)[:-1]):
                if not self.takes(solver, key):
                    np.moveaxis(mask[..., s], k, 0)[1:] = False
        return mask.ravel()

    def find(self, other: "Layout", cells: Cells) -> Cells:
        """The numbers here of the cells that have these numbers in `other`; -1 where absent."""
        index = dict(zip(other.axes, np.unravel_index(cells, other.cell_shape), strict=True))
        found = np.full(len(cells), -1, np.int64)
        absent = -(self.cells + 1)
        for s, solver in enumerate(other.solvers):
            rows = np.flatnonzero(index["solver"] == s)
            if solver not in self.solvers or not len(rows):
                continue
            total = np.full(len(rows), self.offsets["solver"][solver])
            for key in self.grid.keys() | other.grid.keys():
                mine, theirs = self.takes(solver, key), other.takes(solver, key)
                if mine and theirs:
                    steps = [self.offset(solver, key, value) for value in other.held(solver, key)]
                elif mine:  # The setting is new, and results from before it are of its default.
                    steps = [self.offset(solver, key, self.solvers[solver]["settings"][key])]
                elif theirs:
                    default = other.solvers[solver]["settings"][key]
                    steps = [0 if v == default else None for v in other.held(solver, key)]
                else:
                    continue
                table = np.array([absent if step is None else step for step in steps])
                total += table[index[key][rows] if key in index and theirs else 0]
            found[rows] = np.maximum(total, -1)
        return found


def _record(solver: "Solver", store: Path) -> Record:
    def plain(value: Any) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        return value if isinstance(value, bool | int | float | str) and value == value else None

    record = {
        "settings": {name: plain(setting.default) for name, setting in solver.settings.items()},
        "yardstick": solver.label in YARDSTICKS,
        "hash": solver.code.hash if solver.code else None,
        "revisions": [len(SOLVERS[solver.label].changes) + 1 if solver.label in SOLVERS else 1],
    }
    if isinstance(solver.code, Sources):
        record["folder"] = os.path.relpath(solver.code.folder.resolve(), store.parent)
    return record
