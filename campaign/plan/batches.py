"""Cutting pieces of work into batches of a chosen duration, by measured cost."""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign.plan.pieces import Piece, cut
from campaign.plan.plan import Plan
from campaign.store.layout import Cells
from campaign.worker.messages import MAX_RUNS

#: A batch ends after this long whatever was planned, which bounds what a crash can lose.
LONGEST = 3.5
_USUAL, _SHORTEST = 0.5, 0.04
# One batch a worker every so many seconds a worker holds the scheduler's load steady.
_SECONDS_PER_THREAD = 0.01


def duration(threads: int, backlog_seconds: float) -> float:
    """How long a batch should take: longer on a large cluster, and shorter towards the end.

    >>> duration(2, 1e6), duration(200, 1e6), duration(1000, 1e6), duration(2, 0.8)
    (0.5, 2.0, 3.0, 0.1)
    """
    threads = max(threads, 1)
    floor = min(threads * _SECONDS_PER_THREAD, LONGEST - 0.5)
    return max(min(_USUAL, backlog_seconds / (4 * threads)), floor, _SHORTEST)


class Costs:
    """`each` is the seconds of a run, shaped (M, solver): NaN for a solver not timed at any M."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._sizes = plan, np.array(plan.sizes, float)
        shape = len(plan.sizes), len(plan.spec.solvers)
        self._seconds, self._runs = self._by_size = np.zeros((2, *shape))
        self._by_design = np.zeros((2, len(plan.size_of), shape[1]))
        self.each = np.full(shape, np.nan)

    def learn(self, designs: Cells, solvers: Cells, runs: Cells, seconds: NDArray[Any]) -> None:
        """Note that so many runs, all of one M, took so long."""
        size, count = self._plan.size_of[designs[0]], self.each.shape[1]
        for kept, total, weights in zip(
            self._by_design, self._by_size, (seconds, runs), strict=True
        ):
            np.add.at(kept, (designs, solvers), weights)
            # Old timings fade, since the designs of one M differ and a machine's load changes.
            total[size] = 0.7 * total[size] + np.bincount(solvers, weights, count)
        for solver in np.flatnonzero(self._runs[size]):
            timed = np.flatnonzero(self._runs[:, solver])[::-1]
            known = self._sizes[timed]
            rate = self._seconds[timed, solver] / self._runs[timed, solver] / known
            self.each[:, solver] = np.interp(self._sizes, known, rate) * self._sizes + 1e-7

    def total(self, runs: NDArray[np.int64]) -> float:
        """For runs shaped (design, solver). NaN until every solver concerned has been timed."""
        seconds, timed = self._by_design
        each = np.divide(seconds, timed, out=self.each[self._plan.size_of], where=timed > 0)
        return float(np.sum(runs * each, where=runs > 0))


@dataclass(frozen=True)
class Batch:
    """Pieces of one M. `deaths` counts the times that workers died with just this run."""

    pieces: list[Piece]
    deaths: int = 0

    @property
    def runs(self) -> int:
        return sum(piece.runs for piece in self.pieces)


class Batcher:
    """Draws on `pieces` only as batches are asked for, so no plan is ever held whole."""

    def __init__(self, plan: Plan, pieces: Iterable[Piece], costs: Costs) -> None:
        self._plan, self._source, self._costs = plan, iter(pieces), costs
        self._solver_of: list[int] = plan.solver_of.tolist()
        self._returned: deque[Piece] = deque()
        self._suspects: deque[Batch] = deque()

    def give_back(self, pieces: list[Piece]) -> None:
        self._returned.extendleft(reversed(pieces))

    def retry_apart(self, batch: Batch) -> None:
        """Halve a batch whose workers died, until any run that kills them stands alone."""
        if batch.runs == 1:
            self._suspects.append(Batch(batch.pieces, batch.deaths + 1))
        else:
            self._suspects.extend(map(Batch, cut(batch.pieces, batch.runs // 2)))

    def _share(
        self, piece: Piece, row: list[float], seconds: float, first: bool
    ) -> tuple[int, float]:
        """How many of a piece's runs fit in so many seconds, and how long they take.

        `row` has each solver's cost at this M.
        """
        each = [row[self._solver_of[variant]] for variant in piece.variants]
        width, trial = len(each), sum(each)
        if math.isnan(trial):
            return width * first, np.inf
        if first and trial > LONGEST:  # Worth drawing the instance again, to share it out.
            return max(int(np.cumsum(each).searchsorted(LONGEST)), 1), np.inf
        trials = min(max(round(seconds / trial), first), piece.stop - piece.start)
        return trials * width, trials * trial

    def next(self, seconds: float) -> Batch | None:
        if self._suspects:
            return self._suspects.popleft()
        pieces: list[Piece] = []
        room, size_of = MAX_RUNS, self._plan.size_of
        while seconds > 0 and room:
            piece = self._returned.popleft() if self._returned else next(self._source, None)
            if piece is None:
                break
            if not pieces:
                row = self._costs.each[size_of[piece.design]].tolist()
            runs, taken = self._share(piece, row, seconds, first=not pieces)
            if pieces and size_of[piece.design] != size_of[pieces[0].design]:
                runs = 0
            head, tail = piece.cut(min(runs, room))
            pieces, seconds, room = pieces + head, seconds - taken, room - min(runs, room)
            if tail:
                self.give_back(tail)
                break
        return Batch(pieces) if pieces else None
