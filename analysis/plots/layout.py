"""Figures of several panels: one for each place on the axes that a plot does not itself draw."""

from __future__ import annotations

import functools
import io
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ParamSpec

import matplotlib
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.legend import Legend

from analysis.grid import axis_values
from analysis.plots import cells, fitting, given_axes, style, typeset
from analysis.plots.fitting import figure_of

#: A width and a height in inches.
Size = tuple[float, float]
_Arguments = ParamSpec("_Arguments")

#: With more panels a figure is too large to read, so the user is asked to select.
MAX_PANELS = 24
#: The size at which a browser shows a figure. It is the CSS definition of an inch.
PIXELS_PER_INCH = 96
#: The resolution of a saved PNG file, which is enough for a screen of twice that density.
_SAVED_DPI = 200
#: The width and height of a panel. With the margins, two fit side by side on a printed page.
_PANEL_INCHES = (3.5, 2.9)
#: The width and height that a figure adds for its title and legend.
_MARGIN_INCHES = (0.5, 0.6)
#: The part of that height which is for the legend. It holds one row.
_LEGEND_INCHES = 0.33
#: The least width and height of a figure of one column, so that its legend and title fit.
_SINGLE_COLUMN_INCHES = (5.6, 3.9)
#: The size of font for which those sizes were chosen. They grow with a larger one.
_USUAL_FONT_SIZE = 10
#: The least width and height of a panel with its labels, in units of the font's size.
_SMALLEST_PANEL = (11, 10)
#: Panels of this many times that size keep their usual places, even if others would be larger.
_AMPLE_PANEL = 1.5
#: The share of the figure's height, or beside a panel of its width, that a legend may take.
_LEGEND_SHARE = 0.35
#: Fitting a text moves the panels, after which another may not fit. This many rounds settle it.
_FITTING_ROUNDS = 3
#: About how many letters of a title fit across a panel.
_TITLE_LETTERS = 42
#: A single panel's legend goes beside it if it has more entries, which would take several rows.
_MAX_ENTRIES_BELOW = 5


@dataclass(frozen=True)
class Panel:
    """One panel of a figure.

    `index` picks its rows from the table of cells. `place` holds its position on each of the axes
    that divide the figure into panels.
    """

    title: str
    index: pd.Index
    place: tuple[int, ...]


class _FittingLayout(ConstrainedLayoutEngine):
    """Constrained layout, which also breaks or shrinks the texts that are too long for it."""

    def execute(self, fig: Figure) -> Any:
        for text in fig.texts:
            fitting.fit_text(fig, text, 0.98 * fig.bbox.width)
        for _ in range(_FITTING_ROUNDS):
            layout = super().execute(fig)
            if not fitting.fit_panels(fig, fig.axes):
                return layout
        return super().execute(fig)


class NotebookFigure(Figure):
    """A figure that a notebook can show. Jupyter shows a plain Figure only if pyplot is in use.

    It is always drawn with the fonts under which it was made, and its legend follows its size.
    `least_height` is what its panels need in inches, or None if the user has fixed its size.
    `size_is_ours` says that neither the user nor a style sheet has chosen a size.
    """

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self.text_settings = typeset.settings_read_when_drawn()
        self.least_height: float | None = None
        self.size_is_ours = False
        self.fitted_legend: tuple[Legend, list[Artist], list[str]] | None = None

    def set_size_inches(self, *args: Any, **options: Any) -> None:
        """Resize the figure, and make its legend again if that no longer fits."""
        super().set_size_inches(*args, **options)
        if self.fitted_legend and self.fitted_legend[0] in self.legends:
            legend, handles, labels = self.fitted_legend
            with matplotlib.rc_context(self.text_settings):
                box = legend.get_window_extent(fitting.renderer_for(self))
                width, height = np.divide(box.size, self.bbox.size)
                if width > 1 or min(width, height) > _LEGEND_SHARE:
                    legend.remove()
                    self.least_height, self.size_is_ours = None, False
                    _make_legend(self, handles, labels, legend.prop.get_size_in_points())

    def draw(self, renderer: RendererBase) -> None:
        """Draw the figure, with the rcParams of text that it was made with."""
        with matplotlib.rc_context(self.text_settings):
            super().draw(renderer)

    def savefig(self, *args: Any, **options: Any) -> None:
        """Save the figure under the same rcParams, which some formats read before they draw."""
        with matplotlib.rc_context(self.text_settings):
            super().savefig(*args, **options)

    def get_tightbbox(self, *args: Any, **options: Any) -> Any:
        """Measure the figure as `draw` draws it."""
        with matplotlib.rc_context(self.text_settings):
            return super().get_tightbbox(*args, **options)

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=1.5 * PIXELS_PER_INCH)
        return picture.getvalue(), {"width": round(self.get_figwidth() * PIXELS_PER_INCH)}


