"""Fit labels, titles and legends into the room that a small figure has for them.

Lengths are in pixels at the figure's resolution. Text is first broken into lines, and made smaller
only if that is not enough.
"""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text

from analysis.plots import typeset
from analysis.plots.scales import Names
from analysis.plots.style import NOTE

#: Smaller text cannot be read in print, and journals refuse it.
_MIN_FONT_SIZE = 5
#: A label of more lines would take the room of its panel.
_MAX_LINES = 3
#: How far a label may reach past each end of its panel, in units of its font's size.
_OVERHANG = 1.5
#: The height of a line of text, in the same units.
_LINE_HEIGHT = 1.2
#: The shares of its font's size at which a legend is tried, once its spacing has been tightened.
_LEGEND_SCALES = (1, 0.9, 0.8, 0.7, 0.6, 0.5)
#: The spacing of a tight legend. A shorter handle would not show a line's dashes.
_TIGHT_SPACING = {
    "handlelength": 1.8,
    "handletextpad": 0.4,
    "columnspacing": 1,
    "labelspacing": 0.25,
}
#: Where a line may break: not beside an operator, nor before a last word as short as a symbol.
_BETWEEN_WORDS = r"(?<![=<>−×])\s(?![=<>−×]|\S{1,3}$)"
#: A row of names is tilted by the first of these angles at which they do not touch.
_TILTS = (25, 45, 90)
#: A tilted name may be as long as this share of the figure's shorter side.
_MAX_NAME_SHARE = 0.5


@dataclass(frozen=True)
class LegendPlan:
    """The labels and the keyword arguments of a legend, its size, and whether that is as asked."""

    labels: list[str]
    options: dict[str, Any]
    width: float
    height: float
    fits: bool


def figure_of(ax: Axes) -> Figure:
    """The whole figure that holds these axes."""
    figure = ax.figure.figure  # The second step leads out of a subfigure.
    assert isinstance(figure, Figure)
    return figure


def renderer_for(figure: Figure) -> RendererAgg:
    """A renderer that only measures, so that the figure needs no canvas."""
    return RendererAgg(1, 1, figure.dpi)


def with_insets(panels: Iterable[Axes]) -> list[Axes]:
    """These axes, and all that lie inside them."""
    return [
        found
        for ax in panels
        for found in [ax, *with_insets(c for c in ax.get_children() if isinstance(c, Axes))]
    ]


def titles_and_notes(ax: Axes) -> list[Text]:
    """A panel's titles, wherever the rcParams put them, and the texts inside it."""
    return [child for child in ax.get_children() if isinstance(child, Text)]


def fit_panels(figure: Figure, panels: Iterable[Axes]) -> bool:
    """Fit the texts of panels that have been laid out. Return whether any has changed."""
    changed = False
    everything = with_insets(figure.axes)
    for ax in everything:
        # Insets and square pictures get their places only when they are drawn.
        locator = ax.get_axes_locator()
        ax.apply_aspect(locator(ax, renderer_for(figure)) if locator is not None else None)
    for ax in with_insets(panels):
        others = [other for other in everything if other.axison and other is not ax]
        for text in [*titles_and_notes(ax), ax.xaxis.label, ax.yaxis.label]:
            if text.get_text() and (text not in ax.texts or text.get_gid() == NOTE):
                side = int(text is ax.yaxis.label)
                is_centred = text.get_horizontalalignment() == "center" and text not in ax.texts
                room = _room(ax, others, side, text) if is_centred else ax.bbox.size[side]
                changed |= fit_text(figure, text, room)
        if isinstance(ax.xaxis.get_major_formatter(), Names):
            changed |= _fit_names(figure, ax)
    return changed


def fit_text(figure: Figure, text: Text, room: float) -> bool:
    """Make a text no longer than `room`. Return whether it has changed."""
    before = text.get_text(), text.get_fontsize()
    if _width(figure, text, before[0]) <= room:
        return False
    size = float(text.get_fontsize())
    while True:
        lines = _wrapped(figure, text, before[0], room)
        fits = _width(figure, text, lines) <= room and lines.count("\n") < _MAX_LINES
        if fits or size <= _MIN_FONT_SIZE:
            break
        size = max(_MIN_FONT_SIZE, 0.9 * size)
        text.set_fontsize(size)
    text.set_text(lines)
    return before != (lines, size)


