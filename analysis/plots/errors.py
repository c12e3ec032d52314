"""Figures of the error, the time and other variables, as medians with bands of quantiles."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from analysis.grid import (
    CRAMER_RAO,
    Array,
    axis_values,
    labels_of_solver,
    metric_names,
    prepare,
)
from analysis.plots import cells, style, theory_lines
from analysis.plots.chart import Chart, Curve, Hue, draw_curve, plan_chart, rows_of
from analysis.plots.histories import BAND
from analysis.reductions.rates import quantiles

_ALWAYS_LOG = ("error", "seconds")
#: Any other variable gets a logarithmic scale if its values span this factor. On a linear scale the
#: smallest would then be hard to tell from zero.
_LOG_SPAN = 20
#: "linear", "log" or "symlog", and for the last, the value under which it is linear.
_Scale = tuple[str, float]


def plot_error(
    ds: xr.Dataset,
    along: str = "sigma",
    *,
    variable: str = "error",
    hue: Hue = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw each solver's median error along one axis, in a band from the 10% to the 90% quantile.

    Yardsticks, such as the Cramer-Rao bound, are dashed. Each axis that is swept, but neither drawn
    nor overlaid, divides the figure into panels.

    Parameters
    ----------
    ds : Dataset
        The trials that `campaign.load` returns, or a selection of them.
    along : str, default "sigma"
        The axis that runs across, or a cost. Along sigma the scale is logarithmic and sigma = 0 is
        left out, provided that two other values remain.
        Along "measurements" (N) or "redundancy" (N/M), every kind of design shares a panel.
    variable : str, default "error"
        The variable to draw: the relative error, a metric or any other.
    hue : str or sequence of str, optional
        The axes to overlay in one panel. The solvers are always overlaid.
    ax : Axes, optional
        The Matplotlib axes to draw on, which hold one panel. By default a new figure is made.

    Returns
    -------
    Figure
        The figure. A new one is unknown to pyplot, so it needs no display and no closing.

    Raises
    ------
    ValueError
        If `ds` lacks an axis or the variable, or the other axes need more than 24 panels, or more
        than one with `ax`. Select part of `ds` first, or overlay axes with `hue`.

    Examples
    --------
    >>> dims = ("M", "trial")
    >>> ds = xr.Dataset({"status": (dims, [[1], [1]]), "error": (dims, [[0.2], [0.1]])},
    ...                 coords={"M": [16, 32], "solver": "refined"})
    >>> figure = plot_error(ds, along="M")
    >>> figure.axes[0].get_ylabel()
    'relative error'
    """
    ds = _solvers_with(prepare(ds), variable)
    log_x = along == "sigma" and sum(sigma > 0 for sigma in axis_values(ds, "sigma")) >= 2
    plan = plan_chart(ds.isel(sigma=ds["sigma"].values > 0) if log_x else ds, along, hue, ax)
    rows, scale = _with_bands(plan, variable)
    ds = plan.ds
    along = str(plan.along)
    joined = style.is_numeric_scale(ds, along)

    def draw(panel: Axes, curves: list[Curve]) -> None:
        for index, curve in enumerate(curves):
            if variable in _ALWAYS_LOG or curve.rows[list(BAND)].notna().any(axis=None):
                draw_curve(panel, curve, "value", index=index, count=len(curves), joined=joined)
        part = rows_of(curves)
        style.mark_failures(panel, part)
        has_values = _lay_out_y(panel, part, variable, scale)
        if has_values and variable == "error":
            theory_lines.draw_bayes_limits(panel, ds, part, along, errors=True)

    return plan.draw(draw, rows, log_x)


