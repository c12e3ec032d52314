"""TOML files as people save them, and what to say when one cannot be read."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from tasks.files.text import UNDECODED, decode
from tasks.parts.names import fold, suggest

MAX_BYTES = 1 << 20
_ENTRY = re.compile(r"\s*([^=#\[]+?)\s*=\s*([^#]*)")
_LIST = re.compile(r"^[ \t]*([^=#\[\s]+)[ \t]*=[ \t]*\[([\d, \t]+)\]", re.MULTILINE)
_COMMA = "has a decimal comma. Write a decimal point, as in 0.4, and a list as [0.1, 0.2]."
_HINTS = (
    (r"[\u201c\u201d\u201e\u2018\u2019]", 'has curly quotes. Type plain ones, as in "field".'),
    (r"^[^\"']*\d\s*:\s*[-\d.*]", 'is a range without quotes. Quote it, as in "8:4:128".'),
    (r"^[-+]?\d+,\d+$|^\[.*(\d,0\d|\d,\d+\s*;)", _COMMA),
    (r"(?<![\d\"'\w])\.\d|\d\.(?!\d)", "has a bare decimal point. Write 0.5 or 2.0."),
    (r"^(True|False|TRUE|FALSE)$", "must be in lower case. Write true or false."),
    (r"(?i)^[-+]?(nan|inf)", "is not a finite number. Write one such as 0.4."),
    (r"^\[?\s*[A-Za-z_]", 'is text without quotes. Quote it, as in "field".'),
    (r"\\", "has a backslash. Write paths with /."),
    (r"^[^\[\"'].*[,; ]", "is not one value. Write a number as 1000 and a list as [1, 2, 3]."),
    (r"^$", "has no value. Give one, or remove the line."),
)


def read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"{error.strerror or error}. Give the path of a TOML file.") from None
    if len(data) > MAX_BYTES:
        raise ValueError("the file is over the limit of 1 MiB. Write long axes as ranges.")
    # TOML takes a key beyond ASCII, such as σ, only in quotes.
    text = re.sub(r"(?m)(^[ \t]*|[{,][ \t]*)([σΣ])(?=[ \t]*=)", r'\1"\2"', decode(data))
    try:
        content = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(_explain(text, error)) from None
    except RecursionError:
        raise ValueError("the lists are nested too deeply. Write flat lists.") from None
    _refuse_decimal_commas(text)
    return content


def _explain(text: str, error: tomllib.TOMLDecodeError) -> str:
    lines = text.rstrip("\n").split("\n")
    found = re.search(r"at line (\d+)", str(error))
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line, reason = lines[number - 1][:200], str(error).partition(" (at ")[0]
    if UNDECODED in line.partition("#")[0]:
        return f"line {number} is not in a Unicode encoding. Save the file as UTF-8."
    if re.fullmatch(r"\s*\[+\s*grid\s*\]+\s*(#.*)?", line) and "Cannot" in reason:
        return f"line {number}: there is a second grid. Head each of them [[grid]]."
    if entry := _ENTRY.match(line):
        key, value = entry[1], entry[2].strip()
        if "overwrite" in reason:
            return f"line {number}: {key} is given twice. Keep one."
        for pattern, hint in _HINTS:
            if re.search(pattern, value):
                return f"line {number}: {key} = {value[:60]} {hint}"
    shown = "".join(letter for letter in line.strip()[:60] if letter.isprintable())
    return f"line {number}: {shown} is not TOML ({reason}). `campaign new` prints an example."


def _refuse_decimal_commas(text: str) -> None:
    """[0,1, 0,2] is good TOML for four numbers, but its author meant two."""
    for match in _LIST.finditer(text):
        key, body = match[1], match[2].strip().rstrip(",")
        groups = re.split(r",[ \t]+", body)
        spaced = len(groups) > 1 and max(group.count(",") for group in groups) == 1
        if fold(key) != "m" and (spaced or re.fullmatch(r"0,\d+(,0,\d+)+", body)):
            number = text.count("\n", 0, match.start()) + 1
            raise ValueError(
                f"line {number}: {key} = [{body[:60]}] seems to have decimal commas. Write "
                "decimal points, and a space after every comma, as in [0.1, 0.2]."
            )


def by_known_keys(
    table: Mapping[Any, Any],
    known: Iterable[str],
    where: str,
    elsewhere: Mapping[str, str] | None = None,
) -> dict[str, Any]:
    """Respell a table's keys as the known ones. `elsewhere` has advice on misplaced keys."""
    names = list(known)
    spellings = {fold(name): name for name in reversed(names)} | {name: name for name in names}
    if "sigma" in names:
        spellings.setdefault("σ", "sigma")
    advice = {fold(name): text for name, text in (elsewhere or {}).items()}
    found: dict[str, Any] = {}
    for key, value in table.items():
        name = spellings.get(key) or spellings.get(fold(str(key)))
        if name is None:
            fix = advice.get(fold(str(key))) or suggest(str(key), names)
            raise ValueError(f'{where} has no key "{str(key)[:60]}". {fix}')
        if name in found:
            raise ValueError(f'{where} gives "{name}" twice, in different spellings. Keep one.')
        found[name] = value
    return found
