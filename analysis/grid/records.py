"""What a Dataset records of its campaign: the spec, and each solver, metric and other part.

A user may rename and concatenate. The Dataset's attributes then still have the old labels, and
only the first store's parts. So a solver is known by the coordinate `solver_id`, a metric by
the attributes of its variable, and any other part only as long as it has its label.
"""

from __future__ import annotations

import functools
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from analysis.grid.axes import axis_names, axis_values, is_vector, spec_name, trial_numbers
from tasks.results import (
    DEFAULT_THRESHOLD,
    INSTANCE_KEYS,
    SOLVER_ID,
    YARDSTICK_NAMES,
    as_text,
    solver_id,
)

#: The solver whose "error" is the Cramer-Rao bound. It makes no estimate.
CRAMER_RAO = "cramer_rao"

#: The kinds of part that a store records under its attribute `parts`. Solvers and metrics have
#: attributes of their own.
_KINDS_UNDER_PARTS = ("graph", "frame", "signal", "noise")
KINDS = (*_KINDS_UNDER_PARTS, "solver", "metric")
_NOT_SETTINGS = frozenset({*INSTANCE_KEYS, "sigma", "noise", "solver", "trial"})
#: A table asks for the same records in each row. This many texts are those of several stores.
_decode = functools.lru_cache(maxsize=128)(json.loads)


def json_attribute(ds: xr.Dataset, name: str, default: Any) -> Any:
    """Decode one of the store's JSON attributes, or give `default` if the Dataset has lost it.

    The result is shared with other callers, and must not be changed.
    """
    value = ds.attrs.get(name, default)
    try:
        return _decode(value) if isinstance(value, str) else value
    except json.JSONDecodeError as error:
        raise ValueError(
            f"The Dataset's {name!r} attribute is not JSON ({error}). Restore it or remove it."
        ) from None


def stored_spec(ds: xr.Dataset) -> dict[str, Any]:
    """The campaign's spec as the store records it. It is empty if the Dataset has lost it."""
    return json_attribute(ds, "spec", {})


def success_threshold(ds: xr.Dataset) -> float:
    """The error under which the campaign's spec counts a trial as a success."""
    return float(stored_spec(ds).get("threshold") or DEFAULT_THRESHOLD)


def part_records(ds: xr.Dataset, kind: str) -> dict[str, Any]:
    """The store's record of each solver, metric, graph, frame, signal or noise model, by label."""
    if kind in _KINDS_UNDER_PARTS:
        return dict(json_attribute(ds, "parts", {}).get(kind, {}))
    return dict(json_attribute(ds, f"{kind}s", {}))


def is_from_store(ds: xr.Dataset) -> bool:
    """Whether a Dataset has attributes that only a store gives it, and so was not made by hand."""
    return "streams" in ds.attrs or ("status" in ds and "flag_meanings" in ds["status"].attrs)


def spec_values(ds: xr.Dataset, key: str) -> list[Any] | None:
    """The values that the spec gives to a key of its grid, or its solvers. None if it has none."""
    spec = stored_spec(ds)
    grid = spec.get("grid", {}) | ({"solver": spec["solvers"]} if "solvers" in spec else {})
    if key not in grid:
        return None
    return grid[key] if isinstance(grid[key], list) else [grid[key]]


def spread_keys(ds: xr.Dataset) -> list[str]:
    """The keys of the grid that a concatenation has laid along some other dimension."""
    names = [str(name) for name, coord in ds.coords.variables.items() if coord.ndim]
    keys = {*_NOT_SETTINGS, *stored_spec(ds).get("grid", ())}
    return [name for name in names if name not in ds.dims and spec_name(name) in keys]


def positions_among(labels: Iterable[Any], values: Sequence[Any]) -> list[int]:
    """Where each label of a coordinate is among some values of a spec, or -1 if it is not.

    An axis that mixes kinds has text for its labels, while the spec has the values as given.

    >>> positions_among(["0.1", "None", "auto"], [None, 0.1]), positions_among([2.0], [1, 2])
    ([1, 0, -1], [1])
    """
    position = {as_text(value): k for k, value in enumerate(values)}
    position |= {value: k for k, value in enumerate(values)}
    return [position.get(label, -1) for label in labels]


def may_be_swapped(ds: xr.Dataset, name: str) -> bool:
    """Whether an axis has been given the spec's own values anew, but in another order.

    `assign_coords` drops the attributes that a store gives to each coordinate, while selecting and
    sorting keep them.
    """
    if name not in ds.coords or "long_name" in ds.variables[name].attrs or not is_from_store(ds):
        return False
    positions = positions_among(axis_values(ds, name), spec_values(ds, spec_name(name)) or [])
    known = [position for position in positions if position >= 0]
    return known != sorted(known)


