"""Figures of success rates: phase diagrams and transition curves."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from analysis.grid import Array, is_numeric, prepare, swept
from analysis.palette import RATE_STOPS
from analysis.plots import cells, style, theory
from analysis.plots.curves import Curve, Hue, chart, draw_curve, rows_of
from analysis.plots.layout import Panel, draw_panels, panels_of
from analysis.reductions.rates import success_rate
from analysis.reductions.transition import fit_transition
from tasks.results import DEFAULT_THRESHOLD

_RATE_COLOURS = LinearSegmentedColormap.from_list("success rate", np.array(RATE_STOPS) / 255)
_HATCHED: dict[str, Any] = {"facecolor": "white", "edgecolor": "#999999", "hatch": "///", "lw": 0}
_FITTED: dict[str, Any] = {"fmt": "o", "markersize": 4, "markerfacecolor": "white", "zorder": 4}
_FITTED_LABEL = "fitted 50% point, 95% interval"
_FIT = ("fitted point", "fitted low", "fitted high")
_MOST_FITS = 7  # More points than this hide the curves and each other.
_MOST_NUMBERS = 10  # of masks, along one side of a phase diagram
_LOOSE = 0.4  # Under N/M = 2 an error can be as small as this, so a looser threshold has no limit.


def plot_phase_diagram(
    ds: xr.Dataset,
    x: str = "r",
    y: str = "c",
    *,
    variable: str = "error",
    threshold: float = DEFAULT_THRESHOLD,
    ax: Axes | None = None,
) -> Figure:
    """A heat map of the share of trials with `variable` under `threshold`.

    It has the 50% point fitted along `y` in each column, and where they apply the exact one and the
    giant-component curve. Cells not yet run are hatched, those with failed trials are crossed, and
    those that no block asks for are blank. Designs of masks show their number.
    """
    ds, (x, y) = cells.with_axes(ds, x, y)
    if not all(name in ds.dims and is_numeric(ds, name) for name in (x, y)):
        raise ValueError(f"A phase diagram needs two numeric axes, such as r and c; got {x}, {y}.")
    ds = ds.sortby([x, y])
    rows = cells.asked_cells(ds)
    rows = cells.with_costs(ds, rows) if cells.counts_masks(ds) else rows
    panels = panels_of(ds, rows, [x, y], ax)
    rows = _with_fits(ds, _with_rates(ds, rows, variable, threshold), y, variable, threshold)
    meshes = []

    def draw(target: Axes, panel: Panel) -> None:
        part = rows.loc[panel.index]
        (across, column), (up, line) = (_edges(target, ds, part, *s) for s in ((x, "x"), (y, "y")))
        rates = np.full((len(up) - 1, len(across) - 1), np.nan)
        rates[line, column] = part["rate"]
        colours: dict[str, Any] = {"cmap": _RATE_COLOURS, "vmin": 0, "vmax": 1}
        meshes.append(target.pcolormesh(across, up, rates, edgecolors="face", lw=0.2, **colours))
        if (waiting := (part["trials"] == 0).to_numpy()).any():
            sides = across[column[waiting, None] + [0, 1, 1, 0]]
            boxes = np.stack([sides, up[line[waiting, None] + [0, 0, 1, 1]]], axis=-1)
            target.add_collection(PolyCollection(list(boxes), label="not run yet", **_HATCHED))
        if len(failed := part[part["failed"] > 0]):
            target.plot(*(cells.values(ds, failed, name) for name in (x, y)), **style.FAILURE)
        if {x, y} == {"r", "c"} and max(rates.shape) <= _MOST_NUMBERS:
            _number_masks(target, ds, part, across[column], up[line + 1])
        theory.draw_boundaries(target, ds, part, {x: across, y: up})
        columns = part.drop_duplicates(x)
        heights = pd.Series(cells.values(ds, part, y)).groupby(column, sort=False)
        point, bars = _fitted(columns, heights.min().to_numpy(), heights.max().to_numpy())
        # Masks go from no edges to enough in one step of c, with nothing between to fit.
        if np.isfinite(point).any() and not (y == "c" and cells.all_are(ds, part, frame="masks")):
            fitted: dict[str, Any] = {"color": "black", "lw": 1, "label": _FITTED_LABEL, **_FITTED}
            target.errorbar(cells.values(ds, columns, x), point, yerr=bars, **fitted)
        target.set(xlim=across[[0, -1]], ylim=up[[0, -1]])

    alike = len({frozenset(rows.loc[panel.index, y]) for panel in panels}) == 1
    figure = draw_panels(panels, draw, ax, share_y=alike)
    label = _rate_label(variable, threshold)
    figure.colorbar(meshes[0], ax=ax or figure.axes, label=label, pad=0.02, aspect=25)
    return figure


def plot_transition(
    ds: xr.Dataset,
    along: str = "c",
    *,
    variable: str = "error",
    hue: Hue = None,
    threshold: float = DEFAULT_THRESHOLD,
    ax: Axes | None = None,
) -> Figure:
    """The share of trials with `variable` under `threshold`, with its 95% band and 50% point.

    `along` is an axis, or "measurements" (N) or "redundancy" (N/M), along which every kind of
    design shares a panel. There is a curve for each value of `hue`, which names one or more axes:
    by default M, or else the solver. Solvers get a panel each unless `hue` names them or there is
    an `ax`. Procedure A's exact rate and the Bayes-optimal limits are drawn where they apply.
    """
    by_size = along not in ("M", *cells.COSTS) and "M" in swept(prepare(ds))
    hue = hue or ("M" if by_size else "solver")
    plan = chart(ds, along, hue, ax, solvers_together=ax is not None and along != "solver")
    ds, along = plan.ds, str(plan.along)
    rows = _with_rates(ds, plan.rows, variable, threshold)
    joined, fits = style.is_scale(ds, along), along in ds.dims and is_numeric(ds, along)
    rows = _with_fits(ds, rows, along, variable, threshold) if fits else rows

    def draw(panel: Axes, curves: list[Curve]) -> None:
        part = rows_of(curves)
        for index, curve in enumerate(curves):
            draw_curve(panel, curve, "rate", (index, len(curves)), joined)
        if fits and len(curves) <= _MOST_FITS and part[_FIT[0]].notna().any():
            for curve in curves:
                x = curve.rows["x place"]
                point, bars = _fitted(curve.rows.head(1), x.min(), x.max())
                if np.isfinite(point).all():
                    panel.errorbar(point, [0.5], xerr=bars, color=curve.line["color"], **_FITTED)
            # One entry in the legend, in no curve's colour.
            panel.errorbar([np.nan], [np.nan], xerr=1, c="#555555", label=_FITTED_LABEL, **_FITTED)
        theory.draw_exact(panel, curves, joined)
        theory.mark_giant(panel, ds, part, along)
        if variable == "error" and threshold < _LOOSE:
            theory.draw_limits(panel, ds, part, along, errors=False)
        style.mark_failures(panel, part)
        if not part["trials"].any():
            style.note_empty(panel)
        panel.set(ylabel=_rate_label(variable, threshold), ylim=(-0.03, 1.03))

    return plan.draw(draw, rows)


def _rate_label(variable: str, threshold: float) -> str:
    if variable == "error" and threshold == DEFAULT_THRESHOLD:
        return "success rate"
    return f"success rate ({style.plain(variable)} < {threshold:g})"


def _with_rates(
    ds: xr.Dataset, rows: pd.DataFrame, variable: str, threshold: float
) -> pd.DataFrame:
    found = success_rate(ds, threshold, variable=variable)
    rates = {name: found[name] for name in ("rate", "low", "high", "trials", "failed")}
    return theory.with_theory(ds, cells.with_results(ds, rows, **rates), variable, threshold)


def _with_fits(
    ds: xr.Dataset, rows: pd.DataFrame, along: str, variable: str, threshold: float
) -> pd.DataFrame:
    fit = fit_transition(ds, along, threshold, variable=variable)
    found = (fit[name] for name in ("threshold", "low", "high"))
    return cells.with_results(ds, rows, **dict(zip(_FIT, found, strict=True)))


def _fitted(rows: pd.DataFrame, first: Array | float, last: Array | float) -> tuple[Array, Array]:
    """Fitted points and the lengths of their bars, which stop at the ends of their curves."""
    point, *limits = rows[list(_FIT)].to_numpy().T
    return point, np.abs(np.clip(limits, first, last) - point)


def _number_masks(ax: Axes, ds: xr.Dataset, rows: pd.DataFrame, left: Array, top: Array) -> None:
    """Write its number of masks in the corner of each cell that has run."""
    if "redundancy" not in rows or not cells.all_are(ds, rows, frame="masks"):
        return
    corner: dict[str, Any] = {"textcoords": "offset points", "va": "top", "fontsize": "small"}
    for count, rate, *place in zip(rows["redundancy"], rows["rate"], left, top, strict=True):
        if np.isfinite(count + rate):
            colour = "black" if rate > 0.5 else "white"
            ax.annotate(f"{count:g}", (place[0], place[1]), (3, -3), color=colour, **corner)
    ax.plot([], [], "k", marker="$7$", linestyle="none", label="number of masks")


def _edges(
    ax: Axes, ds: xr.Dataset, rows: pd.DataFrame, name: str, side: str
) -> tuple[Array, Array]:
    """Label and scale one side. Return edges halfway between its values, and each row's cell."""
    values, places = np.unique(cells.values(ds, rows, name).astype(float), return_inverse=True)
    log = style.wants_log(values)
    label = style.axis_label(ds, rows, name)
    ax.set(**{f"{side}label": label, f"{side}scale": "log" if log else "linear"})
    if len(values) <= 6:
        axis = ax.xaxis if side == "x" else ax.yaxis
        axis.set_ticks(values, [f"{value:g}" for value in values])
        axis.set_ticks([], minor=True)
    if len(values) == 1:
        return values[0] + np.array([-0.5, 0.5]), places
    padded = np.pad(np.log(values) if log else values, 1, mode="reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    return np.exp(edges) if log else edges, places
