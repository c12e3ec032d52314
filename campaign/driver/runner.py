"""Running a spec: what it asks for and the store lacks is computed, and nothing else."""

from __future__ import annotations

import contextlib
import json
import math
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING

from campaign import interrupts
from campaign.clusters import Launcher
from campaign.clusters.base import Cluster
from campaign.driver.collector import Collector
from campaign.driver.dispatch import Dispatcher
from campaign.driver.provenance import provenance
from campaign.errors import RunError, Say, blaming
from campaign.monitor.progress import LivePage, Monitor
from campaign.monitor.summary import failure_lines
from campaign.monitor.terminal import Terminal, counted
from campaign.plan.disk_space import refuse_if_too_large
from campaign.plan.plan import Plan
from campaign.plan.shard import WHOLE, Shard
from campaign.spec import Spec, SpecLike, checks, values
from campaign.spec.records import PartKey, revision_notes
from campaign.store import disk
from campaign.store.dataset import load
from campaign.store.files import Store, is_vacant
from campaign.store.ledger import Ledger
from campaign.store.opening import note_revisions, open_for, parts_to_redo
from campaign.store.writer import Writer
from tasks.kernels import cache

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client
    from distributed.deploy import Cluster as DaskCluster

#: Trials stop before the end of a time limit, to leave time for starting Python, writing the last
#: results and ending the workers. The reserve is these seconds plus this share of the limit, since
#: a longer run tends to be a larger one. It is never more than half the limit, nor than a minute.
_RESERVE_SECONDS = 2.0
_RESERVE_SHARE = 0.02
_MAX_RESERVE_SECONDS = 60


@dataclass(frozen=True)
class Ending:
    """How a run ended, with its store."""

    store: Store
    ledger: Ledger
    #: How many trials failed in this run, or lack a metric that did.
    failed: int = 0
    #: How many trials there was no time for.
    left: int = 0
    #: Why each solver was stopped, if all of them were.
    error: str = ""

    def report(self, terminal: Terminal) -> None:
        """Tell a caller in Python what the Dataset does not show. Raises the error, if any."""
        for note in revision_notes(self.store.layout.solvers):
            terminal.say_always(note)
        if self.error:
            raise RunError(self.error)
        if self.failed:
            lines = failure_lines(self.store.path, self.store.records("failures"))
            terminal.say_always("\n".join([f"{counted(self.failed, 'trial')} failed.", *lines]))


def _deadline(time: str | float | None, began: float) -> float:
    """When, on the monotonic clock, trials must stop for a run to end within `time`."""
    if time is None:
        return math.inf
    with blaming("time"):
        seconds = values.duration(time)
    reserve = min(_RESERVE_SECONDS + _RESERVE_SHARE * seconds, seconds / 2, _MAX_RESERVE_SECONDS)
    return began + seconds - reserve


def note_compiling(terminal: Terminal) -> None:
    """Tell the user if the first trials will have to wait for the compiler."""
    if not cache.is_warm():
        terminal.say("The kernels are compiled first. That takes up to half a minute, once.")


