"""What the reader of every format returns: named arrays, each sized before it is loaded.

A small file can unpack to more than the machine's memory. Knowing each shape first lets us refuse
such an array, and list a file's arrays without loading any.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from tasks.machine import free_memory

#: The most memory that one value takes while it is read. It is held as it was stored, and twice
#: more as a complex number of 16 bytes while it is converted.
BYTES_PER_VALUE = 48
#: Up to this many bytes are read without asking the system how much memory is free.
_ALWAYS_FITS = 1 << 20
#: The names that programs give to the two fields of a complex number that is saved as a record.
_COMPLEX_FIELD_NAMES = (("real", "imag"), ("re", "im"), ("r", "i"), ("real", "imaginary"))


class UnreadableFile(ValueError):
    """A file is refused, with a message that gives the cause and the fix.

    The user is shown this message as it is. Any other exception is reported as a damaged file.
    """


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `read_array` that change how a format is read. It says what each means."""

    integers: bool = False
    gaps: bool = False
    picture: bool = False


@dataclass(frozen=True)
class LazyArray:
    """One array of a file, which `load` reads.

    A sparse matrix has a `sparse_size`: the number of values that loading it puts in memory.
    """

    shape: tuple[int, ...]
    load: Callable[[], Any]
    sparse_size: int | None = None


#: A file's arrays by name. The name "" stands for the whole file, where that is one array.
Contents = dict[str, LazyArray]
#: The shape of an array that is listed by its name, but cannot be loaded.
UNKNOWN_SHAPE = (0,)


def already_loaded(values: NDArray[Any]) -> LazyArray:
    """The entry for an array that is in memory."""
    return LazyArray(values.shape, lambda: values)


def unreadable(message: str) -> LazyArray:
    """An entry that is listed, but raises this message if it is loaded."""

    def load() -> NoReturn:
        raise UnreadableFile(message)

    return LazyArray(UNKNOWN_SHAPE, load)


def stacked(arrays: Sequence[LazyArray]) -> LazyArray | None:
    """The arrays along a new first axis, or None unless they are dense and have one shape."""
    shapes = {array.shape for array in arrays}
    if len(shapes) != 1 or any(array.sparse_size is not None for array in arrays):
        return None
    shape = (len(arrays), *arrays[0].shape)
    return LazyArray(shape, lambda: np.stack([array.load() for array in arrays]))


def _complex_fields(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    """The names of the real and the imaginary field, if this type is a record of just those."""
    if dtype.names is None or len(dtype.names) != 2:
        return None
    names = {name.lower(): name for name in dtype.names if dtype[name].kind in "iuf"}
    for real, imaginary in _COMPLEX_FIELD_NAMES:
        if {real, imaginary} == set(names):
            return names[real], names[imaginary]
    return None


def is_numeric(dtype: np.dtype[Any]) -> bool:
    """Whether this type holds numbers. A record of a real and an imaginary field counts as one."""
    return dtype.kind in "biufc" or _complex_fields(dtype) is not None


def records_to_complex(array: NDArray[Any]) -> NDArray[Any]:
    """Convert records of a real and an imaginary field. Any other array is returned as it is."""
    fields = _complex_fields(array.dtype)
    if fields is None:
        return array
    real, imaginary = fields
    values = np.empty(array.shape, np.complex128)
    values.real = array[real]
    values.imag = array[imaginary]
    return values


def require_memory(size: int, what: str) -> None:
    """Raise UnreadableFile about `what`, unless `size` bytes of memory are free."""
    if size <= _ALWAYS_FITS:
        return
    free = free_memory()
    if size > free:
        raise UnreadableFile(
            f"{what} would take {size / 2**30:,.1f} GiB of memory to read, and {free / 2**30:,.1f} "
            "GiB are free. Save the part that you need, or use a larger machine."
        )


def require_memory_for_array(shape: tuple[int, ...], sparse_size: int | None = None) -> None:
    """Raise UnreadableFile, unless an array of this shape can be read in the free memory."""
    # Python's integers are multiplied, because NumPy's could overflow on a damaged shape.
    count = math.prod(map(int, shape)) if sparse_size is None else sparse_size
    require_memory(count * BYTES_PER_VALUE, f"an array of shape {shape}")
