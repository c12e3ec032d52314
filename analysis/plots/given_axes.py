"""Finish a plot that was drawn on the user's axes: its legend, and the room for its labels."""

from __future__ import annotations

import warnings
import weakref
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine, TightLayoutEngine
from matplotlib.legend import Legend
from matplotlib.path import Path
from matplotlib.transforms import Bbox, BboxBase, offset_copy

from analysis.plots import fitting, style, typeset

#: Fitting a text moves the panels, after which another may not fit. This many rounds settle it.
_ROUNDS = 4
#: To lay out a figure with more axes again and again, for each plot in it, would take minutes.
_MAX_REFITTED_AXES = 4
#: A figure that is wider, and has no layout engine, is not rearranged for the sake of a legend.
_MAX_SMALL_INCHES = 5
#: A legend inside a panel may take this share of its height, and one below it this share.
_INSIDE_SHARE = 0.6
_BELOW_SHARE = 0.45
#: A legend goes below its panel rather than shrink by more than this to stay inside.
_MIN_INSIDE_SCALE = 0.85
#: The margin of a figure that is rearranged, in units of the font's size.
_PAD = 0.4

#: The axes that we drew on and the legends that we made, since a later plot in the same figure
#: changes their room, and the figures whose margins we have set.
_OURS: weakref.WeakSet[Axes | Legend | Figure] = weakref.WeakSet()
#: For each of those axes, the labels with which its legend begins.
_ORDERS: weakref.WeakKeyDictionary[Axes, list[str]] = weakref.WeakKeyDictionary()


def add_legend(ax: Axes, order: Sequence[str] = ()) -> None:
    """Give axes a legend that begins with the labels in `order`. `fit` may move or shrink it."""
    _ORDERS[ax] = [*_ORDERS.get(ax, ()), *order]
    handles, labels = style.legend_entries([ax], _ORDERS[ax])
    if handles:
        _OURS.add(ax.legend(handles, labels, fontsize=style.rc_or("legend.fontsize", "small")))


def fit(figure: Figure, drawn: list[Axes]) -> None:
    """Fit the texts and legends of the axes just drawn on, and of earlier ones in their figure."""
    _OURS.update(drawn)
    if not typeset.can_measure():
        return
    if len(figure.axes) > _MAX_REFITTED_AXES:
        # The panels are fitted once, in the places that they have now.
        _fit_once(figure, drawn)
        if not _has_engine(figure):
            _lay_out(figure, drawn)
        return
    panels = [ax for ax in figure.axes if ax in _OURS]
    panels += [ax for ax in drawn if ax not in panels]  # An inset is not among a figure's axes.
    for _ in range(_ROUNDS):
        _lay_out(figure, panels)
        if not _fit_once(figure, panels):
            return
    _lay_out(figure, panels)


def _fit_once(figure: Figure, panels: list[Axes]) -> bool:
    """Fit texts and legends to the panels as they lie. Return whether they need a new layout."""
    changes = [fitting.fit_panels(figure, panels), *map(_place_legend, panels)]
    return any(changes)


def _has_engine(figure: Figure) -> bool:
    """Whether the figure makes room for its labels whenever it is drawn."""
    return isinstance(figure.get_layout_engine(), ConstrainedLayoutEngine | TightLayoutEngine)


def _may_rearrange(figure: Figure) -> bool:
    """Whether a figure is a grid of panels, with margins that the user has not chosen."""
    rc = {
        str(name): value for name, value in matplotlib.rcParams.find_all("figure.subplot").items()
    }
    is_untouched = all(getattr(figure.subplotpars, k.split(".")[-1]) == v for k, v in rc.items())
    is_grid = all(ax.get_subplotspec() and ax.figure is figure for ax in figure.axes)
    return is_grid and (is_untouched or figure in _OURS)


