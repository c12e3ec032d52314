"""One recovered signal or image, beside the truth where that is known."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from analysis.grid import Array
from analysis.plots import pictures
from analysis.plots.layout import add_legend, figure_of, new_figure

_PARTS = (("real", np.real, "#0072B2", "o"), ("imaginary", np.imag, "#D55E00", "s"))


def plot_signal(
    estimate: ArrayLike,
    truth: ArrayLike | None = None,
    *,
    shape: tuple[int, ...] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """An estimate beside the true signal, if there is one, at the best global phase.

    A vector is drawn as its real and imaginary parts, and an image as its amplitude and phase.
    A flat array is read row by row as an image of `shape`, or of the other array's shape.
    """
    guess, x = _shaped(estimate, truth, shape)
    if x is not None:
        guess = guess * np.exp(1j * np.angle(np.vdot(guess, x)))
        title = f"relative error {np.linalg.norm(guess - x) / np.linalg.norm(x):.3g}"
    else:
        title = "recovered, up to a global phase"
        if guess.ndim == 2:  # A mean phase of zero keeps the cut at pi away from a smooth image.
            guess = guess * np.exp(-1j * np.angle(guess.sum()))
    figure = (_draw_image if guess.ndim == 2 else _draw_vector)(guess, x, ax)
    return pictures.captioned(figure, ax, title, "too dark to have a phase")


def _shaped(
    estimate: ArrayLike, truth: ArrayLike | None, shape: tuple[int, ...] | None
) -> tuple[Array, Array | None]:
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
    if not (
        all(np.isfinite(values).all() for values in given) and (truth is None or given[1].any())
    ):
        raise ValueError("Both signals must be finite, and the true one must not be zero.")
    return given[0].reshape(wanted), None if truth is None else given[1].reshape(wanted)


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    """A row or a column, as MATLAB keeps a vector, is a vector."""
    return tuple(int(side) for side in shape if side != 1) or (1,)


def _draw_vector(guess: Array, x: Array | None, ax: Axes | None) -> Figure:
    panels = [ax, ax] if ax else new_figure(1, 2, sharey=True)[1]
    entries = np.arange(len(guess))
    for panel, (name, part, colour, marker) in zip(panels, _PARTS, strict=True):
        if x is not None:
            panel.plot(entries, part(x), color=colour, alpha=0.6, lw=1, label=f"true, {name} part")
        line = f"{marker}-" if x is None else marker
        size = 3 if len(guess) <= 256 else 1
        label = f"recovered, {name}"
        panel.plot(entries, part(guess), line, color=colour, ms=size, lw=0.6, label=label)
        panel.set_xlabel("entry")
    panels[0].set_ylabel("value")
    if ax:
        ax.legend(fontsize="small")
    else:
        add_legend(figure_of(panels[0]))
    return figure_of(panels[0])


def _draw_image(guess: Array, x: Array | None, ax: Axes | None) -> Figure:
    images = {"recovered": guess} if x is None else {"recovered": guess, "true": x}
    size = pictures.panel_size(guess.shape, 2.7)
    figure, grid = pictures.picture_grid(*((1, 2) if x is None else (2, 3)), size, ax, bars=2)
    amplitudes, phases = grid.T if x is None else grid
    # The truth sets the scales, so that a wild estimate cannot wash it out.
    last = list(images.values())[-1]
    greys = {"cmap": "gray", "vmin": 0, "vmax": np.abs(last).max() or 1}
    hues = pictures.phase_colours(pictures.phase_of(last))
    for name, panels, part, colours in (
        ("amplitude", amplitudes, np.abs, greys),
        ("phase", phases, pictures.phase_of, hues),
    ):
        for panel, (which, image) in zip(panels, images.items(), strict=False):
            drawn = pictures.show(panel, part(image), **colours)
            panel.set_title(f"{which} {name}", fontsize="medium")
        pictures.colour_bar(panels[len(images) - 1], drawn, "radians" * (name == "phase"))
    if x is not None:
        turn = np.where(np.isnan(pictures.phase_of(x)), np.nan, np.angle(guess * x.conj()))
        for name, panel, difference in (
            ("amplitude", amplitudes[2], np.abs(guess) - np.abs(x)),
            ("phase", phases[2], turn),
        ):
            reach = np.nanquantile(np.abs(difference), 0.995) or 1
            drawn = pictures.show(panel, difference, "RdBu_r", vmin=-reach, vmax=reach)
            pictures.colour_bar(panel, drawn, "radians" * (name == "phase"))
            panel.set_title(f"error in {name}", fontsize="medium")
    return figure
