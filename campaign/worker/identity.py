"""Which code this is, so that the driver can check that every worker has the same."""

import hashlib
import importlib.metadata
from pathlib import Path

import _polarphase_shadowing
import tasks
from tasks import seeds

#: The folders of `campaign` that lie above `worker` in the layers, so that no sandbox imports them.
_DRIVER_ONLY = {"cli", "clusters", "driver", "monitor", "plan"}


def _version() -> str:
    """The installed version of polarphase."""
    try:
        return importlib.metadata.version("polarphase")
    except importlib.metadata.PackageNotFoundError:
        return "0+unknown"


def hashed_files() -> list[Path]:
    """Every source file of this project that a sandbox may import, and so can affect a trial."""
    files = [Path(_polarphase_shadowing.__file__)]
    for package in (Path(tasks.__file__).parent, Path(__file__).parents[1]):
        for path in sorted(package.rglob("*.py")):
            names = path.relative_to(package).with_suffix("").parts
            # Editors, notebooks and the kernels' cache leave copies, at paths that cannot be
            # imported. Those differ from one machine to another, and during a first run.
            is_module = all(name.isidentifier() for name in names)
            if is_module and names[0] not in _DRIVER_ONLY:
                files.append(path)
    return files


def _source_hash() -> str:
    """A hash of the source, since two checkouts that differ may well share a version number."""
    digest = hashlib.sha256()
    for path in hashed_files():
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]


VERSION = _version()
SOURCE = _source_hash()
IDENTITY = f"source {SOURCE}, random streams {seeds.signature()[:8]}"
