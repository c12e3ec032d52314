"""Loops that Numba compiles, loaded on first use.

Importing Numba takes half a second, which checking a spec or printing help should not pay. So
callers write `kernels.name(...)`, and the first such call loads all kernels that are in common use.
Each kernel has explicit signatures, so nothing is compiled after loading.

To step through a kernel in a debugger, set the environment variable NUMBA_DISABLE_JIT=1.
"""

import importlib
from typing import Any

from tasks.kernels import cache

# Two processes compile the modules of a list, each taking the next. So a module stands well after
# those that it imports, or both would compile them. Small modules come last, so both end together.
#: The modules that drawing an instance and Procedure A need.
BASIC = ("edges", "vectors", "normals", "forest", "cholesky", "graph")
#: The modules that any other solver may need.
COMMON: tuple[str, ...] = (
    "edges",
    "vectors",
    "dense",
    "losses",
    "forest",
    "lanczos",
    "descent",
    "screen",
    "starts",
)
COMMON += ("cholesky", "graph", "normals")
#: The modules that a user's own code might call.
EVERY = (*COMMON, "lifted", "kaczmarz")
#: Only the convex solvers call these. They do so in every solve, so their warm-up loads them.
_LIFTED_KERNELS = ("beyond_discs", "lifted_intensities", "lifted_weigh")


def load(modules: tuple[str, ...] = COMMON) -> None:
    """Read the kernels of these modules from the cache, and compile any that are not there."""
    cache.fill(modules)
    for name in modules:
        module = importlib.import_module(f"{__name__}.{name}")
        globals().update({kernel: getattr(module, kernel) for kernel in module.__all__})


def __getattr__(name: str) -> Any:
    """Load a kernel when it is first asked for."""
    is_submodule = name in (*EVERY, "jit")
    if not name.startswith("_") and not is_submodule:
        load(("lifted",) if name in _LIFTED_KERNELS else COMMON)
        if name in globals():
            return globals()[name]
    raise AttributeError(name)
