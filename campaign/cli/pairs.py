"""The one grammar of `key=value` on the command line, for `design`, `replay` and `retrieve`.

A pair may have spaces round its equals sign and a comma after it, so that "M = 64, r = 3" can be
pasted from a report. Quotes that the shell has left round the pair, its key or its value are
dropped. The value may hold more equals signs. Each command decides which keys it has, and how
their values become numbers.
"""

from collections.abc import Iterable
from dataclasses import dataclass

#: What is stripped from both ends of a key and of a value.
_SPACES_AND_QUOTES = " \"'"


@dataclass(frozen=True)
class Pair:
    """One `key=value`. If the text has no equals sign, all of it is the key.

    `text` is the whole pair as it was typed, for messages. `exact_value` keeps the quotes and
    spaces at the ends of the value, because they may belong to a label, as in a'.
    """

    text: str
    key: str
    value: str
    exact_value: str


def parse_pairs(words: Iterable[str]) -> list[Pair]:
    """The pairs in these words of a command line, in their order.

    >>> [(pair.key, pair.value) for pair in parse_pairs(["M", "=", "64,", "mask='phase'"])]
    [('M', '64'), ('mask', 'phase')]
    """
    # The shell has split a pair at any spaces round its equals sign.
    texts: list[str] = []
    previous_word = ""
    for word in words:
        if texts and (previous_word.endswith("=") or word.startswith("=")):
            texts[-1] += word
        else:
            texts.append(word)
        previous_word = word

    pairs = []
    for text in texts:
        key, _, value = text.removesuffix(",").partition("=")
        pair = Pair(
            text=text,
            key=key.strip(_SPACES_AND_QUOTES),
            value=value.strip(_SPACES_AND_QUOTES),
            exact_value=value,
        )
        pairs.append(pair)
    return pairs