def _lay_out(figure: Figure, panels: list[Axes]) -> None:
    """Run the figure's layout engine. Without one, set its margins if a label has no room."""
    # A legend that is too large for the inside of its panel would squeeze the panel to nothing.
    legends = [ax.get_legend() for ax in panels]
    inside = [legend for legend in legends if legend in _OURS and legend and not _is_below(legend)]
    for legend in inside:
        legend.set_in_layout(False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # Drawing the figure reports what is left.
        if _has_engine(figure) and (engine := figure.get_layout_engine()):
            engine.execute(figure)
        elif _may_rearrange(figure):
            # One pass leaves a colour bar's label short of room.
            for _ in range(_ROUNDS):
                if not _is_crowded(figure, panels):
                    break
                TightLayoutEngine(pad=_PAD).execute(figure)
                _OURS.add(figure)
    for legend in inside:
        legend.set_in_layout(True)


def _is_crowded(figure: Figure, panels: list[Axes]) -> bool:
    """Whether the labels of one of these panels leave the figure, or reach another panel's."""
    renderer = fitting.renderer_for(figure)
    boxes = {ax: ax.get_tightbbox(renderer, for_layout_only=True) for ax in figure.axes}
    for ax in panels:
        if box := boxes.get(ax):
            others = [
                b for other, b in boxes.items() if b and not other.bbox.fully_overlaps(ax.bbox)
            ]
            if not _holds(figure.bbox, box) or box.count_overlaps(others):
                return True
    return False


def _place_legend(ax: Axes) -> bool:
    """Put our legend where it fits and hides no curve. Return whether it needs a new layout."""
    legend = ax.get_legend()
    if legend is None or legend not in _OURS:
        return False
    figure = fitting.figure_of(ax)
    renderer = fitting.renderer_for(figure)
    can_move = ax.get_subplotspec() is not None and (_has_engine(figure) or _may_rearrange(figure))
    is_large = not _has_engine(figure) and figure.get_figwidth() > _MAX_SMALL_INCHES
    may_hide = not can_move or is_large or matplotlib.rcParams["legend.loc"] != "best"
    handles, labels = style.legend_entries([ax], _ORDERS.get(ax, ()))
    if not handles:
        return False
    font_size = style.rc_or("legend.fontsize", "small")

    def remake(plan: fitting.LegendPlan, **place: Any) -> Legend:
        made = ax.legend(handles, plan.labels, **plan.options, **place)
        for text in made.get_texts():
            typeset.fix_font(text)
        _OURS.add(made)
        return made

    def is_well_inside(legend: Legend) -> bool:
        box = legend.get_window_extent(renderer)
        return _holds(ax.bbox, box) and (may_hide or not _hides_data(ax, box))

    em = legend.prop.get_size_in_points() * figure.dpi / 72
    if not _is_below(legend):
        if is_well_inside(legend):
            return False
        room = (ax.bbox.width - em, ax.bbox.height * (_INSIDE_SHARE if can_move else 0.9))
        plan = fitting.plan_legend(figure, labels, font_size, room, 1 if can_move else None)
        is_legible = (
            plan.options["fontsize"] >= _MIN_INSIDE_SCALE * legend.prop.get_size_in_points()
        )
        if not can_move:
            remake(plan)
            return False
        if plan.fits and is_legible and is_well_inside(remake(plan)):
            return False

    # Below the panel, the legend may reach as far left as the label of the y axis.
    sides = [axis.get_tightbbox(renderer) or ax.bbox for axis in (ax.xaxis, ax.yaxis)]
    bottom, left = min(sides[0].y0, ax.bbox.y0), min(sides[1].x0, ax.bbox.x0)
    if _is_below(legend):
        box = legend.get_window_extent(renderer)
        if left - 1 <= box.x0 and box.x1 <= ax.bbox.x1 + 1 and box.y1 <= bottom + 1:
            return False
    height = ax.bbox.height + (
        legend.get_window_extent(renderer).height if _is_below(legend) else 0
    )
    plan = fitting.plan_legend(
        figure, labels, font_size, (ax.bbox.x1 - left, _BELOW_SHARE * height)
    )
    under = offset_copy(ax.transAxes, figure, y=(bottom - ax.bbox.y0) / figure.dpi)
    loc, x = ("upper center", 0.5) if plan.width <= ax.bbox.width else ("upper right", 1)
    remake(
        plan, loc=loc, bbox_to_anchor=(x, 0), bbox_transform=under, frameon=False, borderaxespad=0
    )
    return True


def _is_below(legend: Legend) -> bool:
    """Whether a legend hangs under its panel, from a point."""
    return legend.get_bbox_to_anchor().height == 0


def _holds(outer: BboxBase, inner: BboxBase) -> bool:
    """Whether one box lies within another."""
    return outer.contains(*inner.min) and outer.contains(*inner.max)


def _hides_data(ax: Axes, box: Bbox) -> bool:
    """Whether a box covers part of a curve or of a heat map."""
    if any(isinstance(collection, QuadMesh) for collection in ax.collections):
        return True
    for line in ax.lines:
        points = line.get_transform().transform(line.get_xydata())
        points = points[np.isfinite(points).all(axis=1)]
        is_joined = len(points) > 1 and line.get_linestyle() != "None"
        if box.count_contains(points) or (is_joined and Path(points).intersects_bbox(box, False)):
            return True
    return False
