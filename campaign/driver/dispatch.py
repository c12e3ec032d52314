"""Sending batches to a cluster and receiving their results.

Whatever waits for the scheduler does so in a thread of its own. So the driver can always write
results, show progress and stop, even if the scheduler does not answer.
"""

import itertools
import pickle
import queue
import re
import threading
import time
import warnings
from collections import deque
from collections.abc import Hashable
from dataclasses import replace
from typing import Any
from uuid import uuid4

import numpy as np

from campaign import dask_internals
from campaign.clusters.base import Cluster
from campaign.driver.workers import LongTrials, WorkerList, WorkerStatus
from campaign.errors import RunError
from campaign.monitor.terminal import Terminal
from campaign.plan.plan import Plan
from campaign.worker.messages import NO_TRACEBACK, Batch, BatchResult, Failure, failed_row
from campaign.worker.task import map_arguments

#: A setup up to this size goes with every batch. A larger one is sent once, which costs each task
#: a dependency for the scheduler to track.
_MAX_INLINE_SETUP_BYTES = 20_000
#: Finished batches are fetched in groups, since Dask's cost is mostly by the message. The pause
#: between two fetches grows with the batches in flight. The upper bound keeps it well below the
#: time of a batch, so that no worker runs out of work.
_MIN_FETCH_PAUSE = 0.01
_MAX_FETCH_PAUSE = 0.1
_FETCH_PAUSE_PER_BATCH = 0.0005
#: How long a run that stops waits for the results of tasks that have finished. It is within the
#: reserve of a time limit.
_LAST_FETCH_SECONDS = 1.0
#: A task's name lists at most so many solvers, so that it fits Dask's dashboard.
_MAX_NAMED_SOLVERS = 3
#: A reason from Dask may hold a whole traceback, so it is cut to this length.
_MAX_REASON_CHARACTERS = 500

_KILLED_WORKERS = (
    "Crashed: every worker that took this trial died with it. It may need more memory, or more "
    "time than a job's walltime."
)


def _first_cell(batch: Batch) -> Hashable:
    """Equal for batches whose first trials are of one cell."""
    return batch.pieces[0].recipe, batch.pieces[0].variants[0]


def _cluster_lost(reason: str) -> RunError:
    """The error with which a run ends when its cluster fails."""
    return RunError(
        f"The cluster broke off the run ({reason[:_MAX_REASON_CHARACTERS]}). What was finished is "
        "stored: run the same command again to resume."
    )


