"""Reductions over the trials of each cell: success rates, quantiles and the cost of a design."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr

from analysis.grid import (
    UNSTATED_THRESHOLD,
    Array,
    check_probability,
    chosen_threshold,
    prepare,
    require_axes,
)
from analysis.reductions.intervals import (
    as_variables,
    exact_lower_limit,
    quantile_intervals,
    rate_interval,
    z_score,
)
from analysis.reductions.tiles import Tile, reduce_cells, with_criterion
from tasks.results import UNRECOVERABLE


def success_rate(
    ds: xr.Dataset,
    threshold: float = UNSTATED_THRESHOLD,
    *,
    variable: str = "error",
    level: float = 0.95,
) -> xr.Dataset:
    """Compute the share of each cell's trials that succeeded.

    Unrecoverable and failed trials count as misses. Trials that have not run are left out, as are
    solved trials that have no value of `variable`.

    Parameters
    ----------
    ds : Dataset
        The trials that `campaign.load` returns, or a selection of them.
    threshold : float, default 1e-5
        A solved trial succeeds if its `variable` is strictly under this, or strictly over it for a
        metric with ``better="higher"``. The default warns if the spec has another threshold.
    variable : str, default "error"
        The variable that decides success: the relative error, a metric or any other.
    level : float, default 0.95
        The confidence level of the interval, between 0 and 1.

    Returns
    -------
    Dataset
        These variables, over every dimension of `ds` but ``trial``:

        - ``rate``, ``low``, ``high``: the success rate and its limits, NaN where nothing has run.
        - ``trials``: the number of trials that have run.
        - ``successes``, ``unrecoverable``, ``failed``: how many of them had each outcome.

        The attributes ``threshold``, ``variable`` and ``better`` record what a success was.

    Raises
    ------
    ValueError
        If `ds` is not a Dataset of trials with this variable, or an argument is out of range.

    Notes
    -----
    The interval is Wilson's, widened near 0 and 1 to Clopper and Pearson's one-sided limits.

    Examples
    --------
    Two of these trials are solved, one is unrecoverable, one failed and one has not run.

    >>> ds = xr.Dataset({"status": ("trial", [1, 1, 2, 3, 0]),
    ...                  "error": ("trial", [1e-9, 0.3, 1.0, np.nan, 0.0])})
    >>> found = success_rate(ds)
    >>> float(found.rate), int(found.trials), int(found.failed)
    (0.25, 4, 1)
    """
    threshold = chosen_threshold(ds, threshold, variable)
    check_probability("level", level)

    def count(tile: Tile) -> dict[str, Array]:
        return {
            "trials": tile.ran.sum(axis=-1),
            "successes": tile.succeeded(threshold).sum(axis=-1),
            "unrecoverable": (tile.status == UNRECOVERABLE).sum(axis=-1),
            "failed": tile.failed.sum(axis=-1),
        }

    counts = reduce_cells(prepare(ds), count, score=variable, additive=True)
    trials = counts["trials"]
    rates = as_variables("rate", rate_interval(counts["successes"].values, trials.values, level))
    result = counts.assign({name: (trials.dims, values) for name, values in rates.items()})
    return with_criterion(result[[*rates, *counts.data_vars]], ds, threshold, variable)


def quantiles(
    ds: xr.Dataset,
    variable: str = "error",
    q: float | Sequence[float] = 0.5,
    *,
    level: float = 0.95,
) -> xr.Dataset:
    """Compute quantiles of a variable over each cell's trials.

    Failed trials rank worst, so a quantile that falls among them is infinite. An unrecoverable
    trial has an error of 1, and ranks worst by a metric. The worst value is infinity, or minus
    infinity for a metric with ``better="higher"``. Trials that have not run are left out.

    Parameters
    ----------
    ds : Dataset
        The trials that `campaign.load` returns, or a selection of them.
    variable : str, default "error"
        The variable, such as "error", "seconds" or a metric.
    q : float or sequence of float, default 0.5
        The quantiles, each from 0 to 1.
    level : float, default 0.95
        The confidence level of the intervals, between 0 and 1.

    Returns
    -------
    Dataset
        These variables, over every dimension of `ds` but ``trial``:

        - ``value``, ``low``, ``high``: the quantile and its limits, in the variable's units. If `q`
          is a sequence they also have the dimension ``quantile``. A limit is infinite where the
          trials are too few to give it.
        - ``trials``: the number of trials that were ranked.
        - ``failed``: how many of them failed.

    Raises
    ------
    ValueError
        If `ds` is not a Dataset of trials with this variable, or an argument is out of range.

    Notes
    -----
    A quantile is interpolated linearly, as NumPy's is. Its limits are order statistics, so they
    assume nothing about the distribution.

    Examples
    --------
    The third of these trials failed.

    >>> ds = xr.Dataset({"status": ("trial", [1, 1, 3]), "error": ("trial", [0.1, 0.2, np.nan])})
    >>> quantiles(ds, q=[0.25, 0.5, 0.75]).value.values.round(2).tolist()
    [0.15, 0.2, inf]
    """
    check_probability("level", level)
    shares = np.atleast_1d(np.asarray(q, float)).tolist()
    if not shares or not all(0 <= share <= 1 for share in shares):
        raise ValueError(f"q must be one or more numbers from 0 to 1, such as 0.5; got {q}.")

    def rank(tile: Tile) -> dict[str, Array]:
        sample = tile.with_failures_last(tile.score, tile.higher_is_better)
        counts = {"trials": (~np.isnan(sample)).sum(axis=-1), "failed": tile.failed.sum(axis=-1)}
        return as_variables("value", quantile_intervals(sample, shares, level)) | counts

    result = reduce_cells(prepare(ds), rank, score=variable, new_dim="quantile")
    result = result.assign_coords(quantile=shares)
    return result if np.ndim(q) else result.isel(quantile=0)


def mean_of(ds: xr.Dataset, variable: str) -> xr.DataArray:
    """A variable's mean over those trials of each cell that have a finite value of it."""
    mean, _ = _mean_and_standard_error(ds, variable)
    return mean.rename(variable)


