"""The decorators and argument types that all kernels share."""

import contextlib
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from tasks.kernels import cache

Complex = NDArray[np.complex128]
Real = NDArray[np.float64]
Index = NDArray[np.int64]
Mask = NDArray[np.bool_]

# Reordering sums lets loops vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
}


def _input(dtype: Any, ndim: int = 1) -> Any:
    """A C-contiguous array that is only read; writable ones convert to it."""
    return types.Array(dtype, ndim, "C", readonly=True)


COMPLEX, REAL = _input(types.complex128), _input(types.float64)
INDEX, MASK = _input(types.int64), _input(types.boolean)
EDGES, REAL_MATRIX = _input(types.int64, 2), _input(types.float64, 2)
COMPLEX_OUT, TRIPLES = types.complex128[::1], types.int32[:, ::1]
INT, FLOAT, BOOL = types.int64, types.float64, types.boolean


def helper(function: Callable[..., Any]) -> Any:
    """A function that only kernels call; it is cached as part of them."""
    return numba.njit(**_OPTIONS)(function)


def _prefetch(typing: Any, array: Any, position: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        offset = context.cast(builder, arguments[1], position, types.intp)
        pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        shape = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [pointer], shape)
        address = builder.bitcast(builder.gep(data, [offset]), pointer)
        builder.call(hint, [address, word(0), word(3), word(1)])  # Read, keep close, data.
        return context.get_dummy_value()

    return types.void(array, position), generate


# prefetch(array, flat position) is only a hint to the processor, so any position is harmless.
prefetch: Any = intrinsic(_prefetch)


def kernel(
    *signatures: tuple[Any, ...], exact: bool = False
) -> Callable[[Callable[..., Any]], Any]:
    """Compile now for exactly these argument types, through the cache if there is one.

    With `exact`, arithmetic is rounded just as it is written.
    """
    options = _OPTIONS | {"fastmath": False} if exact else _OPTIONS

    def compile_(function: Callable[..., Any]) -> Any:
        folder = cache.folder()
        if folder is not None:
            config: Any = numba.config
            previous, config.CACHE_DIR = config.CACHE_DIR, str(folder)
            try:
                # A damaged file is dropped and written again. On a full disk both tries fail, and
                # the kernel is compiled without the cache. A fault in the kernel itself recurs.
                for _ in range(2):
                    with contextlib.suppress(Exception):
                        return numba.njit(list(signatures), cache=True, **options)(function)
                    with contextlib.suppress(OSError):
                        for path in folder.rglob(f"*.{function.__name__}-*.nb[ic]"):
                            path.unlink()
            finally:
                config.CACHE_DIR = previous
        return numba.njit(list(signatures), **options)(function)

    return compile_
