"""The state of every trial, held in memory at one byte each, with running totals for summaries."""

from collections.abc import Collection, Hashable

import numpy as np
from numpy.typing import NDArray

from campaign.spec import Spec
from campaign.store.chunks import DamagedChunkError, is_unmeasured
from campaign.store.files import Store, Tables
from campaign.store.layout import Cells, Layout
from tasks.results import DEFAULT_THRESHOLD, FAILED, NOT_RUN, SOLVED, UNRECOVERABLE

#: A trial's state is its status, or one of two more values. `SUCCESS` is a solved trial whose error
#: is under the threshold. `FAILED_BEFORE` is one that failed in an earlier run, and is tried again.
SUCCESS, FAILED_BEFORE = 4, 5
_STATE_COUNT = 6
#: These are indexed by a state. They say whether the trial has a result, and whether it is due.
DONE = np.isin(np.arange(_STATE_COUNT), (SOLVED, UNRECOVERABLE, SUCCESS))
PENDING = np.isin(np.arange(_STATE_COUNT), (NOT_RUN, FAILED_BEFORE))
_IS_SOLVED = np.isin(np.arange(_STATE_COUNT), (SOLVED, SUCCESS))

#: Errors are clipped to these powers of ten. They reach from below rounding to far above the error
#: of guessing zero, which is 1.
_LEAST_LOG_ERROR, _MOST_LOG_ERROR = -18, 6
#: The histogram of errors is fine enough to give a median to three digits.
_BINS_PER_DECADE = 2000
_BIN_COUNT = (_MOST_LOG_ERROR - _LEAST_LOG_ERROR) * _BINS_PER_DECADE + 1

Floats = NDArray[np.float64]


def _wanted_vectors(store: Store, spec: Spec) -> list[str]:
    """Those of the spec's metrics that the store holds as vectors, or that it will."""
    return [
        label
        for label in spec.metrics
        if label in store.vectors
        or (label not in store.variables and "dim" in spec.parts["metric", label].description)
    ]


def _must_have_vector(is_built_in: bool) -> NDArray[np.bool_]:
    """For each state, whether a vector is measured. The built-in ones need no estimate."""
    return DONE if is_built_in else _IS_SOLVED


