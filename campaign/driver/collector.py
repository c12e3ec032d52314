"""The driver's loop: it keeps the workers supplied with batches, and stores what comes back.

It works in passes. Each pass plans afresh from the ledger, so it can be cut short at no loss, and
an adaptive campaign simply takes several.
"""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign.driver.dispatch import Dispatcher
from campaign.driver.failing_solvers import FailingSolvers
from campaign.monitor.progress import Monitor
from campaign.plan.batches import Batcher, Costs, batch_seconds
from campaign.plan.disk_space import DiskWatch
from campaign.plan.plan import Backlog, Plan
from campaign.store.chunks import is_unmeasured
from campaign.store.files import Results
from campaign.store.ledger import Ledger
from campaign.store.writer import Writer
from campaign.worker.messages import (
    COLUMNS,
    METRIC_COLUMNS,
    STATUS,
    STORED_COLUMNS,
    WORKER_SECONDS,
    BatchResult,
    Piece,
    TrialVectors,
    split_pieces,
)
from tasks.results import FAILED

#: With two, each thread finds its next batch waiting. More would only delay the correction of a
#: wrong cost, and share the end of the run less evenly.
_BATCHES_PER_THREAD = 2
#: How often the work that is left is added up. That takes a pass over all recipes, so it is not
#: done for every batch.
_ESTIMATE_EVERY_SECONDS = 0.05
#: How long to wait for a result before looking at the workers, the clock and the disk again.
_WAIT_SECONDS = 0.1
#: Near the run's deadline, a batch is planned to take at most this share of the time left, though
#: not less than these seconds. It then comes back in time, even after waiting behind another.
_SHARE_OF_TIME_LEFT = 0.25
_MIN_LAST_BATCH_SECONDS = 0.02
#: The bytes of vectors that one batch may bring, and that all batches which are out may bring
#: together. They bound the driver's memory, even if every batch comes back at once.
_VECTOR_BYTES_PER_BATCH = 4 << 20
_VECTOR_BYTES_IN_FLIGHT = 256 << 20


def _by_metric(reports: Sequence[TrialVectors], trials: int) -> dict[str, NDArray[np.object_]]:
    """For each metric that gave any vector, that of each of a batch's trials, or else None."""
    vectors: dict[str, NDArray[np.object_]] = {}
    for position, by_metric in reports:
        for label, vector in by_metric.items():
            if label not in vectors:
                vectors[label] = np.full(trials, None)
            vectors[label][position] = vector
    return vectors