def has_spec_value(ds: xr.Dataset, name: str) -> list[bool]:
    """Whether each value of an axis means what it means in the spec. True if there is no spec."""
    labels = axis_values(ds, name)
    values = spec_values(ds, spec_name(name))
    if values is None:
        return [True] * len(labels)
    if name == "solver":
        solvers = solver_records(ds)
        return [bool(solvers[label].solver) and solvers[label].label in values for label in labels]
    is_trusted = not may_be_swapped(ds, name)
    return [is_trusted and position >= 0 for position in positions_among(labels, values)]


@dataclass(frozen=True)
class SolverRecord:
    """What a solver is: its `label` in its store, and the name of the `solver` that ran.

    That name is empty if the label may stand for any of several. `settings` are those that the
    solver takes from the grid, or None if they are not on record. A solver that is not known has
    only what its present label suggests.
    """

    label: str
    solver: str
    is_yardstick: bool
    settings: frozenset[str] | None
    is_known: bool = True
    #: The `solver_id` that the Dataset has for it, if any.
    given_id: int = 0

    @property
    def id(self) -> int:
        """The value of the coordinate `solver_id`. It is 0 for an unknown solver."""
        return (self.given_id or solver_id(self.label, self.solver)) if self.is_known else 0


def solver_records(ds: xr.Dataset) -> dict[str, SolverRecord]:
    """The record of each solver, by the label that it has now."""
    in_attributes = part_records(ds, "solver")
    stored_by_id = _stored_by_id(in_attributes)
    ids = _ids_by_label(ds, stored_by_id)
    labels = axis_values(ds, "solver")
    moved: set[str] = set()
    if labels and may_be_swapped(ds, "solver"):
        stored = spec_values(ds, "solver") or []
        pairs = zip(labels, stored, strict=True) if len(labels) == len(stored) else ()
        moved = set(labels) - {label for label, old in pairs if label == old}

    records = {}
    for label in labels:
        if label in ids:
            found = [stored_by_id.get(each) or _record_of_id(label, each) for each in ids[label]]
            records[label] = _joined_record(found)
        elif label in moved:
            records[label] = SolverRecord(label, "", False, None, is_known=False)
        else:
            is_known = label in in_attributes or label in YARDSTICK_NAMES
            records[label] = _record_of(label, in_attributes.get(label, {}), is_known)
    return records


def _record_of(label: str, record: Mapping[str, Any], is_known: bool = True) -> SolverRecord:
    """A solver's record, from the JSON that a store has for this label."""
    solver = str(record.get("solver") or label)
    is_yardstick = solver in YARDSTICK_NAMES or bool(record.get("yardstick"))
    settings = frozenset(_grid_settings(record)) if "settings" in record else None
    return SolverRecord(label, solver, is_yardstick, settings, is_known)


def _stored_by_id(in_attributes: Mapping[str, Any]) -> dict[int, SolverRecord]:
    """The solvers that the attributes describe, and the yardsticks under their own names."""
    described = {**{name: {} for name in YARDSTICK_NAMES}, **in_attributes}
    records = [_record_of(label, record) for label, record in described.items()]
    return {record.id: record for record in records}


def _record_of_id(label: str, number: int) -> SolverRecord:
    """What its id and its present label tell of a solver of a store whose attributes were lost."""
    digit = number % 10
    is_yardstick = 0 < digit <= len(YARDSTICK_NAMES)
    if is_yardstick:
        solver = YARDSTICK_NAMES[digit - 1]
    else:
        solver = label if number == solver_id(str(label), str(label)) else ""
    return SolverRecord(label, solver, is_yardstick, None, given_id=number)


def _ids_by_label(ds: xr.Dataset, stored: Mapping[int, SolverRecord]) -> dict[str, list[int]]:
    """The different values of `solver_id` that each label has. It may have none.

    A concatenation along another axis gives that coordinate a second dimension, with gaps.
    """
    if SOLVER_ID not in ds.coords or "solver" not in ds.coords:
        return {}
    labels, numbers = ds.variables["solver"], ds.variables[SOLVER_ID]
    is_shared = labels.size > 1 and not set(labels.dims) & set(numbers.dims)
    if labels.dims != numbers.dims:
        sizes = {**labels.sizes, **numbers.sizes}
        labels, numbers = labels.set_dims(sizes), numbers.set_dims(sizes)
    pairs = zip(np.ravel(labels.values).tolist(), np.ravel(numbers.values).tolist(), strict=True)
    ids: dict[str, list[int]] = {}
    for label, number in dict.fromkeys(pairs):
        if number > 0:  # A gap is NaN.
            ids.setdefault(label, []).append(int(number))
    if is_shared and ids:
        # Single solvers were concatenated. Either they had one id, or only the first's is left.
        first = stored.get(next(iter(ids.values()))[0])
        if first and first.label in ids:
            return {first.label: ids[first.label]}
        others = {record.label for record in stored.values()}
        return {label: found for label, found in ids.items() if label not in others}
    return ids


