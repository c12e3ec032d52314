"""SciPy's BLAS and LAPACK, for kernels to call. This compiles nothing, unlike `numpy.dot`."""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

#: Not transposed, transposed, conjugated and transposed, and lower triangular.
N, T, C, L = b"NTCL"


def _fortran(library: str, name: str) -> Any:
    """SciPy's routine of this name, in the precision of the first array that it is given."""
    for prefix in "cz":
        address = get_cython_function_address(f"scipy.linalg.cython_{library}", prefix + name)
        binding.add_symbol(f"{__name__}.{prefix}{name}", address)

    def call(typing: Any, *given: Any) -> Any:
        kind = next(one.dtype for one in given if isinstance(one, types.Array))

        def by_reference(context: Any, builder: Any, value: Any, old: Any) -> Any:
            if isinstance(old, types.Array):
                return context.make_array(old)(context, builder, value).data
            # The low byte of a whole number serves as a character, and the real part of a
            # complex one as a real.
            new = types.int32 if isinstance(old, types.Integer) else kind
            return cgutils.alloca_once_value(builder, context.cast(builder, value, old, new))

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            values = zip(cgutils.unpack_tuple(builder, arguments[0]), given, strict=True)
            pointers = [
                builder.bitcast(by_reference(context, builder, *pair), cgutils.voidptr_t)
                for pair in values
            ]
            shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(given))
            symbol = f"{__name__}.{'c' if kind == types.complex64 else 'z'}{name}"
            builder.call(cgutils.get_or_insert_function(builder.module, shape, symbol), pointers)
            return context.get_dummy_value()

        return types.void(types.StarArgTuple.from_types(given)), generate

    return intrinsic(call)


gemv, herk, trsv = (_fortran("blas", name) for name in ("gemv", "herk", "trsv"))
potrf = _fortran("lapack", "potrf")
