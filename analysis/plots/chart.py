"""Plan a figure of curves: which cells make up each curve, and how the curves are told apart.

A curve belongs to one solver and one *series*. A series is one combination of the other axes that
are overlaid in a panel, such as "polarized, alpha = 0.9".
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from analysis.grid import (
    Array,
    axis_values,
    is_numeric,
    prepare,
    settings_of,
    spec_name,
    spread_keys,
    warn_user,
)
from analysis.palette import MARKERS, distinct_colours
from analysis.plots import cells, scales, style
from analysis.plots.layout import Panel, Size, checked_size, draw_panels, panels_of
from tasks.results import SOLVER_ID

Hue = str | Sequence[str] | None

#: Columns that are added to the table of cells. With a space, no setting can have their names.
_EDGES = "has edges"
_SERIES = "overlaid as"
#: With more curves, the legend lists the solvers and the series separately, to stay short.
_MAX_LEGEND_ENTRIES = 10
#: The line styles of series. None of them is plainly dashed, because that marks a yardstick.
_DASHES: list[Any] = ["-", (0, (1, 1)), "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (9, 2)), (0, (1, 3))]
#: Up to this many series differ enough in line and filling to keep their solver's marker.
_MAX_SERIES_WITH_ONE_MARKER = 2
#: The part of the colour map viridis that is used. Its yellow end is hard to see on white.
_VIRIDIS_END = 0.78
#: With more curves in a panel their bands are fainter, or they would hide the lines.
_MAX_STRONG_BANDS = 6
#: With more points or segments than these, a curve's markers shrink so as not to overlap.
_MAX_UNCROWDED_POINTS = 15
_MAX_UNCROWDED_SEGMENTS = 3
#: Along a row of names, the curves' points are spread over this share of the space of one name.
_SPREAD = 0.5

#: Keyword arguments of Matplotlib's `plot`.
LineStyle = dict[str, Any]


@dataclass(frozen=True)
class Curve:
    """The cells of one entry in the legend. The cells of each segment are joined by a line."""

    segments: list[pd.DataFrame]
    line: dict[str, Any]

    @property
    def rows(self) -> pd.DataFrame:
        """The cells of all the segments."""
        return pd.concat(self.segments) if len(self.segments) > 1 else self.segments[0]


@dataclass(frozen=True)
class Chart:
    """The plan of a figure: curves along an axis or a cost, or single points if `along` is None.

    `overlaid` are the axes whose values share a panel. `varying` are the axes that change along a
    curve: `along` itself, or those that change the cost. `rows` is the table of cells.
    `named_by` gives, for an overlaid axis, the coordinate whose values the legend shows.
    """

    ds: xr.Dataset
    along: str | None
    overlaid: list[str]
    varying: list[str]
    rows: pd.DataFrame
    panels: list[Panel]
    named_by: dict[str, str]
    labels: style.Labels
    ax: Axes | None
    figsize: Size | None

    def draw(
        self,
        draw: Callable[[Axes, list[Curve]], None],
        rows: pd.DataFrame,
        log_x: bool = False,
        share_y: bool = True,
    ) -> Figure:
        """Call `draw` with each panel's curves. `rows` is the table with results and `trials`."""
        rows = cells.mark_ignored(self.ds, rows, self.overlaid)
        series = self._series(rows)
        rows = rows.assign(**{_SERIES: series.codes})
        lines, legend_entries = self._line_styles(rows, list(series.categories))

        def draw_panel(ax: Axes, panel: Panel) -> None:
            # Of cells that are copies, the one with most trials is drawn.
            part = rows.loc[panel.index].sort_values("trials", ascending=False, kind="stable")
            part = part.drop_duplicates(list({*self.overlaid, *self.varying})).sort_index()
            if self.along:
                part = scales.lay_out_x(ax, self.ds, part, self.along, self.labels, log_x)
            curves = [
                Curve(self._segments(members), lines[place["solver"], place[_SERIES]])
                for place, members in cells.groups(part, ["solver", _SERIES])
            ]
            for entry in legend_entries:
                ax.plot([], [], **entry)
            draw(ax, curves)

        order = [line["label"] for line in [*legend_entries, *lines.values()]]
        return draw_panels(
            self.panels, draw_panel, self.ax, self.figsize, share_y=share_y, order=order
        )

    def _series(self, rows: pd.DataFrame) -> pd.Categorical:
        """The name of each row's series. It is empty if only the solvers are overlaid."""
        names = [name for name in self.overlaid if name != "solver"]
        places = rows[names].copy()
        if self.along in cells.COSTS and "c" in self.varying:
            places.insert(0, _EDGES, (cells.values(self.ds, rows, "c") > 0).astype(int))
        if places.columns.empty:
            return pd.Categorical([""] * len(rows))
        distinct = places.drop_duplicates().sort_values(list(places))
        name_at = {
            place: _series_name(self, distinct, place)
            for place in distinct.itertuples(index=False, name=None)
        }
        row_names = [name_at[place] for place in places.itertuples(index=False, name=None)]
        return pd.Categorical(row_names, categories=list(dict.fromkeys(name_at.values())))

    def _line_styles(
        self, rows: pd.DataFrame, series_names: list[str]
    ) -> tuple[dict[tuple[int, int], LineStyle], list[LineStyle]]:
        """The style of each pair of a solver and a series, and any separate entries of the legend.

        Solvers that share a panel keep their colours, and their series differ in line and marker.
        Otherwise the series differ in colour.
        """
        solver_lines = style.solver_lines(self.ds, self.labels)
        pairs = sorted(set(zip(rows["solver"], rows[_SERIES], strict=True)))
        if series_names == [""]:
            return {(solver, series): solver_lines[solver] for solver, series in pairs}, []
        if "solver" in self.overlaid and rows["solver"].nunique() > 1:
            return _styles_by_dashes(solver_lines, series_names, pairs)
        colours = self._colours(len(series_names))
        lines = {}
        for solver, series in pairs:
            line = solver_lines[solver] | _marker(series) | {"color": colours[series]}
            lines[solver, series] = line | {"label": series_names[series] or line["label"]}
        return lines, []

    def _colours(self, count: int) -> list[Any]:
        """A colour for each series, from a colour map if they are the values of a numeric axis."""
        names = [name for name in self.overlaid if name != "solver" and self.ds.sizes[name] > 1]
        if len(names) == 1 and is_numeric(self.ds, names[0]) and count == self.ds.sizes[names[0]]:
            return list(colormaps["viridis"](np.linspace(0, _VIRIDIS_END, count)))
        return distinct_colours(count)

    def _segments(self, rows: pd.DataFrame) -> list[pd.DataFrame]:
        """Divide a curve's cells into the groups that are each joined by a line.

        There is one group if the designs form a chain. A line through a plane of designs would
        zigzag, so there is then one group for each value of the axis that has fewer.
        """
        if not self.along:
            return [rows]
        rows = rows.sort_values("x place", kind="stable")
        if len(self.varying) < 2:
            return [rows]
        steps = [np.diff(cells.values(self.ds, rows, name)) for name in self.varying]
        counts = rows[self.varying].nunique()
        if counts.max() == len(rows) or all((step >= 0).all() for step in steps):
            return [rows]
        # Reversing the order lets the last axis win a tie.
        shortest_axis = str(counts[::-1].idxmin())
        return [part for _, part in cells.groups(rows, [shortest_axis])]


