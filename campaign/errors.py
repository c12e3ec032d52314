"""The two ways in which a command ends badly. Each message names the cause and the fix."""

import contextlib
from collections.abc import Callable, Iterator


class _Told(Exception):
    def _render_traceback_(self) -> list[str]:
        """What a notebook shows. The message says it all, and our frames would bury it."""
        return [f"{type(self).__name__}: {self}"]


class InputError(_Told, ValueError):
    """A spec, path or argument was refused. Nothing was lost."""


class RunError(_Told, RuntimeError):
    """A run broke off. What it had finished is in the store, and a rerun resumes."""


@contextlib.contextmanager
def blaming(place: str) -> Iterator[None]:
    """Turn a ValueError into an InputError that starts with where it arose."""
    try:
        yield
    except ValueError as error:
        raise InputError(f"{place}: {error}") from None


#: Where a lower layer sends its news for the user.
Say = Callable[[str], None]
