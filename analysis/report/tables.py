"""Results as tidy tables, which are complete in a CSV file, and rounded and short on the page."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from analysis.grid import (
    axis_names,
    axis_values,
    distinct_cells,
    format_value,
    ignored_settings,
    spec_name,
)
from analysis.reductions.giant_component import nominal_redundancy

#: The most rows of a table that the page shows, so that it stays readable. The file has them all.
MAX_ROWS = 40
#: A spreadsheet takes text that starts with one of these for a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
#: The significant digits that an interval may be shown with. The fewest that show a width are used.
_INTERVAL_DIGITS = (3, 4, 5)

#: What a column shows: one variable, three that are a value and its limits, or a function of a row.
Column = str | tuple[str, str, str] | Callable[[Mapping[Any, Any]], str]


@dataclass(frozen=True)
class Table:
    """A table as text for the page. `total` is the number of rows in its `file`, if it has one.

    With `verdicts`, the last column is a verdict, and the table is shown without scrolling.
    """

    header: list[str]
    rows: list[list[str]]
    total: int
    file: str | None = None
    verdicts: bool = False


def tidy(result: xr.Dataset, where: xr.DataArray | bool = True) -> pd.DataFrame:
    """One row for each distinct cell asked for: coordinates, scalar ones too, then variables."""
    dims = [str(dim) for dim in result[next(iter(result.data_vars))].dims]
    leading = [name for name in ("M", "r", "c", "sigma") if name in result.coords]
    coords = dict.fromkeys([*leading, *dims, *sorted(axis_names(result))])
    # The dimension `_row` lets a result with no other dimension become a table too.
    marked = result.assign(_is_shown=distinct_cells(result) & where).expand_dims("_row")
    frame = marked.to_dataframe(["_row", *dims]).reset_index()
    return frame.loc[frame["_is_shown"], [*coords, *result.data_vars]]


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Write a table in which a spreadsheet takes none of the user's text for a formula."""

    def as_text(value: Any) -> Any:
        risky = isinstance(value, str) and value.lstrip(" \n").startswith(_FORMULA_STARTS)
        return f"'{value}" if risky else value

    words = {name: frame[name].map(as_text) for name in frame if frame[name].dtype.kind in "OT"}
    frame.assign(**words).rename(columns=as_text).to_csv(
        path, index=False, errors="backslashreplace"
    )


def publish_table(
    result: xr.Dataset,
    path: Path,
    columns: Mapping[str, Column],
    show: str | None = None,
    where: xr.DataArray | bool = True,
) -> Table | None:
    """Write the cells `where` to a CSV file, and return the table for the page.

    The page has the rows in which the variable `show` has a value, or all if `show` is None. If
    there are no such rows, nothing is written and the result is None.
    """
    frame = tidy(result, where)
    shown = frame[frame[show].notna()] if show else frame
    if shown.empty:
        return None
    write_csv(frame, path)
    axes = [name for name in frame if result.sizes.get(name, 1) > 1 or name == "solver"]
    if shown.get("failed", pd.Series()).any():
        columns = {**columns, "failed": "failed"}
    shown = shown.head(MAX_ROWS)
    header, keys = location_columns(result, shown, axes)
    rows = [
        key + [_entry(row, column) for column in columns.values()]
        for key, row in zip(keys, shown.to_dict("records"), strict=True)
    ]
    return Table([*header, *columns], rows, len(frame), path.name)


def location_columns(
    result: xr.Dataset, frame: pd.DataFrame, axes: list[str]
) -> tuple[list[str], list[list[str]]]:
    """The columns that say where each row is on the grid, as a header and rows of text.

    For designs of masks, a first column gives their number.
    """
    rows = frame.to_dict("records")
    keys = []
    for row in rows:
        ignored = ignored_settings(result, row)
        keys.append(["–" if name in ignored else format_value(row[name]) for name in axes])
    header = [spec_name(name) for name in axes]
    if (
        "masks" in axis_values(result, "frame")
        and {"r", "c"} & set(axes)
        and {"r", "c"} <= {*frame}
    ):
        header.insert(0, "masks")
        for key, row in zip(keys, rows, strict=True):
            masks = nominal_redundancy(row["r"], row["c"])
            key.insert(0, f"{masks:.0f}" if row["frame"] == "masks" else "–")
    return header, keys


def percent(value: float) -> str:
    """A rate in percent, which is 0% or 100% only if it is so exactly.

    >>> [percent(value) for value in (0, 0.001, 0.5, 0.999, 1)]
    ['0%', '<1%', '50%', '>99%', '100%']
    """
    if 0 < value < 0.01:
        return "<1%"
    if 0.99 < value < 1:
        return ">99%"
    return f"{value:.0%}"


def number(value: Any, digits: int = 3) -> str:
    """A result to a few significant digits.

    >>> [number(v) for v in (0.12345, 12345.6, 12345, math.nan, -math.inf)]
    ['0.123', '12,346', '12,345', '–', '-∞']
    """
    if isinstance(value, str):
        return value
    if isinstance(value, bool):
        return "yes" if value else "no"
    if math.isnan(value):
        return "–"
    if isinstance(value, int) or 999 < abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value:.{digits}g}".replace("inf", "∞")


def with_interval(value: float, low: float, high: float) -> str:
    """An estimate and its interval, with digits enough to tell the limits apart.

    >>> with_interval(1.38612, 1.3855, 1.3867)
    '1.386 (1.385 to 1.387)'
    """
    if math.isnan(low) or math.isnan(high):
        return number(value)
    if (low, high) == (-math.inf, math.inf):
        return f"{number(value)} (too few trials)"
    if math.isnan(value):
        return f"under {number(high)}"
    enough = [digits for digits in _INTERVAL_DIGITS if number(low, digits) != number(high, digits)]
    digits = min(enough or _INTERVAL_DIGITS)
    return f"{number(value, digits)} ({number(low, digits)} to {number(high, digits)})"


def _entry(row: Mapping[Any, Any], column: Column) -> str:
    """The text of one column in one row."""
    if callable(column):
        return column(row)
    if isinstance(column, str):
        return number(row[column])
    value, low, high = column
    return with_interval(row[value], row[low], row[high])
