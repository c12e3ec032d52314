"""What a spec asks for and a store lacks, as pieces of work.

A plan is a table. Each *row* is one recipe under one variant, and its trials fill one cell of the
store, with that cell's copies along any setting that its parts ignore. The rows are sorted by
recipe, largest M first, so that a run ends with short trials and no worker waits for long.

A shard's trial numbers need not start at 0. An *offset* is a trial number less the shard's first.
"""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign.plan.shard import WHOLE, Shard
from campaign.spec import Spec, adaptive
from campaign.spec.blocks import Block, resolve
from campaign.spec.grid import defaults_of
from campaign.spec.names import DESIGN_PARTS, PART_KEYS
from campaign.store.layout import Layout
from campaign.store.ledger import DONE, PENDING, SUCCESS, Ledger
from campaign.worker.messages import Batch, Piece, Setup, Variant
from tasks.results import INSTANCE_KEYS

#: About how many entries of the ledger are examined at once. It bounds the temporary arrays.
_TILE_ENTRIES = 1 << 20
#: Each round over the grid raises every cell's trial count by 50%. With less, the pieces would be
#: smaller and cost the driver more. With more, a run that is stopped would leave uneven cells.
_ROUND_GROWTH = 1.5
#: A round adds more trials than that if it would otherwise take less than so many seconds.
_MIN_ROUND_SECONDS = 1.0
_VARIANT_PARTS = tuple(kind for kind in PART_KEYS if kind not in DESIGN_PARTS)

Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]


def _starts(lengths: Integers) -> Integers:
    """Where each of some arrays of these lengths starts, once they are joined."""
    return lengths.cumsum() - lengths


def _joined_ranges(starts: Integers, lengths: Integers) -> Integers:
    """The ranges with these starts and lengths, joined into one array.

    >>> _joined_ranges(np.array([10, 50]), np.array([3, 2])).tolist()
    [10, 11, 12, 50, 51]
    """
    shifts = (starts - _starts(lengths)).repeat(lengths)
    return shifts + np.arange(len(shifts))