@dataclass(frozen=True)
class Run:
    """What one run is to do: which trials, into which store, and by when."""

    spec: Spec
    path: Path
    shard: Shard = WHOLE
    #: When trials must stop, on the monotonic clock.
    deadline: float = math.inf
    #: Asked often. Once it is true, the run stores what it has and raises CancelledError.
    is_cancelled: Callable[[], bool] = lambda: False
    #: Called once the store has the spec's axes, and so can be read.
    on_open: Callable[[], None] = lambda: None

    @classmethod
    def of(
        cls,
        spec: SpecLike,
        store: str | os.PathLike[str] | None = None,
        *,
        shard: str | tuple[int, int] | None = None,
        time: str | float | None = None,
        began: float | None = None,
    ) -> Run:
        """Check what the user gave. `time` counts from `began` on the monotonic clock, or now."""
        deadline = _deadline(time, monotonic() if began is None else began)
        its_shard = WHOLE if shard is None else Shard.read(shard)
        checked = Spec.load(spec)
        if store is None:
            suffix = "" if its_shard == WHOLE else f".{its_shard.number}-of-{its_shard.of}"
            store = f"{checked.name}{suffix}.zarr"
        return cls(checked, disk.resolve(store), its_shard, deadline)

    @contextlib.contextmanager
    def store_locked(self, say: Say) -> Iterator[None]:
        """Give the spec's cautions, check that its vectors fit, and hold the lock on the store."""
        for caution in checks.cautions(self.spec.grid, self.spec.parts):
            say(caution)
        if not is_vacant(self.path):
            # This refuses a path that holds something else, before a lock is made beside it.
            Store(self.path)
        refuse_if_too_large(self.spec, self.path, self.shard)
        with disk.locked(self.path, say):
            yield

    def prepare(self, redo: str | Iterable[str], say: Say) -> int:
        """Make or extend the store with no cluster, and count the trials that are due."""
        dropped = parts_to_redo(self.spec, redo)
        with self.store_locked(say):
            store, ledger = open_for(self.spec, self.path, dropped, say)
        plan = Plan(self.spec, store.layout, self.shard)
        return int(plan.backlog(ledger, range(len(self.spec.solvers))).expected.sum())

    def collect(
        self, launcher: Launcher, terminal: Terminal, redo: str | Iterable[str] = ()
    ) -> Ending:
        """Run and store the trials that are due. A finished store needs no cluster."""
        dropped = parts_to_redo(self.spec, redo)
        launcher.check_memory(self.spec)
        with self.store_locked(terminal.say):
            return self.collect_locked(launcher, terminal, dropped)

    def collect_locked(
        self, launcher: Launcher, terminal: Terminal, dropped: frozenset[PartKey]
    ) -> Ending:
        """`collect`, for a caller that holds the lock. The `dropped` parts are computed again."""
        spec = self.spec
        # The cluster comes first, so that one that fails leaves no store.
        if is_vacant(self.path) and not self.is_cancelled():
            launcher.start(spec)
        store, ledger = open_for(spec, self.path, dropped, terminal.say)
        self.on_open()
        plan = Plan(spec, store.layout, self.shard)
        due_by_solver = plan.backlog(ledger, range(len(spec.solvers))).now.sum(axis=0)
        if not due_by_solver.any():
            asked = spec.origin if self.shard == WHOLE else f"this shard of {spec.origin}"
            terminal.say(f"{disk.shown(self.path)} already holds every trial of {asked}.")
            return Ending(store, ledger)

        self._raise_if_cancelled()
        cluster = launcher.start(spec)
        if not cluster.started_by_user:
            note_compiling(terminal)
        runs = [*store.records("provenance"), provenance("run", cluster.kind)]
        store.update({"provenance": json.dumps(runs)})
        note_revisions(spec, store, compress(spec.solvers, due_by_solver))
        collector = self._run_trials(plan, store, ledger, cluster, terminal)
        self._raise_if_cancelled()

        solvers = collector.solvers
        left = 0
        if monotonic() >= self.deadline:
            left = int(plan.backlog(ledger, solvers.active).expected.sum())
        if store.layout.metrics:  # A run does not follow which trials have which metrics.
            ledger = Ledger.of(store, spec.threshold)
        if left:
            trials = counted(left, "trial")
            terminal.say(f"The time is used up, with {trials} left. The same command goes on.")
        return Ending(
            store,
            ledger,
            failed=int(solvers.failures.sum()) + collector.unmeasured,
            left=left,
            error="" if solvers.active else "\n".join(solvers.reasons),
        )

    def _raise_if_cancelled(self) -> None:
        """End the run here, if it has been cancelled."""
        if self.is_cancelled():
            raise CancelledError(
                "The run was cancelled. What was finished is stored, and the same call resumes."
            )

    def _run_trials(
        self, plan: Plan, store: Store, ledger: Ledger, cluster: Cluster, terminal: Terminal
    ) -> Collector:
        """Run the driver's loop. An interrupt takes effect once the results so far are stored."""
        page = LivePage(cluster.client, cluster.dashboard, terminal.say)
        is_local = cluster.kind == "local"
        with (
            interrupts.postponed() as signals,
            contextlib.closing(Monitor(plan, ledger, page, terminal, is_local)) as monitor,
            contextlib.closing(Writer(store, ledger, self.spec)) as writer,
            contextlib.closing(Dispatcher(cluster, plan, terminal)) as dispatcher,
        ):

            def time_left() -> float:
                return 0 if signals or self.is_cancelled() else self.deadline - monotonic()

            collector = Collector(plan, ledger, dispatcher, writer, monitor, time_left)
            collector.run()
        return collector


