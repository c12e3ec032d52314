"""An instrument's masks, and the patterns that it records through them."""

import math
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from analysis.grid import Array
from analysis.plots import pictures

_MOST_MASKS = 24
_MOST_COLUMNS = 8
_DECADES = 6

Rows = dict[str, tuple[Array, dict[str, Any]]]


def plot_masks(
    masks: ArrayLike,
    patterns: ArrayLike | None = None,
    *,
    centered: bool = False,
    ax: Axes | None = None,
) -> Figure:
    """The amplitude and phase of each mask, over its pattern on a logarithmic scale.

    Both arrays are shaped (L, *shape), as `design.masks` and `design.patterns(z)` are. Patterns
    are drawn with zero frequency in the middle; `centered` says that they come so. Of 2-D masks
    the first 24 are drawn.
    """
    stack = np.asarray(masks)
    if stack.dtype.kind not in "biufc" or stack.ndim not in (2, 3) or not stack.size:
        raise ValueError(
            f"The masks have shape {stack.shape} and type {stack.dtype}. Pass numbers shaped "
            "(L, M) or (L, rows, columns), such as design.masks."
        )
    if not np.isfinite(stack).all():
        raise ValueError("The masks hold NaN or infinity. Set what passes no light to 0.")
    count = len(stack) if stack.ndim == 2 else min(len(stack), _MOST_MASKS)
    shown = stack[:count].astype(complex)
    circle = {"cmap": "twilight_shifted", "vmin": -np.pi, "vmax": np.pi}
    rows: Rows = {
        "amplitude": (np.abs(shown), {"cmap": "gray", "vmin": 0, "vmax": np.abs(shown).max() or 1}),
        "phase": (pictures.phase_of(shown), circle),
    }
    if patterns is not None:
        rows["pattern"] = _pattern_row(patterns, stack.shape, count, centered)
    figure = (_draw_lines if stack.ndim == 2 else _draw_images)(rows, ax)
    title = f"{len(stack)} mask{'s' * (len(stack) > 1)} of {' × '.join(map(str, stack.shape[1:]))}"
    title = title if count == len(stack) else f"the first {count} of {title}"
    return pictures.captioned(figure, ax, title, "too dark to have a phase, or a missing reading")


def _pattern_row(
    patterns: ArrayLike, shape: tuple[int, ...], count: int, centered: bool
) -> tuple[Array, dict[str, Any]]:
    given: Any = np.ma.asarray(patterns)
    if given.shape != shape or given.dtype.kind not in "iuf":
        raise ValueError(
            f"The patterns have shape {given.shape} and type {given.dtype}, and the masks shape "
            f"{shape}. Pass one real pattern for each mask, as design.patterns(z) gives them."
        )
    values = np.ma.masked_invalid(given[:count].astype(float)).filled(np.nan)
    if not centered:
        values = np.fft.fftshift(values, axes=range(1, values.ndim))
    lit = values[values > 0]
    high = lit.max() if lit.size else 1.0
    low = np.clip(np.quantile(lit, 0.02) if lit.size else 0, high / 10**_DECADES, high / 10)
    # Noise leaves readings at or under zero, which are dark and not missing.
    return values.clip(min=low), {"cmap": "inferno", "norm": LogNorm(low, high)}


def _draw_lines(rows: Rows, ax: Axes | None) -> Figure:
    """Masks of one dimension, as the lines of one picture."""
    count, length = rows["amplitude"][0].shape
    height = float(np.clip(0.6 + 0.12 * count, 1.3, 3))
    figure, grid = pictures.picture_grid(len(rows), 1, (6.5, height), ax)
    for panel, (name, (values, colours)) in zip(grid.flat, rows.items(), strict=True):
        first = -(length // 2) if name == "pattern" else 0
        extent = (first - 0.5, first + length - 0.5, count - 0.5, -0.5)
        image = pictures.show(panel, values, aspect="auto", extent=extent, **colours)
        pictures.colour_bar(panel, image, name, width=0.015)
        for axis in (panel.xaxis, panel.yaxis):
            axis.set_major_locator(ticker.MaxNLocator("auto", integer=True, min_n_ticks=1))
        panel.set(xlabel="frequency" if name == "pattern" else "entry", ylabel="mask")
    return figure


def _draw_images(rows: Rows, ax: Axes | None) -> Figure:
    """A column for each mask, in as many bands as they need."""
    count, *shape = rows["amplitude"][0].shape
    bands = math.ceil(count / _MOST_COLUMNS)
    columns = math.ceil(count / bands)
    size = pictures.panel_size(tuple(shape), 1.4 if columns > 4 else 2)
    figure, grid = pictures.picture_grid(bands * len(rows), columns, size, ax)
    for (line, column), panel in np.ndenumerate(grid):
        band, row = divmod(line, len(rows))
        if (index := band * columns + column) >= count:
            panel.remove()
            continue
        name, (values, colours) = list(rows.items())[row]
        image = pictures.show(panel, values[index], **colours)
        if row == 0:
            panel.set_title(f"mask {index}", fontsize="medium")
        if column == 0:
            panel.set_ylabel(name)
        if index == columns - 1:
            pictures.colour_bar(panel, image)
    return figure
