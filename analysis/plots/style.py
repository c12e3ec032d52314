"""The colours, markers, sizes and labels that all figures share."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import patheffects
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from analysis.grid import (
    axis_values,
    counted,
    format_value,
    is_yardstick,
    own_attribute,
    part_records,
    spec_name,
    stored_label,
    warn_user,
)
from analysis.palette import BUILT_IN_STYLES, solver_styles
from analysis.plots import cells, typeset

#: The user's text for solvers, axes, variables and the values of axes, by name.
Labels = Mapping[str, str]

_AXIS_LABELS = {
    "M": "dimension M",
    "r": "vertices per dimension r",
    "c": "mean degree c",
    "sigma": "noise level σ",
    "measurements": "measurements N",
    "redundancy": "measurements per dimension N/M",
}
_MASK_LABELS = {"r": "vertex masks r", "redundancy": "masks (N/M)"}
_VARIABLE_LABELS = {
    "error": "relative error",
    "seconds": "time (s)",
    "measurements": "measurements N",
    "nsr": "noise-to-signal ratio",
}
#: A user's text is shortened to this many characters, so that it cannot crowd out the panels.
_LONGEST_LABEL = 44
#: A computed number in a title or a legend has this many digits, unless it needs more to differ.
_FEWEST_DIGITS = 4
#: An unknown key of `labels` is taken for a typing error if it is this like a name, by difflib.
_TYPO_LIKENESS = 0.75
#: The size in points of an ordinary marker. Matplotlib's default of 6 would hide the lines.
_MARKER_SIZE = 3.5
#: These markers are only strokes, and must be larger to be seen as well.
_STROKE_MARKERS = "+12"
#: The colour of notes, and of legend entries that stand for curves of several colours.
GREY = "#555555"
#: The id that tells our note in an empty panel from the user's own texts.
NOTE = "note"


def rc_or(name: str, default: Any) -> Any:
    """The value of an rcParam if the user or a style sheet has changed it, or else our default."""
    current: Any = matplotlib.rcParams
    original: Any = matplotlib.rcParamsDefault
    return default if current[name] == original[name] else current[name]


def line_width(share: float = 1) -> float:
    """A share of the width of a curve, in points."""
    return share * matplotlib.rcParams["lines.linewidth"]


def thin_width() -> float:
    """The width of bars and of the lines of theory, in points."""
    return line_width(2 / 3)


def marker_size(share: float = 1) -> float:
    """A share of the size of a curve's markers, in points."""
    return share * rc_or("lines.markersize", _MARKER_SIZE)


def outline() -> list[Any]:
    """A white edge, which keeps a line visible on any colour of a heat map."""
    return [patheffects.withStroke(linewidth=line_width(2), foreground="white")]


def failure_style() -> dict[str, Any]:
    """The style of the cross that marks failed trials."""
    return {
        "linestyle": "none",
        "marker": "x",
        "markersize": marker_size(1.4),
        "markeredgewidth": line_width(),
        "color": "#CC3311",
        "path_effects": outline(),
        "clip_on": False,
        "zorder": 5,
        "label": "has failed trials",
    }


def solver_lines(ds: xr.Dataset, labels: Labels) -> list[dict[str, Any]]:
    """Line properties for each solver, which agree across every selection from one store."""
    solvers = axis_values(ds, "solver")
    stored = [str(stored_label(ds, solver)) for solver in solvers]
    # Solvers of two stores may have had one label, and must still differ.
    names = [
        str(solver) if name in stored[:index] else name
        for index, (solver, name) in enumerate(zip(solvers, stored, strict=True))
    ]
    styles = solver_styles([*part_records(ds, "solver"), *names])
    lines = []
    for solver, name in zip(solvers, names, strict=True):
        colour, marker = styles[name]
        lines.append(
            {
                # Black would vanish on a dark background.
                "color": rc_or("text.color", colour) if colour == "#000000" else colour,
                "marker": marker,
                "linestyle": "--" if is_yardstick(ds, solver) else "-",
                "label": _visible_in_legend(value_label(solver, labels)),
                "markersize": marker_size(1.7 if marker in _STROKE_MARKERS else 1),
                "linewidth": line_width(),
            }
        )
        if not matplotlib.rcParams["lines.markeredgewidth"]:
            # A marker that is hollow, or only strokes, would vanish.
            lines[-1]["markeredgewidth"] = thin_width()
    return lines


