"""A part that is passed as a function, from a script or a notebook. It is sent as a pickle."""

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

from campaign.spec.own.sources import OUR_PACKAGES, is_installed

#: The types whose `repr` says all about a value.
_SIMPLE_TYPES = (type(None), type(...), bool, int, float, complex, str, bytes)
#: The pickle protocol by which any other object is described. Another would change the hashes.
_PROTOCOL = 4
#: The class of a function under `lru_cache`, for which Python has no public name.
_CachedFunction: Any = type(functools.lru_cache(abs))

# A function may refer to a `Spec`, and then its hash takes in the names of the classes and the
# attributes inside that. Stores keep the hash, so what has been renamed is hashed as before.
_FORMER_CLASS_NAMES = {
    "SourceCode": "Sources",
    "PickledFunction": "Pickled",
    "ModuleText": "Module",
}
_FORMER_ATTRIBUTE_NAMES: dict[str, dict[str, str | None]] = {
    "Spec": {
        "origin": "_origin",
        "name": "_name",
        "parts": "_parts",
        "top_up_blocks": None,
        "array_trials": None,
    },
    "Entry": {"description": None},
    "Instance": {"point": None},
    "SourceCode": {"_data_folder": "_mirror", "_imported": "_loaded"},
    "ModuleText": {"is_package": "package"},
}


@dataclass(eq=False)
class PickledFunction:
    """A function as a pickle, with a hash of its code and of all that it refers to."""

    payload: bytes
    hash: str
    _function: Callable[..., Any] | None = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the function itself, which plain pickle may be unable to send."""
        return vars(self) | {"_function": None}

    @contextlib.contextmanager
    def opened(self, data_folder: Path | None = None) -> Iterator[Callable[..., Any]]:
        """Give the function. Only `SourceCode.opened` has a use for `data_folder`."""
        if self._function is None:
            self._function = pickle.loads(self.payload)
        yield self._function


def _names_used(code: CodeType) -> set[str]:
    """The global and attribute names that some code mentions, with its nested functions."""
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names |= _names_used(constant)
    return names


def _is_ours(cls: type) -> bool:
    """Whether a class belongs to this project."""
    return cls.__module__.partition(".")[0] in OUR_PACKAGES


def _with_former_names(cls: type, state: dict[str, Any]) -> dict[str, Any]:
    """An object's attributes under their former names. One that had no name then is left out."""
    former = _FORMER_ATTRIBUTE_NAMES[cls.__name__]
    renamed = {former.get(name, name): attribute for name, attribute in state.items()}
    return {name: attribute for name, attribute in renamed.items() if name is not None}


