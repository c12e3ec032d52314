"""Choose the figures that suit a store's axes, and the part of a large grid that each shows."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from analysis.grid import BOUND, asked, contenders, labels, labels_of, metrics, spec_name, swept
from analysis.plots.cells import design_axes
from analysis.plots.errors import plot_error, plot_time, plot_tradeoff
from analysis.plots.style import place_label, wrapped
from analysis.plots.success import plot_phase_diagram, plot_transition
from analysis.report import scope
from analysis.report.page import Item, picture

BANDS = "Medians, in bands from the 10% to the 90% quantile. Yardsticks are dashed."
_MOST_PANELS = 6
_MOST_DESIGNS = 9
_MOST_CURVES = 7
_COST = "measurements"


@dataclass(frozen=True)
class _Choice:
    name: str
    heading: str
    caption: str
    ds: xr.Dataset
    drawn: tuple[str, ...]
    plot: Callable[[xr.Dataset], Figure]
    hue: str = ""


def figures(ds: xr.Dataset, cells: xr.Dataset, threshold: float, folder: Path) -> list[Item]:
    """Draw and save each figure, first those of what the campaign asks; none if nothing has run."""
    if not cells["trials"].any():
        return []
    noisy = scope.noisy_part(ds, cells)
    leading = [_success_figures(ds, cells, threshold), _error_figures(ds, noisy)]
    if noisy is not None and not scope.threshold_given(ds):
        leading.reverse()
    items: list[Item] = []
    for choice in [*leading[0], *leading[1], *_metric_figures(ds), *_time_figures(ds, noisy)]:
        part, note = _fit_on_page(choice, cells)
        name = re.sub(r"[^A-Za-z0-9_]", "_", choice.name)[:80]
        # Axes such as M and m must not share a file where the file system ignores case.
        while name.lower() in {item.picture.name.lower() for item in items if item.picture}:
            name += "_"
        figure = choice.plot(part)
        with_noise = scope.noisy_part(part, cells) is not None
        figure.suptitle(_held_fixed(ds, part, with_noise, figure), fontsize="medium")
        saved = picture(figure, folder, name, f"{choice.caption} {note}")
        items.append(Item(choice.heading, picture=saved))
    return items


def _held_fixed(ds: xr.Dataset, part: xr.Dataset, with_noise: bool, figure: Figure) -> str:
    """A title that says where on the grid a figure is, since its file may travel alone."""
    names = ["M", "r", "c", "sigma", "solver", *swept(ds), *["noise"] * with_noise]
    names += ["frame", "mask"] * scope.is_masks(part)
    single = {name: values[0] for name in names if len(values := labels(part, name)) == 1}
    return wrapped([place_label(k, v) for k, v in single.items()], int(11 * figure.get_figwidth()))


def _along(
    ds: xr.Dataset, along: str, what: str, caption: str, plot: Callable[..., Figure], hue: str = ""
) -> Iterator[_Choice]:
    """The figure of `what` along an axis or the cost, if the spec asks for any such curve."""
    running, words, overlaid = [along], "σ" if along == "sigma" else spec_name(along), []
    if along == _COST:
        running, overlaid = [name for name in ("r", "c") if name in ds.dims], design_axes(ds)
        words = "the number of masks" if scope.is_masks(ds) else "the number of measurements"
    if (part := scope.curve_part(ds, [*running, *overlaid])) is None:
        return
    if along == _COST and scope.plane_part(part) is not None:
        caption += " A line joins designs that share r or c."
        if "solver" not in swept(part) and not scope.is_masks(part):  # Colour is free.
            hue = min(("r", "c"), key=lambda name: part.sizes[name])
    plot = partial(plot, along="redundancy" if along == _COST else along, hue=hue or None)
    heading = f"{what.capitalize() if what in ('error', 'success', 'time') else what} against"
    drawn = (*running, *overlaid, hue or "solver")
    yield _Choice(f"{what}_{along}", f"{heading} {words}", caption, part, drawn, plot, hue)


def _design_figures(ds: xr.Dataset, axes: list[str]) -> list[str]:
    """These axes, with the cost beside r and c where it says more, or for masks in their place."""
    known = {"M", "r", "c", _COST} <= set(ds.variables)
    if not (known and {"r", "c"} & set(swept(ds))):
        return axes
    if scope.is_masks(ds):
        return [_COST, *(name for name in axes if name not in ("r", "c"))]
    if labels(ds, "c") == [0] and not set(design_axes(ds)) & set(swept(ds)):
        return axes  # Here r is the cost.
    return [*axes, _COST] if asked(ds).all() else [_COST, *axes]


def _success_figures(ds: xr.Dataset, cells: xr.Dataset, threshold: float) -> Iterator[_Choice]:
    if (part := scope.success_part(ds, cells)) is None:
        return
    meaning = f"The share of trials with an error under {threshold:g}"
    if (plane := scope.plane_part(part)) is not None:
        plot = partial(plot_phase_diagram, threshold=threshold)
        yield _Choice("phase_diagram", "Phase diagram", f"{meaning}.", plane, ("r", "c"), plot)
    others = [name for name in swept(part) if name not in ("M", "r", "c", "solver")]
    if scope.noisy_part(part, cells) is None and "noise" in others:
        others.remove("noise")
    plot = partial(plot_transition, threshold=threshold)
    for along in _design_figures(part, scope.transition_axes(part) + others):
        by_size = along not in ("M", _COST) and "M" in swept(part) and "solver" not in swept(part)
        caption = f"{meaning}, with 95% intervals."
        yield from _along(part, along, "success", caption, plot, "M" if by_size else "solver")


def _axes(ds: xr.Dataset) -> list[str]:
    """What a variable can be drawn along, the most telling first."""
    others = _design_figures(ds, sorted(set(swept(ds)) - {"solver", "sigma"}))
    if _COST in others and not asked(ds).all():  # Along r or c, blocks would be scattered.
        others = [name for name in others if name not in ("r", "c")]
    if "sigma" in swept(ds):  # It comes first, unless the campaign is one of designs.
        others.insert(1 if others[:1] == [_COST] else 0, "sigma")
    return others


def _bands(ds: xr.Dataset) -> str:
    return BANDS if contenders(ds) != labels(ds, "solver") else f"{BANDS.split('. ')[0]}."


def _error_figures(ds: xr.Dataset, noisy: xr.Dataset | None) -> Iterator[_Choice]:
    if noisy is not None:
        for along in _axes(noisy):
            yield from _along(noisy, along, "error", _bands(ds), plot_error)


def _metric_figures(ds: xr.Dataset) -> Iterator[_Choice]:
    """One figure for each metric, along the first axis that has curves."""
    for name in metrics(ds):
        plot = partial(plot_error, variable=name)
        found = (c for along in _axes(ds) for c in _along(ds, along, name, _bands(ds), plot))
        yield next(found, None) or _tradeoff(ds, f"{name}_tradeoff", name, name)


def _time_figures(ds: xr.Dataset, noisy: xr.Dataset | None) -> Iterator[_Choice]:
    if "seconds" not in ds:
        return
    # The bound is computed once for all sigmas, so its time says nothing.
    timed = ds.drop_sel(solver=labels_of(ds, BOUND))
    if "M" in swept(ds) and timed.sizes["solver"]:
        yield from _along(timed, "M", "time", _bands(timed), plot_time)
    if len(contenders(ds)) > 1 or not set(swept(ds)) - {"solver"}:
        yield _tradeoff(ds if noisy is None else noisy, "tradeoff", "Error", "error")


def _tradeoff(ds: xr.Dataset, name: str, words: str, variable: str) -> _Choice:
    caption = "Medians, with bars from the 10% to the 90% quantile."
    plot = partial(plot_tradeoff, variable=variable)
    return _Choice(name, f"{words} against time", caption, ds, ("solver",), plot)


def _fit_on_page(choice: _Choice, cells: xr.Dataset) -> tuple[xr.Dataset, str]:
    """Thin or fix the axes that would need too many panels or curves, and say which."""
    ds, thinned = choice.ds, []
    if (hue := choice.hue) not in ("", "solver") and ds.sizes[hue] > _MOST_CURVES:
        thinned.append(f"{_MOST_CURVES} of the {ds.sizes[hue]} values of {hue}")
        ds = ds.isel({hue: scope.spread(np.arange(ds.sizes[hue]), _MOST_CURVES)})
    # Blocks list their designs one by one, so each is likely to be wanted.
    room = _MOST_PANELS if asked(ds).all() else _MOST_DESIGNS
    ds, fixed, notes = scope.narrowed(ds, cells, choice.drawn, room)
    shown = "; ".join(filter(None, [fixed, *notes, *thinned]))
    return ds, f"Shown: {shown}. Every cell is in cells.csv." if shown else ""
