"""Figures of several panels: one for each place on the axes that a plot does not itself draw."""

import io
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from analysis.grid import labels
from analysis.plots import cells
from analysis.plots.style import mask_count, place_label, wrapped

MOST_PANELS = 24
PIXELS_AN_INCH = 96
_PANEL_INCHES = (3.5, 2.9)
_INCHES_A_LETTER, _INCHES_A_LINE = 0.075, 0.22
_LETTERS_A_TITLE = 42
_MOST_BELOW = 5  # entries of a legend under a single panel


@dataclass(frozen=True)
class Panel:
    """`index` picks a panel's rows from the table of cells, which lie at `place` on the grid."""

    title: str
    index: pd.Index
    place: tuple[int, ...]


class ShownFigure(Figure):
    """A figure that a notebook shows. Jupyter knows Matplotlib's own only once pyplot is in use."""

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=1.5 * PIXELS_AN_INCH)
        return picture.getvalue(), {"width": round(self.get_figwidth() * PIXELS_AN_INCH)}


def blank_figure(width: float, height: float) -> Figure:
    """A figure that pyplot does not know of, so that it needs no display and no closing."""
    return ShownFigure(figsize=(width, height), layout="constrained")


def new_figure(rows: int, columns: int, **sharing: Any) -> tuple[Figure, list[Axes]]:
    """A figure with panels of the usual size."""
    width, height = _PANEL_INCHES
    size = (max(width * columns + 0.5, 5.6), max(height * rows + 0.6, 3.9 if columns == 1 else 0))
    figure = blank_figure(*size)
    return figure, list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)


def figure_of(ax: Axes) -> Figure:
    figure = ax.figure.figure  # The second step leads out of a subfigure.
    assert isinstance(figure, Figure)
    return figure


def panels_of(
    ds: xr.Dataset, rows: pd.DataFrame, drawn: Sequence[str], ax: Axes | None
) -> list[Panel]:
    """A panel for each place on the axes beside `drawn`, unless it would only repeat another."""
    facets = [n for n in cells.axes_of(ds) if n not in drawn and rows[n].nunique() > 1]
    blank = cells.blanked(ds, rows, facets)
    # Copies along a setting that nothing takes get one number.
    identity = blank.groupby(cells.axes_of(ds)).ngroup()
    places = cells.groups(rows, facets)
    if (blank[facets] == cells.IGNORED).any(axis=None):
        holds = [frozenset(identity[part.index]) for _, part in places]
        first = {held: index for index, held in reversed(list(enumerate(holds)))}
        places = [places[k] for k in sorted(first.values()) if not any(holds[k] < h for h in first)]
    if len(places) > (1 if ax else MOST_PANELS):
        room = "the ax holds one" if ax else f"a figure holds {MOST_PANELS}"
        example = labels(ds, facets[0])[places[0][0][facets[0]]]
        raise ValueError(
            f"The axes {', '.join(facets)} need {len(places)} panels, and {room}. Select first, "
            f"as in ds.sel({{{facets[0]!r}: {example!r}}}), or overlay curves with hue=."
        )
    panels = []
    for place, part in places:
        taken = [name for name in place if (blank.loc[part.index, name] != cells.IGNORED).any()]
        names = [place_label(name, ds[name].values[place[name]]) for name in taken]
        if {"r", "c"} & set(facets):
            names += mask_count(ds, part)
        panels.append(Panel(wrapped(names, _LETTERS_A_TITLE), part.index, tuple(place.values())))
    return panels


def draw_panels(
    panels: Sequence[Panel],
    draw: Callable[[Axes, Panel], None],
    ax: Axes | None,
    share_y: bool = True,
) -> Figure:
    """Call `draw` on each panel, and add the legend."""
    if ax:
        draw(ax, panels[0])
        if ax.get_legend_handles_labels()[0]:
            ax.legend(fontsize="small")
        return figure_of(ax)

    count = len(panels)
    sizes = [len(set(axis)) for axis in zip(*(panel.place for panel in panels), strict=True)]
    columns = _columns(count, sizes[-1] if sizes and math.prod(sizes) == count else 1)
    figure, axes = new_figure(math.ceil(count / columns), columns, sharey=share_y)
    for target, panel in zip(axes, panels, strict=False):
        draw(target, panel)
        target.set_title(panel.title, fontsize="medium")
    for index, target in enumerate(axes[:count]):
        if index % columns:
            target.set_ylabel("")
        if index + columns < count and axes[index + columns].get_xlabel() == target.get_xlabel():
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
    lengths = [0.6 + _INCHES_A_LETTER * len(name) for name in entries]
    if len(figure.axes) == 1 and _MOST_BELOW < len(entries) < height / _INCHES_A_LINE:
        beside: Any = "outside right center"
        figure.legend(entries.values(), entries, loc=beside, frameon=False)
        figure.set_size_inches(width + max(lengths), height + 0.3)
        return
    fitting = len(entries) if sum(lengths) < width else int(width / max(lengths))
    rows = math.ceil(len(entries) / max(fitting, 1))
    columns = math.ceil(len(entries) / rows)
    place: Any = "outside lower center"
    figure.legend(entries.values(), entries, loc=place, ncols=columns, frameon=False)
    figure.set_size_inches(width, height + _INCHES_A_LINE * (rows - 1))


def save(figure: Figure, folder: Path, name: str) -> Path:
    """Write name.png and name.pdf, and return the path of the first."""
    # Journals refuse the Type 3 fonts that Matplotlib embeds by default.
    with matplotlib.rc_context({"pdf.fonttype": 42}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A user's label in another script.
        figure.savefig(folder / f"{name}.png", dpi=200)
        figure.set_layout_engine("none")  # Laying out is half of the cost, and is done.
        figure.savefig(folder / f"{name}.pdf", metadata={"CreationDate": None})
    return folder / f"{name}.png"


def _columns(panels: int, innermost: int) -> int:
    """Let the innermost axis run along each row where it fits, so that columns mean something."""
    if panels <= 3:
        return panels
    if panels == 4:  # A row of four is too wide for a page.
        return 2
    if innermost in (3, 4) or (innermost == 2 and panels <= 6):
        return innermost
    return 3 if panels in (5, 6, 9) else 4
