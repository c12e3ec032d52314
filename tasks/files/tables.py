"""Numbers from delimited text, as people, spreadsheets, NumPy and pandas save it.

The lines are cut into fields, the headings are set aside, and the other fields become numbers. A
comma may separate two values, be a decimal comma, or group thousands. It is taken as a decimal
comma only where it can be nothing else, and a table that could be read in two ways is refused.
"""

import cmath
import contextlib
import csv
import os
import re
from collections.abc import Iterator
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tasks.files.contents import (
    Contents,
    LazyArray,
    ReadOptions,
    UnreadableFile,
    already_loaded,
    require_memory,
)
from tasks.files.text import decode
from tasks.parts.names import fold

#: The memory that is allowed for each byte of the file. Every line, field and number becomes a
#: Python object, which is many times larger than its text.
_MEMORY_PER_BYTE = 40
#: The first of these that occurs is the delimiter. The comma is last, since it has other uses.
_DELIMITERS = "\t;|,"
#: The delimiter is looked for in this many lines at the end, away from any title or heading.
_LINES_FOR_DELIMITER = 50
#: A message quotes at most this many characters of a field.
_MAX_QUOTED = 40
#: The headings of the two columns of complex numbers.
_REAL_HEADINGS = ("re", "real")
_IMAGINARY_HEADINGS = ("im", "imag", "imaginary")

#: A comment, the line that declares the delimiter, or a Markdown fence round a pasted table.
_IGNORED_LINE = re.compile(r'\s*#(\s|$)|"?sep=|\s*```')
#: A first line that declares the delimiter, as Excel reads it.
_DECLARED_DELIMITER = re.compile(r'"?sep=([,;|\t])')
#: A field that is no number, but must be refused and not skipped as a heading. It starts as a
#: number does, is a spreadsheet's error such as #DIV/0!, or stands for a missing value.
_NOT_A_HEADING = re.compile(r"(?i)\(?[+-]?\.?\d|#[^ ]*[!?]$|(#?n/?a|<na>|null|none|missing|-+|\?)$")

