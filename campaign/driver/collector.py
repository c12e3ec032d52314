"""The driver's loop: keep a window of batches in flight, and store what comes back.

It works in passes. Each plans afresh from the ledger, so a pass may be cut short at no loss, and
an adaptive campaign simply takes several.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial
from itertools import islice

import numpy as np

from campaign.driver.dispatch import Dispatcher, Killed
from campaign.driver.triage import Triage
from campaign.monitor.progress import Monitor
from campaign.plan.batches import LONGEST, Batch, Batcher, Costs, duration
from campaign.plan.plan import Piece, Plan, cut
from campaign.store.ledger import Ledger
from campaign.store.writer import Writer
from campaign.worker.messages import COLUMNS, Failure, Outcome
from tasks.trial import FAILED, Result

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
        stopped: Callable[[], bool],
    ) -> None:
        self._plan, self._ledger, self._dispatcher = plan, ledger, dispatcher
        self._writer, self._monitor, self._stopped = writer, monitor, stopped
        self._costs = Costs(plan.sizes, len(plan.spec.solvers))
        self.triage = Triage(plan, ledger)
        #: Why each solver that was given up fails, by label.
        self.abandoned: dict[str, str] = {}

    def run(self) -> None:
        triage = self.triage
        while not self._stopped():
            self._backlog = self._plan.backlog(self._ledger, triage.active)
            if not self._backlog.now.any():
                return
            pieces = self._plan.pieces(self._ledger, set(triage.active))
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
        while not self._stopped():
            dispatcher.tend()
            workers = dispatcher.fit
            threads = sum(workers.values())
            backlog = self._costs.total(self._backlog.now)
            seconds = duration(threads, math.inf if math.isnan(backlog) else backlog)
            # Two batches a thread, so that each finds its next one waiting.
            room = 0 if until() else max(max(2 * threads, 1) - dispatcher.in_flight, 0)
            batches = islice(iter(partial(batcher.next, seconds), None), room)
            dispatcher.submit(list(batches), min(1.5 * seconds + 0.1, LONGEST))
            if not dispatcher.in_flight:
                return
            self._take_in(batcher, patience=0.1)
            self._writer.tick()
            expected = self._backlog.expected
            self._monitor.update(int(expected.sum()), self._costs.total(expected), len(workers))
        self._take_in(batcher, patience=0)

    def _take_in(self, batcher: Batcher, patience: float) -> None:
        while landed := self._dispatcher.receive(patience):
            batch, answer = landed
            patience = 0
            if isinstance(answer, Killed):
                if not batch.deaths:
                    batcher.retry_apart(batch)
                    continue
                row = np.array([*Result(FAILED), 0.0])
                answer = Outcome(row.tobytes(), [Failure(0, _KILLED, "No traceback was left.")])
            batcher.give_back(self._store(batch, answer))

    def _store(self, batch: Batch, outcome: Outcome) -> list[Piece]:
        """Returns what the batch did not get to."""
        plan = self._plan
        rows = np.frombuffer(outcome.rows).reshape(-1, COLUMNS)
        finished, rest = cut(batch.pieces, len(rows))
        if not finished:
            return rest
        designs, variants, trials = plan.runs(finished)
        cells, run = plan.cells(designs, variants)
        self._writer.add(cells, trials[run], rows[run, :-1])
        size, solvers = plan.size_of(int(designs[0])), plan.solver_of[variants]
        failed, cost = rows[:, 0] == FAILED, rows[:, -1]
        self._costs.learn(size, solvers, cost)
        self.triage.record(solvers, failed, cost)
        for k, message, traceback in outcome.failures:
            if k < len(rows) and failed[k]:
                cell = plan.design_cells[designs[k]] + plan.variant_cells[variants[k]]
                self._writer.note_failure(int(cell), int(trials[k]), message, traceback)
                self.triage.messages.setdefault(int(solvers[k]), message)
        counts = np.bincount(solvers, minlength=len(plan.spec.solvers))
        self._backlog.now[size] -= counts
        self._backlog.expected[size] -= counts
        self._monitor.count(len(rows), int(failed.sum()), float(cost.sum()))
        return rest
