"""When a cell has had enough trials for a given `precision`.

A cell stops at the first checkpoint at which the 95% Wilson interval of its success rate is within
`precision` of that rate on both sides. The checkpoints are fixed counts of trials, and a decision
uses exactly the trials before its checkpoint. So the outcome does not depend on the workers, on
timing or on the spec's `trials`.
"""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tasks.results import wilson_interval

#: The 97.5% quantile of the normal distribution, which gives a two-sided 95% interval.
_Z = 1.959963984540054
#: The first checkpoint, and the ratio of each checkpoint to the one before. A larger ratio wastes
#: trials beyond the count that was enough, and a smaller one makes more rounds of decisions. The
#: two fix which trials a store holds, so changing them would change what a rerun asks for.
FIRST_CHECKPOINT = 32
_CHECKPOINT_RATIO = 1.05
#: The last checkpoint is at least this many times the count that the normal approximation asks
#: for at a rate of one half. The excess covers the difference from Wilson's interval.
_SAFETY_FACTOR = 1.2
#: A finer precision is treated as this one, so that the count cannot overflow. No store could hold
#: the trials for either.
_FINEST_PRECISION = 1e-9


def interval_radius(successes: Any, trials: Any) -> Any:
    """The distance from the success rate to the further end of its 95% Wilson interval.

    >>> round(float(interval_radius(0, 189)), 4)
    0.0199
    """
    centre, half_width = wilson_interval(successes, trials, _Z)
    return half_width + abs(centre - successes / trials)


@functools.cache
def checkpoints(ceiling: int, precision: float) -> NDArray[np.int64]:
    """The counts of trials, up to `ceiling`, at which a cell may stop. At the last, all do."""
    at_rate_one_half = (_Z / (2 * max(precision, _FINEST_PRECISION))) ** 2
    enough = at_rate_one_half * _SAFETY_FACTOR + FIRST_CHECKPOINT
    counts = [FIRST_CHECKPOINT]
    while counts[-1] < min(ceiling, enough):
        counts.append(math.ceil(counts[-1] * _CHECKPOINT_RATIO))
    return np.minimum(counts, ceiling)


def trials_needed(
    is_success: NDArray[np.bool_],
    is_pending: NDArray[np.bool_],
    counts: NDArray[np.int64],
    precision: float,
) -> NDArray[np.int64]:
    """For each cell, the first checkpoint at which it has stopped, or may still stop.

    The two masks are shaped (cell, trial), and `counts` holds the checkpoints. A checkpoint is
    passed over if no outcome of the pending trials could stop the cell there.
    """
    starts = np.concatenate([[0], counts[:-1]])

    def before_each_checkpoint(mask: NDArray[np.bool_]) -> NDArray[np.int64]:
        return np.add.reduceat(mask, starts, axis=1, dtype=np.int64).cumsum(axis=1)

    fewest = before_each_checkpoint(is_success)
    most = fewest + before_each_checkpoint(is_pending)
    # The distance is least at the extreme counts of successes, and has a small dip at one half.
    candidates = (fewest, most, np.clip(counts // 2, fewest, most))
    distances = [interval_radius(successes, counts) for successes in candidates]
    may_stop = np.min(distances, axis=0) <= precision
    may_stop[:, -1] = True
    return counts[may_stop.argmax(axis=1)]


def trials_expected(
    successes: Any, trials: Any, counts: NDArray[np.int64], precision: float
) -> NDArray[np.int64]:
    """For each cell, the checkpoint among `counts` at which it stops if its rate stays the same.

    `successes` and `trials` are the cells' totals so far. With no trials, the rate is one half.
    """
    rate = np.where(trials > 0, successes / np.maximum(trials, 1), 0.5)[:, None]
    stops = interval_radius(rate * counts, counts) <= precision
    stops[:, -1] = True
    return counts[stops.argmax(axis=1)]
