"""Choose the figures that suit a store's axes, and the part of a large grid that each shows."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from analysis.grid import (
    CRAMER_RAO,
    asked,
    axis_values,
    counted,
    higher_is_better,
    is_yardstick,
    labels_of_solver,
    metric_names,
    practical_solvers,
    spec_name,
    swept_axes,
    trial_numbers,
    vector_trials,
)
from analysis.plots.cells import design_axes
from analysis.plots.convergence import plot_convergence, with_stored_names
from analysis.plots.errors import plot_error, plot_time, plot_tradeoff
from analysis.plots.style import join_in_lines, place_label
from analysis.plots.success import plot_phase_diagram, plot_transition
from analysis.report import selection
from analysis.report.page import Item, picture, with_grid

MEDIANS_CAPTION = "Medians, in bands from the 10% to the 90% quantile."
YARDSTICKS_CAPTION = f"{MEDIANS_CAPTION} Yardsticks are dashed."
#: The most panels of a figure, so that it fits on the page in two rows.
_MAX_PANELS = 6
#: The same for a campaign of blocks. They list their designs one by one, so each is likely wanted.
_MAX_PANELS_OF_BLOCKS = 9
#: The most values of an overlaid axis. More curves could not be told apart.
_MAX_CURVES = 7
#: A figure's name may hold a user's text, and is cut to this length to suit any file system.
_MAX_NAME_LENGTH = 80
#: About how many letters of a figure's title fit in an inch.
_TITLE_LETTERS_PER_INCH = 11
_COST = "measurements"


@dataclass(frozen=True)
class _PlannedFigure:
    """A figure that the report will draw, by calling `plot` on `ds` or on a selection of it.

    `name` is that of its files. `drawn` are the axes within a panel, and `hue` is the overlaid one.
    """

    name: str
    heading: str
    caption: str
    ds: xr.Dataset
    drawn: tuple[str, ...]
    plot: Callable[[xr.Dataset], Figure]
    hue: str = ""


@with_grid()
def figures(ds: xr.Dataset, cells: xr.Dataset, threshold: float, folder: Path) -> list[Item]:
    """Draw and save each figure, first those of what the campaign asks; none if nothing has run."""
    if not cells["trials"].any():
        return []
    noisy = selection.noisy_selection(ds, cells)
    success = list(_success_figures(ds, cells, threshold))
    errors = list(_error_figures(ds, noisy))
    leading = success + errors if selection.threshold_given(ds) else errors + success
    items: list[Item] = []
    others = [*_convergence_figures(ds), *_metric_figures(ds), *_time_figures(ds, noisy)]
    for planned in [*leading, *others]:
        part, note = _fit_on_page(planned, cells)
        name = re.sub(r"[^A-Za-z0-9_]", "_", planned.name)[:_MAX_NAME_LENGTH]
        # Axes such as M and m must not share a file where the file system ignores case.
        while name.lower() in {item.picture.name.lower() for item in items if item.picture}:
            name += "_"
        figure = planned.plot(part)
        with_noise = selection.noisy_selection(part, cells) is not None
        figure.suptitle(_fixed_values_title(ds, part, with_noise, figure), fontsize="medium")
        saved = picture(figure, folder, name, f"{planned.caption} {note}")
        items.append(Item(planned.heading, picture=saved))
    return items


def _fixed_values_title(ds: xr.Dataset, part: xr.Dataset, with_noise: bool, figure: Figure) -> str:
    """A title with the values that are fixed in a figure, whose file may be used on its own."""
    names = ["M", "r", "c", "sigma", "solver", *swept_axes(ds)]
    if with_noise:
        names.append("noise")
    if selection.is_masks(part):
        names += ["frame", "mask"]
    values = {name: axis_values(part, name) for name in names}
    fixed = [place_label(name, found[0]) for name, found in values.items() if len(found) == 1]
    return join_in_lines(fixed, letters=int(_TITLE_LETTERS_PER_INCH * figure.get_figwidth()))


def _figure_along(
    ds: xr.Dataset, along: str, what: str, caption: str, plot: Callable[..., Figure], hue: str = ""
) -> Iterator[_PlannedFigure]:
    """The figure of `what` along an axis or the cost, if the spec asks for any such curve."""
    if along == _COST:
        varying = [name for name in ("r", "c") if name in ds.dims]
        overlaid = design_axes(ds)
        words = "the number of masks" if selection.is_masks(ds) else "the number of measurements"
    else:
        varying = [along]
        overlaid = []
        words = "σ" if along == "sigma" else spec_name(along)
    if (part := selection.curve_selection(ds, [*varying, *overlaid])) is None:
        return
    if along == _COST and selection.plane_selection(part) is not None:
        caption += " A line joins designs that share r or c."
        # With one solver, colour is free to tell those lines apart.
        if "solver" not in swept_axes(part) and not selection.is_masks(part):
            hue = min(("r", "c"), key=lambda name: part.sizes[name])
    plot = partial(plot, along="redundancy" if along == _COST else along, hue=hue or None)
    subject = what.capitalize() if what in ("error", "success", "time") else what
    yield _PlannedFigure(
        name=f"{what}_{along}",
        heading=f"{subject} against {words}",
        caption=caption,
        ds=part,
        drawn=(*varying, *overlaid, hue or "solver"),
        plot=plot,
        hue=hue,
    )


def _add_cost_axis(ds: xr.Dataset, axes: list[str]) -> list[str]:
    """Add the cost to these axes where it says more than r and c. For masks it replaces them."""
    known = {"M", "r", "c", _COST} <= set(ds.variables)
    if not (known and {"r", "c"} & set(swept_axes(ds))):
        return axes
    if selection.is_masks(ds):
        return [_COST, *(name for name in axes if name not in ("r", "c"))]
    if axis_values(ds, "c") == [0] and not set(design_axes(ds)) & set(swept_axes(ds)):
        return axes  # Here r is the cost.
    return [*axes, _COST] if asked(ds).all() else [_COST, *axes]


def _success_figures(
    ds: xr.Dataset, cells: xr.Dataset, threshold: float
) -> Iterator[_PlannedFigure]:
    """The phase diagram, and the success rate along each axis that has curves."""
    if (part := selection.success_selection(ds, cells)) is None:
        return
    meaning = f"The share of trials with an error under {threshold:g}"
    if (plane := selection.plane_selection(part)) is not None:
        plot = partial(plot_phase_diagram, threshold=threshold)
        yield _PlannedFigure(
            "phase_diagram", "Phase diagram", f"{meaning}.", plane, ("r", "c"), plot
        )
    others = [name for name in swept_axes(part) if name not in ("M", "r", "c", "solver")]
    if selection.noisy_selection(part, cells) is None and "noise" in others:
        others.remove("noise")
    plot = partial(plot_transition, threshold=threshold)
    for along in _add_cost_axis(part, selection.transition_axes(part) + others):
        by_size = (
            along not in ("M", _COST)
            and "M" in swept_axes(part)
            and "solver" not in swept_axes(part)
        )
        caption = f"{meaning}, with 95% intervals."
        yield from _figure_along(
            part, along, "success", caption, plot, "M" if by_size else "solver"
        )


def _axes_to_draw(ds: xr.Dataset) -> list[str]:
    """The axes that a variable can be drawn along, with the most informative first."""
    others = _add_cost_axis(ds, sorted(set(swept_axes(ds)) - {"solver", "sigma"}))
    if _COST in others and not asked(ds).all():  # Along r or c, blocks would be scattered.
        others = [name for name in others if name not in ("r", "c")]
    if "sigma" in swept_axes(ds):  # It comes first, unless the campaign is one of designs.
        cost_is_first = others[:1] == [_COST]
        others.insert(1 if cost_is_first else 0, "sigma")
    return others


def _band_caption(ds: xr.Dataset) -> str:
    """The caption of a figure of bands, which mentions yardsticks only if there are any."""
    has_yardsticks = any(is_yardstick(ds, label) for label in axis_values(ds, "solver"))
    return YARDSTICKS_CAPTION if has_yardsticks else MEDIANS_CAPTION


def _bound_caption(ds: xr.Dataset) -> str:
    """The sentence that a figure of median errors needs if it also has the Cramer-Rao bound."""
    if not labels_of_solver(ds, CRAMER_RAO):
        return ""
    return (
        " The Cramér-Rao bound is on the root-mean-square error, which is most often above the "
        "median. So a median under the bound does not beat it: compare them in the table of RMS "
        "errors."
    )


def _error_figures(ds: xr.Dataset, noisy: xr.Dataset | None) -> Iterator[_PlannedFigure]:
    """The error along each axis, at the sigmas with noise."""
    if noisy is not None:
        caption = _band_caption(ds) + _bound_caption(noisy)
        for along in _axes_to_draw(noisy):
            yield from _figure_along(noisy, along, "error", caption, plot_error)


def _convergence_figures(ds: xr.Dataset) -> Iterator[_PlannedFigure]:
    """The error as the solvers run, against their steps and their time, if it was recorded."""
    ds = with_stored_names(ds)
    if "error_history" not in ds or "step" not in ds.indexes or not ds.sizes["step"]:
        return
    caption = (
        f"{_band_caption(ds)} A run that has ended keeps its last error, and a solver that does "
        f"not iterate is one point.{_bound_caption(ds)}"
    )
    if (kept := vector_trials(ds, "error_history")) <= trial_numbers(ds).max():
        caption += f" Histories are kept for the first {counted(kept, 'trial')} of each cell."
    words = {"step": "steps"} | ({"seconds": "time"} if "time_history" in ds else {})
    for along, word in words.items():
        plot = partial(plot_convergence, along=along)
        heading = f"Convergence against {word}"
        yield _PlannedFigure(f"convergence_{along}", heading, caption, ds, ("solver",), plot)


def _metric_figures(ds: xr.Dataset) -> Iterator[_PlannedFigure]:
    """One figure for each metric, along the first axis that has curves."""
    for name in metric_names(ds):
        plot = partial(plot_error, variable=name)
        caption = _band_caption(selection.without_bound(ds))
        if higher_is_better(ds, name):
            caption += " More is better."
        for along in _axes_to_draw(ds):
            if found := list(_figure_along(ds, along, name, caption, plot)):
                yield from found
                break
        else:
            yield _tradeoff(ds, f"{name}_tradeoff", words=name, variable=name)


def _time_figures(ds: xr.Dataset, noisy: xr.Dataset | None) -> Iterator[_PlannedFigure]:
    """The time along M, and the error against the time, where each has something to show."""
    if "seconds" not in ds:
        return
    # The bound is computed once for all sigmas, so its time says nothing.
    timed = selection.without_bound(ds)
    if "M" in swept_axes(ds) and timed.sizes["solver"]:
        yield from _figure_along(timed, "M", "time", _band_caption(timed), plot_time)
    if len(practical_solvers(ds)) > 1 or not set(swept_axes(ds)) - {"solver"}:
        yield _tradeoff(ds if noisy is None else noisy, "tradeoff", "Error", "error")


def _tradeoff(ds: xr.Dataset, name: str, words: str, variable: str) -> _PlannedFigure:
    """The figure of a variable against the time. `words` name the variable in its heading."""
    caption = "Medians, with bars from the 10% to the 90% quantile."
    if variable == "error":
        caption += _bound_caption(ds)
    plot = partial(plot_tradeoff, variable=variable)
    return _PlannedFigure(name, f"{words} against time", caption, ds, ("solver",), plot)


def _fit_on_page(planned: _PlannedFigure, cells: xr.Dataset) -> tuple[xr.Dataset, str]:
    """Drop values of the axes that need too many panels or curves, with a note of what is shown."""
    ds = planned.ds
    hue = planned.hue
    thinned = []
    if hue not in ("", "solver") and ds.sizes[hue] > _MAX_CURVES:
        thinned.append(f"{_MAX_CURVES} of the {ds.sizes[hue]} values of {hue}")
        ds = ds.isel({hue: selection.evenly_spaced(np.arange(ds.sizes[hue]), _MAX_CURVES)})
    room = _MAX_PANELS if asked(ds).all() else _MAX_PANELS_OF_BLOCKS
    ds, fixed, notes = selection.narrow_to_fit(ds, cells, planned.drawn, room)
    shown = "; ".join(filter(None, [fixed, *notes, *thinned]))
    return ds, f"Shown: {shown}. Every cell is in cells.csv." if shown else ""
