"""Lines on standard error that say what long work is doing. Short work says nothing."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator

from campaign.monitor.terminal import Terminal, clock

QUIET_SECONDS = 2.0


@contextlib.contextmanager
def showing(first: str) -> Iterator[Callable[[str], None]]:
    """Gives the function to call as each stage begins. One that lasts is said again."""
    stages, done, began = [first], threading.Event(), time.monotonic()

    def watch() -> None:
        said, again = "", 0.0
        while not done.wait(QUIET_SECONDS):
            elapsed = time.monotonic() - began
            if stages[-1] != said or elapsed >= again:
                said, again = stages[-1], elapsed + min(max(elapsed / 4, 5), 60)
                Terminal().say(f"{clock(elapsed)}: {said}")

    # A thread, since one stage can be minutes inside a single call.
    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield stages.append
    finally:
        done.set()
        watcher.join()
