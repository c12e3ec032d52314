"""Grouping pieces into batches of a chosen duration, by the measured cost of their trials."""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from campaign.plan.plan import Integers, Plan
from campaign.worker.messages import MAX_BATCH_TRIALS, Batch, Piece, split_pieces

#: A batch ends after so many seconds whatever was planned. That bounds what a kill can lose.
_MAX_SECONDS = 3.5
#: The longest that a batch is planned to take. It leaves room for an error in the costs.
_MAX_PLANNED_SECONDS = 3.0
#: Dask spends a few milliseconds on a task, which is about 1% of a batch of this length.
_USUAL_SECONDS = 0.5
#: Below this, Dask's cost for a task would outweigh the gain from sharing the last trials evenly.
_MIN_SECONDS = 0.04
#: A batch lasts at least this long for each thread of the cluster. Then the scheduler sees about
#: 100 batches a second, however large the cluster is.
_SECONDS_PER_THREAD = 0.01
#: Near the end, each thread is still to get so many batches, so that all finish close together.
_LAST_BATCHES_PER_THREAD = 4
#: A batch may overrun its planned time by this factor and these seconds before it is cut short.
#: Less would send many small remainders back, and more would delay the correction of a wrong cost.
_OVERRUN_FACTOR = 1.5
_OVERRUN_SECONDS = 0.1
#: The weight that the earlier timings at one M keep when a new batch comes. Old timings must fade,
#: because the recipes of one M differ in cost and a machine's load changes.
_OLD_TIMING_WEIGHT = 0.7
#: Added to each cost, so that a trial that was too quick for the clock causes no division by 0.
_MIN_TRIAL_SECONDS = 1e-7


def batch_seconds(threads: int, backlog_seconds: float) -> float:
    """How long a batch should take: longer on a large cluster, and shorter towards the end.

    >>> [batch_seconds(threads, 1e6) for threads in (2, 200, 1000)], batch_seconds(2, 0.8)
    ([0.5, 2.0, 3.0], 0.1)
    """
    threads = max(threads, 1)
    for_the_scheduler = min(threads * _SECONDS_PER_THREAD, _MAX_PLANNED_SECONDS)
    for_an_even_end = backlog_seconds / (_LAST_BATCHES_PER_THREAD * threads)
    return max(min(_USUAL_SECONDS, for_an_even_end), for_the_scheduler, _MIN_SECONDS)


class Costs:
    """The seconds that a trial takes of its worker, as measured during this run."""

    def __init__(self, plan: Plan) -> None:
        self._size_of_recipe = plan.size_of_recipe
        self._sizes = np.array(plan.sizes, float)
        by_size = len(plan.sizes), len(plan.spec.solvers)
        by_recipe = len(plan.size_of_recipe), len(plan.spec.solvers)
        self._seconds_by_size = np.zeros(by_size)
        self._trials_by_size = np.zeros(by_size)
        self._seconds_by_recipe = np.zeros(by_recipe)
        self._trials_by_recipe = np.zeros(by_recipe)
        #: Shaped (M, solver). It is NaN for a solver that has not been timed at any M.
        self.trial_seconds = np.full(by_size, np.nan)

    def record(
        self, recipes: Integers, solvers: Integers, trials: Integers, seconds: NDArray[np.floating]
    ) -> None:
        """Record that so many trials of each recipe and solver, all of one M, took so long."""
        np.add.at(self._seconds_by_recipe, (recipes, solvers), seconds)
        np.add.at(self._trials_by_recipe, (recipes, solvers), trials)

        size = self._size_of_recipe[recipes[0]]
        solver_count = self.trial_seconds.shape[1]
        self._seconds_by_size[size] *= _OLD_TIMING_WEIGHT
        self._seconds_by_size[size] += np.bincount(solvers, seconds, solver_count)
        self._trials_by_size[size] *= _OLD_TIMING_WEIGHT
        self._trials_by_size[size] += np.bincount(solvers, trials, solver_count)

        # Between the values of M that were timed, the cost over M is interpolated. Beyond them, the
        # cost is taken to be proportional to M.
        for solver in np.flatnonzero(self._trials_by_size[size]):
            timed = np.flatnonzero(self._trials_by_size[:, solver])[::-1]  # By ascending M.
            cost = self._seconds_by_size[timed, solver] / self._trials_by_size[timed, solver]
            cost_over_M = np.interp(self._sizes, self._sizes[timed], cost / self._sizes[timed])
            self.trial_seconds[:, solver] = cost_over_M * self._sizes + _MIN_TRIAL_SECONDS

    def total(self, trials: Integers) -> float:
        """The seconds of these trials, shaped (recipe, solver). NaN if a solver is untimed."""
        # A recipe's own timings are used where it has any, and otherwise those of its M.
        cost = self.trial_seconds[self._size_of_recipe]
        is_timed = self._trials_by_recipe > 0
        np.divide(self._seconds_by_recipe, self._trials_by_recipe, out=cost, where=is_timed)
        return float(np.sum(trials * cost, where=trials > 0))


