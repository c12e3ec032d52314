"""The two errors with which a command can end. Each message names the cause and the fix."""

import contextlib
from collections.abc import Callable, Iterator

#: A function that shows a message to the user. Lower layers take one, and never print.
Say = Callable[[str], None]


class _MessageOnlyError(Exception):
    """An error that a notebook shows as its message alone."""

    def _render_traceback_(self) -> list[str]:
        """IPython shows these lines. A traceback through this package would hide the message."""
        return [f"{type(self).__name__}: {self}"]


class InputError(_MessageOnlyError, ValueError):
    """A spec, path or argument was refused.

    No stored result was lost. The message says where the fault is and how to correct it. This is a
    kind of `ValueError`.
    """


class RunError(_MessageOnlyError, RuntimeError):
    """A run stopped before it was complete, or a store could not be read.

    The trials that had finished are in the store, and the same call resumes from there. This is a
    kind of `RuntimeError`.
    """


@contextlib.contextmanager
def blaming(place: str) -> Iterator[None]:
    """Turn a ValueError into an InputError whose message starts with `place`, such as a key."""
    try:
        yield
    except ValueError as error:
        raise InputError(f"{place}: {error}") from None
