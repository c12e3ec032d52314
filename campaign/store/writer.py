"""Buffers a run's results, and writes them in the background about once a second."""

import json
import time
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
from numpy.typing import NDArray

from campaign.spec import Spec
from campaign.spec.names import COLUMN_OF
from campaign.store.files import Results, Store
from campaign.store.layout import Cells
from campaign.store.ledger import DONE, Ledger
from campaign.store.opening import make_room
from tasks.results import FAILED

#: The seconds between writes. A kill loses what came since the last one, but each write replaces
#: whole chunks and waits for the disk.
_WRITE_SECONDS = 0.7
#: If a write is still going on after this many seconds, the run waits for it. So a slow disk holds
#: back the run, and does not increase what a kill would lose.
_OVERDUE_SECONDS = 1.5
#: With more rows or more bytes of vectors than this in the buffer, they are written at once. That
#: bounds the buffer's memory.
_MAX_BUFFERED_ROWS = 1_000_000
_MAX_BUFFERED_VECTOR_BYTES = 32 << 20
#: The most failures of one solver that are reported in the store, and the most if each further one
#: has a new message. They are kept in the root's attributes, which every reader parses.
_MAX_REPEATED_FAILURES = 10
_MAX_FAILURES = 25


class Writer:
    """Enters results in the ledger at once, and in the store a little later.

    Each row of results has the store's `VARIABLES`, and then the spec's metrics.
    """

    def __init__(self, store: Store, ledger: Ledger, spec: Spec) -> None:
        self._store = store
        self.path = store.path
        self._ledger = ledger
        self._spec = spec
        self._buffer: list[Results] = []
        self._buffered_rows = 0
        self._buffered_vector_bytes = 0
        self._last_flush = time.monotonic()
        self._thread = ThreadPoolExecutor(max_workers=1)
        self._current_write: Future[None] | None = None
        #: The reports of failures, by cell and trial number.
        self._failures = {
            (store.layout.cell(failure["at"]), failure["at"]["trial"]): failure
            for failure in store.records("failures")
        }

    def add(self, results: Results) -> None:
        """Enter these results. A trial that is done can only gain metrics."""
        ledger = self._ledger
        cells, trials, rows, vectors = results
        # Every result passes through here, and flat indices are much quicker than pairs of them.
        is_new = ~DONE[ledger.state.ravel()[cells * ledger.layout.trials + trials]]
        is_kept = is_new
        if ledger.lacking is not None:
            gains_metrics = ledger.lacking[cells, trials] & (rows[:, COLUMN_OF["status"]] != FAILED)
            is_kept = is_new | gains_metrics
            ledger.lacking[cells, trials] = False
            self._forget_failures_of(cells, trials)

        new = _as_index(is_new)
        ledger.add(
            cells[new],
            trials[new],
            status=rows[new, COLUMN_OF["status"]],
            error=rows[new, COLUMN_OF["error"]],
            seconds=rows[new, COLUMN_OF["seconds"]],
        )
        self._buffer.append(results.select(_as_index(is_kept)))
        self._buffered_rows += len(cells)
        for of_metric in vectors.values():
            self._buffered_vector_bytes += sum(
                each.nbytes for each in of_metric if each is not None
            )

    def note_failure(self, cell: int, trial: int, message: str, traceback: str) -> None:
        """Keep the report of a failure, unless its solver has enough reports already."""
        at = self._ledger.layout.at(cell, trial)
        self._failures.pop((cell, trial), None)
        self._forget_failures_now_done()
        messages = [
            failure["message"]
            for failure in self._failures.values()
            if failure["at"]["solver"] == at["solver"]
        ]
        limit = _MAX_REPEATED_FAILURES if message in messages else _MAX_FAILURES
        if len(messages) < limit:
            self._failures[cell, trial] = {"at": at, "message": message, "traceback": traceback}
            if DONE[self._ledger.state[cell, trial]]:  # Only a metric failed.
                self._failures[cell, trial]["result_kept"] = True

    def _forget_failures_of(self, cells: Cells, trials: Cells) -> None:
        """Drop the reports of these trials, which have just run again."""
        for cell, trial in list(self._failures):
            if ((cells == cell) & (trials == trial)).any():
                del self._failures[cell, trial]

    def _forget_failures_now_done(self) -> None:
        """Drop the reports of trials that now have a result, unless it was a metric that failed."""
        self._failures = {
            (cell, trial): failure
            for (cell, trial), failure in self._failures.items()
            if "result_kept" in failure or not DONE[self._ledger.state[cell, trial]]
        }

    def tick(self) -> None:
        """Start a write if one is due. If the disk is slow, wait for it, which slows the run."""
        is_idle = self._current_write is None or self._current_write.done()
        interval = _WRITE_SECONDS if is_idle else _OVERDUE_SECONDS
        is_due = time.monotonic() - self._last_flush > interval
        is_full = (
            self._buffered_rows > _MAX_BUFFERED_ROWS
            or self._buffered_vector_bytes > _MAX_BUFFERED_VECTOR_BYTES
        )
        if is_due or is_full:
            self._flush()

    def _wait_for_write(self) -> None:
        """Wait for the current write to end, and raise whatever it raised."""
        if self._current_write:
            self._current_write.result()

    def _flush(self) -> None:
        """Start writing the buffer, once the current write has ended."""
        self._wait_for_write()
        self._last_flush = time.monotonic()
        if self._buffer:
            self._forget_failures_now_done()
            failures = json.dumps(list(self._failures.values()))
            batches = self._buffer
            self._buffer = []
            self._buffered_rows = 0
            self._buffered_vector_bytes = 0
            try:
                self._current_write = self._thread.submit(self._write, batches, failures)
            except RuntimeError:  # Python is exiting, and its pools of threads take no more work.
                self._write(batches, failures)

    def _write(self, batches: list[Results], failures: str) -> None:
        """Write to the store. This runs in the background thread."""
        spec = self._spec
        if any(batch.vectors for batch in batches):
            make_room(self._store, batches, spec.vector_trials)
        self._store.put(batches, spec.metrics, spec.vector_trials)
        self._store.update({"failures": failures})

    def close(self) -> None:
        """Write all that is left, and wait until it is on the disk."""
        with self._thread:
            self._flush()
            self._wait_for_write()


def _as_index(mask: NDArray[np.bool_]) -> NDArray[np.bool_] | slice:
    """The mask, or a whole slice if it is all true, because indexing by a slice copies nothing."""
    return slice(None) if mask.all() else mask
