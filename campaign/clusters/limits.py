"""What `ulimit` allows each process: memory, and open files."""

import contextlib
import math
import resource

#: Resident bytes before any trial: of the child process in which trials run, and of its worker.
CHILD, WORKER = 194 << 20, 120 << 20
# What a child has taken of each of `ulimit -v`, `-d` and `-m` by then.
_TAKEN = {resource.RLIMIT_AS: 512 << 20, resource.RLIMIT_DATA: CHILD, resource.RLIMIT_RSS: CHILD}
_FILES_A_WORKER, _FILES_OTHERWISE = 4, 100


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
