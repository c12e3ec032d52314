"""Draw the predictions of theory beside a panel's data, where their assumptions hold."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from analysis.grid import Array
from analysis.plots import bayes, cells, style, typeset
from analysis.plots.chart import Curve
from analysis.reductions.exact import exact_rate_applies, exact_success_rate
from analysis.reductions.giant_component import (
    CRITICAL_CURVES,
    critical_curve_applies,
    critical_degree,
)

_CURVE_LABEL = "c = r log(r/(r − 1))"
_CURVE_COLOUR = "#D55E00"
#: The exact rate costs r M^2 for each cell. It is left out above this M, where it takes minutes.
_LARGEST_M = 2048
#: With a stricter threshold, rounding alone fails trials that have a large enough component.
_STRICTEST_THRESHOLD = 1e-9
#: A figure that begins at a larger N/M is too far from the Bayes-optimal limits to show them.
_MAX_FIRST_REDUNDANCY = 2.5
#: The grid may be far coarser than the transition. So the exact 50% point is found by dividing the
#: step that holds it at this many points, this many times, and then interpolating.
_REFINEMENT_POINTS = 7
_REFINEMENTS = 2
_LIMIT_STYLE: dict[str, Any] = {"color": "#333333", "marker": "", "zorder": 1.5}


def with_theory(
    ds: xr.Dataset, rows: pd.DataFrame, variable: str, threshold: float
) -> pd.DataFrame:
    """Add Procedure A's exact rate as `theory`, and whether the giant-component curve applies."""
    applies = {"exact applies": exact_rate_applies(ds), "curve applies": critical_curve_applies(ds)}
    rows = cells.with_results(ds, rows, **applies).assign(theory=np.nan)
    known = rows["exact applies"] & (cells.values(ds, rows, "M", 0) <= _LARGEST_M)
    if variable == "error" and threshold >= _STRICTEST_THRESHOLD and known.any():
        M, r, c = (cells.values(ds, rows[known], name) for name in ("M", "r", "c"))
        rows.loc[known, "theory"] = exact_success_rate(M, r, c)
    return rows


def draw_exact(ax: Axes, curves: Sequence[Curve], joined: bool) -> None:
    """Draw Procedure A's exact rate at each cell that has one."""
    known = [c for c in curves if len(c.segments) == 1 and c.rows["theory"].notna().any()]
    if not known:
        return
    line = "--" if joined and any(len(curve.rows) > 1 for curve in known) else "_"
    for curve in known:
        rows = curve.rows
        ax.plot(
            rows["x place"],
            rows["theory"],
            line,
            color=curve.line["color"],
            lw=style.thin_width(),
            label="_exact",
        )
    ax.plot(
        [], [], line, color=style.GREY, lw=style.thin_width(), label="exact rate of Procedure A"
    )


def mark_critical_value(ax: Axes, ds: xr.Dataset, rows: pd.DataFrame, along: str) -> None:
    """Draw a vertical line at the r or c where a panel meets the giant-component curve."""
    if along not in CRITICAL_CURVES:
        return
    other, curve = CRITICAL_CURVES[along]
    if other in rows and rows[other].nunique() == 1:
        place = float(curve(cells.values(ds, rows, other)[0]))
        if rows["curve applies"].all() and rows["x place"].min() <= place <= rows["x place"].max():
            ax.axvline(place, color=_CURVE_COLOUR, linestyle=":", label=typeset.plain(_CURVE_LABEL))


