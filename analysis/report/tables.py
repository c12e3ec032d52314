"""Results as tidy tables: whole in a CSV file, and rounded and cut short on the page."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from analysis.grid import format_value, ignored_settings, labels, originals, spec_name

MOST_ROWS = 40
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

#: A variable; an estimate's value, lower limit and upper limit; or a function of the row.
Column = str | tuple[str, str, str] | Callable[[Mapping[Any, Any]], str]


@dataclass(frozen=True)
class Table:
    """Text for the page. `total` counts the rows that the file has."""

    header: list[str]
    rows: list[list[str]]
    total: int
    file: str | None = None
    verdicts: bool = False  # The last column is a verdict, and no row may be scrolled out of sight.


def tidy(result: xr.Dataset, where: xr.DataArray | bool = True) -> pd.DataFrame:
    """One row for each distinct cell asked for: coordinates, scalar ones too, then variables."""
    dims = [str(dim) for dim in result[next(iter(result.data_vars))].dims]
    leading = [name for name in ("M", "r", "c", "sigma") if name in result.coords]
    coords = dict.fromkeys([*leading, *dims, *sorted(map(str, result.coords))])
    marked = result.assign(_original=originals(result) & where).expand_dims("_row")
    frame = marked.to_dataframe(["_row", *dims]).reset_index()
    return frame.loc[frame["_original"], [*coords, *result.data_vars]]


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Write a table in which a spreadsheet takes none of the user's text for a formula."""

    def as_text(value: Any) -> Any:
        risky = isinstance(value, str) and value.lstrip(" \n").startswith(_FORMULA_STARTS)
        return f"'{value}" if risky else value

    words = {name: frame[name].map(as_text) for name in frame if frame[name].dtype.kind in "OT"}
    frame.assign(**words).rename(columns=as_text).to_csv(
        path, index=False, errors="backslashreplace"
    )


def publish(
    result: xr.Dataset,
    path: Path,
    columns: Mapping[str, Column],
    show: str | None = None,
    where: xr.DataArray | bool = True,
) -> Table | None:
    """Write the cells `where` as CSV, and return the page's rows: those where `show` has a value.

    If there are none, nothing is written.
    """
    frame = tidy(result, where)
    shown = frame[frame[show].notna()] if show else frame
    if shown.empty:
        return None
    write_csv(frame, path)
    axes = [name for name in frame if result.sizes.get(name, 1) > 1 or name == "solver"]
    if shown.get("failed", pd.Series()).any():
        columns = {**columns, "failed": "failed"}
    shown = shown.head(MOST_ROWS)
    header, keys = places(result, shown, axes)
    rows = [
        key + [_entry(row, column) for column in columns.values()]
        for key, row in zip(keys, shown.to_dict("records"), strict=True)
    ]
    return Table([*header, *columns], rows, len(frame), path.name)


def places(
    result: xr.Dataset, frame: pd.DataFrame, axes: list[str]
) -> tuple[list[str], list[list[str]]]:
    """The columns that say where each row is, as a header and rows. Masks are counted in one."""
    rows = frame.to_dict("records")
    keys = []
    for row in rows:
        ignored = ignored_settings(result, row)
        keys.append(["–" if name in ignored else format_value(row[name]) for name in axes])
    header = [spec_name(name) for name in axes]
    if "masks" in labels(result, "frame") and {"r", "c"} & set(axes) and {"r", "c"} <= {*frame}:
        header.insert(0, "masks")
        for key, row in zip(keys, rows, strict=True):
            key.insert(
                0, f"{nominal_cost(row['r'], row['c']):.0f}" if row["frame"] == "masks" else "–"
            )
    return header, keys


def nominal_cost(r: Any, c: Any) -> Any:
    """N/M with r M vertices of mean degree c. For masks it is exact, and is their number."""
    return r * (1 + 1.5 * c)


def share(value: float) -> str:
    """A rate in percent, which is 0% or 100% only if it is so exactly.

    >>> [share(value) for value in (0, 0.001, 0.5, 0.999, 1)]
    ['0%', '<1%', '50%', '>99%', '100%']
    """
    return "<1%" if 0 < value < 0.01 else ">99%" if 0.99 < value < 1 else f"{value:.0%}"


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
    digits = next((d for d in (3, 4, 5) if number(low, d) != number(high, d)), 3)
    return f"{number(value, digits)} ({number(low, digits)} to {number(high, digits)})"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _entry(row: Mapping[Any, Any], column: Column) -> str:
    if callable(column):
        return column(row)
    if isinstance(column, str):
        return number(row[column])
    return with_interval(*(row[name] for name in column))