def _joined_record(records: list[SolverRecord]) -> SolverRecord:
    """One record for a label, which may have meant different solvers in different stores."""
    if len(records) == 1:
        return records[0]
    is_one_solver = len({record.solver for record in records}) == 1
    settings = [record.settings for record in records if record.settings is not None]
    strictest = max(records, key=lambda record: record.is_yardstick)
    return SolverRecord(
        label=records[0].label,
        solver=records[0].solver if is_one_solver else "",
        is_yardstick=strictest.is_yardstick,
        settings=frozenset().union(*settings) if len(settings) == len(records) else None,
        given_id=strictest.id,
    )


def _solver_record(ds: xr.Dataset, label: str) -> SolverRecord:
    """The record of one solver. A selection may have dropped its label."""
    found = solver_records(ds).get(label)
    return found or _record_of(label, part_records(ds, "solver").get(label, {}))


def stored_label(ds: xr.Dataset, label: str) -> str:
    """The label that a solver had in its store, before any renaming."""
    return _solver_record(ds, label).label


def stored_values(ds: xr.Dataset, name: str) -> list[Any]:
    """`axis_values`, but with each solver under the label that it had in its store."""
    if name != "solver":
        return axis_values(ds, name)
    solvers = solver_records(ds)
    return [solvers[label].label for label in axis_values(ds, name)]


def solver_of_label(ds: xr.Dataset, label: str) -> str:
    """The name of the solver that runs under a label. Most often it is the label itself."""
    return _solver_record(ds, label).solver


def labels_of_solver(ds: xr.Dataset, solver: str) -> list[str]:
    """The labels under which a solver runs. The one that was stored under its name is first."""
    records = solver_records(ds)
    labels = [label for label, record in records.items() if record.solver == solver]
    return sorted(labels, key=lambda label: records[label].label != solver)


def is_yardstick(ds: xr.Dataset, label: str) -> bool:
    """Whether a solver is given the true signal, so that nobody could use it on real data."""
    return _solver_record(ds, label).is_yardstick


def possible_yardsticks(ds: xr.Dataset) -> list[str]:
    """The solvers that are not known, if a yardstick of the store may be hidden among them."""
    records = solver_records(ds)
    present = {record.label for record in records.values() if record.is_known}
    stored = [_record_of(label, record) for label, record in part_records(ds, "solver").items()]
    if any(record.is_yardstick and record.label not in present for record in stored):
        return [label for label, record in records.items() if not record.is_known]
    return []


def practical_solvers(ds: xr.Dataset) -> list[str]:
    """The labels of the solvers that are neither yardsticks nor `possible_yardsticks`."""
    records = solver_records(ds)
    doubtful = possible_yardsticks(ds)
    labels = axis_values(ds, "solver")
    return [label for label in labels if not records[label].is_yardstick and label not in doubtful]


def stored_metric(ds: xr.Dataset, variable: str) -> str | None:
    """The name that a variable's metric has in its spec, or None if it is not a metric."""
    attributes = ds.variables[variable].attrs if variable in ds.data_vars else {}
    if "metric" in attributes:
        return str(attributes["metric"])
    # A released store says so only in the variable's long name.
    kind, _, name = str(attributes.get("long_name", "")).partition(" ")
    if kind == "metric":
        return name
    return variable if variable in json_attribute(ds, "metrics", {}) else None


def is_from_vectors(ds: xr.Dataset, variable: str) -> bool:
    """Whether a variable is a vector metric, or was computed from one or more of them."""
    return variable in ds.data_vars and "from_vectors" in ds.variables[variable].attrs


def is_metric(ds: xr.Dataset, variable: str) -> bool:
    """Whether a variable is a metric, or was computed from metrics."""
    return bool(stored_metric(ds, variable)) or is_from_vectors(ds, variable)


def metric_names(ds: xr.Dataset) -> list[str]:
    """The variables that hold a metric with one real number a trial."""
    names = [str(name) for name in ds.data_vars if is_metric(ds, str(name))]
    return [n for n in names if not is_vector(ds, n) and ds.variables[n].dtype.kind != "c"]


def vector_trials(ds: xr.Dataset, variable: str) -> float:
    """For how many of a cell's first trials a variable has values. It is infinite if for all."""
    if not is_from_vectors(ds, variable):
        return np.inf
    # The attribute is lost where vectors that disagree on it are combined.
    records = part_records(ds, "metric").values()
    fewest = min((each["vector"]["trials"] for each in records if "vector" in each), default=np.inf)
    return ds.variables[variable].attrs.get("array_trials", fewest)


