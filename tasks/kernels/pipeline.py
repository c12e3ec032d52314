"""Numba's compiler, less what plain loops do not need, which is a fifth of its time.

An index into an array must not be negative: it does not count from the end.
"""

from typing import Any

from numba import types
from numba.core import cgutils, compiler, compiler_machinery, lowering, typed_passes

# These serve closures, `with`, `raise`, literals and array expressions, none of which kernels use.
_UNUSED = {
    "WithLifting",
    "InlineClosureLikes",
    "RewriteDynamicRaises",
    "MakeFunctionToJitFunction",
    "InlineInlinables",
    "FindLiterallyCalls",
    "LiteralUnroll",
    "LiteralPropagationSubPipelinePass",
    "InlineOverloads",
}


_SIGNATURES: dict[tuple[Any, ...], Any] = {}


class _Remembering:
    """A typing context that works out each operator on given types once, and not at every use."""

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        if getattr(getattr(function, "typing_key", None), "__module__", "") != "_operator":
            return self._context.resolve_function_type(function, arguments, keywords)
        if (key := (function, *arguments)) not in _SIGNATURES:
            _SIGNATURES[key] = self._context.resolve_function_type(function, arguments, keywords)
        return _SIGNATURES[key]


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _Typing(typed_passes.NopythonTypeInference):
    _name = "polarphase_typing"

    def run_pass(self, state: Any) -> bool:
        context = state.typingctx
        state["typingctx"] = _Remembering(context)
        try:
            return super().run_pass(state)
        finally:
            state["typingctx"] = context


def _members(kind: Any) -> list[Any]:
    return list(kind.types)


class _Lower(lowering.Lower):
    """Reads and writes an element through its address, and not through general indexing."""

    def _element(self, array: Any, index: Any) -> Any:
        kind, key, builder = self.typeof(array.name), self.typeof(index.name), self.builder
        keys = _members(key) if isinstance(key, types.BaseTuple) else [key]
        if not (isinstance(kind, types.Array) and kind.layout == "C" and len(keys) == kind.ndim):
            return None
        if not all(isinstance(one, types.Integer) for one in keys):
            return None
        value, whole = self.loadvar(index.name), self.loadvar(array.name)
        values = cgutils.unpack_tuple(builder, value) if keys != [key] else [value]
        offset, *others = (
            self.context.cast(builder, *pair, types.intp) for pair in zip(values, keys, strict=True)
        )
        model = self.context.data_model_manager[kind]
        for axis, position in enumerate(others, 1):
            side = builder.extract_value(model.get(builder, whole, "shape"), axis)
            offset = builder.add(builder.mul(offset, side), position)
        return builder.gep(model.get(builder, whole, "data"), [offset], inbounds=True)

    def lower_getitem(self, result: Any, expression: Any, array: Any, index: Any, call: Any) -> Any:
        if (address := self._element(array, index)) is None:
            return super().lower_getitem(result, expression, array, index, call)
        dtype = self.typeof(array.name).dtype
        value = self.context.unpack_value(self.builder, dtype, address)
        return self.context.cast(self.builder, value, dtype, result)

    def lower_setitem(self, array: Any, index: Any, given: Any, call: Any) -> Any:
        if (address := self._element(array, index)) is None:
            return super().lower_setitem(array, index, given, call)
        dtype, value = self.typeof(array.name).dtype, self.loadvar(given.name)
        value = self.context.cast(self.builder, value, self.typeof(given.name), dtype)
        return self.context.pack_value(self.builder, dtype, value, address)


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "polarphase_lowering"
    lowering_class = _Lower


class Lean(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        manager = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        ours = {typed_passes.NopythonTypeInference: _Typing, typed_passes.NativeLowering: _Lowering}
        manager.passes = [
            (ours.get(step, step), description)
            for step, description in manager.passes
            if step.__name__ not in _UNUSED
        ]
        manager.finalize()
        return [manager]
