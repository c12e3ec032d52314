"""Select the cells of a grid that each kind of finding or figure in a report is about.

Throughout, `ds` is a Dataset of trials, and `cells` is the result of `summarize_cells`.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr

from analysis.grid import (
    CRAMER_RAO,
    Array,
    asked,
    axis_values,
    cell_sizes,
    describe,
    distinct_cells,
    labels_of_solver,
    metric_names,
    practical_solvers,
    success_threshold,
    swept_axes,
)
from analysis.reductions.rates import mean_of, median_variables, root_mean_square_error, summarize
from tasks.results import DEFAULT_THRESHOLD, NOT_RUN, SOLVED

#: A noise-to-signal ratio up to this is rounding, and not noise.
_NEGLIGIBLE_NSR = 1e-12
#: The order in which axes are given panels. Axes of names come first, because a numeric axis also
#: has a figure of its own.
_PANEL_ORDER = ("noise", "graph", "signal", "frame", "growth", "solver", "M")
#: Up to this many solvers are all shown, even if that takes more room than a figure should have.
_MAX_SOLVERS = 12
#: An axis with this many values on a curve is fine enough to fit along. More earn it no preference.
_ENOUGH_POINTS = 4


def summarize_cells(ds: xr.Dataset, threshold: float) -> xr.Dataset:
    """One record a cell: `summarize`, each metric's median, and the mean `nsr`.

    The Cramer-Rao bound is a root mean square. So beside it each cell also has its `rms_error`.
    """
    cells = summarize(ds, threshold)
    for name in metric_names(ds):
        cells.update(median_variables(ds, name))
    if labels_of_solver(ds, CRAMER_RAO):
        is_bound = ds["solver"].isin(labels_of_solver(ds, CRAMER_RAO))
        # A solver that declines has an error of 1, but a bound that declines has no value.
        status = ds["status"].where(~is_bound | (ds["status"] == SOLVED), NOT_RUN)
        cells["rms_error"] = root_mean_square_error(ds.assign(status=status)).variable
    return cells.assign(nsr=mean_of(ds, "nsr")) if "nsr" in ds else cells


def threshold_given(ds: xr.Dataset) -> bool:
    """Whether the spec says what a success is. The default is meant for trials without noise."""
    return success_threshold(ds) != DEFAULT_THRESHOLD


def is_noisy(cells: xr.Dataset) -> xr.DataArray:
    """The cells with noise. A detector's model can add some at sigma = 0."""
    has_sigma = cells.coords.get("sigma", 0) > 0
    return has_sigma | (cells.get("nsr", xr.DataArray(0)) > _NEGLIGIBLE_NSR)


def sigmas_with_success(cells: xr.Dataset) -> xr.DataArray:
    """True at the sigmas where a success rate is worth showing.

    Those are the sigmas without noise, those at which some trial succeeded, and all of them if the
    spec gives its own threshold.
    """
    practical = cells.sel(solver=practical_solvers(cells)) if "solver" in cells.dims else cells
    noisy = is_noisy(practical)
    # A cell that has not run counts as noiseless only if no cell at its sigma has shown noise.
    noiseless = ~noisy & ((practical["trials"] > 0) | ~_any_at_sigma(noisy))
    return _any_at_sigma((practical["successes"] > 0) | noiseless | threshold_given(cells))


def success_selection(ds: xr.Dataset, cells: xr.Dataset) -> xr.Dataset | None:
    """The practical solvers at the sigmas where success is worth showing, or None if none is."""
    sigmas = sigmas_with_success(cells).values
    return (
        _asked_selection(ds.sel(solver=practical_solvers(ds)).isel(sigma=sigmas))
        if sigmas.any()
        else None
    )


def noisy_selection(ds: xr.Dataset, cells: xr.Dataset) -> xr.Dataset | None:
    """The trials at the sigmas with noise, or None if there are none."""
    noisy = _any_at_sigma(is_noisy(cells)).sel(sigma=ds["sigma"].values).values
    return _asked_selection(ds.isel(sigma=noisy)) if noisy.any() else None


def without_bound(ds: xr.Dataset) -> xr.Dataset:
    """The Dataset without the Cramer-Rao bound. It may have no solver left."""
    return ds.drop_sel(solver=labels_of_solver(ds, CRAMER_RAO))


def is_masks(ds: xr.Dataset) -> bool:
    """Whether every design is a set of masks."""
    return axis_values(ds, "frame") == ["masks"]


def on_curves(ds: xr.Dataset, *along: str) -> xr.DataArray:
    """True at the points of the other axes where the spec asks for several cells along these."""
    return _distinct(ds).sum([name for name in along if name in ds.dims]) > 1


def curve_selection(ds: xr.Dataset, along: Sequence[str]) -> xr.Dataset | None:
    """The Dataset without the values that no curve along these axes has; None if there is none."""
    wanted = on_curves(ds, *along) & _distinct(ds)
    return _trimmed(ds, wanted, ("solver", *along)) if wanted.any() else None


