"""The files of an empty store: Zarr's metadata and the coordinates."""

import json
import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign.spec.names import VARIABLES
from campaign.store import chunks, disk
from campaign.store.layout import Layout
from tasks.results import STATUS_NAMES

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
    "trial": "trial number",
}
_KEYS = {"name": "default", "configuration": {"separator": "."}}
_CODECS = ["bytes", "zstd", "crc32c"]


def coordinates(layout: Layout) -> dict[str, NDArray[Any]]:
    entries = layout.grid | layout.axes
    arrays = {key: np.array(entry) for key, entry in entries.items()}
    arrays = {key: a.astype(object) if a.dtype.kind == "U" else a for key, a in arrays.items()}
    return arrays | {"trial": np.arange(layout.trials)}


def attributes_of(name: str, layout: Layout) -> dict[str, Any]:
    other = f"metric {name}" if name in layout.metrics else f"setting {name}"
    found: dict[str, Any] = {"long_name": (VARIABLES | _LONG_NAMES).get(name, other)}
    if name == "status":
        found |= {
            "flag_values": list(range(len(STATUS_NAMES))),
            "flag_meanings": " ".join(STATUS_NAMES),
        }
    return found | ({"units": "s"} if name == "seconds" else {})


def write_skeleton(folder: Path, layout: Layout, attributes: Mapping[str, Any]) -> None:
    import zarr
    from zarr.codecs import Crc32cCodec, ZstdCodec

    files: dict[str, Any] = {}
    memory = zarr.storage.MemoryStore(files)
    root = zarr.create_group(memory, attributes=dict(attributes), zarr_format=3)
    common: dict[str, Any] = {
        "compressors": [ZstdCodec(level=1), Crc32cCodec()],
        "chunk_key_encoding": _KEYS,
        "config": {"write_empty_chunks": True},
    }
    for name, values in coordinates(layout).items():
        root.create_array(
            name,
            shape=values.shape,
            chunks=tuple(min(size, 1 << 20) for size in values.shape),
            dtype=str if values.dtype == object else values.dtype,
            dimension_names=[name] * values.ndim,
            attributes=attributes_of(name, layout),
            **common,
        )[...] = values
    scalars = " ".join(key for key in layout.grid if key not in layout.axes)
    for name in layout.variables:
        root.create_array(
            name,
            shape=layout.shape,
            chunks=chunks.chunk_shape(layout, json.loads(attributes.get("earlier_chunks", "[]"))),
            dtype=chunks.dtype_of(name),
            fill_value=chunks.blank(name, ()).item(),
            dimension_names=[*layout.axes, "trial"],
            attributes=attributes_of(name, layout) | ({"coordinates": scalars} if scalars else {}),
            **common,
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")  # xarray warns without it.
        zarr.consolidate_metadata(memory)
    for key, content in files.items():
        (folder / key).parent.mkdir(parents=True, exist_ok=True)
        disk.write(folder / key, content.to_bytes())


def bar_stale_reads(old: Path, new: Path) -> None:
    """Leave an empty file for each chunk that has gone, since Zarr reads no file as no results."""
    for chunk in old.glob("*/c*"):
        place = new / chunk.relative_to(old)
        if place.parent.exists() and not place.exists() and chunk.suffix != disk.PARTIAL:
            place.touch()


def native_chunks(arrays: Mapping[str, Any], layout: Layout) -> tuple[int, ...] | None:
    """The chunk shape, if the variables are as written here, and not some program's copy."""
    try:
        chunk = arrays["status"]["chunk_grid"]["configuration"]["chunk_shape"]
        native = all(
            tuple(array["shape"]) == layout.shape
            and array["dimension_names"] == [*layout.axes, "trial"]
            and array["chunk_grid"]["configuration"]["chunk_shape"] == chunk
            and array["chunk_key_encoding"] == _KEYS
            and array["data_type"] == chunks.dtype_of(name).name
            and [codec["name"] for codec in array["codecs"]] == _CODECS
            for name, array in ((name, arrays[name]) for name in layout.variables)
        )
    except KeyError:
        return None
    return tuple(chunk) if native else None


def damaged_files(folder: Path, arrays: Mapping[str, Any], layout: Layout) -> list[str]:
    """The skeleton's files that are missing or corrupt. A rebuild writes them afresh."""
    found = []
    for name in [*layout.variables, *(layout.grid | layout.axes), "trial"]:
        files = ["zarr.json"]
        if name not in layout.variables and name in arrays:
            chunk = arrays[name]["chunk_grid"]["configuration"]["chunk_shape"]
            count = math.ceil(arrays[name]["shape"][0] / chunk[0]) if chunk else 0
            files += [f"c.{k}" for k in range(count)] or ["c"]
        for file in files:
            try:
                data = (folder / name / file).read_bytes()
                good = json.loads(data) if file == "zarr.json" else chunks.intact(data)
            except (FileNotFoundError, ValueError):
                good = False
            if not good:
                found.append(f"{name}/{file}")
    return found
