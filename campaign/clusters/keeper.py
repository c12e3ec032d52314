"""Keeping a batch cluster's jobs submitted, and cancelling them at the end."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from campaign import interrupts
from campaign.clusters.systems import State, System
from campaign.clusters.systems.base import RUNNING, last_words
from campaign.errors import RunError, Say

_SOON, _BUSY, _SELDOM = 5.0, 60.0, 120.0
_BURST, _BURST_SECONDS = 6, 300.0
_SILENCE = 90  # Seconds for which a job that had workers may go on running without any.
_PATIENCE = 900  # Seconds with no job at all, while submissions that once worked are refused.
_STILLBORN, _LONGEST_PAUSE = 3, 900


class Pace:
    """When the queue may be asked: soon after news, and ever more seldom without any."""

    def __init__(self) -> None:
        self._gap, self._due = _SOON, float("inf")
        self._asked: deque[float] = deque(maxlen=_BURST)

    def hurry(self, now: float) -> None:
        self._gap = _SOON
        if now < self._due:
            self._due = min(self._due, now + _SOON)
        else:  # Nothing has needed asking about, and what does now needs a moment to settle.
            self._due = now + _SOON

    def allows(self, now: float) -> bool:
        busy = len(self._asked) == _BURST and now - self._asked[0] < _BURST_SECONDS
        if now < self._due or (busy and now - self._asked[-1] < _BUSY):
            return False
        self._asked.append(now)
        self._gap = min(2 * self._gap, _SELDOM)
        self._due = now + self._gap
        return True


@dataclass
class _Job:
    id: str
    submitted: float
    connected: bool = False
    staffed: bool = False
    #: Since when the queue has had it as running, though its workers have gone.
    silent: float | None = None


class Keeper:
    """Works in a thread, and asks the scheduler itself, so that a stalled driver misleads no one.

    `script` gives the script of a job by name, and `names` the names of the scheduler's workers.
    """

    def __init__(
        self,
        system: System,
        size: int,
        script: Callable[[str], str],
        names: Callable[[], Iterable[object]],
        logs: Path,
        say: Say,
    ) -> None:
        self._system, self._size, self._script = system, size, script
        self._names, self._logs, self._say = names, logs, say
        self._jobs: dict[str, _Job] = {}
        self._pace = Pace()
        self._said: set[str] = set()
        self._count = self._stillborn = self._refusals = 0
        self._staffed, self._next_submission = False, 0.0
        self._idle_since: float | None = None
        self._error: BaseException | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._keep, daemon=True)

    def start(self, *, insist: bool) -> None:
        """With `insist`, a refusal of the first job ends the run."""
        if insist:
            with interrupts.postponed():  # A job that is submitted but not noted would be left.
                self._submit(time.monotonic())
        self._thread.start()

    def check(self) -> None:
        if self._error:
            raise self._error

    def _once(self, topic: str, text: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            self._say(text)

    def _submit(self, now: float) -> None:
        name = f"job{self._count}"
        self._jobs[name] = _Job(self._system.submit(self._script(name)), now)
        self._count += 1
        self._pace.hurry(now)

    def _look(self, now: float) -> None:
        names = {str(name).partition("-")[0] for name in self._names()}
        self._staffed = bool(names)
        for name, job in self._jobs.items():
            if name in names:
                if not job.connected:
                    job.connected, self._stillborn = True, 0
                job.silent = None
            elif job.staffed:
                self._pace.hurry(now)
            job.staffed = name in names

    def _ask(self, now: float) -> None:
        """Ask the queue about the jobs that have no workers, and about no others."""
        quiet = {
            name: job
            for name, job in self._jobs.items()
            if not job.staffed and now - job.submitted >= _SOON
        }
        if not quiet or not self._pace.allows(now):
            return
        ids = [job.id for job in quiet.values()]
        try:
            states = self._system.states(ids)
        except RunError as error:
            self._once("queue", f"The queue cannot be read ({error}). The run goes on.")
            states = dict.fromkeys(ids, RUNNING)
        for name, job in quiet.items():
            if self._is_over(job, state := states.get(job.id), now):
                del self._jobs[name]
                if state:
                    self._cancel([job.id])
                if not job.connected:
                    self._note_stillborn(job, state, now)

    def _is_over(self, job: _Job, state: State | None, now: float) -> bool:
        if state is None or state.phase == "stuck":
            return True
        if state.why:
            self._once(state.why, f"Job {job.id} waits in the queue: {state.why}.")
        if state.phase == "waiting" or not job.connected:
            job.silent = None
        elif job.silent is None:
            job.silent = now
        return job.silent is not None and now - job.silent > _SILENCE

    def _note_stillborn(self, job: _Job, state: State | None, now: float) -> None:
        self._stillborn += 1
        if (excess := self._stillborn - max(_STILLBORN, self._size)) < 0:
            return
        why = f"The queue gave up on job {job.id}: {state.why}. " if state and state.why else ""
        message = (
            f"Jobs end before their workers connect. {why}The log of job {job.id} ends:\n"
            f"{last_words(self._logs, job.id)}\nCheck python, prologue, and host or interface in "
            "the cluster's file."
        )
        if not self._staffed:
            raise RunError(message)
        self._once("stillborn", f"{message} The run goes on with the workers that it has.")
        self._next_submission = now + min(_BUSY * 2 ** min(excess, 10), _LONGEST_PAUSE)

    def _fill(self, now: float) -> None:
        if self._jobs or self._staffed or self._idle_since is None:
            self._idle_since = now
        while len(self._jobs) < self._size and not self._closing.is_set():
            if now < self._next_submission:
                return
            try:
                self._submit(now)
                self._refusals = 0
            except RunError as error:
                if now - self._idle_since > _PATIENCE:
                    raise
                self._once("refused", f"{error}\nThe run goes on, and will try again.")
                self._next_submission = now + min(30 * 2**self._refusals, 2 * _SELDOM)
                self._refusals = min(self._refusals + 1, 10)

    def round(self, now: float) -> None:
        self._look(now)
        self._ask(now)
        self._fill(now)

    def _keep(self) -> None:
        try:
            while not self._closing.is_set():
                self.round(time.monotonic())
                self._closing.wait(0.25)
        except Exception as error:
            self._error = error

    def _cancel(self, ids: list[str]) -> None:
        try:
            self._system.cancel(ids)
        except RunError as error:
            self._say(str(error))

    def close(self) -> None:
        with interrupts.postponed():
            self._closing.set()
            if self._thread.is_alive():
                self._thread.join()
            self._cancel([job.id for job in self._jobs.values()])
