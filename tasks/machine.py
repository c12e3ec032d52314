"""The cores and memory that this process may use, inside any container or batch job."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path


def cores() -> int:
    """How many cores this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _control_group_limits(root: Path) -> Iterator[int]:
    """The memory limits, in bytes, of this process's control group and of each group above it."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if not controllers:  # Version 2 has one hierarchy for all controllers.
            mount, names = root / "sys/fs/cgroup", ["memory.max", "memory.high"]
        elif "memory" in controllers.split(","):
            mount, names = root / "sys/fs/cgroup/memory", ["memory.limit_in_bytes"]
        else:
            continue
        own_group = Path(group.lstrip("/"))
        for folder in (own_group, *own_group.parents):
            for name in names:
                # A group with no limit has no such file, or the word "max" in it.
                with contextlib.suppress(OSError, ValueError):
                    yield int((mount / folder / name).read_text())


def memory_limit(root: Path = Path("/")) -> int:
    """The bytes that this process and its children may use between them."""
    import psutil

    return min([psutil.virtual_memory().total, *_control_group_limits(root)])


def free_memory() -> int:
    """The bytes that this process may still take."""
    import psutil

    limits = [psutil.virtual_memory().available, memory_limit()]
    with contextlib.suppress(AttributeError, OSError):  # Not every system has `rlimit`.
        process = psutil.Process()
        address_space = process.rlimit(psutil.RLIMIT_AS)[0]
        if address_space > 0:
            limits.append(max(address_space - process.memory_info().vms, 0))
    return min(limits)
