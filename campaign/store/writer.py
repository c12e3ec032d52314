"""The driver's pen: it gathers results, and stores them about once a second in the background."""

import json
import time
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
from numpy.typing import NDArray

from campaign.store.files import Results, Store
from campaign.store.layout import Cells
from campaign.store.ledger import DONE, Ledger
from tasks.results import FAILED

_EVERY, _OVERDUE, _MOST_ROWS = 0.7, 1.5, 1_000_000
# For each solver: any failures up to the first figure, and new messages up to the second.
_ANY_FAILURES, _DISTINCT_FAILURES = 10, 25


class Writer:
    def __init__(self, store: Store, ledger: Ledger, metrics: Sequence[str] = ()) -> None:
        self._store, self._ledger, self._metrics = store, ledger, metrics
        self._buffer: list[Results] = []
        self._rows, self._last = 0, time.monotonic()
        self._thread = ThreadPoolExecutor(1)
        self._writing: Future[None] | None = None
        self._failures = {
            (store.layout.cell(r["at"]), r["at"]["trial"]): r for r in store.records("failures")
        }

    def add(self, cells: Cells, trials: Cells, rows: NDArray[np.float64]) -> None:
        """Enter rows of the store's variables. A trial that is done can only gain metrics."""
        ledger = self._ledger
        keep = new = ~DONE[ledger.state.ravel()[cells * ledger.layout.trials + trials]]
        if ledger.lacking is not None:
            keep = new | (ledger.lacking[cells, trials] & (rows[:, 0] != FAILED))
            ledger.lacking[cells, trials] = False
            for cell, trial in list(self._failures):
                if ((cells == cell) & (trials == trial)).any():
                    del self._failures[cell, trial]
        fresh = slice(None) if new.all() else new
        ledger.add(cells[fresh], trials[fresh], *rows[fresh, :3].T)
        kept = slice(None) if keep.all() else keep
        self._buffer.append((cells[kept], trials[kept], rows[kept]))
        self._rows += len(cells)

    def note_failure(self, cell: int, trial: int, message: str, traceback: str) -> None:
        at = self._ledger.layout.at(cell, trial)
        self._failures.pop((cell, trial), None)
        self._prune()
        kept = [r["message"] for r in self._failures.values() if r["at"]["solver"] == at["solver"]]
        if len(kept) < (_ANY_FAILURES if message in kept else _DISTINCT_FAILURES):
            self._failures[cell, trial] = {"at": at, "message": message, "traceback": traceback}
            if DONE[self._ledger.state[cell, trial]]:  # Only a metric failed.
                self._failures[cell, trial]["result_kept"] = True

    def _prune(self) -> None:
        state = self._ledger.state
        self._failures = {
            key: r
            for key, r in self._failures.items()
            if "result_kept" in r or not DONE[state[key]]
        }

    def tick(self) -> None:
        """Start a write if one is due. If the disk lags, wait for it, and so hold back the run."""
        age = time.monotonic() - self._last
        idle = self._writing is None or self._writing.done()
        if self._rows > _MOST_ROWS or age > (_EVERY if idle else _OVERDUE):
            self._flush()

    def _flush(self) -> None:
        if self._writing:
            self._writing.result()
        self._last = time.monotonic()
        if self._buffer:
            self._prune()
            failures = json.dumps(list(self._failures.values()))
            batches, self._buffer, self._rows = self._buffer, [], 0
            self._writing = self._thread.submit(self._write, batches, failures)

    def _write(self, batches: list[Results], failures: str) -> None:
        self._store.put(batches, self._metrics)
        self._store.update({"failures": failures})

    def close(self) -> None:
        with self._thread:
            self._flush()
            self._flush()
