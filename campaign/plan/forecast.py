"""What a spec will cost, from a few timed trials."""

import math
import pickle
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from campaign.errors import RunError
from campaign.plan.plan import Plan
from campaign.spec import Spec, largest_trial
from campaign.spec.names import DATA
from campaign.store.files import Store, is_vacant, steadily
from campaign.store.layout import Layout
from campaign.store.ledger import Ledger
from campaign.store.opening import enlarged
from campaign.worker.identity import IDENTITY
from campaign.worker.messages import COLUMNS
from campaign.worker.sandbox import run_batch
from tasks.results import FAILED

_BUDGET, _LONGEST_TRIAL = 4.0, 20.0
_SIZES, _SAMPLES = 4, 30


@dataclass(frozen=True)
class Forecast:
    """`seconds` is on one core. `timed` counts the trials behind it, and `largest` is their M."""

    cells: int
    total: int
    due: int
    seconds: float
    timed: int
    largest: int
    memory: float
    disk: float
    warnings: list[str]


def _ledger(spec: Spec, path: Path) -> Ledger:
    """What the store has already, on the axes that it will have."""
    if is_vacant(path):
        return Ledger(Layout.of(spec, path))

    def read(store: Store) -> Ledger:
        held = Ledger.of(store, spec.threshold, spec.metrics)
        ledger = Ledger(enlarged(spec, store, held, frozenset()), spec.threshold)
        cells = held.layout.find(ledger.layout, np.arange(ledger.layout.cells))
        state = held.state if held.lacking is None else held.state * ~held.lacking
        ledger.state[cells >= 0, : held.layout.trials] = state[cells[cells >= 0]]
        ledger.counts[cells >= 0] = held.counts[cells[cells >= 0]]
        return ledger

    return steadily(path, read)


class _Timer:
    """Runs sample trials in a sandbox, so that a solver which crashes or hangs does no harm."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._setup, self._rng = (
            plan,
            pickle.dumps(plan.setup()),
            np.random.default_rng(0),
        )
        self._timeout = min(plan.spec.timeout or _LONGEST_TRIAL, _LONGEST_TRIAL)
        self.rows: list[NDArray[np.float64]] = []
        self.warnings: dict[int, str] = {}

    def sample(self, size: int, solver: int) -> float:
        """The seconds that one run takes at this M, with its share of drawing the instance."""
        plan, rng = self._plan, self._rng
        rows = (plan.size_of[plan.design] == size) & (plan.solver_of[plan.variant] == solver)
        place, trial = rng.choice(np.flatnonzero(rows)), len(self.rows)
        recipe, variant = plan.recipe(plan.design[place]), int(plan.variant[place])
        batch = ([(recipe, (variant,), trial, trial + 1)], np.inf, self._timeout, True)
        answer = run_batch(IDENTITY, self._setup, pickle.dumps(batch))
        if isinstance(answer, str):
            raise RunError(f"This machine {answer}")
        outcome = pickle.loads(answer)
        self.rows.append(row := np.frombuffer(outcome.rows)[:COLUMNS])
        for failure in outcome.failures:
            label, slow = plan.spec.solvers[solver], row[-1] >= _LONGEST_TRIAL
            self.warnings[solver] = (
                f"A trial of {label} ran past {_LONGEST_TRIAL:g} s, so the time is a lower limit."
                if slow
                else f"A trial of {label} failed: {failure.message}"
            )
        solving = row[-1] if row[0] == FAILED else row[2]
        return float(solving + (row[-1] - solving) / np.sum(plan.design == plan.design[place]))

    def spent(self) -> float:
        return sum(row[-1] for row in self.rows)


def forecast(spec: Spec, path: Path, memory: float) -> Forecast:
    """Time a few values of M, smallest first. Any that are left out are taken to cost M^2."""
    ledger = _ledger(spec, path)
    plan = Plan(spec, ledger.layout)
    solvers, cells = range(len(spec.solvers)), len(plan.cell)
    due, timer = np.zeros((len(plan.sizes), len(solvers)), np.int64), _Timer(plan)
    np.add.at(due, plan.size_of, plan.backlog(ledger, solvers).expected)
    picks = np.unique(np.linspace(0, len(plan.sizes) - 1, _SIZES).round().astype(int))[::-1]
    measured: dict[int, NDArray[np.float64]] = {}
    for size in picks.tolist() if due.any() else []:
        M, before = plan.sizes[size], timer.spent()
        if before > 2 * _BUDGET or largest_trial(spec, M).memory() > memory:
            break
        rounds: list[list[float]] = []
        while len(rounds) < _SAMPLES and timer.spent() - before <= _BUDGET / len(picks):
            rounds.append([timer.sample(size, solver) for solver in solvers])
            if timer.warnings and len(rounds) > 1:
                break
        # The first round pays for whatever a user's solver loads or compiles.
        measured[M] = np.mean(rounds[1:] or rounds, axis=0)
    seconds = math.nan if due.any() else 0.0
    if measured:
        known, sizes = np.log(list(measured)), np.log(plan.sizes)
        each = [np.interp(sizes, known, column) for column in np.log(list(measured.values())).T]
        seconds = float((due * np.exp(each + 2 * (sizes - known[-1]).clip(0)).T).sum())
    total = plan.done(ledger) + int(due.sum())
    # Of the variables, only those that differ from trial to trial survive compression.
    varying = sum(
        len(set(column[np.isfinite(column)])) > 1 for column in np.transpose(timer.rows)[1:-1]
    )
    disk = total * 6.0 * ((varying or len(DATA)) + len(spec.metrics)) + 30_000
    return Forecast(
        cells,
        total,
        int(due.sum()),
        seconds,
        len(timer.rows),
        max(measured, default=0),
        largest_trial(spec).memory(),
        disk,
        list(timer.warnings.values()),
    )
