"""`run --submit`: what is done on the login node, and what each of the driver's jobs does.

A job script runs this module by its name. The job may have been queued by an earlier release, so
the name must not change.
"""

import os
import shutil
import sys
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from time import monotonic

from campaign import interrupts
from campaign.clusters import Launcher, submission
from campaign.clusters.base import Cluster
from campaign.driver.runner import Run
from campaign.errors import InputError, RunError
from campaign.monitor import summary
from campaign.monitor.terminal import Terminal, counted
from campaign.store import disk
from campaign.store.files import is_vacant
from campaign.store.status import record, status

#: The exit status of a shell's command that Ctrl-C ended.
_INTERRUPTED = 130


def submit(
    run: Run,
    cluster: Path,
    terminal: Terminal,
    redo: Iterable[str],
    arguments: submission.RunArguments,
) -> str | None:
    """Submit the driver's first job, and return its id. Returns None if no trial is due.

    The store is made here, so that bad input is refused at once and not after a wait in the queue.
    """
    submission.refuse_twice(run.path)
    is_new = is_vacant(run.path)
    # The results that `redo` names are dropped here, so that no later job drops them again.
    if not run.prepare(redo, terminal.say):
        return None
    try:
        with interrupts.postponed():
            return submission.submit(run.path, cluster, arguments)
    except (InputError, RunError):
        if is_new:
            with disk.locked(run.path):
                if not status(run.path)["done"]:
                    shutil.rmtree(run.path)
        raise


def _run_job(chain: submission.JobChain, terminal: Terminal) -> None:
    """Run trials until the campaign, its time limit or this job's walltime ends."""
    began = monotonic()
    os.chdir(chain.folder)
    counts = status(chain.store)
    if not chain.begin_job(counts["done"] + counts["failed"], terminal.say):
        return
    given = chain.arguments
    # The time limit counts the running time of the earlier jobs too.
    whole_run = Run.of(
        given.spec,
        chain.store,
        shard=given.shard,
        time=given.time,
        began=began - chain.progress.spent,
    )
    job_deadline = monotonic() + chain.seconds_left_in_job()
    this_job = replace(whole_run, deadline=min(whole_run.deadline, job_deadline))

    def record_link(cluster: Cluster) -> None:
        chain.update(message=f"To watch it: {cluster.tunnel or cluster.dashboard}")

    with Launcher(
        terminal.say, cluster=chain.job_file_here(), dashboard=given.dashboard
    ) as launcher:
        launcher.on_start = record_link
        ending = this_job.collect(launcher, terminal)
    terminal.say("\n".join(summary.table(record(ending.store, ending.ledger))))
    if ending.error:
        raise RunError(ending.error)
    if not ending.left:
        chain.end("finished", "")
    elif whole_run.deadline <= job_deadline:
        chain.end("stopped", f"Its time is used up, with {counted(ending.left, 'trial')} left.")
    else:
        chain.hand_over(monotonic() - began)
        terminal.say(f"Job {chain.progress.next} goes on from here.")


def main(store: str) -> int:
    """Do one job's share of the run, and return its exit status.

    If the job is killed outright, its successor goes on.
    """
    chain = submission.JobChain(Path(store))
    terminal = Terminal()
    try:
        with interrupts.stoppable():
            _run_job(chain, terminal)
    except KeyboardInterrupt:
        if not chain.was_evicted():
            chain.end("stopped", "It was cancelled. The same command resumes it.")
        return _INTERRUPTED
    except (InputError, RunError, OSError) as error:
        terminal.say(str(error))
        chain.end("failed", str(error))
        return 1
    return 0


if __name__ == "__main__":
    raise SystemExit(main(sys.argv[1]))
