"""Cell-by-cell reductions over trials: success rates, quantiles and the cost of a design."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import stats

from analysis.grid import Array, check_probability, check_threshold, prepare
from analysis.reductions.blocks import Trials, reduce_cells
from analysis.reductions.intervals import exact_lower_limit, named, order_statistics, share
from tasks.results import DEFAULT_THRESHOLD, UNRECOVERABLE


def success_rate(
    ds: xr.Dataset,
    threshold: float = DEFAULT_THRESHOLD,
    *,
    variable: str = "error",
    level: float = 0.95,
) -> xr.Dataset:
    """The share of each cell's trials whose error, or other `variable`, is under `threshold`.

    Returns `rate` with its interval `low`, `high` (NaN where nothing has run), and the counts
    `trials`, `successes`, `unrecoverable` and `failed`. Unrecoverable and failed trials are misses.

    >>> ds = xr.Dataset({"status": ("trial", [1, 1, 2, 3, 0]),
    ...                  "error": ("trial", [1e-9, 0.3, 1.0, np.nan, 0.0])})
    >>> found = success_rate(ds)
    >>> float(found.rate), int(found.trials), int(found.failed)
    (0.25, 4, 1)
    """
    check_threshold("threshold", threshold, variable)
    check_probability("level", level)

    def count(block: Trials) -> dict[str, Array]:
        return {
            "trials": block.ran.sum(axis=-1),
            "successes": block.successes(threshold).sum(axis=-1),
            "unrecoverable": (block.status == UNRECOVERABLE).sum(axis=-1),
            "failed": block.failed.sum(axis=-1),
        }

    counts = reduce_cells(prepare(ds), count, score=variable, additive=True)
    rates = named("rate", share(counts["successes"].values, counts["trials"].values, level))
    result = counts.assign({name: (counts["trials"].dims, v) for name, v in rates.items()})
    return result[[*rates, *counts.data_vars]]


def quantiles(
    ds: xr.Dataset,
    variable: str = "error",
    q: float | Sequence[float] = 0.5,
    *,
    level: float = 0.95,
) -> xr.Dataset:
    """Quantiles over each cell's trials of `error`, `seconds` or another variable.

    Returns `value` with a distribution-free interval `low`, `high`, and the counts `trials` and
    `failed`; a sequence `q` adds the dimension `quantile`. Failed trials rank last, so a quantile
    that falls among them is infinite, as is a limit that the trials are too few to give. By a
    metric, so do the trials that the solver declined.

    >>> ds = xr.Dataset({"status": ("trial", [1, 1, 3]), "error": ("trial", [0.1, 0.2, np.nan])})
    >>> quantiles(ds, q=[0.25, 0.5, 0.75]).value.values.round(2).tolist()
    [0.15, 0.2, inf]
    """
    check_probability("level", level)
    shares = np.atleast_1d(np.asarray(q, float)).tolist()
    if not shares or not all(0 <= value <= 1 for value in shares):
        raise ValueError(f"q must be one or more numbers from 0 to 1, such as 0.5; got {q}.")

    def rank(block: Trials) -> dict[str, Array]:
        sample = block.ranked()
        counts = {"trials": (~np.isnan(sample)).sum(axis=-1), "failed": block.failed.sum(axis=-1)}
        return named("value", order_statistics(sample, shares, level)) | counts

    result = reduce_cells(prepare(ds), rank, score=variable, extra="quantile")
    result = result.assign_coords(quantile=shares)
    return result if np.ndim(q) else result.isel(quantile=0)


def mean_of(ds: xr.Dataset, variable: str) -> xr.DataArray:
    """A variable's mean over the trials of each cell that gave an answer."""
    return _mean_and_error(ds, variable)[0].rename(variable)


