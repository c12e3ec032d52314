"""What every format gives: arrays whose size is known before they are unpacked."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from tasks.machine import free_memory

#: A value is held as it was stored, and then twice as a complex number while it is converted.
BYTES_A_VALUE = 48
_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"), ("real", "imaginary"))


class Refusal(ValueError):
    """A message of ours, with a cause and a fix, and not a library's."""


@dataclass(frozen=True)
class Wanted:
    """What the caller knows of the array. `read_array` says what each means."""

    integers: bool = False
    gaps: bool = False
    picture: bool = False


@dataclass(frozen=True)
class Stored:
    """One array of a file. `held` counts the values that `load` makes, if not all of `shape`."""

    shape: tuple[int, ...]
    load: Callable[[], Any]
    held: int | None = None


Contents = dict[str, Stored]


def refused(message: str) -> Stored:
    """An entry that is listed, but cannot be had."""

    def load() -> NoReturn:
        raise Refusal(message)

    return Stored((0,), load)


def stacked(parts: Sequence[Stored]) -> Stored | None:
    """The parts along a new first axis, if they have one shape."""
    if len({part.shape for part in parts}) != 1 or any(part.held is not None for part in parts):
        return None
    return Stored((len(parts), *parts[0].shape), lambda: np.stack([p.load() for p in parts]))


def cells(name: str, inside: list[Contents]) -> Contents:
    """A stack, if each cell is an array of one shape; otherwise `name.1`, `name.2` and so on."""
    if all("" in cell for cell in inside) and (stack := stacked([cell[""] for cell in inside])):
        shape = tuple(n for n in stack.shape if n != 1)
        return {name: Stored(shape, lambda: stack.load().reshape(shape))}
    return {f"{name}.{k}{key}": cell[key] for k, cell in enumerate(inside, 1) for key in cell}


def _complex_fields(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    names = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    for real, imaginary in _PARTS:
        if len(dtype.names or ()) == 2 and {real, imaginary} == set(names):
            return names[real], names[imaginary]
    return None


def is_numeric(dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "biufc" or _complex_fields(dtype) is not None


def joined(array: NDArray[Any]) -> NDArray[Any]:
    """Complex numbers for records of a real and an imaginary part; any other array as it is."""
    if not (fields := _complex_fields(array.dtype)):
        return array
    values = np.empty(array.shape, np.complex128)
    values.real, values.imag = array[fields[0]], array[fields[1]]
    return values


def require_memory(size: int, what: str) -> None:
    if size > 1 << 20 and size > (free := free_memory()):
        raise Refusal(
            f"{what} would take {size / 2**30:,.1f} GiB of memory to read, and {free / 2**30:,.1f} "
            "GiB are free. Save the part that you need, or use a larger machine."
        )


def require_room(shape: tuple[int, ...], held: int | None = None) -> None:
    count = math.prod(map(int, shape)) if held is None else held
    require_memory(count * BYTES_A_VALUE, f"an array of shape {shape}")