class _FunctionDescriber:
    """Describes a function by nested lists, which change whenever its behaviour may have changed.

    A description covers the function's code and all that it refers to. It uses the bytecode, since
    the source may be absent, or may have been edited after it was imported. Stores keep the hash
    of a description, so any change to its form would make them refuse the user's functions.
    """

    def __init__(self) -> None:
        #: The user's modules that have been met.
        self.users_modules: set[ModuleType] = set()
        #: The objects that have been met. Holding them keeps their ids from being used again.
        self._seen: dict[int, Any] = {}

    def is_users(self, module_name: str | None) -> bool:
        """Whether a module is the user's, not a library's. If so, it joins `users_modules`."""
        module = sys.modules.get(module_name or "")
        if module is None or module_name == "__main__":
            return True
        path = getattr(module, "__file__", None)
        if not path or is_installed(path) or module.__name__.partition(".")[0] in OUR_PACKAGES:
            return False
        self.users_modules.add(module)
        return True

    def describe(self, value: Any, used: frozenset[str] = frozenset()) -> Any:
        """Describe any value. `used` holds the names that the code which refers to it mentions."""
        if isinstance(value, _SIMPLE_TYPES):
            return repr(value)
        if isinstance(value, ModuleType):
            return self._describe_module(value, used)
        if isinstance(value, tuple):
            return [self.describe(item, used) for item in value]
        if isinstance(value, set | frozenset):
            return sorted(repr(self.describe(item)) for item in value)
        if id(value) in self._seen:
            return "again"
        self._seen[id(value)] = value
        return self._describe_object(value, used)

    def _describe_module(self, module: ModuleType, used: frozenset[str]) -> Any:
        """A module's name and, if it is the user's, those of its members that are `used`."""
        members = []
        if self.is_users(module.__name__):
            for name in sorted(used & vars(module).keys()):
                member = vars(module)[name]
                if member is not module:
                    members.append((name, self.describe(member, used - {name})))
        return module.__name__, members

    def _describe_object(self, value: Any, used: frozenset[str]) -> Any:
        """Describe an object that may refer to itself, the first time that it is met."""
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()
        if isinstance(value, list):
            return self.describe(tuple(value), used)
        if isinstance(value, dict):
            return self.describe(tuple(value.items()), used)
        if isinstance(value, CodeType):
            signature = (value.co_varnames, value.co_argcount, value.co_kwonlyargcount)
            body = (value.co_code, value.co_exceptiontable, value.co_consts, value.co_names)
            return self.describe(signature + body)
        if isinstance(value, functools.partial):
            return self.describe((value.func, value.args, value.keywords))
        if isinstance(value, property):
            return self.describe((value.fget,))
        if isinstance(value, MethodType):
            return self.describe((value.__func__, value.__self__))
        if isinstance(value, FunctionType) and self.is_users(value.__globals__.get("__name__")):
            return self._describe_function(value)
        wrapped = inspect.getattr_static(value, "__wrapped__", None)
        if wrapped is not None:
            return self.describe(getattr(value, "__wrapped__", wrapped))
        if isinstance(value, type) and self.is_users(value.__module__):
            members = {
                name: member
                for name, member in vars(value).items()
                if callable(member) or not name.startswith("_")
            }
            return self.describe((value.__bases__, members))
        if isinstance(value, FunctionType) and "<locals>" in value.__qualname__:
            return self._describe_function(value)  # A library's closure may hold the user's values.
        if isinstance(value, type) and _is_ours(value):
            return _FORMER_CLASS_NAMES.get(value.__qualname__, value.__qualname__)
        if isinstance(value, type | FunctionType):
            return value.__qualname__
        return self._describe_state(value)

    def _describe_state(self, value: Any) -> Any:
        """Describe an object by what pickle would save of it, or else by its class's name."""
        try:
            reduced = value.__reduce_ex__(_PROTOCOL)
        except Exception:
            return type(value).__qualname__
        if isinstance(reduced, str):
            return self.describe(reduced)
        # A constructor, its arguments and a state come first. Iterators over items may follow.
        construction, iterators = reduced[:3], reduced[3:]
        if _is_ours(type(value)) and type(value).__name__ in _FORMER_ATTRIBUTE_NAMES:
            constructor, arguments, state = construction
            construction = (constructor, arguments, _with_former_names(type(value), state))
        items = [list(each) if isinstance(each, Iterator) else each for each in iterators]
        return self.describe((*construction, *items))

    def _describe_function(self, function: FunctionType) -> Any:
        """A function's code, its defaults, its closure and the globals that it mentions."""
        used = frozenset(_names_used(function.__code__))
        used_globals = {
            name: function.__globals__[name] for name in sorted(used & set(function.__globals__))
        }
        closure = []
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # The variable has no value yet.
                closure.append(cell.cell_contents)
        defaults = (function.__defaults__, function.__kwdefaults__)
        return self.describe((function.__code__, defaults, closure, used_globals), used)


def _with_cache(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    """Put `lru_cache` back around a function when it is unpickled."""
    return functools.lru_cache(**parameters)(function)


def _pickle(function: Callable[..., Any]) -> bytes:
    """Pickle a function as cloudpickle does, and also the caches that cloudpickle cannot send."""
    import cloudpickle

    class CachePickler(cloudpickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            # A cached function is pickled as its name, which means nothing outside the notebook.
            if isinstance(value, _CachedFunction):
                inner = value.__wrapped__
                is_local = "<locals>" in inner.__qualname__
                if is_local or _FunctionDescriber().is_users(inner.__module__):
                    return _with_cache, (inner, value.cache_parameters())
            # A cached property holds a lock, which cannot be pickled.
            if isinstance(value, functools.cached_property):
                return type(value), (value.func,), {"attrname": value.attrname}
            return super().reducer_override(value)

    file = io.BytesIO()
    CachePickler(file).dump(function)
    return file.getvalue()


def from_function(function: Callable[..., Any]) -> PickledFunction:
    """Hash and pickle a user's function. Raises ValueError if it cannot be sent to workers."""
    import cloudpickle

    describer = _FunctionDescriber()
    digest = hashlib.sha256(ascii(describer.describe(function)).encode()).hexdigest()
    # The user's own modules are pickled by value, since workers may not have them.
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [module for module in describer.users_modules if module.__name__ not in registered]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return PickledFunction(_pickle(function), digest, function)
    except Exception as error:
        raise ValueError(
            f"it cannot be sent to workers ({error}). Remove that object from what the function "
            'refers to, or put the function in a file and name it as "file.py:function".'
        ) from None
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