class Dispatcher:
    """Runs each batch as a Dask task, and avoids the workers that are unfit for trials."""

    def __init__(self, cluster: Cluster, plan: Plan, terminal: Terminal) -> None:
        self._cluster = cluster
        self._client = cluster.client
        self._plan = plan
        self._terminal = terminal
        self._run_id = uuid4().hex
        self._task_numbers = itertools.count()
        self._solver_names = [
            re.sub(r"\W", "_", label.rpartition(":")[2]) for label in plan.spec.solvers
        ]
        self._setup = self._share_setup()

        #: By key, the batch and the future of each task that is out.
        self._sent: dict[Any, tuple[Batch, Any]] = {}
        #: The futures that no thread is fetching yet, and when they are next looked at.
        self._unfetched: list[Any] = []
        self._next_fetch = 0.0
        self._fetch_threads: list[threading.Thread] = []
        #: The key and the answer of each task that has been fetched.
        self._fetched: queue.SimpleQueue[tuple[Any, Any]] = queue.SimpleQueue()
        #: By address, why a worker gets no trials.
        self._unfit: dict[str, str] = {}

        self._long_trials = LongTrials()
        #: Batches that begin with a long trial, and so wait for a new worker.
        self._waiting_for_new_worker: deque[Batch] = deque()
        #: By address, the key of the long trial that each new worker has been given.
        self._long_task_of: dict[str, Any] = {}
        #: Batches whose first trial has been declared failed here, with that result.
        self._given_up: deque[tuple[Batch, BatchResult]] = deque()
        self._workers = WorkerList(self._client, terminal.say_once)

    def _share_setup(self) -> Any:
        """The pickled setup as `map_arguments` takes it: in a dict, or in a future of a dict."""
        setup = pickle.dumps(self._plan.setup())
        if len(setup) <= _MAX_INLINE_SETUP_BYTES:
            return {"setup": setup}
        # It is a task and not scattered data, so that the scheduler can send it again when the
        # workers that had it die.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(dict, setup=setup, key=f"setup-{self._run_id}")

    @property
    def usable_workers(self) -> dict[str, int]:
        """By address, the threads of each worker that is not known to be unfit."""
        return {
            address: worker.threads
            for address, worker in self._workers.current.items()
            if address not in self._unfit
        }

    @property
    def memory(self) -> int:
        """The bytes in use by the workers and their sandboxes."""
        return sum(worker.memory for worker in self._workers.current.values())

    @property
    def in_flight(self) -> int:
        """How many batches have been submitted, and not yet received."""
        return len(self._sent) + len(self._waiting_for_new_worker) + len(self._given_up)

    def check_workers(self) -> None:
        """Act on workers that have come or gone. Raises RunError if the run cannot go on."""
        if not dask_internals.is_connected(self._client):
            raise _cluster_lost("it closed the connection")
        workers = self._workers.current
        self._cluster.maintain([worker.name for worker in workers.values()])
        if workers and workers.keys() <= self._unfit.keys():
            raise RunError(self._unfit[next(iter(workers))])
        while self._workers.departed:
            self._take_back_long_trials(self._workers.departed.popleft(), len(workers))
        if self._waiting_for_new_worker:
            self._send_long_trials(workers)

    def _take_back_long_trials(self, departed: WorkerStatus, other_workers: int) -> None:
        """Cancel the long trials that a retired worker was running, before Dask moves them."""
        # A worker reports each key as text.
        key_of = {str(key): key for key, (_, future) in self._sent.items() if not future.done()}
        cell_of_task = {task: _first_cell(self._sent[key][0]) for task, key in key_of.items()}
        cut_off = self._long_trials.cut_off_by(departed, cell_of_task, other_workers)
        for task, reason in cut_off.items():
            batch, future = self._sent.pop(key_of[task])
            future.release()
            if reason:
                self._given_up.append((batch, self._first_trial_failed(reason)))
            else:
                self._waiting_for_new_worker.append(batch)

    def _send_long_trials(self, workers: dict[str, WorkerStatus]) -> None:
        """Give each new worker one of the long trials, ahead of its other batches."""
        self._long_task_of = {
            address: key for address, key in self._long_task_of.items() if key in self._sent
        }
        for address in workers.keys() - self._unfit.keys() - self._long_task_of.keys():
            if self._waiting_for_new_worker and workers[address].is_new:
                first_trial_only = replace(self._waiting_for_new_worker.popleft(), max_seconds=0)
                keys = self._send([first_trial_only], [address], priority=1)
                if keys:
                    self._long_task_of[address] = keys[0]

    def _first_trial_failed(self, reason: str) -> BatchResult:
        """The result of a batch whose first trial failed without an answer from any worker."""
        row = failed_row(0.0, len(self._plan.spec.metrics))
        return BatchResult(np.array(row).tobytes(), [Failure(0, reason, NO_TRACEBACK)])

    def _new_key(self, batch: Batch) -> tuple[str, int]:
        """A key for a batch's task, under which Dask's dashboard groups it by M and solver."""
        piece = batch.pieces[0]
        solvers = sorted(set(self._plan.solver_of_variant[list(piece.variants)].tolist()))
        names = [self._solver_names[solver] for solver in solvers[:_MAX_NAMED_SOLVERS]]
        if len(solvers) > _MAX_NAMED_SOLVERS:
            names.append("more")
        # M comes first, since Dask's progress pane shows only the start of a name.
        return f"M={piece.point['M']} {'+'.join(names)}-{self._run_id}", next(self._task_numbers)

    def submit(self, batches: list[Batch]) -> None:
        """Send these batches to the cluster."""
        self._send(batches, list(self.usable_workers) if self._unfit else [])

    def _send(self, batches: list[Batch], preferred: list[str], priority: int = 0) -> list[Any]:
        """Submit batches, if possible to the `preferred` workers. Returns the keys of the tasks."""
        to_send = []
        for batch in batches:
            if reason := self._long_trials.reason_to_skip(_first_cell(batch)):
                self._given_up.append((batch, self._first_trial_failed(reason)))
            else:
                to_send.append(batch)
        if not to_send:
            return []
        futures = self._client.map(
            *map_arguments(self._setup, [pickle.dumps(batch) for batch in to_send]),
            key=[self._new_key(batch) for batch in to_send],
            workers=preferred or None,
            allow_other_workers=bool(preferred),
            priority=priority,
        )
        for batch, future in zip(to_send, futures, strict=True):
            self._sent[future.key] = batch, future
        self._unfetched += futures
        return [future.key for future in futures]

    def _fetch_finished(self) -> None:
        """Start to fetch the tasks that have finished, unless that was done a moment ago."""
        now = time.monotonic()
        if now < self._next_fetch:
            return
        finished = []
        running = []
        for future in self._unfetched:
            if future.done():
                finished.append(future)
            else:
                running.append(future)
        self._unfetched = running
        if finished:
            self._start_fetch(finished)
        pause = _FETCH_PAUSE_PER_BATCH * len(running)
        self._next_fetch = now + min(max(pause, _MIN_FETCH_PAUSE), _MAX_FETCH_PAUSE)

    def _start_fetch(self, futures: list[Any]) -> None:
        """Fetch in a new thread. If a worker has just died, that lasts until the task has rerun."""
        thread = threading.Thread(target=self._fetch, args=(futures,), daemon=True)
        thread.start()
        self._fetch_threads = [thread, *filter(threading.Thread.is_alive, self._fetch_threads)]

    def fetch_all_finished(self) -> None:
        """Fetch every task that has finished, so that a run which stops can still receive them."""
        self._next_fetch = 0.0
        self._fetch_finished()
        deadline = time.monotonic() + _LAST_FETCH_SECONDS
        for thread in self._fetch_threads:
            thread.join(max(deadline - time.monotonic(), 0))

    def _fetch(self, futures: list[Any]) -> None:
        """Put each task's answer, or its exception, on the queue."""
        try:
            answers = self._client.gather(futures)
        except BaseException as error:  # A cancellation is no Exception.
            if len(futures) > 1:  # The error does not say which of them it belongs to.
                for future in futures:
                    self._start_fetch([future])
                return
            answers = [error]
        for future, answer in zip(futures, answers, strict=True):
            self._fetched.put((future.key, answer))

    def _next_answer(self, timeout: float) -> tuple[Any, Any] | None:
        """The key and answer of a task that is out, if one comes within so many seconds."""
        deadline = time.monotonic() + timeout
        while True:
            self._fetch_finished()
            seconds = min(deadline, self._next_fetch) - time.monotonic()
            try:
                key, answer = self._fetched.get(timeout=max(seconds, 0))
            except queue.Empty:
                if time.monotonic() >= deadline:
                    return None
            else:
                if key in self._sent:  # Otherwise it has been taken back.
                    return key, answer

    def receive(self, timeout: float) -> tuple[Batch, BatchResult | None] | None:
        """The next batch to come back and its result, if one does within so many seconds.

        The result is None if the batch's workers died, and no one trial can be blamed yet.
        """
        from distributed import KilledWorker

        if self._given_up:
            return self._given_up.popleft()
        received = self._next_answer(timeout)
        if received is None:
            return None
        key, answer = received
        batch, future = self._sent.pop(key)
        future.release()
        if isinstance(answer, bytes):
            self._long_trials.note_finished(_first_cell(batch))
            result = pickle.loads(answer)
            for note in result.notes:
                self._terminal.say_once(note)
            return batch, result
        if isinstance(answer, KilledWorker):
            # Dask blames every task that a dead worker had, so a trial must do it twice, alone.
            if batch.killed_workers:
                return batch, self._first_trial_failed(_KILLED_WORKERS)
            return batch, None
        if isinstance(answer, BaseException):
            raise _cluster_lost(f"{type(answer).__name__}: {answer}")
        address, problem = answer
        self._mark_unfit(address, problem.rstrip("."))
        return batch, BatchResult(rows=b"", failures=[])

    def _mark_unfit(self, address: str, problem: str) -> None:
        """Send a worker no more batches. Each kind of problem is told once."""
        is_known = any(problem in message for message in self._unfit.values())
        self._unfit[address] = f"The worker at {address} {problem}."
        if not is_known and self.usable_workers:  # With none left, the run ends with the message.
            self._terminal.say(f"{self._unfit[address]} It gets no trials.")

    def close(self) -> None:
        """Cancel whatever is still out."""
        self._workers.close()
        while self._sent:
            _, (_, future) = self._sent.popitem()
            future.release()
        if not isinstance(self._setup, dict):
            self._setup.release()
