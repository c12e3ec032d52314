"""The record that a run or a merge leaves in its store."""

import datetime
import functools
import importlib.metadata
import platform
from typing import Any

from campaign.worker.identity import SOURCE, VERSION

#: The libraries whose versions can affect the numbers in a store, or how it is written and read.
_LIBRARIES = ("numpy", "scipy", "numba", "dask", "distributed", "zarr", "xarray")


@functools.cache
def _versions() -> dict[str, str]:
    """The versions of this package, of Python and of the libraries."""
    ours = {"polarphase": VERSION, "source": SOURCE, "python": platform.python_version()}
    return ours | {name: importlib.metadata.version(name) for name in _LIBRARIES}


def provenance(command: str, cluster: str) -> dict[str, Any]:
    """The record of a "run" or a "merge" that starts now, on this kind of cluster."""
    now = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
    return {"time": now, "command": command, "cluster": cluster, "versions": _versions()}
