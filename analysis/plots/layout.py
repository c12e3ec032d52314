"""Figures of several panels: one for each place on the axes that a plot does not itself draw."""

import io
import itertools
import math
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from analysis.grid import labels, swept
from analysis.plots.style import place_label

MOST_PANELS = 24
PIXELS_AN_INCH = 96
_PANEL_INCHES = (3.5, 2.9)
_INCHES_A_LETTER = 0.075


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


def draw_panels(
    ds: xr.Dataset,
    drawn: Sequence[str],
    draw: Callable[[Axes, xr.Dataset], None],
    ax: Axes | None,
) -> Figure:
    """Call `draw` on each selection that leaves only the axes in `drawn`, and add the legend."""
    facets = [dim for dim in swept(ds) if dim not in drawn]
    count = math.prod(ds.sizes[dim] for dim in facets)
    if count > (1 if ax else MOST_PANELS):
        room = "the ax holds one" if ax else f"a figure holds {MOST_PANELS}"
        raise ValueError(
            f"The axes {', '.join(facets)} need {count} panels, and {room}. Select first, "
            f"as in ds.sel({{{facets[0]!r}: {labels(ds, facets[0])[0]!r}}})."
        )
    ds = ds.squeeze([d for d, n in ds.sizes.items() if n == 1 and d not in (*drawn, "trial")])
    if ax:
        draw(ax, ds)
        if ax.get_legend_handles_labels()[0]:
            ax.legend(fontsize="small")
        return figure_of(ax)

    columns = _columns(count, ds.sizes[facets[-1]] if facets else 1)
    figure, axes = new_figure(math.ceil(count / columns), columns, sharey=True)
    places = itertools.product(*(range(ds.sizes[dim]) for dim in facets))
    for index, (panel, place) in enumerate(zip(axes, places, strict=False)):
        part = ds.isel(dict(zip(facets, place, strict=True)))
        draw(panel, part)
        names = [place_label(dim, labels(part, dim)[0]) for dim in facets]
        panel.set_title((", " if len("".join(names)) < 36 else "\n").join(names), fontsize="medium")
        if index % columns:
            panel.set_ylabel("")
        if index + columns < count:
            panel.set_xlabel("")
    for spare in axes[count:]:
        spare.remove()
    add_legend(figure)
    return figure


def add_legend(figure: Figure) -> None:
    """Put one legend for all panels under them, and make the figure taller to hold it."""
    entries: dict[str, Artist] = {}
    for ax in figure.axes:
        handles, names = ax.get_legend_handles_labels()
        entries |= dict(zip(names, handles, strict=True))
    if not entries:
        return
    width, height = figure.get_size_inches()
    lengths = [0.6 + _INCHES_A_LETTER * len(name) for name in entries]
    fitting = len(entries) if sum(lengths) < width else int(width / max(lengths))
    rows = math.ceil(len(entries) / max(fitting, 1))
    columns = math.ceil(len(entries) / rows)
    place: Any = "outside lower center"
    figure.legend(entries.values(), entries, loc=place, ncols=columns, frameon=False)
    figure.set_size_inches(width, height + 0.22 * (rows - 1))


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
