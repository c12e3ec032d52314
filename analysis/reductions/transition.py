"""Where the success rate crosses 50% along an axis, how sharply, and how that moves with M."""

from __future__ import annotations

import numpy as np
import xarray as xr

from analysis.grid import (
    UNSTATED_THRESHOLD,
    Array,
    check_probability,
    chosen_threshold,
    is_numeric,
    prepare,
    require_distinct,
    shares_instances,
)
from analysis.reductions.curve_fit import SharedTrials, fit_rising
from analysis.reductions.giant_component import (
    CRITICAL_CURVES,
    critical_curve_applies,
)
from analysis.reductions.intervals import Interval, as_variables, wilson, z_score
from analysis.reductions.tiles import Tile, reduce_cells, with_criterion

BRACKETED = "bracketed"
_UNCLEAR = "no clear crossing"
#: The fit passes over each curve many times, so those fitted together should stay in the cache.
_CURVES_AT_ONCE = 200
#: The confidence with which a point must lie on one side of 50% to count towards a second crossing.
#: It is high because every point of a curve is tested.
_SIDE_LEVEL = 0.99
_ESTIMATES = ("threshold", "low", "high", "width", "width_low", "width_high")


def fit_transition(
    ds: xr.Dataset,
    along: str,
    threshold: float = UNSTATED_THRESHOLD,
    *,
    variable: str = "error",
    log: bool | None = None,
    level: float = 0.95,
) -> xr.Dataset:
    """Fit the success rate along one numeric axis, and find its 50% point and its width.

    One curve is fitted at each point of the other axes. It may rise or fall.

    Parameters
    ----------
    ds : Dataset
        The trials that `campaign.load` returns, or a selection of them.
    along : str
        The axis, such as "c", "r" or "sigma", or a coordinate along one. Its values must be finite
        and distinct.
    threshold : float, default 1e-5
        A solved trial succeeds if its `variable` is strictly under this, or strictly over it for a
        metric with ``better="higher"``. The default warns if the spec has another threshold.
    variable : str, default "error"
        The variable that decides success.
    log : bool, optional
        Whether to fit in the logarithm of the axis, leaving out values that are not positive. The
        width is then in decades. By default it is true only for "sigma".
    level : float, default 0.95
        The confidence level of the intervals, between 0 and 1.

    Returns
    -------
    Dataset
        These variables, over every dimension of `ds` but `along` and ``trial``. The attributes
        ``along``, ``level``, ``log``, ``threshold``, ``variable`` and ``better`` record the
        arguments.

        - ``threshold``, ``low``, ``high``: the value of the axis at 50% success, and its limits. A
          limit that would lie off the grid is infinite.
        - ``width``, ``width_low``, ``width_high``: the distance from 10% to 90%, and its limits. A
          transition that is sharper than the grid has a width of NaN, with limits from 0.
        - ``bracketed``: whether the grid shows one clear crossing. If not, the above are NaN.
        - ``state``: "bracketed", or the reason why not: "no trials", "never over 50%", "never
          under 50%", "crosses more than once" or "no clear crossing".
        - ``rising``: whether the curve is bracketed and rises along the axis.
        - ``spanned``: whether it is bracketed and its rates reach both 10% and 90%. If it is only
          bracketed, the width is extrapolated, and is infinite if the curve levels off first.
        - ``trials``, ``failed``: the trials that have run and that failed, summed along the axis.

    Raises
    ------
    ValueError
        If `ds` lacks the axis or the variable, the axis is not numeric or repeats a value, or an
        argument is out of range.

    Notes
    -----
    The fit is by penalized maximum likelihood, of a smooth curve with no assumed shape. The
    intervals are from the profile likelihood, and widen if the cells share their instances.

    Examples
    --------
    >>> error = np.where(np.arange(20) < [[1], [6], [14], [19]], 0.0, 1.0)
    >>> ds = xr.Dataset({"error": (("c", "trial"), error)}, coords={"c": [1, 2, 3, 4]})
    >>> fit = fit_transition(ds.assign(status=xr.ones_like(ds.error, int)), "c")
    >>> fit.state.item(), round(float(fit.threshold), 2)
    ('bracketed', 2.5)
    """
    threshold = chosen_threshold(ds, threshold, variable)
    check_probability("level", level)
    ds = prepare(ds, along)
    if along == "trial" or not is_numeric(ds, along):
        raise ValueError(f"Cannot fit along {along!r}. Choose a finite numeric axis, such as 'c'.")
    log = along == "sigma" if log is None else log
    values = ds[along].values.astype(float)
    require_distinct(ds, along)
    order = np.argsort(values)
    if log:
        order = order[values[order] > 0]
    x = np.log10(values[order]) if log else values[order]

    def fit(tile: Tile) -> dict[str, Array]:
        succeeded = tile.succeeded(threshold)[:, order]
        ran = tile.ran[:, order]
        shared = SharedTrials(succeeded, ran) if shares_instances(ds, along) else None
        found = fit_counts(x, succeeded.sum(axis=-1), ran.sum(axis=-1), level, shared)
        if log:
            for name in ("threshold", "low", "high"):
                found[name] = 10 ** found[name]
        failed = tile.failed[:, order].sum(axis=(1, 2))
        return found | {"trials": ran.sum(axis=(1, 2)), "failed": failed}

    result = reduce_cells(ds, fit, score=variable, whole=[along])
    result = with_criterion(result, ds, threshold, variable)
    return result.assign_attrs(along=along, level=level, log=int(log))


