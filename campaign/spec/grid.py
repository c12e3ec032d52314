"""A spec's [grid]: each key's values, cleaned, sorted and typed."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from campaign.errors import blaming
from campaign.spec import values
from campaign.spec.names import ALWAYS_AXES, DEFAULTS, KEYS, VARIABLES, Grid, Value, axis, ordered
from campaign.spec.solvers import Solver, builtins, setting_names, takes_text, typed
from campaign.spec.toml import by_known_keys
from tasks.constructions import GROWTHS
from tasks.files.signal import SignalFile, read_signal_file
from tasks.frames import FRAMES
from tasks.graphs import GRAPHS
from tasks.noise import NOISES
from tasks.parts.names import choose
from tasks.parts.settings import REQUIRED
from tasks.signals import SIGNALS

OPTIONS = ("seed", "trials", "solvers", "precision", "threshold", "timeout")
MODELS: dict[str, Mapping[str, Any]] = {
    "noise": NOISES,
    "graph": GRAPHS,
    "frame": FRAMES,
    "growth": GROWTHS,
    "signal": SIGNALS,
}
_NUMBERS: dict[str, Callable[[Any], Value]] = {
    "M": lambda value: values.whole(value, 1, 10**9),
    "r": values.positive,
    "c": values.not_negative,
    "sigma": values.not_negative,
}


def _misplaced() -> dict[str, str]:
    takers: dict[str, list[str]] = {}
    for name, part in builtins().items():
        for setting in part.settings:
            takers.setdefault(setting, []).append(name)
    advice = {
        setting: f"It is a setting of {', '.join(names)}. List one under solvers, or remove it."
        for setting, names in takers.items()
    }
    advice["solver"] = "Write solvers = [...] above [grid]."
    return advice | dict.fromkeys(OPTIONS, "Move it above [grid].")


def _signal(value: Any, folder: Path, files: dict[str, SignalFile]) -> str:
    if not isinstance(value, os.PathLike) and "." not in str(value):
        return choose(value, SIGNALS, "signal")
    path = Path(str(value).strip().replace("\\", "/"))
    files[path.as_posix()] = read_signal_file(folder / path.expanduser())
    return path.as_posix()


def _entry(
    key: str, entry: Any, solvers: Sequence[Solver], folder: Path, files: dict[str, SignalFile]
) -> tuple[Value, ...] | Value:
    settings = [solver.settings[key] for solver in solvers if key in solver.settings]
    given, many = values.listed(
        entry, ranges=key not in MODELS and not any(map(takes_text, settings))
    )
    if key in _NUMBERS:
        found = axis(map(_NUMBERS[key], given))
    elif key == "signal":
        found = axis(_signal(value, folder, files) for value in given)
    elif key in MODELS:
        found = axis(choose(value, MODELS[key], key) for value in given)
    elif key in (*VARIABLES, "solver", "trial"):
        raise ValueError("the store has a variable of this name. Rename the solver's parameter.")
    else:
        found = axis(typed(setting, value) for value in given for setting in settings)
    return found if many or key in ALWAYS_AXES else found[0]


def _size_from_files(grid: Grid, files: Mapping[str, SignalFile]) -> None:
    for label, file in files.items():
        size = (file.values.size,)
        if grid.setdefault("M", size) != size:
            raise ValueError(
                f"[grid] M: {label} has {size[0]} values, so M can only be {size[0]}. "
                "Remove M, and give files of other sizes campaigns of their own."
            )


def read_grid(
    table: Any, solvers: Sequence[Solver], folder: Path
) -> tuple[Grid, dict[str, SignalFile]]:
    """The grid with its defaults filled in, and the signal files that it names."""
    if not isinstance(table, Mapping):
        raise ValueError("grid must be a table. Write [grid], with M, r and c under it.")
    known = [*KEYS, *setting_names(solvers)]
    grid: Grid = {}
    files: dict[str, SignalFile] = {}
    for key, entry in (DEFAULTS | by_known_keys(table, known, "[grid]", _misplaced())).items():
        with blaming(f"[grid] {key}"):
            grid[key] = _entry(key, entry, solvers, folder, files)
    _size_from_files(grid, files)
    for key, example in (("M", 64), ("r", 3), ("c", 8)):
        if key not in grid:
            raise ValueError(f'[grid] needs "{key}". Add a line such as {key} = {example}.')
    for solver in solvers:
        for name, setting in solver.settings.items():
            if setting.default is REQUIRED and name not in grid:
                raise ValueError(
                    f'[grid] needs "{name}", for which {solver.label} has no default. Add it.'
                )
    return {key: grid[key] for key in ordered(grid)}, files
