"""Choose the figures that suit a store's axes, and the part of a large grid that each shows."""

import re
import textwrap
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from analysis.grid import describe, labels, swept
from analysis.plots.errors import plot_error, plot_time, plot_tradeoff
from analysis.plots.style import place_label
from analysis.plots.success import plot_phase_diagram, plot_transition
from analysis.report.page import Item, picture
from analysis.report.scope import noisy_part, success_part, transition_axis

BANDS = "Medians, in bands from the 10% to the 90% quantile. Yardsticks are dashed."
_MOST_PANELS = 6
_MOST_CURVES = 7
# An axis of names says more in a row of panels than one of numbers, which has its own figure.
_PANEL_ORDER = ("noise", "graph", "signal", "frame", "growth", "solver", "M")


@dataclass(frozen=True)
class _Choice:
    name: str
    heading: str
    caption: str
    ds: xr.Dataset
    drawn: tuple[str, ...]
    plot: Callable[[xr.Dataset], Figure]


def figures(ds: xr.Dataset, cells: xr.Dataset, threshold: float, folder: Path) -> list[Item]:
    """Draw and save each figure; none if no trial has run."""
    if not cells["trials"].any():
        return []
    items: list[Item] = []
    for choice in [*_success_figures(ds, cells, threshold), *_error_figures(ds)]:
        part, note = _fit_on_page(choice, cells)
        name = re.sub(r"[^A-Za-z0-9_]", "_", choice.name)[:80]
        # Axes such as M and m must not share a file where the file system ignores case.
        while name.lower() in {item.picture.name.lower() for item in items if item.picture}:
            name += "_"
        figure = choice.plot(part)
        figure.suptitle(_held_fixed(ds, part, figure), fontsize="medium")
        saved = picture(figure, folder, name, f"{choice.caption} {note}")
        items.append(Item(choice.heading, picture=saved))
    return items


def _held_fixed(ds: xr.Dataset, part: xr.Dataset, figure: Figure) -> str:
    """A title that says where on the grid a figure is, since its file may travel alone."""
    names = dict.fromkeys(["M", "r", "c", "sigma", "solver", *swept(ds)])
    if noisy_part(part) is not None:
        names["noise"] = None
    single = {name: values[0] for name in names if len(values := labels(part, name)) == 1}
    # Lines break between entries only: an entry's own spaces do not break.
    entries = [place_label(k, v).replace(" ", "\xa0") for k, v in single.items()]
    letters = int(11 * figure.get_figwidth())
    return textwrap.fill(
        ", ".join(entries), letters, break_long_words=False, break_on_hyphens=False
    )


def _success_figures(ds: xr.Dataset, cells: xr.Dataset, threshold: float) -> Iterator[_Choice]:
    if (part := success_part(ds, cells)) is None:
        return
    meaning = f"The share of trials with an error under {threshold:g}"
    axes = [name for name in swept(part) if name != "solver"]
    if "r" in axes and "c" in axes:
        plot = partial(plot_phase_diagram, threshold=threshold)
        yield _Choice("phase_diagram", "Phase diagram", f"{meaning}.", part, ("r", "c"), plot)
    main = transition_axis(part)
    others = [name for name in axes if name not in ("M", "r", "c")]
    if noisy_part(part) is None and "noise" in others:
        others.remove("noise")
    for along in ([main] if main else []) + others:
        by_size = along != "M" and "M" in axes and "solver" not in swept(part)
        hue = "M" if by_size else "solver"
        yield _Choice(
            f"success_{along}",
            f"Success against {along}",
            f"{meaning}, with Wilson's 95% intervals.",
            part,
            (along, hue),
            partial(plot_transition, along=along, hue=hue, threshold=threshold),
        )


def _error_figures(ds: xr.Dataset) -> Iterator[_Choice]:
    noisy = noisy_part(ds)
    if noisy is not None:
        for along in sorted(set(swept(ds)) - {"solver"}, key=lambda name: (name != "sigma", name)):
            part = ds if along == "sigma" else noisy
            plot = partial(plot_error, along=along)
            drawn = (along, "solver")
            yield _Choice(f"error_{along}", f"Error against {along}", BANDS, part, drawn, plot)
    if "seconds" not in ds:
        return
    if "M" in swept(ds):
        yield _Choice("time_M", "Time against M", BANDS, ds, ("M", "solver"), plot_time)
    if "solver" in swept(ds) or not swept(ds):
        caption = "Medians, with bars from the 10% to the 90% quantile."
        part = ds if noisy is None else noisy
        yield _Choice("tradeoff", "Error against time", caption, part, ("solver",), plot_tradeoff)


def _fit_on_page(choice: _Choice, cells: xr.Dataset) -> tuple[xr.Dataset, str]:
    """Thin or fix the axes that would need too many panels or curves, and say which."""
    ds, room = choice.ds, _MOST_PANELS
    rank = {name: index for index, name in enumerate(_PANEL_ORDER)}
    free = [name for name in swept(ds) if name not in choice.drawn]
    fixed, thinned = {}, []
    if choice.drawn[1:] == ("M",) and ds.sizes["M"] > _MOST_CURVES:
        thinned.append(f"{_MOST_CURVES} of the {ds.sizes['M']} values of M")
        ds = ds.isel(M=_spread(np.arange(ds.sizes["M"]), _MOST_CURVES))
    for name in sorted(free, key=lambda name: rank.get(name, len(rank))):
        size = ds.sizes[name]
        if name == "solver" and size <= 2 * _MOST_PANELS:
            room = max(room, size)  # Leaving a solver out would hide more than it saves.
        if size > room:
            started = _started(ds, cells, name)
            keep = _spread(started, room)
            ds = ds.isel({name: keep})
            if len(keep) == 1:
                fixed[name] = labels(ds, name)[0]
            else:
                thinned.append(f"{len(keep)} of the {size} values of {name}")
        room //= ds.sizes[name]
    shown = "; ".join(filter(None, [describe(fixed), *thinned]))
    return ds, f"Shown: {shown}. Every cell is in cells.csv." if shown else ""


def _started(ds: xr.Dataset, cells: xr.Dataset, name: str) -> np.ndarray:
    """The positions along an axis at which this selection has trials; all, if it has none."""
    trials = cells["trials"].sel({dim: ds[dim].values for dim in cells.indexes})
    run = trials.any([dim for dim in trials.dims if dim != name]).values
    return np.flatnonzero(run if run.any() else ~run)


def _spread(positions: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of the positions, evenly from end to end; the middle one if only one."""
    if count == 1:
        return positions[[len(positions) // 2]]
    return positions[np.unique(np.linspace(0, len(positions) - 1, count).round().astype(int))]
