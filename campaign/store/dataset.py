"""A store as a lazy xarray Dataset."""

from __future__ import annotations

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
from campaign.spec.records import record_difference
from campaign.store import disk, metadata
from campaign.store.files import Store, open_with_retry, read_with_retry
from campaign.store.layout import Layout
from campaign.store.vectors import fitted

if TYPE_CHECKING:
    import dask.array as da
    import xarray as xr

#: About how many values one Dask task reads. Smaller tiles make more tasks, each of which opens
#: the store. Larger ones take more memory, and read more than a small selection needs.
_TILE_VALUES = 1 << 18
#: The same in bytes, for vectors. They are many times larger than the other variables.
_VECTOR_TILE_BYTES = 8 << 20
#: Every task of a Dataset has the same layout, so one is kept for each Dataset of a typical script.
_CACHED_LAYOUTS = 8


@functools.lru_cache(maxsize=_CACHED_LAYOUTS)
def _parse_layout(attributes: bytes) -> Layout:
    """The layout with these attributes, which are given as JSON."""
    return Layout.from_attributes(json.loads(attributes))


def _has_same_results(current: Layout, loaded: Layout) -> bool:
    """Whether a store still has the seed and all the parts that it had when it was loaded."""
    return current.seed == loaded.seed and all(
        key in current.parts and not record_difference(record, current.parts[key])
        for key, record in loaded.parts.items()
    )


def read_tile(attributes: bytes, request: bytes) -> NDArray[Any]:
    """Read a tile of one variable. Each Dask task of a loaded Dataset calls this.

    Both arguments are JSON. `attributes` is the layout that the store had when it was loaded, and
    `request` has its path, the variable, and the tile's start and stop along each dimension of
    `status`. Cells are looked up by their labels, so the Dataset stays right if the store is
    extended.
    """
    loaded = _parse_layout(attributes)
    path, variable, bounds = json.loads(request)
    *cell_ranges, trials = (range(start, stop) for start, stop in bounds)
    cells = np.ravel_multi_index(np.ix_(*cell_ranges), loaded.cell_shape).ravel()

    def read(store: Store) -> NDArray[Any]:
        current_cells = store.layout.find(loaded, cells)
        if not _has_same_results(store.layout, loaded) or (current_cells < 0).any():
            raise RunError(
                f"{disk.shown(Path(path))}: the store has been redone or replaced since this "
                "Dataset was loaded. Load it again."
            )
        values = store.take(current_cells, trials, [variable])[variable]
        return _as_loaded(values, variable, loaded, Path(path))

    values = read_with_retry(Path(path), read)
    return values.reshape(*map(len, cell_ranges), *values.shape[1:])


def _as_loaded(values: NDArray[Any], variable: str, loaded: Layout, path: Path) -> NDArray[Any]:
    """A table of a variable in the shape and type that it had, before a run made it larger."""
    vector = loaded.vectors.get(variable)
    if values.ndim == 2 and vector is None:
        return values
    values = np.atleast_3d(values)
    length, dtype = vector.length if vector else 1, loaded.dtype_of(variable)
    is_too_long = not np.isnan(values[..., length:]).all()
    values = values[..., :length]
    is_too_complex = dtype.kind != "c" and np.nan_to_num(values.imag).any()
    if is_too_long or is_too_complex:
        raise RunError(
            f"{disk.shown(path)}: {variable} has gained vectors for which this Dataset has no "
            "room. Load it again."
        )
    values = fitted(values if dtype.kind == "c" else values.real, length, dtype)
    return values if vector else values[..., 0]


def _tile_sizes(layout: Layout, variable: str, chunk_shape: tuple[int, ...]) -> tuple[Any, ...]:
    """The sizes of a variable's tiles along each of its dimensions. A tile holds whole vectors."""
    import dask.array as da

    vector = layout.vectors.get(variable)
    trials = (
        _VECTOR_TILE_BYTES // (vector.length * vector.dtype.itemsize) if vector else _TILE_VALUES
    )
    sizes = da.core.normalize_chunks(
        "auto",
        layout.shape,
        limit=max(trials, 1) * np.dtype(float).itemsize,
        dtype=float,
        previous_chunks=chunk_shape[: len(layout.shape)],
    )
    return (*sizes, (vector.length,)) if vector else sizes


