"""`campaign run`: run a spec, or submit it as a batch job."""

import shlex
from time import monotonic

from campaign.cli.common import THIS_MACHINE, Where, say_lines
from campaign.errors import InputError, RunError
from campaign.monitor.terminal import Terminal


def command(
    spec: str,
    /,
    *,
    store: str | None = None,
    where: Where = THIS_MACHINE,
    redo: list[str] | None = None,
    time: str | None = None,
    shard: str | None = None,
    submit: bool = False,
) -> int:
    """Run a spec. On an existing store, this resumes or extends it.

    Args:
        spec: A TOML file, or a preset's name.
        store: Where results go; by default, the spec's name with .zarr, in this folder.
        redo: A solver, part or file whose results are dropped and computed again. May be repeated.
        time: Stop within this long, as in 10m or 2h. The same command goes on from there.
        shard: Run part K of N, as in 2/8, by default into a store of its own.
        submit: With --cluster, run the driver itself as a job, and return at once.
    """
    began = monotonic()
    if submit and where.cluster is None:
        raise InputError("--submit needs a batch system to submit to. Add --cluster FILE.")
    from campaign.spec import Spec

    checked = Spec.load(spec)  # A bad spec is refused before the slow imports.
    from campaign.clusters import Launcher, submission
    from campaign.driver import submitted
    from campaign.driver.runner import Run
    from campaign.monitor import summary
    from campaign.store import disk
    from campaign.store.status import record

    shard = shard or "1/1"
    run = Run.of(checked, store, shard=shard, time=time, began=began)
    terminal = Terminal()
    with Launcher(terminal.say, **vars(where)) as launcher:
        if submit and where.cluster:
            launcher.check_memory(checked)
            arguments = submission.RunArguments(spec, where.dashboard, time, shard)
            if job := submitted.submit(run, where.cluster, terminal, redo or (), arguments):
                follow = shlex.join(["campaign", "status", disk.shown(run.path)])
                say_lines([f"Submitted as job {job}. To see how it is doing: {follow}"])
                return 0
        ending = run.collect(launcher, terminal, redo or ())
    say_lines(summary.table(record(ending.store, ending.ledger)))
    if ending.error:
        raise RunError(ending.error)
    return 1 if ending.failed else 0