#: A number with no point, in which a comma would be decimal, and a line of those between spaces.
_COMMA_NUMBER = re.compile(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?")
_COMMA_NUMBER_OR_NAN = rf"({_COMMA_NUMBER.pattern}|(?i:nan))"
_COMMA_NUMBERS = re.compile(rf"{_COMMA_NUMBER_OR_NAN}(\s+{_COMMA_NUMBER_OR_NAN})*")
#: A comma that must be decimal, as in 1,05 or -0,5. Nobody writes the whole numbers 05 or -0.
_CERTAIN_DECIMAL_COMMA = re.compile(r"[+-]?(0|[1-9]\d*),0\d|-0,")
#: The digits of one number with the points and commas among them, without its sign or exponent.
_DIGITS_AND_MARKS = re.compile(r"[.,]?\d[\d.,]*")
#: The start of a number whose first mark must group thousands, as in 1.250,75.
_CERTAIN_GROUPING = re.compile(r"[1-9]\d{0,2}([.,])\d{3}[.,]\d")
#: A number whose comma may be decimal or may group thousands, as in 1,250.
_AMBIGUOUS_COMMA = re.compile(r"[1-9]\d{0,2},\d{3}")
#: A whole number under a million, if a point groups thousands, as in 980 or 1.200.
_GROUPED_COUNT = re.compile(r"[+-]?(0|[1-9]\d{0,2}(\.\d{3})?)")


class _Line(NamedTuple):
    """The fields of one line, and its number in the file, counting from 1."""

    number: int
    fields: list[str]


@contextlib.contextmanager
def open_table(file: IO[bytes], options: ReadOptions) -> Iterator[Contents]:
    """The whole table as a matrix, and each column that has a heading of its own."""
    require_memory(_MEMORY_PER_BYTE * os.fstat(file.fileno()).st_size, "a table of this length")
    yield _arrays(decode(file.read()).split("\n"), options)


def _arrays(texts: list[str], options: ReadOptions) -> Contents:
    """The arrays of a table, given the text of each line."""
    lines, delimiter = _cut_into_fields(texts)
    headings, rows = _separate_headings(lines)
    if not rows:
        return {"": already_loaded(np.empty(0))}
    first_line_number = rows[0].number
    real_column = _real_column(texts[: first_line_number - 1])
    if options.integers:
        rows = [_without_edge_attributes(row) for row in rows]
    elif real_column is None:
        rows = _recut_if_commas_are_decimal(rows, headings, texts, delimiter)
    width = len(rows[0].fields)
    names = next((line.fields for line in headings if len(line.fields) == width), [])

    def load_table() -> NDArray[Any]:
        try:
            _refuse_row_and_column_numbers(headings, rows)
            values = _to_matrix(rows, delimiter, options)
        except UnreadableFile as error:
            if len(names) < 2 or real_column is not None:
                raise
            raise UnreadableFile(
                f'{error} For one column, add its heading, as in ":{names[-1]}".'
            ) from None
        if real_column is None:
            return values
        if values.shape[1] != 2:
            raise UnreadableFile(
                f"the heading names a real and an imaginary part, but line {first_line_number} has "
                f"{values.shape[1]} value(s). Give every row both."
            )
        return values[:, real_column] + 1j * values[:, 1 - real_column]

    def load_column(column: int) -> NDArray[Any]:
        for row in rows:
            _require_same_length(row, rows[0])
        one_column = [_Line(row.number, [row.fields[column]]) for row in rows]
        return _to_matrix(one_column, delimiter, options)

    arrays = {"": LazyArray((len(rows), width), load_table)}
    for column, name in enumerate(names):
        if name and names.count(name) == 1:
            arrays[name] = LazyArray((len(rows), 1), partial(load_column, column))
    return arrays


# Lines, fields and headings.


def _is_blank(text: str) -> bool:
    """Whether a line holds only delimiters and quotes."""
    is_missing_value = text.strip() == '""'  # That is how one is saved in a single column.
    return not text.strip(' \t,;|"') and not is_missing_value


def _cut_into_fields(texts: list[str]) -> tuple[list[_Line], str | None]:
    """The lines that have any field, and their delimiter, which is None for spaces."""
    kept = {
        number: text
        for number, text in enumerate(texts, start=1)
        if not (_is_blank(text) or _IGNORED_LINE.match(text))
    }
    sample = list(kept.values())[-_LINES_FOR_DELIMITER:]
    if len(sample) > 1:
        sample = sample[1:]  # In a short table this may be a title, with a comma of its own.
    delimiter = next((mark for mark in _DELIMITERS if any(mark in text for text in sample)), None)
    try:
        return [_Line(number, _fields(text, delimiter)) for number, text in kept.items()], delimiter
    except csv.Error as error:
        raise UnreadableFile(f"this is not a table of numbers ({error}). Save it as CSV.") from None


def _fields(text: str, delimiter: str | None) -> list[str]:
    """The fields of one line, without the empty ones at its end. There is always at least one."""
    if delimiter is None:
        stripped = text.strip().strip('"')
        if _parse_number(stripped) is not None:  # One number may hold spaces, as 1 - 2i does.
            return [stripped]
        return stripped.split() or [""]
    reader = csv.reader([text], delimiter=delimiter, skipinitialspace=True)
    fields = [field.strip() for field in next(reader)]
    while len(fields) > 1 and not fields[-1]:
        fields.pop()
    return fields


def _is_heading(line: _Line) -> bool:
    """Whether a line has some text, and nothing that is or may be a value."""
    return any(line.fields) and all(
        _parse_number(field) is None and not _NOT_A_HEADING.match(field) for field in line.fields
    )


def _separate_headings(lines: list[_Line]) -> tuple[list[_Line], list[_Line]]:
    """The headings and the rows. An empty field is a missing value, unless a heading follows it."""
    first_row = 0
    for position, line in enumerate(lines):
        if _is_heading(line):
            first_row = position + 1
        elif any(line.fields):
            break
    headings = [line for line in lines[:first_row] if any(line.fields)]
    return headings, lines[first_row:]


def _real_column(texts_above: list[str]) -> int | None:
    """Which of two columns is the real part, if a line above them names both parts."""
    for text in texts_above:
        words = [word for word in re.findall(r"[a-z]+", text.casefold()) if word != "part"]
        if len(words) != 2:
            continue
        first, second = words
        if first in _REAL_HEADINGS and second in _IMAGINARY_HEADINGS:
            return 0
        if first in _IMAGINARY_HEADINGS and second in _REAL_HEADINGS:
            return 1
    return None


def _without_edge_attributes(row: _Line) -> _Line:
    """The row without the "{}" with which NetworkX ends an edge that has no attributes."""
    return _Line(row.number, row.fields[:-1]) if row.fields[-1] == "{}" else row


def _refuse_row_and_column_numbers(headings: list[_Line], rows: list[_Line]) -> None:
    """Refuse the row and column numbers that pandas saves, which would be read as values."""
    if headings:
        if all(fold(line.fields[0]) in ("", "index") for line in headings):
            raise UnreadableFile("the first column looks like row numbers. Save the values alone.")
        return
    first = rows[0]
    width = len(first.fields)
    if width < 2 or len(rows) < 2 or first.fields != [str(k) for k in range(width)]:
        return
    # In a table of whole numbers, 0, 1, 2 may well be values.
    if not any(field.lstrip("+-").isdigit() for row in rows[1:] for field in row.fields):
        raise UnreadableFile(
            f"line {first.number} looks like column numbers. Remove it, or write its values as "
            "0.0, 1.0."
        )


# Commas and points.


def _recut_if_commas_are_decimal(
    rows: list[_Line], headings: list[_Line], texts: list[str], delimiter: str | None
) -> list[_Line]:
    """Rows that were cut at commas, cut at spaces instead if those commas are decimal."""
    # A delimiter at the end settles nothing. "1,5;" may be one number beside an empty column, or a
    # row of two as MATLAB writes it.
    row_texts = {row.number: texts[row.number - 1].strip().rstrip(";|") for row in rows}
    declaration = _DECLARED_DELIMITER.match(texts[0])
    are_decimal = _commas_are_decimal(
        row_texts,
        declared_delimiter=declaration[1] if declaration else None,
        heading_count=len(headings[-1].fields) if headings else 0,
    )
    if are_decimal and delimiter == ",":
        return [_Line(number, text.split()) for number, text in row_texts.items()]
    return rows


def _commas_are_decimal(
    row_texts: dict[int, str], declared_delimiter: str | None, heading_count: int
) -> bool:
    """Whether these rows, by line number, are numbers with decimal commas and only spaces between.

    Raises UnreadableFile if the commas could equally well separate two columns.
    """
    if declared_delimiter == ",":
        return False
    if not all(_COMMA_NUMBERS.fullmatch(text) for text in row_texts.values()):
        return False
    if declared_delimiter:
        return True
    with_comma = {number: text for number, text in row_texts.items() if "," in text}
    if not all(_COMMA_NUMBER.fullmatch(text) for text in with_comma.values()):
        return True  # Spaces separate the values of some row, as in "1,5 2".
    if heading_count != 2 and any(map(_CERTAIN_DECIMAL_COMMA.match, with_comma.values())):
        return True
    if with_comma:
        number = min(with_comma)
        raise UnreadableFile(
            f'line {number}: "{with_comma[number]}" may be one number with a decimal comma, or '
            'two. Write decimal points, as in 1.5 or 1.0,5.0, or put "sep=;" or "sep=," on the '
            "first line to say what separates the values."
        )
    return False


def _with_decimal_points(rows: list[_Line]) -> list[_Line]:
    """The rows with decimal points, and without the marks that group thousands.

    >>> _with_decimal_points([_Line(1, ["0,5", "-1.250,75"])])[0].fields
    ['0.5', '-1250.75']
    """
    if not any("," in field for row in rows for field in row.fields):
        return rows
    numerals = [
        (row.number, numeral)
        for row in rows
        for numeral in _DIGITS_AND_MARKS.findall(" ".join(row.fields))
    ]
    with_comma = [(number, numeral) for number, numeral in numerals if "," in numeral]
    if not with_comma:
        return rows

    # A mark is taken to group thousands only if some number shows that beyond doubt.
    groupings = (_CERTAIN_GROUPING.match(numeral) for _, numeral in numerals)
    grouping_mark = next((match[1] for match in groupings if match), None)
    decimal_mark = "." if grouping_mark == "," else ","
    _require_one_notation(numerals, decimal_mark, grouping_mark)
    if not grouping_mark and all(_AMBIGUOUS_COMMA.fullmatch(numeral) for _, numeral in with_comma):
        number, numeral = with_comma[0]
        raise UnreadableFile(
            f'line {number}: the comma in "{numeral}" may be a decimal comma, or group '
            "thousands. Write numbers with a decimal point and no grouping, as in -1234.5."
        )
    replacements = str.maketrans(decimal_mark, ".", grouping_mark or "")
    return [
        _Line(row.number, [field.translate(replacements) for field in row.fields]) for row in rows
    ]


def _require_one_notation(
    numerals: list[tuple[int, str]], decimal_mark: str, grouping_mark: str | None
) -> None:
    """Refuse any of the `numerals`, each with its line number, that uses the marks otherwise."""
    pattern = rf"\d*[{decimal_mark}]?\d+"
    if grouping_mark:
        pattern += rf"|[1-9]\d{{0,2}}([{grouping_mark}]\d{{3}})+([{decimal_mark}]\d+)?"
    valid = re.compile(pattern)
    for number, numeral in numerals:
        if valid.fullmatch(numeral):
            continue
        others = [other for _, other in numerals if other != numeral and not other.isdigit()]
        comparison = f'"{others[0][:_MAX_QUOTED]}" is' if others else "a number"
        raise UnreadableFile(
            f'line {number}: "{numeral[:_MAX_QUOTED]}" is not written as {comparison}. Write every '
            "number with a decimal point and no grouping, as in -1234.5."
        )


def _refuse_grouping_points(rows: list[_Line]) -> None:
    """Refuse counts such as 980 and 1.200, as a spreadsheet with decimal commas saves them."""
    if not all(_GROUPED_COUNT.fullmatch(field) for row in rows for field in row.fields):
        return
    with_point = [(row.number, field) for row in rows for field in row.fields if "." in field]
    # If every number has a point, they were saved with three decimals.
    if 0 < len(with_point) < sum(len(row.fields) for row in rows):
        number, field = with_point[0]
        raise UnreadableFile(
            f'line {number}: the point in "{field}" may be a decimal point, or '
            "group thousands. Save the numbers with no grouping, or all with decimals."
        )


# Numbers.


def _parse_number(field: str) -> complex | None:
    """The real or complex number in a field, or None. The imaginary unit may be i or j."""
    if "_" in field:  # Python would read 1_000 as a number.
        return None
    try:
        return float(field)  # This reads nearly every field, and is many times faster.
    except ValueError:
        pass
    text = re.sub(r"\s*([+-])\s*", r"\1", field.strip())
    text = re.sub(r"[iI](\)?)$", r"j\1", text)
    # Python would read the heading "j" as 1j, and an accountant's negative "(2)" as 2.
    if text in ("j", "J") or (text.startswith("(") and not text.endswith(("j)", "J)"))):
        return None
    try:
        return complex(text)
    except ValueError:
        return None


def _require_same_length(row: _Line, first: _Line) -> None:
    """Refuse a row that is longer or shorter than the first."""
    if len(row.fields) != len(first.fields):
        raise UnreadableFile(
            f"line {row.number} has {len(row.fields)} value(s), but line {first.number} has "
            f"{len(first.fields)}. Give every row the same length."
        )


def _row_values(row: _Line, gaps: bool) -> list[complex]:
    """The numbers of one row. With `gaps` they may be NaN or infinite."""
    values = []
    for field in row.fields:
        value = _parse_number(field)
        if value is None or not (gaps or cmath.isfinite(value)):
            raise UnreadableFile(
                f'line {row.number}: "{field[:_MAX_QUOTED]}" is not a finite number. Write numbers '
                "with a decimal point and no grouping, as in -1234.5 or 1+2j."
            )
        values.append(value)
    return values


def _to_matrix(rows: list[_Line], delimiter: str | None, options: ReadOptions) -> NDArray[Any]:
    """The rows as a matrix, which is real unless some value has an imaginary part."""
    # In a signal's file a point is always decimal, since stores hold the hash of it read that way.
    if delimiter != "," and not options.picture:
        _refuse_grouping_points(rows)
    if not options.integers:
        rows = _with_decimal_points(rows)
    values = []
    for row in rows:
        values.append(_row_values(row, options.gaps))
        _require_same_length(row, rows[0])
    matrix = np.array(values, dtype=np.complex128)
    return matrix if matrix.imag.any() else matrix.real.copy()
