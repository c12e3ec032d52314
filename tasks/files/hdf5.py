"""HDF5, and so NeXus and CXI. Nothing outside the file is ever opened."""

import contextlib
import math
import posixpath
from collections.abc import Iterator
from typing import IO, Any

import h5py

from tasks.files.stored import Contents, Refusal, Stored, Wanted, is_numeric, refused, require_room


def _elsewhere(name: str) -> Stored:
    return refused(
        f"{name} keeps its values in another file, which is never followed. Name that file "
        "itself, or copy the values into this one."
    )


def dataset(name: str, node: h5py.Dataset, *, matlab: bool = False) -> Stored | None:
    """A dataset, if it holds numbers. MATLAB stores its axes in reverse, which is undone."""
    if node.is_virtual or node.external:  # Even the shape of a virtual one can open its sources.
        return _elsewhere(name)
    if node.shape is None or not is_numeric(node.dtype):
        return None
    matlab = matlab or "MATLAB_class" in node.attrs

    def load() -> Any:
        require_room(node.chunks or ())
        _require_written(name, node)
        filters = node.id.get_create_plist()
        for code, _, _, label in map(filters.get_filter, range(filters.get_nfilters())):
            if not h5py.h5z.filter_avail(code):
                raise Refusal(
                    f"{name} is packed with the filter {label.decode(errors='replace') or code}, "
                    "which is not installed. Repack it, as with h5repack -f GZIP=4."
                )
        return node[()].T if matlab else node[()]

    return Stored(node.shape[::-1] if matlab else node.shape, load)


def _require_written(name: str, node: h5py.Dataset) -> None:
    """HDF5 reads what was never written as zeros, which would pass for a dark frame."""
    if node.chunks:
        due = math.prod(-(-n // step) for n, step in zip(node.shape, node.chunks, strict=True))
        whole = node.id.get_num_chunks() >= due
    else:
        whole = node.id.get_storage_size() > 0 or not node.size
    if not whole:
        raise Refusal(
            f"some or all of {name} was never written, as when a recording breaks off. Save the "
            "part that was, or write every value."
        )


def members(group: h5py.Group) -> Iterator[tuple[str, Any]]:
    """Each member by name: the object if it is here, and otherwise its link, not followed."""
    for key in group:
        link = group.get(key, getlink=True)
        yield key, group[key] if isinstance(link, h5py.HardLink) else link


def _walk(group: h5py.Group, prefix: str, seen: set[Any], links: dict[str, str]) -> Contents:
    seen.add(group.id)
    arrays: Contents = {}
    for key, node in members(group):
        name = f"{prefix}{key}"
        if isinstance(node, h5py.SoftLink):
            links[name] = posixpath.normpath(posixpath.join("/", prefix, node.path)).lstrip("/")
        elif isinstance(node, h5py.ExternalLink):
            arrays[name] = _elsewhere(name)
        elif isinstance(node, h5py.Group) and node.id not in seen:
            arrays |= _walk(node, f"{name}/", seen, links)
        elif isinstance(node, h5py.Dataset) and (stored := dataset(name, node)):
            arrays[name] = stored
    return arrays


@contextlib.contextmanager
def contents(file: IO[bytes], wanted: Wanted) -> Iterator[Contents]:
    with h5py.File(file, "r") as root:
        links: dict[str, str] = {}
        arrays = _walk(root, "", set(), links)
        # Soft links are looked up in the listing, since HDF5 would follow one out of the file.
        yield arrays | {
            link + name.removeprefix(target): stored
            for link, target in links.items()
            for name, stored in arrays.items()
            if name == target or name.startswith(f"{target}/")
        }
