"""The /campaign page. Its plots are plain SVG, since Matplotlib would slow the run."""

import functools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from analysis.palette import rate_colour, solver_styles
from campaign.monitor.terminal import Snapshot, clock
from campaign.plan.plan import Plan
from campaign.spec.names import Value, show
from campaign.store.ledger import DONE, HIT, Ledger

WIDTH, HEIGHT = 300, 220
_MOST_PANELS, _MOST_POINTS = 6, 40
Axes = dict[str, tuple[Value, ...]]


@functools.cache
def _template() -> Any:
    import jinja2

    text = Path(__file__).with_name("page.html.jinja").read_text(encoding="utf-8")
    return jinja2.Environment(autoescape=True, trim_blocks=True).from_string(text).module


def frame() -> list[str]:
    """What comes before and after the sections, of which each running campaign has one."""
    return [str(_template().head([rate_colour(k / 8) for k in range(9)])), "</body></html>"]


@dataclass(frozen=True)
class Scale:
    low: float
    high: float
    length: float
    log: bool = False

    def __call__(self, value: Any) -> Any:
        low, high, value = (np.log10(v) if self.log else v for v in (self.low, self.high, value))
        return np.round((value - low) / ((high - low) or 1) * self.length, 1)

    def ticks(self, values: Any) -> list[tuple[float, str]]:
        """Those of the values whose labels do not crowd."""
        found: list[tuple[float, str]] = []
        for value in values:
            if not found or self(value) - found[-1][0] >= self.length / 7:
                found.append((self(value), f"{value:.3g}" if value < 1000 else f"{value:.0f}"))
        return found


def _thinned(values: tuple[Value, ...], most: int) -> tuple[Value, ...]:
    return tuple(
        values[k] for k in np.unique(np.linspace(0, len(values) - 1, most).round().astype(int))
    )


def _measured(ledger: Ledger, at: dict[str, Value], axes: Axes) -> tuple[Any, Any]:
    """The success rate and the typical error over two axes; NaN where nothing has run."""
    offsets = ledger.layout.offsets
    steps = ([offsets[key][value] for value in values] for key, values in axes.items())
    cells = np.add.outer(*steps) + sum(offsets[k][v] for k, v in at.items() if k not in axes)
    counts = ledger.counts[cells]
    with np.errstate(invalid="ignore"):
        done = counts[..., DONE].sum(axis=-1)
        return counts[..., HIT] / counts.sum(axis=-1), 10 ** (ledger.log_error[cells] / done)


def _edges(values: Any) -> Any:
    middles = (np.add(values[1:], values[:-1])) / 2
    return np.concatenate([[2 * values[0] - middles[0]], middles, [2 * values[-1] - middles[-1]]])


def _heat_map(ledger: Ledger, at: dict[str, Value], axes: Axes) -> dict[str, Any]:
    rate = _measured(ledger, at, axes)[0]
    (r, c), (across, up) = axes.values(), map(_edges, axes.values())
    x, y = Scale(across[0], across[-1], WIDTH), Scale(up[0], up[-1], HEIGHT)
    left, bottom = x(across).tolist(), y(up).tolist()
    boxes = [
        (
            left[i],
            HEIGHT - bottom[j + 1],
            left[i + 1] - left[i],
            bottom[j + 1] - bottom[j],
            rate_colour(float(rate[i, j]))[1:],
        )
        for i, j in np.argwhere(np.isfinite(rate)).tolist()
    ]
    return {"x": "r", "y": "c", "x_ticks": x.ticks(r), "y_ticks": y.ticks(c), "boxes": boxes}


def _curves(ledger: Ledger, at: dict[str, Value], axes: Axes, noisy: bool) -> dict[str, Any]:
    key = next(iter(axes))
    values = np.array(axes[key], float)
    found = _measured(ledger, at, axes)[noisy]
    x = Scale(values[0], values[-1], WIDTH, log=key == "sigma" and values[0] > 0)
    y, marks = Scale(0, 1, HEIGHT), np.linspace(0, 1, 5)
    if noisy and np.isfinite(found).any():
        low, high = (
            math.floor(np.log10(np.nanmin(found))),
            math.floor(np.log10(np.nanmax(found))) + 1,
        )
        y, marks = Scale(10.0**low, 10.0**high, HEIGHT, log=True), 10.0 ** np.arange(low, high + 1)
    lines = [
        (
            colour(ledger, solver),
            list(zip(x(values[seen]).tolist(), (HEIGHT - y(column[seen])).tolist(), strict=True)),
        )
        for solver, column, seen in zip(axes["solver"], found.T, np.isfinite(found.T), strict=True)
    ]
    name = "error (geometric mean)" if noisy else "success rate"
    return {
        "x": key,
        "y": name,
        "x_ticks": x.ticks(values),
        "y_ticks": y.ticks(marks),
        "lines": lines,
    }


def colour(ledger: Ledger, solver: Value) -> str:
    return solver_styles(list(ledger.layout.solvers))[str(solver)][0]


def render(snapshot: Snapshot, plan: Plan, ledger: Ledger) -> str:
    """A phase diagram if r and c are swept, and otherwise a curve a solver along another axis."""
    spec = plan.spec
    # Of several blocks, the largest is drawn: their product is mostly cells that none asks for.
    axes = dict(max((b for b, _ in spec.blocks), key=lambda b: math.prod(map(len, b.values()))))
    # Axes that are not drawn are held at their largest value, which is run first.
    last = {key: values[-1:] for key, values in axes.items()}
    at = {
        key: values[0]
        for key, values in ledger.layout.resolved([(last, 1)], spec.grid)[0][0].items()
    }
    at |= {key: values[0] for key, values in last.items()}
    noisy = bool(at["sigma"])
    heat = min(len(axes["r"]), len(axes["c"])) > 1 and not noisy
    if heat:
        drawn = {key: _thinned(axes[key], _MOST_POINTS) for key in ("r", "c")}
    else:
        if noisy:
            axes["sigma"] = tuple(sigma for sigma in axes["sigma"] if sigma)
        numeric = [key for key, values in axes.items() if not isinstance(values[0], str)]
        key = "sigma" if len(axes["sigma"]) > 1 else max(numeric, key=lambda k: len(axes[k]))
        drawn = {key: _thinned(axes[key], _MOST_POINTS), "solver": spec.solvers}
    others = [key for key, values in axes.items() if key not in drawn and len(values) > 1]
    panels = []
    for value in _thinned(axes[others[0]], _MOST_PANELS) if others else [None]:
        point = at if value is None else at | {others[0]: value}
        panel = _heat_map(ledger, point, drawn) if heat else _curves(ledger, point, drawn, noisy)
        panels.append(panel | {"title": ", ".join(f"{key} = {show(point[key])}" for key in others)})
    legend = [] if heat else [(colour(ledger, label), label) for label in spec.solvers]
    goal = f"{ledger.threshold:g}"
    return str(
        _template().section(snapshot, clock(snapshot.eta), panels, legend, goal, WIDTH, HEIGHT)
    )
