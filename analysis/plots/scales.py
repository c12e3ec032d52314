"""The scales and ticks of a panel. Labels are thinned as they are drawn, to suit its size."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis

from analysis.grid import Array, is_numeric
from analysis.plots import cells, style, typeset

#: Names along the x axis are tilted if they have more characters in all, or they would overlap.
_MAX_UPRIGHT_CHARACTERS = 30
#: An axis may be logarithmic if its values span this factor, which is three doublings.
_LOG_SPAN = 8
#: Each value gets a tick if no two are nearer than one part in this many of the axis. Nearer
#: labels would touch.
_MAX_TICK_DENSITY = 7
#: Logarithmic ticks are written as decimals within this range, and otherwise as powers of ten.
_DECIMAL_RANGE = (1e-4, 1e5)
#: The width of a digit in a wide font, and the height of a label, as shares of the font's size.
_DIGIT_WIDTH = 0.64
_LABEL_HEIGHT = 1.3


class Names(ticker.FixedFormatter):
    """The labels of a row of names. They are tilted if they would touch, and never left out."""


class _Numbers(ticker.Formatter):
    """Labels of the ticks at given values, without those that would touch the one before."""

    def __init__(self, labels: dict[float, str]) -> None:
        self.labels = labels

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.labels.get(x, f"{x:g}")

    def format_ticks(self, values: list[float]) -> list[str]:
        assert isinstance(self.axis, Axis)
        return _thinned(self.axis, values, [self(value) for value in values])


class _Linear(ticker.ScalarFormatter):
    """Matplotlib's labels of a linear axis, without those that would touch the one before."""

    def format_ticks(self, values: list[float]) -> list[str]:
        assert isinstance(self.axis, Axis)
        return _thinned(self.axis, values, super().format_ticks(values))


class _Logarithms(ticker.Formatter):
    """Labels of a logarithmic axis in one notation. Minor ticks get theirs where there is room."""

    def __init__(self, minor: bool) -> None:
        self.minor = minor
        self.template = typeset.power_template()

    def __call__(self, x: float, pos: int | None = None) -> str:
        assert isinstance(self.axis, Axis)
        low, high = sorted(self.axis.get_view_interval())
        side = "x" if isinstance(self.axis, XAxis) else "y"
        if self.minor and f"{x:e}"[0] not in _labelled_digits(low, high, side):
            return ""
        if x == 0 or (low > _DECIMAL_RANGE[0] and high < _DECIMAL_RANGE[1]):
            return f"{x:g}"
        return typeset.scientific(x, self.template)

    def format_ticks(self, values: list[float]) -> list[str]:
        assert isinstance(self.axis, Axis)
        labels = [self(value) for value in values]
        if not any(labels):
            return labels
        # The major ticks go first, so that they keep their labels.
        majors = list(self.axis.get_majorticklocs()) if self.minor else []
        labels = [*map(self.axis.get_major_formatter(), majors), *labels]
        return _thinned(self.axis, [*majors, *values], labels)[len(majors) :]


def _thinned(axis: Axis, values: Sequence[float], labels: list[str]) -> list[str]:
    """The labels, with an empty one in place of each that would touch an earlier."""
    is_across = isinstance(axis, XAxis)
    low, high, *scaled = axis.get_transform().transform([*axis.get_view_interval(), *values])
    pixels = axis.axes.bbox.width if is_across else axis.axes.bbox.height
    font_size = float(axis.get_major_ticks(1)[0].label1.get_fontsize())
    length = pixels * 72 / axis.axes.figure.dpi / font_size
    kept: list[tuple[float, float]] = []
    thinned = []
    for value, label in zip(scaled, labels, strict=True):
        share = (value - low) / (high - low)
        digits = len(re.sub(r"\\mathdefault|\\time|[${}^]", "", label)) - label.count(".") / 2
        reach = (_DIGIT_WIDTH * (digits + 0.5) if is_across else _LABEL_HEIGHT) / 2
        has_room = all(abs(share * length - place) >= reach + other for place, other in kept)
        if label and has_room and -1e-9 <= share <= 1 + 1e-9:
            kept.append((share * length, reach))
        thinned.append(label if has_room else "")
    return thinned


def tick_at(axis: Axis, values: Array) -> None:
    """Put a tick at each of these values, and no others."""
    labels = {
        value: typeset.number(value, 4) if abs(value) < 1000 else typeset.number(round(value), 9)
        for value in values.tolist()
    }
    if axis.get_scale() == "log" and values.min() < _DECIMAL_RANGE[0]:  # One notation for all.
        template = typeset.power_template()
        labels = {value: typeset.scientific(float(f"{value:.3g}"), template) for value in labels}
    label_ticks(axis, labels)
    axis.set_minor_locator(ticker.NullLocator())


def label_ticks(axis: Axis, labels: dict[float, str] | None = None) -> None:
    """Label those ticks of an axis that have room, with their values or with these texts."""
    if labels:
        axis.set_ticks(list(labels))
        axis.set_major_formatter(_Numbers(labels))
    else:
        axis.set_major_formatter(_Linear() if axis.get_scale() == "linear" else _Logarithms(False))


def tick_whole_numbers(axis: Axis) -> None:
    """Put ticks only at whole numbers."""
    whole = ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
    axis.set_major_locator(whole)


