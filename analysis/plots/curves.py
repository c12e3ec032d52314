"""Which cells make up each curve of a panel, and how the curves are told apart."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from analysis.grid import Array, is_numeric, labels, prepare, settings_of
from analysis.palette import MARKERS, distinct_colours
from analysis.plots import cells, style
from analysis.plots.layout import Panel, draw_panels, panels_of

Hue = str | Sequence[str] | None

_EDGES = "has edges"
_VARIANT = "overlaid as"
_MOST_ENTRIES = 10
# None of these is plainly dashed, which marks a yardstick.
_DASHES: list[Any] = ["-", (0, (1, 1)), "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (9, 2)), (0, (1, 3))]


@dataclass(frozen=True)
class Curve:
    """The cells of one entry in the legend. Each strand is joined by a line, at its "x place"."""

    strands: list[pd.DataFrame]
    line: dict[str, Any]

    @property
    def rows(self) -> pd.DataFrame:
        return pd.concat(self.strands) if len(self.strands) > 1 else self.strands[0]


@dataclass(frozen=True)
class Chart:
    """Curves along an axis or a cost, or with no `along` single points, in panels.

    `overlaid` are the axes that share a panel. Along a cost, `running` are those that change it.
    """

    ds: xr.Dataset
    along: str | None
    overlaid: list[str]
    running: list[str]
    rows: pd.DataFrame
    panels: list[Panel]
    ax: Axes | None

    def draw(
        self, draw: Callable[[Axes, list[Curve]], None], rows: pd.DataFrame, log_x: bool = False
    ) -> Figure:
        """Call `draw` for each panel, given the rows with their results and `trials`."""
        rows = cells.blanked(self.ds, rows, self.overlaid)
        variants = self._variants(rows)
        rows = rows.assign(**{_VARIANT: variants.codes})
        lines, keys = self._lines(rows, list(variants.categories))

        def draw_panel(ax: Axes, panel: Panel) -> None:
            part = rows.loc[panel.index].sort_values("trials", ascending=False, kind="stable")
            part = part.drop_duplicates([*self.overlaid, *self.running]).sort_index()
            if self.along:
                part = style.lay_out_x(ax, self.ds, part, self.along, log_x)
            curves = [
                Curve(self._strands(members), lines[tuple(place.values())])
                for place, members in cells.groups(part, ["solver", _VARIANT])
            ]
            for key in keys:
                ax.plot([], [], **key)
            draw(ax, curves)

        return draw_panels(self.panels, draw_panel, self.ax)

    def _variants(self, rows: pd.DataFrame) -> pd.Categorical:
        """What tells each row's curve from the others of its solver, in a few words."""
        ds, names = self.ds, [name for name in self.overlaid if name != "solver"]
        places = rows[names].copy()
        if self.along in cells.COSTS and "c" in self.running:
            places.insert(0, _EDGES, (cells.values(ds, rows, "c") > 0).astype(int))
        distinct = places.drop_duplicates().sort_values(list(places))
        if distinct.empty:  # It has no columns.
            return pd.Categorical([""] * len(rows))
        words = {at: _name(ds, distinct, at) for at in distinct.itertuples(index=False, name=None)}
        named = [words[at] for at in places.itertuples(index=False, name=None)]
        return pd.Categorical(named, list(dict.fromkeys(words.values())))

    def _lines(
        self, rows: pd.DataFrame, variants: list[str]
    ) -> tuple[dict[tuple[int, ...], dict[str, Any]], list[dict[str, Any]]]:
        """Line properties by solver and variant, and any entries that stand for them in a legend.

        Solvers that share a panel keep their colours, and their variants differ in line and
        marker. Otherwise colour is free for the variants.
        """
        styles = style.solver_lines(self.ds)
        pairs = sorted(set(rows[["solver", _VARIANT]].itertuples(index=False, name=None)))
        solvers = sorted({solver for solver, _ in pairs})
        if variants == [""]:
            return {pair: styles[pair[0]] for pair in pairs}, []
        if "solver" not in self.overlaid or len(solvers) == 1:
            colours = self._colours(len(variants))
            return {
                (s, v): styles[s]
                | {"color": colours[v], "marker": MARKERS[v % len(MARKERS)], "markersize": 3.5}
                | ({"label": variants[v]} if variants[v] else {})
                for s, v in pairs
            }, []
        named = [variant for variant in variants if variant]
        looks = {name: _look(index, len(named)) for index, name in enumerate(named)}
        brief = len(pairs) > _MOST_ENTRIES and all(variants)
        lines: dict[tuple[int, ...], dict[str, Any]] = {}
        for s, v in pairs:
            label = ", ".join(filter(None, [styles[s]["label"], variants[v]]))
            lines[s, v] = styles[s] | looks.get(variants[v], {}) | {"label": "_" * brief + label}
            if styles[s]["linestyle"] == "--" and variants[v]:  # A yardstick stays dashed.
                marker = MARKERS[named.index(variants[v]) % len(MARKERS)]
                lines[s, v] |= {"linestyle": "--", "marker": marker}
        grey = {"color": "#555555", "marker": "o", "markersize": 3.5}
        keys = [styles[s] | ({"marker": ""} if len(named) > 2 else {}) for s in solvers]
        keys += [grey | look | {"label": name} for name, look in looks.items()]
        return lines, keys if brief else []

    def _colours(self, count: int) -> list[Any]:
        names = [name for name in self.overlaid if name != "solver" and self.ds.sizes[name] > 1]
        if len(names) == 1 and is_numeric(self.ds, names[0]) and count == self.ds.sizes[names[0]]:
            return list(colormaps["viridis"](np.linspace(0, 0.78, count)))
        return distinct_colours(count)

    def _strands(self, rows: pd.DataFrame) -> list[pd.DataFrame]:
        """One, if the designs form a chain; else one for each value of the axis with fewer."""
        if not self.along:
            return [rows]
        rows = rows.sort_values("x place", kind="stable")
        if len(self.running) < 2:
            return [rows]
        steps = [np.diff(cells.values(self.ds, rows, name)) for name in self.running]
        counts = rows[self.running].nunique()
        if counts.max() == len(rows) or all((step >= 0).all() for step in steps):
            return [rows]
        return [part for _, part in cells.groups(rows, [str(counts[::-1].idxmin())])]


