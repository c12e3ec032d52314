"""What a worker's sandboxes are doing. It reaches the driver with Dask's own heartbeat."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import psutil

from campaign.worker.board import Board

METRIC = "polarphase"


class Activity(NamedTuple):
    """`running` has, by task, the seconds for which a batch has been on its first run."""

    memory: int = 0
    lifetime: float | None = None
    #: Seconds since the worker began its first run.
    worked: float = 0.0
    running: dict[str, float] = {}  # noqa: RUF012


class Reporter:
    """Sandboxes enter and leave from their own threads, and each worker's loop reads."""

    def __init__(self) -> None:
        self.processes: set[int] = set()
        #: For each batch under way: its worker, and how long its first run has taken.
        self.batches: dict[str, tuple[Any, Callable[[], float]]] = {}
        self._workers: set[Any] = set()
        self._first: dict[str, float] = {}

    def attach(self, worker: Any) -> None:
        if worker not in self._workers:
            self._workers.add(worker)
            # A new dict, since the heartbeat may be going through the old one.
            worker.metrics = worker.metrics | {METRIC: self._report}

    def begin(self, worker: Any, key: str, seconds: Callable[[], float]) -> None:
        self._first.setdefault(worker.id, time.monotonic())
        self.batches[key] = worker, seconds

    def detach(self) -> None:
        """Leave the workers as they were found."""
        while self._workers:
            worker = self._workers.pop()
            worker.metrics = {name: get for name, get in worker.metrics.items() if name != METRIC}

    def _report(self, worker: Any) -> tuple[Any, ...]:
        memory, now = 0, time.monotonic()
        for pid in list(self.processes):
            with contextlib.suppress(psutil.Error):
                memory += psutil.Process(pid).memory_info().rss
        running = {key: ask() for key, (at, ask) in list(self.batches.items()) if at is worker}
        worked = now - self._first.get(worker.id, now)
        return tuple(
            Activity(memory // max(len(self._workers), 1), worker.lifetime, worked, running)
        )


REPORTER = Reporter()


class Task:
    """The Dask task that this thread is running, if it is running one."""

    def __init__(self) -> None:
        from distributed import get_worker

        self.worker: Any = None
        self.memory, self.lifetime = 0.0, None
        with contextlib.suppress(ValueError):
            self.worker = worker = get_worker()
            self._state = worker.state.tasks[worker.get_current_task()]
            self.memory = (worker.memory_manager.memory_limit or 0) / worker.state.nthreads
            self.lifetime = worker.lifetime

    @property
    def wanted(self) -> bool:
        return self.worker is None or self._state.state != "cancelled"

    @contextlib.contextmanager
    def reporting(self, board: Board) -> Iterator[None]:
        if self.worker is None:
            yield
            return
        key, began = str(self._state.key), time.monotonic()
        REPORTER.begin(
            self.worker, key, lambda: (time.monotonic() - began) * (not board.progress()[0])
        )
        try:
            yield
        finally:
            REPORTER.batches.pop(key, None)