def _in_tiles(rows: Integers, entries_per_row: int) -> list[Integers]:
    """These rows in groups, each with at most about `_TILE_ENTRIES` entries."""
    return np.array_split(rows, 1 + len(rows) * entries_per_row // _TILE_ENTRIES)


@dataclass(frozen=True)
class Backlog:
    """Counts of trials, shaped (recipe, solver). The two differ only in an adaptive campaign."""

    #: Those that can be planned now.
    now: Integers
    #: Those that are expected to be needed in all.
    expected: Integers


class Plan:
    """The rows of a spec, or of one shard of it. A solver is a position in `spec.solvers`."""

    def __init__(self, spec: Spec, layout: Layout, shard: Shard = WHOLE) -> None:
        self.spec = spec
        self.layout = layout
        self._has_own_code = any(entry.code for entry in spec.parts.values())
        self._points: dict[int, dict[str, Any]] = {}

        defaults = defaults_of(list(spec.parts.values()))
        blocks: list[Block] = []
        trials_of_block = []
        for given, trials in sorted(spec.blocks, key=lambda pair: pair[1], reverse=True):
            for block in resolve(given, defaults, layout.settings):
                blocks.append(block)
                trials_of_block.append(trials)
        #: For each block, what to add to the number of one of its cells to get each of its copies.
        self._copy_steps = [
            layout.cells_of(
                {key: values for key, values in layout.axes.items() if key not in block}
            )
            for block in blocks
        ]

        # These arrays have an entry for each cell of each block. A recipe or a variant is named
        # here by the first cell of the store that has it.
        cells_by_block = [layout.cells_of(block) for block in blocks]
        cells = np.concatenate(cells_by_block)
        block_of_cell = np.arange(len(blocks)).repeat([len(each) for each in cells_by_block])
        recipe_cells = np.concatenate([self._recipe_cells(block) for block in blocks])
        variant_cells = np.concatenate([self._variant_cells(block) for block in blocks])

        # A cell that is in several blocks keeps its first entry, which has the most trials.
        _, kept = np.unique(cells, return_index=True)
        # M is the store's first axis, so descending cells put the largest M first.
        kept = kept[np.lexsort((variant_cells[kept], -recipe_cells[kept]))]
        negated_recipe_cells, recipe = np.unique(-recipe_cells[kept], return_inverse=True)
        distinct_variant_cells, variant = np.unique(variant_cells[kept], return_inverse=True)
        self._cell_of_recipe: Integers = -negated_recipe_cells
        recipe_count = len(self._cell_of_recipe)

        #: The cell, the recipe's number and the variant's number of each row.
        self.cell: Integers = cells[kept]
        self.recipe: Integers = recipe
        self.variant: Integers = variant
        self._block: Integers = block_of_cell[kept]
        #: The rows of recipe k are `range(_row_bounds[k], _row_bounds[k + 1])`.
        self._row_bounds = recipe.searchsorted(np.arange(recipe_count + 1))

        self.variants = tuple(self._variant_at(cell) for cell in distinct_variant_cells.tolist())
        self._row_keys = self._row_key(recipe, variant)
        self.solver_of_variant = np.array([spec.solvers.index(v.solver) for v in self.variants])

        place_on_M_axis = np.unravel_index(self._cell_of_recipe, layout.cell_shape)[0]
        M_of_recipe = np.array(layout.axes["M"])[place_on_M_axis]
        negated_sizes, size_of_recipe = np.unique(-M_of_recipe, return_inverse=True)
        #: The values of M, largest first, and the position among them of each recipe's.
        self.sizes: list[int] = (-negated_sizes).tolist()
        self.size_of_recipe: Integers = size_of_recipe

        # A row may get the trial numbers from its recipe's `_first_trial` to its own `_ceiling`.
        asked = np.array(trials_of_block, np.int64)[self._block]
        if spec.precision:
            self._first_trial = np.zeros(recipe_count, np.int64)
            self._ceiling = np.where(shard.has_cells(recipe, variant), asked, 0)
        else:
            self._first_trial, stops = shard.trial_ranges(recipe_count, spec.trials)
            self._ceiling = np.minimum(asked, stops[recipe])

    # Recipes and variants.

    def _settings_taken(self, names: list[tuple[str, Any]]) -> list[str]:
        """The settings of the grid that any of these parts takes. A name is a kind and a label."""
        entries = [self.spec.parts[name] for name in names]
        return [key for key in self.layout.settings if any(key in e.settings for e in entries)]

    def _recipe_settings(self, point: dict[str, Any]) -> list[str]:
        """The settings of the grid that change the instance at this point."""
        return self._settings_taken([(kind, point[kind]) for kind in DESIGN_PARTS])

    def _variant_settings(self, point: dict[str, Any]) -> list[str]:
        """The settings of the grid that the noise model, solver or metrics take at this point."""
        names = [(kind, point[kind]) for kind in _VARIANT_PARTS]
        return self._settings_taken(names + [("metric", label) for label in self.spec.metrics])

    def _first_cells(self, block: Block, keys: Collection[str]) -> Integers:
        """For each cell of a block, the first cell of the store that agrees with it on `keys`."""
        moved = dict(block)
        for key, axis in self.layout.axes.items():
            if key in block and key not in keys:
                moved[key] = (axis[0],) * len(block[key])
        return self.layout.cells_of(moved)

    def _recipe_cells(self, block: Block) -> Integers:
        """For each cell of a block, the first cell of the store that has its recipe."""
        corner = {key: values[0] for key, values in block.items()}
        return self._first_cells(block, [*INSTANCE_KEYS, *self._recipe_settings(corner)])

    def _variant_cells(self, block: Block) -> Integers:
        """For each cell of a block, the first cell of the store that has its variant."""
        corner = {key: values[0] for key, values in block.items()}
        return self._first_cells(block, ["sigma", *_VARIANT_PARTS, *self._variant_settings(corner)])

    def _variant_at(self, cell: int) -> Variant:
        """The variant of a cell."""
        point = self.layout.point(cell)
        return Variant(
            noise=str(point["noise"]),
            sigma=float(point["sigma"]),
            solver=str(point["solver"]),
            settings={key: point[key] for key in self._variant_settings(point)},
        )

    def _point(self, recipe: int) -> dict[str, Any]:
        """A recipe's values of `INSTANCE_KEYS`, and of the settings that its parts take."""
        if recipe not in self._points:
            point = self.layout.point(int(self._cell_of_recipe[recipe]))
            keys = [*INSTANCE_KEYS, *self._recipe_settings(point)]
            self._points[recipe] = {key: point[key] for key in keys}
        return self._points[recipe]

    def _row_key(self, recipes: Integers, variants: Integers) -> Integers:
        """One number for each pair, which ascends along the rows so that it can be searched for."""
        return recipes * len(self.variants) + variants

    # What workers are sent.

    def setup(self) -> Setup:
        """What workers need for every batch of this plan."""
        names = [(kind, label) for kind, label in self.spec.parts if kind != "metric"]
        names += [("metric", label) for label in self.spec.metrics]  # In the order of the columns.
        # The defaults of settings are left out. One may be an object of the user's, which a worker
        # cannot unpickle before it has their code.
        parts = {name: replace(self.spec.parts[name], settings={}) for name in names}
        spec, vectors = self.spec, frozenset(self.layout.vectors)
        return Setup(spec.seed, self.variants, parts, spec.timeout, spec.vector_trials, vectors)

    def batch(self, pieces: list[Piece], max_seconds: float) -> Batch:
        """The batch of these pieces."""
        return Batch(pieces, max_seconds, self.spec.timeout, self._has_own_code)

    def single_trial(self, row: int, trial_number: int) -> Piece:
        """The piece that has just this trial."""
        recipe = int(self.recipe[row])
        variants = (int(self.variant[row]),)
        return Piece(recipe, self._point(recipe), variants, trial_number, trial_number + 1)

    # From results back to cells.

    def locate(self, pieces: list[Piece]) -> tuple[Integers, Integers, Integers]:
        """The rows of these pieces, and for each trial its position among them and its number.

        The trials are in the order in which a worker runs them.
        """
        # An entry for each piece.
        recipes, variant_counts, starts, stops = np.array(
            [(piece.recipe, len(piece.variants), piece.start, piece.stop) for piece in pieces]
        ).T
        instance_counts = stops - starts

        # An entry for each variant of each piece.
        variants = np.array([variant for piece in pieces for variant in piece.variants])
        rows = self._row_keys.searchsorted(self._row_key(recipes.repeat(variant_counts), variants))

        # An entry for each instance. Its trials are those of consecutive entries of `rows`.
        trial_numbers = _joined_ranges(starts, instance_counts)
        first_positions = _starts(variant_counts).repeat(instance_counts)
        trial_counts = variant_counts.repeat(instance_counts)

        positions = _joined_ranges(first_positions, trial_counts)
        return rows, positions, trial_numbers.repeat(trial_counts)

    def fan_out(self, rows: Integers) -> tuple[Integers, Integers]:
        """Every cell that these rows fill, in order, and the position in `rows` of its row."""
        positions = np.arange(len(rows))
        if all(len(steps) == 1 for steps in self._copy_steps):
            return self.cell[rows], positions
        copies_of_block = np.array([len(steps) for steps in self._copy_steps])
        blocks = self._block[rows]
        copies = copies_of_block[blocks]
        which_steps = _joined_ranges(_starts(copies_of_block)[blocks], copies)
        steps = np.concatenate(self._copy_steps)[which_steps]
        return self.cell[rows].repeat(copies) + steps, positions.repeat(copies)

    def solvers_of(self, rows: Integers) -> Integers:
        """The solver of each of these rows."""
        return self.solver_of_variant[self.variant[rows]]

    def rows_of(self, solver: int) -> Integers:
        """The rows that have this solver."""
        return np.flatnonzero(self.solver_of_variant[self.variant] == solver)

    def sum_rows(self, values: NDArray[Any] | None = None) -> Integers:
        """The sums of a count for each row, shaped (recipe, solver). By default each counts 1."""
        shape = len(self._cell_of_recipe), len(self.spec.solvers)
        places = np.ravel_multi_index((self.recipe, self.solver_of_variant[self.variant]), shape)
        return np.bincount(places, values, math.prod(shape)).reshape(shape).astype(np.int64)

    # What is due.

    def _wanted_counts(self, ledger: Ledger, solvers: Collection[int]) -> Integers:
        """For each row, the offset at which its trials end, as far as can be told now."""
        is_active = np.isin(self.solver_of_variant, list(solvers))[self.variant]
        stops = np.where(is_active, self._ceiling, 0)
        if precision := self.spec.precision:
            checkpoints = adaptive.checkpoints(self.spec.trials, precision)
            for rows in _in_tiles(np.arange(len(stops)), checkpoints[-1]):
                state = ledger.state[self.cell[rows], : checkpoints[-1]]
                needed = adaptive.trials_needed(
                    state == SUCCESS, PENDING[state], checkpoints, precision
                )
                if ledger.lacking is not None:
                    # A run with a finer precision may have gone further. Its trials get their
                    # metrics too.
                    lacking = ledger.lacking[self.cell[rows], : self.spec.trials]
                    counts = np.arange(1, lacking.shape[1] + 1)
                    needed = np.maximum(needed, np.where(lacking, counts, 0).max(axis=1))
                stops[rows] = np.minimum(stops[rows], needed)
        return stops - self._first_trial[self.recipe]

    def _tiles(self, start: int, stop: int) -> Iterator[tuple[Integers, Integers]]:
        """Tiles that cover all rows at these offsets: the rows of whole recipes, and offsets."""
        most_rows = int(np.diff(self._row_bounds).max())
        most_cells = most_rows * max(len(steps) for steps in self._copy_steps)
        width = max(min(stop - start, _TILE_ENTRIES // most_cells), 1)
        recipes_per_tile = max(_TILE_ENTRIES // (most_cells * width), 1)
        row_bounds = [*self._row_bounds[:-1:recipes_per_tile], len(self.cell)]
        for first_offset in range(start, stop, width):
            offsets = np.arange(first_offset, min(first_offset + width, stop))
            for first_row, stop_row in pairwise(row_bounds):
                yield np.arange(first_row, stop_row), offsets

    def _read_tile(
        self, table: NDArray[Any], cells: Integers, rows: Integers, offsets: Integers
    ) -> NDArray[Any]:
        """Of a table shaped (cell, trial), a tile shaped (cell, offset). Each cell has its row."""
        if not self._first_trial.any():  # Then a slice does it, which is much quicker.
            return table[cells, offsets[0] : offsets[-1] + 1]
        trial_numbers = self._first_trial[self.recipe[rows], None] + offsets
        return table[cells[:, None], np.minimum(trial_numbers, self.layout.trials - 1)]

    def _due(self, ledger: Ledger, wanted: Integers, rows: Integers, offsets: Integers) -> Mask:
        """Shaped (row, offset), and true where a trial is wanted and any of its cells lacks it."""
        cells, positions = self.fan_out(rows)
        missing = PENDING[self._read_tile(ledger.state, cells, rows[positions], offsets)]
        if ledger.lacking is not None:
            missing |= self._read_tile(ledger.lacking, cells, rows[positions], offsets)
        if len(cells) > len(rows):
            first_copies = positions.searchsorted(np.arange(len(rows)))
            missing = np.logical_or.reduceat(missing, first_copies)
        return missing & (offsets < wanted[rows, None])

    def pieces(
        self,
        ledger: Ledger,
        solvers: Collection[int],
        sweep_seconds: Callable[[], float] = lambda: math.nan,
    ) -> Iterator[Piece]:
        """The trials of these solvers that are due, in rounds over the whole grid.

        `sweep_seconds` gives the time in which every cell gains one trial, or NaN if it is unknown.
        """
        wanted = self._wanted_counts(ledger, solvers)
        last_stop = int(wanted.max())
        start = 0
        while start < last_stop:
            seconds = sweep_seconds()
            least_gain = math.ceil(_MIN_ROUND_SECONDS / seconds) if seconds > 0 else 1
            stop = min(max(int(start * _ROUND_GROWTH), start + least_gain), last_stop)
            for rows, offsets in self._tiles(start, stop):
                due = self._due(ledger, wanted, rows, offsets)
                yield from self._pieces_of_tile(rows, int(offsets[0]), due)
            start = stop

    def _pieces_of_tile(self, rows: Integers, first_offset: int, due: Mask) -> Iterator[Piece]:
        """A piece for each recipe and each range of offsets at which the same variants are due."""
        first_recipe = int(self.recipe[rows[0]])
        last_recipe = int(self.recipe[rows[-1]])
        # The tile's k-th recipe has its rows from bounds[k] to bounds[k + 1].
        bounds = self._row_bounds[first_recipe : last_recipe + 2] - rows[0]
        has_work = np.logical_or.reduceat(due.any(axis=1), bounds[:-1])
        # Shaped (recipe, offset - 1): whether other variants are due at the next offset.
        changes = np.logical_or.reduceat(due[:, 1:] != due[:, :-1], bounds[:-1])
        for k in np.flatnonzero(has_work).tolist():
            recipe = first_recipe + k
            point = self._point(recipe)
            its_rows = slice(bounds[k], bounds[k + 1])
            its_variants = self.variant[rows[its_rows]]
            first_trial = int(self._first_trial[recipe]) + first_offset
            breaks = (changes[k].nonzero()[0] + 1).tolist()
            for start, stop in pairwise([0, *breaks, due.shape[1]]):
                variants = tuple(its_variants[due[its_rows, start]].tolist())
                if variants:
                    yield Piece(recipe, point, variants, first_trial + start, first_trial + stop)

    def _count_due(self, ledger: Ledger, wanted: Integers) -> Integers:
        """For each row, how many trials are due before its `wanted` offset."""
        due = np.zeros(len(self.cell), np.int64)
        for rows, offsets in self._tiles(0, int(wanted.max())):
            due[rows] += self._due(ledger, wanted, rows, offsets).sum(axis=1)
        return due

    def _count_expected(self, ledger: Ledger, now: Integers) -> Integers:
        """For each row, how many trials are expected to remain, if so many are due `now`."""
        expected = now.copy()
        if precision := self.spec.precision:
            checkpoints = adaptive.checkpoints(self.spec.trials, precision)
            for rows in _in_tiles(np.flatnonzero(now), len(checkpoints)):
                counts = ledger.counts[self.cell[rows]]
                done = counts[:, DONE].sum(axis=1)
                total = adaptive.trials_expected(counts[:, SUCCESS], done, checkpoints, precision)
                expected[rows] = np.maximum(now[rows], total - done)
        return expected

    def backlog(self, ledger: Ledger, solvers: Collection[int]) -> Backlog:
        """How many trials of these solvers remain."""
        now = self._count_due(ledger, self._wanted_counts(ledger, solvers))
        return Backlog(self.sum_rows(now), self.sum_rows(self._count_expected(ledger, now)))

    def vectors_due(self, ledger: Ledger) -> Integers:
        """For each of `sizes`, how many vectors one metric is expected to add to the store.

        Each copy of a cell counts.
        """
        kept = np.minimum(self._ceiling, self.spec.vector_trials) - self._first_trial[self.recipe]
        due = self._count_due(ledger, kept)
        if self.spec.precision:
            wanted = self._wanted_counts(ledger, range(len(self.spec.solvers)))
            due = np.minimum(due, self._count_expected(ledger, self._count_due(ledger, wanted)))
        copies = np.array([len(steps) for steps in self._copy_steps])[self._block]
        sizes = self.size_of_recipe[self.recipe]
        return np.bincount(sizes, due * copies, len(self.sizes)).astype(np.int64)

    def done(self, ledger: Ledger) -> int:
        """How many of the plan's trials the ledger has, with all their metrics."""
        allowed = self._ceiling - self._first_trial[self.recipe]
        count = 0
        for rows, offsets in self._tiles(0, int(allowed.max())):
            cells = self.cell[rows]
            is_done = DONE[self._read_tile(ledger.state, cells, rows, offsets)]
            if ledger.lacking is not None:
                is_done &= ~self._read_tile(ledger.lacking, cells, rows, offsets)
            count += int(np.count_nonzero(is_done & (offsets < allowed[rows, None])))
        return count

    def certain_trials(self, row: int) -> range:
        """The trial numbers that a row gets whatever its results are."""
        stop = self._ceiling[row]
        if self.spec.precision:
            stop = min(stop, adaptive.FIRST_CHECKPOINT)
        return range(self._first_trial[self.recipe[row]], stop)
