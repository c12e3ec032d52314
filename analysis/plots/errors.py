"""Figures of error and time, with one colour for each solver."""

from functools import partial

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from analysis.grid import BOUND, Array, is_numeric, labels, prepare, require
from analysis.plots import style
from analysis.plots.layout import draw_panels
from analysis.reductions.rates import quantiles

_BAND = (0.1, 0.5, 0.9)
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_LABELS = {"error": "relative error", "seconds": "time (s)"}


def plot_error(ds: xr.Dataset, along: str = "sigma", *, ax: Axes | None = None) -> Figure:
    """Each solver's median error along an axis, in a band from the 10% to the 90% quantile.

    Yardsticks, the Cramer-Rao bound among them, are dashed. Along sigma both scales are
    logarithmic and sigma = 0 is left out, provided that two other values remain.
    """
    return _plot_quantiles(ds, "error", along, ax)


def plot_time(ds: xr.Dataset, along: str = "M", *, ax: Axes | None = None) -> Figure:
    """Each solver's median time along an axis, in a band from the 10% to the 90% quantile."""
    return _plot_quantiles(ds, "seconds", along, ax)


def plot_tradeoff(ds: xr.Dataset, *, ax: Axes | None = None) -> Figure:
    """Each solver's median error against its median time, with bars from 10% to 90%."""
    ds = prepare(ds, "solver")
    require(ds, "seconds")

    def draw(panel: Axes, part: xr.Dataset) -> None:
        errors, times = quantiles(part, "error", _BAND), quantiles(part, "seconds", _BAND)
        timed = False
        for index, solver in enumerate(labels(part, "solver")):
            error, time = (_drawable(v["value"].values[index]) for v in (errors, times))
            line = style.solver_style(part, solver)
            if solver == BOUND:  # The time that it takes to compute a bound is of no interest.
                if np.isfinite(error[1]):
                    panel.axhline(error[1], **line).set_marker("")
                continue
            panel.plot(time, error[[1, 1, 1]], time[[1, 1, 1]], error, color=line["color"], lw=1)
            panel.plot(time[1], error[1], **style.as_points(line))
            timed |= bool(np.isfinite(time[1] * error[1]))
            if errors["failed"].values[index]:
                panel.plot(time[1], error[1], **style.FAILURE)
        if not np.isfinite(_drawable(errors["value"].values[:, 1])).any():
            style.note_empty(panel, _why_empty(errors))
        else:
            _use_log(panel, "y")
            if timed:
                _use_log(panel, "x")
        panel.set(xlabel=_LABELS["seconds"], ylabel=_LABELS["error"])
        panel.grid(alpha=0.25, linewidth=0.5)

    return draw_panels(ds, ["solver"], draw, ax)


def draw_quantiles(ax: Axes, ds: xr.Dataset, *, variable: str, along: str) -> None:
    """One panel, from a Dataset whose only dimensions are `along`, `solver` and `trial`."""
    log = along == "sigma" and int((ds["sigma"] > 0).sum()) >= 2
    ds = (ds.isel(sigma=ds["sigma"].values > 0) if log else ds).sortby(along)
    x = style.lay_out_x(ax, ds, along, log)
    found = quantiles(ds, variable, _BAND).transpose("solver", "quantile", along)
    bands = _drawable(found["value"].values)
    for index, solver in enumerate(labels(ds, "solver")):
        low, median, high = bands[index]
        line = style.solver_style(ds, solver)
        if is_numeric(ds, along) and len(x) > 1:
            ax.fill_between(x, low, high, color=line["color"], alpha=0.15, linewidth=0)
            line["markersize"] *= 0.7 if len(x) > 15 else 1
            ax.plot(x, median, **line)
        else:
            shifted = x if is_numeric(ds, along) else x + 0.5 * ((index + 0.5) / len(bands) - 0.5)
            ax.plot([shifted, shifted], [low, high], color=line["color"], linewidth=1)
            ax.plot(shifted, median, **style.as_points(line))
    style.mark_failures(ax, x, found["failed"].sum("solver").values)
    if np.isfinite(bands).any():
        _use_log(ax, "y")
    else:
        style.note_empty(ax, _why_empty(found))
    ax.set_ylabel(_LABELS[variable])


def _plot_quantiles(ds: xr.Dataset, variable: str, along: str, ax: Axes | None) -> Figure:
    if along in ("solver", "trial"):
        raise ValueError(f"Cannot draw along {along!r}. Choose an axis such as 'M' or 'sigma'.")
    ds = prepare(ds, along, "solver")
    require(ds, variable)
    draw = partial(draw_quantiles, variable=variable, along=along)
    return draw_panels(ds, [along, "solver"], draw, ax)


def _drawable(values: Array) -> Array:
    """NaN, a gap, in place of what a logarithmic scale cannot show."""
    return np.where((values > 0) & np.isfinite(values), values, np.nan)


def _why_empty(found: xr.Dataset) -> str:
    if found["failed"].any():
        return "most trials failed"
    return "nothing above zero" if found["trials"].any() else "not run yet"


def _use_log(ax: Axes, side: str) -> None:
    """A logarithmic scale in one notation, labelled between the powers of ten if it spans few."""
    ax.set(**{f"{side}scale": "log"})
    axis = ax.xaxis if side == "x" else ax.yaxis

    def label(value: float, _: float) -> str:
        low, high = sorted(axis.get_view_interval())
        if low > 1e-4 and high < 1e5:
            return f"{value:g}"
        digits, power = f"{value:e}".split("e")
        factor = f"{float(digits):g}×" * (float(digits) != 1)
        return f"{factor}10{str(int(power)).translate(_SUPERSCRIPTS)}"

    def between(value: float, place: float) -> str:
        low, high = sorted(axis.get_view_interval())
        if high < 3 * low:
            wanted = "2357"
        elif high < (50 if side == "y" else 20) * low:
            wanted = "25"
        else:  # One label alone gives no scale.
            wanted = "3" * (int(np.floor(np.log10(high)) - np.floor(np.log10(low))) < 2)
        return label(value, place) if f"{value:e}"[0] in wanted else ""

    axis.set_major_formatter(label)
    axis.set_minor_locator(ticker.LogLocator(subs=(2, 3, 5, 7)))
    axis.set_minor_formatter(between)