def suits_log_scale(values: Array) -> bool:
    """Whether values span a wide range, and are spaced more evenly in ratio than in difference.

    >>> suits_log_scale(np.array([16, 32, 64, 128])), suits_log_scale(np.arange(8, 129, 4))
    (True, False)
    """
    values = np.unique(values)
    if len(values) < 3 or values[0] <= 0 or values[-1] < _LOG_SPAN * values[0]:
        return False
    steps = np.diff(values)
    ratios = np.diff(np.log(values))
    return bool(ratios.std() / ratios.mean() < steps.std() / steps.mean())


def is_logarithm(ds: xr.Dataset, name: str) -> bool:
    """Whether a coordinate is a logarithm of its axis, as one in decibels is."""
    dim = cells.dim_of(ds, name)
    if dim == name or not is_numeric(ds, dim) or ds.sizes[dim] < 3 or (ds[dim] <= 0).any():
        return False
    if np.ptp(ds[name].values) == 0:
        return False
    return bool(np.isclose(abs(np.corrcoef(np.log(ds[dim].values), ds[name].values)[0, 1]), 1))


def is_numeric_scale(ds: xr.Dataset, along: str) -> bool:
    """Whether a figure runs along numbers, and not along a row of names."""
    return along in cells.COSTS or is_numeric(ds, along)


def lay_out_x(
    ax: Axes, ds: xr.Dataset, rows: pd.DataFrame, along: str, labels: style.Labels, log: bool
) -> pd.DataFrame:
    """Label and scale the x axis for these cells, and add their positions on it as "x place"."""
    ax.set_xlabel(style.axis_label(ds, rows, along, labels))
    if not is_numeric_scale(ds, along):
        positions, places = np.unique(rows[along], return_inverse=True)
        _name_ticks(ax, [style.value_label(value, labels) for value in ds[along].values[positions]])
        return rows.assign(**{"x place": places.astype(float)})
    x = cells.values(ds, rows, along).astype(float)
    values = np.unique(x[np.isfinite(x)])
    if values.size:
        if along in cells.COSTS:
            # Mean sizes differ slightly among solvers, so their spacing says nothing of the scale.
            is_wide = bool(values[-1] > _LOG_SPAN * values[0])
        else:
            is_wide = suits_log_scale(values) and not is_logarithm(ds, along)
        _scale_x(ax, values, log=log or is_wide)
    return rows.assign(**{"x place": x})


def _name_ticks(ax: Axes, names: list[str]) -> None:
    """Make the x axis a row of names."""
    ax.set_xticks(range(len(names)))
    if ax.xaxis.label.get_usetex() and not typeset.tex_can_set("".join(names)):
        names = [typeset.without_tex(name) for name in names]
        for tick in ax.xaxis.get_major_ticks():
            tick.label1.set_usetex(False)
    ax.xaxis.set_major_formatter(Names(names))
    ax.xaxis.set_minor_locator(ticker.NullLocator())
    for label in ax.get_xticklabels():
        typeset.fix_font(label)
        if len("".join(names)) > _MAX_UPRIGHT_CHARACTERS:
            label.set(rotation=25, ha="right", rotation_mode="anchor")
    ax.set_xlim(-0.5, len(names) - 0.5)


def _scale_x(ax: Axes, values: Array, log: bool) -> None:
    """Set the scale, ticks and range of an x axis that has these ascending values."""
    ax.set_xscale("log" if log else "linear")
    scaled = np.log(values) if log else values
    if len(values) == 1 or np.diff(scaled).min() > np.ptp(scaled) / _MAX_TICK_DENSITY:
        tick_at(ax.xaxis, values)
    elif log:
        use_log(ax, "x")
    else:
        label_ticks(ax.xaxis)
        if (values % 1 == 0).all():
            tick_whole_numbers(ax.xaxis)
    # Cells not yet run then show as a gap, and not as a shorter axis.
    ax.update_datalim([(value, 1.0) for value in values], updatey=False)
    ax.autoscale(axis="x")


def use_log(ax: Axes, side: str) -> None:
    """A logarithmic scale in one notation, labelled between the powers of ten if it spans few."""
    ax.set(**{f"{side}scale": "log"})
    axis = ax.xaxis if side == "x" else ax.yaxis
    axis.set_major_formatter(_Logarithms(minor=False))
    axis.set_minor_locator(ticker.LogLocator(subs=(2, 3, 5, 7)))
    axis.set_minor_formatter(_Logarithms(minor=True))


def _labelled_digits(low: float, high: float, side: str) -> str:
    """The leading digits of the minor ticks that get a label on a log axis from `low` to `high`.

    The wider the range, the fewer labels have room.
    """
    if high < 2 * low and side == "y":
        return "123456789"  # Matplotlib spaces the ticks of so short a range evenly.
    if high < 3 * low:
        return "2357"
    if side == "y":
        widest_span = 50
    elif 0.5 < low < high < 1000:
        widest_span = 200  # These labels are short, so more of them fit side by side.
    else:
        widest_span = 20
    if high < widest_span * low:
        return "25"
    # A single power of ten does not show the scale, so it needs another label beside it.
    powers_of_ten = int(np.floor(np.log10(high)) - np.floor(np.log10(low)))
    return "3" if powers_of_ten < 2 else ""
