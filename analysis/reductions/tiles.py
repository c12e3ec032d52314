"""Reduce a Dataset of trials one tile at a time, so that the store need not fit in memory.

A tile is a box of cells whose trials are read at once. Every reduction reads trials through this
module, so this is also the one place where values are masked by `status`.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from analysis.grid import (
    Array,
    check_metric,
    higher_is_better,
    is_from_vectors,
    is_metric,
    is_vector,
    require_numbers,
    stored_metric,
    trials_with_values,
)
from tasks.results import FAILED, NOT_RUN, SOLVED, UNRECOVERABLE

#: How many values of one variable a tile holds. That is 8 MB of floats, which leaves room in memory
#: for the copies that a reduction makes.
TILE_VALUES = 1_000_000
#: The vectors that a trial has even if its solver declined.
_WITHOUT_ESTIMATE = ("truth", "error_history", "time_history")


@dataclass(frozen=True)
class Tile:
    """The trials of some cells, as arrays shaped (cell, *whole axes, trial).

    `score` is the variable by which trials are judged, and `values` holds it and the other
    variables that were read. They are NaN where a trial failed or has not run. `higher_is_better`
    is the direction of the score.
    """

    status: Array
    score: Array
    values: Mapping[str, Array]
    higher_is_better: bool = False

    @property
    def ran(self) -> Array:
        """True at the trials that have run, whatever their outcome."""
        return self.status != NOT_RUN

    @property
    def failed(self) -> Array:
        """True at the trials that ended in a crash or an exception."""
        return self.status == FAILED

    def succeeded(self, threshold: float) -> Array:
        """True at the solved trials whose score is strictly better than the threshold."""
        is_better = self.score > threshold if self.higher_is_better else self.score < threshold
        return (self.status == SOLVED) & is_better

    def with_failures_last(self, values: Array, higher_is_better: bool = False) -> Array:
        """A copy of the values with the worst at failed trials, so that quantiles count them."""
        return np.where(self.failed, _worst(higher_is_better), values)


def _worst(higher_is_better: bool) -> float:
    """The value that ranks behind every other."""
    return -np.inf if higher_is_better else np.inf


def reduce_cells(
    ds: xr.Dataset,
    reduce_tile: Callable[[Tile], Mapping[str, Array]],
    variables: Sequence[str] = (),
    *,
    score: str = "error",
    whole: Sequence[str] = (),
    new_dim: str | None = None,
    additive: bool = False,
) -> xr.Dataset:
    """Apply a function to each tile of a prepared Dataset, and gather its results in a Dataset.

    `reduce_tile` is given `score` and `variables`, with the axes in `whole` undivided. It returns
    arrays by name, shaped (cell,), or (cell, k) for a further dimension named `new_dim`. If it is
    `additive`, the trials of one cell may be divided among tiles, and their results are summed.

    A solved trial with no score counts as not run. An unrecoverable trial has an error of 1, and
    the worst value of each metric, because leaving it out would make the solver look better.
    """
    require_numbers(ds, score, *variables)
    check_metric(ds, score)
    ds = trials_with_values(ds, score)
    status = ds["status"]
    cell_dims = [str(dim) for dim in status.dims if dim not in (*whole, "trial")]
    grid_shape = tuple(status.sizes[dim] for dim in cell_dims)
    divided_dims = [*cell_dims, "trial"] if additive else cell_dims

    results: dict[str, Array] = {}
    for slices in _tile_slices(status, divided_dims):
        tile = _read_tile(ds, slices, cell_dims, whole, score, variables)
        # The ellipsis makes the indexing return a view even if there are no dimensions.
        region: tuple[Any, ...] = (*(slices[dim] for dim in cell_dims), ...)
        for name, values in reduce_tile(tile).items():
            if name not in results:
                results[name] = np.zeros(grid_shape + values.shape[1:], values.dtype)
            target = results[name][region]
            if additive:
                target += values.reshape(target.shape)
            else:
                target[...] = values.reshape(target.shape)

    dims = [*cell_dims, new_dim]
    data = {name: (dims[: values.ndim], values) for name, values in results.items()}
    # Dropping dimensions keeps the indexes of the others, which are slow to build again.
    reduced_dims = [dim for dim in ds.dims if dim not in dims]
    coords = ds.coords.to_dataset().drop_dims(reduced_dims, errors="ignore").coords
    return xr.Dataset(data, coords, ds.attrs)


def with_criterion(
    result: xr.Dataset, ds: xr.Dataset, threshold: float, variable: str
) -> xr.Dataset:
    """A result with attributes that say what counted as a success in it."""
    better = "higher" if higher_is_better(ds, variable) else "lower"
    return result.assign_attrs(threshold=float(threshold), variable=variable, better=better)


def load_if_small(ds: xr.Dataset) -> xr.Dataset:
    """Load a Dataset that fits in one tile, for a caller that reads it many times.

    Its vectors stay as they are, since they can be far larger.
    """
    if ds["status"].size > TILE_VALUES:
        return ds
    # `status` is read before the other variables, as in `_read_tile`.
    status = ds["status"].compute(scheduler="synchronous")
    vectors = {name: ds.variables[name] for name in map(str, ds.data_vars) if is_vector(ds, name)}
    numbers = ds.drop_vars(vectors).assign(status=status)
    return numbers.compute(scheduler="synchronous").assign(vectors)


def _tile_slices(status: xr.DataArray, divided_dims: Sequence[str]) -> Iterator[dict[str, slice]]:
    """The slices of each tile. A tile has about TILE_VALUES values, in whole chunks if they fit."""
    sizes = {str(dim): size for dim, size in status.sizes.items()}
    chunks = status.variable.chunksizes
    tile_shape = sizes | {dim: max(chunks.get(dim, (1,))) for dim in divided_dims}

    def longest_side(dim: str) -> int:
        """How long the tile may be along one dimension, given its other sides."""
        return max(1, TILE_VALUES * tile_shape[dim] // math.prod(tile_shape.values()))

    # Start from one chunk, and shrink it if it is too large. Then grow it by whole multiples,
    # beginning with the last dimension.
    for dim in divided_dims:
        tile_shape[dim] = min(tile_shape[dim], longest_side(dim))
    for dim in reversed(divided_dims):
        multiple = max(1, longest_side(dim) // tile_shape[dim])
        tile_shape[dim] = min(sizes[dim], multiple * tile_shape[dim])

    starts = [range(0, sizes[dim], tile_shape[dim]) for dim in divided_dims]
    for corner in itertools.product(*starts):
        yield {
            dim: slice(start, min(start + tile_shape[dim], sizes[dim]))
            for dim, start in zip(divided_dims, corner, strict=True)
        }


def _read_tile(
    ds: xr.Dataset,
    slices: Mapping[str, slice],
    cell_dims: Sequence[str],
    whole: Sequence[str],
    score: str,
    variables: Sequence[str],
) -> Tile:
    """Read one tile, flatten its `cell_dims` into one axis, and mask its values by `status`."""
    order = [*cell_dims, *whole, "trial"]

    def read(name: str) -> Array:
        variable = ds.variables[name]
        if set(variable.dims) != set(order):
            variable = variable.set_dims(dict(ds["status"].sizes))
        # Naming the scheduler keeps this work off any cluster that is busy with a campaign.
        data = variable.isel(slices).compute(scheduler="synchronous").transpose(*order).values
        return data.reshape(-1, *data.shape[len(cell_dims) :])

    # A run writes `status` last. Reading it first ensures that a trial which it shows as finished
    # has all of its values, even while a run is writing.
    status = np.nan_to_num(read("status")).astype(np.int8)
    values = {name: read(name) for name in dict.fromkeys((score, *variables))}
    status[(status == SOLVED) & np.isnan(values[score])] = NOT_RUN
    is_unrecoverable = status == UNRECOVERABLE
    has_values = (status == SOLVED) | is_unrecoverable
    for name in values:
        values[name] = np.where(has_values, values[name], np.nan)
        if name == "error":
            values[name][is_unrecoverable] = 1.0
        elif (is_higher := higher_is_better(ds, name)) or is_metric(ds, name):
            # A sum over a vector that is all NaN gives 0, although the trial has no estimate.
            is_void = is_from_vectors(ds, name) and stored_metric(ds, name) not in _WITHOUT_ESTIMATE
            values[name][is_unrecoverable & (is_void | np.isnan(values[name]))] = _worst(is_higher)
    return Tile(status, values[score], values, higher_is_better(ds, score))
