"""An instrument's masks, and the patterns that it records through them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from analysis.grid import Array, counted
from analysis.plots import pictures, style, typeset
from analysis.plots.layout import font_inches, printable

#: The most 2-D masks that are drawn, and the most in a row. With more, each is too small to read.
_MAX_MASKS = 24
_MAX_COLUMNS = 8
#: The least width of a column, in units of the font's size. It holds a title such as "mask 23".
_LEAST_COLUMN = 4.5
#: The scale of the patterns starts at this quantile of the positive readings, so that a few nearly
#: dark pixels do not stretch it. It spans from one decade up to `_MAX_DECADES`.
_DARKEST_QUANTILE = 0.02
_MAX_DECADES = 6

#: For each row of pictures, by name: its values, shaped (mask, *shape), and the options of `show`.
Rows = dict[str, tuple[Array, dict[str, Any]]]


@printable
def plot_masks(
    masks: ArrayLike,
    patterns: ArrayLike | None = None,
    *,
    centered: bool = False,
    ax: Axes | None = None,
) -> Figure:
    """Draw the amplitude and phase of each mask, and its pattern on a logarithmic scale.

    Of 2-D masks, only the first 24 are drawn. Green marks a pixel that is too dark to have a
    phase, or a missing reading.

    Parameters
    ----------
    masks : array_like of shape (L, M) or (L, rows, columns)
        The L complex masks, such as ``design.masks``.
    patterns : array_like of the same shape, optional
        The real intensities recorded through each mask, such as ``design.patterns(z)``. NaN or a
        masked entry is a missing reading. They are drawn with zero frequency in the middle.
    centered : bool, default False
        Whether `patterns` already has zero frequency in the middle, and not first as an FFT does.
    ax : Axes, optional
        The Matplotlib axes inside which to draw. By default a new figure is made.

    Returns
    -------
    Figure
        The figure. A new one is unknown to pyplot, so it needs no display and no closing.

    Raises
    ------
    ValueError
        If the masks are not finite numbers of such a shape, or the patterns do not match them.

    Examples
    --------
    >>> plot_masks([[1, 1, 1], [1, -1, 1j]]).get_suptitle()
    '2 masks of 3'
    """
    stack = np.asarray(masks)
    if stack.dtype.kind not in "biufc" or stack.ndim not in (2, 3) or not stack.size:
        raise ValueError(
            f"The masks have shape {stack.shape} and type {stack.dtype}. Pass numbers shaped "
            "(L, M) or (L, rows, columns), such as design.masks."
        )
    if not np.isfinite(stack).all():
        raise ValueError("The masks hold NaN or infinity. Set what passes no light to 0.")
    count = len(stack) if stack.ndim == 2 else min(len(stack), _MAX_MASKS)
    shown = stack[:count].astype(complex)
    rows: Rows = {
        "amplitude": (np.abs(shown), {"cmap": "gray", "vmin": 0, "vmax": np.abs(shown).max() or 1}),
        "phase": (pictures.phase_of(shown), pictures.CYCLIC_COLOURS),
    }
    if patterns is not None:
        rows["pattern"] = _pattern_row(patterns, stack.shape, count, centered)
    figure = _draw_lines(rows, ax) if stack.ndim == 2 else _draw_images(rows, ax)
    sides = " × ".join(map(str, stack.shape[1:]))
    title = f"{counted(len(stack), 'mask', number_format='d')} of {sides}"
    if count < len(stack):
        title = f"the first {count} of {title}"
    gaps = "too dark to have a phase, or a missing reading"
    return pictures.captioned(figure, ax, typeset.plain(title), gaps)


def _pattern_row(
    patterns: ArrayLike, shape: tuple[int, ...], count: int, centered: bool
) -> tuple[Array, dict[str, Any]]:
    """Check the patterns against the masks' shape, and give the first `count` as a row."""
    given: Any = np.ma.asarray(patterns)
    if given.shape != shape or given.dtype.kind not in "iuf":
        raise ValueError(
            f"The patterns have shape {given.shape} and type {given.dtype}, and the masks shape "
            f"{shape}. Pass one real pattern for each mask, as design.patterns(z) gives them."
        )
    values = np.ma.masked_invalid(given[:count].astype(float)).filled(np.nan)
    if not centered:
        values = np.fft.fftshift(values, axes=range(1, values.ndim))
    positive = values[values > 0]
    high = positive.max() if positive.size else 1.0
    darkest = np.quantile(positive, _DARKEST_QUANTILE) if positive.size else 0
    low = np.clip(darkest, high / 10**_MAX_DECADES, high / 10)
    # Noise leaves readings at or under zero, which are dark and not missing.
    return values.clip(min=low), {"cmap": "inferno", "norm": LogNorm(low, high)}


def _draw_lines(rows: Rows, ax: Axes | None) -> Figure:
    """Masks of one dimension, as the lines of one picture."""
    amplitudes, _ = rows["amplitude"]
    count, length = amplitudes.shape
    height = float(np.clip(0.6 + 0.12 * count, 1.3, 3))
    figure, grid = pictures.picture_grid(len(rows), 1, (6.5, height), ax, has_ticks=True)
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
    """Draw a column of pictures for each 2-D mask. Many columns wrap into several bands."""
    amplitudes, _ = rows["amplitude"]
    count, *shape = amplitudes.shape
    # One column's room goes to the labels and the colour bar.
    width = style.rc_or("figure.figsize", [np.inf])[0] if ax is None else np.inf
    room = np.clip(width / (_LEAST_COLUMN * font_inches()) - 1, 1, _MAX_COLUMNS)
    bands = math.ceil(count / int(room))
    columns = math.ceil(count / bands)
    size = pictures.panel_size(tuple(shape), 1.4 if columns > 4 else 2)
    figure, grid = pictures.picture_grid(bands * len(rows), columns, size, ax)
    for (line, column), panel in np.ndenumerate(grid):
        band, row = divmod(line, len(rows))
        index = band * columns + column
        if index >= count:
            panel.remove()
            continue
        name, (values, colours) = list(rows.items())[row]
        image = pictures.show(panel, values[index], **colours)
        if row == 0:
            pictures.set_title(panel, f"mask {index}")
        if column == 0:
            panel.set_ylabel(name)
        if index == columns - 1:
            pictures.colour_bar(panel, image)
    return figure
