"""`campaign plan`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

from campaign.cli.common import say_lines
from campaign.monitor.terminal import Terminal, clock

if TYPE_CHECKING:
    from campaign.plan.forecast import Forecast
    from campaign.spec import Spec


def command(
    spec: str,
    /,
    *,
    store: str | None = None,
    workers: int | None = None,
    cluster: Path | None = None,
) -> None:
    """Estimate a spec's trials, time, memory and disk, from a few timed trials. Nothing is written.

    Args:
        spec: A TOML file, or a preset's name.
        store: A store whose finished trials are not counted; by default, the one that run uses.
        workers: Local worker processes; by default, one a core.
        cluster: A TOML file that describes a batch cluster. Its job script is printed too.
    """
    from campaign.spec import Spec

    checked, terminal = Spec.load(spec), Terminal()
    from campaign.clusters import Launcher, jobs
    from campaign.driver.runner import note_compiling, store_path
    from campaign.plan.forecast import forecast
    from tasks.machine import memory_limit

    launcher = Launcher(terminal.say, workers=workers, cluster=cluster)
    launcher.check_memory(checked)
    note_compiling(terminal)
    found = forecast(checked, store_path(checked, store), memory_limit() / 2)
    say_lines(_lines(found, checked, launcher.threads(checked)))
    if launcher.jobs:
        say_lines(["", "Job script:", "", jobs.script(launcher.jobs)])


def _lines(found: "Forecast", spec: "Spec", threads: int) -> list[str]:
    ceiling = f" expected, of at most {found.cells * spec.trials:,}," if spec.precision else ""
    basis = f"from {found.timed:,} timed trials at M up to {found.largest:,}"
    return [
        f"trials  {found.total:,}{ceiling} in {found.cells:,} cells; {found.due:,} to run",
        f"time    about {clock(found.seconds / threads)} on {threads:,} worker(s), "
        f"or {clock(found.seconds)} on one" + f" ({basis})" * bool(found.timed),
        f"memory  about {_size(found.memory)} for the largest trial, plus 400 MB a worker",
        f"disk    about {_size(found.disk)}",
        *found.warnings,
    ]


def _size(count: float) -> str:
    power = min(max(int(math.log10(count) // 3), 1), 4)
    return f"{float(f'{count / 1000**power:.2g}'):g} {' kMGT'[power]}B"
