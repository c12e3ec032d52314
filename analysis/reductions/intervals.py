"""Confidence intervals on plain arrays.

Throughout, `level` is the confidence level, such as 0.95. An array of trials has them along its
last axis.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from analysis.grid import Array
from tasks.results import wilson_interval

#: The resamples of a bootstrap. The standard error that it finds is then right to about 2%.
_RESAMPLES = 1000
#: A cell with more trials is resampled in this many groups of trials, so that the cost of
#: resampling does not grow with the number of trials.
_MAX_GROUPS = 200
#: How many cells are resampled together. It limits memory, since each holds `_RESAMPLES` means.
_CELLS_AT_ONCE = 1000
#: The bisections that find a limit. They locate it to 2**-30, which is about 1e-9.
_BISECTIONS = 30
#: A quantile's position is rounded to this many decimals, so that one which is a whole number but
#: for rounding does not take in the next value, which may be infinite.
_POSITION_DECIMALS = 9
#: A positive number near the smallest float. It replaces a zero whose logarithm is needed.
TINY = 1e-300


class Interval(NamedTuple):
    """The values of a statistic with their lower and upper confidence limits, all of one shape."""

    value: Array
    low: Array
    high: Array


def as_variables(name: str, interval: Iterable[Array], prefix: str = "") -> dict[str, Array]:
    """An interval as three variables of a result: `name`, `{prefix}low` and `{prefix}high`."""
    value, low, high = interval
    return {name: value, f"{prefix}low": low, f"{prefix}high": high}


def z_score(level: float) -> float:
    """The half-width of a normal interval at this level, in standard deviations."""
    return -special.ndtri((1 - level) / 2)


def wilson(successes: Array, trials: Array, level: float) -> Interval:
    """A rate with Wilson's score interval. All three are NaN where there are no trials.

    >>> np.round(wilson(np.array(27), np.array(30), 0.95), 3).tolist()
    [0.9, 0.744, 0.965]
    """
    n = np.where(trials > 0, trials, np.nan)
    rate = successes / n
    centre, half_width = wilson_interval(successes, n, z_score(level))
    low = np.where(rate == 0, 0.0, centre - half_width)
    high = np.where(rate == 1, 1.0, centre + half_width)
    return Interval(rate, low, high)


def rate_interval(successes: Array, trials: Array, level: float) -> Interval:
    """A rate with Wilson's interval, widened to reach the exact one-sided limits at this level.

    Wilson's interval alone is too short after only one or two successes: at 95% it covers a true
    rate of 0.17 / trials only 84% of the time. The exact limits lengthen only its short side, and
    only near 0 and 1.

    >>> np.round(rate_interval(np.array(1), np.array(30), 0.95), 4).tolist()
    [0.0333, 0.0017, 0.1667]
    """
    rate, low, high = wilson(successes, trials, level)
    low = np.minimum(low, exact_lower_limit(successes, trials, level))
    high = np.maximum(high, exact_upper_limit(successes, trials, level))
    return Interval(rate, low, high)


def exact_lower_limit(successes: Array, trials: Array, level: float | Array) -> Array:
    """Clopper and Pearson's one-sided lower limit for a probability."""
    limit = special.betaincinv(np.maximum(successes, 1), trials - successes + 1, 1 - level)
    return np.where(successes > 0, limit, 0.0)


def exact_upper_limit(successes: Array, trials: Array, level: float) -> Array:
    """Clopper and Pearson's one-sided upper limit for a probability."""
    return 1 - exact_lower_limit(trials - successes, trials, level)


def anytime_exceeds(successes: Array, trials: Array, p: float | Array, level: float) -> Array:
    """Whether a probability is shown to exceed p, by a test that may be made after every trial.

    The statistic is the likelihood ratio of a larger probability to p, averaged over a uniform
    distribution from p to 1. If p is the truth, that ratio is a martingale. By Ville's inequality,
    the chance that it ever reaches 1 / (1 - level) is then at most 1 - level.
    """
    # The average is the tail beyond p of a beta distribution, over (1 - p) times its density at p.
    a = successes + 1
    b = trials - successes + 1
    log_density = special.xlogy(a - 1, p) + special.xlog1py(b - 1, -p) - special.betaln(a, b)
    # If the measured rate is far under p, both the tail and the density underflow.
    tail = np.maximum(special.betainc(b, a, 1 - p), TINY)
    log_ratio = np.log(tail / (1 - p)) - log_density
    return (successes > p * trials) & (log_ratio >= -np.log1p(-level))


def anytime_lower_limit(successes: Array, trials: Array, level: float) -> Array:
    """A lower limit for a probability that is valid however the count of trials was chosen.

    It is the largest p that `anytime_exceeds` rejects, so it holds at every count at once.

    >>> float(anytime_lower_limit(np.array(970), np.array(1000), 0.95).round(2))
    0.95
    """
    low = np.zeros(np.shape(successes))
    high = successes / np.maximum(trials, 1)
    for _ in range(_BISECTIONS):
        p = (low + high) / 2
        exceeds = anytime_exceeds(successes, trials, p, level)
        low = np.where(exceeds, p, low)
        high = np.where(exceeds, high, p)
    return low


