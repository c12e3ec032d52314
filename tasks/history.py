"""The error and the time after each step of one solve, recorded through the solver's callback."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from tasks.arrays import Complex, Real
from tasks.estimate import aligned_error
from tasks.steps.progress import StepObserver

#: The steps that are kept in each decade from 100 on, as multiples of its first power of ten. They
#: are round numbers at most 11% apart, which a logarithmic axis draws as a smooth curve.
_STEPS_OF_DECADE = np.r_[110:201:10, 220:501:20, 550:1001:50]
#: The steps after which the error and the time are kept: each up to 100, and then fewer, up to a
#: million. They are the coordinate `step` of every store, and so are part of its format.
STEPS = np.concatenate([np.arange(1, 101), *(_STEPS_OF_DECADE * 10**k for k in range(4))])
_IS_KEPT = frozenset(STEPS.tolist())


class History(StepObserver):
    """A solver's callback, which records its progress towards a signal of this `shape`.

    Its clock stands still while it records, so that its times are the solver's own.
    """

    def __init__(self, signal: Complex, shape: tuple[int, ...]) -> None:
        self._signal = signal
        self._shapes = {signal.shape, shape}
        self.start()

    def start(self) -> None:
        """Forget any earlier solve, and start the clock."""
        self._steps = 0
        self._errors: list[float] = []
        self._times: list[float] = []
        #: Why an estimate could not be scored. The solver is not told, so that its result stands.
        self._fault: Exception | None = None
        #: The seconds that recording has taken.
        self.overhead = 0.0
        self._began = time.perf_counter()

    def observe(self, make_estimate: Callable[[], Complex]) -> None:
        """Count a step, and record it if it is one of `STEPS`."""
        self._steps += 1
        if self._steps not in _IS_KEPT:
            return
        paused = time.perf_counter()
        self._times.append(paused - self._began - self.overhead)
        try:
            self._errors.append(self._error_of(make_estimate()))
        except Exception as fault:
            self._errors.append(math.nan)
            self._fault = self._fault or fault
        self.overhead += time.perf_counter() - paused

    def _error_of(self, estimate: Any) -> float:
        """The relative error of an iterate. It is infinite if the iteration has diverged."""
        x = np.asarray(estimate)
        if x.shape not in self._shapes or x.dtype.kind not in "biufc":
            raise ValueError(
                f"The solver called callback with {x.dtype} values of shape {x.shape}. Pass its "
                f"estimate so far, a vector of M = {self._signal.size} numbers."
            )
        with np.errstate(all="ignore"):
            error = aligned_error(x.astype(np.complex128, copy=False).ravel(), self._signal)
        return error if math.isfinite(error) else math.inf

    def errors(self, final: float) -> Real:
        """The error at each of `STEPS`. After the solver's last step it is the `final` one."""
        if self._fault is not None:
            raise self._fault
        return _at_every_step(self._errors, final)

    def times(self, final: float) -> Real:
        """The seconds at each of `STEPS`. After the solver's last step they are `final`."""
        return _at_every_step(self._times, final)


def _at_every_step(recorded: list[float], final: float) -> Real:
    """The recorded values, followed by as many copies of the final one as `STEPS` has room for."""
    values = np.full(len(STEPS), final, float)
    values[: len(recorded)] = recorded
    return values
