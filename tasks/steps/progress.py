"""Reports from a running retrieval: the estimate after each step, and the stage that it is in."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from tasks.arrays import Complex, norm
from tasks.estimate import Unrecoverable
from tasks.parts.settings import Callback

#: Two estimates that differ by under this share of their norm are the same but for rounding.
_SAME_ESTIMATE = 1e-13

# Stages begin in the diagnosis as well as in solvers, so the listener is kept here for each thread.
_LISTENER: ContextVar[Callable[[str], object] | None] = ContextVar("listener", default=None)


# This is no `abc.ABC`, for which `isinstance` would take a share of a small solver's step.
class StepObserver:
    """A callback that decides at each step whether the estimate is worked out.

    Turning an iterate into a signal can cost more than the step did. An observer can skip that
    work, or leave it out of the solver's time.
    """

    def observe(self, make_estimate: Callable[[], Complex]) -> None:
        """Take note of a step. `make_estimate` gives its estimate, but only during this call."""
        raise NotImplementedError

    def __call__(self, x: Complex) -> None:
        """Take note of a step whose estimate is at hand, as a plain callback does."""
        self.observe(lambda: x)


def report_step(callback: Callback, make_estimate: Callable[[], Complex]) -> None:
    """Tell the callback, if there is one, of a step. `make_estimate` must return a new array."""
    if callback is None:
        return
    if isinstance(callback, StepObserver):
        callback.observe(make_estimate)
    else:
        callback(make_estimate())


@dataclass
class _Transformed(StepObserver):
    """Passes each step on, as `transform` makes it."""

    callback: Callback
    transform: Callable[[Complex], Complex]

    def observe(self, make_estimate: Callable[[], Complex]) -> None:
        report_step(self.callback, lambda: self.transform(make_estimate()))


def transformed(callback: Callback, transform: Callable[[Complex], Complex]) -> Callback:
    """The callback for an iteration in other coordinates, which `transform` turns into a signal."""
    return None if callback is None else _Transformed(callback, transform)


@dataclass
class _Remembering(StepObserver):
    """Passes each step on, and keeps the `last` estimate if it was worked out."""

    callback: Callback
    last: Complex | None = None

    def observe(self, make_estimate: Callable[[], Complex]) -> None:
        def make_and_keep() -> Complex:
            self.last = make_estimate()
            return self.last.copy()

        self.last = None
        report_step(self.callback, make_and_keep)


def remembering(callback: Callback) -> Callback:
    """The callback for a solver whose result may not be its last step. See `report_result`."""
    return None if callback is None else _Remembering(callback)


def report_result(callback: Callback, x: Complex) -> None:
    """Give the callback the result, unless it is `remembering` and has just been given that."""
    last = callback.last if isinstance(callback, _Remembering) else None
    if last is None or norm(last - x) > _SAME_ESTIMATE * norm(x):
        report_step(callback, x.copy)


class _CallbackDeclinedError(Exception):
    """Carries an `Unrecoverable` that a callback raised, as its only argument."""


@dataclass
class _Shielded(StepObserver):
    """Passes each step on, and disguises an `Unrecoverable` that comes back."""

    callback: Callback

    def observe(self, make_estimate: Callable[[], Complex]) -> None:
        try:
            report_step(self.callback, make_estimate)
        except Unrecoverable as reason:
            raise _CallbackDeclinedError(reason) from None


@contextmanager
def shielded(callback: Callback) -> Iterator[Callback]:
    """The callback for a block that catches `Unrecoverable`. The callback's own still gets out."""
    try:
        yield None if callback is None else _Shielded(callback)
    except _CallbackDeclinedError as carrier:
        (reason,) = carrier.args
        raise reason from reason.__cause__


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
