"""What `ulimit` allows each process: memory, and open files."""

import contextlib
import math
import resource
import sys

#: The resident bytes of a sandbox and of its worker, before any trial.
SANDBOX_BYTES = 194 << 20
WORKER_BYTES = 120 << 20
#: How much of `ulimit -v`, `-d` and `-m` a sandbox has used by then. The first counts address
#: space, of which the libraries map far more than they touch.
_SANDBOX_USE = {
    resource.RLIMIT_AS: 512 << 20,
    resource.RLIMIT_DATA: SANDBOX_BYTES,
    resource.RLIMIT_RSS: SANDBOX_BYTES,
}
#: Each worker costs the scheduler about three descriptors, and one more is allowed for. The others
#: are for the store, the libraries and the dashboard.
_FILES_PER_WORKER = 4
_OTHER_FILES = 100
#: The limits on open files to try, in turn. The first is room for over 30,000 workers. macOS
#: refuses more than the second, whatever it reports as its hard limit.
_WANTED_OPEN_FILES = (1 << 17, 10_240)


def tightest_memory_ulimit() -> tuple[float, float]:
    """The limit that leaves a sandbox least room, and how much of it is used before any trial."""
    tightest = math.inf
    tightest_use = 0
    for kind, use in _SANDBOX_USE.items():
        limit, _ = resource.getrlimit(kind)
        if limit != resource.RLIM_INFINITY and limit - use < tightest - tightest_use:
            tightest = limit
            tightest_use = use
    return tightest, tightest_use


def raise_open_files() -> None:
    """Raise the soft limit on open files towards the hard one, as `dask scheduler` does."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in _WANTED_OPEN_FILES:
        allowed = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
        if soft == resource.RLIM_INFINITY or soft >= allowed:
            return
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
            return


def most_workers() -> int:
    """How many workers a scheduler in this process has descriptors for."""
    soft, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return sys.maxsize
    return (soft - _OTHER_FILES) // _FILES_PER_WORKER
