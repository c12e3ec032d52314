"""Compiled loops, loaded on first use.

Importing Numba takes half a second, which checking a spec or printing help should not pay. So
callers write `kernels.name(...)`, and the first such call loads all that are in common use. Each
kernel has explicit signatures: loading is the only time that anything compiles.
"""

import importlib
from typing import Any

from tasks.kernels import cache

#: What drawing an instance and Procedure A need. A module follows those that it links to.
BASIC = ("edges", "forest", "graph", "cholesky", "normals")
#: What every other solver may need.
COMMON = ("vectors", *BASIC, "losses", "lanczos", "descent", "starts", "screen")
# Each of these serves one or two solvers, which call it on every run and so when they warm up.
_RARE = dict.fromkeys(("beyond_discs", "lifted_intensities", "lifted_weigh"), "lifted")
#: What a user's own code might call.
EVERY = (*COMMON, "lifted", "kaczmarz")


def load(modules: tuple[str, ...] = COMMON) -> None:
    """Read the kernels of these modules from the cache, compiling any that are not there."""
    cache.fill(modules)
    for name in modules:
        module = importlib.import_module(f"{__name__}.{name}")
        globals().update({kernel: getattr(module, kernel) for kernel in module.__all__})


def __getattr__(name: str) -> Any:
    if not name.startswith("_") and name not in (*EVERY, "blas", "jit", "pipeline"):
        load((_RARE[name],) if name in _RARE else COMMON)
        if name in globals():
            return globals()[name]
    raise AttributeError(name)
