"""Array types, and the checks that turn a user's input into them."""

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

#: Arrays of complex numbers, of real numbers, of indices and of truth values.
Complex = NDArray[np.complex128]
Real = NDArray[np.float64]
Index = NDArray[np.int64]
Mask = NDArray[np.bool_]


def finite_array(value: ArrayLike, name: str) -> NDArray[Any]:
    """Return `value` as an array of finite numbers, or raise a ValueError about `name`."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Fill them in or leave them out.")
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} is ragged. Give every row the same length.") from None
    if array.dtype.kind not in "biufc":
        raise ValueError(f"{name} must hold numbers, not {array.dtype} values.")
    finite = np.isfinite(array)
    if not finite.all():
        bad_indices = np.argwhere(~np.atleast_1d(finite))
        raise ValueError(
            f"{name} has {len(bad_indices)} NaN or infinite value(s), the first at index "
            f"{', '.join(map(str, bad_indices[0]))}. Every value must be finite."
        )
    return array


def complex_vector(value: ArrayLike, length: int, name: str) -> Complex:
    """Return `value` as `length` finite complex numbers, or raise a ValueError about `name`."""
    array = finite_array(value, name)
    if array.shape != (length,):
        raise ValueError(
            f"{name} has shape {array.shape}, but must be a vector of length M = {length}."
        )
    return np.ascontiguousarray(array, dtype=np.complex128)


def whole_number(value: float, name: str, least: int) -> int:
    """Return `value` as an int of at least `least`, or raise a ValueError about `name`."""
    finite = isinstance(value, numbers.Real) and math.isfinite(value)
    if not (finite and value == int(value) and value >= least):
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def squared_modulus(values: Complex) -> Real:
    """abs(values)**2, with no square root."""
    return values.real**2 + values.imag**2


def norm(values: NDArray[Any]) -> float:
    """The Euclidean norm, without the microseconds that `numpy.linalg.norm` spends on options."""
    return float(np.vdot(values, values).real) ** 0.5
