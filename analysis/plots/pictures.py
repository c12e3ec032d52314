"""Complex arrays as pictures: a grid of panels, and the colours of amplitude and phase."""

from __future__ import annotations

from typing import Any

import matplotlib
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties

from analysis.grid import Array
from analysis.plots import scales, style, typeset
from analysis.plots.fitting import figure_of
from analysis.plots.layout import blank_figure, font_inches

#: Under this share of the mean amplitude, a pixel's phase is mostly noise and is not drawn.
_DARK_SHARE = 0.01
#: The colour of a pixel that has no value. It is a green that none of the colour maps has.
_NO_VALUE = "#9DBFA5"
#: The width that a colour bar needs, with its labels.
_BAR_INCHES = 0.9
#: The room that text needs between pictures, in units of the font's size: for a colour bar, for a
#: title or a label, and for ticks with their label.
_BAR_ROOM = 5.5
_TITLE_ROOM = 2.2
_TICKS_ROOM = 4
#: The least side of a picture inside the user's axes, in the same units. Text shrinks to allow it.
_LEAST_SIDE = 4.5
#: A picture whose sides differ by more than this factor is stretched, or it would be a thin strip.
_MAX_ASPECT = 3
#: A scale of colours ends at this quantile, so that a few extreme pixels do not set it.
SCALE_QUANTILE = 0.995
#: A scale of phases spans at least this many radians each way, so that rounding does not show.
_MIN_PHASE_RANGE = 0.01
#: The colours of phases over the whole circle.
CYCLIC_COLOURS: dict[str, Any] = {"cmap": "twilight_shifted", "vmin": -np.pi, "vmax": np.pi}


def picture_grid(
    rows: int,
    columns: int,
    size: tuple[float, float],
    ax: Axes | None,
    bars: int = 1,
    has_ticks: bool = False,
) -> tuple[Figure, Array]:
    """Panels of `size` inches, or else inside `ax`. The last `bars` of a row have a colour bar."""
    text_room = _TICKS_ROOM if has_ticks else _TITLE_ROOM
    if ax is None:
        panel_width, panel_height = size
        width = columns * panel_width + bars * _BAR_INCHES
        height = rows * (panel_height + 0.15) + 0.6  # The additions make room for titles.
        figure = blank_figure(
            (max(width, 4), height), rows * (_LEAST_SIDE + text_room) * font_inches()
        )
        return figure, figure.subplots(rows, columns, squeeze=False)

    ax.set_axis_off()
    width, height = np.divide(ax.bbox.size, figure_of(ax).dpi)
    gaps = np.r_[text_room, np.where(np.arange(columns) < columns - bars, 0.5, _BAR_ROOM)]
    em = min(
        font_inches(),
        width / (gaps.sum() + columns * _LEAST_SIDE),
        height / (rows * (text_room + _LEAST_SIDE)),
    )
    # From here on, lengths are shares of `ax`.
    gaps *= em / width
    between = text_room * em / height
    across = (1 - gaps.sum()) / columns
    lefts = np.cumsum(gaps[:-1]) + across * np.arange(columns)
    bottoms = 1 - (np.arange(rows) + 1) / rows + (between if has_ticks else 0)
    panels = [ax.inset_axes((x, y, across, 1 / rows - between)) for y in bottoms for x in lefts]
    if em < font_inches():
        for panel in panels:
            _shrink_text(panel, 72 * em)
    return figure_of(ax), np.array(panels).reshape(rows, columns)


def _shrink_text(panel: Axes, size: float) -> None:
    """Give a panel's labels and ticks a smaller font, and spacing to match."""
    panel.tick_params(labelsize=size, pad=size / 4, length=size / 4)
    for axis in (panel.xaxis, panel.yaxis):
        axis.label.set_fontsize(size)
        axis.get_offset_text().set_fontsize(size)
        axis.labelpad = size / 4


def _shrunk_size(panel: Axes) -> float | None:
    """The size of a panel's text, if `picture_grid` has made it smaller."""
    size = float(panel.yaxis.label.get_fontsize())
    usual = FontProperties(size=matplotlib.rcParams["axes.labelsize"]).get_size_in_points()
    return size if size < usual else None


def set_title(panel: Axes, title: str) -> None:
    """Give a picture its title."""
    if size := _shrunk_size(panel):
        panel.set_title(title, fontsize=size, pad=size / 3)
    else:
        style.set_title(panel, title)


def panel_size(shape: tuple[int, ...], inches: float) -> tuple[float, float]:
    """The width and height of a panel for a picture of this shape.

    It is at most `inches` wide, and at most one and a half times that high.
    """
    ratio = float(np.clip(shape[0] / shape[1], 1 / _MAX_ASPECT, _MAX_ASPECT))
    return inches * min(1, 1.5 / ratio), inches * min(1.5, ratio)


def show(panel: Axes, values: Array, cmap: str, **options: Any) -> ScalarMappable:
    """Draw a 2-D array with square pixels, unless it is so long that they would hide it."""
    has_square_pixels = max(values.shape) <= _MAX_ASPECT * min(values.shape)
    colours = colormaps[cmap].with_extremes(bad=_NO_VALUE)
    options = {"aspect": "equal" if has_square_pixels else "auto"} | options
    panel.set(xticks=[], yticks=[])
    panel.grid(False, which="both")
    # Smoothing would average phases across the cut at pi, and blur a mask's pixels.
    return panel.imshow(values, cmap=colours, interpolation="nearest", **options)


def colour_bar(panel: Axes, image: ScalarMappable, label: str = "", width: float = 0.05) -> None:
    """A bar of a panel's own height, to its right."""
    place = panel.inset_axes((1 + 0.8 * width, 0, width, 1))
    figure_of(panel).colorbar(image, cax=place, label=label)
    place.tick_params(labelsize=style.rc_or("ytick.labelsize", "small"))
    if size := _shrunk_size(panel):
        _shrink_text(place, size)
    phases = {-np.pi: typeset.plain("−π"), 0: "0", np.pi: typeset.plain("π")}
    scales.label_ticks(place.yaxis, phases if image.get_clim() == (-np.pi, np.pi) else None)


def phase_of(values: Array) -> Array:
    """Phases in radians, and NaN where there is too little light to have one."""
    amplitude = np.abs(values)
    return np.where(amplitude > _DARK_SHARE * amplitude.mean(), np.angle(values), np.nan)


def phase_colours(phases: Array) -> dict[str, Any]:
    """A cyclic map over the whole circle, or a narrower scale that lets a weak phase show."""
    found = np.abs(phases[np.isfinite(phases)])
    limit = float(np.quantile(found, SCALE_QUANTILE)) if found.size else np.pi
    if limit > np.pi / 2:
        return CYCLIC_COLOURS
    limit = max(limit, _MIN_PHASE_RANGE)
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}


def captioned(figure: Figure, ax: Axes | None, title: str, gaps: str) -> Figure:
    """Add the title. Under a new figure, also explain any pixels that have no value, as `gaps`."""
    if ax:
        style.set_title(ax, title)
        return figure
    typeset.fix_font(figure.suptitle(title))
    if any(np.ma.is_masked(image.get_array()) for panel in figure.axes for image in panel.images):
        figure.supxlabel(f"green: {gaps}", fontsize="small", color=style.GREY)
    return figure
