"""Progress on standard error: a bar on a terminal, and plain lines anywhere else."""

import contextlib
import math
import sys
import time
from dataclasses import dataclass
from typing import Any

#: Without a terminal, a line of progress follows after this share of the time so far, within these
#: bounds in seconds. So a short run shows that it is alive, and a long one does not fill its log.
_LINE_PAUSE_SHARE = 0.25
_MIN_LINE_PAUSE = 5
_MAX_LINE_PAUSE = 60


def clock(seconds: float) -> str:
    """A duration in the units that suit it.

    >>> clock(0.25), clock(75), clock(7500), clock(float("nan"))
    ('0.2 s', '1 min 15 s', '2 h 5 min', 'unknown')
    """
    if not math.isfinite(seconds):
        return "unknown"
    if seconds < 10:
        return f"{seconds:.1f} s"
    minutes, whole_seconds = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    if hours:
        return f"{hours:,} h {minutes} min"
    return f"{minutes} min {whole_seconds} s" if minutes else f"{whole_seconds} s"


def counted(count: int, noun: str) -> str:
    """A count with its noun.

    >>> counted(1, "worker"), counted(2000, "trial")
    ('1 worker', '2,000 trials')
    """
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


@dataclass(frozen=True)
class Snapshot:
    """The progress of a run at one moment. The counts include what the store held before."""

    name: str
    done: int
    #: In an adaptive campaign this is an estimate.
    total: int
    trials_per_second: float
    #: The seconds until the end, or NaN if they are unknown.
    eta: float
    workers: int
    #: The failures of this run alone.
    failed: int
    #: The bytes in use by the workers and their sandboxes.
    memory: float = 0
    #: What the run is doing, until its first result.
    waiting: str = ""

    @property
    def speed(self) -> str:
        """The trials a second, with at least two digits."""
        rate = self.trials_per_second
        return f"{rate:,.0f}" if rate >= 10 else f"{rate:.2g}"

    def __str__(self) -> str:
        workers = counted(self.workers, "worker")
        if self.waiting:
            return f"{self.waiting}; {workers}"
        failed = f", {self.failed:,} failed" if self.failed else ""
        return (
            f"{self.done:,} of {self.total:,} trials{failed}, {self.speed} a second, {workers}, "
            f"ETA {clock(self.eta)}"
        )


def printable(text: str) -> str:
    """Text from a store or a solver, without the control codes that a terminal would obey."""
    return "".join(c if c.isprintable() or c in "\n\t" else "?" for c in text)


class Terminal:
    """Prints messages and progress on standard error, unless it is not `enabled`."""

    def __init__(self, enabled: bool = True) -> None:
        self._enabled = enabled
        self._bar: Any = None
        self._began: float | None = None
        self._next_line = 0.0
        self._said: set[str] = set()
        #: The progress that was last reported.
        self.latest: Snapshot | None = None

    def say(self, text: str) -> None:
        """Print a message."""
        if self._enabled:
            self.say_always(text)

    def say_always(self, text: str) -> None:
        """Print a message that the user needs even if progress is turned off."""
        # The run must go on even if its terminal has been closed.
        with contextlib.suppress(OSError):
            # With one write, what another thread prints cannot come before the end of the line.
            print(f"{printable(text)}\n", end="", file=sys.stderr, flush=True)

    def say_once(self, text: str) -> None:
        """Print a message, unless this method has printed it before."""
        if text not in self._said:
            self._said.add(text)
            self.say(text)

    def show(self, snapshot: Snapshot, done_before: int) -> None:
        """Show progress. The store held `done_before` of the trials when the run began."""
        self.latest = snapshot
        if self._began is None:
            self._began = time.monotonic()
            self._next_line = self._began + _MIN_LINE_PAUSE
            self.say(f"{snapshot.name}: {counted(snapshot.total - done_before, 'trial')} to run.")
        self._draw(snapshot)

    def _draw(self, snapshot: Snapshot) -> None:
        """Move the bar, or print a line if one is due."""
        assert self._began is not None
        now = time.monotonic()
        if self._bar is None and self._enabled and sys.stderr.isatty():
            self._bar = _start_bar()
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
            pause = _LINE_PAUSE_SHARE * (now - self._began)
            self._next_line = now + min(max(pause, _MIN_LINE_PAUSE), _MAX_LINE_PAUSE)
            self.say(f"{snapshot.name}: {snapshot}")

    def _remove_bar(self) -> None:
        """Take the bar off the terminal, if there is one."""
        if self._bar:
            with contextlib.suppress(OSError):
                self._bar.stop()
        self._bar = None

    def end(self, text: str) -> None:
        """Remove the bar, and print a last message."""
        self._remove_bar()
        self._began = None
        self.say(text)


def _start_bar() -> Any:
    """Show a progress bar that has one task."""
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
