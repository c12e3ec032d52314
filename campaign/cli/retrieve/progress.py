"""Lines on standard error that say what long work is doing. Short work says nothing."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator

from campaign.monitor.terminal import Terminal, clock

#: The seconds between looks at the stage. Work that ends sooner prints no line.
QUIET_SECONDS = 2.0
#: A stage that lasts is printed again after this share of the time so far, but within these
#: limits. That shows that the command is alive, without filling the screen.
_REPEAT_SHARE = 0.25
_MIN_REPEAT_SECONDS = 5
_MAX_REPEAT_SECONDS = 60


@contextlib.contextmanager
def showing(first_stage: str) -> Iterator[Callable[[str], None]]:
    """Print the current stage now and then. Yields the function to call as each stage begins."""
    stages = [first_stage]
    done = threading.Event()
    began = time.monotonic()

    def print_stages() -> None:
        printed = ""
        repeat_at = 0.0
        while not done.wait(QUIET_SECONDS):
            elapsed = time.monotonic() - began
            if stages[-1] != printed or elapsed >= repeat_at:
                printed = stages[-1]
                wait = min(max(_REPEAT_SHARE * elapsed, _MIN_REPEAT_SECONDS), _MAX_REPEAT_SECONDS)
                repeat_at = elapsed + wait
                Terminal().say(f"{clock(elapsed)}: {printed}")

    # It takes a thread, since one stage can be minutes inside a single call.
    printer = threading.Thread(target=print_stages, daemon=True)
    printer.start()
    try:
        yield stages.append
    finally:
        done.set()
        printer.join()
