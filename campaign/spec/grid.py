"""Reading a spec's [grid], or several. Each key's values are checked, typed and sorted."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from campaign.errors import blaming
from campaign.spec import values
from campaign.spec.blocks import Block, Defaults, resolve
from campaign.spec.names import (
    ALWAYS_AXES,
    DEFAULTS,
    KEYS,
    OTHER_COORDINATES,
    PART_KEYS,
    VARIABLES,
    Grid,
    Value,
    axis,
    ordered,
    values_of,
)
from campaign.spec.own.data import ArrayFile
from campaign.spec.parts import (
    Entry,
    EntryReader,
    advice_on_positional,
    builtins,
    takes_text,
    typed,
)
from campaign.spec.toml import by_known_keys
from tasks.instance import GROWTHS
from tasks.parts.names import choose, fold
from tasks.parts.settings import REQUIRED

#: The keys at the top level of a spec, apart from "grid".
OPTIONS = (
    *("seed", "trials", "solvers", "precision", "threshold", "timeout"),
    *("metrics", "array_trials", "files"),
)
#: This limit only keeps absurd sizes out of the arithmetic. The check of memory is far stricter.
_MAX_M = 10**9
#: The function that checks one value of each numeric key.
_NUMBER_CHECKS: dict[str, Callable[[Any], Value]] = {
    "M": lambda value: values.whole(value, 1, _MAX_M),
    "r": values.positive,
    "c": values.not_negative,
    "sigma": values.not_negative,
}
#: The keys that every grid needs, each with an example for the message if it is missing.
_REQUIRED_KEYS = {"M": 64, "r": 3, "c": 8}


def _advice_on_misplaced() -> dict[str, str]:
    """Advice for keys that a grid may not have: top-level keys, and settings of unlisted parts."""
    advice = {}
    for kind in PART_KEYS:
        parts_by_setting: dict[str, list[str]] = {}
        for name, part in builtins(kind).items():
            for setting in part.settings:
                parts_by_setting.setdefault(setting, []).append(name)
        key = "solvers" if kind == "solver" else kind
        for setting, names in parts_by_setting.items():
            advice[setting] = (
                f"It is a setting of {', '.join(names)}. List one under {key}, or remove it."
            )
    advice["solver"] = "Write solvers = [...] above [grid]."
    return advice | dict.fromkeys(OPTIONS, "Move it above [grid].")


def _read_values(key: str, given: Any, parts: Sequence[Entry]) -> tuple[Value, ...] | Value:
    """The axis or the single value of a key that does not name parts."""
    settings = [part.settings[key] for part in parts if key in part.settings]
    is_text = key == "growth" or any(map(takes_text, settings))
    types = [setting.kind or type(setting.default) for setting in settings]
    listed, is_list = values.listed(given, ranges=not is_text, integers=key == "M" or int in types)
    metrics = [part.label for part in parts if part.kind == "metric"]
    if key in _NUMBER_CHECKS:
        checked = axis(map(_NUMBER_CHECKS[key], listed))
    elif key == "growth":
        checked = axis(choose(value, GROWTHS, key) for value in listed)
    elif key in (*VARIABLES, *OTHER_COORDINATES, *metrics):
        raise ValueError("the store has a variable of this name. Rename the parameter.")
    else:
        checked = axis(typed(setting, value) for value in listed for setting in settings)
    return checked if is_list or key in ALWAYS_AXES else checked[0]


def _fill_sizes_from_files(grid: Grid, parts: Sequence[Entry], where: str) -> None:
    """Set M from a frame's or a signal's file, and c from a graph's, unless the grid has them."""
    for part in parts:
        if part.file is None:
            continue
        array = part.file.values
        if part.kind == "graph":
            # The file fixes the edges, so c is only their label on the axis.
            mean_degree = 2 * len(array) / (array.max() + 1)
            grid.setdefault("c", (float(f"{mean_degree:.3g}"),))
            continue
        if isinstance(part.file, ArrayFile):
            size, what = array.shape[1], "columns"
        else:
            size, what = array.size, "values"
        grid.setdefault("M", (size,))
        if grid["M"] != (size,):
            raise ValueError(
                f"{where} M: {part.label} has {size} {what}, so M can only be {size}. "
                "Remove M, and give files of other sizes a [[grid]] each."
            )