def width_scaling(fit: xr.Dataset) -> xr.Dataset:
    """Find the exponent with which the width of a transition depends on M.

    Parameters
    ----------
    fit : Dataset
        A result of `fit_transition` that has the dimension ``M``.

    Returns
    -------
    Dataset
        These variables, over every dimension of `fit` but ``M``:

        - ``exponent``, ``low``, ``high``: the exponent in width ~ M**exponent, and its limits at
          the fit's level. They are NaN where fewer than two widths are resolved.
        - ``sizes``: the number of values of M whose width is resolved, with finite positive limits.

    Raises
    ------
    ValueError
        If `fit` is not such a result.

    Notes
    -----
    This is a regression of log width on log M, weighted by the precision of each width. The
    interval widens if the widths scatter about a power law more than their precision explains.
    """
    _check_fit(fit)
    if "M" not in fit.dims:
        raise ValueError("The fit has no M dimension. Fit along c or r on a grid of several M.")
    z = z_score(fit.attrs["level"])
    usable = (fit["width_low"] > 0) & np.isfinite(fit["width_high"]) & (fit["width"] > 0)
    logs = fit[["width", "width_low", "width_high"]].where(usable).map(np.log)
    weight = ((2 * z / (logs["width_high"] - logs["width_low"])) ** 2).fillna(0)
    sizes = usable.sum("M")
    log_M = xr.apply_ufunc(np.log, fit["M"])
    x = log_M - log_M.weighted(weight).mean("M")
    y = logs["width"] - logs["width"].weighted(weight).mean("M")
    information = (weight * x**2).sum("M").where(sizes >= 2)
    exponent = (weight * x * y).sum("M") / information
    scatter = (weight * (y - exponent * x) ** 2).sum("M") / (sizes - 2).clip(min=1)
    half_width = z * (scatter.clip(min=1) / information) ** 0.5
    result = {
        "exponent": exponent,
        "low": exponent - half_width,
        "high": exponent + half_width,
        "sizes": sizes,
    }
    return xr.Dataset(result, attrs=fit.attrs)


def distance_from_theory(fit: xr.Dataset) -> xr.Dataset:
    """Find how far a fitted 50% point lies from the giant-component curve.

    Parameters
    ----------
    fit : Dataset
        A result of `fit_transition` along "c" or "r", which has the other as a coordinate.

    Returns
    -------
    Dataset
        These variables, over the dimensions of `fit`. They are NaN where the curve has no finite
        value, or the graph is not Erdos-Renyi with linear growth.

        - ``distance``, ``low``, ``high``: the fitted point minus ``theory``, and its limits.
        - ``theory``: the c or r on the curve c = r log(r / (r - 1)) of `critical_degree`.

    Raises
    ------
    ValueError
        If `fit` is not such a result.
    """
    _check_fit(fit)
    other, curve = CRITICAL_CURVES.get(fit.attrs["along"], (None, None))
    if curve is None or other not in fit.coords:
        raise ValueError(
            "The curve relates c to r. Fit along one, and keep the other's coordinate."
        )
    theory = xr.apply_ufunc(curve, fit[other])
    theory = theory.where(np.isfinite(theory) & critical_curve_applies(fit)).broadcast_like(
        fit["threshold"]
    )
    result = (fit[["threshold", "low", "high"]] - theory).rename(threshold="distance")
    return result.assign(theory=theory).assign_attrs(fit.attrs)


def _check_fit(fit: xr.Dataset) -> None:
    """Raise unless this is a result of `fit_transition`."""
    if not isinstance(fit, xr.Dataset) or "width" not in fit or "along" not in fit.attrs:
        raise ValueError("Expected a fit. Pass the result of analysis.fit_transition(ds, along).")


