"""What is done, held in memory at a byte a trial, with running totals for summaries."""

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from campaign.store.chunks import Key, is_unmeasured
from campaign.store.files import Damaged, Store
from campaign.store.layout import Cells, Layout
from tasks.results import DEFAULT_THRESHOLD, FAILED, NOT_RUN, SOLVED, UNRECOVERABLE

#: Beside the store's four states: solved to under the threshold, and failed in an earlier run.
HIT, FAILED_BEFORE = 4, 5
DONE = np.isin(np.arange(6), (SOLVED, UNRECOVERABLE, HIT))
PENDING = np.isin(np.arange(6), (NOT_RUN, FAILED_BEFORE))

# Errors are binned at 2,000 to the decade, which gives a median to three digits.
_LEAST, _MOST, _BINS = -18, 6, 2000
Floats = NDArray[np.float64]


class Ledger:
    """`state` is shaped (cell, trial), and `counts` (cell, state); not-run is not counted."""

    def __init__(self, layout: Layout, threshold: float | None = None) -> None:
        self.layout = layout
        self.threshold: float = threshold or layout.options.get("threshold", DEFAULT_THRESHOLD)
        self.state = np.zeros((layout.cells, layout.trials), np.int8)
        self.counts = np.zeros((layout.cells, len(DONE)), np.int32)
        self.log_error = np.zeros(layout.cells)
        self.originals = layout.originals()
        self.seconds = np.zeros(len(layout.solvers))
        self._errors = np.zeros((len(layout.solvers), (_MOST - _LEAST) * _BINS + 1), np.int64)
        self.damaged: dict[Key, str] = {}
        #: The metrics that some trial has, and how many solved trials lack each.
        self.measured: set[str] = set()
        self.unmeasured = dict.fromkeys(layout.metrics, 0)
        #: Shaped as `state`: the solved trials that lack a metric which is wanted, if any do.
        self.lacking: NDArray[np.bool_] | None = None

    @classmethod
    def of(
        cls, store: Store, threshold: float | None = None, metrics: Collection[str] = ()
    ) -> "Ledger":
        """Read a whole store, which verifies it. Damaged chunks are noted, and skipped from now."""
        ledger = cls(store.layout, threshold)
        for key in store.chunking.keys():  # noqa: SIM118
            try:
                if not store.read(key, ())["status"].any():
                    continue
                tables = store.read(key)
            except Damaged as damage:
                ledger.damaged[key] = damage.file
                store.skipped.add(key)
                continue
            cells, rows, trials = store.chunking.contents(key)
            row, column = tables["status"][rows, : len(trials)].nonzero()
            status, error, seconds = (
                tables[name][rows[row], column] for name in ("status", "error", "seconds")
            )
            status[status == FAILED] = FAILED_BEFORE
            ledger.add(cells[row], trials.start + column, status, error, seconds)
            row, column = row[status == SOLVED], column[status == SOLVED]
            for name in {*metrics, *store.layout.metrics}:
                values = (
                    tables[name][rows[row], column] if name in tables else np.full(len(row), np.nan)
                )
                ledger._note(name, cells[row], trials.start + column, values, name in metrics)
        return ledger

    def _note(self, metric: str, cells: Cells, trials: Cells, values: Floats, wanted: bool) -> None:
        blank = is_unmeasured(values)
        count = int(np.count_nonzero(blank & self.originals[cells]))
        self.unmeasured[metric] = self.unmeasured.get(metric, 0) + count
        if not blank.all():
            self.measured.add(metric)
        if wanted and blank.any():
            if self.lacking is None:
                self.lacking = np.zeros(self.state.shape, bool)
            self.lacking[cells[blank], trials[blank]] = True

    def add(
        self, cells: Cells, trials: Cells, status: NDArray[np.generic], error: Floats, time: Floats
    ) -> None:
        """Enter distinct trials that were not done."""
        state = status.astype(np.int8)
        state[(state == SOLVED) & (error < self.threshold)] = HIT
        counts, slots = self.counts.ravel(), cells * len(DONE)
        states, places = self.state.ravel(), cells * self.layout.trials + trials
        if (before := states[places]).any():
            np.subtract.at(counts, (slots + before)[before != NOT_RUN], np.int32(1))
        np.add.at(counts, slots + state, np.int32(1))
        states[places] = state
        if not (done := DONE[state]).all():
            cells, error, time = cells[done], error[done], time[done]
        logs = np.log10(error.clip(10.0**_LEAST, 10.0**_MOST))
        logs[np.isnan(logs)] = 0
        np.add.at(self.log_error, cells, logs)
        if not (once := self.originals[cells]).all():
            cells, logs, time = cells[once], logs[once], time[once]
        solvers = cells - cells // len(self.seconds) * len(self.seconds)  # Much faster than %.
        np.add.at(self.seconds, solvers, time)
        bins = ((logs - _LEAST) * _BINS + 0.5).astype(np.int64)
        np.add.at(self._errors.ravel(), solvers * self._errors.shape[1] + bins, 1)

    def totals(self) -> NDArray[np.int64]:
        """Counts shaped (solver, state), in which a copied result counts once."""
        shape = (-1, len(self.seconds))
        once = self.originals.reshape(*shape, 1)
        return self.counts.reshape(*shape, len(DONE)).sum(axis=0, dtype=np.int64, where=once)

    def median_error(self, solver: int) -> float | None:
        ranks = self._errors[solver].cumsum()
        if not ranks[-1]:
            return None
        middle = ranks.searchsorted([(ranks[-1] + 1) // 2, ranks[-1] // 2 + 1])
        return float(f"{np.mean(10.0 ** (middle / _BINS + _LEAST)):.3g}")
