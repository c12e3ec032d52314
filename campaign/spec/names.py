"""The names of a campaign's axes and variables, and the values that lie on its axes."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from tasks.results import SOLVER_ID, as_text

#: What can lie on an axis.
Value = bool | int | float | str | None
#: The values of each key. A tuple is an axis, and a single value is a scalar coordinate.
Grid = dict[str, tuple[Value, ...] | Value]

#: Stands for the default of a setting that has none, or one that cannot lie on an axis.
NO_DEFAULT = object()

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

#: The coordinates that every store has beside those of the grid.
OTHER_COORDINATES = ("solver", SOLVER_ID, "trial")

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


def values_of(entry: tuple[Value, ...] | Value) -> tuple[Any, ...]:
    """The values of one key of a grid as a tuple, even if there is only one."""
    return entry if isinstance(entry, tuple) else (entry,)


def _kind_of(value: Value) -> int:
    """The place of a value's kind on an axis: None, then truth values, numbers and text."""
    if value is None:
        return 0
    if isinstance(value, bool):
        return 1
    return 3 if isinstance(value, str) else 2


def axis(values: Iterable[Any]) -> tuple[Value, ...]:
    """These values as an axis: distinct, and ascending within each kind. Numbers have one type.

    >>> axis([2, 0.5, 2.0]), axis(["auto", 3, None])
    ((0.5, 2.0), (None, 3, 'auto'))
    """
    values = list(values)
    if any(type(value) is float for value in values):
        values = [float(value) if type(value) is int else value for value in values]
    kinds_and_values = {(_kind_of(value), value) for value in values}
    ascending = tuple(value for _, value in sorted(kinds_and_values))
    if is_mixed(ascending):
        # Python takes true for 1, and the coordinate of such an axis is text.
        for identify in (lambda value: value, as_text):
            first_with: dict[Any, Value] = {}
            for value in ascending:
                first = first_with.setdefault(identify(value), value)
                if first is not value:
                    raise ValueError(
                        f"an axis cannot tell {first!r} from {value!r}. Keep one of them."
                    )
    return ascending


def is_mixed(values: Iterable[Value]) -> bool:
    """Whether no one type of array holds these values, so that their coordinate is their text."""
    kinds = set(map(_kind_of, values))
    return len(kinds) > 1 or _kind_of(None) in kinds


def as_axis_value(value: Any) -> Any:
    """A setting's default as a plain Python value, or `NO_DEFAULT` if it cannot lie on an axis."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and math.isnan(value):
        return NO_DEFAULT
    return value if value is None or isinstance(value, bool | int | float | str) else NO_DEFAULT


def as_arguments(at: Mapping[str, Any]) -> list[str]:
    """A trial's coordinates as the arguments of `campaign replay`."""
    return [f"{key}={as_text(value)}" for key, value in at.items()]