def plane_selection(ds: xr.Dataset) -> xr.Dataset | None:
    """The Dataset at the values of r and c where some block sweeps both; None if none does."""
    if not {"r", "c"} <= set(swept_axes(ds)):
        return None
    wanted = on_curves(ds, "r") & on_curves(ds, "c") & _distinct(ds)
    plane = _trimmed(ds, wanted, ("solver",))
    return plane if {"r", "c"} <= set(swept_axes(plane)) else None


def transition_axes(ds: xr.Dataset) -> list[str]:
    """The design axes to fit along: c, unless it is too coarse and r or M is finer.

    A further axis follows if some block does not sweep the first. Masks have no transition along
    c, because one layer of edges is enough.
    """
    candidates = ("r", "M") if is_masks(ds) else ("c", "r", "M")
    axes = [name for name in candidates if name in swept_axes(ds)]
    uncovered = _distinct(ds)
    points = {name: min(int(uncovered.sum(name).max()), _ENOUGH_POINTS) for name in axes}
    chosen = []
    for name in sorted(axes, key=points.__getitem__, reverse=True):
        has_curve = on_curves(ds, name)
        if (uncovered & has_curve).any():
            chosen.append(name)
            uncovered = uncovered & ~has_curve
    return chosen


def narrow_to_fit(
    ds: xr.Dataset, cells: xr.Dataset, whole: Sequence[str], room: int
) -> tuple[xr.Dataset, str, list[str]]:
    """Drop values of the axes other than `whole`, until they have at most `room` combinations.

    Return the selection, a text that names the axes reduced to one value, and a phrase for each
    axis that keeps several but not all.
    """
    order = list(_PANEL_ORDER)
    if not asked(ds).all():
        order.append("c")  # In a campaign of blocks, c tells the kinds of design apart.
    free = [name for name in swept_axes(ds) if name not in whole]
    if not free:
        return ds, "", []
    free.sort(key=lambda name: order.index(name) if name in order else len(order))
    wanted = _distinct(ds)
    has_run = wanted & (cells["trials"].sel({dim: ds[dim].values for dim in cells.indexes}) > 0)
    fixed = {}
    thinned = []
    for index, name in enumerate(free):
        size = ds.sizes[name]
        combinations = _any_onto(wanted, free[: index + 1])
        if name == "solver" and size <= _MAX_SOLVERS:
            room = max(room, size)
        if combinations.sum() <= room:
            continue
        # Choose among the values at which some cell has run, or else among those asked for.
        cells_run = has_run.sum([dim for dim in has_run.dims if dim != name]).values
        eligible = np.flatnonzero(
            cells_run if cells_run.any() else _any_onto(wanted, [name]).values
        )
        for count in range(min(room, len(eligible)), 1, -1):
            keep = evenly_spaced(eligible, count)
            if combinations.isel({name: keep}).sum() <= room:
                break
        else:
            keep = evenly_spaced(eligible[cells_run[eligible] == cells_run.max()], 1)
        ds = ds.isel({name: keep})
        wanted = wanted.isel({name: keep})
        has_run = has_run.isel({name: keep})
        if len(keep) == 1:
            fixed[name] = axis_values(ds, name)[0]
        else:
            thinned.append(f"{len(keep)} of the {size} values of {name}")
    return ds, describe(fixed), thinned


def evenly_spaced(positions: Array, count: int) -> Array:
    """At most `count` of the positions, evenly from end to end; the middle one if only one."""
    if count == 1:
        return positions[[len(positions) // 2]]
    return positions[np.unique(np.linspace(0, len(positions) - 1, count).round().astype(int))]


def _distinct(ds: xr.Dataset) -> xr.DataArray:
    """`distinct_cells`, broadcast to every axis and without coordinates."""
    return xr.DataArray(distinct_cells(ds).variable.set_dims(cell_sizes(ds)))


def _any_onto(flags: xr.DataArray, dims: Sequence[str]) -> xr.DataArray:
    """Reduce flags to these dimensions. The result is true where any flag is."""
    return flags.any([dim for dim in flags.dims if dim not in dims])


def _any_at_sigma(flags: xr.DataArray) -> xr.DataArray:
    """True at each sigma where any flag is."""
    return _any_onto(flags, ["sigma"])


def _asked_selection(ds: xr.Dataset) -> xr.Dataset | None:
    """A selection without the values that its blocks do not ask for; None if nothing is left."""
    return _trimmed(ds, asked(ds), ()) if ds["status"].size and asked(ds).any() else None


def _trimmed(ds: xr.Dataset, wanted: xr.DataArray, whole: Sequence[str]) -> xr.Dataset:
    """Drop the values of each axis at which no cell is wanted. The axes in `whole` keep all."""
    dims = [str(dim) for dim in wanted.dims if dim not in whole]
    return ds.isel({dim: _any_onto(wanted, [dim]).values for dim in dims})
