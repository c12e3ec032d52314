"""The names of a campaign's axes and variables."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

Value = bool | int | float | str
#: A tuple is an axis; a single value is a scalar coordinate.
Grid = dict[str, tuple[Value, ...] | Value]

ALWAYS_AXES = ("M", "r", "c", "sigma")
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

#: The keys whose values name parts, of which the first three make the design and its signal.
PART_KEYS = ("graph", "frame", "signal", "noise", "solver")
DESIGN_PARTS = PART_KEYS[:3]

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
DATA = tuple(VARIABLES)[1:]


def ordered(keys: Iterable[str]) -> list[str]:
    """Keys in the order of the dimensions: `KEYS`, then the settings by name."""
    return sorted(keys, key=lambda key: (KEYS.index(key) if key in KEYS else len(KEYS), key))


def values_of(entry: tuple[Value, ...] | Value) -> tuple[Value, ...]:
    return entry if isinstance(entry, tuple) else (entry,)


def axis(values: Iterable[Any]) -> tuple[Value, ...]:
    """Distinct, ascending and of one type.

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


def plain(value: Any) -> Value | None:
    """A default as a store records it: None unless it could lie on an axis."""
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, bool | int | float | str) and value == value else None


def show(value: Any) -> str:
    """A value as one would type it.

    >>> show(3.0), show(0.1), show(True)
    ('3', '0.1', 'true')
    """
    if isinstance(value, bool):
        return str(value).lower()
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)


def place(at: Mapping[str, Any]) -> list[str]:
    """A trial's coordinates as the arguments of `campaign replay`."""
    return [f"{key}={show(value)}" for key, value in at.items()]
