"""Figures of error, time and other variables, as medians among quantiles."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from analysis.grid import BOUND, Array, labels, labels_of, metrics, prepare
from analysis.plots import cells, style, theory
from analysis.plots.curves import Chart, Curve, Hue, chart, draw_curve, rows_of
from analysis.reductions.rates import quantiles

_BAND = {"low": 0.1, "value": 0.5, "high": 0.9}
_ALWAYS_LOG = ("error", "seconds")
_WIDE = 20  # Any other variable gets a logarithmic scale if its values span this factor.


def plot_error(
    ds: xr.Dataset,
    along: str = "sigma",
    *,
    variable: str = "error",
    hue: Hue = None,
    ax: Axes | None = None,
) -> Figure:
    """Each solver's median error, or other `variable`, in a band from the 10% to the 90% quantile.

    `along` is an axis, or "measurements" (N) or "redundancy" (N/M), along which every kind of
    design shares a panel. `hue` names one or more axes to overlay as well as the solvers.

    Yardsticks, the Cramer-Rao bound among them, are dashed. Along sigma the scale is logarithmic
    and sigma = 0 is left out, provided that two other values remain.
    """
    ds = _measured(prepare(ds), variable)
    log_x = along == "sigma" and sum(sigma > 0 for sigma in labels(ds, "sigma")) >= 2
    plan = chart(ds.isel(sigma=ds["sigma"].values > 0) if log_x else ds, along, hue, ax)
    rows, scale = _bands(plan, variable)
    ds, along = plan.ds, str(plan.along)

    def draw(panel: Axes, curves: list[Curve]) -> None:
        for index, curve in enumerate(curves):
            if variable in _ALWAYS_LOG or curve.rows[list(_BAND)].notna().any(axis=None):
                draw_curve(panel, curve, "value", (index, len(curves)), style.is_scale(ds, along))
        style.mark_failures(panel, rows_of(curves))
        if _set_y(panel, rows_of(curves), variable, scale) and variable == "error":
            theory.draw_limits(panel, ds, rows_of(curves), along, errors=True)

    return plan.draw(draw, rows, log_x)


def plot_time(
    ds: xr.Dataset,
    along: str = "M",
    *,
    variable: str = "seconds",
    hue: Hue = None,
    ax: Axes | None = None,
) -> Figure:
    """Each solver's median time along an axis, as `plot_error` draws it."""
    return plot_error(ds, along, variable=variable, hue=hue, ax=ax)


def plot_tradeoff(
    ds: xr.Dataset, *, variable: str = "error", hue: Hue = None, ax: Axes | None = None
) -> Figure:
    """Each solver's median error, or `variable`, against its median time. Bars are 10% to 90%."""
    plan = chart(_measured(prepare(ds), variable), None, hue, ax)
    solvers = cells.values(plan.ds, plan.rows, "solver")
    times = _bands(plan, "seconds")[0][list(_BAND)].add_prefix("time ")
    # The time that it takes to compute a bound is of no interest.
    times.loc[np.isin(solvers, labels_of(plan.ds, BOUND))] = np.nan
    rows, scale = _bands(plan, variable)

    def draw(panel: Axes, curves: list[Curve]) -> None:
        timed = False
        for curve in curves:
            cell, line = curve.rows.iloc[0], curve.line
            height, time = (cell[list(names)].to_numpy(float) for names in (_BAND, times))
            if cells.values(plan.ds, curve.rows, "solver")[0] in labels_of(plan.ds, BOUND):
                if np.isfinite(height[1]):
                    panel.axhline(height[1], **line).set_marker("")
                continue
            panel.plot(time, height[[1, 1, 1]], time[[1, 1, 1]], height, color=line["color"], lw=1)
            panel.plot(time[1], height[1], **style.as_points(line))
            timed |= bool(np.isfinite(time[1] * height[1]))
            if cell["failed"]:
                panel.plot(time[1], height[1], **style.FAILURE)
        if _set_y(panel, rows_of(curves), variable, scale) and timed:
            style.use_log(panel, "x")
            # One range for all panels, and wide enough to have room for its labels.
            panel.set_xlim(times.min(axis=None) / 2, times.max(axis=None) * 2)
        panel.set_xlabel(style.variable_label("seconds"))
        panel.grid(alpha=0.25, linewidth=0.5)

    return plan.draw(draw, rows.join(times))


def draw_quantiles(ax: Axes, ds: xr.Dataset, *, variable: str, along: str) -> None:
    """One panel with no legend, for a figure that has its own."""
    plot_error(ds, along, variable=variable, ax=ax)
    if legend := ax.get_legend():
        legend.remove()


def _measured(ds: xr.Dataset, variable: str) -> xr.Dataset:
    """Without the bound if this is a metric, since the bound makes no estimate to measure."""
    others = [solver for solver in labels(ds, "solver") if solver not in labels_of(ds, BOUND)]
    return (
        ds.sel(solver=others) if variable in metrics(ds) and "solver" in ds.dims and others else ds
    )


def _bands(plan: Chart, variable: str) -> tuple[pd.DataFrame, float | None]:
    """The cells with their quantiles, NaN where the scale cannot show one; and the scale.

    The scale is None if it is linear, and otherwise the value under which it ceases to be
    logarithmic.
    """
    found = quantiles(plan.ds, variable, list(_BAND.values()))
    band = {name: found["value"].sel(quantile=share) for name, share in _BAND.items()}
    counts = {name: found[name] for name in ("trials", "failed")}
    rows = cells.with_results(plan.ds, plan.rows, **band, **counts)
    values = rows[list(_BAND)].to_numpy(copy=True)
    rows["ranked last"] = np.isinf(values[:, 1])
    values[np.isinf(values) | ((values <= 0) & (variable in _ALWAYS_LOG))] = np.nan
    rows[list(_BAND)] = values
    return rows, 0 if variable in _ALWAYS_LOG else _scale(values[np.isfinite(values)])


def _scale(values: Array) -> float | None:
    positive = values[values > 0]
    if (values < 0).any() or not positive.size or positive.max() < _WIDE * positive.min():
        return None
    return float(10 ** np.floor(np.log10(positive.min()))) if (values == 0).any() else 0


def _set_y(ax: Axes, rows: pd.DataFrame, variable: str, scale: float | None) -> bool:
    """Label and scale the y axis, or say why the panel is empty. Return whether it has values."""
    ax.set_ylabel(style.variable_label(variable))
    if rows[list(_BAND)].isna().all(axis=None):
        style.note_empty(ax, _why_empty(rows, variable))
        return False
    if scale:  # Zeros, among values that span decades.
        ax.set_yscale("symlog", linthresh=scale)
    elif scale is not None:
        style.use_log(ax, "y")
    return True


def _why_empty(rows: pd.DataFrame, variable: str) -> str:
    if rows["ranked last"].any():
        return "most trials failed" if rows["failed"].any() else "most trials gave no estimate"
    if rows["trials"].any():
        return "nothing above zero"
    return "not run yet" if variable in _ALWAYS_LOG else "no values"
