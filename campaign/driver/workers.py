"""The cluster's workers as the driver sees them, and the trials that outlast those that retire.

A batch job's workers retire shortly before its walltime. Dask blames no task for that, so it would
hand out a trial that is longer than the walltime for ever. Here a long trial that was cut off waits
for a new worker, and fails once it has had the whole life of one.
"""

import contextlib
import threading
import time
from collections import Counter, deque
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

from campaign import dask_internals
from campaign.errors import RunError, Say
from campaign.monitor.terminal import clock
from campaign.worker.activity import HEARTBEAT_KEY, LONG_TRIAL_SHARE, Activity

#: The seconds between two questions to the scheduler. Its answer grows with the cluster, so each
#: worker adds to the pause. Before any worker has come, the run waits on the answer.
_POLL_SECONDS = 0.5
_POLL_SECONDS_PER_WORKER = 0.005
_POLL_SECONDS_WHILE_EMPTY = 0.1

# The next two are shares of a worker's lifetime.
#: A trial is blamed only if it had at least this. The rest allows for the worker's start.
_FAIR_SHARE = 0.5
#: A worker that leaves at a greater age than this has retired, and any other was lost. The age is
#: counted from when the driver first saw it, so it falls short of the lifetime.
_RETIREMENT_SHARE = 0.8
#: Added to the time after which a trial is long, since a worker's report may be a heartbeat old.
_HEARTBEAT_SECONDS = 1
#: A new worker may run one ordinary batch, which takes less than this, before it gets a long trial.
_ONE_BATCH_SECONDS = 5.0

#: After so many trials of a cell were too long, and none finished, its others are not tried. Each
#: try costs a whole job.
_MAX_TOO_LONG = 3
#: The run ends once so many generations of workers have retired, with no trial finished or blamed.
_MAX_IDLE_GENERATIONS = 5
_FIX = "Ask for a longer walltime, and run the same command again."


@dataclass(frozen=True)
class WorkerStatus:
    """One worker, as it was last seen."""

    name: str
    threads: int
    #: Its resident bytes, with those of its sandboxes.
    memory: int
    #: The seconds since the driver first saw it.
    age: float
    activity: Activity

    @property
    def is_new(self) -> bool:
        """Whether a trial that starts there now has as much time as any worker can give."""
        lifetime = self.activity.lifetime
        if lifetime is None:
            return True
        has_worked = self.activity.seconds_since_first_batch >= _short_seconds(lifetime)
        return self.age < _FAIR_SHARE * lifetime and not has_worked


def _short_seconds(lifetime: float) -> float:
    """The longest time that is a negligible part of this lifetime."""
    return LONG_TRIAL_SHARE * lifetime + _HEARTBEAT_SECONDS


class WorkerList:
    """The scheduler's workers. A thread keeps the list current, so that reading it never blocks."""

    def __init__(self, client: Any, say: Say) -> None:
        self._client = client
        self._say = say
        self._first_seen: dict[str, float] = {}
        #: By address. The dict is replaced whole, so another thread may iterate over it.
        self.current: dict[str, WorkerStatus] = {}
        #: The workers that have gone.
        self.departed: deque[WorkerStatus] = deque()
        self._closing = threading.Event()
        threading.Thread(target=self._poll, daemon=True).start()

    def _status(self, address: str, info: dask_internals.WorkerInfo) -> WorkerStatus:
        """A worker's status, from what the scheduler says of it now."""
        try:
            activity = Activity(*info.heartbeat[HEARTBEAT_KEY])
        except (KeyError, TypeError):
            # It has been idle and reports nothing, or it has another version of polarphase.
            earlier = self.current.get(address)
            activity = Activity(lifetime=earlier.activity.lifetime if earlier else None)
        now = time.monotonic()
        return WorkerStatus(
            name=info.name,
            threads=info.threads,
            memory=info.memory + activity.memory,
            age=now - self._first_seen.setdefault(address, now),
            activity=activity,
        )

    def _refresh(self) -> None:
        """Ask the scheduler once."""
        found = dask_internals.list_workers(self._client, self._say)
        if found is None:
            return
        earlier = self.current
        self.current = {address: self._status(address, info) for address, info in found.items()}
        for address in earlier.keys() - found.keys():
            del self._first_seen[address]
            self.departed.append(earlier[address])

    def _poll(self) -> None:
        """Refresh the list until it is closed."""
        while not self._closing.is_set():
            # These mean that the scheduler or the client has gone, which the dispatcher reports.
            with contextlib.suppress(OSError, RuntimeError):
                self._refresh()
            if self.current:
                self._closing.wait(_POLL_SECONDS + _POLL_SECONDS_PER_WORKER * len(self.current))
            else:
                self._closing.wait(_POLL_SECONDS_WHILE_EMPTY)

    def close(self) -> None:
        """Stop asking the scheduler."""
        self._closing.set()


class LongTrials:
    """Decides what becomes of the trials that retiring workers cut off."""

    def __init__(self) -> None:
        self._too_long: Counter[Hashable] = Counter()
        self._cells_with_results: set[Hashable] = set()
        # Since a trial last finished or was blamed: how many workers have retired, and the most
        # that there were at once.
        self._retired = 0
        self._generation_size = 0

    def _note_progress(self) -> None:
        """Start counting retirements again."""
        self._retired = 0
        self._generation_size = 0

    def note_finished(self, cell: Hashable) -> None:
        """Record that a trial of this cell has finished."""
        self._cells_with_results.add(cell)
        self._note_progress()

    def reason_to_skip(self, cell: Hashable) -> str | None:
        """Why a cell's trials are not worth a job each, if they are not."""
        if self._too_long[cell] < _MAX_TOO_LONG or cell in self._cells_with_results:
            return None
        return f"Not tried: {_MAX_TOO_LONG} trials like it outlasted the walltime. {_FIX}"

    def cut_off_by(
        self, worker: WorkerStatus, cell_of_task: Mapping[str, Hashable], other_workers: int
    ) -> dict[str, str | None]:
        """Those of these tasks that a departed worker left in a long first trial.

        Each comes with the reason why that trial fails, or with None if it is to be tried again.
        Raises RunError if workers keep retiring and nothing gets done.
        """
        activity = worker.activity
        lifetime = activity.lifetime
        if lifetime is None or worker.age < _RETIREMENT_SHARE * lifetime:
            return {}
        self._retired += 1
        self._generation_size = max(self._generation_size, other_workers + 1)

        reasons: dict[str, str | None] = {}
        for task, seconds in activity.first_trial_seconds.items():
            if task not in cell_of_task or seconds < _short_seconds(lifetime):
                continue
            worked_before = activity.seconds_since_first_batch - seconds
            began_late = worked_before > LONG_TRIAL_SHARE * lifetime + _ONE_BATCH_SECONDS
            if began_late or seconds < _FAIR_SHARE * lifetime:
                reasons[task] = None
            else:
                reasons[task] = f"Too long: the trial outlasted a whole job's walltime. {_FIX}"
                self._too_long[cell_of_task[task]] += 1
                self._note_progress()
        if self._retired > _MAX_IDLE_GENERATIONS * self._generation_size:
            raise RunError(
                f"Workers retire after {clock(lifetime)}, before they finish any trial. What was "
                f"finished is stored. {_FIX}"
            )
        return reasons
