"""NumPy's .npz, a zip of .npy files, and the sparse matrix that SciPy saves as one."""

import contextlib
import math
import zipfile
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

from tasks.files import npy
from tasks.files.stored import Contents, Stored, Wanted, is_numeric, refused, require_memory


def _load(archive: zipfile.ZipFile, member: str) -> Any:
    with archive.open(member) as file:
        return npy.load(file)


def _sparse(file: IO[bytes], archive: zipfile.ZipFile, arrays: Contents) -> Stored:
    import scipy.sparse

    require_memory(3 * sum(member.file_size for member in archive.infolist()), "the sparse matrix")
    shape = tuple(map(int, arrays["shape"].load()))

    def load() -> Any:
        file.seek(0)
        matrix = scipy.sparse.load_npz(file)
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
        return matrix.tocsr()

    return Stored(shape, load, math.prod(arrays["data"].shape) + shape[0])


@contextlib.contextmanager
def contents(file: IO[bytes], wanted: Wanted) -> Iterator[Contents]:
    with zipfile.ZipFile(file) as archive:
        arrays: Contents = {}
        for member in archive.namelist():
            if (name := member.removesuffix(".npy")) == member:
                continue
            with archive.open(member) as opened:
                shape, dtype = npy.header(opened)
            if is_numeric(dtype):
                arrays[name] = Stored(shape, partial(_load, archive, member))
            elif dtype.hasobject:
                arrays[name] = refused(
                    f"{name} is a pickle, and pickles are never loaded. Save a numeric array."
                )
        if {"data", "shape"} <= set(arrays) and "format.npy" in archive.namelist():
            arrays = {"": _sparse(file, archive, arrays)}
        yield arrays
