"""Complex arrays as pictures: a grid of panels, and the colours of amplitude and phase."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from analysis.grid import Array
from analysis.plots.layout import blank_figure, figure_of
from analysis.plots.style import GREY

#: Under this share of the mean amplitude, a pixel's phase is mostly noise and is not drawn.
_DARK_SHARE = 0.01
#: The colour of a pixel that has no value. It is a green that none of the colour maps has.
_NO_VALUE = "#9DBFA5"
#: The width that a colour bar needs, with its labels.
_BAR_INCHES = 0.9
#: A picture whose sides differ by more than this factor is stretched, or it would be a thin strip.
_MAX_ASPECT = 3
#: A scale of colours ends at this quantile, so that a few extreme pixels do not set it.
SCALE_QUANTILE = 0.995
#: A scale of phases spans at least this many radians each way, so that rounding does not show.
_MIN_PHASE_RANGE = 0.01
#: The colours of phases over the whole circle.
CYCLIC_COLOURS: dict[str, Any] = {"cmap": "twilight_shifted", "vmin": -np.pi, "vmax": np.pi}


def picture_grid(
    rows: int, columns: int, size: tuple[float, float], ax: Axes | None, bars: int = 1
) -> tuple[Figure, Array]:
    """Panels of `size` inches with room for `bars` colour bars a row, or else inside `ax`."""
    if ax is None:
        panel_width, panel_height = size
        width = columns * panel_width + bars * _BAR_INCHES
        height = rows * (panel_height + 0.15) + 0.6  # The additions make room for titles.
        figure = blank_figure(max(width, 4), height)
        return figure, figure.subplots(rows, columns, squeeze=False)
    ax.set_axis_off()
    corners = [(k / columns, 1 - (j + 1) / rows) for j in range(rows) for k in range(columns)]
    panels = [ax.inset_axes((*corner, 0.8 / columns, 0.8 / rows)) for corner in corners]
    return figure_of(ax), np.array(panels).reshape(rows, columns)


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
    # Smoothing would average phases across the cut at pi, and blur a mask's pixels.
    return panel.imshow(values, cmap=colours, interpolation="nearest", **options)


def colour_bar(panel: Axes, image: ScalarMappable, label: str = "", width: float = 0.05) -> None:
    """A bar of a panel's own height, to its right."""
    place = panel.inset_axes((1 + 0.8 * width, 0, width, 1))
    bar = figure_of(panel).colorbar(image, cax=place, label=label)
    place.tick_params(labelsize="small")
    if image.get_clim() == (-np.pi, np.pi):
        bar.set_ticks([-np.pi, 0, np.pi], labels=["−π", "0", "π"])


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
        ax.set_title(title)
        return figure
    figure.suptitle(title)
    if any(np.ma.is_masked(image.get_array()) for panel in figure.axes for image in panel.images):
        figure.supxlabel(f"green: {gaps}", fontsize="small", color=GREY)
    return figure
