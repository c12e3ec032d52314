"""A spec's [grid], or several: each key's values, cleaned, sorted and typed."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from campaign.errors import blaming
from campaign.spec import values
from campaign.spec.blocks import Block, Defaults, resolve
from campaign.spec.names import (
    ALWAYS_AXES,
    DEFAULTS,
    KEYS,
    PART_KEYS,
    VARIABLES,
    Grid,
    Value,
    axis,
    ordered,
    plain,
    values_of,
)
from campaign.spec.own.data import ArrayFile
from campaign.spec.parts import Entries, Entry, builtins, missing_stars, takes_text, typed
from campaign.spec.toml import by_known_keys
from tasks.instance import GROWTHS
from tasks.parts.names import choose, fold
from tasks.parts.settings import REQUIRED

OPTIONS = ("seed", "trials", "solvers", "precision", "threshold", "timeout", "metrics", "files")
_NUMBERS: dict[str, Callable[[Any], Value]] = {
    "M": lambda value: values.whole(value, 1, 10**9),
    "r": values.positive,
    "c": values.not_negative,
    "sigma": values.not_negative,
}


def _misplaced() -> dict[str, str]:
    takers: dict[str, dict[str, list[str]]] = {}
    for kind in PART_KEYS:
        for name, part in builtins(kind).items():
            for setting in part.settings:
                takers.setdefault(setting, {}).setdefault(kind, []).append(name)
    advice = {
        setting: f"It is a setting of {', '.join(names)}. List one under "
        f"{'solvers' if kind == 'solver' else kind}, or remove it."
        for setting, kinds in takers.items()
        for kind, names in kinds.items()
    }
    advice["solver"] = "Write solvers = [...] above [grid]."
    return advice | dict.fromkeys(OPTIONS, "Move it above [grid].")


def _values(key: str, given: Any, parts: Sequence[Entry]) -> tuple[Value, ...] | Value:
    settings = [part.settings[key] for part in parts if key in part.settings]
    text = key == "growth" or any(map(takes_text, settings))
    integers = key == "M" or any((s.kind or type(s.default)) is int for s in settings)
    listed, many = values.listed(given, not text, integers)
    if key in _NUMBERS:
        found = axis(map(_NUMBERS[key], listed))
    elif key == "growth":
        found = axis(choose(value, GROWTHS, key) for value in listed)
    elif key in (*VARIABLES, "solver", "trial", *(p.label for p in parts if p.kind == "metric")):
        raise ValueError("the store has a variable of this name. Rename the parameter.")
    else:
        found = axis(typed(setting, value) for value in listed for setting in settings)
    return found if many or key in ALWAYS_AXES else found[0]


def _sizes_from_files(grid: Grid, parts: Sequence[Entry], where: str) -> None:
    for part in parts:
        if part.file is None:
            continue
        shape = part.file.values.shape
        if part.kind == "graph":  # The edges are what they are, so c is only their label.
            grid.setdefault("c", (float(f"{2 * shape[0] / (part.file.values.max() + 1):.3g}"),))
            continue
        array = isinstance(part.file, ArrayFile)
        size, what = (shape[1], "columns") if array else (part.file.values.size, "values")
        if grid.setdefault("M", (size,)) != (size,):
            raise ValueError(
                f"{where} M: {part.label} has {size} {what}, so M can only be {size}. "
                "Remove M, and give files of other sizes a [[grid]] each."
            )


def _read_block(table: Any, where: str, entries: Entries, shared: Sequence[Entry]) -> Grid:
    if not isinstance(table, Mapping):
        raise ValueError("grid must be a table. Write [grid], with M, r and c under it.")
    spelled = {fold(str(key)): value for key, value in table.items()}
    grid: Grid = {}
    parts = list(shared)
    for kind in ("frame", "graph", "signal", "noise"):
        default = "shifts" if kind == "graph" and grid["frame"] == "masks" else DEFAULTS[kind]
        with blaming(f"{where} {kind}"):
            listed, many = values.listed(spelled.get(kind, default), ranges=False)
            found = [entries.read(kind, given) for given in listed]
        labels = axis(part.label for part in found)
        grid[kind], parts = labels if many else labels[0], parts + found
    known = [*KEYS, *sorted({key for part in parts for key in part.settings})]
    given = by_known_keys(table, known, where, _misplaced() | missing_stars(parts))
    for key, entry in (DEFAULTS | given).items():
        if key not in grid:
            with blaming(f"{where} {key}"):
                grid[key] = _values(key, entry, parts)
    _sizes_from_files(grid, parts, where)
    for key, example in (("M", 64), ("r", 3), ("c", 8)):
        if key not in grid:
            raise ValueError(f'{where} needs "{key}". Add a line such as {key} = {example}.')
    for part in parts:
        for key, setting in part.settings.items():
            if setting.default is REQUIRED and key not in grid:
                raise ValueError(
                    f'{where} needs "{key}", for which {part.label} has no default. Add it.'
                )
    return {key: grid[key] for key in ordered(grid)}


def read_blocks(given: Any, entries: Entries, shared: Sequence[Entry]) -> dict[str, Grid]:
    """Each block with its defaults filled in, by its name for messages.

    `shared` holds the solvers and metrics.
    """
    tables = list(given) if isinstance(given, list | tuple) and given else [given]
    names = ["[grid]"] if len(tables) == 1 else [f"[[grid]] {k + 1}" for k in range(len(tables))]
    return {k: _read_block(t, k, entries, shared) for k, t in zip(names, tables, strict=True)}


def defaults_of(parts: Sequence[Entry]) -> Defaults:
    found: dict[str, dict[str, Any]] = {}
    for part in parts:
        defaults = {key: plain(setting.default) for key, setting in part.settings.items()}
        found.setdefault(part.kind, {})[part.label] = defaults
    return found


def as_block(grid: Grid, solvers: Sequence[str]) -> Block:
    return {key: values_of(entry) for key, entry in grid.items()} | {"solver": tuple(solvers)}


def whole_grid(grids: Sequence[Grid], solvers: Sequence[str], defaults: Defaults) -> Grid:
    """The axes that hold every block, with the default of a setting that some block leaves out."""
    keys = ordered({key for grid in grids for key in grid})
    settings = set(keys) - set(KEYS)
    pieces = [
        piece for grid in grids for piece in resolve(as_block(grid, solvers), defaults, settings)
    ]
    whole: Grid = {}
    for key in keys:
        with blaming(f"[[grid]] {key}"):
            found = axis(value for piece in pieces for value in piece.get(key, ()))
        swept = len(found) > 1 or any(isinstance(grid.get(key), tuple) for grid in grids)
        whole[key] = found if swept else found[0]
    return whole
