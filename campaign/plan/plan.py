"""What a spec asks for that a store lacks, as pieces of work."""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign.plan.pieces import Piece
from campaign.plan.shard import WHOLE, Shard
from campaign.spec import Spec, adaptive
from campaign.spec.blocks import Block, resolve
from campaign.spec.grid import defaults_of
from campaign.spec.names import DESIGN_PARTS, PART_KEYS
from campaign.store.layout import Cells, Layout
from campaign.store.ledger import DONE, HIT, PENDING, Ledger
from campaign.worker.messages import COLUMNS, Setup, Variant
from tasks.results import INSTANCE_KEYS

_TILE = 1 << 20
# Each round over the grid takes every cell this much further, or lasts so long if that is more.
_GROWTH, _ROUND_SECONDS = 1.5, 1.0
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Backlog:
    """Runs shaped (design, solver): those that can be planned now, and those expected in all."""

    now: NDArray[np.int64]
    expected: NDArray[np.int64]


class Plan:
    """A run is one variant on one trial of one design. A row is a design and a variant.

    A row fills one cell of the store, and its copies along any setting that its parts ignore. Rows
    are in order of design, largest first, so that a run ends with short trials and no worker idles.
    """

    def __init__(self, spec: Spec, layout: Layout, shard: Shard = WHOLE) -> None:
        self.spec, self.layout = spec, layout
        self.columns = COLUMNS + len(spec.metrics)
        self._copies: list[Cells] = []
        self._recipes: dict[int, tuple[Any, ...]] = {}
        defaults = defaults_of(list(spec.parts.values()))
        blocks = [(resolve(block, defaults, layout.settings), n) for block, n in spec.blocks]
        blocks.sort(key=lambda pair: -pair[1])  # A cell in two blocks gets the more trials.
        table = np.hstack([self._rows(block, n) for found, n in blocks for block in found])
        _, distinct = np.unique(table[0], return_index=True)
        cell, design, variant, self._fan, self._ceiling = table[:, distinct]
        designs, design = np.unique(-design, return_inverse=True)
        variants, variant = np.unique(variant, return_inverse=True)
        order = np.lexsort((variant, design))
        self.cell, self.design, self.variant = cell[order], design[order], variant[order]
        self._fan, self._ceiling = self._fan[order], self._ceiling[order]
        self._keys = self.design * len(variants) + self.variant
        self._designs: Cells = -designs
        self._bounds = self.design.searchsorted(np.arange(len(designs) + 1))
        self.variants = tuple(map(self._variant, variants.tolist()))
        self.solver_of = np.array([spec.solvers.index(variant.solver) for variant in self.variants])
        M = np.array(layout.axes["M"])[np.unravel_index(self._designs, layout.cell_shape)[0]]
        sizes, self.size_of = np.unique(-M, return_inverse=True)
        #: The values of M, largest first. `size_of` has each design's place among them.
        self.sizes: list[int] = (-sizes).tolist()
        self._first = np.zeros(len(designs), np.int64)
        if spec.precision:
            self._ceiling *= shard.cells(self.design, self.variant)
        else:
            self._first, stop = shard.trials(len(designs), spec.trials)
            self._ceiling = np.minimum(self._ceiling, stop[self.design])

    def _taken(self, at: Any, kinds: Collection[str], metrics: Collection[str] = ()) -> list[str]:
        """The settings of the grid that the spec's parts of these kinds take at a point."""
        names = [*((kind, at[kind]) for kind in kinds), *(("metric", name) for name in metrics)]
        parts = [self.spec.parts[name] for name in names]
        return [key for key in self.layout.settings if any(key in p.settings for p in parts)]

    def _rows(self, block: Block, trials: int) -> Cells:
        """A column a cell: its number, those of its design and variant, its copies, its trials."""
        layout, at = self.layout, {key: values[0] for key, values in block.items()}
        design = {*INSTANCE_KEYS, *self._taken(at, DESIGN_PARTS)}
        variant = {"sigma", "noise", "solver", *self._taken(at, PART_KEYS[3:], self.spec.metrics)}

        def along(keys: Collection[str]) -> Cells:
            first = {
                key: values[:1] * len(block.get(key, ())) for key, values in layout.axes.items()
            }
            return layout.span({k: block[k] if k in keys else first.get(k, ()) for k in block})

        self._copies.append(layout.span({k: v for k, v in layout.axes.items() if k not in block}))
        columns = along(block), along(design), along(variant), len(self._copies) - 1, trials
        return np.array(np.broadcast_arrays(*columns))

    def _variant(self, cell: int) -> Variant:
        at = self.layout.point(cell)
        settings = {key: at[key] for key in self._taken(at, PART_KEYS[3:], self.spec.metrics)}
        return Variant(str(at["noise"]), float(at["sigma"]), str(at["solver"]), settings)

    def setup(self) -> Setup:
        names = [name for name in self.spec.parts if name[0] != "metric"]
        names += [("metric", label) for label in self.spec.metrics]  # In the order of the columns.
        # A default may be an object of the user's, which only their code can bring along.
        parts = {name: replace(self.spec.parts[name], settings={}) for name in names}
        return Setup(self.spec.seed, self.variants, parts, self.spec.timeout)

    def recipe(self, design: int) -> tuple[Any, ...]:
        """The values of `INSTANCE_KEYS`, and then the settings."""
        if design not in self._recipes:
            at = self.layout.point(int(self._designs[design]))
            settings = {key: at[key] for key in self._taken(at, DESIGN_PARTS)}
            self._recipes[design] = (*(at[key] for key in INSTANCE_KEYS), settings)
        return self._recipes[design]

    def fan_out(self, rows: Cells) -> tuple[Cells, Cells]:
        """Every cell that these rows fill, in order, and the position of the row that fills it."""
        run = np.arange(len(rows))
        if all(len(copies) == 1 for copies in self._copies):
            return self.cell[rows], run
        sizes = np.array([len(copies) for copies in self._copies])
        widths, starts = sizes[self._fan[rows]], (sizes.cumsum() - sizes)[self._fan[rows]]
        run = run.repeat(widths)
        within = np.arange(len(run)) - (widths.cumsum() - widths)[run]
        return self.cell[rows][run] + np.concatenate(self._copies)[starts[run] + within], run

    def _stops(self, ledger: Ledger, solvers: Collection[int]) -> Cells:
        """The trial at which each row's runs end, as far as can be told now."""
        stops = self._ceiling * np.isin(self.solver_of, list(solvers))[self.variant]
        if precision := self.spec.precision:
            marks = adaptive.checkpoints(self.spec.trials, precision)
            for rows in np.array_split(np.arange(len(stops)), 1 + len(stops) * marks[-1] // _TILE):
                state = ledger.state[self.cell[rows], : marks[-1]]
                needed = adaptive.needed(state == HIT, PENDING[state], marks, precision)
                if ledger.lacking is not None:  # A finer precision may once have run further.
                    lacking = ledger.lacking[self.cell[rows], : self.spec.trials]
                    needed = np.maximum(
                        needed, (lacking * np.arange(1, lacking.shape[1] + 1)).max(axis=1)
                    )
                stops[rows] = np.minimum(stops[rows], needed)
        return stops

    def _tiles(self, low: int, high: int) -> Iterator[tuple[Cells, Cells]]:
        """The rows of some whole designs, and some steps: trials, from the shard's first."""
        most = int(np.diff(self._bounds).max()) * max(map(len, self._copies))
        width = min(high - low, max(_TILE // most, 1))
        for start in range(low, high, max(width, 1)):
            steps = np.arange(start, min(start + width, high))
            bounds = [*self._bounds[: -1 : max(_TILE // (most * width), 1)], len(self.cell)]
            for first, last in pairwise(bounds):
                yield np.arange(first, last), steps

    def _window(self, table: NDArray[Any], cells: Cells, rows: Cells, steps: Cells) -> NDArray[Any]:
        if not self._first.any():
            return table[cells, steps[0] : steps[-1] + 1]
        trials = self._first[self.design[rows], None] + steps
        return table[cells[:, None], np.minimum(trials, self.layout.trials - 1)]

    def _due(self, ledger: Ledger, stops: Cells, rows: Cells, steps: Cells) -> Mask:
        """Shaped (row, step), and true where a run is due."""
        cells, run = self.fan_out(rows)
        due = PENDING[self._window(ledger.state, cells, rows[run], steps)]
        if ledger.lacking is not None:
            due |= self._window(ledger.lacking, cells, rows[run], steps)
        if len(cells) > len(rows):
            due = np.logical_or.reduceat(due, run.searchsorted(np.arange(len(rows))))
        return due & (steps < (stops[rows] - self._first[self.design[rows]])[:, None])

    def _lengths(self, stops: Cells) -> Cells:
        return stops - self._first[self.design]

    def pieces(
        self, ledger: Ledger, solvers: Collection[int], pace: Callable[[], float] = lambda: math.nan
    ) -> Iterator[Piece]:
        """Breadth first, in rounds. `pace` gives the seconds in which every cell gains a trial."""
        stops, low = self._stops(ledger, solvers), 0
        while low < (most := int(self._lengths(stops).max())):
            quick = _ROUND_SECONDS / seconds if (seconds := pace()) > 0 else 1
            high = min(max(int(low * _GROWTH), low + math.ceil(quick)), most)
            for rows, steps in self._tiles(low, high):
                yield from self._cut(rows, int(steps[0]), self._due(ledger, stops, rows, steps))
            low = high

    def _cut(self, rows: Cells, step: int, due: Mask) -> Iterator[Piece]:
        bounds = self._bounds[self.design[rows[0]] : self.design[rows[-1]] + 2] - rows[0]
        changes = np.logical_or.reduceat(due[:, 1:] != due[:, :-1], bounds[:-1])
        busy = np.logical_or.reduceat(due.any(axis=1), bounds[:-1])
        for k in np.flatnonzero(busy).tolist():
            design, mine = int(self.design[rows[0]]) + k, slice(bounds[k], bounds[k + 1])
            start, variants = int(self._first[design]) + step, self.variant[rows[mine]]
            for low, high in pairwise([0, *(changes[k].nonzero()[0] + 1).tolist(), due.shape[1]]):
                if chosen := tuple(variants[due[mine, low]].tolist()):
                    yield Piece(design, chosen, start + low, start + high)

    def by_design(self, rows: Cells, weights: Any = None) -> NDArray[Any]:
        """Sums over these rows, shaped (design, solver)."""
        shape = len(self._designs), len(self.spec.solvers)
        places = self.design[rows] * shape[1] + self.solver_of[self.variant[rows]]
        return np.bincount(places, weights, math.prod(shape)).reshape(shape)

    def backlog(self, ledger: Ledger, solvers: Collection[int]) -> Backlog:
        stops, now = self._stops(ledger, solvers), np.zeros(len(self.cell), np.int64)
        for rows, steps in self._tiles(0, int(self._lengths(stops).max())):
            now[rows] += self._due(ledger, stops, rows, steps).sum(axis=1)
        expected, every = now.copy(), np.arange(len(now))
        if precision := self.spec.precision:
            marks = adaptive.checkpoints(self.spec.trials, precision)
            for rows in np.array_split(every[now > 0], 1 + len(now) * len(marks) // _TILE):
                counts = ledger.counts[self.cell[rows]]
                ran = counts[:, DONE].sum(axis=1)
                more = adaptive.expected(counts[:, HIT], ran, marks, precision) - ran
                expected[rows] = np.maximum(now[rows], more)
        return Backlog(*(self.by_design(every, runs).astype(np.int64) for runs in (now, expected)))

    def done(self, ledger: Ledger) -> int:
        """How many of the spec's runs the ledger has."""
        count, lengths = 0, self._lengths(self._ceiling)
        for rows, steps in self._tiles(0, int(lengths.max())):
            done = DONE[self._window(ledger.state, self.cell[rows], rows, steps)]
            if ledger.lacking is not None:
                done &= ~self._window(ledger.lacking, self.cell[rows], rows, steps)
            count += int(np.count_nonzero(done & (steps < lengths[rows, None])))
        return count

    def first_trials(self, row: int) -> range:
        """The trials that a row gets, whatever its results."""
        stop = (
            min(self._ceiling[row], adaptive.FIRST) if self.spec.precision else self._ceiling[row]
        )
        return range(self._first[self.design[row]], stop)

    def runs(self, pieces: list[Piece]) -> tuple[Cells, Cells, Cells]:
        """The pieces' rows, and in a worker's order each run's place among them and its trial."""
        designs, widths, starts, stops = np.array(
            [(p.design, len(p.variants), *p[2:]) for p in pieces]
        ).T
        variants = np.array([variant for piece in pieces for variant in piece.variants])
        rows = self._keys.searchsorted(designs.repeat(widths) * len(self.variants) + variants)
        lengths, firsts = stops - starts, widths.cumsum() - widths
        trials = np.arange(lengths.sum()) + (starts - lengths.cumsum() + lengths).repeat(lengths)
        each = widths.repeat(lengths)
        places = (firsts.repeat(lengths) - each.cumsum() + each).repeat(each)
        return rows, places + np.arange(len(places)), trials.repeat(each)
