"""Reading TOML files in any usual encoding, and explaining the common mistakes in them."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from campaign.spec.values import MAX_QUOTED
from tasks.files.text import UNDECODED, decode
from tasks.parts.names import fold, suggest

#: A file that is written by hand is far smaller, so a larger one was probably named by mistake.
MAX_BYTES = 1 << 20
#: The most characters of a line that are searched for a mistake, which keeps the search quick.
_SEARCHED_LENGTH = 200
#: A line with a key and a value, which are its two groups.
_KEY_AND_VALUE = re.compile(r"\s*([^=#\[]+?)\s*=\s*([^#]*)")
#: A line with a key and a list of nothing but digits and commas, which are its two groups.
_LIST_OF_DIGITS = re.compile(r"^[ \t]*([^=#\[\s]+)[ \t]*=[ \t]*\[([\d, \t]+)\]", re.MULTILINE)
#: The key σ without quotes. The first group is whatever stands before it.
_BARE_SIGMA = re.compile(r"(?m)(^[ \t]*|[{,][ \t]*)([σΣ])(?=[ \t]*=)")
_COMMA_HINT = "has a decimal comma. Write a decimal point, as in 0.4, and a list as [0.1, 0.2]."
#: Patterns of values that are not TOML, each with its explanation. The first that matches is used.
_HINTS = (
    (r"[\u201c\u201d\u201e\u2018\u2019]", 'has curly quotes. Type plain ones, as in "field".'),
    (r"^[^\"']*\d\s*:\s*[-\d.*]", 'is a range without quotes. Quote it, as in "8:4:128".'),
    (r"^[-+]?\d+,\d+$|^\[.*(\d,0\d|\d,\d+\s*;)", _COMMA_HINT),
    (r"(?<![\d\"'\w])\.\d|\d\.(?!\d)", "has a bare decimal point. Write 0.5 or 2.0."),
    (r"^(True|False|TRUE|FALSE)$", "must be in lower case. Write true or false."),
    (r"(?i)^[-+]?(nan|inf)", "is not a finite number. Write one such as 0.4."),
    (r"^\[?\s*[A-Za-z_]", 'is text without quotes. Quote it, as in "field".'),
    (r"\\", "has a backslash. Write paths with /."),
    (r"^[^\[\"'].*[,; ]", "is not one value. Write a number as 1000 and a list as [1, 2, 3]."),
    (r"^$", "has no value. Give one, or remove the line."),
)


def read(path: Path) -> dict[str, Any]:
    """The content of a TOML file. Raises ValueError with the line at fault and the fix."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"{error.strerror or error}. Give the path of a TOML file.") from None
    if len(data) > MAX_BYTES:
        raise ValueError("the file is over the limit of 1 MiB. Write long axes as ranges.")
    # TOML accepts a key that is not ASCII, such as σ, only in quotes.
    text = _BARE_SIGMA.sub(r'\1"\2"', decode(data))
    try:
        content = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(_explain(text, error)) from None
    except RecursionError:
        raise ValueError("the lists are nested too deeply. Write flat lists.") from None
    _refuse_decimal_commas(text)
    return content


def _explain(text: str, error: tomllib.TOMLDecodeError) -> str:
    """A message that names the line which is not TOML and, if it is a common mistake, the fix."""
    lines = text.rstrip("\n").split("\n")
    at_line = re.search(r"at line (\d+)", str(error))
    number = min(int(at_line[1]), len(lines)) if at_line else len(lines)
    line = lines[number - 1][:_SEARCHED_LENGTH]
    reason = str(error).partition(" (at ")[0]
    if UNDECODED in line.partition("#")[0]:
        return f"line {number} is not in a Unicode encoding. Save the file as UTF-8."
    if re.fullmatch(r"\s*\[+\s*grid\s*\]+\s*(#.*)?", line) and "Cannot" in reason:
        return f"line {number}: there is a second grid. Head each of them [[grid]]."
    if entry := _KEY_AND_VALUE.match(line):
        key, value = entry[1], entry[2].strip()
        if "overwrite" in reason:
            return f"line {number}: {key} is given twice. Keep one."
        for pattern, hint in _HINTS:
            if re.search(pattern, value):
                return f"line {number}: {key} = {value[:MAX_QUOTED]} {hint}"
    shown = "".join(letter for letter in line.strip()[:MAX_QUOTED] if letter.isprintable())
    return f"line {number}: {shown} is not TOML ({reason}). `campaign new` prints an example."


def _refuse_decimal_commas(text: str) -> None:
    """Refuse a list such as [0,1, 0,2]. It is TOML for four numbers, but its author meant two."""
    for match in _LIST_OF_DIGITS.finditer(text):
        key, body = match[1], match[2].strip().rstrip(",")
        groups = re.split(r",[ \t]+", body)
        is_spaced_in_pairs = len(groups) > 1 and max(group.count(",") for group in groups) == 1
        has_zeros_between = re.fullmatch(r"0,\d+(,0,\d+)+", body)
        # The values of M are whole numbers, so a comma among them is never a decimal one.
        if fold(key) != "m" and (is_spaced_in_pairs or has_zeros_between):
            number = text.count("\n", 0, match.start()) + 1
            raise ValueError(
                f"line {number}: {key} = [{body[:MAX_QUOTED]}] seems to have decimal commas. "
                "Write decimal points, and a space after every comma, as in [0.1, 0.2]."
            )


def by_known_keys(
    table: Mapping[Any, Any],
    known: Iterable[str],
    where: str,
    elsewhere: Mapping[str, str] | None = None,
) -> dict[str, Any]:
    """The table with its keys spelled as the `known` ones are. Any other key is refused.

    Messages call the table `where`. `elsewhere` has advice for keys that belong in another place.
    """
    names = list(known)
    # An exact spelling wins. Of two names that differ only in their spelling, the first does.
    spellings = {fold(name): name for name in reversed(names)} | {name: name for name in names}
    if "sigma" in names:
        spellings.setdefault("σ", "sigma")
    advice = {fold(name): text for name, text in (elsewhere or {}).items()}
    respelled: dict[str, Any] = {}
    for key, value in table.items():
        name = spellings.get(key) or spellings.get(fold(str(key)))
        if name is None:
            fix = advice.get(fold(str(key))) or suggest(str(key), names)
            raise ValueError(f'{where} has no key "{str(key)[:MAX_QUOTED]}". {fix}')
        if name in respelled:
            raise ValueError(f'{where} gives "{name}" twice, in different spellings. Keep one.')
        respelled[name] = value
    return respelled
