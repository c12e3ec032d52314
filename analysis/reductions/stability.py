"""How the error grows with noise, and how solvers compare on the same instances.

Cells that differ in sigma or solver share their instances. So every interval here takes as one
observation all the trials that have the same trial number.
"""

from __future__ import annotations

import numpy as np
import xarray as xr

from analysis.grid import (
    CRAMER_RAO,
    UNSTATED_THRESHOLD,
    Array,
    Unstated,
    axis_values,
    check_positive,
    check_probability,
    check_solvers,
    check_threshold,
    chosen_threshold,
    higher_is_better,
    labels_of_solver,
    prepare,
    require_axes,
    require_distinct,
    require_numbers,
    warn_user,
)
from analysis.reductions.intervals import (
    TINY,
    Interval,
    as_variables,
    bootstrap,
    median_interval,
    paired_difference,
    quantile_intervals,
)
from analysis.reductions.tiles import Tile, reduce_cells, with_criterion
from analysis.reductions.transition import fit_transition
from tasks.results import DEFAULT_THRESHOLD, SOLVED

#: A solver has broken down when half of its trials have at least this relative error. It is half
#: of the error of answering zero.
BREAKDOWN_ERROR = 0.5
_UNSTATED_ERROR: float = Unstated(BREAKDOWN_ERROR)
_EPSILON = float(np.finfo(float).eps)


def noise_slope(
    ds: xr.Dataset,
    *,
    ceiling: float = BREAKDOWN_ERROR,
    variable: str = "error",
    level: float = 0.95,
) -> xr.Dataset:
    """Compute the slope of log error against log sigma, before the solver breaks down.

    A slope of 1 means that the error is in proportion to the noise. A line is fitted to each
    instance by least squares, and the median of their slopes is returned.

    Parameters
    ----------
    ds : Dataset
        The trials that `campaign.load` returns, or a selection of them, with the axis ``sigma``.
    ceiling : float, default 0.5
        The fit uses the positive sigmas below the first whose median relative error reaches this.
    variable : str, default "error"
        The variable whose slope is found. The error still decides which sigmas are used.
    level : float, default 0.95
        The confidence level of the interval, between 0 and 1.

    Returns
    -------
    Dataset
        These variables, over every dimension of `ds` but ``sigma`` and ``trial``. All but the
        counts are NaN where fewer than two sigmas can be used.

        - ``slope``, ``low``, ``high``: the median slope and its limits.
        - ``sigma_min``, ``sigma_max``: the least and the greatest sigma that were used.
        - ``trials``: the number of instances that have a value at all of those sigmas.
        - ``failed``: the number of failed trials, at any sigma.

    Raises
    ------
    ValueError
        If `ds` lacks the axis or the variable, the variable has negative values, or an argument is
        out of range.

    Examples
    --------
    >>> dims = ("sigma", "trial")
    >>> ds = xr.Dataset({"status": (dims, [[1], [1]]), "error": (dims, [[0.002], [0.02]])},
    ...                 coords={"sigma": [0.01, 0.1]})
    >>> round(float(noise_slope(ds).slope), 3)
    1.0
    """
    check_positive("ceiling", ceiling)
    check_probability("level", level)
    ds = prepare(ds, "sigma")
    sigma = ds["sigma"].values.astype(float)
    is_noisy = sigma > 0
    log_sigma = np.log(np.where(is_noisy, sigma, 1.0))

    def usable_sigmas(tile: Tile) -> Array:
        """True at the positive sigmas that have run and lie below breakdown, as (cell, sigma)."""
        cells, sigmas, trials = tile.status.shape
        errors = tile.with_failures_last(tile.values["error"]).reshape(cells * sigmas, trials)
        median = median_interval(errors, level).value.reshape(cells, sigmas)
        is_broken = is_noisy & (median >= ceiling)
        first_broken = np.where(is_broken, sigma, np.inf).min(axis=-1, keepdims=True)
        return is_noisy & (sigma < first_broken) & ~np.isnan(median)

    def fit(tile: Tile) -> dict[str, Array]:
        is_used = usable_sigmas(tile)
        count = is_used.sum(axis=-1)
        has_line = count >= 2
        # The slope is sum(x y) / sum(x**2), where x is centred, and is zero at unused sigmas.
        mean_log_sigma = np.where(is_used, log_sigma, 0).sum(axis=-1) / np.maximum(count, 1)
        x = np.where(is_used, log_sigma - mean_log_sigma[:, None], 0)
        sum_of_squares = np.where(has_line, (x**2).sum(axis=-1), np.nan)
        y = _finite_log(np.where(is_used[..., None], tile.score, 1.0), variable, floor=_EPSILON)
        slopes = np.einsum("cs,cst->ct", x / sum_of_squares[:, None], y)
        return as_variables("slope", median_interval(slopes, level)) | {
            "sigma_min": np.where(has_line, np.where(is_used, sigma, np.inf).min(axis=-1), np.nan),
            "sigma_max": np.where(has_line, np.where(is_used, sigma, 0).max(axis=-1), np.nan),
            "trials": (~np.isnan(slopes)).sum(axis=-1),
            "failed": tile.failed.sum(axis=(1, 2)),
        }

    return reduce_cells(ds, fit, ["error"], score=variable, whole=["sigma"])


