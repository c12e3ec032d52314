"""Colours, markers, labels and scales that all figures share."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import patheffects, ticker
from matplotlib.axes import Axes

from analysis.grid import Array, format_value, is_numeric, is_yardstick, labels, records, spec_name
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
_LONGEST_LABEL = 44

OUTLINE: list[Any] = [patheffects.withStroke(linewidth=3, foreground="white")]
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
    solvers = labels(ds, "solver")
    styles = solver_styles(map(str, [*records(ds, "solver"), *solvers]))
    return [
        {
            "color": styles[str(solver)][0],
            "marker": styles[str(solver)][1],
            "linestyle": "--" if is_yardstick(ds, solver) else "-",
            "label": _shown(plain(solver)),
            "markersize": 6 if styles[str(solver)][1] in "+12" else 3.5,  # These are mere strokes.
            "linewidth": 1.3,
        }
        for solver in solvers
    ]


def _shown(label: str) -> str:
    """A legend skips labels that begin with an underscore."""
    return f" {label}" if label.startswith("_") else label


def as_points(line: dict[str, Any]) -> dict[str, Any]:
    """A line's properties for a series of larger markers that nothing joins."""
    return line | {"linestyle": "none", "markersize": 6.5}


def plain(value: Any) -> str:
    r"""A user's text as a label of one bounded line, in which dollar signs start no mathematics.

    >>> print(plain("$x^$"))
    \$x^\$
    """
    text = "".join(c if c.isprintable() else " " for c in format_value(value))
    if len(text) > _LONGEST_LABEL:
        text = f"{text[: _LONGEST_LABEL // 3]}…{text[-2 * _LONGEST_LABEL // 3 :]}"
    return text.replace("$", r"\$")


def axis_label(ds: xr.Dataset, rows: pd.DataFrame, name: str) -> str:
    """An axis's or a cost's name, in the words that suit these cells' designs."""
    masks = cells.all_are(ds, rows, frame="masks")
    if name == "r" and cells.all_are(ds, rows, c=0, growth="linear"):
        return "masks r" if masks else "measurements per dimension N/M = r"
    if masks and name in _MASK_LABELS:
        return _MASK_LABELS[name]
    return _AXIS_LABELS.get(name, plain(spec_name(name)))


def variable_label(name: str) -> str:
    return _VARIABLE_LABELS.get(name, plain(name))


def place_label(name: str, value: Any) -> str:
    """A coordinate and its value, for a title or a legend."""
    return _shown(f"{'σ' if name == 'sigma' else plain(spec_name(name))} = {plain(value)}")


def wrapped(entries: list[str], letters: int) -> str:
    """Entries between commas, in lines that break only between two of them."""
    lines = [""]
    for entry in entries:
        if lines[-1] and len(lines[-1]) + len(entry) > letters:
            lines.append("")
        lines[-1] += f"{entry}, "
    return "\n".join(line.rstrip() for line in lines).removesuffix(",")


def mask_count(ds: xr.Dataset, rows: pd.DataFrame) -> list[str]:
    """The number of masks in words, if these cells have one."""
    if "redundancy" not in rows or not cells.all_are(ds, rows, frame="masks"):
        return []
    counts = rows["redundancy"].dropna().round(6).unique()
    return [f"{counts[0]:g} mask{'s' * bool(counts[0] != 1)}"] if len(counts) == 1 else []


def wants_log(values: Array) -> bool:
    """Whether values span a wide range, and are spaced more evenly in ratio than in difference.

    >>> wants_log(np.array([16, 32, 64, 128])), wants_log(np.arange(8, 129, 4))
    (True, False)
    """
    values = np.sort(values)
    if len(values) < 3 or values[0] <= 0 or values[-1] < 8 * values[0]:
        return False
    steps, ratios = np.diff(values), np.diff(np.log(values))
    return bool(ratios.std() / ratios.mean() < steps.std() / steps.mean())


def is_scale(ds: xr.Dataset, along: str) -> bool:
    """Whether a figure runs along numbers, and not along a row of names."""
    return along in cells.COSTS or is_numeric(ds, along)


def lay_out_x(
    ax: Axes, ds: xr.Dataset, rows: pd.DataFrame, along: str, log: bool = False
) -> pd.DataFrame:
    """Label and scale the x axis for these cells, and give each its "x place"."""
    ax.set_xlabel(axis_label(ds, rows, along))
    ax.grid(alpha=0.25, linewidth=0.5)
    if not is_scale(ds, along):
        positions, places = np.unique(rows[along], return_inverse=True)
        names = [plain(value) for value in ds[along].values[positions]]
        tilt: dict[str, Any] = {"rotation": 25, "ha": "right"} if len("".join(names)) > 30 else {}
        ax.set_xticks(range(len(names)), names, **tilt)
        ax.set_xlim(-0.5, len(names) - 0.5)
        return rows.assign(**{"x place": places.astype(float)})
    x = cells.values(ds, rows, along).astype(float)
    if (values := np.unique(x[np.isfinite(x)])).size:
        # Mean sizes differ a little among the solvers of one design, and are spaced anyhow.
        wide = values[-1] > 8 * values[0] if along in cells.COSTS else wants_log(values)
        _scale_x(ax, values, log or bool(wide), whole=bool((values % 1 == 0).all()))
    return rows.assign(**{"x place": x})


def _scale_x(ax: Axes, values: Array, log: bool, whole: bool) -> None:
    ax.set_xscale("log" if log else "linear")
    scaled = np.log(values) if log else values
    if len(values) == 1 or np.diff(scaled).min() > np.ptp(scaled) / 7:  # Labels have room.
        ax.set_xticks(values, [f"{v:.4g}" if abs(v) < 1000 else f"{v:.0f}" for v in values])
        ax.xaxis.set_minor_locator(ticker.NullLocator())
    elif log:
        use_log(ax, "x")
    elif whole:
        ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    # Cells not yet run then show as a gap, and not as a shorter axis.
    ax.update_datalim([(value, 1.0) for value in values], updatey=False)
    ax.autoscale(axis="x")


def use_log(ax: Axes, side: str) -> None:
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
        if high < 2 * low and side == "y":  # The ticks are then evenly spaced.
            wanted = "123456789"
        elif high < 3 * low:
            wanted = "2357"
        elif high < (50 if side == "y" else 200 if 0.5 < low < high < 1000 else 20) * low:
            wanted = "25"
        else:  # One label alone gives no scale.
            wanted = "3" * (int(np.floor(np.log10(high)) - np.floor(np.log10(low))) < 2)
        return label(value, place) if f"{value:e}"[0] in wanted else ""

    axis.set_major_formatter(label)
    axis.set_minor_locator(ticker.LogLocator(subs=(2, 3, 5, 7)))
    axis.set_minor_formatter(between)


def mark_failures(ax: Axes, rows: pd.DataFrame) -> None:
    """Put a cross on the top edge at each x that has failed trials."""
    if (where := np.unique(rows.loc[rows["failed"] > 0, "x place"])).size:
        ax.plot(where, np.ones(where.size), transform=ax.get_xaxis_transform(), **FAILURE)


def note_empty(ax: Axes, text: str = "not run yet") -> None:
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color="#555555")
