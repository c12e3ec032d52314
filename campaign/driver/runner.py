"""Running a spec: what it asks for and the store lacks is computed, and nothing else."""

import contextlib
import json
import math
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING, Any

from campaign import interrupts
from campaign.clusters import Launcher
from campaign.driver.collector import Collector
from campaign.driver.dispatch import Dispatcher
from campaign.driver.provenance import provenance
from campaign.errors import RunError, Say, blaming
from campaign.monitor.mount import Mount
from campaign.monitor.progress import Monitor
from campaign.monitor.summary import failure_lines
from campaign.monitor.terminal import Terminal, trials
from campaign.plan.plan import Plan
from campaign.plan.shard import WHOLE, Shard
from campaign.spec import Spec, SpecLike, checks, values
from campaign.store import disk
from campaign.store.dataset import load
from campaign.store.files import Store, is_vacant
from campaign.store.ledger import Ledger
from campaign.store.opening import note_revisions, open_for, redone
from campaign.store.records import revision_notes
from campaign.store.writer import Writer
from tasks.kernels import cache

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client


# Seconds to start Python, write the last results and end the workers.
_CLOSING = 2.0


@dataclass(frozen=True)
class Ending:
    """`failed` counts this run's failures. `hopeless` says why, if every solver was given up.

    `left` counts the trials for which there was no time.
    """

    store: Store
    ledger: Ledger
    failed: int = 0
    hopeless: str = ""
    left: int = 0
    ran: int = 0


def store_path(spec: Spec, store: str | os.PathLike[str] | None, shard: Shard = WHOLE) -> Path:
    part = f".{shard.number}-of-{shard.of}" * (shard != WHOLE)
    return disk.resolve(f"{spec.name}{part}.zarr" if store is None else store)


def deadline_of(budget: str | float | None, since: float) -> float:
    """When, on the monotonic clock, trials must stop for the run to end within `budget`."""
    if budget is None:
        return math.inf
    with blaming("time"):
        seconds = values.duration(budget)
    return since + seconds - min(_CLOSING + seconds / 50, seconds / 2, 60)


def note_compiling(terminal: Terminal) -> None:
    if not cache.is_warm():
        terminal.say("The kernels are compiled first. That takes a few seconds, once an install.")


@contextlib.contextmanager
def _owning(spec: Spec, path: Path, say: Say) -> Iterator[None]:
    for caution in checks.cautions(spec.grid, spec.parts):
        say(caution)
    if not is_vacant(path):
        Store(path)  # Refuses a path that holds something else, before a lock is made beside it.
    with disk.locked(path, say):
        yield


def prepare(
    spec: Spec, path: Path, redo: str | Iterable[str], say: Say, shard: Shard = WHOLE
) -> int:
    """Make or extend the store with no cluster, and count the trials that are due."""
    again = redone(spec, redo)
    with _owning(spec, path, say):
        store, ledger = open_for(spec, path, again, say)
    backlog = Plan(spec, store.layout, shard).backlog(ledger, range(len(spec.solvers)))
    return int(backlog.expected.sum())


def collect(
    spec: Spec,
    path: Path,
    launcher: Launcher,
    terminal: Terminal,
    redo: str | Iterable[str] = (),
    *,
    deadline: float = math.inf,
    shard: Shard = WHOLE,
) -> Ending:
    solvers, again = range(len(spec.solvers)), redone(spec, redo)
    launcher.check_memory(spec)
    with _owning(spec, path, terminal.say):
        if is_vacant(path):  # The cluster comes first, so that one which fails leaves no store.
            launcher.start(spec)
        store, ledger = open_for(spec, path, again, terminal.say)
        plan = Plan(spec, store.layout, shard)
        due = plan.backlog(ledger, solvers).now.sum(axis=0).tolist()
        if not any(due):
            asked = "this shard of " * (shard != WHOLE) + spec.origin
            terminal.say(f"{disk.shown(path)} already holds every trial of {asked}.")
            return Ending(store, ledger)
        cluster = launcher.start(spec)
        if not cluster.supplied:
            note_compiling(terminal)
        runs = [*store.records("provenance"), provenance("run", cluster.kind)]
        store.update({"provenance": json.dumps(runs)})
        note_revisions(spec, store, compress(spec.solvers, due))
        mount = Mount(cluster.client, cluster.spawn, cluster.dashboard, terminal.say)
        local = cluster.kind == "local"
        with (
            interrupts.postponed() as signals,
            contextlib.closing(Monitor(plan, ledger, mount, terminal, local)) as monitor,
            contextlib.closing(Writer(store, ledger, spec.metrics)) as writer,
            contextlib.closing(Dispatcher(cluster, plan, terminal)) as dispatcher,
        ):

            def time_left() -> float:
                return 0 if signals else deadline - monotonic()

            collector = Collector(plan, ledger, dispatcher, writer, monitor, time_left)
            collector.run()
        left = (
            0
            if time_left() > 0
            else int(plan.backlog(ledger, collector.triage.active).expected.sum())
        )
        if store.layout.metrics:  # Which trials have which is not followed during a run.
            ledger = Ledger.of(store, spec.threshold)
    if left:
        terminal.say(f"The time is used up, with {trials(left)} left. The same command goes on.")
    failed = int(collector.triage.failures.sum()) + collector.unmeasured
    hopeless = "" if collector.triage.active else "\n".join(collector.abandoned.values())
    return Ending(store, ledger, failed, hopeless, left, monitor.ran)


def run(
    spec: SpecLike,
    store: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    *,
    workers: int | None = None,
    scheduler: str | os.PathLike[str] | None = None,
    cluster: str | os.PathLike[str] | None = None,
    dashboard: str | None = None,
    redo: str | Iterable[str] = (),
    progress: bool = True,
    time: str | float | None = None,
    shard: str | tuple[int, int] | None = None,
) -> "xr.Dataset":
    """Run whatever `spec` asks for and `store` lacks, and return the whole store, lazily.

    `spec` is a path, a preset's name, a dict or a `Spec`. `store` defaults to the spec's name with
    `.zarr`, in the current folder. Trials run on `workers` local processes (by default one a
    core), or on a `client`, a `scheduler` (an address or a file) or a batch `cluster` (a TOML
    file). `redo` names solvers, or parts or files of your own, to recompute. The run ends
    within `time`, in seconds or as "10m". With `shard="2/8"` it runs the second of eight parts.

    Failed trials get status 3 and are reported on standard error. Raises `InputError` for bad
    input, and `RunError` if the run breaks off or every solver fails on everything.
    """
    deadline, part = deadline_of(time, monotonic()), WHOLE if shard is None else Shard.read(shard)
    checked, terminal = Spec.load(spec), Terminal(progress)
    path = store_path(checked, store, part)
    where: Any = {"workers": workers, "scheduler": scheduler, "cluster": cluster}
    launcher = Launcher(terminal.say, client=client, dashboard=dashboard, **where)
    with interrupts.stoppable(), launcher:
        ending = collect(checked, path, launcher, terminal, redo, deadline=deadline, shard=part)
    for note in revision_notes(ending.store.layout.solvers):
        Terminal().say(note)
    if ending.hopeless:
        raise RunError(ending.hopeless)
    if ending.failed:
        lines = failure_lines(path, ending.store.records("failures"))
        Terminal().say("\n".join([f"{trials(ending.failed)} failed.", *lines]))
    return load(path)
