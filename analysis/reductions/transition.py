"""Where the success rate crosses 50% along an axis, how sharply, and how that moves with M."""

import numpy as np
import xarray as xr
from scipy import stats
from scipy.special import expit

from analysis.grid import (
    DEFAULT_THRESHOLD,
    Array,
    check_probability,
    check_threshold,
    is_numeric,
    prepare,
    shares_instances,
)
from analysis.reductions import logistic
from analysis.reductions.blocks import Trials, reduce_cells
from analysis.reductions.intervals import named, wilson
from analysis.reductions.logistic import Curves
from analysis.reductions.theory import critical_degree, critical_ratio, curve_applies

BRACKETED = "bracketed"
_TEN_TO_NINETY = 2 * np.log(9)  # in log-odds
_POOR_FIT = 0.01
_CURVES_AT_ONCE = 100  # The fit copies each many times, and the copies should fit in the cache.
_ESTIMATES = ("threshold", "low", "high", "width", "width_low", "width_high")


def fit_transition(
    ds: xr.Dataset,
    along: str,
    threshold: float = DEFAULT_THRESHOLD,
    *,
    variable: str = "error",
    log: bool | None = None,
    level: float = 0.95,
) -> xr.Dataset:
    """Fit the successes along one numeric axis by maximum likelihood, at each place on the rest.

    Returns the 50% point `threshold` (`low`, `high`), the `width` from 10% to 90% (`width_low`,
    `width_high`), `rising`, `trials` and `failed`. Where `bracketed` is false the estimates are
    NaN and `state` says why. A limit that would lie off the grid is infinite. A transition
    sharper than the grid has only an upper limit for its width. The width is that of the fitted
    logistic curve, and `spanned` says whether the measured rates do reach both 10% and 90%.

    With `log`, the default for `sigma`, the curve is logistic in the axis's logarithm, the width
    is in decades, and values of zero are left out.
    """
    check_threshold("threshold", threshold, variable)
    check_probability("level", level)
    ds = prepare(ds, along)
    if along == "trial" or not is_numeric(ds, along):
        raise ValueError(f"Cannot fit along {along!r}. Choose a finite numeric axis, such as 'c'.")
    log = along == "sigma" if log is None else log
    values = ds[along].values.astype(float)
    if len(np.unique(values)) < len(values):
        raise ValueError(f"{along!r} has repeated values. Select distinct ones.")
    order = np.argsort(values)
    if log:
        order = order[values[order] > 0]
    x = np.log10(values[order]) if log else values[order]

    def fit(block: Trials) -> dict[str, Array]:
        won, ran = block.successes(threshold)[:, order], block.ran[:, order]
        found = _fit_block(x, won, ran, shares_instances(ds, along), level)
        if log:
            for name in ("threshold", "low", "high"):
                found[name] = 10 ** found[name]
        failed = block.failed[:, order].sum(axis=(1, 2))
        return found | {"trials": ran.sum(axis=(1, 2)), "failed": failed}

    result = reduce_cells(ds, fit, score=variable, whole=[along])
    return result.assign_attrs(along=along, level=level, log=int(log))


def width_scaling(fit: xr.Dataset) -> xr.Dataset:
    """The `exponent` (`low`, `high`) in width ~ M**exponent, from a result of `fit_transition`.

    It is a weighted regression over the `sizes` values of M whose width is resolved, and NaN where
    there are fewer than two. The interval widens if they stray from a power law.
    """
    _check_fit(fit)
    if "M" not in fit.dims:
        raise ValueError("The fit has no M dimension. Fit along c or r on a grid of several M.")
    z = stats.norm.isf((1 - fit.attrs["level"]) / 2)
    usable = (fit["width_low"] > 0) & np.isfinite(fit["width_high"]) & (fit["width"] > 0)
    logs = fit[["width", "width_low", "width_high"]].where(usable).map(np.log)
    weight = ((2 * z / (logs["width_high"] - logs["width_low"])) ** 2).fillna(0)
    sizes = usable.sum("M")
    size = xr.apply_ufunc(np.log, fit["M"])
    x, y = (v - v.weighted(weight).mean("M") for v in (size, logs["width"]))
    information = (weight * x**2).sum("M").where(sizes >= 2)
    exponent = (weight * x * y).sum("M") / information
    scatter = (weight * (y - exponent * x) ** 2).sum("M") / (sizes - 2).clip(min=1)
    half = z * (scatter.clip(min=1) / information) ** 0.5
    result = {"exponent": exponent, "low": exponent - half, "high": exponent + half, "sizes": sizes}
    return xr.Dataset(result, attrs=fit.attrs)


