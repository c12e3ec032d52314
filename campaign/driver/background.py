"""A run in a thread of its own, which the caller can read, wait for and cancel."""

from __future__ import annotations

import asyncio
import contextlib
import copy
import os
import threading
import traceback
from collections.abc import Generator, Iterable
from concurrent.futures import CancelledError
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from campaign.clusters import Launcher
from campaign.driver.runner import Run
from campaign.errors import InputError, RunError, Say
from campaign.monitor.background import BackgroundTerminal, State, background_terminal
from campaign.monitor.terminal import Terminal
from campaign.spec import SpecLike
from campaign.spec.records import PartKey
from campaign.store import disk
from campaign.store.dataset import load
from campaign.store.files import Store, is_vacant, read_with_retry
from campaign.store.ledger import DONE
from campaign.store.opening import parts_to_redo, refuse_conflict

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client
    from distributed.deploy import Cluster as DaskCluster

#: How often `await` looks whether the run has ended.
_AWAIT_SECONDS = 0.05
#: `BackgroundRun.load` reads at most so many bytes into memory, which takes about a second.
_MAX_SNAPSHOT_BYTES = 64 << 20

#: The stores that background runs of this process are writing.
_running: set[Path] = set()


def _is_exiting() -> bool:
    """Whether Python is exiting, and waits only for threads such as a run's."""
    return not threading.main_thread().is_alive()


def _snapshot(path: Path) -> xr.Dataset:
    """The results that a store has now. The smallest variables are in memory, and the rest lazy.

    What is in memory needs no Dask scheduler, so it does not wait behind trials on a default one.
    """
    ds = load(path)
    room = _MAX_SNAPSHOT_BYTES - ds["status"].nbytes
    if room < 0:
        return ds
    # The status is read first and hides later results, so that all variables have the same trials.
    status = ds["status"].variable.load(scheduler="synchronous")
    is_done = status.copy(data=DONE[status.values])
    for name in sorted(set(ds.data_vars) - {"status"}, key=lambda name: ds[name].nbytes):
        variable = ds[name].variable
        room -= variable.nbytes
        if room >= 0:
            variable.load(scheduler="synchronous")
        if set(status.dims) <= set(variable.dims):
            variable.data = variable.where(is_done).data
    return ds


class BackgroundRun:
    """A run that `campaign.start` has begun. `await run` gives what `run.result()` does.

    The run goes on even if this object is deleted.
    """

    def __init__(self, run: Run, terminal: BackgroundTerminal) -> None:
        self._terminal = terminal
        self._cancelling = threading.Event()
        #: Set once the store can be read, or the run has ended without getting that far.
        self._readable = threading.Event()
        # Callers wait on an event, since Ctrl-C in `Thread.join` can mark a live thread as ended.
        self._ended = threading.Event()
        self._has_store = False
        self._error: BaseException | None = None
        self._run = replace(run, is_cancelled=self._is_cancelled, on_open=self._note_store)

    def _is_cancelled(self) -> bool:
        """Whether the run should stop."""
        return self._cancelling.is_set() or _is_exiting()

    def _note_store(self) -> None:
        """Let `load` read the store."""
        self._has_store = True
        self._readable.set()

    def _work(
        self, launcher: Launcher, dropped: frozenset[PartKey], held: contextlib.ExitStack
    ) -> None:
        """In the run's thread: run the trials, and close the launcher and the lock in `held`."""
        state: State = "failed"
        reason = ""
        try:
            with held:
                ending = self._run.collect_locked(launcher, self._terminal, dropped)
            ending.report(self._terminal)
            state = "stopped" if ending.left else "finished"
        except BaseException as error:
            self._error = error
            state, reason = self._outcome_of(error)
        finally:
            try:
                self._terminal.close(state, reason)
            finally:
                self._ended.set()
                self._readable.set()

    def _outcome_of(self, error: BaseException) -> tuple[State, str]:
        """The state in which this error leaves the run, and what the user must be told."""
        name = self._terminal.name
        if type(error) is CancelledError and self._cancelling.is_set():
            return "cancelled", ""
        # Once Python is exiting, a library's pool of threads refuses work with a RuntimeError.
        if _is_exiting() and type(error) in (CancelledError, RuntimeError):
            return "cancelled", (
                f"{name}: the run was cancelled, because Python is exiting. The same call resumes "
                "it. To wait for a run, call its result()."
            )
        if isinstance(error, InputError | RunError):
            return "failed", f"The run of {name} failed. {error}"
        details = "".join(traceback.format_exception(error)).rstrip()
        return "failed", f"The run of {name} failed.\n{details}"

    def load(self) -> xr.Dataset:
        """Give the results so far. Just after the start, this waits until there is a store.

        Returns
        -------
        xarray.Dataset
            As `campaign.load` gives it, with `status` 0 for the trials that are still to come. Up
            to 64 MiB of it is in memory, and larger variables are read lazily.

        Raises
        ------
        InputError or RunError
            The run's own error, if it failed before it had a store.
        """
        self._readable.wait()
        if self._error and not self._has_store:
            raise self._error
        # The run may rebuild its store at any time, to make room for longer vectors.
        return read_with_retry(self._run.path, lambda store: _snapshot(store.path))

    def done(self) -> bool:
        """Say whether the run has ended, and has released its workers and its store.

        Returns
        -------
        bool
            True if it has finished, failed or been cancelled.
        """
        return self._ended.is_set()

    def result(self, timeout: float | None = None) -> xr.Dataset:
        """Wait for the run to end, and return the whole store. An interrupt ends only the wait.

        Parameters
        ----------
        timeout : float, optional
            The most seconds to wait. By default there is no limit.

        Returns
        -------
        xarray.Dataset
            What `campaign.run` returns.

        Raises
        ------
        TimeoutError
            If the time passes first. The run goes on.
        concurrent.futures.CancelledError
            If the run was cancelled. `load` gives what it had stored.
        InputError or RunError
            If the run failed, as from `campaign.run`.
        """
        is_main_thread = threading.current_thread() is threading.main_thread()
        with self._terminal.watched() if is_main_thread else contextlib.nullcontext():
            has_ended = self._ended.wait(_limit(timeout))
        if not has_ended:
            raise TimeoutError(f"The run has not ended, and goes on. {self._terminal.headline}")
        if self._error:
            raise self._error
        return load(self._run.path)

    def cancel(self) -> bool:
        """Stop the run as Ctrl-C does, and wait until it has stopped.

        What was finished is then in the store, the run's own workers or jobs have been ended, and
        the same call of `campaign.start` or `campaign.run` resumes.

        Returns
        -------
        bool
            True if the run is cancelled, and False if it had finished or failed first.
        """
        self._cancelling.set()
        self._ended.wait()
        return type(self._error) is CancelledError  # Dask raises subclasses when a cluster fails.

    def __await__(self) -> Generator[Any, None, xr.Dataset]:
        """Wait without blocking the event loop. Cancelling the waiting task ends only the wait."""
        while not self.done():
            yield from asyncio.sleep(_AWAIT_SECONDS).__await__()
        return self.result()

    def __repr__(self) -> str:
        return f"<campaign run of {self._terminal.headline}>"