def root_mean_square_error(ds: xr.Dataset) -> xr.DataArray:
    """The root mean square of each cell's errors. Failed trials have none, and are left out."""

    def add_up(tile: Tile) -> dict[str, Array]:
        has_error = ~np.isnan(tile.score)
        with np.errstate(over="ignore"):
            squares = np.square(tile.score).sum(axis=-1, where=has_error)
        return {"_sum_of_squares": squares, "_count": has_error.sum(axis=-1)}

    sums = reduce_cells(prepare(ds), add_up, additive=True)
    return (sums["_sum_of_squares"] / sums["_count"].where(sums["_count"] > 0)) ** 0.5


def _mean_and_standard_error(ds: xr.Dataset, variable: str) -> tuple[xr.DataArray, xr.DataArray]:
    """The mean of a variable's finite values in each cell, and the standard error of that mean."""

    def add_up(tile: Tile) -> dict[str, Array]:
        is_finite = np.isfinite(tile.score)
        return {
            "_sum": tile.score.sum(axis=-1, where=is_finite),
            "_sum_of_squares": np.square(tile.score).sum(axis=-1, where=is_finite),
            "_count": is_finite.sum(axis=-1),
        }

    # The underscores keep these names apart from those of a user's settings.
    sums = reduce_cells(prepare(ds), add_up, score=variable, additive=True)
    count = sums["_count"]
    n = np.where(count.values > 0, count.values, np.nan)
    mean = sums["_sum"].values / n
    with np.errstate(invalid="ignore", over="ignore"):
        variance = np.maximum(sums["_sum_of_squares"].values / n - mean**2, 0)
    standard_error = (variance / np.maximum(n - 1, 1)) ** 0.5
    return count.copy(data=mean), count.copy(data=standard_error)


def summarize(
    ds: xr.Dataset, threshold: float = UNSTATED_THRESHOLD, *, variable: str = "error"
) -> xr.Dataset:
    """Compute each cell's success rate, median error, median time and mean number of measurements.

    Parameters
    ----------
    ds : Dataset
        The trials that `campaign.load` returns, or a selection of them.
    threshold : float, default 1e-5
        A solved trial succeeds if its `variable` is strictly under this, or strictly over it for a
        metric with ``better="higher"``. The default warns if the spec has another threshold.
    variable : str, default "error"
        The variable that decides success. Its median is returned too.

    Returns
    -------
    Dataset
        These variables, over every dimension of `ds` but ``trial``. All limits are at 95%.

        - ``rate``, ``low``, ``high``, ``trials``, ``successes``, ``unrecoverable``, ``failed``: as
          `success_rate` returns them.
        - ``median_error``, ``error_low``, ``error_high``: the median relative error and its limits.
        - ``median_seconds``, ``seconds_low``, ``seconds_high``: the same for the time, if `ds`
          has it. Another `variable` has three names of the same form.
        - ``measurements``: the mean number of measurements N, if `ds` has it.

    Raises
    ------
    ValueError
        If `ds` is not a Dataset of trials with this variable, or `threshold` is out of range.

    Examples
    --------
    >>> ds = xr.Dataset({"status": ("trial", [1, 1, 1]), "error": ("trial", [0.01, 0.02, 0.5])})
    >>> found = summarize(ds, threshold=0.1)
    >>> int(found.successes), float(found.median_error)
    (2, 0.02)
    """
    ds = prepare(ds)
    threshold = chosen_threshold(ds, threshold, variable)
    result = success_rate(ds, threshold, variable=variable)
    for name in dict.fromkeys(("error", "seconds", variable)):
        if name in ds:
            result.update(median_variables(ds, name))
    if "measurements" in ds:
        result["measurements"] = mean_of(ds, "measurements").variable
    return result


def median_variables(ds: xr.Dataset, name: str) -> dict[str, xr.Variable]:
    """The median of a variable and its 95% limits, under the names that `summarize` gives them."""
    median = quantiles(ds, name).variables
    return {
        f"median_{name}": median["value"],
        f"{name}_low": median["low"],
        f"{name}_high": median["high"],
    }


