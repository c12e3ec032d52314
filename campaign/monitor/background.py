"""Showing a run in the background: in the notebook cell that started it, or on standard error."""

import contextlib
import html
import sys
import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any, Literal
from uuid import uuid4

from campaign.errors import Say
from campaign.monitor.terminal import Snapshot, Terminal, printable

#: The seconds between two updates of a cell's progress. Each is a message to the browser.
_CELL_UPDATE_SECONDS = 0.5
#: A cell shows the last so many messages, and the last so many lines that workers have printed.
#: Every update carries all of them, so a long run must not collect more and more.
_MAX_MESSAGES = 30
_MAX_OUTPUT_LINES = 10

#: A run is "stopped" if its time limit left some trials undone.
State = Literal["running", "finished", "stopped", "cancelled", "failed"]


class BackgroundTerminal(Terminal):
    """Prints whole lines on standard error. Progress is shown only while the user waits for it.

    At other times a bar would overwrite what the user's program prints. `name` is the store's.
    """

    #: What takes the lines that local workers print. With None, they print them themselves.
    on_output: Say | None = None

    def __init__(self, name: str, enabled: bool) -> None:
        super().__init__(enabled)
        self.name = name
        self._state: State = "running"
        self._is_watched = False
        self._lock = threading.RLock()

    @property
    def headline(self) -> str:
        """One line on how the run stands."""
        latest = self.latest
        if self._state == "running":
            return f"{self.name}: {latest or 'starting'}"
        if latest is None:
            return f"{self.name}: {self._state}"
        # An adaptive run's total was an estimate.
        total = latest.done if self._state == "finished" else latest.total
        failed = f", {latest.failed:,} failed" if latest.failed else ""
        return f"{self.name}: {self._state}, with {latest.done:,} of {total:,} trials{failed}"

    def open(self) -> None:
        """Begin to show the run. This is called in the thread that starts it."""

    @contextlib.contextmanager
    def watched(self) -> Iterator[None]:
        """A context in which the user waits for the run, and so prints nothing."""
        self._is_watched = True
        try:
            yield
        finally:
            self._is_watched = False
            self._remove_bar()

    def _draw(self, snapshot: Snapshot) -> None:
        """Show the progress, if the user is waiting."""
        with self._lock:
            if self._is_watched:
                super()._draw(snapshot)

    def _remove_bar(self) -> None:
        """Take the bar off the terminal. The user's thread and the run's may both do this."""
        with self._lock:
            super()._remove_bar()

    def close(self, state: State, reason: str = "") -> None:
        """Show how the run has ended. A `reason` is shown even if progress is turned off."""
        self._state = state
        if reason:
            self.say_always(reason)


def _text_html(lines: Iterable[str]) -> str:
    """HTML that shows these lines as they are."""
    text = html.escape("\n".join(lines))
    return f'<pre style="white-space: pre-wrap; word-break: normal; margin: 0">{text}</pre>'


class NotebookCell(BackgroundTerminal):
    """Shows everything in one output of the cell that is running now, and updates it in place.

    Nothing is printed, because a kernel puts a thread's text under whichever cell runs at the time.
    """

    def __init__(self, name: str, enabled: bool, shell: Any) -> None:
        super().__init__(name, enabled)
        # A later cell with %%capture replaces the shell's publisher, and would take the updates.
        self._publisher = shell.display_pub
        self._display_id: str | None = None
        self._messages: deque[str] = deque(maxlen=_MAX_MESSAGES)
        self._output: deque[str] = deque(maxlen=_MAX_OUTPUT_LINES)
        self._next_update = 0.0
        self.on_output = self._add_output

    def open(self) -> None:
        """Add the output to the cell. With progress turned off, it is empty until it is needed."""
        with self._lock:
            self._display_id = uuid4().hex
            self._publish(update=False)

    def say_always(self, text: str) -> None:
        """Add a message below the progress."""
        with self._lock:
            self._messages.append(printable(text))
            self._publish()

    def _add_output(self, line: str) -> None:
        """Keep a line that a worker has printed, for the next update."""
        with self._lock:
            self._output.append(printable(line))

    def _draw(self, snapshot: Snapshot) -> None:
        """Update the cell, unless that was done a moment ago."""
        if time.monotonic() >= self._next_update and (self._enabled or self._output):
            self._publish()

    def close(self, state: State, reason: str = "") -> None:
        """Show how the run has ended."""
        super().close(state, reason)
        self._publish()

    def _content(self) -> dict[str, str]:
        """The output, as plain text and as HTML."""
        if not (self._enabled or self._messages or self._output):
            return {"text/plain": "", "text/html": ""}
        headline = printable(self.headline)
        # This is the variable of Jupyter's themes for errors, with a colour for other programs.
        colour = "var(--jp-error-color1, #d32f2f)" if self._state == "failed" else "inherit"
        lines = [headline, *self._messages]
        parts = [
            f'<div style="font-weight: bold; color: {colour}">{html.escape(headline)}</div>',
            self._bar_html(),
            _text_html(self._messages),
        ]
        if self._output:
            printed = ["The workers last printed:", *self._output]
            lines += printed
            parts.append(
                f'<div style="opacity: 0.6; margin-top: 0.5em">{_text_html(printed)}</div>'
            )
        # The classes keep old and new MathJax from setting text between dollars as mathematics.
        page = f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
        return {"text/plain": "\n".join(lines), "text/html": page}

    def _bar_html(self) -> str:
        """The progress bar, or nothing before the trials have been counted."""
        if self.latest is None:
            return ""
        done = self.latest.done
        total = done if self._state == "finished" else self.latest.total
        style = "width: 100%; max-width: 45em"
        return f'<progress value="{done}" max="{total}" style="{style}"></progress>'

    def _publish(self, update: bool = True) -> None:
        """Send the output to the notebook, once it has been opened."""
        with self._lock:
            if self._display_id is None:
                return
            self._next_update = time.monotonic() + _CELL_UPDATE_SECONDS
            content = self._content()
            # The run must store its results even if the kernel has closed its sockets.
            with contextlib.suppress(Exception):
                transient = {"display_id": self._display_id}
                self._publisher.publish(content, transient=transient, update=update)


def background_terminal(name: str, enabled: bool) -> BackgroundTerminal:
    """A cell if this process is a notebook's kernel, and otherwise standard error."""
    ipython = sys.modules.get("IPython")
    shell = ipython.get_ipython() if ipython else None
    if hasattr(shell, "kernel"):
        return NotebookCell(name, enabled, shell)
    return BackgroundTerminal(name, enabled)
