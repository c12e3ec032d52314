"""The solvers that a spec lists: built in, or the user's own."""

import inspect
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from campaign.errors import blaming
from campaign.spec import values
from campaign.spec.names import KEYS
from campaign.spec.own import Code, from_function, from_reference
from tasks.parts import Part
from tasks.parts.names import choose
from tasks.parts.settings import Setting, settings_of
from tasks.solvers import SOLVERS, YARDSTICKS


@dataclass(frozen=True, eq=False)
class Solver:
    """`label` is its value on the `solver` axis. `code` is None for a built-in."""

    label: str
    settings: Mapping[str, Setting]
    code: Code | None = None


def builtins() -> dict[str, Part]:
    return SOLVERS | YARDSTICKS


def _own(label: str, code: Code) -> Solver:
    with code.opened() as function:
        settings = settings_of(function)
        signature = inspect.signature(function)
    named = dict.fromkeys([*settings, *({"rng"} & set(signature.parameters))])
    try:
        signature.bind("design", "intensities", **named)
    except TypeError as error:
        raise ValueError(
            f"it cannot be called as a solver ({error}). "
            "Declare it as solve(design, intensities, *, setting=default)."
        ) from None
    for name in settings.keys() & set(KEYS):
        raise ValueError(
            f'its setting "{name}" has the name of a key of [grid], and solvers are not told '
            "those. Rename the parameter."
        )
    return Solver(label, settings, code)


def _solver(entry: Any, folder: Path) -> Solver:
    known = builtins()
    entry = next((name for name, part in known.items() if entry in (part, part.draw)), entry)
    if callable(entry):
        label = label_of(entry)
        with blaming(label):
            if label in known:
                raise ValueError("a built-in solver has this name. Rename the function.")
            return _own(label, from_function(entry))
    if not isinstance(entry, str):
        raise ValueError(f'{values.quoted(entry)} is not a solver. Give a name such as "refined".')
    if ":" in entry or entry.strip().endswith(".py"):
        with blaming(entry):
            return _own(*from_reference(entry, folder))
    name = choose(entry, known, "solver")
    return Solver(name, known[name].settings)


def label_of(function: Any) -> str:
    named = function if hasattr(function, "__name__") else getattr(function, "func", function)
    return str(getattr(named, "__name__", type(named).__name__))


def read_solvers(entries: Any, folder: Path) -> tuple[Solver, ...]:
    """The distinct solvers, by label."""
    found: dict[str, Solver] = {}
    for entry in values.listed(entries, ranges=False)[0]:
        solver = _solver(entry, folder)
        twin = found.setdefault(solver.label, solver)
        if twin.code and solver.code and twin.code.hash != solver.code.hash:
            raise ValueError(f'two different functions are called "{solver.label}". Rename one.')
    return tuple(found[label] for label in sorted(found))


def setting_names(solvers: Iterable[Solver]) -> list[str]:
    return sorted({name for solver in solvers for name in solver.settings})


def takes_text(setting: Setting) -> bool:
    return setting.kind is str or (setting.kind is None and isinstance(setting.default, str))


def typed(setting: Setting, value: Any) -> Any:
    """A value as this setting's solver receives it. The rest of the grid has no say in its type."""
    kind = setting.kind or type(setting.default)
    if kind is bool or (kind not in (int, float, str) and str(value).lower() in ("true", "false")):
        return values.flag(value)
    if isinstance(value, str) and (
        kind is str or (kind not in (int, float) and not values.is_number(value))
    ):
        return setting.checked(str(value))
    found = values.number(value)
    integral = kind is not float and found == int(found) and abs(found) < 2**63
    return setting.checked(int(found) if integral else float(found))