def distance_from_theory(fit: xr.Dataset) -> xr.Dataset:
    """How far a result of `fit_transition` along c or r lies from the giant-component curve.

    Returns `theory`, and the fitted threshold less that as `distance` (`low`, `high`). They are
    NaN where the curve has no finite value, or the graph is not Erdos-Renyi with linear growth.
    """
    _check_fit(fit)
    curves = {"c": ("r", critical_degree), "r": ("c", critical_ratio)}
    if fit.attrs["along"] not in curves or curves[fit.attrs["along"]][0] not in fit.coords:
        raise ValueError(
            "The curve relates c to r. Fit along one, and keep the other's coordinate."
        )
    other, curve = curves[fit.attrs["along"]]
    theory = xr.apply_ufunc(curve, fit[other])
    theory = theory.where(np.isfinite(theory) & curve_applies(fit)).broadcast_like(fit["threshold"])
    result = (fit[["threshold", "low", "high"]] - theory).rename(threshold="distance")
    return result.assign(theory=theory).assign_attrs(fit.attrs)


def _check_fit(fit: xr.Dataset) -> None:
    if not isinstance(fit, xr.Dataset) or "width" not in fit or "along" not in fit.attrs:
        raise ValueError("Expected a fit. Pass the result of analysis.fit_transition(ds, along).")


def _fit_block(x: Array, won: Array, ran: Array, shared: bool, level: float) -> dict[str, Array]:
    """Fit outcomes shaped (curve, point, trial) at ascending positions x."""
    k, n = won.sum(axis=-1), ran.sum(axis=-1)
    state = _screen(k, n)
    result = {name: np.full(len(k), np.nan) for name in _ESTIMATES}
    pooled = k.sum(axis=-1, keepdims=True) / np.maximum(n.sum(axis=-1, keepdims=True), 1)
    rising = (k - n * pooled) @ x > 0
    candidates = np.flatnonzero(state == BRACKETED)
    for start in range(0, len(candidates), _CURVES_AT_ONCE):
        rows = candidates[start : start + _CURVES_AT_ONCE]
        # Falling curves are mirrored, so that all rise over [0, 1].
        up, length = rising[rows], x[-1] - x[0]
        unit = np.where(up[:, None], x - x[0], x[-1] - x) / length
        curves = Curves.of(unit, k[rows], n[rows])
        outcomes = (won[rows], ran[rows]) if shared else None
        clear, points, slopes = _fit_rising(curves, outcomes, level)
        points = np.where(up, x[0] + length * points, x[-1] - length * points[[0, 2, 1]])
        with np.errstate(divide="ignore"):
            widths = length * _TEN_TO_NINETY / slopes[[0, 2, 1]]
        for name, found in (named("threshold", points) | named("width", widths, "width_")).items():
            result[name][rows[clear]] = found[clear]
        state[rows[~clear]] = "no clear crossing"
    bracketed = state == BRACKETED
    spanned = ((n > 0) & (10 * k <= n)).any(axis=-1) & ((n > 0) & (10 * k >= 9 * n)).any(axis=-1)
    flags = {"rising": rising, "bracketed": bracketed, "spanned": spanned}
    return result | {name: flag & bracketed for name, flag in flags.items()} | {"state": state}


def _screen(k: Array, n: Array) -> Array:
    """Say of each curve why it cannot be fitted, or that it has points on both sides of 50%."""
    _, low, high = wilson(k, n, 0.99)
    side = (low > 0.5).astype(int) - (high < 0.5)
    # A curve that is surely over 50%, then under, then over again has no one threshold.
    turns = np.array([np.count_nonzero(np.diff(row[row != 0])) for row in side])
    reasons = {
        "no trials": ~(n > 0).any(axis=-1),
        "never over 50%": ~(2 * k > n).any(axis=-1),
        "never under 50%": ~(2 * k < n).any(axis=-1),
        "crosses more than once": turns > 1,
    }
    return np.select(list(reasons.values()), list(reasons), BRACKETED).astype(object)


