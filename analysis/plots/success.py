"""Figures of success rates: phase diagrams and transition curves."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from analysis.grid import (
    UNSTATED_THRESHOLD,
    Array,
    chosen_threshold,
    higher_is_better,
    is_numeric,
    prepare,
    swept_axes,
)
from analysis.palette import RATE_STOPS
from analysis.plots import cells, scales, style, theory_lines, typeset
from analysis.plots.chart import Curve, Hue, draw_curve, plan_chart, rows_of
from analysis.plots.layout import Panel, Size, checked_size, draw_panels, panels_of, printable
from analysis.plots.style import Labels
from analysis.reductions.rates import success_rate
from analysis.reductions.transition import fit_transition

_RATE_COLOURS = LinearSegmentedColormap.from_list("success rate", np.array(RATE_STOPS) / 255)
_HATCHED: dict[str, Any] = {"facecolor": "white", "edgecolor": "#999999", "hatch": "///", "lw": 0}
_FITTED_LABEL = "fitted 50% point, 95% interval"
#: The columns of the table of cells that hold the fitted 50% point and its limits.
_FIT_COLUMNS = ("fitted point", "fitted low", "fitted high")
#: With more curves in a panel, their fitted points would hide the curves and each other.
_MAX_FITS = 7
#: A phase diagram with more cells along a side has no room to show their numbers of masks.
_MAX_NUMBERED_CELLS = 10
#: A side of a phase diagram with at most this many values has room for a tick at each.
_MAX_TICKS = 6
#: An error can be as small as this even under N/M = 2. So the Bayes-optimal limits do not apply to
#: a threshold of success that is looser.
_LOOSE_THRESHOLD = 0.4


@printable
def plot_phase_diagram(
    ds: xr.Dataset,
    x: str = "r",
    y: str = "c",
    *,
    variable: str = "error",
    threshold: float = UNSTATED_THRESHOLD,
    labels: Labels | None = None,
    figsize: Size | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw the success rate over two axes, as a heat map.

    Each column shows the 50% point that is fitted along `y`. The exact 50% point of Procedure A and
    the giant-component curve are drawn where they apply. Cells not yet run are hatched, cells with
    failed trials are crossed, and cells that no block asks for are blank. Designs of masks show
    their number. Each other axis that is swept divides the figure into panels.

    Parameters
    ----------
    ds : Dataset
        The trials that `campaign.load` returns, or a selection of them.
    x, y : str, default "r" and "c"
        The numeric axes that run across and up, or coordinates along two axes.
    variable : str, default "error"
        The variable that decides success.
    threshold : float, default 1e-5
        A solved trial succeeds if its `variable` is strictly under this, or over it for a metric
        of which more is better. The default gives a warning if the campaign's spec has another.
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
        If `x` and `y` are not two numeric axes, `ds` lacks the variable, or the other axes need
        more than 24 panels, or more than one with `ax`. Select part of `ds` first.
    """
    figsize = checked_size(figsize, ax)
    texts = style.checked_labels(prepare(ds), labels)
    threshold = chosen_threshold(ds, threshold, variable)
    ds, (x, y) = cells.with_axes(ds, x, y)
    if not all(name in ds.coords and is_numeric(ds, name) for name in (x, y)):
        raise ValueError(f"A phase diagram needs two numeric axes, such as r and c; got {x}, {y}.")
    for name in (x, y):
        cells.require_one_place_each(ds, name)
    ds = ds.sortby([x, y])
    rows = cells.asked_cells(ds)
    rows = cells.with_costs(ds, rows) if cells.can_count_masks(ds) else rows
    panels = panels_of(ds, rows, [x, y], ax, texts)
    rows = _with_rates(ds, rows, variable, threshold)
    rows = _with_fits(ds, rows, y, variable, threshold)
    meshes = []

    def draw(target: Axes, panel: Panel) -> None:
        part = rows.loc[panel.index]
        x_edges, x_index = _lay_out_side(target, ds, part, x, texts, side="x")
        y_edges, y_index = _lay_out_side(target, ds, part, y, texts, side="y")
        rates = np.full((len(y_edges) - 1, len(x_edges) - 1), np.nan)
        rates[y_index, x_index] = part["rate"]
        colours: dict[str, Any] = {"cmap": _RATE_COLOURS, "vmin": 0, "vmax": 1}
        target.grid(False, which="both")
        mesh = target.pcolormesh(x_edges, y_edges, rates, edgecolors="face", lw=0.2, **colours)
        meshes.append(mesh)

        left, right = x_edges[x_index], x_edges[x_index + 1]
        bottom, top = y_edges[y_index], y_edges[y_index + 1]
        is_waiting = (part["trials"] == 0).to_numpy()
        if is_waiting.any():
            corners = np.array([(left, bottom), (right, bottom), (right, top), (left, top)])
            boxes = np.moveaxis(corners, -1, 0)[is_waiting]
            target.add_collection(PolyCollection(list(boxes), label="not run yet", **_HATCHED))
        failed = part[part["failed"] > 0]
        if len(failed):
            target.plot(
                cells.values(ds, failed, x), cells.values(ds, failed, y), **style.failure_style()
            )
        if {x, y} == {"r", "c"} and max(rates.shape) <= _MAX_NUMBERED_CELLS:
            _write_mask_counts(target, ds, part, left, top)
        theory_lines.draw_boundaries(target, ds, part, {x: x_edges, y: y_edges})
        # Masks go from no edges to enough in one step of c, with nothing between to fit.
        if not (cells.dim_of(ds, y) == "c" and cells.all_are(ds, part, frame="masks")):
            _draw_column_fits(target, ds, part, x, y)
        target.set(xlim=x_edges[[0, -1]], ylim=y_edges[[0, -1]])

    panels_share_y = len({frozenset(rows.loc[panel.index, y]) for panel in panels}) == 1
    figure = draw_panels(panels, draw, ax, figsize, share_y=panels_share_y)
    label = _rate_label(ds, variable, threshold, texts)
    figure.colorbar(meshes[0], ax=ax or figure.axes, label=label, pad=0.02, aspect=25)
    return figure


