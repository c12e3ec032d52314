"""Which parts of a grid each kind of finding or figure has something to say about."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from analysis.grid import (
    Array,
    asked,
    contenders,
    describe,
    labels,
    metrics,
    originals,
    success_threshold,
    swept,
)
from analysis.reductions.rates import mean_of, quantiles, summarize
from tasks.results import DEFAULT_THRESHOLD

_ROUND_OFF = 1e-12
# An axis of names says more in a row of panels than one of numbers, which has its own figure.
_PANEL_ORDER = ("noise", "graph", "signal", "frame", "growth", "solver", "M")
_MOST_SOLVERS = 12


def survey(ds: xr.Dataset, threshold: float) -> xr.Dataset:
    """One record a cell: `summarize`, each metric's median, and the mean `nsr`."""
    cells = summarize(ds, threshold)
    for name in metrics(ds):
        median = quantiles(ds, name).drop_vars("quantile")
        cells[f"median_{name}"] = median["value"]
        cells[f"{name}_low"], cells[f"{name}_high"] = median["low"], median["high"]
    return cells.assign(nsr=mean_of(ds, "nsr")) if "nsr" in ds else cells


def threshold_given(ds: xr.Dataset) -> bool:
    """Whether the spec says what a success is. The default is meant for trials without noise."""
    return success_threshold(ds) != DEFAULT_THRESHOLD


def is_noisy(cells: xr.Dataset) -> xr.DataArray:
    """The cells with noise. A detector's model can add some at sigma = 0."""
    return (cells.coords.get("sigma", 0) > 0) | (cells.get("nsr", xr.DataArray(0)) > _ROUND_OFF)


def success_matters(cells: xr.Dataset) -> xr.DataArray:
    """The sigmas at which a success rate says something: by the spec, no noise, or any success."""
    real = cells.sel(solver=contenders(cells)) if "solver" in cells.dims else cells
    quiet = ~is_noisy(real) & ((real["trials"] > 0) | ~_by_sigma(is_noisy(real)))
    return _by_sigma((real["successes"] > 0) | quiet | threshold_given(cells))


def success_part(ds: xr.Dataset, cells: xr.Dataset) -> xr.Dataset | None:
    """The real solvers, at the sigmas where success matters."""
    sigmas = success_matters(cells).values
    return _asked_part(ds.sel(solver=contenders(ds)).isel(sigma=sigmas)) if sigmas.any() else None


def noisy_part(ds: xr.Dataset, cells: xr.Dataset) -> xr.Dataset | None:
    """The sigmas with noise."""
    noisy = _by_sigma(is_noisy(cells)).sel(sigma=ds["sigma"].values).values
    return _asked_part(ds.isel(sigma=noisy)) if noisy.any() else None


def is_masks(ds: xr.Dataset) -> bool:
    return labels(ds, "frame") == ["masks"]


def on_curves(ds: xr.Dataset, *along: str) -> xr.DataArray:
    """The places on the other axes where the spec asks for more than one cell along these."""
    return _distinct(ds).sum([name for name in along if name in ds.dims]) > 1


def curve_part(ds: xr.Dataset, along: Sequence[str]) -> xr.Dataset | None:
    """What blocks have to say along these axes: without the values that no curve has."""
    wanted = on_curves(ds, *along) & _distinct(ds)
    return _trimmed(ds, wanted, ("solver", *along)) if wanted.any() else None


def plane_part(ds: xr.Dataset) -> xr.Dataset | None:
    """The values of r and c at which some block sweeps both."""
    if not {"r", "c"} <= set(swept(ds)):
        return None
    wanted = on_curves(ds, "r") & on_curves(ds, "c") & _distinct(ds)
    part = _trimmed(ds, wanted, ("solver",))
    return part if {"r", "c"} <= set(swept(part)) else None


def transition_axes(ds: xr.Dataset) -> list[str]:
    """The design axes to fit along: c, unless it is too coarse and r or M is finer.

    Another follows where some block does not sweep the first. Masks have no transition along c:
    one layer of edges is enough.
    """
    left, found = _distinct(ds), []
    axes = [name for name in ("c", "r", "M")[is_masks(ds) :] if name in swept(ds)]
    for name in sorted(axes, key=lambda name: -min(int(left.sum(name).max()), 4)):
        if (left & on_curves(ds, name)).any():
            found.append(name)
            left = left & ~on_curves(ds, name)
    return found


def narrowed(
    ds: xr.Dataset, cells: xr.Dataset, whole: Sequence[str], room: int
) -> tuple[xr.Dataset, str, list[str]]:
    """Thin or fix the axes beside `whole` until they have `room` places, and say which."""
    order = [*_PANEL_ORDER, *["c"] * (not asked(ds).all())]  # Each kind of design comes first.
    free = [name for name in swept(ds) if name not in whole]
    free.sort(key=lambda name: order.index(name) if name in order else len(order))
    wanted = _distinct(ds)
    ran = wanted & (cells["trials"].sel({dim: ds[dim].values for dim in cells.indexes}) > 0)
    fixed, thinned = {}, []
    for index, name in enumerate(free):
        size, places = ds.sizes[name], _only(wanted, free[: index + 1])
        if name == "solver" and size <= _MOST_SOLVERS:
            room = max(room, size)  # Leaving a solver out would hide more than it saves.
        if places.sum() <= room:
            continue
        weight = ran.sum([dim for dim in ran.dims if dim != name]).values
        started = np.flatnonzero(weight if weight.any() else _only(wanted, [name]).values)
        choices = (spread(started, count) for count in range(min(room, len(started)), 1, -1))
        keep = next(
            (keep for keep in choices if places.isel({name: keep}).sum() <= room),
            spread(started[weight[started] == weight.max()], 1),
        )
        ds, wanted, ran = ds.isel({name: keep}), wanted[{name: keep}], ran[{name: keep}]
        if len(keep) == 1:
            fixed[name] = labels(ds, name)[0]
        else:
            thinned.append(f"{len(keep)} of the {size} values of {name}")
    return ds, describe(fixed), thinned


def spread(positions: Array, count: int) -> Array:
    """At most `count` of the positions, evenly from end to end; the middle one if only one."""
    if count == 1:
        return positions[[len(positions) // 2]]
    return positions[np.unique(np.linspace(0, len(positions) - 1, count).round().astype(int))]


def _distinct(ds: xr.Dataset) -> xr.DataArray:
    """`originals`, with every axis."""
    sizes = {dim: size for dim, size in ds["status"].sizes.items() if dim != "trial"}
    return xr.DataArray(originals(ds).variable.set_dims(sizes))


def _only(flags: xr.DataArray, dims: Sequence[str]) -> xr.DataArray:
    return flags.any([dim for dim in flags.dims if dim not in dims])


def _by_sigma(flags: xr.DataArray) -> xr.DataArray:
    return _only(flags, ["sigma"])


def _asked_part(ds: xr.Dataset) -> xr.Dataset | None:
    """A selection without the values that its blocks do not ask for; None if nothing is left."""
    return _trimmed(ds, asked(ds), ()) if ds["status"].size and asked(ds).any() else None


def _trimmed(ds: xr.Dataset, wanted: xr.DataArray, whole: Sequence[str]) -> xr.Dataset:
    dims = [str(dim) for dim in wanted.dims if dim not in whole]
    return ds.isel({dim: _only(wanted, [dim]).values for dim in dims})
