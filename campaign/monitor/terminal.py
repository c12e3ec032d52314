"""Progress on standard error: a bar on a terminal, and plain lines anywhere else."""

import contextlib
import math
import sys
import time
from dataclasses import dataclass
from typing import Any


def clock(seconds: float) -> str:
    """A duration in the units that suit it.

    >>> clock(0.25), clock(75), clock(7500), clock(float("nan"))
    ('0.2 s', '1 min 15 s', '2 h 5 min', 'unknown')
    """
    if not math.isfinite(seconds):
        return "unknown"
    minutes, rest = divmod(round(seconds), 60)
    if not minutes:
        return f"{seconds:.1f} s" if seconds < 10 else f"{rest} s"
    return f"{minutes // 60:,} h {minutes % 60} min" if minutes >= 60 else f"{minutes} min {rest} s"


def trials(count: int) -> str:
    return f"{count:,} trial{'s' * (count != 1)}"


@dataclass(frozen=True)
class Snapshot:
    """`total` is an estimate in an adaptive campaign. `eta` is in seconds, or NaN."""

    name: str
    done: int
    total: int
    rate: float
    eta: float
    workers: int
    failed: int
    memory: float = 0
    #: What the run is doing, until its first result.
    waiting: str = ""

    @property
    def pace(self) -> str:
        return f"{self.rate:,.0f}" if self.rate >= 10 else f"{self.rate:.2g}"

    def __str__(self) -> str:
        if self.waiting:
            return f"{self.waiting}; {self.workers:,} worker{'s' * (self.workers != 1)}"
        failed = f", {self.failed:,} failed" if self.failed else ""
        return (
            f"{self.done:,} of {self.total:,} trials{failed}, {self.pace} a second, "
            f"{self.workers:,} worker{'s' * (self.workers != 1)}, ETA {clock(self.eta)}"
        )


def printable(text: str) -> str:
    """Text from a store or a solver, without the codes that could steer a terminal."""
    return "".join(c if c.isprintable() or c in "\n\t" else "?" for c in text)


class Terminal:
    def __init__(self, enabled: bool = True) -> None:
        self._enabled = enabled
        self._bar: Any = None
        self._began: float | None = None
        self._next_line = 0.0

    def say(self, text: str) -> None:
        # A terminal that has gone away is no reason to lose a run.
        with contextlib.suppress(OSError):
            if self._enabled:
                print(printable(text), file=sys.stderr, flush=True)

    def show(self, snapshot: Snapshot, before: int) -> None:
        """`before` counts the trials that the store held when the run began."""
        now = time.monotonic()
        if self._began is None:
            self._began, self._next_line = now, now + 5
            self.say(f"{snapshot.name}: {trials(snapshot.total - before)} to run.")
            if self._enabled and sys.stderr.isatty():
                self._bar = _bar()
        if self._bar:
            with contextlib.suppress(OSError):
                task = self._bar.task_ids[0]
                self._bar.update(
                    task,
                    total=snapshot.total,
                    completed=snapshot.done,
                    description=str(snapshot),
                    refresh=True,
                )
        elif now >= self._next_line:
            self._next_line = now + min(max((now - self._began) / 4, 5), 60)
            self.say(f"{snapshot.name}: {snapshot}")

    def end(self, text: str) -> None:
        if self._bar:
            with contextlib.suppress(OSError):
                self._bar.stop()
        self._bar = self._began = None
        self.say(text)


def _bar() -> Any:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    bar = Progress(
        BarColumn(bar_width=None),
        TextColumn("{task.description}", markup=False),
        console=Console(stderr=True, soft_wrap=True),
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
    )
    bar.add_task("")
    bar.start()
    return bar
