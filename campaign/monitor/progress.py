"""Turning the driver's counts into a rate and an ETA, for the terminal and the page."""

import math
import time
from collections import deque

from campaign.monitor.mount import Mount
from campaign.monitor.page import render
from campaign.monitor.terminal import Snapshot, Terminal, clock, trials
from campaign.plan.plan import Plan
from campaign.store.ledger import Ledger
from tasks import kernels
from tasks.kernels import cache

_EVERY, _WINDOW = 0.2, 30
_PAGE_EVERY, _PAGE_SHARE = 2.0, 0.005


class Monitor:
    def __init__(
        self, plan: Plan, ledger: Ledger, mount: Mount, terminal: Terminal, local: bool
    ) -> None:
        self._plan, self._ledger, self._terminal, self.say = plan, ledger, terminal, terminal.say
        self._before = plan.done(ledger)
        self.ran, self._failed, self._worked = 0, 0, 0.0
        self._began = self._staffed = time.monotonic()
        self._next = self._next_page = 0.0
        self._patience = 10.0 if local else 0.5
        self._waiting, self._mount, self._local = False, mount, local
        self._history: deque[tuple[float, int, float]] = deque()

    def count(self, ran: int, failed: int, seconds: float) -> None:
        """Note a batch that took a worker so many seconds."""
        now = time.monotonic()
        if not self._history:
            self._history.append((now - seconds, 0, 0.0))
        self.ran, self._failed, self._worked = (
            self.ran + ran,
            self._failed + failed,
            self._worked + seconds,
        )
        self._history.append((now, self.ran, self._worked))
        while len(self._history) > 20 and now - self._history[0][0] > _WINDOW:
            self._history.popleft()

    def update(self, left: int, left_seconds: float, workers: int, memory: float) -> None:
        now = time.monotonic()
        if now < self._next:
            return
        self._next = now + _EVERY
        if workers:
            self._staffed, self._waiting = now, False
        elif not self._waiting and now - self._staffed > self._patience:
            self._waiting = True
            self.say("Waiting for a worker to join.")
        rate, eta = 0.0, math.nan
        if self._history:
            then, ran, worked = self._history[0]
            span = max(now - then, 1e-9)
            rate = (self.ran - ran) / span
            # By work and not by count, since trials differ in cost.
            if workers and self._worked > worked:
                eta = left_seconds * span / (self._worked - worked)
        done = self._before + self.ran
        waiting = "" if self.ran else self._before_any_result()
        snapshot = Snapshot(
            self._plan.spec.name,
            done,
            done + left,
            rate,
            eta,
            workers,
            self._failed,
            memory,
            waiting,
        )
        self._terminal.show(snapshot, self._before)
        if now >= self._next_page and self._mount.ready:
            self._mount.publish(render(snapshot, self._plan, self._ledger))
            self._next_page = now + max(
                _PAGE_EVERY, min((time.monotonic() - now) / _PAGE_SHARE, 30)
            )

    def _before_any_result(self) -> str:
        if not self._local or all(map(cache.is_warm, kernels.EVERY)):
            return "starting"
        return "compiling any further kernels" if cache.is_warm() else "compiling the kernels"

    def close(self) -> None:
        took = clock(time.monotonic() - self._began)
        self._terminal.end(f"{self._plan.spec.name}: ran {trials(self.ran)} in {took}.")
        self._mount.close()
