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
    ignored_settings,
    labels,
    metrics,
    spec_name,
    swept,
)
from analysis.reductions.rates import least_redundancy
from analysis.report import scope
from analysis.report.page import Item
from analysis.report.tables import Column, Table, nominal_cost, number, places, publish, share, tidy

_RELIABLE = 0.9
_MOST_ROWS, _MOST_COLUMNS = 24, 9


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
        if scope.is_masks(ds) and 0 in labels(ds, "c") and "c" in swept(ds):
            text += " Plain (c = 0) and polarized masks of one count need not pass equal light."
        errors = _pivot("Error under noise", text, noisy, cells, "median_error", number)
        items.insert(len(items) if scope.threshold_given(ds) else 0, errors)
    for name in metrics(ds):
        text = "Its median, which is ∞ where most trials gave no estimate."
        items.append(_pivot(f"Metric: {name}", text, ds, cells, f"median_{name}", number))
    return items


def _success(ds: xr.Dataset, cells: xr.Dataset, threshold: float, folder: Path) -> Iterator[Item]:
    meaning = f"A trial succeeds if its relative error is under {threshold:g}."
    known = {"M", "r", "c", "measurements"} <= set(ds.variables)
    fewest = _fewest(ds, threshold, folder, meaning) if known else None
    if fewest:
        yield fewest
    if not fewest or scope.plane_part(ds) is None:  # Otherwise a phase diagram says it better.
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
    if np.isinf(least["high"]).any():
        text += " Where it ends in ∞, more trials are needed to be sure of any."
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
    """A variable at a few places, in a column for each value of one axis."""
    along, notes = _columns_along(ds), []
    if (size := ds.sizes[along]) > _MOST_COLUMNS and along != "solver":
        ds = ds.isel({along: scope.spread(np.arange(size), _MOST_COLUMNS)})
        notes.append(f"{_MOST_COLUMNS} of the {size} values of {along}")
    room = _MOST_ROWS // (1 if along == "solver" else ds.sizes["solver"])
    ds, _, thinned = scope.narrowed(ds, cells, [along, "solver"], max(room, 1))
    part = cells.sel({dim: ds[dim].values for dim in cells.indexes})
    frame = tidy(part)
    frame = frame[frame[variable].notna()]
    if frame.empty:
        return Item(heading, "No trial has given it a value yet.")
    names = [str(n) for n in part.dims if n != along and (frame[n].nunique() > 1 or n == "solver")]
    names.sort(key=list(frame).index)
    if {"r", "c"} & set(names) and {"r", "c"} <= {*frame} and along not in ("r", "c"):
        frame = frame.iloc[np.argsort(nominal_cost(frame["r"], frame["c"]).values, kind="stable")]
    header, keys = places(part, frame, names)
    shown = "masks" in header or along in ("M", "r", "c")  # Along those, a row has many sizes.
    if {"r", "c"} & set(names) and {"M", "measurements"} <= {*frame} and not shown:
        size = frame.groupby([n for n in names if n != "solver"])["measurements"].transform("mean")
        header.insert(0, "N/M")
        keys = [[number(cost), *key] for cost, key in zip(size / frame["M"], keys, strict=True)]
    entries: dict[tuple[str, ...], dict[object, str]] = {}
    for key, column, value in zip(keys, frame[along], frame[variable], strict=True):
        entries.setdefault(tuple(key), {})[column] = show(value)
    columns = [value for value in labels(part, along) if (frame[along] == value).any()]
    rows = [[*key, *(row.get(column, "") for column in columns)] for key, row in entries.items()]
    prefix = {"solver": "", "sigma": "σ = "}.get(along, f"{along} = ")
    header += [f"{prefix}{format_value(column)}" for column in columns]

    held = ["M", "r", "c", "sigma", *["noise"] * bool(scope.is_noisy(part).any())]
    held += [str(dim) for dim, size in cells.sizes.items() if size > 1]
    point = frame.iloc[0].to_dict()
    hidden = (*names, along, *ignored_settings(part, {}))
    at = describe({spec_name(n): point[n] for n in held if n in point and n not in hidden})
    text += f" At {at}." * bool(at)
    text += f" Shown: {'; '.join(notes + thinned)}." * bool(notes + thinned)
    text += " Every cell is in cells.csv, with intervals."
    return Item(heading, text.strip(), Table(header, rows, len(rows)))


def _columns_along(ds: xr.Dataset) -> str:
    """Sigma, or else the main axis of the design, or else the solver."""
    if "sigma" in swept(ds):
        return "sigma"
    # Blocks have few values in common, which would leave most of such a table empty.
    if asked(ds).all() and not scope.is_masks(ds) and (axes := scope.transition_axes(ds)):
        return axes[0]
    places = set(swept(ds)) - {"solver"}
    return "solver" if places and ds.sizes["solver"] <= _MOST_COLUMNS else "sigma"
