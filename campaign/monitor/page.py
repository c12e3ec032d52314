"""Drawing the /campaign page. Its plots are plain SVG, since Matplotlib would slow the run."""

import functools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from analysis.palette import rate_colour, solver_styles
from campaign.monitor.terminal import Snapshot, clock
from campaign.plan.plan import Plan
from campaign.spec.names import Value
from campaign.store.ledger import DONE, SUCCESS, Ledger
from tasks.results import as_text

#: The size of a panel in pixels. Three fit across the page.
_WIDTH = 300
_HEIGHT = 220
#: The most panels, and the most values along an axis. The driver draws the page during the run,
#: so a larger grid is thinned.
_MAX_PANELS = 6
_MAX_POINTS = 40
#: Labels are at least this share of their axis apart, so that they do not overlap.
_MIN_TICK_GAP = 1 / 7
#: How many colours make the gradient of the key.
_KEY_COLOURS = 9

Axes = dict[str, tuple[Value, ...]]
Point = dict[str, Value]


@functools.cache
def _template() -> Any:
    """The macros of the page's template."""
    import jinja2

    text = Path(__file__).with_name("page.html.jinja").read_text(encoding="utf-8")
    return jinja2.Environment(autoescape=True, trim_blocks=True).from_string(text).module


def page_ends() -> list[str]:
    """The HTML before and after the sections. Each running campaign has one section."""
    gradient = [rate_colour(rate) for rate in np.linspace(0, 1, _KEY_COLOURS).tolist()]
    return [str(_template().head(gradient)), "</body></html>"]


class _Box(NamedTuple):
    """One cell of a phase diagram, in pixels from the panel's top left corner."""

    x: float
    y: float
    width: float
    height: float
    colour: str


@dataclass(frozen=True)
class _PixelScale:
    """Maps the values from `low` to `high` onto the pixels from 0 to `length`."""

    low: float
    high: float
    length: float
    log: bool = False

    def __call__(self, value: Any) -> Any:
        low, high, value = (np.log10(v) if self.log else v for v in (self.low, self.high, value))
        span = high - low if high != low else 1
        return np.round((value - low) / span * self.length, 1)

    def ticks(self, values: Any) -> list[tuple[float, str]]:
        """The pixel and the label of as many of these ascending values as there is room for."""
        ticks = []
        last_pixel = -math.inf
        for value in values:
            pixel = self(value)
            if pixel - last_pixel >= _MIN_TICK_GAP * self.length:
                ticks.append((pixel, f"{value:.3g}" if value < 1000 else f"{value:.0f}"))
                last_pixel = pixel
        return ticks


def _thinned(values: tuple[Value, ...], most: int) -> tuple[Value, ...]:
    """At most so many of these values, evenly spread, with the first and the last."""
    positions = np.unique(np.linspace(0, len(values) - 1, most).round().astype(int))
    return tuple(values[k] for k in positions)


def _rate_and_error(ledger: Ledger, point: Point, axes: Axes) -> tuple[Any, Any]:
    """The success rate and the error's geometric mean, over two axes through a point.

    Both are shaped as the axes, and are NaN where nothing has run.
    """
    offsets = ledger.layout.offsets
    corner = sum(offsets[key][value] for key, value in point.items() if key not in axes)
    first, second = ([offsets[key][value] for value in values] for key, values in axes.items())
    cells = corner + np.add.outer(first, second)
    counts = ledger.counts[cells]
    with np.errstate(invalid="ignore"):
        rate = counts[..., SUCCESS] / counts.sum(axis=-1)
        error = 10 ** (ledger.log_error[cells] / counts[..., DONE].sum(axis=-1))
    return rate, error


def _box_edges(values: Any) -> Any:
    """The edges of boxes around at least two ascending values. Neighbours meet halfway."""
    middles = np.add(values[1:], values[:-1]) / 2
    return np.concatenate([[2 * values[0] - middles[0]], middles, [2 * values[-1] - middles[-1]]])


def _phase_diagram(ledger: Ledger, point: Point, axes: Axes) -> dict[str, Any]:
    """A panel of the success rate over r and c, as the template takes it."""
    rate, _ = _rate_and_error(ledger, point, axes)
    r_edges = _box_edges(axes["r"])
    c_edges = _box_edges(axes["c"])
    x = _PixelScale(r_edges[0], r_edges[-1], _WIDTH)
    y = _PixelScale(c_edges[0], c_edges[-1], _HEIGHT)
    x_edges = x(r_edges).tolist()
    y_edges = y(c_edges).tolist()
    boxes = [
        _Box(
            x=x_edges[i],
            y=_HEIGHT - y_edges[j + 1],  # SVG counts from the top.
            width=x_edges[i + 1] - x_edges[i],
            height=y_edges[j + 1] - y_edges[j],
            colour=rate_colour(float(rate[i, j])),
        )
        for i, j in np.argwhere(np.isfinite(rate)).tolist()
    ]
    return {
        "x": "r",
        "y": "c",
        "x_ticks": x.ticks(axes["r"]),
        "y_ticks": y.ticks(axes["c"]),
        "boxes": boxes,
    }


