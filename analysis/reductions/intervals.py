"""Confidence intervals on plain arrays, whose last axis runs over trials."""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache

import numpy as np
from scipy import special, stats

from analysis.grid import Array
from tasks.results import wilson_interval

Estimate = tuple[Array, Array, Array]  # value, lower limit, upper limit

_RESAMPLES = 1000
_GROUPS = 200  # more trials than this are resampled in groups, so that the cost stays linear
_CELLS_AT_ONCE = 1000


def wilson(successes: Array, trials: Array, level: float) -> Estimate:
    """A share with Wilson's score interval; NaN where there are no trials.

    >>> np.round(wilson(np.array(27), np.array(30), 0.95), 3).tolist()
    [0.9, 0.744, 0.965]
    """
    z = stats.norm.isf((1 - level) / 2)
    n = np.where(trials > 0, trials, np.nan)
    rate = successes / n
    centre, half = wilson_interval(successes, n, z)
    return rate, np.where(rate == 0, 0.0, centre - half), np.where(rate == 1, 1.0, centre + half)


def share(successes: Array, trials: Array, level: float) -> Estimate:
    """A share with Wilson's interval, never inside the exact one-sided limits at the same level.

    Wilson's alone takes a success or two too seriously: at 95% it holds a rate of 0.17 / trials
    only 84% of the time. The exact limits lengthen just its short side, near 0 and 1.

    >>> np.round(share(np.array(1), np.array(30), 0.95), 4).tolist()
    [0.0333, 0.0017, 0.1667]
    """
    rate, low, high = wilson(successes, trials, level)
    low = np.minimum(low, exact_lower_limit(successes, trials, level))
    return rate, low, np.maximum(high, 1 - exact_lower_limit(trials - successes, trials, level))


def exact_lower_limit(successes: Array, trials: Array, level: float | Array) -> Array:
    """Clopper and Pearson's one-sided lower limit for a probability."""
    limit = special.betaincinv(np.maximum(successes, 1), trials - successes + 1, 1 - level)
    return np.where(successes > 0, limit, 0.0)


def refutes(successes: Array, trials: Array, p: float | Array, level: float) -> Array:
    """Whether a probability is shown to be over p, by a test that may be made after every trial.

    Bet on a larger probability, drawn evenly from p to 1. If p is true, the likelihood ratio is a
    martingale, and by Ville's inequality ever reaches 1 / (1 - level) with a chance of 1 - level.
    """
    a, b = successes + 1, trials - successes + 1
    density = special.xlogy(a - 1, p) + special.xlog1py(b - 1, -p) - special.betaln(a, b)
    # Far under p, both the tail and the density round to nothing.
    tail = np.maximum(special.betainc(b, a, 1 - p), 1e-300)
    return (successes > p * trials) & (np.log(tail / (1 - p)) - density >= -np.log1p(-level))


def anytime_lower_limit(successes: Array, trials: Array, level: float) -> Array:
    """A lower limit that holds at every count of trials at once, so however the count was chosen.

    >>> float(anytime_lower_limit(np.array(970), np.array(1000), 0.95).round(2))
    0.95
    """
    low, high = np.zeros(np.shape(successes)), successes / np.maximum(trials, 1)
    for _ in range(30):
        p = (low + high) / 2
        over = refutes(successes, trials, p, level)
        low, high = np.where(over, p, low), np.where(over, high, p)
    return low


def paired_difference(
    only_first: Array, only_second: Array, pairs: Array, level: float
) -> Estimate:
    """The difference of two shares measured on the same trials, with Bonett and Price's interval.

    Unlike resampling, it keeps a width when the two never disagree.
    """
    n = np.where(pairs > 0, pairs, np.nan)
    first, second = (only_first + 1) / (n + 2), (only_second + 1) / (n + 2)
    centre = first - second
    half = stats.norm.isf((1 - level) / 2) * np.sqrt((first + second - centre**2) / (n + 2))
    low, high = np.clip([centre - half, centre + half], -1, 1)
    return (only_first - only_second) / n, low, high


def order_statistics(sample: Array, q: Sequence[float], level: float) -> Estimate:
    """Quantiles of each row with distribution-free intervals, shaped (row, q).

    NaN is absent and infinity ranks last. A limit is infinite where a row is too short to give
    it. `sample` is sorted in place, because it can be most of the memory in use.
    """
    sample.sort(axis=-1)
    n = (~np.isnan(sample)).sum(axis=-1, keepdims=True)
    shares = np.asarray(q)

    def at(rank: Array) -> Array:
        found = np.take_along_axis(sample, np.clip(rank, 0, sample.shape[-1] - 1).astype(int), -1)
        return np.select([n == 0, rank < 0, rank >= n], [np.nan, -np.inf, np.inf], found)

    position = np.round(shares * (n - 1), 9)
    below, above = at(np.floor(position)), at(np.ceil(position))
    with np.errstate(invalid="ignore"):
        value = np.where(below == above, below, below + (above - below) * (position % 1))
    counts, which = np.unique(n[:, 0], return_inverse=True)
    low, high = stats.binom.interval(level, np.maximum(counts, 1)[:, None], shares)
    return value, at(low[which] - 1), at(high[which])


def resample(features: Array, statistic: Callable[[Array], Array], level: float) -> Estimate:
    """A smooth function of means, with an interval from a bootstrap of whole trials.

    `features` is (feature, cell, trial), and a trial with any feature not finite is left out.
    `statistic` maps means shaped (feature, ...) to (...). The interval is Student's, on the
    bootstrap's standard error: percentiles run too narrow at a few dozen trials.
    """
    usable = np.logical_and.reduce(np.isfinite(features))
    counts = usable.sum(axis=-1)
    value, half = np.full((2, len(counts)), np.nan)
    for n in np.unique(counts[counts > 0]).tolist():
        groups = min(n, _GROUPS)
        starts = np.arange(groups) * n // groups
        weights = _weights(groups)
        drawn = np.diff(starts, append=n) @ weights
        alike = np.flatnonzero(counts == n)
        for cells in np.split(alike, range(_CELLS_AT_ONCE, len(alike), _CELLS_AT_ONCE)):
            chosen = np.zeros_like(usable)
            chosen[cells] = usable[cells]
            sums = np.stack(
                [np.add.reduceat(f[chosen].reshape(-1, n), starts, axis=-1) for f in features]
            )
            value[cells] = statistic(sums.sum(axis=-1) / n)
            half[cells] = np.inf
            if n > 1:
                spread = statistic(sums @ weights / drawn).std(axis=-1)
                t = stats.t.isf((1 - level) / 2, groups - 1)
                half[cells] = t * spread * np.sqrt(groups / (groups - 1))
    return value, value - half, value + half


@lru_cache(maxsize=16)
def _weights(groups: int) -> Array:
    """How often each resample draws each group. Seeded by size alone, so results repeat."""
    rng = np.random.default_rng(groups)
    return rng.multinomial(groups, np.full(groups, 1 / groups), _RESAMPLES).T.astype(float)


def named(name: str, estimate: Iterable[Array], prefix: str = "") -> dict[str, Array]:
    """An estimate as the three variables of a result: `name`, `{prefix}low` and `{prefix}high`."""
    return dict(zip((name, f"{prefix}low", f"{prefix}high"), estimate, strict=True))
