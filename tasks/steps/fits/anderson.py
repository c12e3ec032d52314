"""Anderson acceleration of a fixed-point iteration v <- v + step(v).

Each point is the combination of the last few iterates whose steps most nearly cancel. See Walker
and Ni, "Anderson acceleration for fixed-point iterations" (2011).
"""

from typing import NamedTuple

import numpy as np
import scipy

from tasks.arrays import Complex

#: How many iterates are combined. Each costs two passes over v in every step.
_HISTORY = 6
#: A combination has overshot if the step from it is this many times the step before.
_OVERSHOOT = 2
#: The ridge of the small least-squares problem has a share of its trace, against rounding, and a
#: share of the squared step, which keeps the combination near where the steps hardly change.
_RIDGE_PER_TRACE = 1e-8
_RIDGE_PER_SQUARED_STEP = 1e-4


class _PlainStep(NamedTuple):
    """A step with no acceleration: where it ends, the step itself, and its norm."""

    end: Complex
    step: Complex
    step_norm: float


class AndersonAccelerator:
    """Remembers the recent steps of one iteration, on vectors of `length` complex values."""

    def __init__(self, length: int) -> None:
        # Each row is the difference between two plain steps in a row, as real numbers.
        self._end_changes = np.empty((_HISTORY, 2 * length))
        self._step_changes = np.empty((_HISTORY, 2 * length))
        self._gram = np.empty((_HISTORY, _HISTORY))
        self._count = 0
        self._previous: _PlainStep | None = None

    def advance(self, point: Complex, step: Complex, step_norm: float) -> Complex:
        """Where to go from `point`, given its plain `step` and the norm of that."""
        end = point + step
        previous, self._previous = self._previous, _PlainStep(end, step, step_norm)
        if previous is None:
            return end
        if self._count and step_norm > _OVERSHOOT * previous.step_norm:
            # Take the plain step that the last combination replaced, and start afresh.
            self._count = 0
            self._previous = None
            return previous.end

        row = self._count % _HISTORY  # The newest difference replaces the oldest.
        self._count += 1
        kept = min(self._count, _HISTORY)
        np.subtract(end, previous.end, out=self._end_changes[row].view(np.complex128))
        np.subtract(step, previous.step, out=self._step_changes[row].view(np.complex128))
        step_changes = self._step_changes[:kept]
        products = step_changes @ step_changes[row]
        self._gram[row, :kept] = products
        self._gram[:kept, row] = products

        gram = self._gram[:kept, :kept]
        ridge = _RIDGE_PER_TRACE * gram.trace() + _RIDGE_PER_SQUARED_STEP * step_norm**2
        right = step_changes @ step.view(np.float64)
        _, shares, failed = scipy.linalg.lapack.dposv(gram + ridge * np.eye(kept), right)
        if failed:
            return end
        return end - (shares @ self._end_changes[:kept]).view(np.complex128)
