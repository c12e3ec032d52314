"""Read a Dataset of trials a block of cells at a time, and gather what a kernel makes of each.

This is the one place that reads trial data, so it is also the one place that masks by `status`.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from analysis.grid import Array, metrics, require
from tasks.results import FAILED, NOT_RUN, SOLVED, UNRECOVERABLE

#: Values of one variable in a block: 8 MB of floats, which leaves kernels room for copies.
BLOCK_VALUES = 1_000_000


@dataclass(frozen=True)
class Trials:
    """Arrays shaped (cell, *whole axes, trial). Values are NaN where a trial gave no answer.

    `score` is the variable by which trials are judged, and `values` has the others asked for.
    """

    status: Array
    score: Array
    values: Mapping[str, Array]

    @property
    def ran(self) -> Array:
        return self.status != NOT_RUN

    @property
    def failed(self) -> Array:
        return self.status == FAILED

    def successes(self, threshold: float) -> Array:
        return (self.status == SOLVED) & (self.score < threshold)

    def ranked(self) -> Array:
        """A copy of the score in which failed trials rank last, so that quantiles keep them."""
        return np.where(self.failed, np.inf, self.score)


Kernel = Callable[[Trials], Mapping[str, Array]]


def reduce_cells(
    ds: xr.Dataset,
    kernel: Kernel,
    variables: Sequence[str] = (),
    *,
    score: str = "error",
    whole: Sequence[str] = (),
    extra: str | None = None,
    additive: bool = False,
) -> xr.Dataset:
    """Apply a kernel to every cell of a prepared Dataset, and label its results.

    The kernel sees `score` and `variables`, with the axes in `whole` undivided, and returns
    arrays shaped (cell,), or (cell, k) for a further dimension named `extra`. If it is
    `additive`, it sees a cell's trials in parts, and its results are summed.

    A solved trial with no score counts as not run. A declined one has an error of 1, and ranks
    last by any metric, since leaving it out would flatter the solver.
    """
    require(ds, score, *variables)
    status = ds["status"]
    outer = [str(dim) for dim in status.dims if dim not in (*whole, "trial")]
    order = [*outer, *whole, "trial"]
    shape = tuple(status.sizes[dim] for dim in outer)
    results: dict[str, Array] = {}
    for window in _windows(status, [*outer, "trial"] if additive else outer):
        place = tuple(window[dim] for dim in outer)
        cells = tuple(part.stop - part.start for part in place)
        block = _read(ds, window, order, len(outer), score, variables)
        for name, part in kernel(block).items():
            if name not in results:
                results[name] = np.zeros(shape + part.shape[1:], part.dtype)
            index: tuple[Any, ...] = (*place, ...)
            target = results[name][index]
            part = part.reshape(cells + part.shape[1:])
            target[...] = target + part if additive else part
    dims = [*outer, extra]
    kept = {name: c for name, c in ds.coords.items() if set(c.dims) <= set(dims)}
    return xr.Dataset({k: (dims[: v.ndim], v) for k, v in results.items()}, kept, ds.attrs)


def snapshot(ds: xr.Dataset) -> xr.Dataset:
    """Load a small Dataset, for callers that read it many times; leave a large one lazy."""
    if ds["status"].size > BLOCK_VALUES:
        return ds
    status = ds["status"].compute(scheduler="synchronous")
    return ds.assign(status=status).compute(scheduler="synchronous")


def _windows(status: xr.DataArray, split: Sequence[str]) -> Iterator[dict[str, slice]]:
    """Tile the axes in `split` with blocks near BLOCK_VALUES, of whole chunks where they fit."""
    sizes = {str(dim): size for dim, size in status.sizes.items()}
    step = sizes | {dim: max(status.chunksizes.get(dim, (1,))) for dim in split}

    def room(dim: str) -> int:
        return max(1, BLOCK_VALUES * step[dim] // math.prod(step.values()))

    for dim in split:
        step[dim] = min(step[dim], room(dim))
    for dim in reversed(split):
        step[dim] = min(sizes[dim], room(dim) // step[dim] * step[dim] or step[dim])
    for corner in itertools.product(*(range(0, sizes[dim], step[dim]) for dim in split)):
        yield {
            dim: slice(start, min(start + step[dim], sizes[dim]))
            for dim, start in zip(split, corner, strict=True)
        }


def _read(
    ds: xr.Dataset,
    window: Mapping[str, slice],
    order: Sequence[str],
    outer: int,
    score: str,
    variables: Sequence[str],
) -> Trials:
    def load(name: str) -> Array:
        variable = ds[name].variable
        if set(variable.dims) != set(order):
            variable = variable.set_dims(dict(ds["status"].sizes))
        # Naming the scheduler keeps the work off whatever cluster is busy with a campaign.
        data = variable.isel(window).compute(scheduler="synchronous").transpose(*order).values
        return data.reshape(-1, *data.shape[outer:])

    # A run writes status last, so reading it first means that it vouches for what follows.
    status = np.nan_to_num(load("status")).astype(np.int8)
    values = {name: load(name) for name in dict.fromkeys((score, *variables))}
    status[(status == SOLVED) & np.isnan(values[score])] = NOT_RUN
    silent = (status != SOLVED) & (status != UNRECOVERABLE)
    for name in values:
        values[name] = np.where(silent, np.nan, values[name])
        if name == "error":
            values[name][status == UNRECOVERABLE] = 1.0
        elif name in metrics(ds):
            values[name][(status == UNRECOVERABLE) & np.isnan(values[name])] = np.inf
    return Trials(status, values[score], values)
