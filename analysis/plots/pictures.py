"""Complex arrays as pictures: a grid of panels, and the colours of amplitude and phase."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from analysis.grid import Array
from analysis.plots.layout import blank_figure, figure_of

_DARK = 0.01  # Under this share of the usual amplitude, a phase means nothing.
_NO_VALUE = "#9DBFA5"  # In none of the colour maps.
_BAR_INCHES = 0.9


def picture_grid(
    rows: int, columns: int, size: tuple[float, float], ax: Axes | None, bars: int = 1
) -> tuple[Figure, Array]:
    """Panels of `size` inches with room for `bars` colour bars a row, or else inside `ax`."""
    if ax is None:
        width, height = columns * size[0] + bars * _BAR_INCHES, rows * (size[1] + 0.15) + 0.6
        figure = blank_figure(max(width, 4), height)
        return figure, figure.subplots(rows, columns, squeeze=False)
    ax.set_axis_off()
    corners = [(k / columns, 1 - (j + 1) / rows) for j in range(rows) for k in range(columns)]
    panels = [ax.inset_axes((*corner, 0.8 / columns, 0.8 / rows)) for corner in corners]
    return figure_of(ax), np.array(panels).reshape(rows, columns)


def panel_size(shape: tuple[int, ...], inches: float) -> tuple[float, float]:
    """The width and height of a picture of this shape, within a square."""
    ratio = float(np.clip(shape[0] / shape[1], 1 / 3, 3))
    return inches * min(1, 1.5 / ratio), inches * min(1.5, ratio)


def show(panel: Axes, values: Array, cmap: str, **options: Any) -> ScalarMappable:
    """Draw a 2-D array with square pixels, unless it is so long that they would hide it."""
    squat = max(values.shape) <= 3 * min(values.shape)
    colours = colormaps[cmap].with_extremes(bad=_NO_VALUE)
    options = {"aspect": "equal" if squat else "auto"} | options
    panel.set(xticks=[], yticks=[])
    # To smooth would average phases across the cut at pi, and blur a mask's pixels.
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
    return np.where(amplitude > _DARK * amplitude.mean(), np.angle(values), np.nan)


def phase_colours(phases: Array) -> dict[str, Any]:
    """A cyclic map over the whole circle, or a narrower scale that lets a weak phase show."""
    found = np.abs(phases[np.isfinite(phases)])
    reach = float(np.quantile(found, 0.995)) if found.size else np.pi
    if reach > np.pi / 2:
        return {"cmap": "twilight_shifted", "vmin": -np.pi, "vmax": np.pi}
    reach = max(reach, 0.01)  # Round-off is no feature of the signal.
    return {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}


def captioned(figure: Figure, ax: Axes | None, title: str, gaps: str) -> Figure:
    """Give the title, and under a figure of our own say what any pixels without a value are."""
    if ax:
        ax.set_title(title)
        return figure
    figure.suptitle(title)
    if any(np.ma.is_masked(image.get_array()) for panel in figure.axes for image in panel.images):
        figure.supxlabel(f"green: {gaps}", fontsize="small", color="#555555")
    return figure
