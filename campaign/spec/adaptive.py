"""When a cell has had enough trials for a given `precision`.

A cell stops at the first checkpoint at which the 95% Wilson interval of its success rate reaches
no further than `precision` on either side. The checkpoints are fixed, and a decision uses exactly
the trials before it, so the outcome does not depend on workers, timing or the ceiling.
"""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tasks.results import wilson_interval

_Z = 1.959963984540054
# These two fix which trials a store holds. Changing them would change what a rerun asks for.
FIRST, _GROWTH = 32, 1.05


def reach(hits: Any, n: Any) -> Any:
    """The longer side of Wilson's interval.

    >>> round(float(reach(0, 189)), 4)
    0.0199
    """
    centre, half_width = wilson_interval(hits, n, _Z)
    return half_width + abs(centre - hits / n)


@functools.cache
def checkpoints(ceiling: int, precision: float) -> NDArray[np.int64]:
    """The counts at which a cell may stop. At the last, every cell does."""
    enough = (_Z / (2 * max(precision, 1e-9))) ** 2 * 1.2 + FIRST
    marks = [FIRST]
    while marks[-1] < min(ceiling, enough):
        marks.append(math.ceil(marks[-1] * _GROWTH))
    return np.minimum(marks, ceiling)


def needed(
    hit: NDArray[np.bool_], pending: NDArray[np.bool_], marks: NDArray[np.int64], precision: float
) -> NDArray[np.int64]:
    """For each row of trials, the first checkpoint at which it has stopped or yet might.

    Checkpoints at which no outcome of the pending trials could stop it are passed over.
    """
    starts = np.concatenate([[0], marks[:-1]])
    least = np.add.reduceat(hit, starts, axis=1, dtype=np.int64).cumsum(axis=1)
    most = least + np.add.reduceat(pending, starts, axis=1, dtype=np.int64).cumsum(axis=1)
    # The longer side is least at the extremes, and has a small dip at one half.
    outcomes = (least, most, np.clip(marks // 2, least, most))
    possible = np.min([reach(hits, marks) for hits in outcomes], axis=0) <= precision
    possible[:, -1] = True
    return marks[possible.argmax(axis=1)]


def expected(hits: Any, ran: Any, marks: NDArray[np.int64], precision: float) -> NDArray[np.int64]:
    """About where cells will stop if their rates hold; one not yet run is taken at one half."""
    rate = np.where(ran > 0, hits / np.maximum(ran, 1), 0.5)[:, None]
    narrow = reach(rate * marks, marks) <= precision
    narrow[:, -1] = True
    return marks[narrow.argmax(axis=1)]
