"""A part's settings: its keyword-only parameters, with their types and ranges."""

import inspect
import math
import numbers
import typing
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np

from tasks.parts.names import choose

REQUIRED: Any = inspect.Parameter.empty
_KINDS = (bool, int, float, str)


@dataclass(frozen=True)
class Between:
    """Marks the range of a setting, ends included: `Annotated[float, Between(0, 1)]`."""

    low: float
    high: float = math.inf


Fraction = Annotated[float, Between(0, 1)]
Tolerance = Annotated[float, Between(0)]
Iterations = Annotated[int, Between(1)]


@dataclass(frozen=True)
class Setting:
    """`kind` is the annotated type, if it is bool, int, float or str."""

    name: str
    default: Any = REQUIRED
    kind: type | None = None
    between: Between | None = None
    choices: tuple[str, ...] = ()

    def cast(self, value: Any) -> Any:
        """A checked value in this setting's type, which its axis, if shared, need not have."""
        if isinstance(value, bool | str):
            return value
        kind = self.kind or type(self.default)
        integral = kind is not float and value == int(value) and abs(value) < 2**63
        return int(value) if integral else float(value)

    def checked(self, value: Any) -> Any:
        """Return `value` as the part expects it, or raise ValueError."""
        if value is None and self.default is None:
            return None
        if self.choices:
            return choose(value, self.choices, self.name)
        if self.kind in (bool, str):
            if not isinstance(value, (bool, np.bool_) if self.kind is bool else str):
                wanted = "true or false" if self.kind is bool else "text"
                raise ValueError(f"{self.name} must be {wanted}, not {value!r}.")
            return value
        number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        whole = number and math.isfinite(value) and value == int(value)
        if self.kind is None:
            return int(value) if whole and type(self.default) is int else value
        if not (whole if self.kind is int else number and not math.isnan(value)):
            wanted = "a whole number" if self.kind is int else "a number"
            raise ValueError(f"{self.name} must be {wanted}, not {value!r}.")
        if self.between and not self.between.low <= value <= self.between.high:
            low, high = self.between.low, self.between.high
            span = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
            raise ValueError(f"{self.name} must be {span}, not {value:g}.")
        return self.kind(value)


def _setting(parameter: inspect.Parameter, namespace: dict[str, Any]) -> Setting:
    def holder() -> None: ...

    # One annotation at a time: another may name a type that is imported only for checking.
    holder.__annotations__ = {"hint": parameter.annotation}
    try:
        hint = typing.get_type_hints(holder, namespace, include_extras=True)["hint"]
    except Exception:
        hint = None
    between = None
    if typing.get_origin(hint) is Annotated:
        hint, *marks = typing.get_args(hint)
        between = next((mark for mark in marks if isinstance(mark, Between)), None)
    options = typing.get_args(hint)
    if typing.get_origin(hint) is Literal and all(isinstance(option, str) for option in options):
        return Setting(parameter.name, parameter.default, str, choices=options)
    return Setting(parameter.name, parameter.default, hint if hint in _KINDS else None, between)


def settings_of(function: Callable[..., Any]) -> dict[str, Setting]:
    """The keyword-only parameters of a function, other than `rng`."""
    namespace = getattr(inspect.unwrap(function), "__globals__", {})
    return {
        name: _setting(parameter, namespace)
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY and name != "rng"
    }


def takes_rng(function: Callable[..., Any]) -> bool:
    return "rng" in inspect.signature(function).parameters


def times(fraction: float, n: int) -> int:
    """floor(fraction n) as it is meant, whatever rounding did to the fraction.

    >>> times(1 - 0.9925, 400)
    3
    """
    return math.floor(fraction * n + 1e-14 * n)
