"""`campaign replay`."""

from campaign.cli.common import say_lines
from campaign.errors import InputError


def command(store: str, /, *at: str) -> int:
    """Run one trial again in this process, and print its numbers beside the stored ones.

    Args:
        store: The store's path.
        at: The trial, as in M=64 r=3 c=8 sigma=0.4 solver=procedure_b trial=17.
    """
    import re
    import shlex
    import traceback

    from campaign.driver import replaying
    from campaign.monitor import summary
    from campaign.spec.names import place
    from campaign.store import disk

    # The report writes a place as "M = 64, r = 3".
    words = re.sub(r"\0?=\0?", "=", "\0".join(at)).split("\0") if at else []
    pairs = [word.removesuffix(",").partition("=")[::2] for word in words]
    if not all(key and value for key, value in pairs) or len(dict(pairs)) < len(pairs):
        raise InputError(f"{' '.join(at)}: give each key once, as in M=64 trial=17.")
    stored = replaying.look_up(disk.resolve(store), dict(pairs))
    say_lines([shlex.join(place(stored.at))])
    if stored.failure:  # Said first, since the trial may take this process down too.
        say_lines([f"Stored failure: {stored.failure['message']}"])
    found = replaying.rerun(stored)
    rows = [
        [name, *(value if isinstance(value, str) else f"{value:.9g}" for value in pair)]
        for name, *pair in zip(
            found.stored, found.stored.values(), found.result.values(), strict=True
        )
    ]
    say_lines(summary.aligned([["", "stored", "replayed"], *rows]))
    if found.exception:
        traceback.print_exception(found.exception)
    return int(found.exception is not None)
