"""A part's settings: its keyword-only parameters, with their types and ranges."""

import inspect
import math
import numbers
import typing
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np

from tasks.arrays import Complex
from tasks.parts.names import choose

#: The default of a setting that has none.
REQUIRED: Any = inspect.Parameter.empty
#: The annotations against which a value is checked. Any other annotation is ignored.
_CHECKED_TYPES = (bool, int, float, str)
#: A whole number from this size on does not fit in a 64-bit integer, so it stays a float.
_INT64_LIMIT = 2**63
#: The most by which rounding may have lowered a fraction: some tens of units in its last place.
_FRACTION_ROUNDING = 1e-14


@dataclass(frozen=True)
class Between:
    """Marks the range of a setting, ends included: `Annotated[float, Between(0, 1)]`."""

    low: float
    high: float = math.inf


#: Annotations for the commonest kinds of setting.
Fraction = Annotated[float, Between(0, 1)]
Tolerance = Annotated[float, Between(0)]
Iterations = Annotated[int, Between(1)]
#: The annotation of a built-in solver's `callback`, which is not a setting.
Callback = Callable[[Complex], object] | None


@dataclass(frozen=True)
class Setting:
    """One keyword-only parameter of a part.

    `kind` is the annotated type, if that is bool, int, float or str. `between` is the range that
    `Annotated` gives, and `choices` are the strings of a `Literal`.
    """

    name: str
    default: Any = REQUIRED
    kind: type | None = None
    between: Between | None = None
    choices: tuple[str, ...] = ()

    def cast(self, value: Any) -> Any:
        """Convert a value that has been checked to this setting's type.

        Parts that have a setting of the same name share one axis of the store. That axis may
        hold floats although this part wants an integer, or the reverse.
        """
        if value is None or isinstance(value, bool | str):
            return value
        kind = self.kind or type(self.default)
        if kind is not float and value == int(value) and abs(value) < _INT64_LIMIT:
            return int(value)
        return float(value)

    def checked(self, value: Any) -> Any:
        """Return `value` as the part expects it, or raise ValueError."""
        if value is None and self.default is None:
            return None
        if self.choices:
            return choose(value, self.choices, self.name)
        if self.kind is None:
            return int(value) if type(self.default) is int and _is_whole(value) else value

        if self.kind is bool:
            is_valid, expected = isinstance(value, bool | np.bool_), "true or false"
        elif self.kind is str:
            is_valid, expected = isinstance(value, str), "text"
        elif self.kind is int:
            is_valid, expected = _is_whole(value), "a whole number"
        else:
            is_valid, expected = _is_number(value) and not math.isnan(value), "a number"
        if not is_valid:
            raise ValueError(f"{self.name} must be {expected}, not {value!r}.")
        if self.kind in (bool, str):
            return value

        if self.between and not self.between.low <= value <= self.between.high:
            low, high = self.between.low, self.between.high
            allowed = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
            raise ValueError(f"{self.name} must be {allowed}, not {value:g}.")
        return self.kind(value)


def _is_number(value: Any) -> bool:
    """Whether this is a real number, and not a truth value."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _is_whole(value: Any) -> bool:
    """Whether this is a whole number, of any numeric type."""
    return _is_number(value) and math.isfinite(value) and value == int(value)


def _evaluated(annotation: Any, namespace: dict[str, Any]) -> Any:
    """The type that an annotation names, or None if it cannot be evaluated.

    Each is evaluated alone, since another may name a type that is imported only for a type checker.
    """

    def holder() -> None:
        """`get_type_hints` needs an object that has annotations."""

    holder.__annotations__ = {"hint": annotation}
    try:
        return typing.get_type_hints(holder, namespace, include_extras=True)["hint"]
    except Exception:
        return None


def _setting(parameter: inspect.Parameter, hint: Any) -> Setting:
    """The setting that one keyword-only parameter declares, whose annotation is `hint`."""
    between = None
    if typing.get_origin(hint) is Annotated:
        hint, *marks = typing.get_args(hint)
        between = next((mark for mark in marks if isinstance(mark, Between)), None)
    options = typing.get_args(hint)
    if typing.get_origin(hint) is Literal and all(isinstance(option, str) for option in options):
        return Setting(parameter.name, parameter.default, kind=str, choices=options)
    kind = hint if hint in _CHECKED_TYPES else None
    return Setting(parameter.name, parameter.default, kind=kind, between=between)


def settings_of(function: Callable[..., Any]) -> dict[str, Setting]:
    """The keyword-only parameters of a function, other than `rng` and a `Callback`."""
    # A partial or a callable object has no globals, so its annotations that are text stay unread.
    # That must not change: a setting's type is in an instance's key, and so in the random streams.
    namespace = getattr(inspect.unwrap(function), "__globals__", {})
    settings = {}
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY and name != "rng":
            hint = _evaluated(parameter.annotation, namespace)
            if name != "callback" or hint != Callback:
                settings[name] = _setting(parameter, hint)
    return settings


def takes_callback(function: Callable[..., Any]) -> bool:
    """Whether a function has a parameter `callback` that is meant for a function.

    One whose default is a number, text or a truth value is an ordinary setting of that name.
    """
    parameter = inspect.signature(function).parameters.get("callback")
    if parameter is None or parameter.kind is parameter.POSITIONAL_ONLY:
        return False
    default = parameter.default
    return default is REQUIRED or default is None or callable(default)


def takes_rng(function: Callable[..., Any]) -> bool:
    """Whether a function has a parameter `rng`."""
    return "rng" in inspect.signature(function).parameters


def floor_fraction(fraction: float, n: int) -> int:
    """floor(fraction * n), as exact decimal arithmetic would give it.

    In floating point, (1 - 0.9925) * 400 is just under 3.

    >>> floor_fraction(1 - 0.9925, 400)
    3
    """
    return math.floor(fraction * n + _FRACTION_ROUNDING * n)