def fit_counts(
    x: Array, k: Array, n: Array, level: float, shared: SharedTrials | None = None
) -> dict[str, Array]:
    """Fit k successes in n trials, shaped (curve, point), at ascending positions x."""
    trend = _trend(k, n)
    rising = trend > 0
    state = _initial_states(k, n)
    state[(state == BRACKETED) & (abs(trend) < z_score(level))] = _UNCLEAR
    result = {name: np.full(len(k), np.nan) for name in _ESTIMATES}
    for is_rising in (True, False):
        # Falling curves are mirrored, so that every fitted curve rises.
        sign = 1 if is_rising else -1
        curves = np.flatnonzero((state == BRACKETED) & (rising == is_rising))
        for start in range(0, len(curves), _CURVES_AT_ONCE):
            rows = curves[start : start + _CURVES_AT_ONCE]
            chosen = (rows, slice(None, None, sign))
            outcomes = (
                SharedTrials(shared.succeeded[chosen], shared.ran[chosen]) if shared else None
            )
            point, width = _fit_on_grid(sign * x[::sign], k[chosen], n[chosen], outcomes, level)
            if not is_rising:
                point = Interval(-point.value, low=-point.high, high=-point.low)
            is_clear = np.isfinite(point.value)
            found = as_variables("threshold", point) | as_variables("width", width, "width_")
            for name, values in found.items():
                result[name][rows[is_clear]] = values[is_clear]
            state[rows[~is_clear]] = _UNCLEAR
    bracketed = state == BRACKETED
    reaches_10_percent = ((n > 0) & (10 * k <= n)).any(axis=-1)
    reaches_90_percent = ((n > 0) & (10 * k >= 9 * n)).any(axis=-1)
    return result | {
        "rising": bracketed & rising,
        "bracketed": bracketed,
        "spanned": bracketed & reaches_10_percent & reaches_90_percent,
        "state": state,
    }


def _trend(k: Array, n: Array) -> Array:
    """Cochran and Armitage's z for a rise along the points' ranks."""
    total = np.maximum(n.sum(axis=-1, keepdims=True), 1)
    pooled = k.sum(axis=-1, keepdims=True) / total
    rank = np.cumsum(n > 0, axis=-1)
    rank = rank - (n * rank).sum(axis=-1, keepdims=True) / total
    variance = (pooled * (1 - pooled) * n * rank**2).sum(axis=-1)
    return (k * rank).sum(axis=-1) / np.sqrt(np.where(variance > 0, variance, np.inf))


def _initial_states(k: Array, n: Array) -> Array:
    """Say of each curve why it cannot be fitted, or that it has points on both sides of 50%."""
    _, low, high = wilson(k, n, _SIDE_LEVEL)
    side = np.select([low > 0.5, high < 0.5], [1, -1], 0)
    # A curve that is surely over 50%, then under, then over again has no single threshold.
    crossings = np.array([np.count_nonzero(np.diff(row[row != 0])) for row in side])
    reasons = {
        "no trials": ~(n > 0).any(axis=-1),
        "never over 50%": ~(2 * k > n).any(axis=-1),
        "never under 50%": ~(2 * k < n).any(axis=-1),
        "crosses more than once": crossings > 1,
    }
    return np.select(list(reasons.values()), list(reasons), BRACKETED).astype(object)


def _fit_on_grid(
    x: Array, k: Array, n: Array, shared: SharedTrials | None, level: float
) -> tuple[Interval, Interval]:
    """`fit_rising`, limited to what the grid can show. A 50% point that is off the grid is NaN."""
    (point, low, high), width = fit_rising(x, k, n, shared, level)
    first = np.where(n > 0, x, np.inf).min(axis=-1)
    last = np.where(n > 0, x, -np.inf).max(axis=-1)
    first_success = np.where(k > 0, x, np.inf).min(axis=-1)
    last_miss = np.where(k < n, x, -np.inf).max(axis=-1)

    # If no miss lies beyond a success, the curve may be a step anywhere between those two.
    is_step = last_miss <= first_success
    low = np.where(is_step, np.minimum(low, last_miss), low)
    high = np.where(is_step, np.maximum(high, first_success), high)
    point = np.where(is_step, (np.maximum(low, first) + np.minimum(high, last)) / 2, point)
    width.value[is_step] = np.nan
    width.low[is_step] = 0

    point = np.where((first <= point) & (point <= last), point, np.nan)
    low = np.where(low < first, -np.inf, low)
    high = np.where(high > last, np.inf, high)
    return Interval(point, low, high), width
