"""What a spec asks for that a store lacks, as pieces of work."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from campaign.spec import Request, adaptive
from campaign.spec.names import DESIGN_KEYS, values_of
from campaign.spec.solvers import typed
from campaign.store.layout import Cells, Layout
from campaign.store.ledger import DONE, HIT, PENDING, Ledger
from campaign.worker.messages import Setup, Variant

_TILE = 1 << 20


class Piece(NamedTuple):
    """Trials `start` to `stop` of one design, each met by every one of `variants` in turn."""

    design: int
    variants: tuple[int, ...]
    start: int
    stop: int

    @property
    def runs(self) -> int:
        return len(self.variants) * (self.stop - self.start)

    def cut(self, runs: int) -> tuple[list["Piece"], list["Piece"]]:
        """The first so many runs, and the rest."""
        trials, extra = divmod(runs, len(self.variants))
        at = self.start + trials
        head, tail = [self._replace(stop=at)], [self._replace(start=at + bool(extra))]
        if extra:
            head.append(Piece(self.design, self.variants[:extra], at, at + 1))
            tail.insert(0, Piece(self.design, self.variants[extra:], at, at + 1))
        return [piece for piece in head if piece.runs], [piece for piece in tail if piece.runs]


def cut(pieces: list[Piece], runs: int) -> tuple[list[Piece], list[Piece]]:
    for k, piece in enumerate(pieces):
        if runs < piece.runs:
            head, tail = piece.cut(runs)
            return pieces[:k] + head, tail + pieces[k + 1 :]
        runs -= piece.runs
    return pieces, []


@dataclass(frozen=True)
class Backlog:
    """Runs shaped (M, solver): those that can be planned now, and those expected in all."""

    now: NDArray[np.int64]
    expected: NDArray[np.int64]


class Plan:
    """A run is one variant on one trial of one design, and fills one cell of the store.

    A solver that ignores a swept setting runs once, and fills the cells all along that axis.
    """

    def __init__(self, spec: Request, layout: Layout) -> None:
        self.spec, self.layout = spec, layout
        # Largest first, so that the end of a run is made of short trials and no worker idles.
        self._axes = {key: values_of(spec.grid[key])[::-1] for key in DESIGN_KEYS}
        self.sizes = [int(M) for M in self._axes["M"]]
        self.design_shape = tuple(map(len, self._axes.values()))
        self.design_cells = _sums([self._offsets(key, v) for key, v in self._axes.items()])
        variants, copies = zip(*self._variants(), strict=True)
        self.variants: tuple[Variant, ...] = variants
        self.solver_of = np.array([variant.solver for variant in variants])
        self._copies = np.concatenate(copies)
        self._widths = np.array([len(cells) for cells in copies])
        self._starts = self._widths.cumsum() - self._widths
        self.variant_cells = self._copies[self._starts]
        #: The trials that every cell gets, whatever its results.
        self.first_trials = min(spec.trials, adaptive.FIRST) if spec.precision else spec.trials

    def _offsets(self, key: str, values: Any) -> list[int]:
        return [self.layout.offsets[key][value] for value in values]

    def _variants(self) -> Iterator[tuple[Variant, Cells]]:
        grid, layout = self.spec.grid, self.layout
        choices = []
        for s, solver in enumerate(self.spec.methods):
            label = solver.label
            keys = [key for key in layout.grid if key in solver.settings]
            ignored = [key for key in list(layout.axes)[:-1] if not layout.takes(label, key)]
            copies = _sums([list(layout.offsets[key].values()) for key in ignored])
            given = [
                values_of(grid[key]) if key in grid else (layout.solvers[label]["settings"][key],)
                for key in keys
            ]
            for values in product(*given):
                point = dict(zip(keys, values, strict=True))
                settings = {k: typed(solver.settings[k], v) for k, v in point.items() if k in grid}
                offset = sum(layout.offsets[key][value] for key, value in point.items())
                choices.append((s, settings, copies + offset + layout.offsets["solver"][label]))
        for noise, sigma in product(values_of(grid["noise"]), values_of(grid["sigma"])):
            offset = layout.offsets["noise"][noise] + layout.offsets["sigma"][sigma]
            for s, settings, cells in choices:
                yield Variant(str(noise), float(sigma), s, settings), cells + offset

    def setup(self) -> Setup:
        solvers = [(solver.label, solver.code) for solver in self.spec.methods]
        frames = [str(frame) for frame in self._axes["frame"]]
        spec = self.spec
        return Setup(spec.seed, self.variants, solvers, frames, spec.signals, spec.timeout)

    def recipe(self, design: int) -> tuple[Any, ...]:
        """The values of `DESIGN_KEYS`."""
        found = []
        for values in reversed(self._axes.values()):
            design, k = divmod(design, len(values))
            found.append(values[k])
        return tuple(reversed(found))

    def size_of(self, design: Any) -> Any:
        """The position of a design's M in `sizes`."""
        return design // (len(self.design_cells) // len(self.sizes))

    def _needed(self, ledger: Ledger, design: int) -> NDArray[np.int64]:
        precision = self.spec.precision
        if precision is None:
            return np.full(len(self.variants), self.spec.trials)
        marks = adaptive.checkpoints(self.spec.trials, precision)
        state = ledger.state[self.design_cells[design] + self.variant_cells, : marks[-1]]
        return adaptive.needed(state == HIT, PENDING[state], marks, precision)

    def missing(
        self, ledger: Ledger, design: int, solvers: Collection[int]
    ) -> Iterator[tuple[int, NDArray[np.bool_]]]:
        """Tiles shaped (variant, trial), each with its first trial, true where a run is due."""
        chosen = np.zeros(len(self.spec.solvers), bool)
        chosen[list(solvers)] = True
        needed = self._needed(ledger, design) * chosen[self.solver_of]
        cells = self.design_cells[design] + self._copies
        step, most = max(_TILE // len(cells), 1), int(needed.max())
        for start in range(0, most, step):
            stop = min(start + step, most)
            due = PENDING[ledger.state[cells, start:stop]]
            if len(cells) > len(needed):
                due = np.logical_or.reduceat(due, self._starts)
            due &= np.arange(start, stop) < needed[:, None]
            if due.any():
                yield start, due

    def pieces(self, ledger: Ledger, solvers: Collection[int]) -> Iterator[Piece]:
        for design in range(len(self.design_cells)):
            for start, due in self.missing(ledger, design, solvers):
                changes = np.flatnonzero((due[:, 1:] != due[:, :-1]).any(axis=0)) + 1
                edges = [0, *changes.tolist(), due.shape[1]]
                for low, high in pairwise(edges):
                    if variants := tuple(np.flatnonzero(due[:, low]).tolist()):
                        yield Piece(design, variants, start + low, start + high)

    def backlog(self, ledger: Ledger, solvers: Collection[int]) -> Backlog:
        now, later = np.zeros((2, len(self.sizes), len(self.spec.solvers)), np.int64)
        precision = self.spec.precision
        for design, offset in enumerate(self.design_cells):
            due = sum(tile.sum(axis=1) for _, tile in self.missing(ledger, design, solvers))
            np.add.at(now[self.size_of(design)], self.solver_of, due)
            if precision is not None and np.any(due):
                counts = ledger.counts[offset + self.variant_cells]
                ran = counts[:, DONE].sum(axis=1)
                marks = adaptive.checkpoints(self.spec.trials, precision)
                more = adaptive.expected(counts[:, HIT], ran, marks, precision) - ran - due
                np.add.at(later[self.size_of(design)], self.solver_of, more.clip(0) * (due > 0))
        return Backlog(now, now + later)

    def done(self, ledger: Ledger) -> int:
        """How many of the spec's runs the ledger has."""
        cells = np.add.outer(self.design_cells, self.variant_cells).ravel()
        if self.spec.trials == self.layout.trials:
            return int(ledger.counts[cells][:, DONE].sum())
        blocks = np.array_split(cells, min(len(cells), 1 + len(cells) * self.spec.trials // _TILE))
        return sum(int(DONE[ledger.state[block, : self.spec.trials]].sum()) for block in blocks)

    def runs(self, pieces: list[Piece]) -> tuple[Cells, Cells, Cells]:
        """The design, variant and trial of each run, in the order in which a worker takes them."""
        designs = np.repeat([piece.design for piece in pieces], [piece.runs for piece in pieces])
        variants = [np.tile(piece.variants, piece.stop - piece.start) for piece in pieces]
        trials = [
            np.arange(piece.start, piece.stop).repeat(len(piece.variants)) for piece in pieces
        ]
        return designs, np.concatenate(variants), np.concatenate(trials)

    def cells(self, designs: Cells, variants: Cells) -> tuple[Cells, Cells]:
        """Every cell that these runs fill, and the position of the run that fills it."""
        widths = self._widths[variants]
        run = np.arange(len(variants)).repeat(widths)
        within = np.arange(len(run)) - (widths.cumsum() - widths)[run]
        return self.design_cells[designs[run]] + self._copies[
            self._starts[variants[run]] + within
        ], run


def _sums(axes: list[list[int]]) -> Cells:
    """Every sum of one offset from each axis, in C order."""
    total = np.zeros(1, np.int64)
    for offsets in axes:
        total = np.add.outer(total, offsets).ravel()
    return total