def breakdown(
    ds: xr.Dataset, error: float = _UNSTATED_ERROR, *, variable: str = "error", level: float = 0.95
) -> xr.Dataset:
    """Find the sigma at which half of the trials no longer have an error under a given one.

    This is `fit_transition` along sigma, with `error` as the threshold of success.

    Parameters
    ----------
    ds : Dataset
        The trials that `campaign.load` returns, or a selection of them, with the axis ``sigma``.
    error : float, default 0.5
        The relative error, or value of `variable`, that a trial must stay under. A metric with
        ``better="higher"`` must stay over it.
    variable : str, default "error"
        The variable that is compared with `error`.
    level : float, default 0.95
        The confidence level of the intervals, between 0 and 1.

    Returns
    -------
    Dataset
        The variables of `fit_transition`, over every dimension of `ds` but ``sigma`` and ``trial``.
        The sigma of breakdown is ``threshold``, with the limits ``low`` and ``high``. ``width`` is
        in decades of sigma. They are NaN where ``bracketed`` is false, and ``state`` says why.

    Raises
    ------
    ValueError
        If `ds` lacks the axis or the variable, or an argument is out of range.
    """
    check_threshold("error", error, variable)
    if isinstance(error, Unstated) and higher_is_better(prepare(ds), variable):
        warn_user(
            f"Breakdown here means {variable} at or under the default of {error:g}, which "
            f"is meant for the error. Pass as error the {variable} that a trial must exceed."
        )
    return fit_transition(ds, "sigma", float(error), variable=variable, level=level)


