"""How sure we are of the best of many designs, and which trials would make us surer.

The cheapest design that passes a test is often a lucky one. So the risk of a wrong answer is
divided among all the candidates (Bonferroni), and their limits hold together, whatever is picked
and however they depend on each other.

A candidate's share is divided again. Most goes to an exact test of the trials that the spec
planned. The rest goes to a limit that holds at every count at once, so that more trials may be run
for any reason, and looked at any number of times.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from analysis.grid import Array
from analysis.reductions.intervals import anytime_lower_limit, exact_lower_limit, refutes

#: The chance that an answer is right.
LEVEL = 0.95
_KEPT_FOR_LATER = 0.05  # of the risk; a smaller share costs later trials only its logarithm
_COUNTS = np.union1d(np.arange(1, 100), np.geomspace(100, 10**7, 600).astype(int))
_AT_ONCE, _GROWTH = 4, 4  # candidates in a round of confirmation, and the factor on their trials
_WORTHWHILE = 0.02  # the least expected saving, as a share of the answer's measurements


@dataclass(frozen=True)
class Standard:
    """What each of so many `candidates` must show. An `adaptive` store planned no count."""

    goal: float
    candidates: int
    adaptive: bool

    @property
    def _later_level(self) -> float:
        return 1 - (1 - LEVEL) * (1 if self.adaptive else _KEPT_FOR_LATER) / self.candidates

    @property
    def _planned_level(self) -> float:
        return 1 - (1 - LEVEL) * (1 - _KEPT_FOR_LATER) / self.candidates

    def lower_limits(self, won: Array, ran: Array, won_planned: Array, planned: Array) -> Array:
        """Limits on the rates that all hold at once. The last two count the planned trials."""
        later = anytime_lower_limit(won, ran, self._later_level)
        if self.adaptive:
            return later
        first = exact_lower_limit(won_planned, planned, self._planned_level)
        return np.maximum(np.minimum(first, won / ran), later)

    def trials_needed(self, rate: float, *, planned: bool) -> int | None:
        """About how many trials at this success rate pass, planned or added later.

        >>> [Standard(0.9, count, False).trials_needed(1.0, planned=True) for count in (1, 460)]
        [29, 88]
        """
        won = np.floor(rate * _COUNTS)
        if planned:
            enough = exact_lower_limit(won, _COUNTS, self._planned_level) >= self.goal
        else:
            enough = refutes(won, _COUNTS, self.goal, self._later_level)
        return int(_COUNTS[enough.argmax()]) if enough.any() else None

    def usual_most(self, planned: int) -> int:
        """Trials enough to confirm a design that misses two thirds as often as the goal allows."""
        return max(round(200 / (1 - self.goal)), _GROWTH * planned)

    def next_trials(self, cost: Array, won: Array, ran: Array, best: float, most: int) -> Array:
        """The counts to which a round of confirmation should take the candidates.

        It goes to the few that promise most: the measurements that one would save over `best`,
        times the chance that its rate is high enough to pass within `most` trials.
        """
        counts = np.unique(np.linspace(self.goal * most, most, 500).astype(int))
        passing = counts[refutes(counts, np.array(most), self.goal, self._later_level)]
        wanted = ran.copy()
        if not len(passing) or np.isnan(cost).all():
            return wanted
        chance = special.betainc(ran - won + 1, won + 1, 1 - (passing[0] - 0.5) / most)
        # With no answer yet, any is worth having.
        saving = 1 - cost / (best if math.isfinite(best) else 2 * np.nanmax(cost))
        promise = np.where(ran < most, np.nan_to_num(saving * chance), 0)
        for i in np.argsort(-promise, kind="stable")[:_AT_ONCE]:
            if promise[i] >= _WORTHWHILE:
                needed = self.trials_needed(won[i] / ran[i], planned=False) or most
                wanted[i] = min(most, _GROWTH * max(ran[i], 8), 1.25 * max(needed, ran[i] + 4))
        return wanted