def plan_chart(
    ds: xr.Dataset,
    along: str | None,
    hue: Hue,
    *,
    labels: style.Labels | None,
    ax: Axes | None,
    figsize: Size | None,
    solvers_together: bool = True,
) -> Chart:
    """Plan a figure. This reads no trial unless it needs N, so that a refusal comes at once."""
    figsize = checked_size(figsize, ax)
    hues = [hue] if isinstance(hue, str) else list(hue or ())
    if (along == "solver" and solvers_together) or set(hues) & set(cells.COSTS):
        raise ValueError(
            f"Cannot draw {hue or 'solver'!r} along {along!r}. Choose an axis such as 'M' or "
            "'sigma' to run along, and overlay other axes of the grid."
        )
    ds = prepare(ds)
    labels = style.checked_labels(ds, labels)
    if along:
        ds, (along, *overlaid) = cells.with_axes(ds, along, *hues)
    else:
        ds, overlaid = cells.with_axes(ds, *hues)
    named_by = {cells.dim_of(ds, name): name for name in overlaid}
    for name in set(overlaid) - set(named_by):
        cells.require_one_place_each(ds, name)
    overlaid = list(named_by)
    if named_by.get("solver", "solver") != "solver":
        texts = [style.value_label(value, labels) for value in axis_values(ds, named_by["solver"])]
        labels = {**labels, **dict(zip(axis_values(ds, "solver"), texts, strict=True))}
    # A selection may have dropped the solver's name.
    if "solver" not in ds.coords:
        ds = ds.drop_vars(SOLVER_ID, errors="ignore").assign_coords(solver="")
    ds = prepare(ds, "solver")
    if solvers_together and "solver" not in overlaid:
        overlaid.append("solver")
    for name in spread_keys(ds):
        if len(set(axis_values(ds, name))) > 1 and name not in (along, *hues):
            warn_user(
                f"{spec_name(name)} changes along {' and '.join(map(str, ds[name].dims))}, so the "
                "cells of this figure differ in that too. Select those with one value of it."
            )
    rows = cells.asked_cells(ds)
    varying = [cells.dim_of(ds, along)] if along else []
    if along in cells.COSTS or cells.can_count_masks(ds):
        rows = cells.with_costs(ds, rows)
    if along in cells.COSTS:
        free = [n for n in cells.axes_of(ds) if n not in overlaid and rows[n].nunique() > 1]
        overlaid = [name for name in cells.design_axes(ds) if name in free] + overlaid
        varying = [name for name in ("r", "c") if name in free]
        # With one design of each kind, N can still grow with M.
        if along == "measurements" and "M" in free and _one_design_each(ds, rows, overlaid):
            varying = ["M", *varying]
        elif cells.all_are(ds, rows, frame="masks") and "M" in ds.coords:
            along = "redundancy"
    panels = panels_of(ds, rows, [*overlaid, *varying], ax, labels)
    return Chart(ds, along, overlaid, varying, rows, panels, named_by, labels, ax, figsize)


