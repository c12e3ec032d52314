"""Which cells of a grid are asked for, with how many trials, and which are copies of others.

The spec says so for the cells that it describes. After a renaming or a concatenation there are
others, of which only the results can tell. Then `status` is read, but no other variable.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from analysis.grid.axes import CEILINGS, axis_names, cell_sizes, spec_name, trial_numbers
from analysis.grid.records import (
    KINDS,
    has_spec_value,
    positions_among,
    settings_of,
    settings_taken,
    spec_values,
    stored_spec,
    stored_values,
)
from tasks.results import NOT_RUN, original_cells, trials_asked

#: The variables in which a reduction counts what each of its values rests on.
_COUNTS_IN_RESULTS = ("trials", "sizes")


def ceilings(ds: xr.Dataset, *, topped_up: bool = True) -> xr.DataArray:
    """The most trials that are asked of each cell, or 0 where none is.

    Along an axis that the Dataset no longer has, the largest count is taken. A cell that the spec
    does not ask for has as many as it holds.

    With `topped_up` false, the counts are only those that were fixed before any result was seen,
    so the blocks that `advise --confirm` added are left out. A cell that the spec does not ask for
    then borrows the count of the blocks that agree with it on the other axes, or else the largest.
    """
    most = _ceilings_variable(ds)
    if not topped_up:
        planned = _spec_ceilings(ds, topped_up=False)
        largest = max(trials for _, trials in _blocks(ds, topped_up=False))
        most = planned.where(planned > 0, largest) * (most > 0)
    return _with_coordinates(ds, most)


def with_ceilings(ds: xr.Dataset) -> xr.Dataset:
    """Keep `ceilings` in a coordinate, for a caller that needs them for many selections."""
    if _spec_suffices(ds, _spec_ceilings(ds)):
        return ds
    # With every axis, the coordinate is dropped by any reduction that would make it wrong.
    return ds.assign_coords({CEILINGS: _ceilings_variable(ds).set_dims(cell_sizes(ds))})


def asked(ds: xr.Dataset) -> xr.DataArray:
    """Say which cells the campaign's spec asks for.

    A store holds every combination of the values of its axes, but a spec with several ``[[grid]]``
    blocks asks for only some of them. The other cells have no trials, and are not missing. A cell
    that holds results always counts as asked for, since it may come from another store.

    Parameters
    ----------
    ds : Dataset
        The trials that `campaign.load` returns, a selection of them, or a reduction of them.

    Returns
    -------
    DataArray of bool
        True at each cell that some block holds, or that has results. It is false at the gaps that
        a concatenation or ``where`` leaves. It may lack the axes along which it does not change,
        and is a scalar True for the whole store of a spec without blocks.

    Examples
    --------
    >>> import json
    >>> spec = {"blocks": [{"r": [2], "c": [8]}, {"r": [6], "c": [0]}]}
    >>> ds = xr.Dataset(coords={"r": [2, 6], "c": [0, 8]}, attrs={"spec": json.dumps(spec)})
    >>> asked(ds).values.tolist()
    [[False, True], [True, False]]
    """
    return _with_coordinates(ds, _ceilings_variable(ds) > 0)


def distinct_cells(ds: xr.Dataset, along: Iterable[str] | None = None) -> xr.DataArray:
    """True at the cells that the spec asks for, but at only one of each group of copies.

    Cells are copies if they differ only in a setting that none of their parts takes. If `along` is
    given, copies are sought only along those axes.
    """
    settings = [name for name in settings_of(ds, *KINDS) if name in ds.dims]
    if along is not None:
        settings = [name for name in along if name in settings]
    ceiling = _ceilings_variable(ds)
    is_taken = {setting: _cells_taking(ds, setting) for setting in settings}

    # Only the axes that can matter are kept, so that the result stays small.
    relevant = {*ceiling.dims, *settings, "solver"}
    for flags in is_taken.values():
        relevant.update(flags.dims)
    dims = [str(dim) for dim in dict.fromkeys([*ceiling.dims, *ds.sizes]) if dim in relevant]

    trials = ceiling.set_dims(dims).values
    is_original = original_cells(
        [ds.sizes[dim] for dim in dims],
        {dims.index(setting): flags.set_dims(dims).values for setting, flags in is_taken.items()},
        trials,
    )
    return _with_coordinates(ds, xr.Variable(dims, is_original & (trials > 0)))


def spec_describes(ds: xr.Dataset) -> bool:
    """Whether, for all that it shows, a Dataset of trials is a selection of one store."""
    return not has_foreign_labels(ds) and bool((_ceilings_variable(ds) == _spec_ceilings(ds)).all())


def has_foreign_labels(ds: xr.Dataset) -> bool:
    """Whether a Dataset has cells or trials that its spec lacks, as a concatenation does."""
    numbers = trial_numbers(ds)
    is_repeated = len(np.unique(numbers)) < len(numbers)
    is_beyond = numbers.max(initial=0) >= stored_spec(ds).get("trials", np.inf)
    return bool(is_repeated or is_beyond or not _described_cells(ds).all())


def _ceilings_variable(ds: xr.Dataset) -> xr.Variable:
    """`ceilings` without coordinates, because aligning them would be most of the cost."""
    if CEILINGS in ds.coords:
        return ds.variables[CEILINGS]
    in_spec = _spec_ceilings(ds)
    if _spec_suffices(ds, in_spec):
        return in_spec
    if "status" in ds.variables:
        held, room = _count_trials(ds.variables["status"])
    elif counts := [name for name in _COUNTS_IN_RESULTS if name in ds.data_vars]:
        held, room = ds.variables[counts[0]].fillna(0).astype(int), None
    else:
        return in_spec
    most = in_spec * _described_cells(ds)
    most = most + held * (most == 0)
    if room is not None:
        most = most.where(most < room, room)
    return in_spec if (most == in_spec).all() else most.transpose(*held.dims, ...).astype(int)


def _spec_suffices(ds: xr.Dataset, in_spec: xr.Variable) -> bool:
    """Whether no result could change the spec's counts, so that `status` need not be read."""
    if "status" in ds.variables and ds.variables["status"].dtype.kind == "f":
        return False  # It may have gaps.
    # Blocks without a grid are not a store's. Whoever wrote them meant to choose among the cells.
    if "grid" not in stored_spec(ds):
        return True
    return bool(in_spec.values.all() and _described_cells(ds).values.all())


