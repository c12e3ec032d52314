"""The colours, markers, labels and scales that all figures share."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import patheffects, ticker
from matplotlib.axes import Axes

from analysis.grid import (
    Array,
    axis_values,
    counted,
    format_value,
    is_numeric,
    is_yardstick,
    part_records,
    spec_name,
)
from analysis.palette import solver_styles
from analysis.plots import cells

_AXIS_LABELS = {
    "M": "dimension M",
    "r": "vertices per dimension r",
    "c": "mean degree c",
    "sigma": "noise level σ",
    "measurements": "measurements N",
    "redundancy": "measurements per dimension N/M",
}
_MASK_LABELS = {"r": "vertex masks r", "redundancy": "masks (N/M)"}
_VARIABLE_LABELS = {
    "error": "relative error",
    "seconds": "time (s)",
    "measurements": "measurements N",
    "nsr": "noise-to-signal ratio",
}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
#: A user's text is shortened to this many characters, so that it cannot crowd out the panels.
_LONGEST_LABEL = 44
#: Names along the x axis are tilted if they have more characters in all, or they would overlap.
_MAX_UPRIGHT_CHARACTERS = 30
#: An axis may be logarithmic if its values span this factor, which is three doublings.
_LOG_SPAN = 8
#: Each value gets a tick if no two are nearer than one part in this many of the axis. Nearer
#: labels would touch.
_MAX_TICK_DENSITY = 7
#: Logarithmic ticks are written as decimals within this range, and otherwise as powers of ten.
_DECIMAL_RANGE = (1e-4, 1e5)
#: The size in points of an ordinary marker.
MARKER_SIZE = 3.5
#: These markers are only strokes, and must be larger to be seen as well.
_STROKE_MARKERS = "+12"
#: The colour of notes, and of legend entries that stand for curves of several colours.
GREY = "#555555"

#: A white edge, which keeps a line visible on any colour of a heat map.
OUTLINE: list[Any] = [patheffects.withStroke(linewidth=3, foreground="white")]
#: The style of the cross that marks failed trials.
FAILURE: dict[str, Any] = {
    "linestyle": "none",
    "marker": "x",
    "markersize": 5,
    "markeredgewidth": 1.4,
    "color": "#CC3311",
    "path_effects": OUTLINE,
    "clip_on": False,
    "zorder": 5,
    "label": "has failed trials",
}


def solver_lines(ds: xr.Dataset) -> list[dict[str, Any]]:
    """Line properties for each solver, which agree across every selection from one store."""
    solvers = axis_values(ds, "solver")
    styles = solver_styles(map(str, [*part_records(ds, "solver"), *solvers]))
    return [
        {
            "color": styles[str(solver)].colour,
            "marker": styles[str(solver)].marker,
            "linestyle": "--" if is_yardstick(ds, solver) else "-",
            "label": _visible_in_legend(safe_label(solver)),
            "markersize": 6 if styles[str(solver)].marker in _STROKE_MARKERS else MARKER_SIZE,
            "linewidth": 1.3,
        }
        for solver in solvers
    ]


def _visible_in_legend(label: str) -> str:
    """Put a space before a leading underscore, because a legend skips labels that have one."""
    return f" {label}" if label.startswith("_") else label


def as_points(line: dict[str, Any]) -> dict[str, Any]:
    """A line's properties, changed to draw larger markers with no line between them."""
    return line | {"linestyle": "none", "markersize": 6.5}


def safe_label(value: Any) -> str:
    r"""A user's text as a short label of one line, with dollar signs escaped for Matplotlib.

    >>> print(safe_label("$x^$"))
    \$x^\$
    """
    text = "".join(c if c.isprintable() else " " for c in format_value(value))
    if len(text) > _LONGEST_LABEL:
        text = f"{text[: _LONGEST_LABEL // 3]}…{text[-2 * _LONGEST_LABEL // 3 :]}"
    return text.replace("$", r"\$")


def axis_label(ds: xr.Dataset, rows: pd.DataFrame, name: str) -> str:
    """The label of an axis or a cost, in the words that suit the designs of these cells."""
    masks = cells.all_are(ds, rows, frame="masks")
    if name == "r" and cells.all_are(ds, rows, c=0, growth="linear"):
        return "masks r" if masks else "measurements per dimension N/M = r"
    if masks and name in _MASK_LABELS:
        return _MASK_LABELS[name]
    return _AXIS_LABELS.get(name, safe_label(spec_name(name)))


def variable_label(name: str) -> str:
    """The label of an axis that shows this variable."""
    return _VARIABLE_LABELS.get(name, safe_label(name))


def place_label(name: str, value: Any) -> str:
    """A coordinate and its value, for a title or a legend."""
    return _visible_in_legend(
        f"{'σ' if name == 'sigma' else safe_label(spec_name(name))} = {safe_label(value)}"
    )


def join_in_lines(entries: list[str], letters: int) -> str:
    """Join entries with commas, in lines of about this many letters. No entry is split."""
    lines = [""]
    for entry in entries:
        if lines[-1] and len(lines[-1]) + len(entry) > letters:
            lines.append("")
        lines[-1] += f"{entry}, "
    return "\n".join(line.rstrip() for line in lines).removesuffix(",")


def mask_count_labels(ds: xr.Dataset, rows: pd.DataFrame) -> list[str]:
    """A list with the text "7 masks", say, if these cells share one number of masks; else empty."""
    if "redundancy" not in rows or not cells.all_are(ds, rows, frame="masks"):
        return []
    counts = rows["redundancy"].dropna().round(6).unique()
    return [counted(counts[0], "mask", number_format="g")] if len(counts) == 1 else []


