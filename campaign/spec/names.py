"""The names of a campaign's axes and variables, and the values that lie on its axes."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from tasks.results import as_text

#: What can lie on an axis.
Value = bool | int | float | str
#: The values of each key. A tuple is an axis, and a single value is a scalar coordinate.
Grid = dict[str, tuple[Value, ...] | Value]

#: The keys that are dimensions of a store even when they have only one value.
ALWAYS_AXES = ("M", "r", "c", "sigma")
#: The value of each key that a grid may leave out.
DEFAULTS: dict[str, Value] = {
    "sigma": 0.0,
    "noise": "field",
    "graph": "erdos_renyi",
    "frame": "gaussian",
    "growth": "linear",
    "signal": "gaussian",
}
#: Every key of the grid that is not a part's setting, in the order of the dimensions.
KEYS = ("M", "r", "c", *DEFAULTS)

#: The keys whose values name the parts that draw an instance.
DESIGN_PARTS = ("graph", "frame", "signal")
#: The keys of a grid whose values name parts.
GRID_PARTS = (*DESIGN_PARTS, "noise")
#: All the keys of a cell whose values name parts.
PART_KEYS = (*GRID_PARTS, "solver")

#: What a store holds for every trial, apart from metrics: each variable's name and `long_name`.
#: They are the fields of `tasks.trial.Result`, in the same order, and the first columns of a row of
#: results. To store another number, add it at the end both here and there. The arrays of a store
#: follow from this table. A store that was written without the variable still opens, and gains it
#: when it is next run or merged, as NaN for the trials that it already has.
VARIABLES = {
    "status": "state of the trial",
    "error": "relative error up to global phase",
    "seconds": "time in the solver",
    "measurements": "number of intensities, N",
    "vertices_used": "vertices that the solver kept",
    "spectral_gap": "spectral gap of the graph that the solver kept",
    "iterations": "iterations of the solver",
    "nsr": "noise-to-signal ratio, ||noise|| / ||x||^2",
}
#: The `units` of the variables that have any.
UNITS = {"seconds": "s"}
#: The place of each variable in a row of results.
COLUMN_OF = {name: column for column, name in enumerate(VARIABLES)}
#: The variables that hold floating-point numbers.
DATA = tuple(name for name in VARIABLES if name != "status")


def ordered(keys: Iterable[str]) -> list[str]:
    """Keys in the order of the dimensions: `KEYS`, then the settings by name."""
    return sorted(keys, key=lambda key: (KEYS.index(key) if key in KEYS else len(KEYS), key))


def values_of(entry: tuple[Value, ...] | Value) -> tuple[Value, ...]:
    """The values of one key of a grid as a tuple, even if there is only one."""
    return entry if isinstance(entry, tuple) else (entry,)


def axis(values: Iterable[Any]) -> tuple[Value, ...]:
    """These values as an axis: distinct, ascending and of one type.

    >>> axis([2, 0.5, 2.0])
    (0.5, 2.0)
    """
    values = list(values)
    kinds = {type(value) for value in values}
    if kinds == {int, float}:
        values = [float(value) for value in values]
    elif len(kinds) > 1:
        raise ValueError("an axis cannot mix numbers, text and true/false. Keep to one kind.")
    return tuple(sorted(set(values)))


def as_axis_value(value: Any) -> Value | None:
    """A value as a plain Python one, or None if it could not lie on an axis."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and math.isnan(value):
        return None
    return value if isinstance(value, bool | int | float | str) else None


def as_arguments(at: Mapping[str, Any]) -> list[str]:
    """A trial's coordinates as the arguments of `campaign replay`."""
    return [f"{key}={as_text(value)}" for key, value in at.items()]