def _count_trials(status: xr.Variable) -> tuple[xr.Variable, xr.Variable]:
    """How many trials of each cell have run, and how many are not gaps."""
    along = [dim for dim in status.dims if dim == "trial"]
    counts = xr.Dataset({"held": (status > NOT_RUN).sum(along), "room": status.count(along)})
    # Naming the scheduler keeps this work off any cluster that is busy with a campaign.
    counts = counts.compute(scheduler="synchronous")
    return counts.variables["held"], counts.variables["room"]


def _described_cells(ds: xr.Dataset) -> xr.Variable:
    """True at the cells that are in the spec's grid, by labels that no other cell has."""
    is_described = xr.Variable((), True)
    if "grid" not in stored_spec(ds):
        return is_described
    dims_of_spec: set[Any] = {"trial"}
    for name in axis_names(ds):
        if spec_values(ds, spec_name(name)) is None:
            continue
        axis = ds.variables[name]
        dims_of_spec.update(axis.dims)
        flags = np.array(has_spec_value(ds, name), bool)
        if name in ds.dims:
            labels = stored_values(ds, name)
            count = Counter(labels)
            flags &= np.array([count[label] == 1 for label in labels], bool)
        if not flags.all():
            is_described = is_described & xr.Variable(axis.dims, flags.reshape(axis.shape))
    counts = [name for name in ("status", *_COUNTS_IN_RESULTS) if name in ds.data_vars]
    sizes = ds.variables[counts[0]].sizes if counts else {}
    has_new_dim = any(size > 1 and dim not in dims_of_spec for dim, size in sizes.items())
    return is_described & (not has_new_dim)


def _blocks(ds: xr.Dataset, topped_up: bool) -> list[tuple[Mapping[str, Any], int]]:
    """The spec's blocks, each with how many of the Dataset's trial numbers it asks for."""
    spec = stored_spec(ds)
    numbers = trial_numbers(ds)
    default_trials = spec.get("trials") or int(numbers.max(initial=0)) + 1
    blocks: list[tuple[Mapping[str, Any], int]] = []
    for block in spec.get("blocks") or [{}]:
        if topped_up or not block.get("top_up"):
            trials = block.get("trials", default_trials)
            blocks.append((block, int((numbers < trials).sum()) if numbers.size else trials))
    return blocks or [({}, 0)]


def _spec_ceilings(ds: xr.Dataset, topped_up: bool = True) -> xr.Variable:
    """The most trials that a block asks of each cell. A value that the spec lacks is in all."""
    blocks = _blocks(ds, topped_up)
    keys = {key for block, _ in blocks for key in block}
    named = [n for n in axis_names(ds) if spec_name(n) in keys and ds.variables[n].ndim <= 1]
    labels = {name: stored_values(ds, name) for name in named}
    is_foreign = {name: ~np.array(has_spec_value(ds, name), bool) for name in named}
    # Each coordinate restricts a block along its dimension. A scalar has one of length 1, named "".
    dim_of = {name: "".join(map(str, ds.variables[name].dims)) for name in named}
    dims = [str(dim) for dim in ds.sizes if dim in dim_of.values()]
    axes = {dim: range(ds.sizes[dim]) for dim in dims} | {"": range(1)}

    by_position = []
    for block, trials in blocks:
        is_held = {dim: np.ones(len(positions), bool) for dim, positions in axes.items()}
        for name in named:
            if spec_name(name) in block:
                positions = np.array(positions_among(labels[name], block[spec_name(name)]))
                is_held[dim_of[name]] &= (positions >= 0) | is_foreign[name]
        by_position.append(({d: np.flatnonzero(f).tolist() for d, f in is_held.items()}, trials))
    return xr.Variable(dims, trials_asked(axes, by_position)[..., 0].astype(int))


def _with_coordinates(ds: xr.Dataset, values: xr.Variable) -> xr.DataArray:
    """The values with the Dataset's coordinates along their dimensions."""
    return xr.DataArray(values, {dim: ds.variables[dim] for dim in values.dims if dim in ds.coords})


def _cells_taking(ds: xr.Dataset, setting: str) -> xr.Variable:
    """True at the cells in which some part takes a setting. Its dimensions are kinds of part."""
    is_taken = xr.Variable((), False)
    for kind in KINDS:
        flags = [taken is None or spec_name(setting) in taken for taken in settings_taken(ds, kind)]
        is_axis = kind != "metric" and kind in ds.dims and kind in ds.coords
        is_taken = is_taken | (xr.Variable(kind, flags) if is_axis else any(flags))
    return is_taken
