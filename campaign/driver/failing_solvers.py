"""Telling a solver that fails on every trial from one that fails only where the run began."""

import numpy as np
from numpy.typing import NDArray

from campaign.plan.plan import Integers, Plan
from campaign.store.ledger import DONE, PENDING, Ledger
from campaign.worker.messages import Piece

#: A solver is suspect after so many failures with no result. Suspicion only leads to a sample of
#: trials that were due anyway, so the number can be small.
_SUSPECT_FAILURES = 8
#: The size of that sample. A larger one is less likely to miss a small region in which the solver
#: works, and takes longer to tell the user of a solver that is simply broken.
_SAMPLE_TRIALS = 96
#: The sample is smaller if a failure takes longer than this on average, as a crash or timeout does.
_SLOW_FAILURE_SECONDS = 0.2
_SLOW_SAMPLE_TRIALS = 12


class FailingSolvers:
    """Counts each solver's failures in this run. A solver is a position in the spec."""

    def __init__(self, plan: Plan, ledger: Ledger) -> None:
        self._plan = plan
        self._ledger = ledger
        labels = plan.spec.solvers
        stored_labels = list(ledger.layout.solvers)
        totals = ledger.totals()[[stored_labels.index(label) for label in labels]]
        self._has_result = totals[:, DONE].sum(axis=1) > 0
        self._rng = np.random.default_rng(totals.sum())  # So that a rerun samples other trials.
        self._failure_seconds = np.zeros(len(labels))
        self.failures = np.zeros(len(labels), np.int64)
        self.first_messages: dict[int, str] = {}
        #: The solvers that have not been stopped.
        self.active = set(range(len(labels)))
        #: A sentence for each solver that has been stopped.
        self.reasons: list[str] = []

    def record(
        self, solvers: Integers, trials: Integers, failed: Integers, seconds: NDArray[np.floating]
    ) -> None:
        """Record that so many trials of each solver took so long, and so many of them failed."""
        self._has_result[solvers[failed < trials]] = True
        if failed.any():
            np.add.at(self.failures, solvers, failed)
            np.add.at(self._failure_seconds, solvers, seconds)

    def suspects(self) -> list[int]:
        """The active solvers that have failed often, and have no result in the store."""
        return [
            solver
            for solver in self.active
            if self.failures[solver] >= _SUSPECT_FAILURES and not self._has_result[solver]
        ]

    def sample(self, solver: int) -> list[Piece]:
        """A few of a solver's trials that are due, from the grid's two ends and all over it."""
        plan = self._plan
        is_slow = self._failure_seconds[solver] > _SLOW_FAILURE_SECONDS * self.failures[solver]
        rows = plan.rows_of(solver)
        # Beside the first and the last row, one is drawn from each of some equal intervals.
        intervals = (_SLOW_SAMPLE_TRIALS if is_slow else _SAMPLE_TRIALS) - 2
        drawn = (np.arange(intervals) + self._rng.random(intervals)) * len(rows) / intervals
        chosen = set()
        for row in rows[[0, -1, *drawn.astype(int)]].tolist():
            numbers = plan.certain_trials(row)
            state = self._ledger.state[plan.cell[row], numbers.start : numbers.stop]
            due = np.flatnonzero(PENDING[state])
            if len(due):
                chosen.add((row, numbers.start + int(self._rng.choice(due))))
        return [plan.single_trial(row, trial_number) for row, trial_number in sorted(chosen)]

    def stop(self, solver: int) -> None:
        """Give a solver up for the rest of this run, and add the reason to `reasons`."""
        self.active.remove(solver)
        self.reasons.append(
            f"{self._plan.spec.solvers[solver]} was stopped early: it failed on all of its first "
            f"{self.failures[solver]:,} trials, taken from across the grid. "
            f"{self.first_messages.get(solver, '')}"
        )