def trials_with_values(ds: xr.Dataset, variable: str) -> xr.Dataset:
    """Only the trials that keep their vectors, if a variable was computed from vectors.

    Of the later trials only the misses would have a value, which would bias every reduction.
    """
    is_kept = trial_numbers(ds) < vector_trials(ds, variable)
    return ds if is_kept.all() or not is_kept.any() else ds.isel(trial=is_kept)


def own_attribute(ds: xr.Dataset, name: str, attribute: str) -> str:
    """A variable's or coordinate's attribute, unless it only has that from what it was made of.

    xarray passes a label and units on to a result, such as a negated PSNR, of which they are false.
    """
    value = ds.variables[name].attrs.get(attribute, "") if name in ds.variables else ""
    sources = [str(other) for other in ds.data_vars if other != name]
    if not is_from_vectors(ds, name):
        sources = [other for other in sources if other == stored_metric(ds, name)]
    elif stored_metric(ds, name) == name:
        sources = []
    is_inherited = any(ds.variables[other].attrs.get(attribute) == value for other in sources)
    return "" if is_inherited else str(value)


def higher_is_better(ds: xr.Dataset, variable: str) -> bool:
    """Whether a variable is a metric that was declared with ``better="higher"``."""
    if variable not in ds.data_vars:
        return False
    # Some operations of xarray drop a variable's attributes, but keep the Dataset's.
    record = part_records(ds, "metric").get(stored_metric(ds, variable) or "", {})
    declared = record.get("description", {}) | ds.variables[variable].attrs
    return declared.get("better") == "higher"


def metric_label(ds: xr.Dataset, variable: str) -> str:
    """The label that a metric was declared with, or else the name of its variable."""
    return own_attribute(ds, variable, "label") or variable


def settings_of(ds: xr.Dataset, *kinds: str) -> list[str]:
    """The coordinates that are settings of some part of these kinds."""
    settings: set[str] = set()
    for kind in kinds:
        for record in part_records(ds, kind).values():
            settings |= _grid_settings(record)
    if "solver" in kinds:
        for solver in solver_records(ds).values():
            settings |= solver.settings or set()
    settings -= _NOT_SETTINGS
    return [name for name in axis_names(ds) if spec_name(name) in settings]


def unexplained_axes(ds: xr.Dataset) -> list[str]:
    """The axes that come from a store, but have been renamed or belong to a part not on record."""
    explained = {*_NOT_SETTINGS, *settings_of(ds, *KINDS)}
    names = [name for name in axis_names(ds) if name in ds.dims and name not in explained]
    return [name for name in names if "long_name" in ds.variables[name].attrs]


def shares_instances(ds: xr.Dataset, axis: str) -> bool:
    """Whether cells along an axis may use the same instances, which makes them dependent."""
    if axis in settings_of(ds, "noise", "solver", "metric"):
        return True
    return axis not in (*INSTANCE_KEYS, *settings_of(ds, "graph", "frame", "signal"))


def ignored_settings(ds: xr.Dataset, point: Mapping[Any, Any]) -> list[str]:
    """The coordinates that are settings which no part at this point of the grid takes.

    `point` maps axes to values, as a row of a table does. If it names no part of some kind, a
    setting counts as taken when any of the Dataset's parts of that kind takes it.
    """
    ignored = settings_of(ds, *KINDS)
    for kind in KINDS if ignored else ():
        labels = [point[kind]] if kind in point and kind != "metric" else None
        for taken in settings_taken(ds, kind, labels):
            ignored = [s for s in ignored if taken is not None and spec_name(s) not in taken]
    return ignored


def settings_taken(
    ds: xr.Dataset, kind: str, labels: list[Any] | None = None
) -> list[frozenset[str] | None]:
    """The settings that each part of a kind takes: the parts in `labels`, or else all of them.

    A part that is not on record has None, because it may take any setting.
    """
    records = part_records(ds, kind)
    if kind == "metric":
        labels = [*records, *(stored_metric(ds, name) for name in metric_names(ds))]
        return [frozenset(_grid_settings(records[m])) if m in records else None for m in labels]
    present = axis_values(ds, kind)
    labels = labels or present or list(records)
    if kind == "solver":
        solvers = solver_records(ds)
        return [(solvers.get(label) or _solver_record(ds, label)).settings for label in labels]
    # A built-in part without settings has no record, so only the spec shows that it is known.
    is_known = dict(zip(present, has_spec_value(ds, kind), strict=True)) if present else {}
    return [
        frozenset(_grid_settings(records.get(label, {}))) if is_known.get(label, True) else None
        for label in labels
    ]


def _grid_settings(record: Mapping[str, Any]) -> set[str]:
    """The settings that a part takes from the grid, which are those that its label does not fix."""
    return set(record.get("settings") or ()) - set(record.get("fixed") or ())