def plan_legend(
    figure: Figure,
    labels: Sequence[str],
    font_size: float | str,
    room: tuple[float, float],
    max_columns: int | None = None,
) -> LegendPlan:
    """The legend with the largest text and the fewest rows that has this width and height."""
    rc: Any = matplotlib.rcParams
    usual = {name: rc[f"legend.{name}"] for name in _TIGHT_SPACING}
    tight = {name: min(usual[name], value) for name, value in _TIGHT_SPACING.items()}
    full_size = FontProperties(size=font_size).get_size_in_points()
    sizes = [max(scale * full_size, min(full_size, _MIN_FONT_SIZE)) for scale in _LEGEND_SCALES]
    for size, spacing in [(full_size, usual), *((size, tight) for size in dict.fromkeys(sizes))]:
        em = size * figure.dpi / 72
        border = 2 * rc["legend.borderpad"] * em
        handle = (spacing["handlelength"] + spacing["handletextpad"]) * em
        texts, widths = [], []
        for label in labels:
            sample = Text(text=label, fontsize=size)
            typeset.fix_font(sample)
            lines = _wrapped(figure, sample, sample.get_text(), room[0] - border - handle)
            # A legend that is made from these labels rewrites them for itself if TeX cannot.
            texts.append(lines if sample.get_text() == label else label)
            widths.append(handle + _width(figure, sample, lines))
        heights = [
            (_LINE_HEIGHT * t.count("\n") + 1.1 + spacing["labelspacing"]) * em for t in texts
        ]

        most = min(max_columns or len(labels), len(labels))
        counts = {math.ceil(len(labels) / math.ceil(len(labels) / n)) for n in range(1, most + 1)}
        for count in sorted(counts, reverse=True):
            columns = np.array_split(np.arange(len(labels)), count)
            width = border + (count - 1) * spacing["columnspacing"] * em
            width += sum(max(widths[k] for k in column) for column in columns)
            if width <= room[0]:
                break
        height = border + max(sum(heights[k] for k in column) for column in columns)
        fits = width <= room[0] and height <= room[1]
        if fits:
            break
    options = {"ncols": count, "fontsize": size, **spacing}
    options["markerscale"] = rc["legend.markerscale"] * size / full_size
    return LegendPlan(texts, options, width, height, fits)


def _room(ax: Axes, others: list[Axes], side: int, text: Text) -> float:
    """The length that a text may have, in the middle of a panel's width (0) or height (1)."""
    figure = figure_of(ax)
    box = ax.bbox.get_points()
    start, end = box[:, side]
    em = float(text.get_fontsize()) * figure.dpi / 72
    gaps = [_OVERHANG * em, start - 1, figure.bbox.size[side] - end - 1]
    for other in others:
        corners = other.bbox.get_points()
        is_in_line = (
            corners[0, 1 - side] < box[1, 1 - side] and box[0, 1 - side] < corners[1, 1 - side]
        )
        gap = max(corners[0, side] - end, start - corners[1, side])
        # A colour bar has no text on this side, so a title may reach over it.
        has_text = other.get_title() or (other.get_ylabel() if side else other.get_xlabel())
        if is_in_line and gap >= 0 and has_text:
            gaps.append((gap - em / 2) / 2)
    return float(end - start + 2 * min(gaps))


def _fit_names(figure: Figure, ax: Axes) -> bool:
    """Tilt a row of names until they do not touch, and shrink them if they are very long."""
    names = ax.get_xticklabels()
    if not names:
        return False
    before = names[0].get_rotation(), names[0].get_fontsize()
    angle, size = before[0], float(before[1])
    longest = max(_width(figure, name, name.get_text()) for name in names)
    spacing = ax.bbox.width / len(names)
    em = size * figure.dpi / 72
    if not angle and longest + em / 2 <= spacing:
        return False
    scale = min(1, _MAX_NAME_SHARE * min(figure.bbox.size) / longest, spacing / (_LINE_HEIGHT * em))
    if scale < 0.98:
        size = max(min(size, _MIN_FONT_SIZE), size * scale)
    needed = _LINE_HEIGHT * size * figure.dpi / 72
    tilts = [tilt for tilt in _TILTS if spacing * math.sin(math.radians(tilt)) >= needed]
    angle = max(angle, min(tilts, default=90))
    for name in names:
        name.set(rotation=angle, fontsize=size, ha="right", rotation_mode="anchor")
        if angle == 90:
            name.set_verticalalignment("center")
    return before != (angle, size)


def _width(figure: Figure, like: Text, string: str) -> float:
    """The width of a string in the font of a text."""
    if not typeset.can_measure():
        return 0.0
    sample = Text(text=string, fontproperties=like.get_fontproperties(), usetex=like.get_usetex())
    sample.set_figure(figure)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # Drawing the text reports that.
        return sample.get_window_extent(renderer_for(figure)).width


def _wrapped(figure: Figure, like: Text, string: str, room: float) -> str:
    """A string in lines that fit the room, if its words do. Phrases stay whole where they fit."""
    if _width(figure, like, string) <= room:
        return string
    lines: list[str] = []
    for phrase in _split(string, r"(?<=[,:])\s|\s(?=\()"):
        is_short = _width(figure, like, phrase) <= room
        for word in [phrase] if is_short else _split(phrase, _BETWEEN_WORDS):
            if lines and _width(figure, like, f"{lines[-1]} {word}") <= room:
                lines[-1] += f" {word}"
            else:
                lines.append(word)
    return "\n".join(lines)


def _split(string: str, pattern: str) -> list[str]:
    """Split a string at a pattern of one space, but never inside mathematics or braces."""
    pieces, start = [], 0
    for found in re.finditer(pattern, string):
        before = re.sub(r"\\.", "", string[: found.start()] + " ")
        is_closed = before.count("$") % 2 == 0 and before.count("{") == before.count("}")
        if is_closed and string[start : found.start()].strip():
            pieces.append(string[start : found.start()])
            start = found.end()
    return [piece.replace("\n", " ") for piece in [*pieces, string[start:]]]