def bound_ratio(ds: xr.Dataset, *, variable: str = "error", level: float = 0.95) -> xr.Dataset:
    """Divide each solver's root-mean-square error by the Cramer-Rao bound on the same instances.

    Parameters
    ----------
    ds : Dataset
        The trials that `campaign.load` returns, or a selection of them. Its solvers must include
        "cramer_rao", under any label, and at least one other.
    variable : str, default "error"
        The variable that stands for the solver's error. The bound is always that on the error.
    level : float, default 0.95
        The confidence level of the interval, between 0 and 1.

    Returns
    -------
    Dataset
        These variables, over every dimension of `ds` but ``trial``. The dimension ``solver`` comes
        last, and leaves out the bound.

        - ``ratio``, ``low``, ``high``: the ratio and its limits. They are NaN where the bound is
          zero or absent, and infinite where some error is.
        - ``trials``: the number of instances on which both the solver and the bound have a value.
        - ``failed``: the number of instances on which either failed.

    Raises
    ------
    ValueError
        If `ds` lacks the bound, another solver or the variable, more of the variable is better, or
        `level` is out of range.

    Notes
    -----
    The bound is for unbiased estimates, so a biased solver can have a ratio under 1 at high noise.
    The interval is from a bootstrap of the ratio's logarithm.

    Examples
    --------
    >>> dims = ("solver", "trial")
    >>> ds = xr.Dataset({"status": (dims, [[1], [1]]), "error": (dims, [[0.3], [0.1]])},
    ...                 coords={"solver": ["procedure_b", "cramer_rao"]})
    >>> round(bound_ratio(ds).ratio.item(), 3)
    3.0
    """
    check_probability("level", level)
    ds = prepare(ds, "solver")
    _require_kind_of_error(ds, variable, "The Cramer-Rao bound")
    require_distinct(ds, "solver")
    ds, _ = check_solvers(ds)
    bounds = labels_of_solver(ds, CRAMER_RAO)
    solvers = [solver for solver in axis_values(ds, "solver") if solver not in bounds]
    if not bounds or not solvers:
        raise ValueError(
            f'The ratio needs a solver and "{CRAMER_RAO}". List both in the spec\'s solvers.'
        )

    def log_ratio(mean_squares: Array) -> Array:
        of_solver, of_bound = mean_squares
        return np.log(np.maximum(of_solver / of_bound, TINY)) / 2

    def divide(tile: Tile) -> dict[str, Array]:
        # The tile's second axis holds the solver, and then the bound.
        error = tile.values[variable][:, 0]
        bound = tile.score[:, 1]
        has_bound = (tile.status[:, 1] == SOLVED) & (bound > 0)
        squares = np.square([error, bound])
        squares[:, ~has_bound] = np.nan
        squared_error, squared_bound = squares
        ratio = _exp(bootstrap(squares, log_ratio, level))
        # A solver that diverged has an infinite error, which the bootstrap leaves out.
        diverged = (np.isinf(squared_error) & np.isfinite(squared_bound)).any(axis=-1)
        return as_variables("ratio", np.where(diverged, np.inf, ratio)) | {
            "trials": (~np.isnan(squared_error) & np.isfinite(squared_bound)).sum(axis=-1),
            "failed": tile.failed.any(axis=1).sum(axis=-1),
        }

    ratios = [
        reduce_cells(ds.sel(solver=[solver, bounds[0]]), divide, [variable], whole=["solver"])
        for solver in solvers
    ]
    result = xr.concat(ratios, "solver", data_vars="all", coords="minimal", compat="override")
    coords = ds.coords.to_dataset().sel(solver=solvers).variables
    along_solver = {name: coord for name, coord in coords.items() if coord.dims == ("solver",)}
    return result.assign_coords(along_solver).transpose(..., "solver")


def _require_kind_of_error(ds: xr.Dataset, variable: str, subject: str) -> None:
    """Raise unless a variable can stand for the error in `subject`."""
    require_numbers(ds, variable)
    if higher_is_better(ds, variable):
        raise ValueError(
            f"{subject} is about an error, but more of {variable} is better. "
            "Leave variable out, or name a metric of which less is better."
        )