def chart(
    ds: xr.Dataset, along: str | None, hue: Hue, ax: Axes | None, solvers_together: bool = True
) -> Chart:
    """Plan a figure. This reads no trial unless it needs N, so that a refusal comes at once."""
    hues = [hue] if isinstance(hue, str) else list(hue or ())
    if (along == "solver" and solvers_together) or set(hues) & set(cells.COSTS):
        raise ValueError(
            f"Cannot draw {hue or 'solver'!r} along {along!r}. Choose an axis such as 'M' or "
            "'sigma' to run along, and overlay other axes of the grid."
        )
    ds, names = cells.with_axes(ds, *([along] if along else []), *hues)
    # A selection may have dropped the solver's name.
    ds = prepare(ds if "solver" in ds.coords else ds.assign_coords(solver=""), "solver")
    along, overlaid = (names[0], names[1:]) if along else (None, names)
    if solvers_together and "solver" not in overlaid:
        overlaid.append("solver")
    rows, running = cells.asked_cells(ds), [along] if along else []
    if along in cells.COSTS or cells.counts_masks(ds):
        rows = cells.with_costs(ds, rows)
    if along in cells.COSTS:
        free = [n for n in cells.axes_of(ds) if n not in overlaid and rows[n].nunique() > 1]
        overlaid = [name for name in cells.design_axes(ds) if name in free] + overlaid
        running = [name for name in ("r", "c") if name in free]
        # With one design of each kind, N can still grow with M.
        if along == "measurements" and "M" in free and _one_design_each(ds, rows, overlaid):
            running = ["M", *running]
        elif cells.all_are(ds, rows, frame="masks") and "M" in ds.coords:
            along = "redundancy"
    panels = panels_of(ds, rows, [*overlaid, *running], ax)
    return Chart(ds, along, overlaid, running, rows, panels, ax)


def draw_curve(
    ax: Axes, curve: Curve, column: str, place: tuple[int, int], joined: bool = True
) -> None:
    """A line in a band from `low` to `high`, or points with bars. `place` is (index, count)."""
    (index, count), line = place, dict(curve.line)
    for rows in curve.strands:
        x, y, low, high = (rows[name].to_numpy() for name in ("x place", column, "low", "high"))
        if joined and len(rows) > 1:
            if len(curve.strands) > 1:  # Their bands would pile up.
                ax.vlines(x, low, high, color=line["color"], alpha=0.3, linewidth=0.8)
            else:
                fade = 0.15 if count <= 6 else 0.06
                ax.fill_between(x, low, high, color=line["color"], alpha=fade, linewidth=0)
            crowded = len(x) > 15 or len(curve.strands) > 3
            ax.plot(x, y, **line | {"markersize": line["markersize"] * (0.7 if crowded else 1)})
        else:
            x = x if joined else x + 0.5 * ((index + 0.5) / count - 0.5)
            ax.plot([x, x], [low, high], color=line["color"], linewidth=1)
            ax.plot(x, y, **style.as_points(line))
        line["label"] = f"_{line['label']}"


def rows_of(curves: Sequence[Curve]) -> pd.DataFrame:
    return pd.concat([strand for curve in curves for strand in curve.strands])


def _one_design_each(ds: xr.Dataset, rows: pd.DataFrame, overlaid: list[str]) -> bool:
    edges: Array = cells.values(ds, rows, "c", 0) > 0
    designs = rows.assign(**{_EDGES: edges}).groupby([_EDGES, *overlaid])
    return all(designs[name].nunique().max() == 1 for name in ("r", "c") if name in rows)


def _name(ds: xr.Dataset, places: pd.DataFrame, at: tuple[int, ...]) -> str:
    """Name one of these places. Of a design, say only what sets it apart from its like."""
    design = ["growth", "graph", *settings_of(ds, "graph")]
    words, alike = [], places
    for name, position in zip(map(str, places), at, strict=True):
        if name == _EDGES:
            words += ["polarized" if position else "plain"] * (places[name].nunique() > 1)
        elif position != cells.IGNORED and (name not in design or alike[name].nunique() > 1):
            words.append(style.place_label(name, labels(ds, name)[position]))
        if name == _EDGES or name == "frame":
            alike = alike[alike[name] == position]
    return ", ".join(words)


def _look(index: int, count: int) -> dict[str, Any]:
    """The line and marker of one of a solver's variants. Two can keep the solver's own marker."""
    look: dict[str, Any] = {"linestyle": _DASHES[index % len(_DASHES)]}
    if count > 2:
        look |= {"marker": MARKERS[index % len(MARKERS)], "markersize": 3.5}
    return look | ({"markerfacecolor": "white"} if index % 2 else {})