def _visible_in_legend(label: str) -> str:
    """Put a space before a leading underscore, because a legend skips labels that have one."""
    return f" {label}" if label.startswith("_") else label


def as_points(line: dict[str, Any]) -> dict[str, Any]:
    """A line's properties, changed to draw larger markers with no line between them."""
    return line | {"linestyle": "none", "markersize": rc_or("lines.markersize", 6.5)}


def checked_labels(ds: xr.Dataset, labels: Labels | None) -> Labels:
    """The user's labels, ready to be drawn.

    One mapping may serve many plots and stores, so a key need not name anything here. It gets a
    warning only if it is nearly the name of something that has no label.
    """
    if labels is None:
        return {}
    is_mapping = isinstance(labels, Mapping)
    if not (is_mapping and all(isinstance(text, str) for text in [*labels, *labels.values()])):
        raise ValueError(
            "labels must map names to text, as in labels={'raar': 'RAAR', 'sigma': r'$\\sigma$'}; "
            f"got {labels!r}."
        )
    names = {spec_name(str(name)) for name in ds.variables} | {*cells.COSTS, "seconds"}
    for name in ds.coords:
        if ds[name].dtype.kind == "O" and ds[name].ndim < 2:
            names.update(map(str, axis_values(ds, str(name))))
    known = {*names, *BUILT_IN_STYLES, *_AXIS_LABELS, *_VARIABLE_LABELS, "step"}
    known.update(*(part_records(ds, kind) for kind in ("metric", *cells.PART_AXES)))
    unlabelled = {name.lower(): name for name in sorted(names - set(labels))}
    for key in labels:
        near = difflib.get_close_matches(key.lower(), unlabelled, n=1, cutoff=_TYPO_LIKENESS)
        if near and key not in known:
            warn_user(
                f"labels has the key {key!r}, which names nothing in the Dataset. "
                f"Did you mean {unlabelled[near[0]]!r}?"
            )
    return {name: typeset.with_math(text) for name, text in labels.items()}


def safe_label(value: Any) -> str:
    r"""Text from a spec or a store as a short label of one line, which is drawn as it stands.

    >>> print(safe_label("$x^$"))
    \$x^\$
    """
    text = "".join(c if c.isprintable() else " " for c in format_value(value))
    if len(text) > _LONGEST_LABEL:
        text = f"{text[: _LONGEST_LABEL // 3]}…{text[-2 * _LONGEST_LABEL // 3 :]}"
    return typeset.plain(text)


def value_label(value: Any, labels: Labels) -> str:
    """The label of a solver or another value of an axis."""
    return labels[value] if value in labels else safe_label(value)


def axis_label(ds: xr.Dataset, rows: pd.DataFrame, name: str, labels: Labels) -> str:
    """The label of a coordinate or a cost, in the words that suit the designs of these cells."""
    if spec_name(name) in labels:
        return labels[spec_name(name)]
    masks = cells.all_are(ds, rows, frame="masks")
    if name == "r" and cells.all_are(ds, rows, c=0, growth="linear"):
        return "masks r" if masks else "measurements per dimension N/M = r"
    if masks and name in _MASK_LABELS:
        return _MASK_LABELS[name]
    if name in _AXIS_LABELS:
        return typeset.plain(_AXIS_LABELS[name])
    return variable_label(ds, name, labels)