def plot_time(
    ds: xr.Dataset,
    along: str = "M",
    *,
    variable: str = "seconds",
    hue: Hue = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw each solver's median time along one axis, in a band from the 10% to the 90% quantile.

    This is `plot_error` with other defaults.

    Parameters
    ----------
    ds : Dataset
        The trials that `campaign.load` returns, or a selection of them.
    along : str, default "M"
        The axis that runs across, or a cost.
        Along "measurements" (N) or "redundancy" (N/M), every kind of design shares a panel.
    variable : str, default "seconds"
        The variable to draw.
    hue : str or sequence of str, optional
        The axes to overlay in one panel. The solvers are always overlaid.
    ax : Axes, optional
        The Matplotlib axes to draw on, which hold one panel. By default a new figure is made.

    Returns
    -------
    Figure
        The figure. A new one is unknown to pyplot, so it needs no display and no closing.

    Raises
    ------
    ValueError
        If `ds` lacks an axis or the variable, or the other axes need more than 24 panels, or more
        than one with `ax`. Select part of `ds` first, or overlay axes with `hue`.
    """
    return plot_error(ds, along, variable=variable, hue=hue, ax=ax)


def plot_tradeoff(
    ds: xr.Dataset, *, variable: str = "error", hue: Hue = None, ax: Axes | None = None
) -> Figure:
    """Draw each solver's median error against its median time, as one point with bars.

    The bars run from the 10% to the 90% quantile. The Cramer-Rao bound is a horizontal line. Each
    axis that is swept, but not overlaid, divides the figure into panels.

    Parameters
    ----------
    ds : Dataset
        The trials that `campaign.load` returns, or a selection of them. It needs ``seconds``.
    variable : str, default "error"
        The variable to draw against the time in seconds.
    hue : str or sequence of str, optional
        The axes to overlay in one panel. The solvers are always overlaid.
    ax : Axes, optional
        The Matplotlib axes to draw on, which hold one panel. By default a new figure is made.

    Returns
    -------
    Figure
        The figure. A new one is unknown to pyplot, so it needs no display and no closing.

    Raises
    ------
    ValueError
        If `ds` lacks an axis or the variable, or the other axes need more than 24 panels, or more
        than one with `ax`. Select part of `ds` first, or overlay axes with `hue`.
    """
    plan = plan_chart(_solvers_with(prepare(ds), variable), None, hue, ax)
    bounds = labels_of_solver(plan.ds, CRAMER_RAO)
    time_rows, _ = _with_bands(plan, "seconds")
    times = time_rows[list(BAND)].add_prefix("time ")
    # The time that it takes to compute a bound is of no interest.
    times.loc[np.isin(cells.values(plan.ds, plan.rows, "solver"), bounds)] = np.nan
    rows, scale = _with_bands(plan, variable)

    def draw(panel: Axes, curves: list[Curve]) -> None:
        has_points = False
        for curve in curves:
            cell = curve.rows.iloc[0]
            x = float(cell["time value"])
            y = float(cell["value"])
            if cells.values(plan.ds, curve.rows, "solver")[0] in bounds:
                if np.isfinite(y):
                    panel.axhline(y, **curve.line).set_marker("")
                continue
            x_band = cell[list(times)].to_numpy(float)
            y_band = cell[list(BAND)].to_numpy(float)
            panel.plot(x_band, np.full_like(x_band, y), color=curve.line["color"], lw=1)
            panel.plot(np.full_like(y_band, x), y_band, color=curve.line["color"], lw=1)
            panel.plot(x, y, **style.as_points(curve.line))
            if np.isfinite(x) and np.isfinite(y):
                has_points = True
            if cell["failed"]:
                panel.plot(x, y, **style.FAILURE)
        has_values = _lay_out_y(panel, rows_of(curves), variable, scale)
        if has_values and has_points:
            style.use_log(panel, "x")
            # All panels get one range, which is wide enough to have room for its labels.
            panel.set_xlim(times.min(axis=None) / 2, times.max(axis=None) * 2)
        panel.set_xlabel(style.variable_label("seconds"))
        panel.grid(alpha=0.25, linewidth=0.5)

    return plan.draw(draw, rows.join(times))


def draw_quantiles(ax: Axes, ds: xr.Dataset, *, variable: str, along: str) -> None:
    """Draw `plot_error` in one panel with no legend, for a figure that has its own."""
    plot_error(ds, along, variable=variable, ax=ax)
    if legend := ax.get_legend():
        legend.remove()


def _solvers_with(ds: xr.Dataset, variable: str) -> xr.Dataset:
    """Leave out the Cramer-Rao bound if the variable is a metric, since it makes no estimate."""
    bounds = labels_of_solver(ds, CRAMER_RAO)
    others = [solver for solver in axis_values(ds, "solver") if solver not in bounds]
    if variable in metric_names(ds) and "solver" in ds.dims and others:
        return ds.sel(solver=others)
    return ds


def _with_bands(plan: Chart, variable: str) -> tuple[pd.DataFrame, _Scale]:
    """The table with each cell's quantiles, and the scale of the y axis.

    A quantile is NaN where the scale cannot show it.
    """
    found = quantiles(plan.ds, variable, list(BAND.values()))
    band = {name: found["value"].sel(quantile=share) for name, share in BAND.items()}
    counts = {name: found[name] for name in ("trials", "failed")}
    rows = cells.with_results(plan.ds, plan.rows, **band, **counts)
    values = rows[list(BAND)].to_numpy(copy=True)
    rows["ranked last"] = np.isinf(rows["value"])
    values[np.isinf(values) | ((values <= 0) & (variable in _ALWAYS_LOG))] = np.nan
    rows[list(BAND)] = values
    return rows, ("log", 0.0) if variable in _ALWAYS_LOG else _scale(values[np.isfinite(values)])


def _scale(values: Array) -> _Scale:
    """A logarithmic scale if the values span a wide range, with a linear part if one is zero."""
    positive = values[values > 0]
    if (values < 0).any() or not positive.size or positive.max() < _LOG_SPAN * positive.min():
        return "linear", 0.0
    if (values == 0).any():
        return "symlog", float(10 ** np.floor(np.log10(positive.min())))
    return "log", 0.0


def _lay_out_y(ax: Axes, rows: pd.DataFrame, variable: str, scale: _Scale) -> bool:
    """Label and scale the y axis, or say why the panel is empty. Return whether it has values."""
    ax.set_ylabel(style.variable_label(variable))
    if rows[list(BAND)].isna().all(axis=None):
        style.note_empty(ax, _why_empty(rows, variable))
        return False
    kind, linear_below = scale
    if kind == "symlog":
        ax.set_yscale("symlog", linthresh=linear_below)
    elif kind == "log":
        style.use_log(ax, "y")
    return True


def _why_empty(rows: pd.DataFrame, variable: str) -> str:
    """The note for a panel that has no values to draw."""
    if rows["ranked last"].any():
        return "most trials failed" if rows["failed"].any() else "most trials gave no estimate"
    if rows["trials"].any():
        return "nothing above zero"
    return "not run yet" if variable in _ALWAYS_LOG else "no values"