def run(
    spec: SpecLike,
    store: str | os.PathLike[str] | None = None,
    client: Client | DaskCluster | None = None,
    *,
    workers: int | None = None,
    scheduler: str | os.PathLike[str] | None = None,
    cluster: str | os.PathLike[str] | None = None,
    dashboard: str | None = None,
    redo: str | Iterable[str] = (),
    progress: bool = True,
    time: str | float | None = None,
    shard: str | tuple[int, int] | None = None,
) -> xr.Dataset:
    """Run the trials that a spec asks for and a store lacks, and return the whole store.

    The same call therefore starts a campaign, resumes it, extends it and retries its failed
    trials. The numbers do not depend on the workers, or on how often the run was broken off. Give
    at most one of `client`, `workers`, `scheduler` and `cluster`. With none, trials run on this
    machine.

    Parameters
    ----------
    spec : str, path, dict or Spec
        The path of a TOML file, the name of a preset, a dict with a spec file's keys, or a `Spec`.
    store : str or path, optional
        The Zarr store for the results. The default is the spec's name with ".zarr", in the current
        folder: "sweep.zarr" for "sweep.toml", "campaign.zarr" for a dict, and "sweep.2-of-8.zarr"
        for a shard.
    client : dask.distributed.Client or a Dask cluster, optional
        Your own cluster, such as a `LocalCluster` or one of dask-jobqueue, or an open client of
        it. It must be synchronous, and is left running.
    workers : int, optional
        How many worker processes to start on this machine. The default is one for each core, or as
        many as there is memory for.
    scheduler : str or path, optional
        The address of a running Dask scheduler, or the path of its scheduler file.
    cluster : str or path, optional
        A TOML file that describes a batch cluster. Its jobs are submitted, and cancelled at the
        end.
    dashboard : str, optional
        "HOST:PORT" for Dask's dashboard and the campaign's page, on a cluster that is started
        here. The default is "127.0.0.1:8787". If the port is busy, another is taken.
    redo : str or iterable of str, optional
        Solvers, or parts or files of your own, whose stored results are dropped and computed
        again. By default nothing is dropped.
    progress : bool, default True
        Whether to print links, progress and notices on standard error. Failed trials are reported
        there in any case.
    time : str or float, optional
        The run ends within this time: seconds, or text such as "10m", "1h30m" or "01:30:00". The
        same call goes on from there. By default there is no limit.
    shard : str or (int, int), optional
        "K/N" or (K, N) runs only the K-th of N disjoint shares, counted from 1. `merge` joins
        their stores. By default the whole spec is run.

    Returns
    -------
    xarray.Dataset
        The whole store, read lazily, as `load` gives it. Its dimensions are the grid's axes,
        `solver` and `trial`. A trial that failed has `status` 3, and one that has not run has 0.

    Raises
    ------
    InputError
        If the spec or an argument is refused, the spec conflicts with the store, or another run is
        writing the store.
    RunError
        If the cluster or the disk fails, or every solver fails on all of its first trials.
    KeyboardInterrupt
        On Ctrl-C, SIGTERM or SIGHUP. As after a `RunError`, what was finished is in the store.

    See Also
    --------
    start, load, status, merge, replay

    Examples
    --------
    >>> import campaign
    >>> grid = {"M": [16, 32], "r": 3, "c": [4, 8], "sigma": 0.1}
    >>> spec = {"trials": 50, "solvers": ["procedure_b"], "grid": grid}
    >>> ds = campaign.run(spec, "sweep.zarr", workers=2)  # doctest: +SKIP
    >>> ds["error"].shape  # doctest: +SKIP
    (2, 1, 2, 1, 1, 50)

    Asking for more trials runs only the new ones.

    >>> ds = campaign.run(spec | {"trials": 200}, "sweep.zarr", time="10m")  # doctest: +SKIP
    """
    this_run = Run.of(spec, store, shard=shard, time=time)
    terminal = Terminal(progress)
    launcher = Launcher(
        terminal.say,
        client=client,
        workers=workers,
        scheduler=scheduler,
        cluster=cluster,
        dashboard=dashboard,
    )
    with interrupts.stoppable(), launcher:
        ending = this_run.collect(launcher, terminal, redo)
    ending.report(terminal)
    return load(this_run.path)