def draw_curve(
    ax: Axes, curve: Curve, column: str, *, index: int, count: int, joined: bool = True
) -> None:
    """Draw a column as a line in a band from `low` to `high`, or as points with bars.

    The curve is number `index` of the `count` in its panel.
    """
    line = dict(curve.line)
    for rows in curve.segments:
        x, y, low, high = (rows[name].to_numpy() for name in ("x place", column, "low", "high"))
        if joined and len(rows) > 1:
            if len(curve.segments) > 1:
                # The bands of several segments would overlap, so each point gets a bar.
                ax.vlines(
                    x, low, high, color=line["color"], alpha=0.3, linewidth=style.line_width(0.5)
                )
            else:
                ax.fill_between(
                    x, low, high, color=line["color"], alpha=band_alpha(count), linewidth=0
                )
            marker_size = line["markersize"]
            has_many = len(x) > _MAX_UNCROWDED_POINTS and "markevery" not in line
            if has_many or len(curve.segments) > _MAX_UNCROWDED_SEGMENTS:
                marker_size *= 0.7
            ax.plot(x, y, **line | {"markersize": marker_size})
        else:
            if not joined:
                x = x + _SPREAD * ((index + 0.5) / count - 0.5)
            ax.plot(
                [x, x], [low, high], color=line["color"], linewidth=style.thin_width(), marker=""
            )
            ax.plot(x, y, **style.as_points(line))
        # The underscore keeps the later segments out of the legend.
        line["label"] = f"_{line['label']}"


def band_alpha(count: int) -> float:
    """The opacity of the bands in a panel of so many curves."""
    return 0.15 if count <= _MAX_STRONG_BANDS else 0.06


