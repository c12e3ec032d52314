"""Reports from a running retrieval: the estimate after each step, and the stage that it is in."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tasks.arrays import Complex

# Stages begin in the diagnosis as well as in solvers, so the listener is kept here for each thread.
_LISTENER: ContextVar[Callable[[str], object] | None] = ContextVar("listener", default=None)


class StepObserver(ABC):
    """A callback that decides at each step whether the estimate is worked out.

    Turning an iterate into a signal can cost more than the step did. An observer can skip that
    work, or leave it out of the solver's time.
    """

    @abstractmethod
    def observe(self, make_estimate: Callable[[], Complex]) -> None:
        """Take note of a step. `make_estimate` gives its estimate, but only during this call."""

    def __call__(self, x: Complex) -> None:
        """Take note of a step whose estimate is at hand, as a plain callback does."""
        self.observe(lambda: x)


def report_step(
    callback: Callable[[Complex], object] | None, make_estimate: Callable[[], Complex]
) -> None:
    """Tell the callback, if there is one, of a step. `make_estimate` must return a new array."""
    if isinstance(callback, StepObserver):
        callback.observe(make_estimate)
    elif callback is not None:
        callback(make_estimate())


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