def printable(plot: Callable[_Arguments, Figure]) -> Callable[_Arguments, Figure]:
    """Decorate a public plot, so that its text suits the font and fits any given axes."""

    @functools.wraps(plot)
    def finished(*args: _Arguments.args, **options: _Arguments.kwargs) -> Figure:
        ax = options.get("ax")
        if ax is not None and not isinstance(ax, Axes):
            raise ValueError(f"ax must be one Matplotlib Axes, such as axes[0]; got {ax!r}.")
        earlier = figure_of(ax).axes if ax else []
        with matplotlib.rc_context(typeset.text_settings(ax)):
            figure = plot(*args, **options)
            drawn = [panel for panel in figure.axes if panel not in earlier] + ([ax] if ax else [])
            _fix_fonts(drawn)
            if ax:
                given_axes.fit(figure, drawn)
        return figure

    return finished


def _fix_fonts(panels: Iterable[Axes]) -> None:
    """Apply `typeset.fix_font` to all the texts of these panels."""
    for ax in fitting.with_insets(panels):
        legend = ax.get_legend()
        texts = [*fitting.titles_and_notes(ax), *(legend.get_texts() if legend else [])]
        for axis in (ax.xaxis, ax.yaxis):
            # The ticks that are made later copy the first.
            ticks = [*axis.majorTicks, *axis.minorTicks]
            texts += [axis.label, axis.get_offset_text()]
            texts += [label for tick in ticks for label in (tick.label1, tick.label2)]
        for text in texts:
            typeset.fix_font(text)


def checked_size(figsize: Size | None, ax: Axes | None) -> Size | None:
    """The user's `figsize`, if it is a width and a height and there is a figure to make."""
    if figsize is None:
        return None
    if ax:
        raise ValueError("Pass figsize or ax, not both: the figure of ax already has its size.")
    try:
        width, height = map(float, figsize)
    except (TypeError, ValueError):
        width = height = math.nan
    if not (0 < width < math.inf and 0 < height < math.inf):
        raise ValueError(
            f"figsize must be a width and a height in inches, such as (3.4, 2.6); got {figsize!r}."
        )
    return width, height


def font_inches() -> float:
    """The size of the font in inches, which is the unit of the room that text needs."""
    return matplotlib.rcParams["font.size"] / 72


def blank_figure(usual: Size, least_height: float, figsize: Size | None = None) -> Figure:
    """A figure that pyplot does not know of, so that it needs no display and no closing.

    Its size is `figsize`, or else that of the rcParams but at least `least_height` high, or else
    the `usual` one.
    """
    styled = style.rc_or("figure.figsize", None)
    if figsize:
        size = figsize
    elif styled:
        size = (styled[0], max(styled[1], least_height))
    else:
        scale = max(1, matplotlib.rcParams["font.size"] / _USUAL_FONT_SIZE)
        size = (scale * usual[0], scale * usual[1])
    figure = NotebookFigure(figsize=size, layout=_FittingLayout())
    figure.least_height = None if figsize else least_height
    figure.size_is_ours = not (figsize or styled)
    return figure


