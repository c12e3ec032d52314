"""The Dask task, which checks that its worker has the driver's code, and then runs a batch.

It travels as source, so it can say what is wrong on any Python, with or without this project.
"""

import sys
from collections.abc import Callable
from typing import Any

from campaign.dask_internals import source_expression
from campaign.worker.identity import IDENTITY, VERSION


def _check_and_run(python: str, version: str, identity: str, setup: bytes, batch: bytes) -> Any:
    """The pickled `BatchResult`, or else the worker's address and why it is unfit for trials.

    `python`, `version` and `identity` are the driver's.
    """
    import importlib.util
    import sys
    import time

    from distributed import get_worker

    def unfit(problem: str) -> tuple[str, str]:
        # Dask gives most tasks to the quickest worker, so an unfit one must not answer at once.
        time.sleep(0.2)
        return get_worker().address, problem

    # A setup may hold a user's functions, and those are bytecode.
    python_here = "{}.{}".format(*sys.version_info)
    if python_here != python:
        return unfit(
            f"runs Python {python_here}, but the driver runs {python}. Start it with {python}."
        )
    fix = (
        f"Give it the polarphase that runs here ({version}, {identity}), and start it in a folder "
        "with no module called tasks, campaign or analysis."
    )
    try:
        # Every release has these two names in this module, so that any of them can be named.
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


_TASK_SOURCE = source_expression(_check_and_run)


def map_arguments(
    setup: Any, batches: list[bytes]
) -> tuple[Callable[..., Any], *tuple[list[Any], ...]]:
    """The arguments of `Client.map` that call `_check_and_run` on each pickled batch.

    `setup` is a dict with the pickled setup under the key "setup", or a future of such a dict. The
    task is a call of `eval`, since the scheduler would pass a function on as its own bytecode.
    """
    python = "{}.{}".format(*sys.version_info)
    call = f"{_TASK_SOURCE}({python!r}, {VERSION!r}, {IDENTITY!r}, setup, batch)"
    expressions = [call] * len(batches)
    global_names = [{"batch": batch} for batch in batches]
    local_names = [setup] * len(batches)
    return eval, expressions, global_names, local_names
