"""`campaign replay`: runs one stored trial again."""

from typing import Any

from campaign.cli.common import say_lines
from campaign.cli.pairs import parse_pairs
from campaign.errors import InputError


def command(store: str, /, *at: str) -> int:
    """Run one trial again in this process, and print its numbers beside the stored ones.

    Args:
        store: The store's path.
        at: The trial, as in M=64 r=3 c=8 sigma=0.4 solver=procedure_b trial=17.
    """
    import math
    import shlex
    import traceback

    from campaign.driver import replaying
    from campaign.monitor import summary
    from campaign.spec.names import as_arguments
    from campaign.store import disk

    pairs = parse_pairs(at)
    exact = {pair.key: pair.exact_value for pair in pairs}
    if len(exact) < len(pairs) or not all(pair.key and pair.exact_value for pair in pairs):
        raise InputError(f"{' '.join(at)}: give each key once, as in M=64 trial=17.")
    unquoted = {pair.key: pair.value for pair in pairs}
    path = disk.resolve(store)
    try:  # A stored value may have quotes of its own, so the exact text is tried first.
        stored = replaying.look_up(path, exact)
    except InputError:
        if unquoted == exact:
            raise
        stored = replaying.look_up(path, unquoted)
    say_lines([shlex.join(as_arguments(stored.at))])
    if stored.failure:  # This is printed first, since the trial may crash this process too.
        say_lines([f"Stored failure: {stored.failure['message']}"])

    replayed = replaying.rerun(stored)
    rows = [["", "stored", "replayed"]]
    for name, value in replayed.result.items():
        # A store may be older than a variable.
        rows.append([name, _shown(replayed.stored.get(name, math.nan)), _shown(value)])
    say_lines(summary.aligned(rows))
    if replayed.exception is None:
        return 0
    traceback.print_exception(replayed.exception)
    return 1


def _shown(value: Any) -> str:
    """A status as it is, and a number with enough digits to show a small difference.

    A vector is shown by its count of values and its norm.
    """
    import numpy as np

    if isinstance(value, np.ndarray):
        present = value[~np.isnan(value)]
        return f"{len(present):,} of norm {np.linalg.norm(present):.9g}" if len(present) else "nan"
    return value if isinstance(value, str) else f"{value:.9g}"
