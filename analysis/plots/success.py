"""Figures of success rates: phase diagrams and transition curves."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from analysis.grid import DEFAULT_THRESHOLD, Array, is_numeric, labels, prepare, swept
from analysis.palette import MARKERS
from analysis.plots import style
from analysis.plots.layout import draw_panels
from analysis.reductions.rates import success_rate
from analysis.reductions.theory import critical_degree, critical_ratio, curve_applies
from analysis.reductions.transition import fit_transition

_THEORY = "c = r log(r/(r − 1))"
_FITTED: dict[str, Any] = {
    "fmt": "o",
    "markersize": 4,
    "markerfacecolor": "white",
    "zorder": 4,
    "label": "fitted 50% point, 95% interval",
}


def plot_phase_diagram(
    ds: xr.Dataset,
    x: str = "r",
    y: str = "c",
    *,
    threshold: float = DEFAULT_THRESHOLD,
    ax: Axes | None = None,
) -> Figure:
    """A heat map of the success rate, with the 50% point fitted along `y` in each column.

    Over r and c it also has the giant-component curve, where that applies. Cells not yet run are
    hatched, and cells with failed trials are crossed.
    """
    ds = prepare(ds, x, y)
    if x == y or "trial" in (x, y) or not (is_numeric(ds, x) and is_numeric(ds, y)):
        raise ValueError(f"A phase diagram needs two numeric axes, such as r and c; got {x}, {y}.")
    meshes = []

    def draw(panel: Axes, part: xr.Dataset) -> None:
        rates = success_rate(part, threshold).sortby([x, y]).transpose(y, x)
        across, up = _edges(panel, rates, x, "x"), _edges(panel, rates, y, "y")
        if not rates["trials"].all():
            hatching: dict[str, Any] = {
                "facecolor": "white",
                "edgecolor": "#999999",
                "hatch": "///",
            }
            behind = Rectangle((0, 0), 1, 1, transform=panel.transAxes, zorder=0, **hatching)
            panel.add_patch(behind).set(label="not run yet", linewidth=0)
        colours: dict[str, Any] = {"cmap": "cividis", "vmin": 0, "vmax": 1, "edgecolors": "face"}
        meshes.append(panel.pcolormesh(across, up, rates["rate"].values, linewidth=0.2, **colours))
        rows, columns = np.nonzero(rates["failed"].values)
        if len(rows):
            panel.plot(rates[x].values[columns], rates[y].values[rows], **style.FAILURE)
        if {x, y} == {"r", "c"} and curve_applies(part):
            r = 1 + np.geomspace(1e-6, max(float(part["r"].max()), 1) * 2, 600)
            curve = {"r": r, "c": critical_degree(r)}
            line: dict[str, Any] = {"color": "#D55E00", "path_effects": style.OUTLINE}
            in_view = [(e[0] < curve[k]) & (curve[k] < e[-1]) for k, e in ((x, across), (y, up))]
            if np.logical_and(*in_view).any():
                panel.plot(curve[x], curve[y], label=_THEORY, **line)
        point, bars = _fitted(fit_transition(part, y, threshold), rates[y].values)
        if np.isfinite(point).any():
            panel.errorbar(part[x].values, point, yerr=bars, color="black", lw=1, **_FITTED)
        panel.set(xlim=across[[0, -1]], ylim=up[[0, -1]])

    figure = draw_panels(ds, [x, y], draw, ax)
    figure.colorbar(meshes[0], ax=ax or figure.axes, label="success rate", pad=0.02, aspect=25)
    return figure


def plot_transition(
    ds: xr.Dataset,
    along: str = "c",
    *,
    hue: str | None = None,
    threshold: float = DEFAULT_THRESHOLD,
    ax: Axes | None = None,
) -> Figure:
    """The success rate along an axis, with Wilson's 95% band and the fitted 50% point.

    There is a curve for each value of `hue`: by default for each M, or else for each solver.
    """
    ds = prepare(ds, along)
    hue = hue or ("M" if along != "M" and "M" in swept(ds) else "solver")
    if hue == along or "trial" in (hue, along):
        raise ValueError(f"Cannot draw {hue!r} along {along!r}. Name two axes of the grid.")
    ds = prepare(ds, hue).sortby(along)
    numeric = is_numeric(ds, along)

    def draw(panel: Axes, part: xr.Dataset) -> None:
        x = style.lay_out_x(panel, part, along)
        rates = success_rate(part, threshold)
        fits = fit_transition(part, along, threshold) if numeric else None
        for index in range(part.sizes[hue]):
            line, rate = _hue_style(part, hue, index), rates.isel({hue: index})
            if fits is None:
                shifted = x + 0.5 * ((index + 0.5) / part.sizes[hue] - 0.5)
                panel.vlines(shifted, rate["low"], rate["high"], color=line["color"])
                panel.plot(shifted, rate["rate"], **style.as_points(line))
                continue
            panel.fill_between(x, rate["low"], rate["high"], color=line["color"], alpha=0.15, lw=0)
            panel.plot(x, rate["rate"], **line)
            point, bars = _fitted(fits.isel({hue: [index]}), x)
            if np.isfinite(point).all():
                unnamed: dict[str, Any] = {**_FITTED, "label": None}
                panel.errorbar(point, [0.5], xerr=bars, color=line["color"], lw=1.5, **unnamed)
        if fits is not None and fits["bracketed"].any():  # One legend entry, in no curve's colour.
            panel.errorbar([np.nan], [np.nan], xerr=1, color="#555555", lw=1.5, **_FITTED)
        _mark_theory(panel, part, along)
        style.mark_failures(panel, x, rates["failed"].sum(hue).values)
        if not rates["trials"].any():
            style.note_empty(panel)
        panel.set(ylabel="success rate", ylim=(-0.03, 1.03))

    return draw_panels(ds, [along, hue], draw, ax)


def _hue_style(ds: xr.Dataset, hue: str, index: int) -> dict[str, Any]:
    value = labels(ds, hue)[index]
    if hue == "solver":
        return style.solver_style(ds, value)
    return {
        "color": colormaps["viridis"](0.85 * index / max(ds.sizes[hue] - 1, 1)),
        "marker": MARKERS[index % len(MARKERS)],
        "markersize": 3.5,
        "label": style.place_label(hue, value),
    }


def _mark_theory(ax: Axes, ds: xr.Dataset, along: str) -> None:
    other, curve = ("r", critical_degree) if along == "c" else ("c", critical_ratio)
    if along in ("r", "c") and len(labels(ds, other)) == 1 and curve_applies(ds).all():
        place = float(curve(labels(ds, other)[0]))
        if ds[along].min() <= place <= ds[along].max():
            ax.axvline(place, color="#D55E00", linestyle=":", label=_THEORY)


def _fitted(fit: xr.Dataset, grid: Array) -> tuple[Array, Array]:
    """Fitted points and the lengths of their bars, which stop at the ends of the grid."""
    point = fit["threshold"].values
    limits = np.clip([fit["low"].values, fit["high"].values], grid.min(), grid.max())
    return point, np.abs(limits - point)


def _edges(ax: Axes, ds: xr.Dataset, name: str, side: str) -> Array:
    """Label and scale one side, and return cell edges halfway between the values on that scale."""
    values = ds[name].values.astype(float)
    log = style.wants_log(values)
    ax.set(**{f"{side}label": style.axis_label(name), f"{side}scale": "log" if log else "linear"})
    if len(values) <= 6:
        axis = ax.xaxis if side == "x" else ax.yaxis
        axis.set_ticks(values, [f"{value:g}" for value in values])
        axis.set_ticks([], minor=True)
    scaled = np.log(values) if log else values
    if len(values) == 1:
        return values[0] + np.array([-0.5, 0.5])
    padded = np.pad(scaled, 1, mode="reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    return np.exp(edges) if log else edges
