"""`campaign run`."""

import shlex
from time import monotonic

from campaign.cli.common import HERE, Where, say_lines
from campaign.errors import InputError, RunError
from campaign.monitor.terminal import Terminal


def command(
    spec: str,
    /,
    *,
    store: str | None = None,
    where: Where = HERE,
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

    checked, terminal = Spec.load(spec), Terminal()
    from campaign.clusters import Launcher, submission
    from campaign.driver import submitted
    from campaign.driver.runner import collect, deadline_of, store_path
    from campaign.monitor import summary
    from campaign.plan.shard import Shard
    from campaign.store import disk
    from campaign.store.status import record

    deadline, part = deadline_of(time, since=began), Shard.read(shard or "1/1")
    path = store_path(checked, store, part)
    with Launcher(terminal.say, **vars(where)) as launcher:
        if submit and where.cluster:
            launcher.check_memory(checked)
            typed = submission.Arguments(spec, where.dashboard, time, shard or "1/1")
            if job := submitted.submit(checked, path, where.cluster, terminal, redo or (), typed):
                follow = shlex.join(["campaign", "status", disk.shown(path)])
                say_lines([f"Submitted as job {job}. To see how it is doing: {follow}"])
                return 0
        ending = collect(
            checked, path, launcher, terminal, redo or (), deadline=deadline, shard=part
        )
    say_lines(summary.table(record(ending.store, ending.ledger)))
    if ending.hopeless:
        raise RunError(ending.hopeless)
    return int(ending.failed > 0)