def theorem_constant(ds: xr.Dataset, *, variable: str = "error", level: float = 0.95) -> xr.Dataset:
    """Find the least constant K with which the paper's main theorem holds in each cell.

    Parameters
    ----------
    ds : Dataset
        The trials that `campaign.load` returns, or a selection of them. It needs the coordinate
        ``M`` and the variable ``nsr``.
    variable : str, default "error"
        The variable that stands for the relative error.
    level : float, default 0.95
        The confidence level of the median's interval, between 0 and 1.

    Returns
    -------
    Dataset
        These variables, over every dimension of `ds` but ``trial``:

        - ``K``: the least constant that holds in all of the cell's trials with noise. It is NaN
          where there are none, or where M = 1.
        - ``median``, ``low``, ``high``: the median of the constants that single trials need, and
          its limits.
        - ``scaled_nsr``: the cell's largest nsr sqrt(M).
        - ``trials``: the number of trials that have noise and an error.
        - ``failed``: the number of failed trials.

    Raises
    ------
    ValueError
        If `ds` lacks a coordinate or a variable that is needed, more of the variable is better, or
        `level` is out of range.

    Notes
    -----
    The main theorem of Alexeev, Bandeira, Fickus and Mixon, "Phase retrieval with polarization",
    says of Procedure B that error**2 <= K sqrt(M / log M) nsr, provided that nsr sqrt(M) is under
    a constant C'. It is about all signals, so a sample of signals bounds K only from below.

    Examples
    --------
    >>> ds = xr.Dataset({"status": ("trial", [1, 1]), "error": ("trial", [0.1, 0.2]),
    ...                  "nsr": ("trial", [0.01, 0.01])}, coords={"M": 16})
    >>> round(float(theorem_constant(ds).K), 3)
    1.665
    """
    check_probability("level", level)
    ds = prepare(ds)
    require_axes(ds, "M")
    _require_kind_of_error(ds, variable, "The main theorem")

    def rank(tile: Tile) -> dict[str, Array]:
        nsr = tile.values["nsr"]
        constants = np.square(tile.score)
        constants /= np.where(nsr > 0, nsr, np.nan)
        value, low, high = quantile_intervals(constants, [0.5, 1.0], level)
        median, largest = value.T
        return as_variables("median", [median, low[:, 0], high[:, 0]]) | {
            "K": largest,
            "scaled_nsr": np.fmax.reduce(nsr, axis=-1),
            "trials": (~np.isnan(constants)).sum(axis=-1),
            "failed": tile.failed.sum(axis=-1),
        }

    # A tile does not know its M, so the factors that depend on M are applied afterwards.
    result = reduce_cells(ds, rank, ["nsr"], score=variable)
    M = ds["M"].where(ds["M"] > 1)
    factor = (np.log(M) / M) ** 0.5
    scaled = {name: result[name] * factor for name in ("K", "median", "low", "high")}
    scaled["scaled_nsr"] = result["scaled_nsr"] * ds["M"] ** 0.5
    result = result.assign(scaled)
    return result[["K", "median", "low", "high", "scaled_nsr", "trials", "failed"]]


