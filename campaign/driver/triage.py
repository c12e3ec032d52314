"""Telling a solver that fails on everything from one that fails only where the run began."""

import numpy as np
from numpy.typing import NDArray

from campaign.plan.plan import Piece, Plan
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

    def record(self, solvers: NDArray[np.int64], failed: NDArray[np.bool_], cost: NDArray) -> None:
        self._trusted[solvers[~failed]] = True
        np.add.at(self.failures, solvers[failed], 1)
        np.add.at(self._seconds, solvers[failed], cost[failed])

    def doubted(self) -> list[int]:
        return [s for s in self.active if self.failures[s] >= _DOUBT and not self._trusted[s]]

    def probes(self, solver: int) -> list[Piece]:
        """A few runs that are due, from the grid's corners and from all along each axis."""
        plan, rng = self._plan, self._rng
        slow = self._seconds[solver] > _SLOW_SECONDS * self.failures[solver]
        count = _SLOW_PROBES if slow else _PROBES
        variants = np.flatnonzero(plan.solver_of == solver)

        def spread(size: int) -> NDArray[np.int64]:
            index = np.linspace(0, size - 1, count - 2).round().astype(int)
            return np.concatenate([[size - 1, 0], rng.permutation(index)])

        designs = np.ravel_multi_index(tuple(map(spread, plan.design_shape)), plan.design_shape)
        found = set()
        for design, variant in zip(designs, variants[spread(len(variants))], strict=True):
            cell = plan.design_cells[design] + plan.variant_cells[variant]
            due = np.flatnonzero(PENDING[self._ledger.state[cell, : plan.first_trials]])
            if len(due):
                trial = int(rng.choice(due))
                found.add(Piece(int(design), (int(variant),), trial, trial + 1))
        return sorted(found)
