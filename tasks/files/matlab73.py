"""MATLAB's .mat of version 7.3: HDF5 with the axes reversed, and complex numbers as records."""

import contextlib
from collections.abc import Iterator
from typing import IO, Any

import h5py
import numpy as np

from tasks.files import hdf5
from tasks.files.stored import Contents, Stored, Wanted, cells, joined, require_room


def _sparse(name: str, group: h5py.Group) -> Contents:
    import scipy.sparse

    parts = {
        key: stored
        for key, node in hdf5.members(group)
        if isinstance(node, h5py.Dataset) and (stored := hdf5.dataset(name, node))
    }
    if "data" not in parts:  # All zero.
        return {}
    shape = int(group.attrs["MATLAB_sparse"]), parts["jc"].shape[0] - 1

    def load() -> Any:
        for part in parts.values():
            require_room(part.shape)
        data, rows, starts = (joined(parts[key].load()) for key in ("data", "ir", "jc"))
        return scipy.sparse.csc_array((data, rows.astype(int), starts.astype(int)), shape=shape)

    return {name: Stored(shape, load, parts["data"].shape[0])}


def _inside(name: str, node: Any) -> Contents:
    if not isinstance(node, h5py.Group | h5py.Dataset):
        return {}
    kind = np.bytes_(node.attrs.get("MATLAB_class", b""))
    # An empty array stores its shape as its values, and an object stores its address.
    if kind == b"char" or {"MATLAB_empty", "MATLAB_object_decode"} & set(node.attrs):
        return {}
    if "MATLAB_sparse" in node.attrs:
        return _sparse(name, node)
    if isinstance(node, h5py.Group):
        return _fields(f"{name}.", node)
    if stored := hdf5.dataset(name, node, matlab=True):
        return {name: stored}
    if h5py.check_ref_dtype(node.dtype) is not h5py.Reference:
        return {}
    require_room(node.shape)
    return cells(name, [_inside("", node.file[cell]) for cell in node[()].ravel()])


def _fields(prefix: str, group: h5py.Group) -> Contents:
    arrays: Contents = {}
    for key, node in hdf5.members(group):
        if not key.startswith("#"):  # Where MATLAB keeps the contents of cells and objects.
            arrays |= _inside(prefix + key, node)
    return arrays


@contextlib.contextmanager
def contents(file: IO[bytes], wanted: Wanted) -> Iterator[Contents]:
    with h5py.File(file, "r") as root:
        yield _fields("", root)