def new_figure(
    rows: int, columns: int, figsize: Size | None = None, **sharing: Any
) -> tuple[Figure, list[Axes]]:
    """A figure with a grid of panels."""
    width, height = np.multiply(_PANEL_INCHES, (columns, rows)) + _MARGIN_INCHES
    if columns == 1:
        width, height = np.maximum((width, height), _SINGLE_COLUMN_INCHES)
    figure = blank_figure((width, height), rows * _SMALLEST_PANEL[1] * font_inches(), figsize)
    return figure, list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)


def panels_of(
    ds: xr.Dataset, rows: pd.DataFrame, drawn: Sequence[str], ax: Axes | None, labels: style.Labels
) -> list[Panel]:
    """A panel for each place on the axes beside `drawn`, unless it would only repeat another."""
    drawn = [cells.dim_of(ds, name) for name in drawn]
    facets = [n for n in cells.axes_of(ds) if n not in drawn and rows[n].nunique() > 1]
    marked = cells.mark_ignored(ds, rows, facets)
    places = cells.groups(rows, facets)
    if (marked[facets].to_numpy() == cells.IGNORED).any():
        # Cells that are copies along an ignored setting get the same number.
        numbers = marked.groupby(cells.axes_of(ds)).ngroup()
        contents = [frozenset(numbers[part.index]) for _, part in places]
        places = [places[k] for k in _not_repeated(contents)]
    if len(places) > (1 if ax else MAX_PANELS):
        room = "the ax holds one" if ax else f"a figure holds {MAX_PANELS}"
        first_place, _ = places[0]
        example = axis_values(ds, facets[0])[first_place[facets[0]]]
        raise ValueError(
            f"The axes {', '.join(facets)} need {len(places)} panels, and {room}. Select first, "
            f"as in ds.sel({{{facets[0]!r}: {example!r}}}), or overlay curves with hue=."
        )
    panels = []
    for place, part in places:
        taken = [name for name in place if (marked.loc[part.index, name] != cells.IGNORED).any()]
        names = [
            style.place_label(name, style.shown_values(ds, name)[place[name]], labels)
            for name in taken
        ]
        if {"r", "c"} & set(facets):
            names += style.mask_count_labels(ds, part)
        panels.append(
            Panel(style.join_in_lines(names, _TITLE_LETTERS), part.index, tuple(place.values()))
        )
    return panels


def _not_repeated(contents: Sequence[frozenset[int]]) -> list[int]:
    """The positions of the sets that are neither part of a larger one nor equal to an earlier."""
    first_positions: dict[frozenset[int], int] = {}
    for position, content in enumerate(contents):
        first_positions.setdefault(content, position)
    return [
        position
        for content, position in first_positions.items()
        if not any(content < other for other in first_positions)
    ]


def draw_panels(
    panels: Sequence[Panel],
    draw: Callable[[Axes, Panel], None],
    ax: Axes | None,
    figsize: Size | None,
    *,
    share_y: bool = True,
    order: Sequence[str] = (),
) -> Figure:
    """Call `draw` on each panel, and add the legend, which begins with the labels in `order`."""
    if ax:
        draw(ax, panels[0])
        given_axes.add_legend(ax, order)
        return figure_of(ax)

    count = len(panels)
    sizes = [len(set(axis)) for axis in zip(*(panel.place for panel in panels), strict=True)]
    is_full_grid = bool(sizes) and math.prod(sizes) == count
    columns = _column_count(count, innermost=sizes[-1] if is_full_grid else 1)
    columns = _columns_that_fit(count, columns, figsize)
    figure, axes = new_figure(math.ceil(count / columns), columns, figsize, sharey=share_y)
    for target, panel in zip(axes, panels, strict=False):
        draw(target, panel)
        style.set_title(target, panel.title)
    for index, target in enumerate(axes[:count]):
        is_in_first_column = index % columns == 0
        if not is_in_first_column:
            target.set_ylabel("")
        below = index + columns
        if below < count and axes[below].get_xlabel() == target.get_xlabel():
            target.set_xlabel("")
    for spare in axes[count:]:
        spare.remove()
    add_legend(figure, order)
    return figure


