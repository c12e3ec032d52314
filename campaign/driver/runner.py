"""Running a spec: what it asks for and the store lacks is computed, and nothing else."""

import contextlib
import json
import os
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from campaign import interrupts
from campaign.clusters import Launcher
from campaign.driver.collector import Collector
from campaign.driver.dispatch import Dispatcher
from campaign.driver.provenance import provenance
from campaign.errors import RunError
from campaign.monitor.mount import Mount
from campaign.monitor.progress import Monitor
from campaign.monitor.summary import failure_lines
from campaign.monitor.terminal import Terminal, trials
from campaign.plan.plan import Plan
from campaign.spec import Request, SpecLike
from campaign.store import disk, revisions
from campaign.store.dataset import load
from campaign.store.files import Store, is_vacant
from campaign.store.layout import Layout
from campaign.store.ledger import Ledger
from campaign.store.opening import note_revisions, open_for, redone
from campaign.store.rebuild import rebuild
from campaign.store.writer import Writer
from tasks.kernels import cache

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client


@dataclass(frozen=True)
class Ending:
    """`failed` counts this run's failures. `hopeless` says why, if every solver was given up."""

    store: Store
    ledger: Ledger
    failed: int = 0
    hopeless: str = ""


def store_path(spec: Request, store: str | os.PathLike[str] | None) -> Path:
    return disk.resolve(f"{spec.name}.zarr" if store is None else store)


def note_compiling(terminal: Terminal) -> None:
    if not cache.is_warm():
        terminal.say("The kernels are compiled first. That takes some 15 s, once an install.")


def collect(
    spec: Request,
    path: Path,
    launcher: Launcher,
    terminal: Terminal,
    redo: str | Iterable[str] = (),
) -> Ending:
    solvers, again = range(len(spec.solvers)), redone(spec, redo)
    launcher.check_memory(spec)
    if not is_vacant(path):
        Store(path)  # Refuses a path that holds something else, before a lock is made beside it.
    with disk.locked(path):
        if is_vacant(path):
            # The cluster comes first, so that one which cannot start leaves no empty store.
            cluster, store = launcher.start(spec), rebuild(path, Layout.of(spec, path), [], {})
            ledger = Ledger(store.layout)
            plan = Plan(spec, store.layout)
        else:
            store, ledger = open_for(spec, path, again, terminal.say)
            plan = Plan(spec, store.layout)
            if next(plan.pieces(ledger, solvers), None) is None:
                terminal.say(f"{disk.shown(path)} already holds every trial of {spec.origin}.")
                return Ending(store, ledger)
            cluster = launcher.start(spec)
        if not cluster.supplied:
            note_compiling(terminal)
        runs = [*store.records("provenance"), provenance("run", cluster.kind)]
        store.update({"provenance": json.dumps(runs)})
        due = plan.backlog(ledger, solvers).now.sum(axis=0).tolist()
        note_revisions(spec, store, compress(spec.solvers, due))
        mount = Mount(cluster.client, cluster.spawn, cluster.dashboard, terminal.say)
        local = cluster.kind == "local"
        with (
            interrupts.postponed() as signals,
            contextlib.closing(Monitor(plan, ledger, mount, terminal, local)) as monitor,
            contextlib.closing(Writer(store, ledger)) as writer,
            contextlib.closing(Dispatcher(cluster, plan, terminal)) as dispatcher,
        ):
            collector = Collector(plan, ledger, dispatcher, writer, monitor, lambda: bool(signals))
            collector.run()
    hopeless = "" if collector.triage.active else "\n".join(collector.abandoned.values())
    return Ending(store, ledger, int(collector.triage.failures.sum()), hopeless)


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
) -> "xr.Dataset":
    """Run whatever `spec` asks for and `store` lacks, and return the whole store, lazily.

    `spec` is a path, a preset's name, a dict or a `Spec`. `store` defaults to the spec's name with
    `.zarr`, in the current folder. Trials run on `workers` local processes (by default one a
    core), or on a `client`, a `scheduler` (an address or a file) or a batch `cluster` (a TOML
    file). `redo` names solvers to recompute.

    Failed trials get status 3 and are reported on standard error. Raises `InputError` for bad
    input, and `RunError` if the run breaks off or every solver fails on everything.
    """
    checked, terminal = Request.of(spec), Terminal(progress)
    path = store_path(checked, store)
    where: Any = {"workers": workers, "scheduler": scheduler, "cluster": cluster}
    launcher = Launcher(terminal.say, client=client, dashboard=dashboard, **where)
    with interrupts.stoppable(), launcher:
        ending = collect(checked, path, launcher, terminal, redo)
    for note in revisions.notes(ending.store.layout.solvers):
        Terminal().say(note)
    if ending.hopeless:
        raise RunError(ending.hopeless)
    if ending.failed:
        lines = failure_lines(path, ending.store.records("failures"))
        Terminal().say("\n".join([f"{trials(ending.failed)} failed.", *lines]))
    return load(path)
