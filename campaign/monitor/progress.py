"""Turning the driver's counts into a rate and an ETA, on the terminal and on the /campaign page."""

import math
import threading
import time
from collections import deque
from dataclasses import replace
from typing import Any
from uuid import uuid4

from campaign import dask_internals
from campaign.errors import Say
from campaign.monitor.page import page_ends, render
from campaign.monitor.terminal import Snapshot, Terminal, clock, counted
from campaign.plan.plan import Plan
from campaign.store.ledger import Ledger
from tasks import kernels
from tasks.kernels import cache

#: The seconds between two updates of the progress. More often would not be readable.
_UPDATE_SECONDS = 0.2
#: The rate is taken over the last so many seconds, or over so many batches if they took longer. A
#: longer window gives a steadier rate, which is slower to follow workers that come and go.
_RATE_SECONDS = 30
_RATE_BATCHES = 20
#: How long the cluster may have no worker before the user is told. Local workers are sure to come,
#: but must first import their libraries.
_LOCAL_WAIT_SECONDS = 10.0
_REMOTE_WAIT_SECONDS = 0.5

#: The page is drawn as often as it reloads itself, or less often if drawing would take more than
#: this share of the driver's time. The longest pause is well within the expiry of a section.
_MIN_PAGE_PAUSE = 2.0
_MAX_PAGE_PAUSE = 30
_PAGE_SHARE = 0.005
#: How long the start and the end of a run wait for the scheduler to change the page.
_FIRST_POST_SECONDS = 10
_LAST_POST_SECONDS = 2


class LivePage:
    """This run's section of /campaign, on the scheduler's web server, whoever started that.

    Whatever goes wrong here, the run goes on.
    """

    def __init__(self, client: Any, dashboard_link: str | None, say: Say) -> None:
        self._client = client
        self._run_id = uuid4().hex
        self._page_ends = page_ends()
        self._post_section = dask_internals.SentAsSource(dask_internals.post_page_section)
        self._last_error: Exception | None = None
        #: The thread of the latest post. It is None if the page cannot be shown.
        self._thread: threading.Thread | None = None
        error: Exception | None = LookupError("the scheduler has no web server")
        if dashboard_link is not None:
            thread = self.post("<p>Starting.</p>")
            thread.join(_FIRST_POST_SECONDS)
            error = TimeoutError() if thread.is_alive() else self._last_error
            if error is None:
                say(f"Campaign page:  {dashboard_link.removesuffix('/status')}/campaign")
                return
        self._thread = None
        say(f"The /campaign page cannot be shown ({error!r:.200}). The run goes on.")

    @property
    def ready(self) -> bool:
        """Whether the page is shown, and the scheduler has answered the latest post."""
        return self._thread is not None and not self._thread.is_alive()

    def post(self, section: str | None) -> threading.Thread:
        """Start a thread that replaces the run's section, or removes it if `section` is None."""

        def send() -> None:
            try:
                self._client.run_on_scheduler(
                    self._post_section, self._run_id, self._page_ends, section
                )
            except Exception as error:
                self._last_error = error

        self._thread = threading.Thread(target=send, daemon=True)
        self._thread.start()
        return self._thread

    def close(self) -> None:
        """Remove the run's section. If the scheduler does not answer, the section expires."""
        if self._thread is not None and dask_internals.is_connected(self._client):
            self._thread.join(_LAST_POST_SECONDS)
            if self.ready:
                self.post(None).join(_LAST_POST_SECONDS)


class Monitor:
    """Shows the progress of one run. `is_local` says whether its workers are on this machine."""

    def __init__(
        self, plan: Plan, ledger: Ledger, page: LivePage, terminal: Terminal, is_local: bool
    ) -> None:
        self._plan = plan
        self._ledger = ledger
        self._page = page
        self._terminal = terminal
        self._is_local = is_local
        self.say = terminal.say

        self._done_before = plan.done(ledger)
        self._trials = 0
        self._failed = 0
        self._worker_seconds = 0.0
        #: For each recent batch: when it came, and `_trials` and `_worker_seconds` after it.
        self._history: deque[tuple[float, int, float]] = deque()

        self._began = time.monotonic()
        self._last_had_workers = self._began
        self._has_told_of_waiting = False
        self._next_update = 0.0
        self._next_page = 0.0

    def count(self, trials: int, failed: int, seconds: float) -> None:
        """Record a batch of so many trials, which took its worker so many seconds."""
        now = time.monotonic()
        if not self._history:
            self._history.append((now - seconds, 0, 0.0))
        self._trials += trials
        self._failed += failed
        self._worker_seconds += seconds
        self._history.append((now, self._trials, self._worker_seconds))
        while len(self._history) > _RATE_BATCHES and now - self._history[0][0] > _RATE_SECONDS:
            self._history.popleft()

    def update(self, trials_left: int, seconds_left: float, workers: int, memory: float) -> None:
        """Show the progress, if that is due. `seconds_left` is what one core would need."""
        now = time.monotonic()
        if now < self._next_update:
            return
        self._next_update = now + _UPDATE_SECONDS
        self._tell_if_waiting(now, workers)
        rate, busy_cores = self._recent_rates(now)
        done = self._done_before + self._trials
        snapshot = Snapshot(
            name=self._plan.spec.name,
            done=done,
            total=done + trials_left,
            trials_per_second=rate,
            # The ETA goes by work and not by the count of trials, since they differ in cost.
            eta=seconds_left / busy_cores if workers and busy_cores else math.nan,
            workers=workers,
            failed=self._failed,
            memory=memory,
            waiting="" if self._trials else self._before_any_result(),
        )
        self._terminal.show(snapshot, self._done_before)
        if now >= self._next_page and self._page.ready:
            self._page.post(render(snapshot, self._plan, self._ledger))
            pause = (time.monotonic() - now) / _PAGE_SHARE
            self._next_page = now + min(max(pause, _MIN_PAGE_PAUSE), _MAX_PAGE_PAUSE)

    def _recent_rates(self, now: float) -> tuple[float, float]:
        """The trials, and the seconds of workers' time, that have lately come back each second."""
        if not self._history:
            return 0.0, 0.0
        then, trials, worker_seconds = self._history[0]
        if now <= then:
            return 0.0, 0.0
        span = now - then
        return (self._trials - trials) / span, (self._worker_seconds - worker_seconds) / span

    def _tell_if_waiting(self, now: float, workers: int) -> None:
        """Tell the user once each time that the cluster has had no worker for a while."""
        allowed = _LOCAL_WAIT_SECONDS if self._is_local else _REMOTE_WAIT_SECONDS
        if workers:
            self._last_had_workers = now
            self._has_told_of_waiting = False
        elif not self._has_told_of_waiting and now - self._last_had_workers > allowed:
            self._has_told_of_waiting = True
            self.say("Waiting for a worker to join.")

    def _before_any_result(self) -> str:
        """What the workers are doing. Only local ones are known to share this process's cache."""
        if not self._is_local or all(map(cache.is_warm, kernels.EVERY)):
            return "starting"
        return "compiling any further kernels" if cache.is_warm() else "compiling the kernels"

    def close(self) -> None:
        """Say what was run, and take the progress off the terminal and the page."""
        if latest := self._terminal.latest:  # Results have come since it was shown.
            done = self._done_before + self._trials
            self._terminal.latest = replace(latest, done=done, failed=self._failed)
        trials = counted(self._trials, "trial")
        took = clock(time.monotonic() - self._began)
        self._terminal.end(f"{self._plan.spec.name}: ran {trials} in {took}.")
        self._page.close()
