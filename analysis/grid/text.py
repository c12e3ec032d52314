"""Values, points of the grid and counts as text."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np


def format_value(value: Any) -> str:
    """A coordinate's value as a spec would give it.

    >>> format_value(3.0), format_value(0.9925), format_value(True)
    ('3', '0.9925', 'true')
    """
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def describe(point: Mapping[str, Any], skip: Iterable[str] = ()) -> str:
    """A point of the grid as text, without the axes in `skip`.

    >>> describe({"M": 64, "c": 1.5, "noise": "field"})
    'M = 64, c = 1.5, noise = field'
    """
    hidden = set(skip)
    return ", ".join(
        f"{name} = {format_value(value)}" for name, value in point.items() if name not in hidden
    )


def counted(count: float, noun: str, number_format: str = ",") -> str:
    """A count with its noun, which is plural unless the count is 1.

    >>> counted(1, "mask"), counted(1200, "trial")
    ('1 mask', '1,200 trials')
    """
    ending = "" if count == 1 else "s"
    return f"{count:{number_format}} {noun}{ending}"