def _limit(timeout: float | None) -> float | None:
    """A timeout as `Event.wait` takes it, which refuses infinity."""
    return None if timeout is None else min(timeout, threading.TIMEOUT_MAX)


def _hold_store(
    run: Run, dropped: frozenset[PartKey], held: contextlib.ExitStack, say: Say
) -> None:
    """Put the store's lock on `held`. Raises InputError if the store is in use or conflicts."""
    if run.path in _running:
        raise InputError(
            f"{disk.shown(run.path)}: another run is writing this store, in the background of this "
            "process. Wait for it with its result(), stop it with its cancel(), or name another "
            "store."
        )
    held.enter_context(run.store_locked(say))
    _running.add(run.path)
    held.callback(_running.discard, run.path)
    if not is_vacant(run.path):
        refuse_conflict(run.spec, Store(run.path), dropped)


def start(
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
) -> BackgroundRun:
    """Begin what `run` does in the background, and return at once.

    In a notebook, the cell that calls this shows the run's progress, messages and any failure,
    also while other cells run. Elsewhere messages go to standard error, and progress is shown
    while `result` waits. If Python exits first, the run is cancelled.

    Parameters
    ----------
    spec : str, path, dict or Spec
        The path of a TOML file, the name of a preset, a dict with a spec file's keys, or a `Spec`.
        Later changes to it, or to the functions and files that it names, do not reach this run.
    store : str or path, optional
        The Zarr store for the results. The default is the spec's name with ".zarr".
    client : dask.distributed.Client or a Dask cluster, optional
        Your own cluster, or an open client of it. It is left running.
    workers : int, optional
        How many worker processes to start on this machine. The default is one for each core.
    scheduler : str or path, optional
        The address of a running Dask scheduler, or the path of its scheduler file.
    cluster : str or path, optional
        A TOML file that describes a batch cluster.
    dashboard : str, optional
        "HOST:PORT" for Dask's dashboard and the campaign's page, on a cluster that is started here.
    redo : str or iterable of str, optional
        Solvers, or parts or files of your own, whose stored results are computed again.
    progress : bool, default True
        Whether to show links, progress and notices. Failures are shown in any case.
    time : str or float, optional
        The run ends within this time: seconds, or text such as "10m".
    shard : str or (int, int), optional
        "K/N" or (K, N) runs only the K-th of N disjoint shares.

    Returns
    -------
    BackgroundRun
        Its `load()` gives the Dataset so far, and `cancel()` stops the run with its results
        stored. `done()` and `result(timeout=None)` are as in `concurrent.futures`, and it can be
        awaited.

    Raises
    ------
    InputError
        If the spec or an argument is refused, the spec conflicts with the store, or another run is
        writing the store. Any later error is raised by `result`.

    See Also
    --------
    run : The same in the foreground, with more on each argument.

    Examples
    --------
    >>> import campaign
    >>> run = campaign.start("stability", "stability.zarr")  # doctest: +SKIP
    >>> so_far = run.load()  # doctest: +SKIP
    >>> run.cancel()  # doctest: +SKIP
    True
    """
    run = Run.of(spec, store, shard=shard, time=time)
    run = replace(run, spec=copy.copy(run.spec))  # The caller may go on to set its `trials`.
    terminal = background_terminal(disk.shown(run.path), progress)
    launcher = Launcher(
        terminal.say,
        client=client,
        workers=workers,
        scheduler=scheduler,
        cluster=cluster,
        dashboard=dashboard,
    )
    launcher.on_output = terminal.on_output
    dropped = parts_to_redo(run.spec, redo)
    launcher.check_memory(run.spec)
    # If two threads import a package at once, one of them may see it half made.
    import distributed  # noqa: F401

    with contextlib.ExitStack() as held:
        _hold_store(run, dropped, held, Terminal(progress).say)
        held.enter_context(launcher).prepare_for_thread(run.spec)
        handle = BackgroundRun(run, terminal)
        terminal.open()
        # Python waits for a thread that is no daemon, and the run stops when it sees that.
        arguments = (launcher, dropped, held.pop_all())
        threading.Thread(None, handle._work, "polarphase-run", arguments, daemon=False).start()
    return handle
