"""The driver's loop: keep a window of batches in flight, and store what comes back.

It works in passes. Each plans afresh from the ledger, so a pass may be cut short at no loss, and
an adaptive campaign simply takes several.
"""

import math
import time
from collections.abc import Callable, Iterable
from functools import partial
from itertools import islice

import numpy as np

from campaign.driver.dispatch import Dispatcher, Killed
from campaign.driver.triage import Triage
from campaign.monitor.progress import Monitor
from campaign.plan.batches import LONGEST, Batch, Batcher, Costs, duration
from campaign.plan.pieces import Piece, cut
from campaign.plan.plan import Plan
from campaign.store.chunks import is_unmeasured
from campaign.store.ledger import Ledger
from campaign.store.writer import Writer
from campaign.worker.messages import COLUMNS, Failure, Outcome
from tasks.results import FAILED
from tasks.trial import Result

_REVIEW_SECONDS = 0.05
_KILLED = (
    "Crashed: every worker that took this trial died with it. It may need more memory, or more "
    "time than a job's walltime."
)


class Collector:
    def __init__(
        self,
        plan: Plan,
        ledger: Ledger,
        dispatcher: Dispatcher,
        writer: Writer,
        monitor: Monitor,
        time_left: Callable[[], float],
    ) -> None:
        """`time_left` gives the seconds until the run must stop."""
        self._plan, self._ledger, self._dispatcher = plan, ledger, dispatcher
        self._writer, self._monitor, self._time_left = writer, monitor, time_left
        self._costs = Costs(plan)
        self._per_trial = plan.by_design(np.arange(len(plan.cell)))
        #: The trials that are done, but for a metric that failed.
        self.unmeasured = 0
        self.triage = Triage(plan, ledger)
        #: Why each solver that was given up fails, by label.
        self.abandoned: dict[str, str] = {}

    def _stopped(self) -> bool:
        return self._time_left() <= 0

    def _pace(self) -> float:
        return self._costs.total(self._per_trial) / max(sum(self._dispatcher.fit.values()), 1)

    def run(self) -> None:
        triage = self.triage
        while not self._stopped():
            self._backlog = self._plan.backlog(self._ledger, triage.active)
            if not self._backlog.now.any():
                return
            pieces = self._plan.pieces(self._ledger, set(triage.active), self._pace)
            self._pass(pieces, until=lambda: bool(triage.doubted()))
            for solver in triage.doubted():
                self._pass(triage.probes(solver), until=lambda: False)
                if solver in triage.doubted() and not self._stopped():
                    self._abandon(solver)

    def _abandon(self, solver: int) -> None:
        label = self._plan.spec.solvers[solver]
        self.triage.active.remove(solver)
        self.abandoned[label] = (
            f"{label} was stopped early: it failed on all of its first "
            f"{self.triage.failures[solver]:,.0f} trials, taken from across the grid. "
            f"{self.triage.messages.get(solver, '')}"
        )
        if self.triage.active:
            self._monitor.say(self.abandoned[label])

    def _pass(self, pieces: Iterable[Piece], until: Callable[[], bool]) -> None:
        batcher, dispatcher = Batcher(self._plan, pieces, self._costs), self._dispatcher
        review, backlog = 0.0, math.nan
        while not self._stopped():
            dispatcher.tend()
            workers = dispatcher.fit
            threads = sum(workers.values())
            if time.monotonic() > review:
                review = time.monotonic() + _REVIEW_SECONDS
                backlog, expected = self._costs.total(self._backlog.now), self._backlog.expected
                left = self._costs.total(expected)
                self._monitor.update(int(expected.sum()), left, len(workers), dispatcher.memory)
            seconds = duration(threads, math.inf if math.isnan(backlog) else backlog)
            seconds = min(seconds, max(self._time_left() / 4, 0.02))  # So that none is cut off.
            # Two batches a thread, so that each finds its next one waiting.
            room = 0 if until() else max(max(2 * threads, 1) - dispatcher.in_flight, 0)
            batches = islice(iter(partial(batcher.next, seconds), None), room)
            dispatcher.submit(list(batches), min(1.5 * seconds + 0.1, LONGEST))
            if not dispatcher.in_flight:
                return
            self._take_in(batcher, patience=0.1)
            self._writer.tick()
        self._take_in(batcher, patience=0)

    def _take_in(self, batcher: Batcher, patience: float) -> None:
        while landed := self._dispatcher.receive(patience):
            batch, answer = landed
            patience = 0
            if isinstance(answer, Killed):
                if not batch.deaths:
                    batcher.retry_apart(batch)
                    continue
                row = np.array([*Result(FAILED), 0.0, *[math.nan] * len(self._plan.spec.metrics)])
                failure = Failure(0, answer.cause or _KILLED, "No traceback was left.")
                answer = Outcome(row.tobytes(), [failure])
            batcher.give_back(self._store(batch, answer))

    def _store(self, batch: Batch, outcome: Outcome) -> list[Piece]:
        """Returns what the batch did not get to."""
        plan = self._plan
        rows = np.frombuffer(outcome.rows).reshape(-1, plan.columns)
        finished, rest = cut(batch.pieces, len(rows))
        if not finished:
            return rest
        planned, places, trials = plan.runs(finished)
        cells, run = plan.fan_out(planned[places])
        stored = np.delete(rows, COLUMNS - 1, axis=1) if plan.spec.metrics else rows[:, :-1]
        copied = run if len(run) > len(rows) else slice(None)
        self._writer.add(cells, trials[copied], stored[copied])
        designs, solvers = plan.design[planned], plan.solver_of[plan.variant[planned]]
        failed, cost = rows[:, 0] == FAILED, rows[:, COLUMNS - 1]
        unmeasured = np.zeros(len(rows), bool)
        if plan.spec.metrics:
            unmeasured = is_unmeasured(rows[:, COLUMNS:]).any(axis=1) & ~failed
        counts, seconds = np.bincount(places), np.bincount(places, cost)
        self._costs.learn(designs, solvers, counts, seconds)
        self.triage.record(
            solvers, counts, np.bincount(places[failed], minlength=len(counts)), seconds
        )
        for k, message, traceback in outcome.failures:
            if k < len(rows) and (failed[k] or unmeasured[k]):
                cell = int(plan.cell[planned[places[k]]])
                self._writer.note_failure(cell, int(trials[k]), message, traceback)
                self.triage.messages.setdefault(int(solvers[places[k]]), message)
                if unmeasured[k] and not self.unmeasured:
                    self._monitor.say(f"{message}\nResults are kept, and a rerun takes it again.")
                    self.unmeasured, unmeasured[k] = 1, False
        self.unmeasured += int(np.count_nonzero(unmeasured))
        for runs in (self._backlog.now, self._backlog.expected):
            np.subtract.at(runs, (designs, solvers), counts)
        self._monitor.count(len(rows), int(np.count_nonzero(failed)), float(seconds.sum()))
        return rest
