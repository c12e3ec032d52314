"""Figures of the error, the time and other variables, as medians with bands of quantiles."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from analysis.grid import (
    CRAMER_RAO,
    Array,
    axis_values,
    higher_is_better,
    labels_of_solver,
    prepare,
    settings_of,
)
from analysis.plots import cells, scales, style, theory_lines, typeset
from analysis.plots.chart import Chart, Curve, Hue, draw_bound, draw_curve, plan_chart, rows_of
from analysis.plots.histories import BAND
from analysis.plots.layout import Size, printable
from analysis.plots.style import Labels
from analysis.reductions.rates import quantiles

_ALWAYS_LOG = ("error", "seconds")
#: Any other variable gets a logarithmic scale if its values span this factor. On a linear scale the
#: smallest would then be hard to tell from zero.
_LOG_SPAN = 20


class _Scale(NamedTuple):
    """A y axis: "linear", "log" or "symlog", where the last is linear, and any fixed limits."""

    kind: str
    linear_below: float = 0.0
    limits: tuple[float, float] | None = None


@printable
def plot_error(
    ds: xr.Dataset,
    along: str = "sigma",
    *,
    variable: str = "error",
    hue: Hue = None,
    labels: Labels | None = None,
    figsize: Size | None = None,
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
        The axis that runs across, any coordinate along one, or a cost. Along sigma the scale is
        logarithmic and sigma = 0 is left out, provided that two other values remain.
        Along "measurements" (N) or "redundancy" (N/M), every kind of design shares a panel.
    variable : str, default "error"
        The variable to draw: the relative error, a metric or any other.
    hue : str or sequence of str, optional
        The axes to overlay in one panel. The solvers are always overlaid.
    labels : mapping of str to str, optional
        The text to show for a solver, an axis or a variable, by its name. It may hold mathematics
        between dollar signs. A solver keeps its colour.
    figsize : (float, float), optional
        The width and height of the new figure in inches.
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
    return _draw_medians(ds, along, variable, hue, labels=labels, figsize=figsize, ax=ax)


@printable
def plot_time(
    ds: xr.Dataset,
    along: str = "M",
    *,
    variable: str = "seconds",
    hue: Hue = None,
    labels: Labels | None = None,
    figsize: Size | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw each solver's median time along one axis, in a band from the 10% to the 90% quantile.

    This is `plot_error` with other defaults.

    Parameters
    ----------
    ds : Dataset
        The trials that `campaign.load` returns, or a selection of them.
    along : str, default "M"
        The axis that runs across, any coordinate along one, or a cost.
        Along "measurements" (N) or "redundancy" (N/M), every kind of design shares a panel.
    variable : str, default "seconds"
        The variable to draw.
    hue : str or sequence of str, optional
        The axes to overlay in one panel. The solvers are always overlaid.
    labels : mapping of str to str, optional
        The text to show for a solver, an axis or a variable, by its name. It may hold mathematics
        between dollar signs. A solver keeps its colour.
    figsize : (float, float), optional
        The width and height of the new figure in inches.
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
    return _draw_medians(ds, along, variable, hue, labels=labels, figsize=figsize, ax=ax)


@printable
def plot_tradeoff(
    ds: xr.Dataset,
    *,
    variable: str = "error",
    hue: Hue = None,
    labels: Labels | None = None,
    figsize: Size | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw each solver's median error against its median time, as one point with bars.

    The bars run from the 10% to the 90% quantile. The Cramer-Rao bound is a horizontal line. If
    `hue` names a numeric axis, a line joins each solver's points in the order of its values. Each
    axis that is swept, but not overlaid, divides the figure into panels.

    Parameters
    ----------
    ds : Dataset
        The trials that `campaign.load` returns, or a selection of them. It needs ``seconds``.
    variable : str, default "error"
        The variable to draw against the time in seconds.
    hue : str or sequence of str, optional
        The axes to overlay in one panel. The solvers are always overlaid.
    labels : mapping of str to str, optional
        The text to show for a solver, an axis or a variable, by its name. It may hold mathematics
        between dollar signs. A solver keeps its colour.
    figsize : (float, float), optional
        The width and height of the new figure in inches.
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
    ds = cells.solvers_with(prepare(ds), variable)
    plan = plan_chart(ds, None, hue, labels=labels, figsize=figsize, ax=ax)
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
                    draw_bound(panel, curve, y, curves)
                continue
            x_band = cell[list(times)].to_numpy(float)
            y_band = cell[list(BAND)].to_numpy(float)
            bar = {"color": curve.line["color"], "lw": style.thin_width(), "marker": ""}
            panel.plot(x_band, np.full_like(x_band, y), **bar)
            panel.plot(np.full_like(y_band, x), y_band, **bar)
            panel.plot(x, y, **style.as_points(curve.line))
            if np.isfinite(x) and np.isfinite(y):
                has_points = True
            if cell["failed"]:
                panel.plot(x, y, **style.failure_style())
            _mark_infinite(panel, curve, np.array([x]))
        _join_ordered(panel, plan, curves)
        has_values = _lay_out_y(panel, plan, rows_of(curves), variable, scale)
        if has_values and has_points:
            scales.use_log(panel, "x")
            # All panels get one range, which is wide enough to have room for its labels.
            panel.set_xlim(times.min(axis=None) / 2, times.max(axis=None) * 2)
        panel.set_xlabel(style.variable_label(plan.ds, "seconds", plan.labels))

    return plan.draw(draw, rows.join(times))


def draw_quantiles(ax: Axes, ds: xr.Dataset, *, variable: str, along: str, labels: Labels) -> None:
    """Draw `plot_error` in one panel with no legend, for a figure that has its own."""
    _draw_medians(ds, along, variable, None, labels=labels, figsize=None, ax=ax)
    if legend := ax.get_legend():
        legend.remove()


def _draw_medians(
    ds: xr.Dataset,
    along: str,
    variable: str,
    hue: Hue,
    *,
    labels: Labels | None,
    figsize: Size | None,
    ax: Axes | None,
) -> Figure:
    """The work of `plot_error`."""
    ds = cells.solvers_with(prepare(ds), variable)
    log_x = along == "sigma" and along in ds.coords and scales.is_numeric_scale(ds, along)
    log_x = log_x and sum(sigma > 0 for sigma in axis_values(ds, "sigma")) >= 2
    if log_x:
        ds = ds.isel({cells.dim_of(ds, "sigma"): ds["sigma"].values > 0})
    plan = plan_chart(ds, along, hue, labels=labels, figsize=figsize, ax=ax)
    rows, scale = _with_bands(plan, variable)
    ds = plan.ds
    along = str(plan.along)
    joined = scales.is_numeric_scale(ds, along)

    def draw(panel: Axes, curves: list[Curve]) -> None:
        for index, curve in enumerate(curves):
            has_band = curve.rows[list(BAND)].notna().any(axis=None)
            if variable in _ALWAYS_LOG or has_band or curve.rows["infinite median"].any():
                draw_curve(panel, curve, "value", index=index, count=len(curves), joined=joined)
                _mark_infinite(panel, curve, curve.rows["x place"].to_numpy())
        part = rows_of(curves)
        style.mark_failures(panel, part)
        has_values = _lay_out_y(panel, plan, part, variable, scale)
        if has_values and variable == "error":
            theory_lines.draw_bayes_limits(panel, ds, part, along, errors=True)

    return plan.draw(draw, rows, log_x)


def _join_ordered(ax: Axes, plan: Chart, curves: list[Curve]) -> None:
    """Join the points that differ only in one overlaid axis of numbers, in the order of its values.

    Of several such axes it takes a solver's setting first, and otherwise the last. A value that is
    not a number, such as "auto", has no place in the order and stays apart.
    """
    ds = plan.ds
    numbers = {
        dim: pd.to_numeric(ds[name].values, errors="coerce").astype(float)
        for dim, name in plan.named_by.items()
        if dim != "solver" and ds[name].dtype.kind != "b"
    }
    ordered = [dim for dim, values in numbers.items() if (~np.isnan(values)).sum() > 1]
    if not ordered:
        return
    dim = sorted(ordered, key=lambda name: name in settings_of(ds, "solver"))[-1]
    points = rows_of(curves).assign(**{"line colour": [to_hex(c.line["color"]) for c in curves]})
    points = points[points[dim] != cells.IGNORED]
    points = points.assign(**{"in order": numbers[dim][points[dim]]})
    points = points.dropna(subset=["in order", "time value"]).sort_values("in order")
    for _, part in cells.groups(points, [name for name in plan.overlaid if name != dim]):
        if len(part) > 1:
            colours = part["line colour"].unique()
            colour = colours[0] if len(colours) == 1 else style.GREY
            ax.plot(
                part["time value"], part["value"], "-", color=colour, zorder=1.9, label="_joined"
            )


def _mark_infinite(ax: Axes, curve: Curve, x: Array) -> None:
    """Put an arrowhead on the panel's edge where a median is infinite.

    That is so of an exact answer's PSNR, and of any metric where most trials gave no estimate.
    """
    for sign, marker, edge in ((1, "^", 1.0), (-1, "v", 0.0)):
        places = x[curve.rows["infinite median"].to_numpy() == sign]
        if len(places):
            arrow = style.as_points(curve.line)
            arrow.update(marker=marker, label="_infinite")
            edges = np.full(len(places), edge)
            ax.plot(places, edges, transform=ax.get_xaxis_transform(), clip_on=False, **arrow)
            label = typeset.plain(f"median of {'' if sign > 0 else 'minus '}infinity")
            arrow.update(color=style.GREY, label=label)
            ax.plot([], [], **arrow)


def _with_bands(plan: Chart, variable: str) -> tuple[pd.DataFrame, _Scale]:
    """The table with each cell's quantiles, and the scale of the y axis.

    A quantile is NaN where the scale cannot show it. On a linear scale, an infinite end of a band
    is put beyond the panel's edge instead, so that the band does not vanish.
    """
    found = quantiles(plan.ds, variable, list(BAND.values()))
    band = {name: found["value"].sel(quantile=share) for name, share in BAND.items()}
    counts = {name: found[name] for name in ("trials", "failed")}
    rows = cells.with_results(plan.ds, plan.rows, **band, **counts)
    values = rows[list(BAND)].to_numpy(copy=True)
    worst = -np.inf if higher_is_better(plan.ds, variable) else np.inf
    rows["ranked last"] = rows["value"] == worst
    # Its sign, or 0. Where the error or the time is infinite, the cross of failed trials says so.
    is_marked = np.isinf(rows["value"]) & (variable not in _ALWAYS_LOG)
    rows["infinite median"] = np.where(is_marked, np.sign(rows["value"]), 0)
    finite = values[np.isfinite(values)]
    if variable in _ALWAYS_LOG:
        scale = _Scale("log")
        values[values <= 0] = np.nan
    else:
        # Decibels are logarithms already.
        scale = _Scale("linear") if "dB" in style.units_of(plan.ds, variable) else _scale(finite)
    is_open = np.isinf(values) & np.isfinite(values[:, [1]])
    if scale.kind == "linear" and is_open.any():
        span = np.ptp(finite) or 1.0
        scale = _Scale("linear", limits=(finite.min() - span / 10, finite.max() + span / 10))
        values[is_open] = values[is_open].clip(finite.min() - span, finite.max() + span)
    values[np.isinf(values)] = np.nan
    rows[list(BAND)] = values
    return rows, scale


def _scale(values: Array) -> _Scale:
    """A logarithmic scale if the values span a wide range, with a linear part if one is zero."""
    positive = values[values > 0]
    if (values < 0).any() or not positive.size or positive.max() < _LOG_SPAN * positive.min():
        return _Scale("linear")
    if (values == 0).any():
        return _Scale("symlog", float(10 ** np.floor(np.log10(positive.min()))))
    return _Scale("log")


def _lay_out_y(ax: Axes, plan: Chart, rows: pd.DataFrame, variable: str, scale: _Scale) -> bool:
    """Label and scale the y axis, or say why the panel is empty. Return whether it has values."""
    ax.set_ylabel(style.variable_label(plan.ds, variable, plan.labels))
    if rows[list(BAND)].isna().all(axis=None):
        style.note_empty(ax, _why_empty(rows, variable))
        return False
    kind, linear_below, limits = scale
    if limits:
        ax.set_ylim(limits)
    if kind == "symlog":
        ax.set_yscale("symlog", linthresh=linear_below)
        scales.label_ticks(ax.yaxis)
    elif kind == "log":
        scales.use_log(ax, "y")
    return True


def _why_empty(rows: pd.DataFrame, variable: str) -> str:
    """The note for a panel that has no values to draw."""
    if (rows["infinite median"].astype(bool) & ~rows["ranked last"]).any():
        return "no median is finite"
    if rows["ranked last"].any():
        return "most trials failed" if rows["failed"].any() else "most trials gave no estimate"
    if rows["trials"].any():
        return "nothing above zero"
    return "not run yet" if variable in _ALWAYS_LOG else "no values"
