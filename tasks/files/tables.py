"""Numbers from delimited text, as people, spreadsheets, NumPy and pandas save it."""

import cmath
import contextlib
import csv
import os
import re
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from tasks.files import commas
from tasks.files.commas import Row
from tasks.files.stored import Contents, Refusal, Stored, Wanted, require_memory
from tasks.files.text import decode
from tasks.parts.names import fold

_REAL, _IMAGINARY = ("re", "real"), ("im", "imag", "imaginary")
_COMMENT = re.compile(r'\s*#(\s|$)|"?sep=|\s*```')
_DECLARED = re.compile(r'"?sep=([,;|\t])')  # As Excel reads it.
# A word above the numbers is a heading, unless it stands for a value, or may be a mistyped one.
_NOT_A_HEADING = re.compile(r"(?i)\(?[+-]?\.?\d|#[^ ]*[!?]$|(#?n/?a|<na>|null|none|missing|-+|\?)$")


def _number(cell: str) -> complex | None:
    try:
        return None if "_" in cell else float(cell)  # Nearly every cell, and many times faster.
    except ValueError:
        pass
    text = re.sub(r"[iI](\)?)$", r"j\1", re.sub(r"\s*([+-])\s*", r"\1", cell.strip()))
    # Python would read the heading "j" as 1j, and an accountant's negative "(2)" as 2.
    if text in ("j", "J") or (text[:1] == "(" and text[-2:] not in ("j)", "J)")):
        return None
    try:
        return complex(text)
    except ValueError:
        return None


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        whole = line.strip().strip('"')
        return [whole] if _number(whole) is not None else whole.split() or [""]
    cells = [
        c.strip() for c in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    ]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _rows(lines: list[str]) -> tuple[list[Row], str | None]:
    """The cells of each line that has any, with its number, and the delimiter."""
    kept = [
        (number, line)
        for number, line in enumerate(lines, 1)
        # A lone "" is how a missing value is saved in a single column.
        if (line.strip(' \t,;|"') or line.strip() == '""') and not _COMMENT.match(line)
    ]
    body = "\n".join(line for _, line in kept[-50:][len(kept) > 1 :])
    delimiter = next((mark for mark in "\t;|," if mark in body), None)
    try:
        return [(number, _cells(line, delimiter)) for number, line in kept], delimiter
    except csv.Error as error:
        raise Refusal(f"this is not a table of numbers ({error}). Save it as CSV.") from None


def _is_heading(cells: list[str]) -> bool:
    words = all(_number(cell) is None and not _NOT_A_HEADING.match(cell) for cell in cells)
    return words and any(cells)


def _real_column(above: list[str]) -> int | None:
    """Which of two columns is the real part, if a line above them names the parts."""
    for line in above:
        words = [word for word in re.findall(r"[a-z]+", line.casefold()) if word != "part"]
        for real in (0, 1):
            if len(words) == 2 and words[real] in _REAL and words[1 - real] in _IMAGINARY:
                return real
    return None


def _values(row: Row, first: Row, gaps: bool) -> list[complex]:
    number, cells = row
    values = []
    for cell in cells:
        value = _number(cell)
        if value is None or not (gaps or cmath.isfinite(value)):
            raise Refusal(
                f'line {number}: "{cell[:40]}" is not a finite number. Write numbers with a '
                "decimal point and no grouping, as in -1234.5 or 1+2j."
            )
        values.append(value)
    _require_length(row, first)
    return values


def _require_length(row: Row, first: Row) -> None:
    number, cells = row
    if len(cells) != len(first[1]):
        raise Refusal(
            f"line {number} has {len(cells)} value(s), but line {first[0]} has "
            f"{len(first[1])}. Give every row the same length."
        )


