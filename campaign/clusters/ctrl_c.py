"""Keeping Ctrl-C from the workers of a user's `LocalCluster`, while a run is in the background.

A terminal or a notebook interrupts a whole process group. The workers of a `LocalCluster` are in
that group, and exit for good. So to interrupt any cell would leave the run with no workers.
"""

import contextlib
import threading
from collections import Counter
from collections.abc import Iterator
from typing import Any

from campaign import dask_internals

_PLUGIN_NAME = "polarphase-ignore-ctrl-c"
#: By the scheduler's address, how many runs need the plugin there.
_runs: Counter[str] = Counter()
_lock = threading.Lock()


def _plugin() -> Any:
    """A plugin with which a worker's process ignores SIGINT, and so do those that it starts."""
    import signal

    from distributed import WorkerPlugin

    # A local class is pickled by value, so a worker need not import this package to start.
    class IgnoreCtrlC(WorkerPlugin):
        previous: Any = None

        def setup(self, worker: Any) -> None:
            # A worker that is not in the main thread has no process of its own.
            if threading.current_thread() is threading.main_thread():
                self.previous = signal.signal(signal.SIGINT, signal.SIG_IGN)

        def teardown(self, worker: Any) -> None:
            if self.previous is not None:
                signal.signal(signal.SIGINT, self.previous)

    return IgnoreCtrlC()


@contextlib.contextmanager
def ignored_by_workers(client: Any) -> Iterator[None]:
    """A context in which workers ignore Ctrl-C, if the client's cluster is a `LocalCluster`."""
    from distributed import LocalCluster

    if not isinstance(client.cluster, LocalCluster):
        yield
        return
    address = client.cluster.scheduler_address
    with _lock:
        if not _runs[address]:
            client.register_plugin(_plugin(), name=_PLUGIN_NAME)
        _runs[address] += 1
    try:
        yield
    finally:
        with _lock:
            _runs[address] -= 1
            if not _runs[address] and dask_internals.is_connected(client):
                # The cluster may be closing, and Dask then raises errors of many kinds.
                with contextlib.suppress(Exception):
                    client.unregister_worker_plugin(_PLUGIN_NAME)
