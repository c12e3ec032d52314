"""Create, write and regrow a store, and be killed just before the n-th change to the disk.

Each n gets a forked process and a folder of its own, for the test to inspect.
"""

import os
import signal
import sys
from itertools import count
from pathlib import Path

import numpy as np

from campaign.spec import Spec
from campaign.spec.names import DATA
from campaign.store import disk
from campaign.store.files import Results
from campaign.store.layout import Layout
from campaign.store.opening import open_for
from campaign.store.rebuild import rebuild
from tasks.results import SOLVED


def content(sizes):
    return {"trials": 2, "solvers": ["procedure_a"], "grid": {"M": sizes, "r": 2, "c": 2}}


def solved(*sizes):
    """Every variable of a result is its M, so that a misplaced or unwritten one shows."""
    return np.array([[SOLVED] + [M] * len(DATA) for M in sizes])


def work(path):
    with disk.locked(path):
        store = rebuild(path, Layout.of(Spec.load(content([4, 8])), path))
        store.put([Results(np.array([0, 1]), np.array([0, 0]), solved(4, 8))])
        (path.parent / "written").touch()
        store, _ = open_for(Spec.load(content([2, 4, 8])), path, frozenset(), print)
        store.put([Results(np.array([0]), np.array([1]), solved(2))])


def die_at(n):
    changes = count()

    def watch(event, arguments):
        # Files inside a store that is still being built are all alike, and so are passed over.
        inside = event == "os.rename" and ".new/" in str(arguments[0])
        if event in ("os.rename", "os.rmdir") and not inside and next(changes) == n:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(watch)


if __name__ == "__main__":
    for n in count():
        if not os.fork():
            die_at(n)
            work(Path(f"at-{n}/out.zarr").absolute())
            os._exit(0)
        if (status := os.wait()[1]) != signal.SIGKILL:
            sys.exit(status and 1)
