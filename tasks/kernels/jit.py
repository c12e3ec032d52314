"""The decorators and argument types that all kernels share.

Callers make the arrays that a kernel writes, because making an array inside a kernel compiles a
part of NumPy along with it. With NUMBA_DISABLE_JIT=1 the kernels run as plain Python, so they must
mean the same there: a divisor that may be zero must be a NumPy number, for example.
"""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import is_jitted, register_jitable
from numpy.typing import NDArray

from tasks.kernels import cache

Complex = NDArray[np.complex128]
Real = NDArray[np.float64]
Index = NDArray[np.int64]
Mask = NDArray[np.bool_]

#: These flags let the compiler reorder sums, so that loops vectorise. NaN and infinity still work.
_REORDER_SUMS = {"reassoc", "contract", "nsz"}
#: The `fastmath` flags for a running maximum, which vectorises only if no value can be NaN.
ASSUME_NO_NAN = _REORDER_SUMS | {"nnan"}
#: Added to a divisor that may be zero. It is too small to change any other divisor.
TINY = 1e-300


def read_only(dtype: Any, ndim: int = 1) -> Any:
    """The type of a C-contiguous array that is only read. A writable array converts to it."""
    return types.Array(dtype, ndim, "C", readonly=True)


# The types of the arguments that kernels only read.
INT = types.int64
FLOAT = types.float64
BOOL = types.boolean
COMPLEX = read_only(types.complex128)
REAL = read_only(types.float64)
INDEX = read_only(types.int64)
MASK = read_only(types.boolean)
EDGES = read_only(types.int64, 2)
MATRIX = read_only(types.complex128, 2)

# The types of the arguments that kernels write.
COMPLEX_OUT = types.complex128[::1]
REAL_OUT = types.float64[::1]
MASK_OUT = types.boolean[::1]
ROWS = types.float64[:, ::1]


def helper(function: Callable[..., Any]) -> Any:
    """Let kernels call this function. It is compiled into each, for the types that it passes."""
    return register_jitable(error_model="numpy", fastmath=_REORDER_SUMS)(function)


def kernel(
    *signatures: tuple[Any, ...], fastmath: set[str] | bool = _REORDER_SUMS
) -> Callable[[Callable[..., Any]], Any]:
    """Compile a function now, for exactly these argument types, through the cache if there is one.

    Both Python and other kernels can call the result.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}

    def decorate(function: Callable[..., Any]) -> Any:
        copy = cache.source_copy(Path(function.__code__.co_filename))
        if copy is not None:
            # This makes Numba keep the compiled code with the copy. See `cache` for the reason.
            function.__code__ = function.__code__.replace(co_filename=str(copy))
            # A damaged file is deleted, and the second attempt writes it again. On a full disk both
            # attempts fail. An error in the kernel itself is raised by the compiling below.
            for _ in range(2):
                with contextlib.suppress(Exception):
                    return numba.njit(list(signatures), cache=True, **options)(function)
                cache.discard(copy, function.__name__)
        compiled = numba.njit(list(signatures), **options)(function)
        if is_jitted(compiled):
            return compiled
        # Compiled code does not warn of an overflow or a division by zero, so neither does this.
        return np.errstate(all="ignore")(function)

    return decorate
