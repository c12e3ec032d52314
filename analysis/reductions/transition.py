"""Where the success rate crosses 50% along an axis, how sharply, and how that moves with M."""

import numpy as np
import xarray as xr
from scipy import stats

from analysis.grid import (
    Array,
    check_probability,
    check_threshold,
    is_numeric,
    prepare,
    shares_instances,
)
from analysis.reductions.blocks import Trials, reduce_cells
from analysis.reductions.curves import fit_rising
from analysis.reductions.intervals import named, wilson
from analysis.reductions.theory import critical_degree, critical_ratio, curve_applies
from tasks.results import DEFAULT_THRESHOLD

BRACKETED = "bracketed"
_UNCLEAR = "no clear crossing"
_CURVES_AT_ONCE = 200  # The fit passes over each many times, so they should fit in the cache.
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
    sharper than the grid has only an upper limit for its width. The curve is smooth, and of no
    assumed shape. `spanned` says whether the measured rates do reach both 10% and 90%; if not, the
    width is extrapolated, and infinite where the curve levels off short of them.

    With `log`, the default for `sigma`, the curve is fitted in the axis's logarithm, the width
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
        outcomes = (won, ran) if shares_instances(ds, along) else None
        found = fit_counts(x, won.sum(axis=-1), ran.sum(axis=-1), level, outcomes)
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


def fit_counts(
    x: Array, k: Array, n: Array, level: float, outcomes: tuple[Array, Array] | None = None
) -> dict[str, Array]:
    """Fit k successes in n trials, shaped (curve, point), at ascending positions x.

    If the points share instances, `outcomes` has which trials won and which ran.
    """
    trend = _trend(k, n)
    state, rising = _screen(k, n), trend > 0
    state[(state == BRACKETED) & (abs(trend) < stats.norm.isf((1 - level) / 2))] = _UNCLEAR
    result = {name: np.full(len(k), np.nan) for name in _ESTIMATES}
    for up, sign in ((True, 1), (False, -1)):  # Falling curves are mirrored, so that all rise.
        candidates = np.flatnonzero((state == BRACKETED) & (rising == up))
        for start in range(0, len(candidates), _CURVES_AT_ONCE):
            rows = candidates[start : start + _CURVES_AT_ONCE]
            shared = outcomes and (outcomes[0][rows, ::sign], outcomes[1][rows, ::sign])
            points, widths = _fit_on_grid(
                sign * x[::sign], k[rows, ::sign], n[rows, ::sign], shared, level
            )
            clear = np.isfinite(points[0])
            found = named("threshold", points if up else -points[[0, 2, 1]])
            for name, values in (found | named("width", widths, "width_")).items():
                result[name][rows[clear]] = values[clear]
            state[rows[~clear]] = _UNCLEAR
    bracketed = state == BRACKETED
    spanned = ((n > 0) & (10 * k <= n)).any(axis=-1) & ((n > 0) & (10 * k >= 9 * n)).any(axis=-1)
    flags = {"rising": rising, "bracketed": bracketed, "spanned": spanned}
    return result | {name: flag & bracketed for name, flag in flags.items()} | {"state": state}


def _trend(k: Array, n: Array) -> Array:
    """Cochran and Armitage's z for a rise along the points' ranks."""
    total = np.maximum(n.sum(axis=-1, keepdims=True), 1)
    pooled, rank = k.sum(axis=-1, keepdims=True) / total, np.cumsum(n > 0, axis=-1)
    rank = rank - (n * rank).sum(axis=-1, keepdims=True) / total
    variance = (pooled * (1 - pooled) * n * rank**2).sum(axis=-1)
    return (k * rank).sum(axis=-1) / np.sqrt(np.where(variance > 0, variance, np.inf))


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


def _fit_on_grid(
    x: Array, k: Array, n: Array, outcomes: tuple[Array, Array] | None, level: float
) -> tuple[Array, Array]:
    """The fit of rising curves, less what the grid cannot show. A point off it is NaN."""

    def extent(where: Array) -> tuple[Array, Array]:
        return np.where(where, x, np.inf).min(axis=-1), np.where(where, x, -np.inf).max(axis=-1)

    (point, low, high), widths = fit_rising(x, k, n, outcomes, level)
    (first, last), last_miss, first_hit = extent(n > 0), extent(k < n)[1], extent(k > 0)[0]
    # If no miss lies beyond a success, the curve may be a step, anywhere between those two.
    step = last_miss <= first_hit
    low = np.where(step, np.minimum(low, last_miss), low)
    high = np.where(step, np.maximum(high, first_hit), high)
    point = np.where(step, (np.maximum(low, first) + np.minimum(high, last)) / 2, point)
    widths[:2, step] = [[np.nan], [0]]
    point = np.where((first <= point) & (point <= last), point, np.nan)
    limits = np.where(low < first, -np.inf, low), np.where(high > last, np.inf, high)
    return np.array([point, *limits]), widths
