"""The files of a store that hold no results: Zarr's metadata, and the coordinates.

They follow version 3 of the Zarr specification. They are written here because zarr-python takes
longer to create the arrays than a small campaign takes to run. A test compares the two.
"""

import json
import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numcodecs import VLenUTF8
from numpy.typing import NDArray

from campaign.spec.names import UNITS, VARIABLES, is_mixed, values_of
from campaign.store import chunks, disk
from campaign.store.layout import Layout
from tasks.history import STEPS
from tasks.results import NOT_RUN, SOLVER_ID, STATUS_NAMES, as_text, solver_id

#: The content of the `zarr.json` of each array, by the array's name.
Arrays = Mapping[str, Mapping[str, Any]]

#: The `long_name` of each coordinate that is not a setting.
_LONG_NAMES = {
    "M": "signal dimension",
    "r": "vertices per dimension",
    "c": "mean degree",
    "sigma": "noise level",
    "noise": "noise model",
    "graph": "graph model",
    "frame": "vertex frame",
    "growth": "growth of the vertex count",
    "signal": "signal model or file",
    "solver": "solver or yardstick",
    SOLVER_ID: "number by which the solver is known if it is renamed",
    "trial": "trial number",
}
#: The same for the dimensions of the built-in vectors.
_VECTOR_LONG_NAMES = {"entry": "entry of the signal", "step": "steps of the solver so far"}
#: Zarr's fill value for each kind of variable.
_FILL_VALUES = {"i": NOT_RUN, "f": "NaN", "c": ["NaN", "NaN"]}
#: Chunks are named as in "c.0.1", so that an array is one folder with no others inside.
_CHUNK_NAMING = {"name": "default", "configuration": {"separator": "."}}
#: The most values in a chunk of a coordinate. Only `trial` and the dimension of a vector can be
#: longer, and their chunks are then no larger than 8 MiB.
_COORDINATE_CHUNK_VALUES = 1 << 20


def _solver_ids(layout: Layout) -> list[int]:
    """The values of the coordinate by which an analysis knows each solver.

    The store's attributes do not follow a solver that is given another label, and a concatenation
    keeps only those of the first store.
    """
    return [
        solver_id(label, record.get("solver", label)) for label, record in layout.solvers.items()
    ]


def coordinates(layout: Layout) -> dict[str, NDArray[Any]]:
    """The values of every coordinate. A scalar has no dimension, and text is held as objects."""
    arrays = {}
    for key, values in (layout.grid | layout.axes).items():
        array = np.array(values)
        if array.dtype.kind == "U" or is_mixed(values_of(values)):
            texts = [as_text(value) for value in values_of(values)]
            array = np.array(texts, object).reshape(array.shape)
        arrays[key] = array
    for vector in layout.vectors.values():
        arrays[vector.dimension] = STEPS if vector.dimension == "step" else np.arange(vector.length)
    arrays[SOLVER_ID] = np.array(_solver_ids(layout), np.int32)
    return arrays | {"trial": np.arange(layout.trials)}


def dimensions_of_coordinate(name: str, values: NDArray[Any]) -> list[str]:
    """The one dimension along which a coordinate lies, or none if it is a scalar."""
    if name == SOLVER_ID:
        return ["solver"]
    return [name] if values.ndim else []


def attributes_of(name: str, layout: Layout) -> dict[str, Any]:
    """The attributes of a variable or a coordinate, by the CF conventions."""
    if name in layout.metrics:
        description = dict(layout.metrics[name].get("description", {}))
        description.pop("dim", None)
        long_name = description.get("label", f"metric {name}")
        if name in layout.vectors:
            # xarray passes these on to whatever is computed from the vectors.
            description |= {"from_vectors": 1, "array_trials": layout.vectors[name].trials}
        return {"long_name": long_name, "metric": name, **description}
    if any(name == vector.dimension for vector in layout.vectors.values()):
        return {"long_name": _VECTOR_LONG_NAMES.get(name, name)}
    attributes: dict[str, Any] = {
        "long_name": (VARIABLES | _LONG_NAMES).get(name, f"setting {name}")
    }
    if name == "status":
        attributes["flag_values"] = list(range(len(STATUS_NAMES)))
        attributes["flag_meanings"] = " ".join(STATUS_NAMES)
    if name in UNITS:
        attributes["units"] = UNITS[name]
    return attributes