def least_redundancy(
    ds: xr.Dataset,
    rate: float = 0.9,
    threshold: float = UNSTATED_THRESHOLD,
    *,
    variable: str = "error",
    level: float = 0.95,
) -> xr.Dataset:
    """Find the least N/M, over the grid's r and c, at which the success rate reaches a goal.

    Parameters
    ----------
    ds : Dataset
        The trials that `campaign.load` returns, or a selection of them. It needs the coordinates
        ``M``, ``r`` and ``c``, and the variable ``measurements``.
    rate : float, default 0.9
        The success rate to reach, above 0 and at most 1.
    threshold : float, default 1e-5
        A solved trial succeeds if its `variable` is strictly under this, or strictly over it for a
        metric with ``better="higher"``. The default warns if the spec has another threshold.
    variable : str, default "error"
        The variable that decides success.
    level : float, default 0.95
        The confidence level of the interval, between 0 and 1.

    Returns
    -------
    Dataset
        These variables, over every dimension of `ds` but ``r``, ``c`` and ``trial``. All but the
        counts are NaN where no cell reaches the rate.

        - ``redundancy``: the least mean N/M of a cell whose measured rate reaches `rate`.
        - ``low``: the least N/M of a cell whose interval does not rule the rate out.
        - ``high``: the least N/M of a cell that surely reaches it, or infinity if none does.
        - ``r``, ``c``: the design that gives ``redundancy``.
        - ``trials``, ``failed``: the trials that have run and that failed, summed over r and c.

    Raises
    ------
    ValueError
        If `ds` lacks a coordinate or a variable that is needed, or an argument is out of range.

    Notes
    -----
    The best of many cells has often been lucky. So the test for ``high`` divides its risk by the
    number of cells that cost no more and might reach the rate. Both limits also allow for the
    sampling error of the mean N.

    Examples
    --------
    >>> dims = ("c", "trial")
    >>> ds = xr.Dataset({"status": (dims, [[1, 2], [1, 1]]), "error": (dims, [[0., 1], [0, 0]]),
    ...                  "measurements": (dims, [[50, 50], [80, 80]])},
    ...                 coords={"M": 10, "r": 2, "c": [1, 2]})
    >>> found = least_redundancy(ds)
    >>> float(found.redundancy), float(found.c)
    (8.0, 2.0)
    """
    if not 0 < rate <= 1:
        raise ValueError(f"rate must be above 0 and at most 1, such as 0.9; got {rate}.")
    ds = prepare(ds, "r", "c")
    require_axes(ds, "M")
    threshold = chosen_threshold(ds, threshold, variable)
    rates = success_rate(ds, threshold, variable=variable, level=level)
    mean, standard_error = _mean_and_standard_error(ds, "measurements")
    return cheapest_reaching(rates, mean / ds["M"], standard_error / ds["M"], rate, level)


def cheapest_reaching(
    rates: xr.Dataset, cost: xr.DataArray, cost_error: xr.DataArray, goal: float, level: float
) -> xr.Dataset:
    """`least_redundancy`, from the cells' `success_rate`, their N/M and its standard error."""
    # The search runs on plain arrays shaped (..., design), in which a design is a pair (r, c).
    trials = rates["trials"].sum(["r", "c"])
    sizes = {dim: rates.sizes[dim] for dim in (*trials.dims, "r", "c")}

    def by_design(values: xr.DataArray) -> Array:
        return values.variable.set_dims(sizes).values.reshape(*trials.shape, -1)

    costs = by_design(cost)
    margin = z_score(level) * by_design(cost_error)
    has_cost = ~np.isnan(costs)

    may_reach = by_design(rates["high"]) >= goal
    # The k-th cheapest of the cells that may reach the goal is tested at 1/k of the risk.
    rank = 1 + np.where(may_reach, costs, np.nan).argsort(axis=-1).argsort(axis=-1)
    lower_limit = exact_lower_limit(
        by_design(rates["successes"]), by_design(rates["trials"]), 1 - (1 - level) / 2 / rank
    )
    surely_reaches = lower_limit >= goal

    reaching_costs = np.where(has_cost & (by_design(rates["rate"]) >= goal), costs, np.inf)
    least = reaching_costs.min(axis=-1)
    best_r, best_c = np.unravel_index(reaching_costs.argmin(axis=-1), (sizes["r"], sizes["c"]))
    found = {
        "redundancy": least,
        "low": np.where(has_cost & may_reach, costs - margin, np.inf).min(axis=-1),
        "high": np.where(has_cost & surely_reaches, costs + margin, np.inf).min(axis=-1),
        "r": rates["r"].values[best_r],
        "c": rates["c"].values[best_c],
    }
    result = {
        name: (trials.dims, np.where(np.isfinite(least), values, np.nan))
        for name, values in found.items()
    }
    counts = {"trials": trials, "failed": rates["failed"].sum(["r", "c"])}
    return xr.Dataset({**result, **counts}, attrs=rates.attrs)
