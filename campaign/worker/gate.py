"""The Dask task. It travels as source, so it runs on any Python, with or without the project."""

import sys
from collections.abc import Callable
from typing import Any

from campaign.worker.identity import IDENTITY, VERSION
from campaign.worker.portable import expression


def _gate(python: str, ours: str, identity: str, setup: bytes, batch: bytes) -> Any:
    import importlib.util
    import sys
    import time

    from distributed import get_worker

    def unfit(problem: str) -> tuple[str, str]:
        time.sleep(0.2)  # So that an unfit worker does not draw every batch to itself.
        return get_worker().address, problem

    # A setup may hold a user's functions, and those are bytecode.
    if (theirs := "{}.{}".format(*sys.version_info)) != python:
        return unfit(f"runs Python {theirs}, but the driver runs {python}. Start it with {python}.")
    fix = (
        f"Give it the polarphase that runs here ({ours}, {identity}), and start it in a folder "
        "with no module called tasks, campaign or analysis."
    )
    try:
        from campaign.worker.identity import IDENTITY, VERSION

        if identity != IDENTITY:
            return unfit(f"has a different version of polarphase ({VERSION}, {IDENTITY}). {fix}")
        from campaign.worker.sandbox import run_batch
    except Exception as error:
        if importlib.util.find_spec("_polarphase_shadowing"):
            from _polarphase_shadowing import shadowing_message

            for package in ("campaign", "tasks", "analysis"):
                if message := shadowing_message(package):
                    return unfit(f"cannot import polarphase: {message} {fix}")
        return unfit(f"cannot import polarphase ({type(error).__name__}: {error}). {fix}")
    answer = run_batch(identity, setup, batch)
    return answer if isinstance(answer, bytes) else unfit(answer)


def gated(setup: Any, batches: list[bytes]) -> tuple[Callable[..., Any], *tuple[list[Any], ...]]:
    """The arguments of `Client.map`. `setup` is a dict with that one key, or a future of one.

    Each task returns a pickled outcome, or the worker's address and why it is unfit. It is a call
    of `eval`, since the scheduler would pass a function on in its own Python's bytecode.
    """
    known = "{}.{}".format(*sys.version_info), VERSION, IDENTITY
    call = f"{_GATE}(*{known!r}, setup, batch)"
    return eval, [call] * len(batches), [{"batch": b} for b in batches], [setup] * len(batches)


_GATE = expression(_gate)
