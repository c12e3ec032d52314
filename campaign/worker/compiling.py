"""Noticing when a user's code has Numba compile, which is no part of a trial's time."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any


class Watch:
    """Tells `told` whether Numba is at work, each time that this changes."""

    def __init__(self, told: Callable[[bool], None]) -> None:
        self._told, self._depth = told, 0
        self.compiled = False

    def notify(self, event: Any) -> None:
        self._depth, self.compiled = self._depth + (1 if event.is_start else -1), True
        self._told(self._depth > 0)


@contextlib.contextmanager
def watching(told: Callable[[bool], None]) -> Iterator[Watch]:
    from numba.core import event  # Not before a trial runs: the driver imports this module too.

    watch: Any = Watch(told)
    event.Listener.register(Watch)
    with event.install_listener("numba:compiler_lock", watch):
        yield watch
