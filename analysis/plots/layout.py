"""Figures of several panels: one for each place on the axes that a plot does not itself draw."""

from __future__ import annotations

import io
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from analysis.grid import axis_values
from analysis.plots import cells
from analysis.plots.style import join_in_lines, mask_count_labels, place_label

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
#: The least width and height of a figure of one column, so that its legend and title fit.
_SINGLE_COLUMN_INCHES = (5.6, 3.9)
#: Estimates of the space that a legend needs: for a letter, a sample of a line, and a row.
_INCHES_PER_LETTER = 0.075
_INCHES_PER_HANDLE = 0.6
_INCHES_PER_ROW = 0.22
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


class NotebookFigure(Figure):
    """A figure that a notebook can show. Jupyter shows a plain Figure only if pyplot is in use."""

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=1.5 * PIXELS_PER_INCH)
        return picture.getvalue(), {"width": round(self.get_figwidth() * PIXELS_PER_INCH)}


def blank_figure(width: float, height: float) -> Figure:
    """A figure that pyplot does not know of, so that it needs no display and no closing."""
    return NotebookFigure(figsize=(width, height), layout="constrained")


def new_figure(rows: int, columns: int, **sharing: Any) -> tuple[Figure, list[Axes]]:
    """A figure with panels of the usual size."""
    width, height = np.multiply(_PANEL_INCHES, (columns, rows)) + _MARGIN_INCHES
    if columns == 1:
        width, height = np.maximum((width, height), _SINGLE_COLUMN_INCHES)
    figure = blank_figure(width, height)
    return figure, list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)


def figure_of(ax: Axes) -> Figure:
    """The whole figure that holds these axes."""
    figure = ax.figure.figure  # The second step leads out of a subfigure.
    assert isinstance(figure, Figure)
    return figure


def panels_of(
    ds: xr.Dataset, rows: pd.DataFrame, drawn: Sequence[str], ax: Axes | None
) -> list[Panel]:
    """A panel for each place on the axes beside `drawn`, unless it would only repeat another."""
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
        names = [place_label(name, ds[name].values[place[name]]) for name in taken]
        if {"r", "c"} & set(facets):
            names += mask_count_labels(ds, part)
        panels.append(
            Panel(join_in_lines(names, _TITLE_LETTERS), part.index, tuple(place.values()))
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
    share_y: bool = True,
) -> Figure:
    """Call `draw` on each panel, and add the legend."""
    if ax:
        draw(ax, panels[0])
        handles, _ = ax.get_legend_handles_labels()
        if handles:
            ax.legend(fontsize="small")
        return figure_of(ax)

    count = len(panels)
    sizes = [len(set(axis)) for axis in zip(*(panel.place for panel in panels), strict=True)]
    is_full_grid = bool(sizes) and math.prod(sizes) == count
    columns = _column_count(count, innermost=sizes[-1] if is_full_grid else 1)
    figure, axes = new_figure(math.ceil(count / columns), columns, sharey=share_y)
    for target, panel in zip(axes, panels, strict=False):
        draw(target, panel)
        target.set_title(panel.title, fontsize="medium")
    for index, target in enumerate(axes[:count]):
        is_in_first_column = index % columns == 0
        if not is_in_first_column:
            target.set_ylabel("")
        below = index + columns
        if below < count and axes[below].get_xlabel() == target.get_xlabel():
            target.set_xlabel("")
    for spare in axes[count:]:
        spare.remove()
    add_legend(figure)
    return figure


def add_legend(figure: Figure) -> None:
    """Put one legend under all panels, or a long one beside a single panel, and make room."""
    entries: dict[str, Artist] = {}
    for ax in figure.axes:
        handles, names = ax.get_legend_handles_labels()
        entries |= dict(zip(names, handles, strict=True))
    if not entries:
        return
    width, height = figure.get_size_inches()
    lengths = [_INCHES_PER_HANDLE + _INCHES_PER_LETTER * len(name) for name in entries]
    if len(figure.axes) == 1 and _MAX_ENTRIES_BELOW < len(entries) < height / _INCHES_PER_ROW:
        beside: Any = "outside right center"
        figure.legend(entries.values(), entries, loc=beside, frameon=False)
        figure.set_size_inches(width + max(lengths), height + 0.3)
        return
    entries_per_row = len(entries) if sum(lengths) < width else int(width / max(lengths))
    rows = math.ceil(len(entries) / max(entries_per_row, 1))
    columns = math.ceil(len(entries) / rows)
    place: Any = "outside lower center"
    figure.legend(entries.values(), entries, loc=place, ncols=columns, frameon=False)
    figure.set_size_inches(width, height + _INCHES_PER_ROW * (rows - 1))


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


def _column_count(panels: int, innermost: int) -> int:
    """The number of columns. Where it fits, there is one for each value of the innermost axis."""
    if panels <= 3:
        return panels
    if panels == 4:  # A row of four is too wide for a page.
        return 2
    if innermost in (3, 4) or (innermost == 2 and panels <= 6):
        return innermost
    return 3 if panels in (5, 6, 9) else 4
