"""HDF5, on which NeXus and CXI are built. Nothing outside the file is ever opened."""

import contextlib
import math
import posixpath
from collections.abc import Iterator
from typing import IO, Any

import h5py

from tasks.files.contents import (
    Contents,
    LazyArray,
    ReadOptions,
    UnreadableFile,
    is_numeric,
    require_memory_for_array,
    unreadable,
)


def _in_another_file(name: str) -> LazyArray:
    """The entry for a dataset whose values are outside this file."""
    return unreadable(
        f"{name} keeps its values in another file, which is never followed. Name that file "
        "itself, or copy the values into this one."
    )


def _require_written(name: str, dataset: h5py.Dataset) -> None:
    """Refuse a dataset with values that were never written.

    HDF5 reads those as zeros, which would be mistaken for a dark frame.
    """
    if dataset.chunks:
        sides = zip(dataset.shape, dataset.chunks, strict=True)
        chunk_count = math.prod(math.ceil(side / chunk_side) for side, chunk_side in sides)
        is_complete = dataset.id.get_num_chunks() >= chunk_count
    else:
        is_complete = dataset.id.get_storage_size() > 0 or not dataset.size
    if not is_complete:
        raise UnreadableFile(
            f"some or all of {name} was never written, as when a recording breaks off. Save the "
            "part that was, or write every value."
        )


def _require_filters(name: str, dataset: h5py.Dataset) -> None:
    """Refuse a dataset that is compressed with a filter which is not installed."""
    properties = dataset.id.get_create_plist()
    for position in range(properties.get_nfilters()):
        code, _, _, label = properties.get_filter(position)
        if not h5py.h5z.filter_avail(code):
            raise UnreadableFile(
                f"{name} is packed with the filter {label.decode(errors='replace') or code}, "
                "which is not installed. Repack it, as with h5repack -f GZIP=4."
            )


def lazy_array(name: str, dataset: h5py.Dataset, *, matlab: bool = False) -> LazyArray | None:
    """The entry for a dataset, or None if it holds no numbers.

    MATLAB stores the axes in reverse. That is undone with `matlab`, or if the dataset is marked so.
    """
    # This comes first, since even asking for the shape of a virtual dataset can open its sources.
    if dataset.is_virtual or dataset.external:
        return _in_another_file(name)
    if dataset.shape is None or not is_numeric(dataset.dtype):
        return None
    is_reversed = matlab or "MATLAB_class" in dataset.attrs

    def load() -> Any:
        require_memory_for_array(dataset.chunks or ())  # A chunk may be larger than the dataset.
        _require_written(name, dataset)
        _require_filters(name, dataset)
        return dataset[()].T if is_reversed else dataset[()]

    return LazyArray(dataset.shape[::-1] if is_reversed else dataset.shape, load)


def members(group: h5py.Group) -> Iterator[tuple[str, Any]]:
    """Each member of a group with its name. A soft or external link is given, and not followed."""
    for key in group:
        link = group.get(key, getlink=True)
        yield key, group[key] if isinstance(link, h5py.HardLink) else link


def _arrays_under(
    group: h5py.Group, prefix: str, visited: set[Any], soft_links: dict[str, str]
) -> Contents:
    """The arrays in a group and its subgroups, with `prefix` before their names.

    Each group is added to `visited`, since hard links can form a cycle. Each soft link is added to
    `soft_links`, with the name of its target.
    """
    visited.add(group.id)
    arrays: Contents = {}
    for key, node in members(group):
        name = f"{prefix}{key}"
        if isinstance(node, h5py.SoftLink):
            target = posixpath.normpath(posixpath.join("/", prefix, node.path))
            soft_links[name] = target.lstrip("/")
        elif isinstance(node, h5py.ExternalLink):
            arrays[name] = _in_another_file(name)
        elif isinstance(node, h5py.Group) and node.id not in visited:
            arrays |= _arrays_under(node, f"{name}/", visited, soft_links)
        elif isinstance(node, h5py.Dataset) and (array := lazy_array(name, node)):
            arrays[name] = array
    return arrays


@contextlib.contextmanager
def open_hdf5(file: IO[bytes], options: ReadOptions) -> Iterator[Contents]:
    """The datasets of an HDF5 file, named by their paths without the first slash."""
    with h5py.File(file, "r") as root:
        soft_links: dict[str, str] = {}
        arrays = _arrays_under(root, prefix="", visited=set(), soft_links=soft_links)
        # Soft links are resolved among these names, since HDF5 would follow one out of the file.
        linked: Contents = {}
        for link, target in soft_links.items():
            for name, array in arrays.items():
                if name == target or name.startswith(f"{target}/"):
                    linked[link + name.removeprefix(target)] = array
        yield arrays | linked
