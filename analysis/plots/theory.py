"""What theory says of a panel's cells, drawn beside their data where it applies."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from analysis.grid import Array
from analysis.plots import bayes, cells, style
from analysis.plots.curves import Curve
from analysis.reductions.exact import exact_applies, exact_success_rate
from analysis.reductions.theory import critical_degree, critical_ratio, curve_applies

_GIANT = "c = r log(r/(r − 1))"
_GIANT_COLOUR = "#D55E00"
_LARGEST_M = 2048  # The exact rate costs r M^2 a cell, and a figure should not take minutes.
_ROUND_OFF = 1e-9  # A stricter threshold fails trials that have their component.
_NEAR = 2.5  # N/M; a figure that begins further from the Bayes-optimal limits does without them.
_LIMIT: dict[str, Any] = {"color": "#333333", "linewidth": 1, "zorder": 1.5}


def with_theory(
    ds: xr.Dataset, rows: pd.DataFrame, variable: str, threshold: float
) -> pd.DataFrame:
    """Add Procedure A's exact rate as `theory`, and whether the giant-component curve applies."""
    applies = {"exact applies": exact_applies(ds), "curve applies": curve_applies(ds)}
    rows = cells.with_results(ds, rows, **applies).assign(theory=np.nan)
    known = rows["exact applies"] & (cells.values(ds, rows, "M", 0) <= _LARGEST_M)
    if variable == "error" and threshold >= _ROUND_OFF and known.any():
        place = (cells.values(ds, rows[known], name) for name in ("M", "r", "c"))
        rows.loc[known, "theory"] = exact_success_rate(*place)
    return rows


def draw_exact(ax: Axes, curves: Sequence[Curve], joined: bool) -> None:
    """The exact rate at each cell that has one."""
    known = [(curve.rows, curve.line["color"]) for curve in curves if len(curve.strands) == 1]
    known = [(rows, colour) for rows, colour in known if rows["theory"].notna().any()]
    line = "--" if joined and any(len(rows) > 1 for rows, _ in known) else "_"
    for rows, colour in known:
        ax.plot(rows["x place"], rows["theory"], line, color=colour, lw=1, label="_exact")
    if known:
        ax.plot([], [], line, color="#555555", lw=1, label="exact rate of Procedure A")


def mark_giant(ax: Axes, ds: xr.Dataset, rows: pd.DataFrame, along: str) -> None:
    """Where a curve along r or c meets the giant-component curve."""
    other, curve = ("r", critical_degree) if along == "c" else ("c", critical_ratio)
    if along in ("r", "c") and other in rows and rows[other].nunique() == 1:
        place = float(curve(cells.values(ds, rows, other)[0]))
        if rows["curve applies"].all() and rows["x place"].min() <= place <= rows["x place"].max():
            ax.axvline(place, color=_GIANT_COLOUR, linestyle=":", label=_GIANT)


def draw_boundaries(ax: Axes, ds: xr.Dataset, rows: pd.DataFrame, edges: dict[str, Array]) -> None:
    """On a phase diagram with these edges, x first: the large-M curve, and the exact 50% line."""
    x, y = edges
    if {x, y} == {"r", "c"} and rows["curve applies"].all():
        r = 1 + np.geomspace(1e-6, max(edges["r"][-1], 1) * 2, 600)
        curve = {"r": r, "c": critical_degree(r)}
        in_view = [(e[0] < curve[name]) & (curve[name] < e[-1]) for name, e in edges.items()]
        if np.logical_and(*in_view).any():
            line: dict[str, Any] = {"color": _GIANT_COLOUR, "path_effects": style.OUTLINE}
            ax.plot(curve[x], curve[y], label=_GIANT, **line)
    if "c" in edges:
        other = x if y == "c" else y
        parts = [part for _, part in cells.groups(rows, [other])]
        found = np.array(sorted((cells.values(ds, p, other)[0], _half(ds, p)) for p in parts))
        if np.isfinite(found[:, 1]).any():
            line = {"color": "black", "linewidth": 1.2, "path_effects": style.OUTLINE}
            points = found.T if y == "c" else found.T[::-1]
            ax.plot(*points, "--_", label="exact 50% point at this M", **line)


def _half(ds: xr.Dataset, rows: pd.DataFrame) -> float:
    """The c at which the exact rate is 50%, if it lies among these cells'."""
    M, r, c = (cells.values(ds, rows, name) for name in ("M", "r", "c"))
    rate = rows["theory"].to_numpy()
    if not ((rate < 0.5).any() and (rate >= 0.5).any()):
        return np.nan
    for _ in range(2):  # The grid may be far coarser than the transition.
        c = np.linspace(c[rate < 0.5].max(), c[rate >= 0.5].min(), 7)
        rate = exact_success_rate(M[0], r[0], c)
    return float(np.interp(0.5, rate, c))


def bayes_applies(ds: xr.Dataset, rows: pd.DataFrame) -> Array:
    """The cells with Gaussian vectors and signals, no edges and no noise."""
    setting = {"frame": "gaussian", "signal": "gaussian", "growth": "linear"}
    met = [cells.values(ds, rows, name, value) == value for name, value in setting.items()]
    return np.all([*met, *(cells.values(ds, rows, name) == 0 for name in ("c", "sigma"))], axis=0)


def draw_limits(ax: Axes, ds: xr.Dataset, rows: pd.DataFrame, along: str, errors: bool) -> None:
    """The Bayes-optimal limits, on an axis of N/M or its like: for success, or under `errors`."""
    applies = bayes_applies(ds, rows)
    # Along r, cells with edges have more measurements than the axis says.
    if not (applies.any() if along in cells.COSTS else along == "r" and applies.all()):
        return
    sizes = set(cells.values(ds, rows, "M", np.nan)) if along == "measurements" else {1}
    unit = sizes.pop()
    if sizes or not rows["x place"][applies].min() <= _NEAR * unit:
        return
    of = "" if applies.all() else ", plain Gaussian"
    left, right = ax.get_xlim()
    left = min(left, 0.95 * bayes.POSSIBLE * unit)
    if errors:
        redundancy, error = bayes.least_error()
        ax.plot(unit * redundancy, error, label=f"least RMS error at large M{of}", **_LIMIT)
    label = f"N/M < {bayes.POSSIBLE:g}: no recovery at large M{of}"
    ax.axvspan(left, unit * bayes.POSSIBLE, color="#E4E4E4", linewidth=0, zorder=0, label=label)
    label = f"N/M = {bayes.REACHED:g}: limit of message passing{of}"
    ax.axvline(unit * bayes.REACHED, linestyle=":", label=label, **_LIMIT)
    ax.set_xlim(left, right)
