"""Many trials: from a spec, through Dask, to a Zarr store that xarray opens.

`run` computes a campaign, and `start` does so in the background. `load` opens its results, and
`status` says how far it has got. `merge` joins stores that were run apart, and `replay` runs one
stored trial again.
"""

from typing import Any

import lazy_loader

from _polarphase_shadowing import refuse_if_shadowed, warn_if_shadowed

# `__init__.pyi` lists the public names. Each is imported on first use, because the command line
# and the workers need only a few of them.
_import_name, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    if name in __all__:
        refuse_if_shadowed("tasks")
        if name in ("run", "start"):  # Only a run needs `analysis`, for the colours of its page.
            refuse_if_shadowed("analysis")
        else:
            warn_if_shadowed("analysis")
    return _import_name(name)