def _codecs(dtype: np.dtype[Any]) -> list[dict[str, Any]]:
    """How the chunks of an array of this type are encoded, in Zarr's terms."""
    to_bytes: dict[str, Any] = {"name": "bytes"}
    if dtype.hasobject:
        to_bytes = {"name": "vlen-utf8", "configuration": {}}
    elif dtype.itemsize > 1:
        to_bytes["configuration"] = {"endian": "little"}
    zstd = {"name": "zstd", "configuration": {"level": chunks.ZSTD_LEVEL, "checksum": False}}
    return [to_bytes, zstd, {"name": "crc32c"}]


def _array_metadata(
    sizes: Mapping[str, int],
    chunk_shape: Iterable[int],
    dtype: np.dtype[Any],
    fill_value: Any,
    attributes: Mapping[str, Any],
) -> dict[str, Any]:
    """The content of an array's `zarr.json`. `sizes` has its length along each dimension."""
    metadata = {
        "shape": list(sizes.values()),
        "data_type": "string" if dtype.hasobject else dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(chunk_shape)}},
        "chunk_key_encoding": _CHUNK_NAMING,
        "fill_value": fill_value,
        "codecs": _codecs(dtype),
        "attributes": attributes,
    }
    if sizes:
        metadata["dimension_names"] = list(sizes)
    return metadata | {"zarr_format": 3, "node_type": "array", "storage_transformers": []}


def _coordinate_metadata(name: str, values: NDArray[Any], layout: Layout) -> dict[str, Any]:
    """The content of a coordinate's `zarr.json`."""
    attributes = attributes_of(name, layout)
    if values.dtype.hasobject and "" not in values:
        # Text that may be missing is given to the reader as Python objects. Otherwise xarray gives
        # NumPy's StringDType, which has no missing value, and so makes `idxmin` and `idxmax` fail.
        attributes["missing_value"] = ""
    return _array_metadata(
        sizes=dict(zip(dimensions_of_coordinate(name, values), values.shape, strict=True)),
        chunk_shape=[min(size, _COORDINATE_CHUNK_VALUES) for size in values.shape],
        dtype=values.dtype,
        fill_value="" if values.dtype.hasobject else values.dtype.type(0).item(),
        attributes=attributes,
    )


def _variable_metadata(name: str, chunk_shape: Iterable[int], layout: Layout) -> dict[str, Any]:
    """The content of a variable's `zarr.json`."""
    attributes = attributes_of(name, layout)
    scalars = [key for key in layout.grid if key not in layout.axes]
    # By this, xarray tells the coordinates that are not dimensions from variables.
    attributes["coordinates"] = " ".join([*scalars, SOLVER_ID])
    dtype = layout.dtype_of(name)
    fill_value = _FILL_VALUES[dtype.kind]
    return _array_metadata(layout.sizes_of(name), chunk_shape, dtype, fill_value, attributes)


def _chunk_shape_of(array: Mapping[str, Any]) -> list[int]:
    """The shape of an array's chunks, from its metadata."""
    return array["chunk_grid"]["configuration"]["chunk_shape"]


def _coordinate_filenames(array: Mapping[str, Any]) -> list[str]:
    """The names of a coordinate's chunks, from its metadata."""
    if not array["shape"]:
        return ["c"]
    count = math.ceil(array["shape"][0] / _chunk_shape_of(array)[0])
    return [f"c.{k}" for k in range(count)]


def _coordinate_chunks(values: NDArray[Any]) -> Iterator[bytes]:
    """The content of each of a coordinate's chunks."""
    values = np.atleast_1d(values)
    if values.dtype.hasobject:  # An axis of text is short enough for one chunk.
        texts = np.array([str(value) for value in values], dtype=object)
        yield chunks.encode(bytes(VLenUTF8().encode(texts)))
        return
    length = min(len(values), _COORDINATE_CHUNK_VALUES)
    for start in range(0, len(values), length):
        chunk = np.zeros(length, values.dtype.newbyteorder("<"))  # Zarr pads the last chunk.
        held = values[start : start + length]
        chunk[: len(held)] = held
        yield chunks.encode(chunk)


