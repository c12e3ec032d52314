"""Commas and points in numbers. A comma is decimal only where it can be nothing else."""

import re

from tasks.files.stored import Refusal

Row = tuple[int, list[str]]

_DIGITS = re.compile(r"[.,]?\d[\d.,]*")
_NUMBER = r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?"
_ONE = re.compile(_NUMBER)
_SEVERAL = re.compile(rf"({_NUMBER}|(?i:nan))(\s+({_NUMBER}|(?i:nan)))*")
# Nobody writes the whole numbers 05 or -0, so such a comma parts no two values.
_TELLING = re.compile(r"[+-]?(0|[1-9]\d*),0\d|-0,")
_COUNT = re.compile(r"[+-]?(0|[1-9]\d{0,2}(\.\d{3})?)")
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,])\d{3}[.,]\d")


def part_values(texts: list[tuple[int, str]], declared: str | None, columns: int) -> bool:
    """Whether the commas of these lines, which have no other delimiter, stand between values.

    The file may have `declared` its delimiter, and its heading names so many `columns`.
    """
    if declared == "," or not all(_SEVERAL.fullmatch(text) for _, text in texts):
        return True
    if declared or any(not _ONE.fullmatch(text) for _, text in texts if "," in text):
        return False
    if columns != 2 and any(_TELLING.match(text) for _, text in texts):
        return False
    for number, text in texts:
        if "," in text and _ONE.fullmatch(text):
            raise Refusal(
                f'line {number}: "{text}" may be one number with a decimal comma, or two. '
                'Write decimal points, as in 1.5 or 1.0,5.0, or put "sep=;" or "sep=," on the '
                "first line to say what parts the values."
            )
    return True


def with_points(rows: list[Row]) -> list[Row]:
    """The cells with decimal points, and without the marks that group thousands.

    >>> with_points([(1, ["0,5", "-1.250,75"])])
    [(1, ['0.5', '-1250.75'])]
    """
    if not any("," in cell for _, cells in rows for cell in cells):
        return rows
    runs = [(number, run) for number, cells in rows for run in _DIGITS.findall(" ".join(cells))]
    if not (commas := [(number, run) for number, run in runs if "," in run]):
        return rows
    # A mark groups thousands only if some number shows it beyond doubt, as 1.250,75 does.
    group = next((match[1] for _, run in runs if (match := _GROUPED.match(run))), None)
    point = "." if group == "," else ","
    grouped = rf"|[1-9]\d{{0,2}}([{group}]\d{{3}})+([{point}]\d+)?" if group else ""
    valid = re.compile(rf"\d*[{point}]?\d+{grouped}")
    for number, run in runs:
        if not valid.fullmatch(run):
            other = next((text for _, text in runs if text != run and not text.isdigit()), None)
            raise Refusal(
                f'line {number}: "{run[:40]}" is not written as '
                + (f'"{other[:40]}" is' if other else "a number")
                + ". Write every number with a decimal point and no grouping, as in -1234.5."
            )
    if not group and all(re.fullmatch(r"[1-9]\d{0,2},\d{3}", r) for _, r in commas):
        raise Refusal(
            f'line {commas[0][0]}: the comma in "{commas[0][1]}" may be a decimal comma, or group '
            "thousands. Write numbers with a decimal point and no grouping, as in -1234.5."
        )
    marks = str.maketrans({point: "."} | ({group: ""} if group else {}))
    return [(number, [cell.translate(marks) for cell in cells]) for number, cells in rows]


def refuse_grouping_points(rows: list[Row]) -> None:
    """Counts such as 980 and 1.200, as a spreadsheet with decimal commas saves them."""
    if all(_COUNT.fullmatch(cell) for _, cells in rows for cell in cells):
        points = [(number, cell) for number, cells in rows for cell in cells if "." in cell]
        if 0 < len(points) < sum(len(cells) for _, cells in rows):
            raise Refusal(
                f'line {points[0][0]}: the point in "{points[0][1]}" may be a decimal point, or '
                "group thousands. Save the numbers with no grouping, or all with decimals."
            )
