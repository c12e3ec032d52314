"""A store as a lazy xarray Dataset."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any
from uuid import uuid4

import numpy as np
from numpy.typing import NDArray

from campaign.errors import RunError
from campaign.spec.names import VARIABLES
from campaign.store import disk, skeleton
from campaign.store.chunks import dtype_of
from campaign.store.files import Store, steadily
from campaign.store.layout import Layout
from campaign.store.union import same_solver

if TYPE_CHECKING:
    import xarray as xr

_BLOCK_VALUES = 1 << 18


@dataclass(frozen=True, eq=False)
class _Variable:
    """Reads by label, so that a Dataset loaded before its store was extended stays right."""

    path: Path
    layout: Layout
    name: str

    @property
    def shape(self) -> tuple[int, ...]:
        return self.layout.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        return dtype_of(self.name)

    def __getitem__(self, block: tuple[slice, ...]) -> NDArray[Any]:
        *index, trials = (range(size)[part] for size, part in zip(self.shape, block, strict=True))
        shape = (*map(len, index), len(trials))
        if 0 in shape:
            return np.empty(shape, self.dtype)
        cells = np.ravel_multi_index(np.ix_(*index), self.layout.cell_shape).ravel()

        def read(store: Store) -> NDArray[Any]:
            then, now = self.layout, store.layout
            found = now.find(then, cells)
            shared = then.solvers.keys() & now.solvers.keys()
            same = all(same_solver(then.solvers[name], now.solvers[name]) for name in shared)
            if not same or then.seed != now.seed or (found < 0).any():
                raise RunError(
                    f"{disk.shown(self.path)}: the store has been redone or replaced since this "
                    "Dataset was loaded. Load it again."
                )
            return store.take(found, range(trials[0], trials[-1] + 1), [self.name])[self.name]

        return steadily(self.path, read)[:, :: trials.step].reshape(shape)


def load(path: str | os.PathLike[str]) -> "xr.Dataset":
    """Open a store as a lazy, Dask-backed Dataset. It may be unfinished, or still being written.

    No code is run from the store. Values are NaN wherever `status` does not vouch for them.
    """
    resolved = disk.resolve(path)
    store = steadily(resolved, lambda store: store)

    import dask.array as da
    import xarray as xr

    layout = store.layout
    coordinates = skeleton.coordinates(layout)
    if store.chunk is None or store.arrays.keys() - {*VARIABLES, *coordinates}:
        return xr.open_zarr(resolved)
    blocks = da.core.normalize_chunks(
        "auto", layout.shape, limit=8 * _BLOCK_VALUES, dtype=float, previous_chunks=store.chunk
    )
    variables = {}
    for name in VARIABLES:
        reader = _Variable(resolved, layout, name)
        meta = np.empty((0,) * reader.ndim, reader.dtype)
        array = da.from_array(
            reader, blocks, f"{name}-{uuid4().hex}", fancy=False, getitem=_get, meta=meta
        )
        variables[name] = ([*layout.axes, "trial"], array, skeleton.attributes_of(name))
    coords = {
        name: ([name] * values.ndim, values, skeleton.attributes_of(name))
        for name, values in coordinates.items()
    }
    return xr.Dataset(variables, coords, store.attributes)


def _get(variable: _Variable, block: tuple[slice, ...], *options: Any) -> NDArray[Any]:
    """Unlike Dask's own getter, this is never fused with a selection, so it sees whole blocks."""
    return variable[block]