def _refuse_missing_keys(grid: Grid, parts: Sequence[Entry], where: str) -> None:
    """Refuse a grid that lacks M, r, c, or a setting that has no default."""
    for key, example in _REQUIRED_KEYS.items():
        if key not in grid:
            raise ValueError(f'{where} needs "{key}". Add a line such as {key} = {example}.')
    for part in parts:
        for key, setting in part.settings.items():
            is_filled_by_trial = (part.kind, key) == ("solver", "callback")
            if setting.default is REQUIRED and key not in grid and not is_filled_by_trial:
                raise ValueError(
                    f'{where} needs "{key}", for which {part.label} has no default. Add it.'
                )


def _read_block(
    table: Any, where: str, read_entry: EntryReader, solvers_and_metrics: Sequence[Entry]
) -> Grid:
    """One [grid] with its defaults filled in. Messages call it `where`."""
    if not isinstance(table, Mapping):
        raise ValueError("grid must be a table. Write [grid], with M, r and c under it.")
    grid: Grid = {}
    parts = list(solvers_and_metrics)

    # The parts are read first, because their settings decide which other keys are allowed.
    by_folded_key = {fold(str(key)): value for key, value in table.items()}
    for kind in ("frame", "graph", "signal", "noise"):
        default = "shifts" if kind == "graph" and grid["frame"] == "masks" else DEFAULTS[kind]
        with blaming(f"{where} {kind}"):
            names, is_list = values.listed(by_folded_key.get(kind, default), ranges=False)
            entries = [read_entry(kind, name) for name in names]
        labels = axis(entry.label for entry in entries)
        grid[kind] = labels if is_list else labels[0]
        parts += entries

    settings = sorted({key for part in parts for key in part.settings})
    advice = _advice_on_misplaced() | advice_on_positional(parts)
    given = by_known_keys(table, [*KEYS, *settings], where, advice)
    for key, value in (DEFAULTS | given).items():
        if key not in grid:
            with blaming(f"{where} {key}"):
                grid[key] = _read_values(key, value, parts)
    _fill_sizes_from_files(grid, parts, where)
    _refuse_missing_keys(grid, parts, where)
    return {key: grid[key] for key in ordered(grid)}


def read_blocks(
    given: Any, read_entry: EntryReader, solvers_and_metrics: Sequence[Entry]
) -> dict[str, Grid]:
    """The grid of each block, with its defaults filled in, by the name that messages use for it."""
    tables = list(given) if isinstance(given, list | tuple) and given else [given]
    grids = {}
    for number, table in enumerate(tables, start=1):
        where = "[grid]" if len(tables) == 1 else f"[[grid]] {number}"
        grids[where] = _read_block(table, where, read_entry, solvers_and_metrics)
    return grids


def defaults_of(parts: Sequence[Entry]) -> Defaults:
    """The defaults of the settings of these parts, by kind and label."""
    defaults: dict[str, dict[str, Any]] = {}
    for part in parts:
        defaults.setdefault(part.kind, {})[part.label] = part.defaults
    return defaults


def as_block(grid: Grid, solvers: Sequence[str]) -> Block:
    """The block of all the cells of a grid, with these solvers."""
    return {key: values_of(entry) for key, entry in grid.items()} | {"solver": tuple(solvers)}


def whole_grid(grids: Sequence[Grid], solvers: Sequence[str], defaults: Defaults) -> Grid:
    """The axes that hold every block, with the default of a setting that some block leaves out."""
    keys = ordered({key for grid in grids for key in grid})
    settings = set(keys) - set(KEYS)
    blocks: list[Block] = []
    for grid in grids:
        blocks += resolve(as_block(grid, solvers), defaults, settings)
    whole: Grid = {}
    for key in keys:
        with blaming(f"[[grid]] {key}"):
            held = axis(value for block in blocks for value in block.get(key, ()))
        is_axis = len(held) > 1 or any(isinstance(grid.get(key), tuple) for grid in grids)
        whole[key] = held if is_axis else held[0]
    return whole