@printable
def plot_transition(
    ds: xr.Dataset,
    along: str = "c",
    *,
    variable: str = "error",
    hue: Hue = None,
    threshold: float = UNSTATED_THRESHOLD,
    labels: Labels | None = None,
    figsize: Size | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw the success rate along one axis, with its 95% band and its fitted 50% point.

    Procedure A's exact rate and the Bayes-optimal limits are drawn where they apply. Each axis
    that is swept, but neither drawn nor overlaid, divides the figure into panels.

    Parameters
    ----------
    ds : Dataset
        The trials that `campaign.load` returns, or a selection of them.
    along : str, default "c"
        The axis that runs across, any coordinate along one, or a cost.
        Along "measurements" (N) or "redundancy" (N/M), every kind of design shares a panel.
    variable : str, default "error"
        The variable that decides success.
    hue : str or sequence of str, optional
        The axes whose values each get a curve in one panel. The default is M if it is swept and
        `along` is neither M nor a cost, and otherwise the solver. Solvers get a panel each unless
        `hue` names them or there is an `ax`.
    threshold : float, default 1e-5
        A solved trial succeeds if its `variable` is strictly under this, or over it for a metric
        of which more is better. The default gives a warning if the campaign's spec has another.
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
    threshold = chosen_threshold(ds, threshold, variable)
    dim = cells.dim_of(ds, along)
    by_size = dim not in ("M", *cells.COSTS) and "M" in swept_axes(ds)
    if not hue:
        hue = "M" if by_size else None if dim == "solver" else "solver"
    together = along != "solver" and (ax is not None or dim == "solver")
    plan = plan_chart(
        ds, along, hue, labels=labels, figsize=figsize, ax=ax, solvers_together=together
    )
    ds = plan.ds
    along = str(plan.along)
    rows = _with_rates(ds, plan.rows, variable, threshold)
    joined = scales.is_numeric_scale(ds, along)
    has_fits = (
        along in ds.coords and joined and dim != "solver" and cells.has_distinct_values(ds, along)
    )
    if has_fits:
        rows = _with_fits(ds, rows, along, variable, threshold)

    def draw(panel: Axes, curves: list[Curve]) -> None:
        part = rows_of(curves)
        for index, curve in enumerate(curves):
            draw_curve(panel, curve, "rate", index=index, count=len(curves), joined=joined)
        if has_fits and len(curves) <= _MAX_FITS and part["fitted point"].notna().any():
            _draw_curve_fits(panel, curves)
        theory_lines.draw_exact(panel, curves, joined)
        theory_lines.mark_critical_value(panel, ds, part, along)
        if variable == "error" and threshold < _LOOSE_THRESHOLD:
            theory_lines.draw_bayes_limits(panel, ds, part, along, errors=False)
        style.mark_failures(panel, part)
        if not part["trials"].any():
            style.note_empty(panel)
        panel.set(ylabel=_rate_label(ds, variable, threshold, plan.labels), ylim=(-0.03, 1.03))

    return plan.draw(draw, rows)


def _rate_label(ds: xr.Dataset, variable: str, threshold: float, labels: Labels) -> str:
    """The label of a scale of success rates, which says what counts as a success."""
    name = style.short_label(ds, variable, labels)
    relation = typeset.plain(">" if higher_is_better(ds, variable) else "<")
    # A label of the user's is that of a whole axis, and so has any units already.
    units = "" if variable in labels else style.units_of(ds, variable)
    return f"success rate ({f'{name} {relation} {typeset.number(threshold)} {units}'.strip()})"


def _fitted_style() -> dict[str, Any]:
    """The style of a fitted point and its bar."""
    return {
        "fmt": "o",
        "markersize": style.marker_size(1.15),
        "markerfacecolor": "white",
        "markeredgewidth": style.thin_width(),
        "zorder": 4,
    }


def _with_rates(
    ds: xr.Dataset, rows: pd.DataFrame, variable: str, threshold: float
) -> pd.DataFrame:
    """Add to the table each cell's success rate, its limits, its counts and its exact rate."""
    found = success_rate(ds, threshold, variable=variable)
    rates = {name: found[name] for name in ("rate", "low", "high", "trials", "failed")}
    return theory_lines.with_theory(ds, cells.with_results(ds, rows, **rates), variable, threshold)


def _with_fits(
    ds: xr.Dataset, rows: pd.DataFrame, along: str, variable: str, threshold: float
) -> pd.DataFrame:
    """Add to the table the 50% point, with its limits, of the curve through each cell."""
    dim = cells.dim_of(ds, along)
    log = None
    if dim != along:
        # The fit is in the coordinate that is drawn, but must still know which axis that is.
        log = scales.suits_log_scale(ds[along].values) and not scales.is_logarithm(ds, along)
        ds_to_fit = ds.assign_coords({dim: ds[along].values})
    else:
        ds_to_fit = ds
    fit = fit_transition(ds_to_fit, dim, threshold, variable=variable, log=log)
    found = (fit[name] for name in ("threshold", "low", "high"))
    return cells.with_results(ds, rows, **dict(zip(_FIT_COLUMNS, found, strict=True)))


def _points_and_bars(
    rows: pd.DataFrame, first: Array | float, last: Array | float
) -> tuple[Array, Array]:
    """Fitted points and the lengths of their bars, which stop at the ends of their curves."""
    point, *limits = rows[list(_FIT_COLUMNS)].to_numpy().T
    return point, np.abs(np.clip(limits, first, last) - point)


def _draw_column_fits(ax: Axes, ds: xr.Dataset, rows: pd.DataFrame, x: str, y: str) -> None:
    """Draw the fitted 50% point of each column of a phase diagram."""
    columns = rows.drop_duplicates(x)
    heights = pd.Series(cells.values(ds, rows, y)).groupby(rows[x].to_numpy(), sort=False)
    point, bars = _points_and_bars(columns, heights.min().to_numpy(), heights.max().to_numpy())
    if np.isfinite(point).any():
        line: dict[str, Any] = _fitted_style() | {"color": "black", "lw": style.thin_width()}
        line["label"] = typeset.plain(_FITTED_LABEL)
        ax.errorbar(cells.values(ds, columns, x), point, yerr=bars, **line)


def _draw_curve_fits(ax: Axes, curves: list[Curve]) -> None:
    """Draw the fitted 50% point of each curve, with one grey entry in the legend for them all."""
    for curve in curves:
        x = curve.rows["x place"]
        point, bars = _points_and_bars(curve.rows.head(1), x.min(), x.max())
        if np.isfinite(point).all():
            ax.errorbar(point, [0.5], xerr=bars, color=curve.line["color"], **_fitted_style())
    label = typeset.plain(_FITTED_LABEL)
    ax.errorbar([np.nan], [np.nan], xerr=1, c=style.GREY, label=label, **_fitted_style())


def _write_mask_counts(
    ax: Axes, ds: xr.Dataset, rows: pd.DataFrame, left: Array, top: Array
) -> None:
    """Write its number of masks in the corner of each cell that has run."""
    if "redundancy" not in rows or not cells.all_are(ds, rows, frame="masks"):
        return
    corner: dict[str, Any] = {"textcoords": "offset points", "va": "top", "fontsize": "small"}
    for count, rate, x, y in zip(rows["redundancy"], rows["rate"], left, top, strict=True):
        if np.isfinite(count) and np.isfinite(rate):
            colour = "black" if rate > 0.5 else "white"
            ax.annotate(f"{count:g}", (x, y), xytext=(3, -3), color=colour, **corner)
    ax.plot([], [], "k", marker="$7$", linestyle="none", label="number of masks")


def _lay_out_side(
    ax: Axes, ds: xr.Dataset, rows: pd.DataFrame, name: str, labels: Labels, side: str
) -> tuple[Array, Array]:
    """Label and scale one side of a phase diagram, which shows the axis `name`.

    Return the edges of the cells, halfway between the values, and the index of each row's cell.
    """
    values, places = np.unique(cells.values(ds, rows, name).astype(float), return_inverse=True)
    log = scales.suits_log_scale(values) and not scales.is_logarithm(ds, name)
    label = style.axis_label(ds, rows, name, labels)
    ax.set(**{f"{side}label": label, f"{side}scale": "log" if log else "linear"})
    axis = ax.xaxis if side == "x" else ax.yaxis
    if len(values) <= _MAX_TICKS:
        scales.tick_at(axis, values)
    elif log:
        scales.use_log(ax, side)
    else:
        scales.label_ticks(axis)
    if len(values) == 1:
        return values[0] + np.array([-0.5, 0.5]), places
    padded = np.pad(np.log(values) if log else values, 1, mode="reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    return np.exp(edges) if log else edges, places
