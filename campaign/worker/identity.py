"""Which code this is, so that the driver and every worker can be held to the same."""

import hashlib
import importlib.metadata
from pathlib import Path

import tasks
from tasks import seeds


def _version() -> str:
    try:
        return importlib.metadata.version("polarphase")
    except importlib.metadata.PackageNotFoundError:
        return "0+unknown"


def _source() -> str:
    """The source is hashed, since two checkouts that differ may well share a version number."""
    here = Path(__file__).parent
    digest = hashlib.sha256()
    for folder in (Path(tasks.__file__).parent, here, here.parent / "spec" / "own"):
        for path in sorted(folder.rglob("*.py")):
            if path.stem.isidentifier() and not path.parent.name.startswith("."):
                digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]


VERSION, SOURCE = _version(), _source()
IDENTITY = f"source {SOURCE}, random streams {seeds.signature()[:8]}"
