"""Signal handling, so that Ctrl-C, SIGTERM and SIGHUP all end a run in the same orderly way."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

#: This many signals end a run at once, so that a user can stop one whose orderly ending hangs.
#: With fewer, an impatient second Ctrl-C would lose the results that are not yet written.
_SIGNALS_TO_STOP_AT_ONCE = 3


@contextlib.contextmanager
def _handled_by(handler: Callable[..., Any]) -> Iterator[None]:
    """Handle the three signals with `handler`. Python allows that only in the main thread."""
    previous_handlers = {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            # A signal that is ignored, as under nohup, stays ignored.
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                previous_handlers[number] = signal.signal(number, handler)
    try:
        yield
    finally:
        for number, previous in previous_handlers.items():
            signal.signal(number, previous)


def stoppable() -> contextlib.AbstractContextManager[None]:
    """A context in which each of the three signals raises KeyboardInterrupt."""
    return _handled_by(signal.default_int_handler)


@contextlib.contextmanager
def postponed() -> Iterator[list[int]]:
    """A context in which the signals are only appended to the list that it gives.

    If there was any, KeyboardInterrupt is raised when the context ends. The third signal raises it
    at once.
    """
    received: list[int] = []

    def note(number: int, frame: Any) -> None:
        received.append(number)
        if len(received) >= _SIGNALS_TO_STOP_AT_ONCE:
            raise KeyboardInterrupt

    with _handled_by(note):
        yield received
    if received:
        raise KeyboardInterrupt
