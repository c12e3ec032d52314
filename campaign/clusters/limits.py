"""What this machine allows: memory, and open files."""

import contextlib
import math
import resource
from collections.abc import Iterator
from pathlib import Path

import psutil

#: Resident bytes before any trial: of the child process in which trials run, and of its worker.
CHILD, WORKER = 194 << 20, 120 << 20
# What a child has taken of each of `ulimit -v`, `-d` and `-m` by then.
_TAKEN = {resource.RLIMIT_AS: 512 << 20, resource.RLIMIT_DATA: CHILD, resource.RLIMIT_RSS: CHILD}
_FILES_A_WORKER, _FILES_OTHERWISE = 4, 100


def _group_limits(root: Path) -> Iterator[int]:
    """The limit of this process's control group, and of each group above it."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if not controllers:
            files = [("", "memory.max"), ("", "memory.high")]
        else:
            files = [("memory", "memory.limit_in_bytes")] * ("memory" in controllers.split(","))
        own = Path(group.lstrip("/"))
        for mount, name in files:
            for folder in (own, *own.parents):
                with contextlib.suppress(OSError, ValueError):
                    yield int((root / "sys/fs/cgroup" / mount / folder / name).read_text())


def memory(root: Path = Path("/")) -> float:
    """The bytes that this process and its children may use between them."""
    return min([psutil.virtual_memory().total, *_group_limits(root)])


def ulimit() -> tuple[float, float]:
    """The tightest limit on any one process, and how much of it a child takes before any trial."""
    limits = [(resource.getrlimit(kind)[0], taken) for kind, taken in _TAKEN.items()]
    finite = [pair for pair in limits if pair[0] != resource.RLIM_INFINITY]
    return min(finite, key=lambda pair: pair[0] - pair[1], default=(math.inf, 0))


def raise_open_files() -> None:
    """Take what the hard limit allows, as `dask scheduler` does."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in (1 << 17, 10_240):  # macOS refuses more than the second, whatever it reports.
        wanted = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
        with contextlib.suppress(ValueError, OSError):
            if soft != resource.RLIM_INFINITY and soft < wanted:
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            return


def most_workers() -> int:
    """How many workers a scheduler in this process has descriptors for."""
    soft = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return 10**9 if soft == resource.RLIM_INFINITY else (soft - _FILES_OTHERWISE) // _FILES_A_WORKER
