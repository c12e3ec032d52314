"""Reading numbers, ranges and lists as people type them.

Each function raises ValueError for a value that it refuses, with a message that gives the fix.
"""

import datetime
import math
import numbers
import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from itertools import islice
from typing import Any

import numpy as np

#: The most values on one axis. It stops a mistyped step before a huge list is made.
MAX_AXIS = 10_000
#: The most characters of the user's text that a message repeats, so that the message stays short.
MAX_QUOTED = 60
#: An integer of this size is near the largest float, so arithmetic with it would overflow.
_TOO_LARGE = 10**300
#: A number is rounded to this many significant digits if that changes it by no more than
#: `_ROUNDING_ERROR`, relatively. That is what a few operations in double precision can add.
_SHORT_DIGITS = 12
_ROUNDING_ERROR = 1e-14
#: A range includes its stop even if rounding leaves it short by this fraction of a step.
_STEP_TOLERANCE = 1e-9
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d{1,3})?", re.IGNORECASE)


def quoted(value: Any) -> str:
    """A value as a message shows it, shortened if it is long."""
    text = f'"{value}"' if isinstance(value, str) else repr(value)
    return text if len(text) <= MAX_QUOTED else text[: MAX_QUOTED - len("...")] + "..."


def is_number(text: str) -> bool:
    """Whether the text is a number in decimal or scientific notation."""
    return _NUMBER.fullmatch(text.strip()) is not None


def number(value: Any) -> int | float:
    """A finite number, without the rounding error that arithmetic leaves on a short decimal.

    >>> number(0.1 + 0.2), number(" 16 "), number(1 / 3) == 1 / 3
    (0.3, 16, True)
    """
    if isinstance(value, str):
        if re.search(r"\d\s*,\s*\d", value):
            raise ValueError(
                f"{quoted(value)} has a comma. Write a decimal point, as in 0.4, "
                "and a list as [0.1, 0.2]."
            )
        if not is_number(value):
            raise ValueError(f"{quoted(value)} is not a finite number. Write one such as 0.4.")
        value = int(value) if value.strip().lstrip("+-").isdigit() else float(value)
    if isinstance(value, datetime.time):  # TOML reads 10:10:30 as a time of day.
        raise ValueError(f'{value} is a range without quotes. Quote it, as in "8:4:128".')
    if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Real | Decimal):
        raise ValueError(f"{quoted(value)} is not a number. Write one such as 0.4.")
    if isinstance(value, numbers.Integral):
        if abs(int(value)) >= _TOO_LARGE:
            raise ValueError("this number is far too large. Write a smaller one.")
        return int(value)
    # A 32-bit 0.1 becomes exactly the 64-bit 0.1 only if it is converted through its text.
    real = float(str(value)) if isinstance(value, np.floating) else float(value)
    if not math.isfinite(real):
        raise ValueError(f"{real} is not a finite number. Write one such as 0.4.")
    short = float(f"{real:.{_SHORT_DIGITS}g}")
    if math.isclose(real, short, rel_tol=_ROUNDING_ERROR):
        real = short
    return real + 0.0  # Adding zero turns -0.0 into 0.0.


def whole(value: Any, least: int, most: float = math.inf) -> int:
    """A whole number from `least` to `most`, both included."""
    found = number(value)
    if found != int(found) or found < least:
        raise ValueError(f"{found} will not do. Write a whole number of at least {least}.")
    if found > most:
        raise ValueError(f"{found:.15g} is over the limit of {most:,}. Write a smaller number.")
    return int(found)


def positive(value: Any) -> float:
    """A number above 0."""
    found = float(number(value))
    if found <= 0:
        raise ValueError(f"{found:g} will not do. Write a number above 0.")
    return found


def not_negative(value: Any) -> float:
    """A number of at least 0."""
    found = float(number(value))
    if found < 0:
        raise ValueError(f"{found:g} is negative. Write a number of at least 0.")
    return found


def duration(value: Any) -> float:
    """Seconds, from a number of them, from units, or from HH:MM:SS or D-HH:MM:SS.

    >>> duration("1h 30m"), duration("45"), duration("00:10:00"), duration("1-00:00:30")
    (5400.0, 45.0, 600.0, 86430.0)
    """
    text = str(value).strip().lower()
    if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)", text):
        text = "{}d {}h {}m {}s".format(*clock.groups(default="0"))
    term = r"(\d*\.?\d+)\s*(days?|d|hours?|h|minutes?|mins?|m|seconds?|secs?|s)\s*"
    if is_number(text):
        return positive(text)
    if not re.fullmatch(f"({term})+", text):
        raise ValueError(f"{quoted(value)} is not a duration. Write one such as 90s, 10m or 1h30m.")
    seconds_in = {"d": 86_400, "h": 3600, "m": 60, "s": 1}
    terms = re.findall(term, text)
    return positive(sum(float(count) * seconds_in[unit[0]] for count, unit in terms))


