"""The opening section of a report: a small table for each question that the campaign asks."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from analysis.grid import (
    CRAMER_RAO,
    asked,
    axis_values,
    describe,
    format_value,
    higher_is_better,
    ignored_settings,
    is_yardstick,
    labels_of_solver,
    metric_label,
    metric_names,
    own_attribute,
    spec_name,
    spread_keys,
    swept_axes,
)
from analysis.reductions.giant_component import nominal_redundancy
from analysis.reductions.rates import least_redundancy
from analysis.report import selection
from analysis.report.page import Item
from analysis.report.tables import (
    Column,
    Table,
    location_columns,
    number,
    percent,
    publish_table,
    tidy,
)

#: The success rate from which a design counts as reliable. It is `advise`'s default goal too.
_RELIABLE = 0.9
#: The size of the largest table. A larger one could not be read at a glance.
_MAX_ROWS = 24
_MAX_COLUMNS = 9


def summary_items(ds: xr.Dataset, cells: xr.Dataset, threshold: float, folder: Path) -> list[Item]:
    """Errors where there is noise, and success where there is none or the spec defines it."""
    if not cells["trials"].any():
        return []
    noisy = selection.noisy_selection(ds, cells)
    with_success = selection.success_selection(ds, cells)
    items: list[Item] = []
    if with_success is not None:
        items += _success_items(with_success, cells, threshold, folder)
    if noisy is not None:
        place = len(items) if selection.threshold_given(ds) else 0
        items[place:place] = _error_items(noisy, cells)
    for name in metric_names(ds):
        if higher_is_better(ds, name):
            text = "More is better. This is its median, which is -∞"
        else:
            text = "Its median, which is ∞"
        text += " where most trials gave no estimate."
        if units := own_attribute(ds, name, "units"):
            text += f" It is in {units}."
        heading = f"Metric: {metric_label(ds, name)}"
        items.append(_pivot_table(heading, text, ds, cells, f"median_{name}", number))
    return items


def _error_items(ds: xr.Dataset, cells: xr.Dataset) -> Iterator[Item]:
    """The table of median errors, and one of root mean squares if there is a bound to compare."""
    solvers = selection.without_bound(ds)
    if solvers.sizes["solver"]:
        text = (
            "The median error, relative to the signal and up to a global phase. An error of 1 is "
            "no better than answering zero, and is what a solver scores where it declines."
        )
        if yardsticks := [s for s in axis_values(solvers, "solver") if is_yardstick(ds, s)]:
            text += f" Yardsticks, which see the true signal: {', '.join(map(str, yardsticks))}."
        if selection.is_masks(ds) and 0 in axis_values(cells, "c") and "c" in swept_axes(ds):
            text += " Plain (c = 0) and polarized masks of one count need not pass equal light."
        yield _pivot_table("Error under noise", text, solvers, cells, "median_error", number)
    if bounds := labels_of_solver(ds, CRAMER_RAO):
        text = (
            f"The Cramér-Rao bound ({', '.join(map(str, bounds))}) is a yardstick, which sees the "
            "true signal. It bounds the root-mean-square (RMS) error and not the median, so every "
            "entry here is an RMS over the trials that did not fail. A solver can go under the "
            "bound by chance in few trials, or by its bias at high noise."
        )
        heading = "RMS error beside the Cramér-Rao bound"
        yield _pivot_table(heading, text, ds, cells, "rms_error", number)


def _success_items(
    ds: xr.Dataset, cells: xr.Dataset, threshold: float, folder: Path
) -> Iterator[Item]:
    """The table of the fewest measurements, that of success rates, or both."""
    meaning = f"A trial succeeds if its relative error is under {threshold:g}."
    known = {"M", "r", "c", "measurements"} <= set(ds.variables)
    fewest = _fewest_measurements(ds, threshold, folder, meaning) if known else None
    if fewest:
        yield fewest
    has_phase_diagram = fewest and selection.plane_selection(ds) is not None
    if not has_phase_diagram:
        yield _pivot_table("Success rate", "" if fewest else meaning, ds, cells, "rate", percent)


def _fewest_measurements(
    ds: xr.Dataset, threshold: float, folder: Path, meaning: str
) -> Item | None:
    """The cheapest reliable design, of each kind if there are designs with edges and without."""
    if not {"r", "c"} & set(swept_axes(ds)):
        return None
    edges = np.array(axis_values(ds, "c")) > 0
    if edges.all() or not edges.any():
        least = least_redundancy(ds, _RELIABLE, threshold)
    else:
        kinds = [least_redundancy(ds.isel(c=k), _RELIABLE, threshold) for k in (~edges, edges)]
        least = xr.concat(kinds, xr.DataArray(["plain", "polarized"], dims="design"))
    if least["redundancy"].isnull().all():
        return None
    if selection.is_masks(ds):
        unit, heading, subject = "masks", "Fewest masks", "fewest masks"
    else:
        unit, heading, subject = "N/M", "Fewest measurements", "least N/M"
    columns: dict[str, Column] = {unit: ("redundancy", "low", "high"), "r": "r", "c": "c"}
    text = (
        f"{meaning} This is the {subject} at which "
        f"{_RELIABLE:.0%} of trials succeeded. The range runs from the cheapest design that may "
        "reach that rate to the cheapest that surely does."
    )
    if np.isinf(least["high"]).any():
        text += " Where it ends in ∞, more trials are needed to be sure of any."
    if (least["redundancy"].isnull() & (least["trials"] > 0)).any():
        text += " A dash means that no design on the grid reached it."
    table = publish_table(least, folder / "redundancy.csv", columns, where=least["trials"] > 0)
    return Item(heading, text, table)


def _pivot_table(
    heading: str,
    text: str,
    ds: xr.Dataset,
    cells: xr.Dataset,
    variable: str,
    show: Callable[[float], str],
) -> Item:
    """A table of one variable of `cells`, formatted by `show`, at a few points of `ds`.

    It has a column for each value of one axis, and a row for each combination of the others.
    """
    along = _column_axis(ds)
    size = ds.sizes[along]
    notes = []
    if size > _MAX_COLUMNS and along != "solver":
        ds = ds.isel({along: selection.evenly_spaced(np.arange(size), _MAX_COLUMNS)})
        notes.append(f"{_MAX_COLUMNS} of the {size} values of {along}")
    room = _MAX_ROWS if along == "solver" else _MAX_ROWS // ds.sizes["solver"]
    ds, _, thinned = selection.narrow_to_fit(ds, cells, [along, "solver"], max(room, 1))
    notes += thinned

    part = cells.sel({dim: ds[dim].values for dim in cells.indexes})
    frame = tidy(part)
    frame = frame[frame[variable].notna()]
    if frame.empty:
        return Item(heading, "No trial has given it a value yet.")
    others = [str(name) for name in part.dims if name != along]
    row_axes = [name for name in others if frame[name].nunique() > 1 or name == "solver"]
    row_axes.sort(key=list(frame).index)
    if {"r", "c"} & set(row_axes) and {"r", "c"} <= set(frame) and along not in ("r", "c"):
        cost = nominal_redundancy(frame["r"], frame["c"]).values
        frame = frame.iloc[np.argsort(cost, kind="stable")]

    header, keys = _row_keys(part, frame, row_axes, along)
    entries: dict[tuple[str, ...], dict[object, str]] = {}
    for key, column, value in zip(keys, frame[along], frame[variable], strict=True):
        entries.setdefault(tuple(key), {})[column] = show(value)
    columns = [value for value in axis_values(part, along) if (frame[along] == value).any()]
    rows = [[*key, *(row.get(column, "") for column in columns)] for key, row in entries.items()]
    prefix = {"solver": "", "sigma": "σ = "}.get(along, f"{along} = ")
    header += [f"{prefix}{format_value(column)}" for column in columns]

    if fixed := _fixed_values(cells, part, frame.iloc[0].to_dict(), [*row_axes, along]):
        text += f" At {fixed}."
    if notes:
        text += f" Shown: {'; '.join(notes)}."
    intervals = "" if variable == "rms_error" else ", with intervals"
    text += f" Every cell is in cells.csv{intervals}."
    return Item(heading, text.strip(), Table(header, rows, len(rows)))


def _row_keys(
    part: xr.Dataset, frame: pd.DataFrame, row_axes: list[str], along: str
) -> tuple[list[str], list[list[str]]]:
    """`location_columns`, with N/M in front if the rows differ in design and each has one N/M."""
    header, keys = location_columns(part, frame, row_axes)
    designs_differ = bool({"r", "c"} & set(row_axes))
    has_one_cost = {"M", "measurements"} <= set(frame) and along not in ("M", "r", "c")
    if not (designs_differ and has_one_cost) or "masks" in header:
        return header, keys
    designs = frame.groupby([name for name in row_axes if name != "solver"])
    costs = designs["measurements"].transform("mean") / frame["M"]
    return ["N/M", *header], [[number(cost), *key] for cost, key in zip(costs, keys, strict=True)]


def _fixed_values(
    cells: xr.Dataset, part: xr.Dataset, row: dict[Any, Any], shown: list[str]
) -> str:
    """The values that all of a table's rows share, as text. `row` is any one of them."""
    names = ["M", "r", "c", "sigma"]
    if selection.is_noisy(part).any():
        names.append("noise")
    names += [str(dim) for dim, size in cells.sizes.items() if size > 1]
    hidden = {*shown, *ignored_settings(part, {}), *spread_keys(part)}
    return describe({spec_name(k): row[k] for k in names if k in row and k not in hidden})


def _column_axis(ds: xr.Dataset) -> str:
    """The axis of a table's columns: sigma, or else the main axis of the design, or the solver."""
    if "sigma" in swept_axes(ds):
        return "sigma"
    # Blocks have few values in common, which would leave most of such a table empty.
    if asked(ds).all() and not selection.is_masks(ds) and (axes := selection.transition_axes(ds)):
        return axes[0]
    other_axes = set(swept_axes(ds)) - {"solver"}
    return "solver" if other_axes and ds.sizes["solver"] <= _MAX_COLUMNS else "sigma"