def _curves(ledger: Ledger, point: Point, axes: Axes, is_noisy: bool) -> dict[str, Any]:
    """A panel with a curve for each solver: of the error if there is noise, or else of success."""
    key = next(iter(axes))
    values = np.array(axes[key], float)
    rate, error = _rate_and_error(ledger, point, axes)
    heights = error if is_noisy else rate  # (value, solver)
    x = _PixelScale(values[0], values[-1], _WIDTH, log=key == "sigma" and values[0] > 0)
    if is_noisy and np.isfinite(heights).any():
        low_power = math.floor(np.log10(np.nanmin(heights)))
        high_power = math.floor(np.log10(np.nanmax(heights))) + 1
        y = _PixelScale(10.0**low_power, 10.0**high_power, _HEIGHT, log=True)
        y_ticks = y.ticks(10.0 ** np.arange(low_power, high_power + 1))
    else:
        y = _PixelScale(0, 1, _HEIGHT)
        y_ticks = y.ticks([0, 0.25, 0.5, 0.75, 1])
    lines = []
    for solver, curve in zip(axes["solver"], heights.T, strict=True):
        has_run = np.isfinite(curve)
        across = x(values[has_run]).tolist()
        down = (_HEIGHT - y(curve[has_run])).tolist()
        lines.append((_colour(ledger, solver), list(zip(across, down, strict=True))))
    return {
        "x": key,
        "y": "error (geometric mean)" if is_noisy else "success rate",
        "x_ticks": x.ticks(values),
        "y_ticks": y_ticks,
        "lines": lines,
    }


def _colour(ledger: Ledger, solver: Value) -> str:
    """The colour that a solver has in the figures of this store."""
    return solver_styles(list(ledger.layout.solvers))[str(solver)][0]


def _last_point(axes: Axes, plan: Plan) -> Point:
    """The point at the last value of every axis, where the run begins, with default settings."""
    last = {key: values[-1:] for key, values in axes.items()}
    with_defaults, _ = plan.layout.resolved([(last, 1)], plan.spec.grid)[0]
    return {key: values[0] for key, values in (with_defaults | last).items()}


def _curve_axis(axes: Axes) -> str:
    """The key along which curves are drawn: sigma if it is swept, or the longest numeric axis."""
    if len(axes["sigma"]) > 1:
        return "sigma"
    numeric = [
        key
        for key, values in axes.items()
        if all(isinstance(value, int | float) for value in values)
    ]
    return max(numeric, key=lambda key: len(axes[key]))


def render(snapshot: Snapshot, plan: Plan, ledger: Ledger) -> str:
    """A run's section of the page.

    It has phase diagrams if r and c are swept without noise, and curves otherwise. There is a
    panel for each value of one further axis, and any others are held at their last value.
    """
    spec = plan.spec
    # Only the largest block is drawn. The product of several is mostly cells that none asks for.
    blocks = [block for block, _ in spec.blocks]
    axes = dict(max(blocks, key=lambda block: math.prod(map(len, block.values()))))
    last_point = _last_point(axes, plan)
    is_noisy = bool(last_point["sigma"])
    is_diagram = len(axes["r"]) > 1 and len(axes["c"]) > 1 and not is_noisy
    if is_diagram:
        drawn = {key: _thinned(axes[key], _MAX_POINTS) for key in ("r", "c")}
        legend = []
    else:
        if is_noisy:  # A logarithmic axis has no place for sigma = 0.
            axes["sigma"] = tuple(sigma for sigma in axes["sigma"] if sigma)
        key = _curve_axis(axes)
        drawn = {key: _thinned(axes[key], _MAX_POINTS), "solver": spec.solvers}
        legend = [(_colour(ledger, label), label) for label in spec.solvers]

    other_keys = [key for key, values in axes.items() if key not in drawn and len(values) > 1]
    points = [last_point]
    if other_keys:
        key = other_keys[0]
        points = [last_point | {key: value} for value in _thinned(axes[key], _MAX_PANELS)]
    panels = []
    for point in points:
        if is_diagram:
            panel = _phase_diagram(ledger, point, drawn)
        else:
            panel = _curves(ledger, point, drawn, is_noisy)
        panel["title"] = ", ".join(f"{key} = {as_text(point[key])}" for key in other_keys)
        panels.append(panel)
    section = _template().section(
        now=snapshot,
        eta=clock(snapshot.eta),
        panels=panels,
        legend=legend,
        goal=f"{ledger.threshold:g}",
        width=_WIDTH,
        height=_HEIGHT,
    )
    return str(section)
