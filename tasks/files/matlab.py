"""MATLAB's .mat up to version 7. A field is named `setup.A`, and a cell array is a stack."""

import contextlib
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import numpy as np

from tasks.files.stored import (
    Contents,
    Refusal,
    Stored,
    Wanted,
    cells,
    require_memory,
    require_room,
)

_NUMERIC = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_HDF5, _COMPRESSED = b"\x89HDF", 15


def unpacked_size(file: IO[bytes]) -> int:
    """The bytes of all variables, from the tag at the start of each. Zero for other versions."""
    file.seek(124)
    if (order := {b"\0\1IM": "<", b"\1\0MI": ">"}.get(file.read(4))) is None:
        return 0
    tag, total = struct.Struct(f"{order}II"), 0
    while len(head := file.read(8)) == 8:
        kind, size = tag.unpack(head)
        end = file.tell() + size
        if kind == _COMPRESSED:
            size = tag.unpack(zlib.decompressobj().decompress(file.read(min(size, 4096)), 8))[1]
        total += size
        file.seek(end)
    return total


def _variable(file: IO[bytes], name: str) -> Any:
    from scipy.io import loadmat

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # About the class of a sparse matrix.
        return loadmat(file, variable_names=[name])[name]


def _numbers(file: IO[bytes], name: str, kind: str) -> Any:
    """MATLAB saves whole doubles in the smallest type that holds them, which is no camera's."""
    values = _variable(file, name)
    return (
        values.astype(kind)
        if kind in ("double", "single") and values.dtype.kind in "iu"
        else values
    )


def _inside(name: str, value: Any) -> Contents:
    if hasattr(value, "toarray"):
        return {name: Stored(value.shape, value.tocsc, value.nnz)}
    if type(value) is not np.ndarray or not value.size:  # Objects and function handles.
        return {}
    if value.dtype.kind in "biufc":
        return {name: Stored(value.shape, lambda: value)}
    arrays: Contents = {}
    for field in value.dtype.names or ():
        column = value[field]
        arrays |= _inside(f"{name}.{field}", column.item() if column.size == 1 else column)
    if value.dtype.kind == "O":
        arrays = cells(name, [_inside("", cell) for cell in value.ravel(order="F")])
    return arrays


@contextlib.contextmanager
def contents(file: IO[bytes], wanted: Wanted) -> Iterator[Contents]:
    head = file.read(516)
    file.seek(0)
    if _HDF5 in (head[:4], head[512:]):
        from tasks.files import matlab73

        with matlab73.contents(file, wanted) as found:
            yield found
        return
    if head.startswith(b"#") or (head.strip() and not head.strip(b"0123456789+-.eE \t\r\n")):
        raise Refusal("this is text, not MATLAB's own format. Save it with save -v7.")
    from scipy.io import whosmat

    arrays: Contents = {}
    variables = whosmat(file)
    # The size of what these hold is not in their headers.
    if any(kind not in _NUMERIC for *_, kind in variables):
        require_memory(2 * unpacked_size(file), "its structures, cells and arrays")
    for name, shape, kind in variables:
        if name.startswith("__"):  # MATLAB's own workspace.
            continue
        if kind in _NUMERIC and math.prod(shape):
            arrays[name] = Stored(shape, partial(_numbers, file, name, kind))
        elif kind in ("struct", "cell", "sparse"):
            require_room(shape, shape[-1] if kind == "sparse" else None)
            arrays |= _inside(name, _variable(file, name))
    yield arrays