class Batcher:
    """Makes batches on demand. It takes pieces only as it needs them, since there may be many."""

    def __init__(self, plan: Plan, pieces: Iterable[Piece], costs: Costs) -> None:
        self._plan = plan
        self._new_pieces = iter(pieces)
        self._costs = costs
        self._solver_of_variant: list[int] = plan.solver_of_variant.tolist()
        self._returned: deque[Piece] = deque()
        self._retries: deque[Batch] = deque()

    def give_back(self, pieces: list[Piece]) -> None:
        """Take back pieces that were not run. They go out again before any others."""
        self._returned.extendleft(reversed(pieces))

    def retry_in_halves(self, batch: Batch) -> None:
        """Take back a batch whose workers died. Halving it isolates any trial that kills them."""
        if batch.trials == 1:
            self._retries.append(replace(batch, killed_workers=True))
        else:
            for half in split_pieces(batch.pieces, batch.trials // 2):
                self._retries.append(replace(batch, pieces=half))

    def _fit(
        self, piece: Piece, solver_costs: list[float], seconds: float, is_first: bool
    ) -> tuple[int, float]:
        """How many of a piece's trials fit in so many seconds, and how long they take.

        The first piece of a batch gives at least one trial. An infinite time closes the batch.
        """
        costs = [solver_costs[self._solver_of_variant[variant]] for variant in piece.variants]
        instance_seconds = sum(costs)
        least_instances = 1 if is_first else 0
        if math.isnan(instance_seconds):  # A solver is not yet timed, so one instance goes alone.
            return least_instances * len(costs), math.inf
        if is_first and instance_seconds > _MAX_SECONDS:
            # The variants are shared among workers, although each must then draw the instance.
            variants = int(np.cumsum(costs).searchsorted(_MAX_SECONDS))
            return max(variants, 1), math.inf
        instances = max(round(seconds / instance_seconds), least_instances)
        instances = min(instances, piece.stop - piece.start)
        return instances * len(costs), instances * instance_seconds

    def next(self, seconds: float) -> Batch | None:
        """A batch that should take about so many seconds, or None if no trial is left."""
        max_seconds = min(_OVERRUN_FACTOR * seconds + _OVERRUN_SECONDS, _MAX_SECONDS)
        if self._retries:
            return replace(self._retries.popleft(), max_seconds=max_seconds)
        pieces: list[Piece] = []
        seconds_left = seconds
        trials_left = MAX_BATCH_TRIALS
        while seconds_left > 0 and trials_left:
            piece = self._returned.popleft() if self._returned else next(self._new_pieces, None)
            if piece is None:
                break
            if not pieces:
                size = self._plan.size_of_recipe[piece.recipe]
                solver_costs = self._costs.trial_seconds[size].tolist()
            elif piece.point["M"] != pieces[0].point["M"]:
                self.give_back([piece])
                break
            trials, their_seconds = self._fit(piece, solver_costs, seconds_left, not pieces)
            trials = min(trials, trials_left)
            taken, rest = piece.split(trials)
            pieces += taken
            seconds_left -= their_seconds
            trials_left -= trials
            if rest:
                self.give_back(rest)
                break
        return self._plan.batch(pieces, max_seconds) if pieces else None
