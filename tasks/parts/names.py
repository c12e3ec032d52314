"""Names as people type them."""

import difflib
from collections.abc import Iterable


def fold(name: str) -> str:
    """The form in which names are compared.

    >>> fold(" Erdos-Renyi ")
    'erdos_renyi'
    """
    return "_".join(name.casefold().replace("-", " ").split())


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else all of them.

    >>> suggest("sigam", ["M", "sigma"])
    'Did you mean "sigma"?'
    """
    by_fold = {fold(option): option for option in known}
    close = difflib.get_close_matches(fold(name), by_fold, n=1)
    if close:
        return f'Did you mean "{by_fold[close[0]]}"?'
    return f"Choose from {', '.join(by_fold.values())}." if by_fold else "Remove it."


def choose(name: str, known: Iterable[str], what: str) -> str:
    """Return the known name that `name` spells, in any letter case."""
    options = list(known)
    for option in options:
        if fold(option) == fold(str(name)):
            return option
    raise ValueError(f'there is no {what} "{name}". {suggest(str(name), options)}')