def _refuse_labels(headings: list[Row], rows: list[Row]) -> None:
    """Row and column numbers, as pandas saves them, would otherwise be read as values."""
    if headings and all(fold(cells[0]) in ("", "index") for _, cells in headings):
        raise Refusal("the first column looks like row numbers. Save the values alone.")
    number, cells = rows[0]
    if (
        not headings
        and min(len(cells), len(rows)) > 1
        and cells == [str(k) for k in range(len(cells))]
        and not any(cell.lstrip("+-").isdigit() for _, others in rows[1:] for cell in others)
    ):
        raise Refusal(
            f"line {number} looks like column numbers. Remove it, or write its values as 0.0, 1.0."
        )


def _parted(rows: list[Row], lines: list[str], delimiter: str | None, columns: int) -> list[Row]:
    """Rows that were cut at their commas, cut again at spaces if those were decimal commas."""
    # "1,5;" is as doubtful as "1,5": a cell beside an empty column, or a row as MATLAB writes it.
    texts = [(number, lines[number - 1].strip().rstrip(";|")) for number, _ in rows]
    declared = _DECLARED.match(lines[0])
    if commas.part_values(texts, declared[1] if declared else None, columns) or delimiter != ",":
        return rows
    return [(number, text.split()) for number, text in texts]


def _split(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """The headings, and the rest. An empty cell is a missing value unless a heading follows."""
    start = 0
    for k, (_, cells) in enumerate(rows):
        if _is_heading(cells):
            start = k + 1
        elif any(cells):
            break
    return [row for row in rows[:start] if any(row[1])], rows[start:]


def _numbers(rows: list[Row], delimiter: str | None, wanted: Wanted) -> NDArray[Any]:
    # A signal file has always been read with its points as decimal points, and keeps its hash.
    if delimiter != "," and not wanted.picture:
        commas.refuse_grouping_points(rows)
    if not wanted.integers:
        rows = commas.with_points(rows)
    values = np.array([_values(row, rows[0], wanted.gaps) for row in rows], dtype=np.complex128)
    return values if values.imag.any() else values.real.copy()


def _from_parts(values: NDArray[Any], real: int, line: int) -> NDArray[Any]:
    if values.shape[1] != 2:
        raise Refusal(
            f"the heading names a real and an imaginary part, but line {line} has "
            f"{values.shape[1]} value(s). Give every row both."
        )
    return values[:, real] + 1j * values[:, 1 - real]


def _arrays(data: bytes, wanted: Wanted) -> Contents:
    """The whole table, and each column that has a heading of its own."""
    lines = decode(data).split("\n")
    rows, delimiter = _rows(lines)
    headings, rows = _split(rows)
    if not rows:
        return {"": Stored((0,), lambda: np.empty(0))}
    real = _real_column(lines[: rows[0][0] - 1])
    if wanted.integers:  # NetworkX ends each edge with its attributes.
        rows = [(number, cells[:-1] if cells[-1] == "{}" else cells) for number, cells in rows]
    elif real is None:
        rows = _parted(rows, lines, delimiter, len(headings[-1][1]) if headings else 0)
    width = len(rows[0][1])
    names = next((cells for _, cells in headings if len(cells) == width), [])

    def whole() -> NDArray[Any]:
        try:
            _refuse_labels(headings, rows)
            values = _numbers(rows, delimiter, wanted)
        except Refusal as error:
            if len(names) < 2 or real is not None:
                raise
            raise Refusal(
                f'{error} For one column, add its heading, as in ":{names[-1]}".'
            ) from None
        return values if real is None else _from_parts(values, real, rows[0][0])

    def column(k: int) -> NDArray[Any]:
        for row in rows:
            _require_length(row, rows[0])
        return _numbers([(number, [cells[k]]) for number, cells in rows], delimiter, wanted)

    return {"": Stored((len(rows), width), whole)} | {
        name: Stored((len(rows), 1), partial(column, k))
        for k, name in enumerate(names)
        if name and names.count(name) == 1
    }


@contextlib.contextmanager
def contents(file: IO[bytes], wanted: Wanted) -> Iterator[Contents]:
    """A column, a row or a matrix of numbers, under any lines of plain text."""
    require_memory(40 * os.fstat(file.fileno()).st_size, "a table of this length")
    yield _arrays(file.read(), wanted)