def _fit_rising(
    curves: Curves, outcomes: tuple[Array, Array] | None, level: float
) -> tuple[Array, Array, Array]:
    """Whether each crossing is clear; then midpoints and slopes as (value, low, high)."""
    curves, midpoint, slope = _fit_near_crossing(curves)
    peak = curves.log_likelihood(midpoint, slope)
    step = curves.separated()
    drop = np.full((2, len(peak)), stats.chi2.ppf(level, 1) / 2)
    if outcomes is not None:
        drop *= np.where(step, 1.0, _design_effects(curves, midpoint, slope, *outcomes))
    midpoint, low, high = logistic.crossing(curves, midpoint, slope, drop[0])
    flattest, steepest = logistic.slope_interval(curves, slope, peak - drop[1])
    first, last = curves.span()
    clear = (flattest > 0) & (first <= midpoint) & (midpoint <= last)
    # The likeliest step sits on a grid point, at one end of what is plausible; the centre is fair.
    midpoint = np.where(step, (np.maximum(low, first) + np.minimum(high, last)) / 2, midpoint)
    slopes = [np.where(step, np.nan, slope), flattest, steepest]
    return clear, np.array([midpoint, low, high]), np.array(slopes)


def _fit_near_crossing(curves: Curves) -> tuple[Curves, Array, Array]:
    """Fit each curve, leaving out ever more of its outer points while the data reject the fit.

    A transition may level off under 100%, or fall again. Such tails would pull a logistic curve's
    midpoint off the true crossing.
    """
    midpoint, slope = logistic.maximize(curves)
    # Number the points run outwards from the step that best parts rates under 50% from those over.
    order = np.argsort(curves.x, axis=-1)
    k, n = (np.take_along_axis(v, order, -1) for v in (curves.successes, curves.trials))
    parting = np.cumsum((2 * k - n) / np.maximum(n, 1), axis=-1).argmin(axis=-1, keepdims=True)
    rank = np.cumsum(n > 0, axis=-1)
    remoteness = np.abs(rank - np.take_along_axis(rank, parting, -1) - 0.5)
    remoteness = np.take_along_axis(remoteness, np.argsort(order, axis=-1), -1)
    reach = curves.x.shape[-1]
    while (reach := 2 * reach // 3) >= 1:
        poor = logistic.goodness_of_fit(curves, midpoint, slope) < _POOR_FIT
        narrower = curves.only(remoteness < reach)
        excess = 2 * narrower.successes - narrower.trials
        poor &= (excess > 0).any(axis=-1) & (excess < 0).any(axis=-1)
        if not poor.any():
            break
        curves = curves.only(~poor[:, None] | (remoteness < reach))
        midpoint[poor], slope[poor] = logistic.maximize(curves.take(poor))
    return curves, midpoint, slope


def _design_effects(curves: Curves, midpoint: Array, slope: Array, won: Array, ran: Array) -> Array:
    """How much sharing instances along the axis inflates the variance of midpoint and slope.

    This is the sandwich variance, with whole trials as the units, over the binomial one. It is
    the limit of resampling whole trials, without refitting. It never narrows an interval.
    """
    p = expit(curves.log_odds(midpoint, slope))
    basis = np.stack([np.ones_like(p), curves.x - midpoint[:, None]], axis=1)
    information = (basis * (curves.trials * p * (1 - p))[:, None]) @ basis.transpose(0, 2, 1)
    covariance = np.linalg.pinv(information)
    residuals = won - p[..., None]
    residuals *= ran & (curves.trials > 0)[..., None]
    sandwich = np.square(covariance @ basis @ residuals).sum(axis=-1)
    binomial = np.diagonal(covariance, axis1=1, axis2=2)
    return np.maximum(sandwich / np.where(binomial > 0, binomial, np.inf), 1.0).T
