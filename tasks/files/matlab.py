"""MATLAB's .mat up to version 7. A field is named `setup.A`, and a cell array is a stack."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import numpy as np

from tasks.files.matlab_tags import checked, unpacked_sizes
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
_HDF5 = b"\x89HDF"


def _variable(file: IO[bytes], place: int, name: str, kind: str) -> Any:
    from scipy.io import loadmat

    require_memory(3 * sum(unpacked_sizes(file)[place : place + 1]), name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # About the class of a sparse matrix.
        values = loadmat(checked(file, place), variable_names=[name])[name]
    # MATLAB saves whole doubles in the smallest type that holds them, which is no camera's.
    shrunk = kind in ("double", "single") and values.dtype.kind in "iu"
    return values.astype(kind) if shrunk else values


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
    for place, (name, shape, kind) in enumerate(whosmat(file)):
        if name.startswith("__"):  # MATLAB's own workspace.
            continue
        if kind in _NUMERIC and math.prod(shape):
            arrays[name] = Stored(shape, partial(_variable, file, place, name, kind))
        elif kind in ("struct", "cell", "sparse"):
            # The header does not say what these hold, so they are read now.
            require_room(shape, shape[-1] if kind == "sparse" else None)
            arrays |= _inside(name, _variable(file, place, name, kind))
    yield arrays