def compare_solvers(
    ds: xr.Dataset,
    first: str,
    second: str,
    threshold: float = UNSTATED_THRESHOLD,
    *,
    variable: str = "error",
    level: float = 0.95,
) -> xr.Dataset:
    """Compare the error, time and success rate of two solvers on the same instances.

    Parameters
    ----------
    ds : Dataset
        The trials that `campaign.load` returns, or a selection of them, with ``seconds``.
    first, second : str
        The labels of two different solvers.
    threshold : float, default 1e-5
        A solved trial succeeds if its `variable` is strictly under this, or strictly over it for a
        metric with ``better="higher"``. The default warns if the spec has another threshold.
    variable : str, default "error"
        The variable that decides success. Its ratio is returned in place of the error's, under
        names of the same form. A trial that has no value of it is left out of that ratio. For a
        metric with ``better="higher"``, a ratio over 1 favours the first solver, and the ratio is
        NaN in a cell that has negative values, as one in decibels may.
    level : float, default 0.95
        The confidence level of the intervals, between 0 and 1.

    Returns
    -------
    Dataset
        These variables, over every dimension of `ds` but ``solver`` and ``trial``:

        - ``error_ratio``, ``error_low``, ``error_high``: the geometric mean of the first solver's
          error over the second's, and its limits.
        - ``seconds_ratio``, ``seconds_low``, ``seconds_high``: the same for the time.
        - ``rate_difference``, ``rate_low``, ``rate_high``: the first solver's success rate minus
          the second's, and its limits.
        - ``trials``: the number of instances on which both have run.
        - ``failed``: the number of those on which either failed. Such an instance is a miss for
          the solver that failed, and is in neither ratio.

    Raises
    ------
    ValueError
        If `ds` lacks one of the solvers or variables, the solvers are the same, a variable of which
        less is better has negative values, or an argument is out of range.

    Notes
    -----
    Errors under 1e-5, or under `threshold` if that is less, count as equal, because rounding and
    stopping rules decide them. The intervals of the ratios are from a bootstrap, and that of the
    difference is Bonett and Price's.

    Examples
    --------
    >>> dims = ("solver", "trial")
    >>> ds = xr.Dataset({"status": (dims, [[1], [1]]), "error": (dims, [[0.1], [0.4]]),
    ...                  "seconds": (dims, [[3.0], [1.0]])}, coords={"solver": ["slow", "fast"]})
    >>> found = compare_solvers(ds, "slow", "fast")
    >>> round(float(found.error_ratio), 3), round(float(found.seconds_ratio), 3)
    (0.25, 3.0)
    """
    threshold = chosen_threshold(ds, threshold, variable)
    check_probability("level", level)
    ds = prepare(ds, "solver")
    for solver in (first, second):
        if solver not in axis_values(ds, "solver"):
            known = ", ".join(map(str, axis_values(ds, "solver")))
            raise ValueError(f"The Dataset has no solver {solver!r}. Choose among: {known}.")
    require_distinct(ds, "solver")
    if first == second:
        raise ValueError(f"Both solvers are {first!r}. Name two different ones.")

    def compare(tile: Tile) -> dict[str, Array]:
        # The tile's second axis holds the first solver, and then the second.
        result: dict[str, Array] = {}
        for name, values in tile.values.items():
            floor = error_floor(threshold) if name == "error" else _EPSILON
            if name == variable and tile.higher_is_better:
                is_negative = np.isfinite(values) & (values < 0)
                values = np.where(is_negative.any(axis=(1, 2), keepdims=True), np.nan, values)
            logs = _finite_log(values, name, floor)
            log_ratios = logs[:, 0] - logs[:, 1]
            mean_log_ratio = bootstrap(log_ratios[None], lambda means: means[0], level)
            result |= as_variables(f"{name}_ratio", _exp(mean_log_ratio), prefix=f"{name}_")

        both_ran = tile.ran.all(axis=1)
        first_succeeded, second_succeeded = tile.succeeded(threshold).swapaxes(0, 1)
        difference = paired_difference(
            only_first=(both_ran & first_succeeded & ~second_succeeded).sum(axis=-1),
            only_second=(both_ran & second_succeeded & ~first_succeeded).sum(axis=-1),
            pairs=both_ran.sum(axis=-1),
            level=level,
        )
        result |= as_variables("rate_difference", difference, prefix="rate_")
        result["trials"] = both_ran.sum(axis=-1)
        result["failed"] = (both_ran & tile.failed.any(axis=1)).sum(axis=-1)
        return result

    pair = ds.sel(solver=[first, second])
    result = reduce_cells(pair, compare, ["seconds"], score=variable, whole=["solver"])
    return with_criterion(result, ds, threshold, variable)


def error_floor(threshold: float) -> float:
    """The error under which solvers tie. A loose threshold of success does not raise it."""
    return min(threshold, DEFAULT_THRESHOLD)


def _finite_log(values: Array, name: str, floor: float) -> Array:
    """The logarithms of a variable, after clipping it to lie from `floor` to 1 / epsilon.

    They are NaN where a trial gave no value. For any variable but the error, infinity means that.
    """
    if ((values < 0) & np.isfinite(values)).any():
        raise ValueError(
            f"{name} has negative values, so it has no logarithm or ratio. Use quantiles instead."
        )
    clipped = values.clip(floor, 1 / _EPSILON)
    if name != "error":
        clipped[np.isinf(values)] = np.nan
    return np.log(clipped, out=clipped)


def _exp(logs: Interval) -> Array:
    """The exponentials of a value and its limits, stacked along a new first axis."""
    # With only two trials, a limit can be larger than any float.
    with np.errstate(over="ignore"):
        return np.exp(logs)
