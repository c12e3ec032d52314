"""One recovered signal or image, beside the truth where that is known."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from analysis.grid import Array
from analysis.plots import given_axes, pictures, style, typeset
from analysis.plots.fitting import figure_of
from analysis.plots.layout import add_legend, new_figure, printable

#: A vector with more entries gets smaller markers, or they would overlap.
_MAX_LARGE_MARKERS = 256
#: The name, function, colour and marker of each of the two panels of a vector.
_COMPONENTS = (("real", np.real, "#0072B2", "o"), ("imaginary", np.imag, "#D55E00", "s"))


@printable
def plot_signal(
    estimate: ArrayLike,
    truth: ArrayLike | None = None,
    *,
    shape: tuple[int, ...] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw an estimate, beside the true signal if that is known.

    A vector is drawn as its real and imaginary parts, and an image as its amplitude and phase. With
    a truth, the estimate is first turned to the global phase that matches it best.

    Parameters
    ----------
    estimate : array_like of shape (M,) or (rows, columns)
        The recovered signal, such as ``estimate.x``.
    truth : array_like of shape (M,) or (rows, columns), optional
        The true signal, which must not be zero.
    shape : tuple of int, optional
        The shape of the image, into which a flat array is read row by row. By default a flat array
        takes the shape of the other array.
    ax : Axes, optional
        The Matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Figure
        The figure. A new one is unknown to pyplot, so it needs no display and no closing.

    Raises
    ------
    ValueError
        If the arrays are not finite numbers, their shapes do not agree, or the truth is zero.

    Examples
    --------
    >>> plot_signal([1.1j, -2.2], truth=[1, 2j]).get_suptitle()
    'relative error 0.1'
    """
    recovered, x = _checked_arrays(estimate, truth, shape)
    if x is not None:
        recovered = recovered * np.exp(1j * np.angle(np.vdot(recovered, x)))
        error = float(np.linalg.norm(recovered - x) / np.linalg.norm(x))
        title = f"relative error {typeset.number(error, digits=3)}"
    else:
        title = "recovered, up to a global phase"
        if recovered.ndim == 2:
            # A mean phase of zero keeps the cut at pi away from a smooth image.
            recovered = recovered * np.exp(-1j * np.angle(recovered.sum()))
    figure = (
        _draw_image(recovered, x, ax) if recovered.ndim == 2 else _draw_vector(recovered, x, ax)
    )
    return pictures.captioned(figure, ax, title, "too dark to have a phase")


def _checked_arrays(
    estimate: ArrayLike, truth: ArrayLike | None, shape: tuple[int, ...] | None
) -> tuple[Array, Array | None]:
    """Check the estimate and any truth, and return them as complex arrays of one shape."""
    try:
        given = [np.asarray(values, complex) for values in (estimate, truth) if values is not None]
    except (TypeError, ValueError):
        raise ValueError("A signal must be an array of numbers, such as estimate.x.") from None
    if estimate is None:
        raise ValueError("There is no estimate to draw: the solver gave none.")
    shapes = [_squeezed(values.shape) for values in given]
    wanted = max(shapes, key=len) if shape is None else _squeezed(tuple(np.atleast_1d(shape)))
    size = math.prod(wanted)
    if len(wanted) > 2 or not size or any(found not in (wanted, (size,)) for found in shapes):
        named = zip(("The estimate has shape", "the truth"), given, strict=False)
        found = " and ".join(f"{name} {values.shape}" for name, values in named)
        asked = "" if shape is None else f", with shape={shape}"
        raise ValueError(f"{found}{asked}. Pass vectors of one length, or images of one shape.")
    is_finite = all(np.isfinite(values).all() for values in given)
    if not is_finite or (truth is not None and not given[1].any()):
        raise ValueError("Both signals must be finite, and the true one must not be zero.")
    return given[0].reshape(wanted), None if truth is None else given[1].reshape(wanted)


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    """A shape without its sides of length 1, since MATLAB keeps a vector as a row or a column."""
    return tuple(int(side) for side in shape if side != 1) or (1,)


def _draw_vector(recovered: Array, x: Array | None, ax: Axes | None) -> Figure:
    """Draw the real and imaginary parts of an estimate, and of the truth x if there is one."""
    panels = [ax, ax] if ax else new_figure(1, 2, sharey=True)[1]
    entries = np.arange(len(recovered))
    for panel, (name, component, colour, marker) in zip(panels, _COMPONENTS, strict=True):
        if x is not None:
            panel.plot(
                entries,
                component(x),
                color=colour,
                alpha=0.6,
                lw=style.thin_width(),
                label=f"true, {name} part",
            )
        line = f"{marker}-" if x is None else marker
        size = style.marker_size(1 if len(recovered) <= _MAX_LARGE_MARKERS else 0.3)
        label = f"recovered, {name}"
        panel.plot(
            entries,
            component(recovered),
            line,
            color=colour,
            ms=size,
            lw=style.line_width(0.4),
            label=label,
        )
        panel.set_xlabel("entry")
    panels[0].set_ylabel("value")
    if ax:
        given_axes.add_legend(ax)
    else:
        add_legend(figure_of(panels[0]))
    return figure_of(panels[0])


def _draw_image(recovered: Array, x: Array | None, ax: Axes | None) -> Figure:
    """Draw an image's amplitude and phase. With a truth x, add its own and the errors in both."""
    size = pictures.panel_size(recovered.shape, inches=2.7)
    if x is None:
        images = {"recovered": recovered}
        figure, grid = pictures.picture_grid(1, 2, size, ax, bars=2)
        amplitude_panels, phase_panels = grid.T
    else:
        images = {"recovered": recovered, "true": x}
        figure, grid = pictures.picture_grid(2, 3, size, ax, bars=2)
        amplitude_panels, phase_panels = grid

    # The truth sets the scales, so that a very wrong estimate cannot hide its features.
    reference = recovered if x is None else x
    greys = {"cmap": "gray", "vmin": 0, "vmax": np.abs(reference).max() or 1}
    amplitudes = {f"{name} amplitude": np.abs(image) for name, image in images.items()}
    _draw_row(amplitude_panels, amplitudes, greys, unit="")
    hues = pictures.phase_colours(pictures.phase_of(reference))
    phases = {f"{name} phase": pictures.phase_of(image) for name, image in images.items()}
    _draw_row(phase_panels, phases, hues, unit="radians")

    if x is not None:
        _draw_difference(amplitude_panels[-1], "amplitude", np.abs(recovered) - np.abs(x), unit="")
        phase_error = np.where(
            np.isnan(pictures.phase_of(x)), np.nan, np.angle(recovered * x.conj())
        )
        _draw_difference(phase_panels[-1], "phase", phase_error, unit="radians")
    return figure


def _draw_row(panels: Array, images: dict[str, Array], colours: dict[str, Any], unit: str) -> None:
    """Draw images under their titles in the first panels, with one colour bar after the last."""
    for panel, (title, values) in zip(panels, images.items(), strict=False):
        drawn = pictures.show(panel, values, **colours)
        pictures.set_title(panel, title)
    pictures.colour_bar(panels[len(images) - 1], drawn, unit)


def _draw_difference(panel: Axes, name: str, difference: Array, unit: str) -> None:
    """Draw an error on a scale that is symmetric about zero."""
    limit = np.nanquantile(np.abs(difference), pictures.SCALE_QUANTILE) or 1
    drawn = pictures.show(panel, difference, "RdBu_r", vmin=-limit, vmax=limit)
    pictures.colour_bar(panel, drawn, unit)
    pictures.set_title(panel, f"error in {name}")