def _mean_and_error(ds: xr.Dataset, variable: str) -> tuple[xr.DataArray, xr.DataArray]:
    def add(block: Trials) -> dict[str, Array]:
        known = np.isfinite(block.score)
        powers = {"first": block.score, "second": np.square(block.score)}
        return {k: v.sum(axis=-1, where=known) for k, v in powers.items()} | {"n": known.sum(-1)}

    sums = reduce_cells(prepare(ds), add, score=variable, additive=True)
    n = sums["n"].where(sums["n"] > 0)
    mean = sums["first"] / n
    return mean, ((sums["second"] / n - mean**2).clip(min=0) / (n - 1).clip(min=1)) ** 0.5


def summarize(
    ds: xr.Dataset, threshold: float = DEFAULT_THRESHOLD, *, variable: str = "error"
) -> xr.Dataset:
    """One record a cell: `success_rate`, median error and time, and mean `measurements`.

    The medians are `median_error` and `median_seconds`, with 95% intervals `error_low`,
    `error_high`, `seconds_low` and `seconds_high`. Another `variable` decides success, and has
    its median beside them under names of the same form.
    """
    result = success_rate(ds, threshold, variable=variable)
    for name in dict.fromkeys(("error", "seconds", variable)):
        if name in ds:
            median = quantiles(ds, name).drop_vars("quantile")
            result[f"median_{name}"] = median["value"]
            result[f"{name}_low"], result[f"{name}_high"] = median["low"], median["high"]
    if "measurements" in ds:
        result["measurements"] = mean_of(ds, "measurements")
    return result


def least_redundancy(
    ds: xr.Dataset,
    rate: float = 0.9,
    threshold: float = DEFAULT_THRESHOLD,
    *,
    variable: str = "error",
    level: float = 0.95,
) -> xr.Dataset:
    """The least measured N/M, over the grid's r and c, at which the success rate reaches `rate`.

    Returns `redundancy` with the `r` and `c` that give it, NaN where no cell reaches the rate.
    The best of many cells is often a lucky one. So `low` is the least N/M whose interval does not
    rule the rate out, and `high` the least that surely reaches it, given how many others no dearer
    might have (infinite if none does). Both allow for the sampling of N.
    """
    if not 0 < rate <= 1:
        raise ValueError(f"rate must be above 0 and at most 1, such as 0.9; got {rate}.")
    ds = prepare(ds, "r", "c")
    prepare(ds, "M")
    rates = success_rate(ds, threshold, variable=variable, level=level)
    cost, error = (v / ds["M"] for v in _mean_and_error(ds, "measurements"))
    return cheapest_reaching(rates, cost, error, rate, level)


def cheapest_reaching(
    rates: xr.Dataset, cost: xr.DataArray, error: xr.DataArray, rate: float, level: float
) -> xr.Dataset:
    """`least_redundancy`, from the cells' `success_rate` and their N/M with its standard error."""
    margin = stats.norm.isf((1 - level) / 2) * error
    design = ["r", "c"]

    def surely(k: Array, n: Array, price: Array) -> Array:
        rank = price.reshape(*k.shape[:-2], -1).argsort(axis=-1).argsort(axis=-1)
        rivals = 1 + rank.reshape(k.shape)
        return exact_lower_limit(k, n, 1 - (1 - level) / 2 / rivals) >= rate

    possible = rates["high"] >= rate
    counts = (rates["successes"], rates["trials"], cost.where(possible))
    sure = xr.apply_ufunc(surely, *counts, input_core_dims=[design] * 3, output_core_dims=[design])
    reaching = cost.where(rates["rate"] >= rate).fillna(np.inf)
    least, place = reaching.min(design), reaching.argmin(design)
    found = np.isfinite(least)
    assert isinstance(place, dict)
    result = {
        "redundancy": least.where(found),
        "low": (cost - margin).where(possible).fillna(np.inf).min(design).where(found),
        "high": (cost + margin).where(sure).fillna(np.inf).min(design).where(found),
        **{k: least.copy(data=rates[k].values[place[k].values]).where(found) for k in design},
        "trials": rates["trials"].sum(design),
        "failed": rates["failed"].sum(design),
    }
    return xr.Dataset(result, attrs=rates.attrs)