def draw_bound(ax: Axes, curve: Curve, value: float, curves: Sequence[Curve]) -> None:
    """Draw a bound as a horizontal line, with markers only if another curve has its colour."""
    alike = sum(np.array_equal(other.line["color"], curve.line["color"]) for other in curves)
    line = ax.axhline(value, **curve.line)
    if alike == 1:
        line.set_marker("")


def rows_of(curves: Sequence[Curve]) -> pd.DataFrame:
    """The cells of all these curves, in one table."""
    return pd.concat([segment for curve in curves for segment in curve.segments])


def _one_design_each(ds: xr.Dataset, rows: pd.DataFrame, overlaid: list[str]) -> bool:
    """Whether each curve has a single r and a single c."""
    edges: Array = cells.values(ds, rows, "c", 0) > 0
    designs = rows.assign(**{_EDGES: edges}).groupby([_EDGES, *overlaid])
    return all(designs[name].nunique().max() == 1 for name in ("r", "c") if name in rows)


def _series_name(chart: Chart, places: pd.DataFrame, place: tuple[int, ...]) -> str:
    """The name of the series at one row of `places`, which holds positions on the overlaid axes.

    The graph, its settings and the growth are named only if they differ among the series that have
    the same frame and are plain or polarized alike.
    """
    ds = chart.ds
    optional = ["growth", "graph", *settings_of(ds, "graph")]
    words = []
    alike = places
    for name, position in zip(map(str, places), place, strict=True):
        if name == _EDGES:
            if places[name].nunique() > 1:
                words.append("polarized" if position else "plain")
        elif position != cells.IGNORED and (name not in optional or alike[name].nunique() > 1):
            shown = chart.named_by.get(name, name)
            value = style.shown_values(ds, shown)[position]
            words.append(style.place_label(shown, value, chart.labels))
        if name in (_EDGES, "frame"):
            alike = alike[alike[name] == position]
    return ", ".join(words)


def _styles_by_dashes(
    solver_lines: list[LineStyle], series_names: list[str], pairs: list[tuple[int, int]]
) -> tuple[dict[tuple[int, int], LineStyle], list[LineStyle]]:
    """`Chart._line_styles` for solvers that share a panel, and so keep their colours."""
    named = [name for name in series_names if name]
    series_styles = {name: _series_style(index, len(named)) for index, name in enumerate(named)}
    has_short_legend = len(pairs) > _MAX_LEGEND_ENTRIES and all(series_names)
    lines = {}
    for solver, series in pairs:
        name = series_names[series]
        line = solver_lines[solver] | series_styles.get(name, {})
        label = ", ".join(filter(None, [line["label"], name]))
        line["label"] = f"_{label}" if has_short_legend else label
        if name and solver_lines[solver]["linestyle"] == "--":
            # A yardstick stays dashed, so its series must differ in their markers.
            line |= {"linestyle": "--", "marker": _marker(named.index(name))["marker"]}
        lines[solver, series] = line
    if not has_short_legend:
        return lines, []

    no_marker = {"marker": ""} if len(named) > _MAX_SERIES_WITH_ONE_MARKER else {}
    solvers = sorted({solver for solver, _ in pairs})
    entries = [solver_lines[solver] | no_marker for solver in solvers]
    grey = {"color": style.GREY, "marker": "o", "markersize": style.marker_size()}
    entries += [grey | line | {"label": name} for name, line in series_styles.items()]
    return lines, entries


def _series_style(index: int, count: int) -> LineStyle:
    """The line and marker of series number `index`, among the `count` that share a colour."""
    line: LineStyle = {"linestyle": _DASHES[index % len(_DASHES)]}
    if count > _MAX_SERIES_WITH_ONE_MARKER:
        line |= _marker(index)
    if index % 2 == 1:
        line["markerfacecolor"] = "white"
        line["markeredgewidth"] = matplotlib.rcParams["lines.markeredgewidth"] or style.thin_width()
    return line


def _marker(index: int) -> LineStyle:
    """The marker of series number `index`."""
    return {"marker": MARKERS[index % len(MARKERS)], "markersize": style.marker_size()}
