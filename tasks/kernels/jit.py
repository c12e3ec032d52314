"""The decorators and argument types that all kernels share.

They are shaped by what Numba is slow to compile. Making an array in a kernel compiles part of NumPy
along with it, so callers make the arrays. Calling a jitted function compiles it again inside the
caller, so only the smallest are called that way, as a `helper`, and the rest are `linked`.
"""

import contextlib
import zlib
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import intrinsic
from numpy.typing import NDArray

from tasks.kernels import cache, pipeline

Complex = NDArray[np.complex128]
Real = NDArray[np.float64]
Index = NDArray[np.int64]
Mask = NDArray[np.bool_]

# Reordering sums lets loops vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "pipeline_class": pipeline.Lean,
    "no_cfunc_wrapper": True,
    "no_rewrites": True,  # They serve array expressions, and indexing a mixed tuple.
    "_nrt": False,  # No arrays are made, so none needs its references counted.
}
#: As `fastmath`, for a running maximum, which vectorises only if no value is NaN.
FINITE = _OPTIONS["fastmath"] | {"nnan"}
_HARMLESS = (Conversion.exact, Conversion.promote, Conversion.safe)


def read_only(dtype: Any, ndim: int = 1) -> Any:
    """A C-contiguous array that is only read; writable ones convert to it."""
    return types.Array(dtype, ndim, "C", readonly=True)


COMPLEX, REAL = read_only(types.complex128), read_only(types.float64)
INDEX, MASK, EDGES = read_only(types.int64), read_only(types.boolean), read_only(types.int64, 2)
COMPLEX_OUT, REAL_OUT, ROWS = types.complex128[::1], types.float64[::1], types.float64[:, ::1]
INT, FLOAT, BOOL = types.int64, types.float64, types.boolean


def helper(function: Callable[..., Any]) -> Any:
    """A few lines that are compiled into each kernel that calls them."""
    options: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}
    return numba.njit(**options)(function)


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


def kernel(*signatures: tuple[Any, ...], **changes: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compile now for exactly these argument types, through the cache if there is one.

    `changes` are to Numba's options, as in `fastmath=False`.
    """
    options = _OPTIONS | changes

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


def routine(*signatures: tuple[Any, ...]) -> Callable[[Callable[..., Any]], Any]:
    """A kernel that only other kernels call."""
    return lambda function: linked(kernel(*signatures, no_cpython_wrapper=True)(function))


def linked(compiled: Any) -> Any:
    """A kernel in the form that others call it: by its address, as one object file calls another.

    A complex vector may be passed for a real one, which then holds its parts in turn, and back.
    """
    symbols = {}
    for version in compiled.overloads.values():
        digest = zlib.crc32(str(version.signature).encode())
        name = f"{compiled.__module__}.{compiled.__name__}.{digest}"
        address = version.library.get_pointer_to_function(version.fndesc.llvm_func_name)
        binding.add_symbol(name, address)
        symbols[name] = version.signature

    def call(typing: Any, *given: Any) -> Any:
        # The closure keeps `compiled`, and so its machine code, alive.
        for name, wanted in symbols.items():
            if len(given) == compiled.py_func.__code__.co_argcount and all(
                _regrouped(a, b) or typing.can_convert(a, b) in _HARMLESS
                for a, b in zip(given, wanted.args, strict=True)
            ):
                return wanted.return_type(types.StarArgTuple.from_types(given)), _call(name, wanted)
        return None

    call.__name__ = compiled.__name__
    return intrinsic(call)


def _regrouped(given: Any, wanted: Any) -> bool:
    both = isinstance(given, types.Array) and isinstance(wanted, types.Array)
    return both and {given.dtype, wanted.dtype} == {types.complex128, types.float64}


def _call(name: str, wanted: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = zip(cgutils.unpack_tuple(builder, arguments[0]), signature.args[0], strict=True)
        values = [
            (_regroup if _regrouped(old, new) else type(context).cast)(
                context, builder, value, old, new
            )
            for (value, old), new in zip(given, wanted.args, strict=True)
        ]
        convention, result = context.call_conv, wanted.return_type
        shape = convention.get_function_type(result, wanted.args)
        callee = cgutils.get_or_insert_function(builder.module, shape, name)
        # Kernels raise nothing, so the status is not read.
        return convention.call_function(builder, callee, result, wanted.args, values)[1]

    return generate


def _regroup(context: Any, builder: Any, value: Any, old: Any, new: Any) -> Any:
    source = context.make_array(old)(context, builder, value)
    view = context.make_array(new)(context, builder)
    one, size = (context.get_constant(types.intp, k) for k in (1, new.dtype.bitwidth // 8))
    length = (builder.shl if new.dtype == types.float64 else builder.lshr)(source.nitems, one)
    data = builder.bitcast(source.data, view.data.type)
    context.populate_array(
        view, data=data, shape=[length], strides=[size], itemsize=size, meminfo=None
    )
    return view._getvalue()
