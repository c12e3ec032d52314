"""NumPy's .npy and .npz, and the sparse matrix that SciPy saves as a .npz. No pickle is loaded."""

import contextlib
import math
import zipfile
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from tasks.files.contents import (
    Contents,
    LazyArray,
    ReadOptions,
    UnreadableFile,
    is_numeric,
    require_memory,
    unreadable,
)

#: A sparse matrix is allowed this many times its saved size in memory: it is loaded, converted to
#: rows, and may be copied on the way.
_SPARSE_COPIES = 3


@contextlib.contextmanager
def _explaining_damage() -> Iterator[None]:
    """Turn any exception into UnreadableFile, since a damaged header can raise almost anything."""
    try:
        yield
    except Exception as error:
        raise UnreadableFile(
            f"this is not a whole .npy file of plain numbers, and pickles are never loaded "
            f"({error}). Save a numeric array with numpy.save."
        ) from None


def _read_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """The shape and type of the array in a .npy file."""
    with _explaining_damage():
        if npy.read_magic(file) == (1, 0):
            shape, _, dtype = npy.read_array_header_1_0(file)
        else:
            shape, _, dtype = npy.read_array_header_2_0(file)
    return shape, dtype


def _load_npy(file: IO[bytes]) -> NDArray[Any]:
    """The array in a .npy file."""
    with _explaining_damage():
        return npy.read_array(file, allow_pickle=False)


@contextlib.contextmanager
def open_npy(file: IO[bytes], options: ReadOptions) -> Iterator[Contents]:
    """The one array of a .npy file."""
    shape, dtype = _read_header(file)
    # An array of objects is refused when it is loaded, with a message about pickles.
    if not (is_numeric(dtype) or dtype.hasobject):
        raise UnreadableFile(
            f"the array must hold numbers, not {dtype} values. Save a numeric one."
        )
    file.seek(0)
    yield {"": LazyArray(shape, partial(_load_npy, file))}


def _load_member(archive: zipfile.ZipFile, member: str) -> NDArray[Any]:
    """The array in one .npy file of a .npz archive."""
    with archive.open(member) as file:
        return _load_npy(file)


def _sparse_matrix(file: IO[bytes], archive: zipfile.ZipFile, arrays: Contents) -> LazyArray:
    """The matrix that `scipy.sparse.save_npz` saved as these `arrays`."""
    import scipy.sparse

    saved_size = sum(member.file_size for member in archive.infolist())
    require_memory(_SPARSE_COPIES * saved_size, "the sparse matrix")
    shape = tuple(map(int, arrays["shape"].load()))

    def load() -> Any:
        file.seek(0)
        matrix = scipy.sparse.load_npz(file)
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
        return matrix.tocsr()

    # Beside its nonzero values, the matrix holds an index for each row.
    return LazyArray(shape, load, sparse_size=math.prod(arrays["data"].shape) + shape[0])


@contextlib.contextmanager
def open_npz(file: IO[bytes], options: ReadOptions) -> Iterator[Contents]:
    """The arrays of a .npz file, which is a zip archive of .npy files."""
    with zipfile.ZipFile(file) as archive:
        arrays: Contents = {}
        for member in archive.namelist():
            if not member.endswith(".npy"):
                continue
            name = member.removesuffix(".npy")
            with archive.open(member) as opened:
                shape, dtype = _read_header(opened)
            if is_numeric(dtype):
                arrays[name] = LazyArray(shape, partial(_load_member, archive, member))
            elif dtype.hasobject:
                arrays[name] = unreadable(
                    f"{name} is a pickle, and pickles are never loaded. Save a numeric array."
                )
        if {"data", "shape"} <= set(arrays) and "format.npy" in archive.namelist():
            arrays = {"": _sparse_matrix(file, archive, arrays)}
        yield arrays
