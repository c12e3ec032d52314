"""A store as a lazy xarray Dataset."""

import functools
import itertools
import json
import operator
import os
import pkgutil
from pathlib import Path
from typing import TYPE_CHECKING, Any
from uuid import uuid4

import numpy as np
from numpy.typing import NDArray

from campaign.errors import RunError
from campaign.store import disk, skeleton
from campaign.store.chunks import dtype_of
from campaign.store.files import Store, steadily
from campaign.store.layout import Layout
from campaign.store.records import difference

if TYPE_CHECKING:
    import xarray as xr

_BLOCK_VALUES = 1 << 18


@functools.lru_cache(maxsize=8)
def _layout(attributes: bytes) -> Layout:
    return Layout.from_attributes(json.loads(attributes))


def read_block(attributes: bytes, which: bytes) -> NDArray[Any]:
    """Reads by label, so that a Dataset loaded before its store was extended stays right."""
    then, (path, name, bounds) = _layout(attributes), json.loads(which)
    *index, trials = (range(*pair) for pair in bounds)
    cells = np.ravel_multi_index(np.ix_(*index), then.cell_shape).ravel()

    def read(store: Store) -> NDArray[Any]:
        now = store.layout
        found = now.find(then, cells)
        same = all(
            k in now.parts and not difference(r, now.parts[k]) for k, r in then.parts.items()
        )
        if not same or then.seed != now.seed or (found < 0).any():
            raise RunError(
                f"{disk.shown(Path(path))}: the store has been redone or replaced since this "
                "Dataset was loaded. Load it again."
            )
        return store.take(found, trials, [name])[name]

    return steadily(Path(path), read).reshape(*map(len, index), len(trials))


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
    if store.chunk is None or store.arrays.keys() - {*layout.variables, *coordinates}:
        return xr.open_zarr(resolved)
    blocks = da.core.normalize_chunks(
        "auto", layout.shape, limit=8 * _BLOCK_VALUES, dtype=float, previous_chunks=store.chunk
    )
    variables = {}
    # The graph names only the standard library, since a scheduler need not have this project.
    reader = (pkgutil.resolve_name, f"{__name__}:read_block")
    attributes = json.dumps(layout.attributes()).encode()
    edges = [list(itertools.pairwise([0, *itertools.accumulate(sizes)])) for sizes in blocks]
    for name in layout.variables:
        key = f"{name}-{uuid4().hex}"
        graph: dict[Any, Any] = {f"layout-{key}": attributes}
        for place in np.ndindex(*map(len, blocks)):
            bounds = [pairs[k] for pairs, k in zip(edges, place, strict=True)]
            which = json.dumps([str(resolved), name, bounds]).encode()
            graph[key, *place] = (operator.call, reader, f"layout-{key}", which)
        array = da.Array(graph, key, blocks, meta=np.empty((0,) * len(blocks), dtype_of(name)))
        variables[name] = ([*layout.axes, "trial"], array, skeleton.attributes_of(name, layout))
    coords = {
        name: ([name] * values.ndim, values, skeleton.attributes_of(name, layout))
        for name, values in coordinates.items()
    }
    return xr.Dataset(variables, coords, store.attributes)