def _lazy_variables(store: Store, chunk_shapes: dict[str, tuple[int, ...]]) -> dict[str, da.Array]:
    """A Dask array for each variable of a store, whose tasks call `read_tile`."""
    import dask.array as da

    layout = store.layout
    # The graph names only the standard library, since a scheduler need not have this project.
    reader = (pkgutil.resolve_name, f"{__name__}:read_tile")
    attributes = json.dumps(layout.attributes()).encode()
    arrays = {}
    for variable, chunk_shape in chunk_shapes.items():
        tile_sizes = _tile_sizes(layout, variable, chunk_shape)
        # Along each dimension of `status`, the start and stop of each tile.
        tile_bounds = [
            list(itertools.pairwise(itertools.accumulate(sizes, initial=0)))
            for sizes in tile_sizes[: len(layout.shape)]
        ]
        array_key = f"{variable}-{uuid4().hex}"
        layout_key = f"layout-{array_key}"
        graph: dict[Any, Any] = {layout_key: attributes}
        for index in np.ndindex(*map(len, tile_sizes)):
            bounds = [along[k] for along, k in zip(tile_bounds, index, strict=False)]
            request = json.dumps([str(store.path), variable, bounds]).encode()
            graph[array_key, *index] = (operator.call, reader, layout_key, request)
        empty = np.empty([0 for _ in tile_sizes], layout.dtype_of(variable))
        arrays[variable] = da.Array(graph, array_key, tile_sizes, meta=empty)
    return arrays


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open a campaign's store as a lazy Dataset.

    The store may be unfinished, or still being written. No code is run from it.

    Parameters
    ----------
    path : str or path
        The store, on a local or mounted disk.

    Returns
    -------
    xarray.Dataset
        Its variables are Dask arrays over the dimensions `M`, `r`, `c`, `sigma`, any other swept
        keys, `solver` and `trial`. `status` is 0 for a trial that has not run, 1 if the solver
        gave an estimate, 2 if it declined, and 3 if it failed. The other variables, such as
        `error` (relative, up to a global phase), `seconds` and each metric, are NaN unless
        `status` is 1 or 2. A metric that gives vectors has one more dimension, its last.

    Raises
    ------
    InputError
        If there is no campaign's store at `path`, or its format is newer than this version knows.
    RunError
        Later, when values are computed: if a chunk is damaged, or if the store was replaced or
        redone with changed parts after it was loaded.

    Notes
    -----
    `xarray.open_zarr` opens the same store without this package. A Dataset from `load` also names
    a damaged chunk, and stays right if the store is extended after it was opened.

    Examples
    --------
    The example of `run` writes this store.

    >>> import campaign
    >>> ds = campaign.load("sweep.zarr")  # doctest: +SKIP
    >>> ds["error"].median("trial").compute().dims  # doctest: +SKIP
    ('M', 'r', 'c', 'sigma', 'solver')
    """
    store = open_with_retry(disk.resolve(path))

    import xarray as xr

    layout = store.layout
    coordinates = metadata.coordinates(layout)
    has_other_arrays = bool(store.arrays.keys() - {*store.variables, *coordinates})
    if store.chunk_shapes is None or has_other_arrays:  # Another program has written to it.
        return xr.open_zarr(store.path)
    variables = {
        name: (list(layout.sizes_of(name)), array, metadata.attributes_of(name, layout))
        for name, array in _lazy_variables(store, store.chunk_shapes).items()
    }
    coords = {
        name: (
            metadata.dimensions_of_coordinate(name, values),
            values,
            metadata.attributes_of(name, layout),
        )
        for name, values in coordinates.items()
    }
    return xr.Dataset(variables, coords, store.attributes)
