"""Matches a name that a person typed against the known names."""

import difflib
from collections.abc import Iterable


def fold(name: str) -> str:
    """The form in which names are compared: lower case, with underscores between words.

    >>> fold(" Erdos-Renyi ")
    'erdos_renyi'
    """
    return "_".join(name.casefold().replace("-", " ").split())


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else all of them.

    >>> suggest("sigam", ["M", "sigma"])
    'Did you mean "sigma"?'
    """
    spellings = {fold(option): option for option in known}
    if not spellings:
        return "Remove it."
    nearest = difflib.get_close_matches(fold(name), spellings, n=1)
    if nearest:
        return f'Did you mean "{spellings[nearest[0]]}"?'
    return f"Choose from {', '.join(spellings.values())}."


def choose(name: str, known: Iterable[str], what: str) -> str:
    """The known name that matches `name`, or a ValueError that says there is no such `what`.

    >>> choose("Erdos-Renyi", ["regular", "erdos_renyi"], "graph")
    'erdos_renyi'
    """
    options = list(known)
    for option in options:
        if fold(option) == fold(str(name)):
            return option
    raise ValueError(f'there is no {what} "{name}". {suggest(str(name), options)}')