def draw_boundaries(ax: Axes, ds: xr.Dataset, rows: pd.DataFrame, edges: dict[str, Array]) -> None:
    """Draw the giant-component curve and the exact 50% line on a phase diagram.

    `edges` has the edges of the cells along the diagram's x axis, and then along its y axis.
    """
    x, y = edges
    if {x, y} == {"r", "c"} and rows["curve applies"].all():
        # The curve is steepest near r = 1, so its points are densest there.
        r = 1 + np.geomspace(1e-6, max(edges["r"][-1], 1) * 2, 600)
        curve = {"r": r, "c": critical_degree(r)}
        in_view = [(e[0] < curve[name]) & (curve[name] < e[-1]) for name, e in edges.items()]
        if np.all(in_view, axis=0).any():
            line: dict[str, Any] = {"color": _CURVE_COLOUR, "path_effects": style.outline()}
            ax.plot(curve[x], curve[y], label=typeset.plain(_CURVE_LABEL), **line)
    if "c" in edges:
        other = x if y == "c" else y
        points = [
            (cells.values(ds, part, other)[0], _exact_midpoint(ds, part))
            for _, part in cells.groups(rows, [other])
        ]
        positions, midpoints = np.array(sorted(points)).T
        if np.isfinite(midpoints).any():
            line = {
                "color": "black",
                "linewidth": style.line_width(0.8),
                "path_effects": style.outline(),
            }
            curve = {other: positions, "c": midpoints}
            ax.plot(
                curve[x], curve[y], "--_", label=typeset.plain("exact 50% point at this M"), **line
            )


def _exact_midpoint(ds: xr.Dataset, rows: pd.DataFrame) -> float:
    """The c at which the exact rate is 50%, if it lies among these cells'."""
    M, r, c = (cells.values(ds, rows, name) for name in ("M", "r", "c"))
    rate = rows["theory"].to_numpy()
    if not ((rate < 0.5).any() and (rate >= 0.5).any()):
        return np.nan
    for _ in range(_REFINEMENTS):
        c = np.linspace(c[rate < 0.5].max(), c[rate >= 0.5].min(), _REFINEMENT_POINTS)
        rate = exact_success_rate(M[0], r[0], c)
    return float(np.interp(0.5, rate, c))


def bayes_applies(ds: xr.Dataset, rows: pd.DataFrame) -> Array:
    """The cells with Gaussian vectors and signals, no edges and no noise."""
    assumed = {"frame": "gaussian", "signal": "gaussian", "growth": "linear"}
    conditions = [cells.values(ds, rows, k, absent=value) == value for k, value in assumed.items()]
    conditions += [cells.values(ds, rows, name) == 0 for name in ("c", "sigma")]
    return np.all(conditions, axis=0)


def draw_bayes_limits(
    ax: Axes, ds: xr.Dataset, rows: pd.DataFrame, along: str, errors: bool
) -> None:
    """Draw the Bayes-optimal limits along N, N/M or r. With `errors`, add the least error."""
    applies = bayes_applies(ds, rows)
    # Along r, cells with edges have more measurements than the axis says.
    is_cost_axis = along in cells.COSTS or (along == "r" and applies.all())
    if not (is_cost_axis and applies.any()):
        return
    # `unit` is the position on the axis of N/M = 1. Along N, it exists only if there is one M.
    units = set(cells.values(ds, rows, "M", np.nan)) if along == "measurements" else {1}
    if len(units) > 1:
        return
    (unit,) = units
    if not rows["x place"][applies].min() <= _MAX_FIRST_REDUNDANCY * unit:
        return
    qualifier = "" if applies.all() else ", plain Gaussian"
    limit_style: dict[str, Any] = _LIMIT_STYLE | {"linewidth": style.thin_width()}
    left, right = ax.get_xlim()
    left = min(left, 0.95 * bayes.RECOVERY_LIMIT * unit)
    if errors:
        redundancy, error = bayes.least_error()
        ax.plot(
            unit * redundancy, error, label=f"least RMS error at large M{qualifier}", **limit_style
        )
    label = typeset.plain(f"N/M < {bayes.RECOVERY_LIMIT:g}: no recovery at large M{qualifier}")
    ax.axvspan(
        left, unit * bayes.RECOVERY_LIMIT, color="#E4E4E4", linewidth=0, zorder=0, label=label
    )
    label = f"N/M = {bayes.MESSAGE_PASSING_LIMIT:g}: limit of message passing{qualifier}"
    ax.axvline(unit * bayes.MESSAGE_PASSING_LIMIT, linestyle=":", label=label, **limit_style)
    ax.set_xlim(left, right)
