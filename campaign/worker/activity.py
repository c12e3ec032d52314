"""What a worker's sandboxes are doing. It reaches the driver with Dask's own heartbeat."""

import contextlib
import time
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import psutil

from campaign import dask_internals
from campaign.dask_internals import CurrentTask
from campaign.worker.shared_rows import SharedRows

#: The name under which a heartbeat carries the fields of an `Activity`.
HEARTBEAT_KEY = "polarphase"
#: A trial is long once it has taken this share of the lifetime of a worker that will retire. It is
#: then started again at the head of a batch, so this much of its time is lost.
LONG_TRIAL_SHARE = 0.05


class Activity(NamedTuple):
    """One worker's report."""

    #: The resident bytes of its sandboxes.
    memory: int = 0
    #: The seconds after its start at which it retires, if it does.
    lifetime: float | None = None
    seconds_since_first_batch: float = 0.0
    #: By task, how long each batch has been on its first trial. It is 0 once that has finished.
    first_trial_seconds: Mapping[str, float] = {}


class ActivityReporter:
    """Reports for all workers of this process. Task threads write to it, and heartbeats read it."""

    def __init__(self) -> None:
        self.sandbox_pids: set[int] = set()
        #: The workers whose heartbeats carry a report, each with its lifetime.
        self._lifetimes: dict[Any, float | None] = {}
        #: When each worker, by address, began its first batch.
        self._first_batch_began: dict[str, float] = {}
        #: For each running task: its worker, when it began, and its rows.
        self._batches: dict[str, tuple[Any, float, SharedRows]] = {}

    def attach(self, task: CurrentTask) -> None:
        """Add the report to the heartbeat of this task's worker, unless it is there."""
        if task.worker is None or task.worker in self._lifetimes:
            return
        say = task.notes.add
        if dask_internals.add_to_heartbeat(task.worker, HEARTBEAT_KEY, self._report, say):
            self._lifetimes[task.worker] = task.lifetime

    def detach(self) -> None:
        """Leave the workers as they were found."""
        for worker in self._lifetimes:
            dask_internals.remove_from_heartbeat(worker, HEARTBEAT_KEY)
        self._lifetimes.clear()

    @contextlib.contextmanager
    def running(self, task: CurrentTask, rows: SharedRows) -> Iterator[None]:
        """Inside, the report tells of this task's batch."""
        if task.worker is not None:
            now = time.monotonic()
            self._first_batch_began.setdefault(task.worker.address, now)
            self._batches[task.key] = task.worker, now, rows
        try:
            yield
        finally:
            self._batches.pop(task.key, None)

    def _report(self, worker: Any) -> tuple[Any, ...]:
        """A worker's `Activity` as a plain tuple, since the scheduler may lack this project."""
        now = time.monotonic()
        memory = 0
        for pid in list(self.sandbox_pids):
            with contextlib.suppress(psutil.Error):
                memory += psutil.Process(pid).memory_info().rss
        first_trial_seconds = {
            key: 0.0 if rows.finished else now - began
            for key, (its_worker, began, rows) in list(self._batches.items())
            if its_worker is worker
        }
        activity = Activity(
            memory=memory // max(len(self._lifetimes), 1),  # The workers share the sandboxes.
            lifetime=self._lifetimes[worker],
            seconds_since_first_batch=now - self._first_batch_began.get(worker.address, now),
            first_trial_seconds=first_trial_seconds,
        )
        return tuple(activity)


REPORTER = ActivityReporter()
