"""A part passed as a function, from a script or a notebook, carried as a pickle."""

import contextlib
import functools
import hashlib
import inspect
import io
import pickle
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from campaign.spec.own.sources import OURS, is_installed

_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes)


@dataclass(eq=False)
class Pickled:
    payload: bytes
    hash: str
    _function: Callable[..., Any] | None = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_function": None}

    @contextlib.contextmanager
    def opened(self, mirror: Path | None = None) -> Iterator[Callable[..., Any]]:
        if self._function is None:
            self._function = pickle.loads(self.payload)
        yield self._function


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


class _Description:
    """Text that changes when what a function does may have: its code and all that it refers to.

    It reads the bytecode, since the source may be absent, or edited since it was imported.
    """

    def __init__(self) -> None:
        self.modules: set[ModuleType] = set()
        self._seen: dict[int, Any] = {}

    def is_users(self, name: str | None) -> bool:
        module = sys.modules.get(name or "")
        if module is None or name == "__main__":
            return True
        path = getattr(module, "__file__", None)
        if not path or is_installed(path) or module.__name__.partition(".")[0] in OURS:
            return False
        self.modules.add(module)
        return True

    def of(self, value: Any, used: frozenset[str] = frozenset()) -> Any:
        """`used` holds the attribute names that the referring code mentions."""
        if isinstance(value, _PLAIN):
            return repr(value)
        if isinstance(value, ModuleType):
            mine = self.is_users(value.__name__)
            parts = {k: v for k, v in vars(value).items() if k in used and mine and v is not value}
            return value.__name__, [(k, self.of(parts[k], used - {k})) for k in sorted(parts)]
        if isinstance(value, tuple):
            return [self.of(item, used) for item in value]
        if isinstance(value, set | frozenset):
            return sorted(repr(self.of(item)) for item in value)
        if id(value) in self._seen:
            return "again"
        self._seen[id(value)] = value
        return self._compound(value, used)

    def _compound(self, value: Any, used: frozenset[str]) -> Any:
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()
        if isinstance(value, list | dict):
            return self.of(tuple(value.items() if isinstance(value, dict) else value), used)
        if isinstance(value, CodeType):
            signature = (value.co_varnames, value.co_argcount, value.co_kwonlyargcount)
            body = (value.co_code, value.co_exceptiontable, value.co_consts, value.co_names)
            return self.of((*signature, *body))
        if isinstance(value, functools.partial):
            return self.of((value.func, value.args, value.keywords))
        if isinstance(value, MethodType | property):
            parts = (
                (value.fget,) if isinstance(value, property) else (value.__func__, value.__self__)
            )
            return self.of(parts)
        if isinstance(value, FunctionType) and self.is_users(value.__globals__.get("__name__")):
            return self._function(value)
        if (inner := inspect.getattr_static(value, "__wrapped__", None)) is not None:
            return self.of(getattr(value, "__wrapped__", inner))
        if isinstance(value, type) and self.is_users(value.__module__):
            members = {k: v for k, v in vars(value).items() if callable(v) or k[0] != "_"}
            return self.of((value.__bases__, members))
        if isinstance(value, FunctionType) and "<locals>" in value.__qualname__:
            return self._function(value)
        if isinstance(value, type | FunctionType):
            return value.__qualname__
        try:
            state = value.__reduce_ex__(4)
        except Exception:
            return type(value).__qualname__
        return self.of(state if isinstance(state, str) else (*state[:3], *map(_listed, state[3:])))

    def _function(self, function: FunctionType) -> Any:
        used = frozenset(_names(function.__code__))
        scope = {
            name: function.__globals__[name] for name in sorted(used & set(function.__globals__))
        }
        cells = []
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):
                cells.append(cell.cell_contents)
        defaults = (function.__defaults__, function.__kwdefaults__)
        return self.of((function.__code__, defaults, cells, scope), used)


def _listed(items: Any) -> Any:
    return list(items) if isinstance(items, Iterator) else items


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def _dumps(function: Callable[..., Any]) -> bytes:
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            # A cached function pickles as its name, which means nothing outside the notebook.
            if isinstance(value, functools._lru_cache_wrapper):
                module = value.__wrapped__.__module__
                if _Description().is_users(module) or "<locals>" in value.__wrapped__.__qualname__:
                    return _cached, (value.__wrapped__, value.cache_parameters())
            if isinstance(value, functools.cached_property):  # It holds a lock.
                return type(value), (value.func,), {"attrname": value.attrname}
            return super().reducer_override(value)

    Pickler(file := io.BytesIO()).dump(function)
    return file.getvalue()


def from_function(function: Callable[..., Any]) -> Pickled:
    import cloudpickle

    description = _Description()
    digest = hashlib.sha256(ascii(description.of(function)).encode()).hexdigest()
    registered = cloudpickle.list_registry_pickle_by_value()
    # The user's own modules go by value, since workers may not have them.
    modules = [module for module in description.modules if module.__name__ not in registered]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return Pickled(_dumps(function), digest, function)
    except Exception as error:
        raise ValueError(
            f"it cannot be sent to workers ({error}). Remove that object from what the function "
            'refers to, or put the function in a file and name it as "file.py:function".'
        ) from None
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
