"""Many trials: from a spec, through Dask, to a Zarr store that xarray opens."""

import warnings
from importlib import import_module
from typing import TYPE_CHECKING, Any

from campaign.shadows import shadow

if TYPE_CHECKING:
    from campaign.driver.merging import merge
    from campaign.driver.replaying import Replay, replay
    from campaign.driver.runner import run
    from campaign.errors import InputError, RunError
    from campaign.spec import Spec
    from campaign.store.dataset import load
    from campaign.store.status import status

_HOMES = {
    "driver.merging": "merge",
    "driver.replaying": "Replay replay",
    "driver.runner": "run",
    "errors": "InputError RunError",
    "spec": "Spec",
    "store.dataset": "load",
    "store.status": "status",
}
_MODULES = {name: home for home, names in _HOMES.items() for name in names.split()}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    """Import on first use: the command line and the workers each need only a few names."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if line := shadow("tasks") or (name == "run" and shadow("analysis")):
        raise ImportError(line)
    if line := shadow("analysis"):  # Only a run needs it.
        warnings.warn(line, stacklevel=2)
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