class Ledger:
    """What is done in a store of this layout. A new ledger is empty, and `of` reads a store's."""

    def __init__(self, layout: Layout, threshold: float | None = None) -> None:
        solver_count = len(layout.solvers)
        self.layout = layout
        #: The error under which a trial is a success. By default it is the store's.
        self.threshold: float = threshold or layout.options.get("threshold", DEFAULT_THRESHOLD)
        #: The state of each trial, shaped (cell, trial).
        self.state = np.zeros((layout.cells, layout.trials), np.int8)
        #: The trials in each state, shaped (cell, state). Those that have not run are not counted.
        self.counts = np.zeros((layout.cells, _STATE_COUNT), np.int32)
        #: For each cell, the sum of log10(error) over the trials that are done.
        self.log_error = np.zeros(layout.cells)
        #: False for each cell that is a copy of another. Totals over cells leave those out.
        self.originals = layout.originals()
        #: For each solver, its total time in the trials that are done.
        self.seconds = np.zeros(solver_count)
        self._error_histogram = np.zeros((solver_count, _BIN_COUNT), np.int64)
        #: For each damaged chunk, the first of its files that could not be read.
        self.damaged: dict[Hashable, str] = {}
        #: The metrics that at least one trial has.
        self.measured: set[str] = set()
        #: For each metric, the count of solved trials that lack it.
        self.unmeasured = dict.fromkeys(layout.metrics, 0)
        #: Shaped like `state`: the solved trials that lack a wanted metric. None if there are none.
        self.lacking: NDArray[np.bool_] | None = None
        #: The wanted metrics that are stored as numbers, and that some solved trials lack.
        self._lacking_numbers: set[str] = set()

    @classmethod
    def of(cls, store: Store, threshold: float | None = None, spec: Spec | None = None) -> "Ledger":
        """Read a whole store, which also verifies it. The wanted metrics are those of the `spec`.

        A damaged chunk is noted, and `store` reads it as empty from then on.
        """
        ledger = cls(store.layout, threshold)
        vectors = _wanted_vectors(store, spec) if spec else []
        numbers = [label for label in spec.metrics if label not in vectors] if spec else []
        for key in store.chunking.all_keys():
            try:
                if not store.read(key, ())["status"].any():
                    continue
                tables = store.read(key)
            except DamagedChunkError as damage:
                ledger.damaged[key] = damage.file
                store.skipped.add(key)
                continue
            cells, rows, trials = store.chunking.contents(key)
            ledger._add_chunk(tables, cells, rows, trials, numbers)

        for label in store.vectors:
            ledger._add_vectors(
                store, label, spec.vector_trials if spec and label in vectors else 0
            )
        for label in vectors:  # The spec may ask for more of them than the store has room for.
            assert spec
            kept = store.vectors[label].shape.trials if label in store.vectors else 0
            is_built_in = spec.parts["metric", label].builtin is not None
            beyond = _must_have_vector(is_built_in)[ledger.state[:, kept : spec.vector_trials]]
            if beyond.any():
                ledger._lacking()[:, kept : spec.vector_trials] |= beyond
        return ledger

    def _lacking(self) -> NDArray[np.bool_]:
        """`lacking`, which is made if there is none yet."""
        if self.lacking is None:
            self.lacking = np.zeros(self.state.shape, bool)
        return self.lacking

    def _add_vectors(self, store: Store, label: str, wanted_trials: int) -> None:
        """Verify a metric's vectors, and enter which trials lack theirs. `state` is complete."""
        array = store.vectors[label]
        must_have = _must_have_vector(is_built_in=self.layout.metrics[label]["hash"] is None)
        for key in store.vector_keys(label):
            cells, rows, trials = array.chunking.contents(key)
            state = self.state[cells, trials.start : min(trials.stop, array.shape.trials)]
            try:
                table = array.read(key, has_results=bool(DONE[state].any()))
            except DamagedChunkError as damage:
                self.damaged[label, key] = damage.file
                array.skipped.add(key)
                table = array.blank()
            is_missing = is_unmeasured(table[rows, : state.shape[1], 0])
            if (must_have[state] & ~is_missing).any():
                self.measured.add(label)
            which_cell, columns = (must_have[state] & is_missing).nonzero()
            cells, numbers = cells[which_cell], trials.start + columns
            is_asked = numbers < self.layout.options.get("array_trials", self.layout.trials)
            self.unmeasured[label] += int(np.count_nonzero(self.originals[cells] & is_asked))
            is_wanted = numbers < wanted_trials
            if is_wanted.any():
                self._lacking()[cells[is_wanted], numbers[is_wanted]] = True

    def note_vectors(self, metrics: Collection[str], vector_trials: int) -> bool:
        """Learn that these metrics give vectors, which only the first `vector_trials` can lack.

        Returns whether that leaves fewer trials to run again.
        """
        if self._lacking_numbers.isdisjoint(metrics):
            return False
        self._lacking_numbers.difference_update(metrics)
        if self._lacking_numbers or vector_trials >= self.layout.trials:
            return False
        self._lacking()[:, vector_trials:] = False
        return True

    def _add_chunk(
        self, tables: Tables, cells: Cells, rows: Cells, trials: range, wanted: Collection[str]
    ) -> None:
        """Enter the trials that have run in a chunk, which has these cells in these rows."""
        which_cell, columns = tables["status"][rows, : len(trials)].nonzero()
        # From here on, each array has an entry for each trial that has run.
        cells, rows = cells[which_cell], rows[which_cell]
        numbers = trials.start + columns
        status = tables["status"][rows, columns]
        status[status == FAILED] = FAILED_BEFORE
        error, seconds = tables["error"][rows, columns], tables["seconds"][rows, columns]
        self.add(cells, numbers, status, error, seconds)

        is_solved = status == SOLVED
        for metric in {*wanted, *self.layout.metrics} - self.layout.vectors.keys():
            if metric in tables:
                is_missing = is_unmeasured(tables[metric][rows[is_solved], columns[is_solved]])
            else:
                is_missing = np.ones(np.count_nonzero(is_solved), bool)
            missing_cells = cells[is_solved][is_missing]
            count = int(np.count_nonzero(self.originals[missing_cells]))
            self.unmeasured[metric] = self.unmeasured.get(metric, 0) + count
            if not is_missing.all():
                self.measured.add(metric)
            if metric in wanted and is_missing.any():
                self._lacking_numbers.add(metric)
                self._lacking()[missing_cells, numbers[is_solved][is_missing]] = True

    def add(
        self,
        cells: Cells,
        trials: Cells,
        status: NDArray[np.generic],
        error: Floats,
        seconds: Floats,
    ) -> None:
        """Enter distinct trials that were not done. Each array has an entry for each trial."""
        state = status.astype(np.int8)
        state[(state == SOLVED) & (error < self.threshold)] = SUCCESS

        # Every result passes through here, and flat indices are much quicker than pairs of them.
        flat_state, flat_counts = self.state.ravel(), self.counts.ravel()
        in_state = cells * self.layout.trials + trials
        first_count = cells * _STATE_COUNT
        previous = flat_state[in_state]
        if previous.any():
            np.subtract.at(flat_counts, (first_count + previous)[previous != NOT_RUN], np.int32(1))
        np.add.at(flat_counts, first_count + state, np.int32(1))
        flat_state[in_state] = state

        is_done = DONE[state]
        if not is_done.all():
            cells, error, seconds = cells[is_done], error[is_done], seconds[is_done]
        self._add_to_totals(cells, error, seconds)

    def _add_to_totals(self, cells: Cells, error: Floats, seconds: Floats) -> None:
        """Add trials that are done to the sums and the histogram."""
        log_error = np.log10(error.clip(10.0**_LEAST_LOG_ERROR, 10.0**_MOST_LOG_ERROR))
        log_error[np.isnan(log_error)] = 0
        np.add.at(self.log_error, cells, log_error)

        is_original = self.originals[cells]
        if not is_original.all():
            cells = cells[is_original]
            log_error = log_error[is_original]
            seconds = seconds[is_original]
        # The solver is the last axis, so it is `cells % solver_count`. NumPy's % is much slower.
        solver_count = len(self.seconds)
        solvers = cells - cells // solver_count * solver_count
        np.add.at(self.seconds, solvers, seconds)
        nearest_bins = ((log_error - _LEAST_LOG_ERROR) * _BINS_PER_DECADE + 0.5).astype(np.int64)
        np.add.at(self._error_histogram.ravel(), solvers * _BIN_COUNT + nearest_bins, 1)

    def totals(self) -> NDArray[np.int64]:
        """The counts of trials, shaped (solver, state). A result with copies counts once."""
        solver_count = len(self.seconds)
        counts = self.counts.reshape(-1, solver_count, _STATE_COUNT)
        is_original = self.originals.reshape(-1, solver_count, 1)
        return counts.sum(axis=0, dtype=np.int64, where=is_original)

    def median_error(self, solver: int) -> float | None:
        """The median error of the solver with this index, to three digits, if it has any."""
        cumulative = self._error_histogram[solver].cumsum()
        count = cumulative[-1]
        if not count:
            return None
        middle_ranks = [(count + 1) // 2, count // 2 + 1]
        middle_bins = cumulative.searchsorted(middle_ranks)
        middle_errors = 10.0 ** (middle_bins / _BINS_PER_DECADE + _LEAST_LOG_ERROR)
        return float(f"{np.mean(middle_errors):.3g}")