class Collector:
    """Runs what a plan has due. `time_left` gives the seconds until the run must stop."""

    def __init__(
        self,
        plan: Plan,
        ledger: Ledger,
        dispatcher: Dispatcher,
        writer: Writer,
        monitor: Monitor,
        time_left: Callable[[], float],
    ) -> None:
        self._plan = plan
        self._ledger = ledger
        self._dispatcher = dispatcher
        self._writer = writer
        self._monitor = monitor
        self._time_left = time_left
        self._costs = Costs(plan)
        self._disk = DiskWatch(plan, ledger, writer.path)
        #: Whether fewer trials are due than the current pass was planned for.
        self._is_plan_stale = False
        self._row_counts = plan.sum_rows()
        #: The trials that remain. Each pass of `run` counts them afresh.
        self._backlog: Backlog
        self.solvers = FailingSolvers(plan, ledger)
        #: How many trials of this run have their result, but lack a metric that failed.
        self.unmeasured = 0

    def _must_stop(self) -> bool:
        """Whether the run's time is used up, or it has been interrupted."""
        return self._time_left() <= 0

    def _sweep_seconds(self) -> float:
        """The seconds in which the cluster gives every cell one more trial. NaN if unknown."""
        threads = sum(self._dispatcher.usable_workers.values())
        return self._costs.total(self._row_counts) / max(threads, 1)

    def run(self) -> None:
        """Run until nothing is due, or until the run must stop."""
        solvers = self.solvers
        while not self._must_stop():
            self._backlog = self._plan.backlog(self._ledger, solvers.active)
            if not self._backlog.now.any():
                return
            pieces = self._plan.pieces(self._ledger, set(solvers.active), self._sweep_seconds)
            self._is_plan_stale = False
            self._run_pass(pieces, until=lambda: self._is_plan_stale or bool(solvers.suspects()))
            for solver in solvers.suspects():
                self._run_pass(solvers.sample(solver), until=lambda: False)
                if solver in solvers.suspects() and not self._must_stop():
                    solvers.stop(solver)
                    if solvers.active:  # Otherwise the run ends, with the reasons as its error.
                        self._monitor.say(solvers.reasons[-1])

    def _run_pass(self, pieces: Iterable[Piece], until: Callable[[], bool]) -> None:
        """Run these pieces. Once `until` is true, send no more, and wait for those that are out."""
        batcher = Batcher(self._plan, pieces, self._costs)
        dispatcher = self._dispatcher
        next_estimate = 0.0
        backlog_seconds = math.inf
        while not self._must_stop():
            dispatcher.check_workers()
            workers = dispatcher.usable_workers
            if time.monotonic() > next_estimate:
                next_estimate = time.monotonic() + _ESTIMATE_EVERY_SECONDS
                estimate = self._costs.total(self._backlog.now)
                backlog_seconds = math.inf if math.isnan(estimate) else estimate
                self._monitor.update(
                    trials_left=int(self._backlog.expected.sum()),
                    seconds_left=self._costs.total(self._backlog.expected),
                    workers=len(workers),
                    memory=dispatcher.memory,
                )
            if not until():
                self._submit(batcher, sum(workers.values()), backlog_seconds)
            if not dispatcher.in_flight:
                return
            self._receive(batcher, timeout=_WAIT_SECONDS)
            self._writer.tick()
        dispatcher.fetch_all_finished()
        self._receive(batcher, timeout=0)

    def _submit(self, batcher: Batcher, threads: int, backlog_seconds: float) -> None:
        """Submit batches until each thread has its share. With no worker yet, one batch waits."""
        before_deadline = max(_SHARE_OF_TIME_LEFT * self._time_left(), _MIN_LAST_BATCH_SECONDS)
        seconds = min(batch_seconds(threads, backlog_seconds), before_deadline)
        most_batches = max(_BATCHES_PER_THREAD * threads, 1)
        room = most_batches - self._dispatcher.in_flight
        vector_bytes = min(_VECTOR_BYTES_PER_BATCH, _VECTOR_BYTES_IN_FLIGHT // most_batches)
        batches = []
        for _ in range(room):
            batch = batcher.next(seconds)
            if batch is None:
                break
            batches.append(replace(batch, max_vector_bytes=vector_bytes))
        self._dispatcher.submit(batches)

    def _receive(self, batcher: Batcher, timeout: float) -> None:
        """Wait so many seconds for one batch, and then take any others that have come back."""
        while received := self._dispatcher.receive(timeout):
            timeout = 0
            batch, result = received
            if result is None:
                batcher.retry_in_halves(batch)
                continue
            width = len(COLUMNS) + len(self._plan.spec.metrics)
            results = np.frombuffer(result.rows).reshape(-1, width)
            finished, unfinished = split_pieces(batch.pieces, len(results))
            if finished:
                self._record(finished, results, result)
            batcher.give_back(unfinished)

    def _record(
        self, pieces: list[Piece], results: NDArray[np.float64], answer: BatchResult
    ) -> None:
        """Store and count the answer to these pieces. `results` are its rows, as a table."""
        plan = self._plan
        rows, positions, trial_numbers = plan.locate(pieces)
        row_of_trial = rows[positions]
        cells, trial_of_cell = plan.fan_out(row_of_trial)
        # Without copies, each trial fills one cell, and a slice saves copying the arrays.
        which = trial_of_cell if len(cells) > len(results) else slice(None)
        vectors = _by_metric(answer.vectors, len(results))
        copies = {label: of_metric[which] for label, of_metric in vectors.items()}
        self._writer.add(
            Results(cells, trial_numbers[which], results[which, STORED_COLUMNS], copies)
        )
        if vectors:
            self._is_plan_stale |= self._ledger.note_vectors(vectors, plan.spec.vector_trials)
            kept = [
                each
                for each in answer.vectors
                if trial_numbers[each.position] < plan.spec.vector_trials
            ]
            self._disk.check(pieces[0].point["M"], kept)

        # These arrays have an entry for each of `rows`.
        is_failed = results[:, STATUS] == FAILED
        recipes = plan.recipe[rows]
        solvers = plan.solvers_of(rows)
        trials = np.bincount(positions)
        failed = np.bincount(positions[is_failed], minlength=len(rows))
        seconds: Any = np.bincount(positions, results[:, WORKER_SECONDS])
        self._costs.record(recipes, solvers, trials, seconds)
        self.solvers.record(solvers, trials, failed, seconds)
        np.subtract.at(self._backlog.now, (recipes, solvers), trials)
        np.subtract.at(self._backlog.expected, (recipes, solvers), trials)
        self._monitor.count(len(results), int(failed.sum()), float(seconds.sum()))

        lacks_metric = np.zeros(len(results), bool)
        if plan.spec.metrics:
            lacks_metric = is_unmeasured(results[:, METRIC_COLUMNS]).any(axis=1) & ~is_failed
        has_told_of_metric = self.unmeasured > 0
        self.unmeasured += int(np.count_nonzero(lacks_metric))
        for k, message, traceback in answer.failures:
            # A sandbox may have been ended between its report and its row, or a retry succeeded.
            if k >= len(results) or not (is_failed[k] or lacks_metric[k]):
                continue
            cell = int(plan.cell[row_of_trial[k]])
            self._writer.note_failure(cell, int(trial_numbers[k]), message, traceback)
            self.solvers.first_messages.setdefault(int(solvers[positions[k]]), message)
            if lacks_metric[k] and not has_told_of_metric:
                self._monitor.say(f"{message}\nResults are kept, and a rerun takes it again.")
                has_told_of_metric = True
