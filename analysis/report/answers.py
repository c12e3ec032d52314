"""What a report opens with: a small table for each thing that the campaign was asking."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from analysis.grid import (
    asked,
    contenders,
    describe,
    format_value,
    labels,
    metrics,
    spec_name,
    swept,
)
from analysis.reductions.rates import least_redundancy
from analysis.report import scope
from analysis.report.page import Item
from analysis.report.tables import Column, Table, number, places, publish, share, tidy

_RELIABLE = 0.9
_MOST_ROWS, _MOST_COLUMNS = 16, 9


def answers(ds: xr.Dataset, cells: xr.Dataset, threshold: float, folder: Path) -> list[Item]:
    """Errors where there is noise, and success where there is none or the spec defines it."""
    if not cells["trials"].any():
        return []
    noisy, exact = scope.noisy_part(ds, cells), scope.success_part(ds, cells)
    items = [] if exact is None else [*_success(exact, cells, threshold, folder)]
    if noisy is not None:
        text = (
            "The median error, relative to the signal and up to a global phase. An error of 1 is "
            "no better than answering zero, and is what a solver scores where it declines."
        )
        if yardsticks := [s for s in labels(ds, "solver") if s not in contenders(ds)]:
            text += f" Yardsticks, which see the true signal: {', '.join(yardsticks)}."
        errors = _pivot("Error under noise", text, noisy, cells, "median_error", number)
        items.insert(len(items) if scope.threshold_given(ds) else 0, errors)
    for name in metrics(ds):
        text = "Its median. Trials that gave no estimate rank last."
        items.append(_pivot(f"Metric: {name}", text, ds, cells, f"median_{name}", number))
    return items


def _success(ds: xr.Dataset, cells: xr.Dataset, threshold: float, folder: Path) -> Iterator[Item]:
    meaning = f"A trial succeeds if its relative error is under {threshold:g}."
    known = {"M", "r", "c", "measurements"} <= set(ds.variables)
    fewest = _fewest(ds, threshold, folder, meaning) if known else None
    if fewest:
        yield fewest
    if not fewest or scope.plane_part(ds) is None:  # A phase diagram says it better.
        yield _pivot("Success rate", "" if fewest else meaning, ds, cells, "rate", share)


def _fewest(ds: xr.Dataset, threshold: float, folder: Path, meaning: str) -> Item | None:
    """The cheapest reliable design, of each kind if there are designs with edges and without."""
    if not {"r", "c"} & set(swept(ds)):
        return None
    edges = np.array(labels(ds, "c")) > 0
    if edges.all() or not edges.any():
        least = least_redundancy(ds, _RELIABLE, threshold)
    else:
        kinds = [least_redundancy(ds.isel(c=k), _RELIABLE, threshold) for k in (~edges, edges)]
        least = xr.concat(kinds, xr.DataArray(["plain", "polarized"], dims="design"))
    if least["redundancy"].isnull().all():
        return None
    unit, noun = ("masks", "masks") if scope.is_masks(ds) else ("N/M", "measurements")
    columns: dict[str, Column] = {unit: ("redundancy", "low", "high"), "r": "r", "c": "c"}
    text = (
        f"{meaning} This is the {'fewest masks' if unit == noun else 'least N/M'} at which "
        f"{_RELIABLE:.0%} of trials succeeded. The range runs from the cheapest design that may "
        "reach that rate to the cheapest that surely does."
    )
    if (least["redundancy"].isnull() & (least["trials"] > 0)).any():
        text += " A dash means that no design on the grid reached it."
    table = publish(least, folder / "redundancy.csv", columns, where=least["trials"] > 0)
    return Item(f"Fewest {noun}", text, table)


def _pivot(
    heading: str,
    text: str,
    ds: xr.Dataset,
    cells: xr.Dataset,
    variable: str,
    show: Callable[[float], str],
) -> Item:
    """A row for each solver and place, and a column for each value of the main axis."""
    axes = ["sigma"] * ("sigma" in swept(ds)) + scope.transition_axes(ds)
    # Blocks have few values in common, which would leave most of such a table empty.
    along = next((name for name in axes if name == "sigma" or asked(ds).all()), None)
    notes = []
    if along and (size := ds.sizes[along]) > _MOST_COLUMNS:
        ds = ds.isel({along: scope.spread(np.arange(size), _MOST_COLUMNS)})
        notes.append(f"{_MOST_COLUMNS} of the {size} values of {along}")
    room = max(_MOST_ROWS * (1 if asked(ds).all() else 2) // ds.sizes["solver"], 1)
    ds, _, thinned = scope.narrowed(ds, cells, [str(along), "solver"], room)
    part = cells.sel({dim: ds[dim].values for dim in cells.indexes})
    frame = tidy(part)
    frame = frame[frame[variable].notna()]
    if frame.empty:
        return Item(heading, "No trial has given it a value yet.")
    names = [name for name in frame if name in part.dims and name != along]
    names = [name for name in names if frame[name].nunique() > 1 or name == "solver"]
    columns = [value for value in labels(part, along or "") if (frame[along] == value).any()]
    entries: dict[tuple[str, ...], dict[object, str]] = {}
    header, keys = places(part, frame, names)
    for key, row in zip(keys, frame.to_dict("records"), strict=True):
        entries.setdefault(tuple(key), {})[row.get(along)] = show(row[variable])
    rows = [[*key, *(row.get(c, "") for c in columns or [None])] for key, row in entries.items()]
    title = "σ" if along == "sigma" else spec_name(str(along))
    header += [f"{title} = {format_value(c)}" for c in columns] or [variable.replace("_", " ")]
    held = ["M", "r", "c", "sigma", *(str(dim) for dim, size in cells.sizes.items() if size > 1)]
    held = [name for name in held if name in frame and name not in (*names, along)]
    if scope.is_noisy(part).any() and "noise" in frame and "noise" not in names:
        held.append("noise")
    at = describe({spec_name(name): frame[name].iloc[0] for name in held})
    text += f" At {at}." * bool(at)
    text += f" Shown: {'; '.join(notes + thinned)}." * bool(notes + thinned)
    text += " Every cell is in cells.csv, with intervals."
    return Item(heading, text.strip(), Table(header, rows, len(rows)))
