"""Telling a solver that fails on everything from one that fails only where the run began."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign.plan.pieces import Piece
from campaign.plan.plan import Plan
from campaign.store.layout import Cells
from campaign.store.ledger import DONE, PENDING, Ledger

_DOUBT = 8
_PROBES, _SLOW_PROBES, _SLOW_SECONDS = 96, 12, 0.2


class Triage:
    """Solvers are positions in the spec. `active` holds those that have not been given up."""

    def __init__(self, plan: Plan, ledger: Ledger) -> None:
        self._plan, self._ledger = plan, ledger
        labels, stored = plan.spec.solvers, list(ledger.layout.solvers)
        totals = ledger.totals()[[stored.index(label) for label in labels]]
        self._trusted = totals[:, DONE].sum(axis=1) > 0
        self._rng = np.random.default_rng(totals.sum())  # A rerun probes other trials.
        self.failures, self._seconds = np.zeros((2, len(labels)))
        self.messages: dict[int, str] = {}
        self.active = set(range(len(labels)))

    def record(self, solvers: Cells, runs: Cells, failed: Cells, seconds: NDArray[Any]) -> None:
        """Note that of so many runs of each, so many failed."""
        self._trusted[solvers[failed < runs]] = True
        if failed.any():
            np.add.at(self.failures, solvers, failed)
            np.add.at(self._seconds, solvers, seconds)

    def doubted(self) -> list[int]:
        return [s for s in self.active if self.failures[s] >= _DOUBT and not self._trusted[s]]

    def probes(self, solver: int) -> list[Piece]:
        """A few runs that are due, from the grid's two ends and from all over it."""
        plan, rng = self._plan, self._rng
        slow = self._seconds[solver] > _SLOW_SECONDS * self.failures[solver]
        count = _SLOW_PROBES if slow else _PROBES
        rows = np.flatnonzero(plan.solver_of[plan.variant] == solver)
        spread = (np.arange(count - 2) + rng.random(count - 2)) * len(rows) / (count - 2)
        found = set()
        for row in rows[[0, -1, *spread.astype(int)]]:
            trials = plan.first_trials(row)
            due = np.flatnonzero(
                PENDING[self._ledger.state[plan.cell[row], trials.start : trials.stop]]
            )
            if len(due):
                trial = trials.start + int(rng.choice(due))
                found.add(Piece(int(plan.design[row]), (int(plan.variant[row]),), trial, trial + 1))
        return sorted(found)