def write_json(folder: Path, content: Mapping[str, Any]) -> None:
    """Write the `zarr.json` of an array or of the whole store."""
    disk.write(folder / "zarr.json", json.dumps(content, indent=2).encode())


def write_empty_store(
    folder: Path,
    layout: Layout,
    chunk_shapes: Mapping[str, Iterable[int]],
    attributes: Mapping[str, Any],
) -> None:
    """Fill an empty folder with a store of this layout in which no trial has run."""
    values_by_name = coordinates(layout)
    arrays = {name: _variable_metadata(name, shape, layout) for name, shape in chunk_shapes.items()}
    for name, values in values_by_name.items():
        arrays[name] = _coordinate_metadata(name, values, layout)

    for name, array in arrays.items():
        (folder / name).mkdir(exist_ok=True)
        write_json(folder / name, array)
    for name, values in values_by_name.items():
        filenames = _coordinate_filenames(arrays[name])
        for filename, content in zip(filenames, _coordinate_chunks(values), strict=True):
            disk.write(folder / name / filename, content)

    # The root repeats the metadata of every array. Without that, xarray warns.
    in_order = {name: arrays[name] for name in sorted(arrays, key=str.casefold)}
    root = {
        "attributes": attributes,
        "zarr_format": 3,
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": in_order},
        "node_type": "group",
    }
    write_json(folder, root)


def own_chunk_shapes(
    arrays: Arrays, variables: Collection[str], layout: Layout
) -> dict[str, tuple[int, ...]] | None:
    """Each variable's chunk shape, or None if another program has written them in another way."""

    def is_as_written_here(name: str) -> bool:
        array = arrays[name]
        sizes = layout.sizes_of(name)
        if name in layout.vectors:
            has_our_chunks = _chunk_shape_of(array)[-1] >= layout.vectors[name].length
        else:
            has_our_chunks = _chunk_shape_of(array) == _chunk_shape_of(arrays["status"])
        return (
            array["shape"] == list(sizes.values())
            and array["dimension_names"] == list(sizes)
            and has_our_chunks
            and array["chunk_key_encoding"] == _CHUNK_NAMING
            and array["data_type"] == layout.dtype_of(name).name
            and [codec["name"] for codec in array["codecs"]] == ["bytes", "zstd", "crc32c"]
        )

    try:
        if all(map(is_as_written_here, variables)):
            return {name: tuple(_chunk_shape_of(arrays[name])) for name in variables}
    except KeyError:
        pass
    return None


def describe_alike(one: Layout, other: Layout) -> bool:
    """Whether two layouts with the same grid and parts give their arrays the same metadata."""
    return (
        one.vectors == other.vectors
        and _solver_ids(one) == _solver_ids(other)
        and all(attributes_of(name, one) == attributes_of(name, other) for name in one.metrics)
    )


def _is_sound(path: Path) -> bool:
    """Whether a `zarr.json` or a chunk is present and can be read."""
    try:
        data = path.read_bytes()
        return bool(json.loads(data)) if path.name == "zarr.json" else chunks.is_intact(data)
    except (FileNotFoundError, ValueError):
        return False


def damaged_files(
    folder: Path, arrays: Arrays, variables: Iterable[str], layout: Layout
) -> list[str]:
    """The files of metadata and coordinates that are missing or corrupt. A rebuild mends them."""
    files = [f"{name}/zarr.json" for name in variables]
    names = [*(layout.grid | layout.axes), "trial"]
    names += dict.fromkeys(vector.dimension for vector in layout.vectors.values())
    if SOLVER_ID in arrays:  # A released store lacks it.
        names.append(SOLVER_ID)
    for name in names:
        files.append(f"{name}/zarr.json")
        if name in arrays:
            files += [f"{name}/{filename}" for filename in _coordinate_filenames(arrays[name])]
    return [file for file in files if not _is_sound(folder / file)]
