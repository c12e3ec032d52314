"""`campaign plan`: what a spec will cost."""

from pathlib import Path
from typing import TYPE_CHECKING

from campaign.cli.common import say_lines
from campaign.monitor.terminal import Terminal, clock

if TYPE_CHECKING:
    from campaign.plan.forecast import Forecast
    from campaign.spec import Spec

#: A trial is timed only if it needs less than this share of the machine's memory, since the machine
#: may be a login node that others use too.
_MEMORY_SHARE = 0.5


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

    checked = Spec.load(spec)  # A bad spec is refused before the slow imports.
    from campaign.clusters import Launcher, jobs
    from campaign.driver.runner import Run, note_compiling
    from campaign.plan.forecast import forecast
    from tasks.machine import memory_limit

    terminal = Terminal()
    launcher = Launcher(terminal.say, workers=workers, cluster=cluster)
    launcher.check_memory(checked)
    note_compiling(terminal)
    found = forecast(checked, Run.of(checked, store).path, _MEMORY_SHARE * memory_limit())
    say_lines(_lines(found, checked, launcher.threads(checked)))
    if launcher.job_file:
        say_lines(["", "Job script:", "", jobs.example_script(launcher.job_file)])


def _lines(found: "Forecast", spec: "Spec", threads: int) -> list[str]:
    """A forecast as it is printed, for a cluster of so many threads."""
    from campaign.plan.disk_space import size_text

    vectors = f", of which {size_text(found.vector_bytes)} is vectors" if found.vector_bytes else ""
    ceiling = f" expected, of at most {found.cells * spec.trials:,}," if spec.precision else ""
    basis = ""
    if found.timed_trials:
        basis = f" (from {found.timed_trials:,} timed trials at M up to {found.largest_timed_M:,})"
    return [
        f"trials  {found.total_trials:,}{ceiling} in {found.cells:,} cells; "
        f"{found.due_trials:,} to run",
        f"time    about {clock(found.seconds / threads)} on {threads:,} worker(s), "
        f"or {clock(found.seconds)} on one{basis}",
        f"memory  about {size_text(found.memory_bytes)} for the largest trial, "
        "plus 400 MB a worker",
        f"disk    about {size_text(found.disk_bytes)}{vectors}",
        *found.warnings,
    ]