def suits_log_scale(values: Array) -> bool:
    """Whether values span a wide range, and are spaced more evenly in ratio than in difference.

    >>> suits_log_scale(np.array([16, 32, 64, 128])), suits_log_scale(np.arange(8, 129, 4))
    (True, False)
    """
    values = np.sort(values)
    if len(values) < 3 or values[0] <= 0 or values[-1] < _LOG_SPAN * values[0]:
        return False
    steps = np.diff(values)
    ratios = np.diff(np.log(values))
    return bool(ratios.std() / ratios.mean() < steps.std() / steps.mean())


def is_numeric_scale(ds: xr.Dataset, along: str) -> bool:
    """Whether a figure runs along numbers, and not along a row of names."""
    return along in cells.COSTS or is_numeric(ds, along)


def lay_out_x(
    ax: Axes, ds: xr.Dataset, rows: pd.DataFrame, along: str, log: bool = False
) -> pd.DataFrame:
    """Label and scale the x axis for these cells, and add their positions on it as "x place"."""
    ax.set_xlabel(axis_label(ds, rows, along))
    ax.grid(alpha=0.25, linewidth=0.5)
    if not is_numeric_scale(ds, along):
        positions, places = np.unique(rows[along], return_inverse=True)
        names = [safe_label(value) for value in ds[along].values[positions]]
        is_crowded = len("".join(names)) > _MAX_UPRIGHT_CHARACTERS
        tilt: dict[str, Any] = {"rotation": 25, "ha": "right"} if is_crowded else {}
        ax.set_xticks(range(len(names)), names, **tilt)
        ax.set_xlim(-0.5, len(names) - 0.5)
        return rows.assign(**{"x place": places.astype(float)})
    x = cells.values(ds, rows, along).astype(float)
    values = np.unique(x[np.isfinite(x)])
    if values.size:
        if along in cells.COSTS:
            # Mean sizes differ slightly among solvers, so their spacing says nothing of the scale.
            is_wide = bool(values[-1] > _LOG_SPAN * values[0])
        else:
            is_wide = suits_log_scale(values)
        _scale_x(ax, values, log=log or is_wide)
    return rows.assign(**{"x place": x})


def _scale_x(ax: Axes, values: Array, log: bool) -> None:
    """Set the scale, ticks and range of an x axis that has these ascending values."""
    ax.set_xscale("log" if log else "linear")
    scaled = np.log(values) if log else values
    if len(values) == 1 or np.diff(scaled).min() > np.ptp(scaled) / _MAX_TICK_DENSITY:
        ax.set_xticks(values, [f"{v:.4g}" if abs(v) < 1000 else f"{v:.0f}" for v in values])
        ax.xaxis.set_minor_locator(ticker.NullLocator())
    elif log:
        use_log(ax, "x")
    elif (values % 1 == 0).all():
        ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    # Cells not yet run then show as a gap, and not as a shorter axis.
    ax.update_datalim([(value, 1.0) for value in values], updatey=False)
    ax.autoscale(axis="x")


def use_log(ax: Axes, side: str) -> None:
    """A logarithmic scale in one notation, labelled between the powers of ten if it spans few."""
    ax.set(**{f"{side}scale": "log"})
    axis = ax.xaxis if side == "x" else ax.yaxis

    def major_label(value: float, _: float) -> str:
        low, high = sorted(axis.get_view_interval())
        if low > _DECIMAL_RANGE[0] and high < _DECIMAL_RANGE[1]:
            return f"{value:g}"
        digits, power = f"{value:e}".split("e")
        factor = "" if float(digits) == 1 else f"{float(digits):g}×"
        return f"{factor}10{str(int(power)).translate(_SUPERSCRIPTS)}"

    def minor_label(value: float, position: float) -> str:
        low, high = sorted(axis.get_view_interval())
        leading_digit = f"{value:e}"[0]
        is_labelled = leading_digit in _labelled_digits(low, high, side)
        return major_label(value, position) if is_labelled else ""

    axis.set_major_formatter(major_label)
    axis.set_minor_locator(ticker.LogLocator(subs=(2, 3, 5, 7)))
    axis.set_minor_formatter(minor_label)


def _labelled_digits(low: float, high: float, side: str) -> str:
    """The leading digits of the minor ticks that get a label on a log axis from `low` to `high`.

    The wider the range, the fewer labels have room.
    """
    if high < 2 * low and side == "y":
        return "123456789"  # Matplotlib spaces the ticks of so short a range evenly.
    if high < 3 * low:
        return "2357"
    if side == "y":
        widest_span = 50
    elif 0.5 < low < high < 1000:
        widest_span = 200  # These labels are short, so more of them fit side by side.
    else:
        widest_span = 20
    if high < widest_span * low:
        return "25"
    # A single power of ten does not show the scale, so it needs another label beside it.
    powers_of_ten = int(np.floor(np.log10(high)) - np.floor(np.log10(low)))
    return "3" if powers_of_ten < 2 else ""


def mark_failures(ax: Axes, rows: pd.DataFrame) -> None:
    """Put a cross on the top edge at each x that has failed trials."""
    where = np.unique(rows.loc[rows["failed"] > 0, "x place"])
    if where.size:
        ax.plot(where, np.ones(where.size), transform=ax.get_xaxis_transform(), **FAILURE)


def note_empty(ax: Axes, text: str = "not run yet") -> None:
    """Write in the middle of a panel why it is empty."""
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color=GREY)
