"""The cells that a figure draws, as a table with a row for each cell that the spec asks for.

The column of a coordinate holds positions along its axis, and not its values. The other columns
hold results. `prepare` has ensured that no axis has the name of a result.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from analysis.grid import (
    CRAMER_RAO,
    Array,
    axis_values,
    ceilings,
    cell_sizes,
    ignored_settings,
    labels_of_solver,
    metric_names,
    prepare,
    require_axes,
    require_variables,
    settings_of,
    spec_name,
)
from analysis.reductions.rates import mean_of

#: What a figure may run along beside the grid's axes: the mean N of a cell, and that over M.
COSTS = ("measurements", "redundancy")
#: The position along a setting that nothing in a cell takes.
IGNORED = -1

#: The kinds of part that are axes of a grid.
PART_AXES = ("solver", "frame", "graph", "signal", "noise")


def with_axes(ds: xr.Dataset, *names: str) -> tuple[xr.Dataset, list[str]]:
    """Prepare a Dataset in which these coordinates have a dimension, and give their names in it.

    A coordinate that is not itself an axis, such as one in decibels, loses the places at which it
    is not finite, provided that two others remain.
    """
    ds = prepare(ds)
    known = {spec_name(str(name)): str(name) for name in ds.coords}
    found = [known.get(name, name) for name in names]
    if "redundancy" in found:
        require_axes(ds, "M")
    if set(found) & set(COSTS):
        require_variables(ds, "measurements")
    coords = [name for name in found if name not in COSTS]
    require_axes(ds, *coords)
    dims = [dim_of(ds, name) for name in found]
    is_on_grid = all(ds[name].dims in [(), *((dim,) for dim in axes_of(ds))] for name in coords)
    if not is_on_grid or "trial" in dims or len(set(dims)) < len(dims):
        raise ValueError(
            f"Cannot draw {' with '.join(map(repr, names))}. Name different axes of the grid, "
            "such as 'M' or 'sigma', or coordinates that each lie along one of them."
        )
    for name, dim in zip(found, dims, strict=True):
        if name != dim and ds[name].dtype.kind == "f":
            is_finite = np.isfinite(ds[name].values)
            ds = ds.isel({dim: is_finite}) if 2 <= is_finite.sum() < len(is_finite) else ds
    return prepare(ds, *(name for name in coords if not ds[name].dims)), found


def dim_of(ds: xr.Dataset, name: str) -> str:
    """The axis along which a coordinate lies. Any other name is returned as it is."""
    return str(ds[name].dims[0]) if name in ds.coords and ds[name].ndim == 1 else name


def require_one_place_each(ds: xr.Dataset, name: str) -> None:
    """Raise if a coordinate gives one value to two places on its axis."""
    if not has_distinct_values(ds, name):
        raise ValueError(
            f"{name!r} has the same value at several places along {dim_of(ds, name)!r}, so their "
            "cells could not be told apart. Select one place for each value."
        )


def has_distinct_values(ds: xr.Dataset, name: str) -> bool:
    """Whether no value of a coordinate is repeated."""
    found = axis_values(ds, name)
    return len(set(found)) == len(found)


def solvers_with(ds: xr.Dataset, variable: str) -> xr.Dataset:
    """Leave out the Cramer-Rao bound if the variable is a metric, since it makes no estimate."""
    bounds = labels_of_solver(ds, CRAMER_RAO)
    others = [solver for solver in axis_values(ds, "solver") if solver not in bounds]
    if variable in metric_names(ds) and "solver" in ds.dims and others:
        return ds.isel(solver=[solver not in bounds for solver in axis_values(ds, "solver")])
    return ds


def axes_of(ds: xr.Dataset) -> list[str]:
    """Every dimension but `trial`."""
    return list(cell_sizes(ds))


def design_axes(ds: xr.Dataset) -> list[str]:
    """The coordinates beside r and c that tell one kind of design from another."""
    names = ["frame", *settings_of(ds, "frame"), "growth", "graph", *settings_of(ds, "graph")]
    return [name for name in dict.fromkeys(names) if name in ds.coords]


def can_count_masks(ds: xr.Dataset) -> bool:
    """Whether some designs are sets of masks, and the Dataset has the N and M to count them."""
    return "masks" in axis_values(ds, "frame") and "measurements" in ds and "M" in ds.coords


def asked_cells(ds: xr.Dataset) -> pd.DataFrame:
    """The table, without results. Its index numbers the cells in C order."""
    axes = axes_of(ds)
    shape = [ds.sizes[name] for name in axes]
    numbers = np.flatnonzero(_flat(ds, ceilings(ds)))
    if not len(numbers):
        raise ValueError("No block of the spec asks for any of these cells. Select others.")
    positions = dict(zip(axes, np.unravel_index(numbers, shape), strict=True))
    fixed = {str(name): 0 for name, coord in ds.coords.items() if not coord.dims}
    beside = {str(name): dim_of(ds, str(name)) for name in ds.coords}
    positions |= {name: positions[dim] for name, dim in beside.items() if dim in positions}
    return pd.DataFrame(fixed | positions, index=numbers)


def with_results(ds: xr.Dataset, rows: pd.DataFrame, **results: xr.DataArray) -> pd.DataFrame:
    """Add a column for each result, which is given over the Dataset's cells."""
    return rows.assign(**{name: _flat(ds, found)[rows.index] for name, found in results.items()})


def with_costs(ds: xr.Dataset, rows: pd.DataFrame) -> pd.DataFrame:
    """Add the mean N and N/M. A cell with no N takes the mean over the cells of its design."""
    size = mean_of(ds, "measurements")
    design = ("M", "r", "c", *design_axes(ds))
    size = size.fillna(size.mean([dim for dim in size.dims if dim not in design]))
    return with_results(ds, rows, measurements=size, redundancy=size / ds.coords.get("M", np.nan))


def values(ds: xr.Dataset, rows: pd.DataFrame, name: str, absent: Any = None) -> Array:
    """Each row's value of a coordinate or a result, or `absent` if there is no such column."""
    if name in ds.coords or name in ds.dims:
        return np.atleast_1d(ds[name].values)[rows[name].to_numpy()]
    return rows[name].to_numpy() if name in rows else np.full(len(rows), absent)


def all_are(ds: xr.Dataset, rows: pd.DataFrame, **wanted: Any) -> bool:
    """Whether every row has these values."""
    return all((values(ds, rows, name) == value).all() for name, value in wanted.items())


def mark_ignored(ds: xr.Dataset, rows: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """The rows with IGNORED for each of these settings wherever nothing takes it."""
    names = [name for name in names if name in settings_of(ds, *PART_AXES)]
    kinds = [kind for kind in PART_AXES if kind in rows]
    if not (names and kinds):
        return rows
    rows = rows.copy()
    for place, part in groups(rows, kinds):
        point = {kind: axis_values(ds, kind)[position] for kind, position in place.items()}
        for name in set(names) & set(ignored_settings(ds, point)):
            rows.loc[part.index, name] = IGNORED
    return rows


def groups(rows: pd.DataFrame, names: Sequence[str]) -> list[tuple[dict[str, int], pd.DataFrame]]:
    """Group the rows by their positions on these axes. Give each group's positions and rows."""
    if not names:
        return [({}, rows)]
    return [(dict(zip(names, at, strict=True)), part) for at, part in rows.groupby(list(names))]


def _flat(ds: xr.Dataset, found: xr.DataArray) -> Array:
    """A result's value at every cell, in C order."""
    sizes = cell_sizes(ds)
    return found.variable.set_dims(sizes).values.ravel()
