"""Reports of the stage that a retrieval has reached, for a caller that wants to show them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# A solver's signature is public and has no room for a callback, so it is kept here for each thread.
_LISTENER: ContextVar[Callable[[str], object] | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Callable[[str], object]) -> Iterator[None]:
    """Within this block, `listener` is given a few words as each stage of a retrieval begins."""
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)


def announce(stage: str) -> None:
    """Tell the listener, if there is one, that this stage begins."""
    listener = _LISTENER.get()
    if listener is not None:
        listener(stage)