def variable_label(ds: xr.Dataset, name: str, labels: Labels) -> str:
    """The label of an axis that shows this variable, with its units."""
    if name in labels:
        return labels[name]
    if name in _VARIABLE_LABELS:
        return _VARIABLE_LABELS[name]
    units = units_of(ds, name)
    return short_label(ds, name, labels) + (f" ({units})" if units else "")


def short_label(ds: xr.Dataset, name: str, labels: Labels) -> str:
    """What a variable is called within a longer text."""
    if name in labels:
        return labels[name]
    return safe_label(own_attribute(ds, name, "label") or spec_name(name))


def units_of(ds: xr.Dataset, name: str) -> str:
    """The units of a variable, or nothing if it has none."""
    units = own_attribute(ds, name, "units")
    return "" if units == "1" else safe_label(units)


def shown_values(ds: xr.Dataset, name: str) -> list[Any]:
    """An axis's values for titles and legends. Computed numbers keep only the digits they need."""
    values = axis_values(ds, name)
    if ds[name].dtype.kind != "f" or all(float(f"{value:.9g}") == value for value in values):
        return values
    for digits in range(_FEWEST_DIGITS, 12):
        rounded = [float(f"{value:.{digits}g}") for value in values]
        if len(set(rounded)) == len(set(values)):
            return rounded
    return values


def place_label(name: str, value: Any, labels: Labels | None = None) -> str:
    """A coordinate and its value, for a title or a legend."""
    labels = labels or {}
    if name == "solver" and value in labels and name not in labels:
        return _visible_in_legend(labels[value])
    words = labels.get(spec_name(name), safe_label("σ" if name == "sigma" else spec_name(name)))
    shown = value_label(value, labels)
    return _visible_in_legend(f"{words} = {shown}" if words else shown)


def join_in_lines(entries: list[str], letters: int) -> str:
    """Join entries with commas, in lines of about this many letters. No entry is split."""
    lines = [""]
    for entry in entries:
        if lines[-1] and len(lines[-1]) + len(entry) > letters:
            lines.append("")
        lines[-1] += f"{entry}, "
    return "\n".join(line.rstrip() for line in lines).removesuffix(",")


def mask_count_labels(ds: xr.Dataset, rows: pd.DataFrame) -> list[str]:
    """A list with the text "7 masks", say, if these cells share one number of masks; else empty."""
    if "redundancy" not in rows or not cells.all_are(ds, rows, frame="masks"):
        return []
    counts = rows["redundancy"].dropna().round(6).unique()
    return [counted(counts[0], "mask", number_format="g")] if len(counts) == 1 else []


def legend_entries(
    panels: Iterable[Axes], order: Sequence[str] = ()
) -> tuple[list[Artist], list[str]]:
    """The distinct handles and labels of some panels. The labels in `order` come first."""
    entries: dict[tuple[str, str], Artist] = {}
    for ax in panels:
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
            # The user may have given two solvers one label.
            colour = str(handle.get_color()) if isinstance(handle, Line2D) else ""
            entries[label, colour] = handle
    keys = sorted(entries, key=lambda key: order.index(key[0]) if key[0] in order else len(order))
    return [entries[key] for key in keys], [label for label, _ in keys]


def set_title(ax: Axes, title: str) -> None:
    """Give a panel its title, in the size of its labels unless the user has set another."""
    ax.set_title(title, fontsize=rc_or("axes.titlesize", "medium"))


def mark_failures(ax: Axes, rows: pd.DataFrame) -> None:
    """Put a cross on the top edge at each x that has failed trials."""
    where = np.unique(rows.loc[rows["failed"] > 0, "x place"])
    if where.size:
        ax.plot(where, np.ones(where.size), transform=ax.get_xaxis_transform(), **failure_style())


def note_empty(ax: Axes, text: str = "not run yet") -> None:
    """Write in the middle of a panel why it is empty."""
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color=GREY, gid=NOTE)