def add_legend(figure: Figure, order: Sequence[str] = ()) -> None:
    """Give a new figure one legend for all its panels. It begins with the labels in `order`."""
    assert isinstance(figure, NotebookFigure)
    handles, labels = style.legend_entries(figure.axes, order)
    if handles:
        _make_legend(figure, handles, labels, matplotlib.rcParams["legend.fontsize"])


def _make_legend(
    figure: NotebookFigure, handles: list[Artist], labels: list[str], font_size: float | str
) -> None:
    """Put the legend under all panels, or a long one beside a single panel, and make room."""
    figure.fitted_legend = None
    width, height = figure.get_size_inches()
    dpi = figure.dpi
    place: Any = "outside lower center"
    room = (0.97 * width * dpi, math.inf if figure.size_is_ours else _LEGEND_SHARE * height * dpi)
    plan = fitting.plan_legend(figure, labels, font_size, room)
    if figure.size_is_ours:
        grown = (width, height + max(0, plan.height / dpi - _LEGEND_INCHES))
        if len(figure.axes) == 1 and len(labels) > _MAX_ENTRIES_BELOW:
            column = fitting.plan_legend(figure, labels, font_size, room, max_columns=1)
            if column.height < height * dpi:
                plan, place = column, "outside right center"
                grown = (width + column.width / dpi, height + _LEGEND_INCHES)
        figure.set_size_inches(grown)
    elif figure.least_height is not None:
        figure.set_size_inches(width, max(height, figure.least_height + plan.height / dpi))
    legend = figure.legend(handles, plan.labels, loc=place, frameon=False, **plan.options)
    for text in legend.get_texts():
        typeset.fix_font(text)
    figure.fitted_legend = (legend, handles, labels)


def save(figure: Figure, folder: Path, name: str) -> Path:
    """Write name.png and name.pdf, and return the path of the first."""
    # Journals refuse the Type 3 fonts that Matplotlib embeds by default.
    with matplotlib.rc_context({"pdf.fonttype": 42}), warnings.catch_warnings():
        # A user's label may be in a script that the font does not cover.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(folder / f"{name}.png", dpi=_SAVED_DPI)
        # The layout is half of the cost of saving, and need not be computed again.
        figure.set_layout_engine("none")
        figure.savefig(folder / f"{name}.pdf", metadata={"CreationDate": None})
    return folder / f"{name}.png"


def _columns_that_fit(panels: int, columns: int, figsize: Size | None) -> int:
    """The number of columns, changed if the user's size would make the panels too small."""
    size = figsize or style.rc_or("figure.figsize", None)
    if not size:
        return columns
    least_width, least_height = np.multiply(_SMALLEST_PANEL, font_inches())

    def roominess(count: int) -> float:
        """How many times its least size a panel has, along its tighter side."""
        return min(
            size[0] / count / least_width, size[1] / math.ceil(panels / count) / least_height
        )

    best = max(range(1, panels + 1), key=roominess)
    if roominess(best) < 1 and not figsize:  # The figure will grow in height.
        return int(np.clip(size[0] // least_width, 1, columns))
    return columns if roominess(columns) >= min(_AMPLE_PANEL, roominess(best)) else best


def _column_count(panels: int, innermost: int) -> int:
    """The number of columns. Where it fits, there is one for each value of the innermost axis."""
    if panels <= 3:
        return panels
    if panels == 4:  # A row of four is too wide for a page.
        return 2
    if innermost in (3, 4) or (innermost == 2 and panels <= 6):
        return innermost
    return 3 if panels in (5, 6, 9) else 4
