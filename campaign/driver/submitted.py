"""`run --submit`: what is done on the login node, and what each of the driver's jobs does."""

import os
import shutil
import sys
from collections.abc import Iterable
from pathlib import Path
from time import monotonic

from campaign import interrupts
from campaign.clusters import Launcher, submission
from campaign.driver.runner import collect, deadline_of, prepare
from campaign.errors import InputError, RunError
from campaign.monitor import summary
from campaign.monitor.terminal import Terminal, trials
from campaign.plan.shard import Shard
from campaign.spec import Spec
from campaign.store import disk
from campaign.store.files import is_vacant
from campaign.store.status import record, status


def submit(
    spec: Spec,
    path: Path,
    cluster: Path,
    terminal: Terminal,
    redo: Iterable[str],
    arguments: submission.Arguments,
) -> str | None:
    """The first job's id, if any trial is due. What can be refused is refused here and now."""
    submission.refuse_twice(path)
    new = is_vacant(path)
    # Results are dropped here, so that no later job drops them a second time.
    if not prepare(spec, path, redo, terminal.say, Shard.read(arguments.shard)):
        return None
    try:
        with interrupts.postponed():
            return submission.submit(path, cluster, arguments)
    except (InputError, RunError):
        if new:
            with disk.locked(path):
                if not status(path)["done"]:
                    shutil.rmtree(path)
        raise


def _work(chain: submission.Submission, terminal: Terminal) -> None:
    path, given, began = chain.store, chain.order.arguments, monotonic()
    os.chdir(chain.order.folder)
    found = status(path)
    if not chain.begin(found["done"] + found["failed"], terminal.say):
        return
    spec, shard = Spec.load(given.spec), Shard.read(given.shard)
    walltime = monotonic() + chain.seconds()
    budget = deadline_of(given.time, began - chain.progress.spent)
    with Launcher(terminal.say, cluster=chain.as_run_here(), dashboard=given.dashboard) as launcher:
        launcher.on_start = lambda up: chain.note(message=f"To watch it: {up.tunnel or up.link}")
        deadline = min(walltime, budget)
        ending = collect(spec, path, launcher, terminal, deadline=deadline, shard=shard)
    terminal.say("\n".join(summary.table(record(ending.store, ending.ledger))))
    if ending.hopeless:
        raise RunError(ending.hopeless)
    if not ending.left:
        chain.end("finished", "")
    elif budget <= walltime:
        chain.end("stopped", f"Its time is used up, with {trials(ending.left)} left.")
    else:
        chain.pass_on(monotonic() - began)
        terminal.say(f"Job {chain.progress.next} goes on from here.")


def main(store: str) -> int:
    """One job's part of the run. If the job is killed outright, its successor goes on."""
    chain, terminal = submission.Submission(Path(store)), Terminal()
    try:
        with interrupts.stoppable():
            _work(chain, terminal)
    except KeyboardInterrupt:
        if not chain.was_evicted():
            chain.end("stopped", "It was cancelled. The same command resumes it.")
        return 130
    except (InputError, RunError, OSError) as error:
        terminal.say(str(error))
        chain.end("failed", str(error))
        return 1
    return 0


if __name__ == "__main__":
    raise SystemExit(main(sys.argv[1]))
