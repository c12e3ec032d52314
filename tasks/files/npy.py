"""NumPy's .npy. No pickle is ever loaded."""

import contextlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from tasks.files.stored import Contents, Refusal, Stored, Wanted, is_numeric


@contextlib.contextmanager
def _plain() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # A damaged header can raise almost anything.
        raise Refusal(
            f"this is not a whole .npy file of plain numbers, and pickles are never loaded "
            f"({error}). Save a numeric array with numpy.save."
        ) from None


def header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    with _plain():
        first = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    return shape, dtype


def load(file: IO[bytes]) -> NDArray[Any]:
    with _plain():
        return npy.read_array(file, allow_pickle=False)


@contextlib.contextmanager
def contents(file: IO[bytes], wanted: Wanted) -> Iterator[Contents]:
    shape, dtype = header(file)
    if not (is_numeric(dtype) or dtype.hasobject):
        raise Refusal(f"the array must hold numbers, not {dtype} values. Save a numeric one.")
    file.seek(0)
    yield {"": Stored(shape, lambda: load(file))}
