"""Compiled loops, loaded on first use.

Importing Numba takes half a second, which checking a spec or printing help should not pay. So
callers write `kernels.name(...)`, and the first such call loads them all. Each kernel has explicit
signatures: loading is the only time that anything compiles.
"""

import importlib
from typing import Any

from tasks.kernels import cache

_MODULES = ("edges", "fitting", "graph", "lanczos", "normals", "screen")


def load() -> None:
    """Compile every kernel, or read it from the cache."""
    with cache.compiling():
        for name in _MODULES:
            module = importlib.import_module(f"{__name__}.{name}")
            globals().update({kernel: getattr(module, kernel) for kernel in module.__all__})


def __getattr__(name: str) -> Any:
    if not name.startswith("_") and name not in (*_MODULES, "jit"):
        load()
        if name in globals():
            return globals()[name]
    raise AttributeError(name)
