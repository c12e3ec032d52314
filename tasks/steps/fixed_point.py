"""Anderson acceleration of a fixed-point iteration v <- v + step(v).

Each point is the combination of the last few iterates whose steps most nearly cancel.
"""

import numpy as np
import scipy

from tasks.arrays import Complex

_MEMORY = 6


class Anderson:
    """Remembers the recent steps of one iteration."""

    def __init__(self, length: int) -> None:
        self._moves, self._changes = np.empty((2, _MEMORY, 2 * length))
        self._gram = np.empty((_MEMORY, _MEMORY))
        self._pairs = 0
        self._last: tuple[Complex, Complex, float] | None = None

    def advance(self, point: Complex, step: Complex, size: float) -> Complex:
        """Where to go from `point`, given its plain `step`, whose norm is `size`."""
        plain, last = point + step, self._last
        self._last = plain, step, size
        if last is None:
            return plain
        if self._pairs and size > 2 * last[2]:
            # The combination overshot. Take the plain step that it replaced, and start afresh.
            self._pairs, self._last = 0, None
            return last[0]
        row = self._pairs % _MEMORY
        self._pairs += 1
        kept = min(self._pairs, _MEMORY)
        np.subtract(plain, last[0], out=self._moves[row].view(np.complex128))
        np.subtract(step, last[1], out=self._changes[row].view(np.complex128))
        changes = self._changes[:kept]
        self._gram[row, :kept] = self._gram[:kept, row] = changes @ changes[row]
        gram = self._gram[:kept, :kept].copy()
        # Where the steps hardly change, the ridge keeps the combination from leaping far ahead.
        gram.flat[:: kept + 1] += 1e-8 * gram.trace() + 1e-4 * size**2
        _, shares, failed = scipy.linalg.lapack.dposv(gram, changes @ step.view(np.float64))
        return plain if failed else plain - (shares @ self._moves[:kept]).view(np.complex128)