def flag(value: Any) -> bool:
    """True or false, from a truth value or from its name in any letter case."""
    word = str(value).strip().lower()
    if word not in ("true", "false"):
        raise ValueError(f"{quoted(value)} will not do. Write true or false.")
    return word == "true"


def _too_many(text: str) -> ValueError:
    """The error for a range with more values than an axis may have."""
    return ValueError(
        f"{quoted(text)} has more values than the limit of {MAX_AXIS:,} for an axis. "
        "Take a larger step."
    )


def _expand_geometric(text: str, integers: bool) -> list[int | float]:
    """The values of "start:*factor:stop", rounded to whole numbers if `integers` is set."""
    start, factor, stop = (number(part) for part in text.replace("*", "", 1).split(":"))
    form = 'Write "start:*factor:stop" with positive numbers, as in "16:*2:256".'
    if min(start, factor, stop) <= 0 or factor == 1:
        raise ValueError(f"{quoted(text)} is not a range. {form}")
    steps = math.log(stop / start, factor) + _STEP_TOLERANCE
    if start != stop and steps < 1:
        raise ValueError(f"{quoted(text)} never steps from {start} towards {stop}. {form}")
    if steps >= MAX_AXIS:
        raise _too_many(text)
    exact = [Decimal(str(start)) * Decimal(str(factor)) ** k for k in range(int(steps) + 1)]
    return [round(value) if integers else number(f"{value:.{_SHORT_DIGITS}g}") for value in exact]


def expand_log(table: Mapping[Any, Any], integers: bool) -> list[int | float]:
    """The values of a logarithmic range, which are in equal ratios.

    They are rounded to three figures, so that a value as it is printed can select from a Dataset.

    >>> expand_log({"log": [0.01, 1], "points": 5}, integers=False)
    [0.01, 0.0316, 0.1, 0.316, 1.0]
    """
    form = "Write { log = [0.001, 1], points = 7 }."
    given = {str(key).strip().lower(): value for key, value in table.items()}
    ends: list[Any] = []
    if given.keys() == {"log", "points"}:
        ends, _ = listed(given["log"], ranges=False)
    if len(ends) != 2:
        raise ValueError(f"{quoted(dict(table))} is not a logarithmic range. {form}")
    points = whole(given["points"], 2, MAX_AXIS)
    exact = np.geomspace(positive(ends[0]), positive(ends[1]), points).tolist()
    found = [round(value) if integers else float(f"{value:.3g}") for value in exact]
    if len(set(found)) < points and not integers:
        raise ValueError(f"{points} points are too close to differ in three figures. Take fewer.")
    return found


def expand_range(text: str, integers: bool = False) -> list[int | float]:
    """The values of "start:step:stop", with both ends, computed in decimal arithmetic.

    A step such as *2 multiplies, and `integers` then rounds the values to whole numbers.

    >>> expand_range("1 : 0.1 : 1.3"), expand_range("16:*2:100")
    ([1, 1.1, 1.2, 1.3], [16, 32, 64])
    """
    form = 'Write "start:step:stop", as in "8:4:128".'
    if text.count(":") != 2:
        raise ValueError(f"{quoted(text)} is not a range. {form}")
    if text.split(":")[1].strip().startswith("*"):
        return _expand_geometric(text, integers)
    start, step, stop = (Decimal(str(number(part))) for part in text.split(":"))
    if step == 0:
        raise ValueError(f"{quoted(text)} has a step of zero. {form}")
    steps = (stop - start) / step
    if start != stop and steps < 1:
        raise ValueError(f"{quoted(text)} never steps from {start} towards {stop}. {form}")
    if steps >= MAX_AXIS:
        raise _too_many(text)
    count = int(steps + Decimal(str(_STEP_TOLERANCE))) + 1
    exact = [start + k * step for k in range(count)]
    return [int(value) if value == int(value) else number(value) for value in exact]


def listed(entry: Any, ranges: bool, integers: bool = False) -> tuple[list[Any], bool]:
    """The values of a key, and whether they were given as a list or a range, not as one value.

    Ranges are expanded only if `ranges` is set, because text and paths may hold a colon too.
    """
    if hasattr(entry, "__array__") and not isinstance(entry, np.generic):
        array = np.asarray(entry)
        entry = array[()] if array.ndim == 0 else array
    is_list = isinstance(entry, Iterable) and not isinstance(entry, str | bytes | Mapping)
    items = islice(entry, MAX_AXIS + 1) if is_list else [entry]
    found: list[Any] = []
    for item in items:
        if ranges and isinstance(item, str) and ":" in item:
            found += expand_range(item, integers)
            is_list = True
        elif ranges and isinstance(item, Mapping):
            found += expand_log(item, integers)
            is_list = True
        else:
            found.append(item)
        if len(found) > MAX_AXIS:
            raise ValueError(f"the list is over the limit of {MAX_AXIS:,} values. Give fewer.")
    if not found:
        raise ValueError("the list is empty. Give at least one value.")
    return found, is_list