def paired_difference(
    only_first: Array, only_second: Array, pairs: Array, level: float
) -> Interval:
    """The difference of two rates on the same instances, with Bonett and Price's interval.

    `only_first` and `only_second` count the `pairs` in which just that side succeeded. Unlike a
    bootstrap, this interval has a positive width even if the two sides never disagree.
    """
    n = np.where(pairs > 0, pairs, np.nan)
    first = (only_first + 1) / (n + 2)
    second = (only_second + 1) / (n + 2)
    centre = first - second
    half_width = z_score(level) * np.sqrt((first + second - centre**2) / (n + 2))
    low, high = np.clip([centre - half_width, centre + half_width], -1, 1)
    return Interval((only_first - only_second) / n, low, high)


def quantile_intervals(sample: Array, q: Sequence[float], level: float) -> Interval:
    """Quantiles of each row with intervals from order statistics, shaped (row, q).

    NaN is left out, and infinities are ranked. A limit is infinite where a row is too short to give
    it. `sample` is sorted in place, because it can be most of the memory in use.
    """
    sample.sort(axis=-1)
    n = (~np.isnan(sample)).sum(axis=-1, keepdims=True)
    shares = np.asarray(q)

    def at_rank(rank: Array) -> Array:
        """Each row's values at ranks that count from 0. They are infinite beyond its ends."""
        index = np.clip(rank, 0, sample.shape[-1] - 1).astype(int)
        values = np.take_along_axis(sample, index, axis=-1)
        return np.select([n == 0, rank < 0, rank >= n], [np.nan, -np.inf, np.inf], values)

    position = np.round(shares * (n - 1), _POSITION_DECIMALS)
    below = at_rank(np.floor(position))
    above = at_rank(np.ceil(position))
    with np.errstate(invalid="ignore"):
        between = below + (above - below) * (position % 1)
    value = np.where((below == above) | np.isneginf(below), below, between)

    # The number of values under a quantile is binomial. Rows of one length share its interval.
    lengths, row_to_length = np.unique(n[:, 0], return_inverse=True)
    fewest, most = stats.binom.interval(level, np.maximum(lengths, 1)[:, None], shares)
    return Interval(value, at_rank(fewest[row_to_length] - 1), at_rank(most[row_to_length]))


def median_interval(sample: Array, level: float) -> Interval:
    """`quantile_intervals` for the median alone, shaped (row,). It sorts `sample` in place."""
    value, low, high = quantile_intervals(sample, [0.5], level)
    return Interval(value[:, 0], low[:, 0], high[:, 0])


def bootstrap(features: Array, statistic: Callable[[Array], Array], level: float) -> Interval:
    """A smooth function of means over trials, with an interval from resampling whole trials.

    `features` is (feature, cell, trial), and a trial with any feature that is not finite is left
    out. `statistic` maps means shaped (feature, ...) to (...). The interval is Student's, on the
    bootstrap's standard error, because percentiles are too narrow with a few dozen trials.
    """
    is_usable = np.logical_and.reduce(np.isfinite(features))
    counts = is_usable.sum(axis=-1)
    value = np.full(len(counts), np.nan)
    half_width = np.full(len(counts), np.nan)
    # Cells with the same number of usable trials share their resamples.
    for n in np.unique(counts[counts > 0]).tolist():
        groups = min(n, _MAX_GROUPS)
        group_starts = np.arange(groups) * n // groups
        weights = _resampling_weights(groups)
        resample_sizes = np.diff(group_starts, append=n) @ weights
        cells_with_n = np.flatnonzero(counts == n)
        for start in range(0, len(cells_with_n), _CELLS_AT_ONCE):
            cells = cells_with_n[start : start + _CELLS_AT_ONCE]
            is_chosen = np.zeros_like(is_usable)
            is_chosen[cells] = is_usable[cells]
            chosen = (feature[is_chosen].reshape(len(cells), n) for feature in features)
            group_sums = np.stack([np.add.reduceat(rows, group_starts, axis=-1) for rows in chosen])
            value[cells] = statistic(group_sums.sum(axis=-1) / n)
            if n == 1:
                half_width[cells] = np.inf
                continue
            standard_error = statistic(group_sums @ weights / resample_sizes).std(axis=-1)
            t = stats.t.isf((1 - level) / 2, groups - 1)
            half_width[cells] = t * standard_error * np.sqrt(groups / (groups - 1))
    return Interval(value, value - half_width, value + half_width)


@lru_cache(maxsize=16)
def _resampling_weights(groups: int) -> Array:
    """How often each resample draws each group, shaped (group, resample).

    The seed is the number of groups, so that the same data always give the same interval.
    """
    rng = np.random.default_rng(groups)
    return rng.multinomial(groups, np.full(groups, 1 / groups), _RESAMPLES).T.astype(float)
