"""Keeping a batch cluster's jobs submitted, and cancelling them at the end."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from campaign import interrupts
from campaign.clusters.systems import BatchSystem, JobState
from campaign.clusters.systems.base import RUNNING, log_tail
from campaign.errors import RunError, Say

#: The seconds between two looks at the scheduler's workers. That costs the batch system nothing.
_CHECK_SECONDS = 0.25

#: The queue is shared by a whole site, so it is asked seldom. The gap between two queries starts
#: at the first of these seconds, which gives a change time to show, and doubles up to the second.
_MIN_QUERY_GAP = 5.0
_MAX_QUERY_GAP = 120.0
#: After so many queries within so many seconds, the gap is at least the third number. Otherwise a
#: large pool, in which some job is always ending, would ask at the shortest gap all the time.
_BURST_QUERIES = 6
_BURST_SECONDS = 300.0
_QUERY_GAP_AFTER_BURST = 60.0

#: A job that the queue lists as running is cancelled once its workers have been gone for so many
#: seconds, as on a lost node. The wait lets a worker that is being restarted come back.
_MAX_SECONDS_WITHOUT_WORKERS = 90
#: So many jobs in a row must end before they connect, to show that the fault is not one node's.
#: A larger pool needs as many as it has jobs, since a bad node may take them all at once.
_MAX_FAILED_STARTS = 3
#: From then on, submissions pause. The seconds double from the first number up to the second.
_FAILED_START_PAUSE = (60.0, 900.0)
#: Likewise after the system has refused a job. That is often a limit which soon lifts.
_REFUSAL_PAUSE = (30.0, 240.0)
#: Once a job has been accepted, refusals end the run only after so many seconds with no job at all.
_MAX_SECONDS_WITHOUT_JOBS = 900


def _pause(bounds: tuple[float, float], doublings: int) -> float:
    """The first of these seconds, doubled so many times, but no more than the second."""
    shortest, longest = bounds
    return longest if doublings >= math.log2(longest / shortest) else shortest * 2**doublings


class _QuerySchedule:
    """When the queue may be asked: soon after a change, and ever more seldom without any."""

    def __init__(self) -> None:
        self._gap = _MIN_QUERY_GAP
        self._next_query = math.inf
        self._recent_queries: deque[float] = deque(maxlen=_BURST_QUERIES)

    def note_change(self, now: float) -> None:
        """Bring the next query forward, because a job was submitted or has lost its workers."""
        self._gap = _MIN_QUERY_GAP
        soon = now + _MIN_QUERY_GAP
        # If the time has passed, there was nothing to ask about. This change still needs its gap.
        self._next_query = min(self._next_query, soon) if now < self._next_query else soon

    def take_turn(self, now: float) -> bool:
        """Whether the queue may be asked now. If so, that query is counted."""
        recent = self._recent_queries
        is_burst = len(recent) == _BURST_QUERIES and now - recent[0] < _BURST_SECONDS
        if now < self._next_query or (is_burst and now - recent[-1] < _QUERY_GAP_AFTER_BURST):
            return False
        recent.append(now)
        self._gap = min(2 * self._gap, _MAX_QUERY_GAP)
        self._next_query = now + self._gap
        return True


@dataclass
class _Job:
    """A job that has been submitted, and is not known to have ended."""

    id: str
    submitted_at: float
    ever_connected: bool = False
    has_workers: bool = False
    #: Since when the queue has listed it as running, although its workers have gone.
    without_workers_since: float | None = None


class JobPool:
    """Keeps `size` jobs queued or running.

    `script` gives the script of a job with a given name. `worker_names` gives the names of the
    scheduler's workers, each of which starts with its job's name and a hyphen. The pool works in a
    thread and asks the scheduler itself, so it is not misled when the driver stalls on a disk.
    """

    def __init__(
        self,
        system: BatchSystem,
        size: int,
        script: Callable[[str], str],
        worker_names: Callable[[], Iterable[str]],
        logs: Path,
        say: Say,
    ) -> None:
        self._system = system
        self._size = size
        self._script = script
        self._worker_names = worker_names
        self._logs = logs
        self._say = say

        self._jobs: dict[str, _Job] = {}
        self._submitted_count = 0
        self._schedule = _QuerySchedule()
        self._topics_told: set[str] = set()
        self._has_workers = False
        # These two count only an unbroken series.
        self._failed_starts = 0
        self._refusals = 0
        self._next_submission = 0.0
        self._last_had_jobs: float | None = None

        self._error: BaseException | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def start(self, *, must_be_accepted: bool) -> None:
        """Start to submit. With `must_be_accepted`, a refusal of the first job raises RunError."""
        if must_be_accepted:
            # An interrupt between submitting a job and recording it would leave the job behind.
            with interrupts.postponed():
                self._submit(time.monotonic())
        self._thread.start()

    def raise_if_failed(self) -> None:
        """Raise, in the caller's thread, the error that ended the pool's thread, if any did."""
        if self._error:
            raise self._error

    def _say_once(self, topic: str, text: str) -> None:
        """Tell the user, unless something on this topic has been told."""
        if topic not in self._topics_told:
            self._topics_told.add(topic)
            self._say(text)

    def _submit(self, now: float) -> None:
        """Submit one job."""
        name = f"job{self._submitted_count}"
        self._jobs[name] = _Job(self._system.submit(self._script(name)), submitted_at=now)
        self._submitted_count += 1
        self._schedule.note_change(now)

    def _match_workers(self, now: float) -> None:
        """Record which jobs have workers."""
        with_workers = {name.partition("-")[0] for name in self._worker_names()}
        self._has_workers = bool(with_workers)
        for name, job in self._jobs.items():
            if name in with_workers:
                job.without_workers_since = None
                if not job.ever_connected:
                    job.ever_connected = True
                    self._failed_starts = 0
            elif job.has_workers:
                self._schedule.note_change(now)
            job.has_workers = name in with_workers

    def _drop_ended_jobs(self, now: float) -> None:
        """Ask the queue about the jobs that have no workers, and drop those that never will."""
        in_doubt = {
            name: job
            for name, job in self._jobs.items()
            if not job.has_workers and now - job.submitted_at >= _MIN_QUERY_GAP
        }
        if not in_doubt or not self._schedule.take_turn(now):
            return
        ids = [job.id for job in in_doubt.values()]
        try:
            states = self._system.states(ids)
        except RunError as error:
            self._say_once("queue", f"The queue cannot be read ({error}). The run goes on.")
            states = dict.fromkeys(ids, RUNNING)
        for name, job in in_doubt.items():
            state = states.get(job.id)
            if self._is_over(job, state, now):
                del self._jobs[name]
                if state is not None:
                    self._cancel([job.id])
                if not job.ever_connected:
                    self._note_failed_start(job, state, now)

    def _is_over(self, job: _Job, state: JobState | None, now: float) -> bool:
        """Whether a job without workers will get none. `state` is None if it has left the queue."""
        if state is None or state.phase == "stuck":
            return True
        if state.reason:
            self._say_once(state.reason, f"Job {job.id} waits in the queue: {state.reason}.")
        if state.phase == "waiting" or not job.ever_connected:
            job.without_workers_since = None
            return False
        if job.without_workers_since is None:
            job.without_workers_since = now
        return now - job.without_workers_since > _MAX_SECONDS_WITHOUT_WORKERS

    def _note_failed_start(self, job: _Job, state: JobState | None, now: float) -> None:
        """Count a job that never connected. Too many end the run, or pause it if it has workers."""
        self._failed_starts += 1
        excess = self._failed_starts - max(_MAX_FAILED_STARTS, self._size)
        if excess < 0:
            return
        reason = ""
        if state is not None and state.reason:
            reason = f"The queue gave up on job {job.id}: {state.reason}. "
        message = (
            f"Jobs end before their workers connect. {reason}The log of job {job.id} ends:\n"
            f"{log_tail(self._logs, job.id)}\nCheck python, prologue, and host or interface in "
            "the cluster's file."
        )
        if not self._has_workers:
            raise RunError(message)
        self._say_once("failed starts", f"{message} The run goes on with the workers that it has.")
        self._next_submission = now + _pause(_FAILED_START_PAUSE, doublings=excess)

    def _submit_missing_jobs(self, now: float) -> None:
        """Submit jobs until the pool is full, or submissions must pause."""
        if self._jobs or self._has_workers or self._last_had_jobs is None:
            self._last_had_jobs = now
        while len(self._jobs) < self._size and now >= self._next_submission:
            if self._closing.is_set():
                return
            try:
                self._submit(now)
                self._refusals = 0
            except RunError as error:
                if now - self._last_had_jobs > _MAX_SECONDS_WITHOUT_JOBS:
                    raise
                self._say_once("refused", f"{error}\nThe run goes on, and will try again.")
                self._next_submission = now + _pause(_REFUSAL_PAUSE, doublings=self._refusals)
                self._refusals += 1

    def update(self, now: float) -> None:
        """Do all that is due at this time on the monotonic clock."""
        self._match_workers(now)
        self._drop_ended_jobs(now)
        self._submit_missing_jobs(now)

    def _run(self) -> None:
        """Update the pool until it is closed, or an error ends the run."""
        try:
            while not self._closing.is_set():
                self.update(time.monotonic())
                self._closing.wait(_CHECK_SECONDS)
        except Exception as error:
            self._error = error

    def _cancel(self, ids: list[str]) -> None:
        """Cancel these jobs, and tell the user of any that may be left."""
        try:
            self._system.cancel(ids)
        except RunError as error:
            self._say(str(error))

    def close(self) -> None:
        """Stop submitting, and cancel every job."""
        with interrupts.postponed():
            self._closing.set()
            if self._thread.is_alive():
                self._thread.join()
            self._cancel([job.id for job in self._jobs.values()])
