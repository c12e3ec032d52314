"""The statistical test behind `advise`, and the choice of trials that could confirm a design.

The cheapest design that passes a test has often been lucky. So the risk of a wrong answer is
divided among all the candidates (Bonferroni's correction). Their limits then hold together,
whichever is picked and however they depend on each other.

A candidate's share of the risk is divided again. Most of it goes to an exact test of the trials
that the spec planned. The rest goes to an "anytime" test, which is valid at every count of trials
at once. So more trials may be run for any reason, and looked at any number of times.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from analysis.grid import Array
from analysis.reductions.intervals import anytime_exceeds, anytime_lower_limit, exact_lower_limit

#: The least chance that an answer is right.
ADVICE_LEVEL = 0.95
#: The share of a candidate's risk that goes to the anytime test. It can be small, because the
#: trials which that test needs grow only with the logarithm of its risk.
_ANYTIME_SHARE = 0.05
#: The counts among which the number of trials needed is sought: all up to 100, then steps of 2%.
_TRIED_COUNTS = np.union1d(np.arange(1, 100), np.geomspace(100, 10**7, 600).astype(int))
#: How many counts of successes are tried in seeking the fewest that pass. More would sharpen only
#: the estimate of a candidate's chance.
_TRIED_SUCCESSES = 500
#: By default a candidate may get this many times the planned trials, which halves its interval.
_DEFAULT_PLANNED_MULTIPLE = 4
#: By default a candidate gets the trials in which the goal allows this many misses. They can
#: confirm a design that misses two thirds as often as the goal allows.
_DEFAULT_ALLOWED_MISSES = 200

#: How many candidates get more trials in one round of confirmation. More would take fewer rounds,
#: but would spend trials on designs that a cheaper one then makes needless.
_CANDIDATES_PER_ROUND = 4
#: The largest factor by which a round raises a candidate's trials. A larger one would take fewer
#: rounds, but would spend more on a candidate that turns out to be poor.
_MAX_GROWTH = 4
#: A candidate with fewer trials grows as if it had this many, so that no round is tiny.
_MIN_BASE_TRIALS = 8
#: A round aims this factor beyond the trials that seem to be needed, since the rate is uncertain.
_OVERSHOOT = 1.25
#: A round aims at no fewer than this many further trials, so that it always adds some.
_MIN_ADDED_TRIALS = 4
#: The least expected saving for which trials are added, as a share of the answer's measurements.
#: With a smaller one, confirming would go on longer for designs that are hardly cheaper.
_MIN_EXPECTED_SAVING = 0.02


@dataclass(frozen=True)
class CandidateTest:
    """The test that each of so many `candidates` must pass to show a success rate of `goal`.

    An `adaptive` campaign planned no count of trials, so all of its risk goes to the anytime test.
    The arrays that the methods take and return have an entry for each candidate.
    """

    goal: float
    candidates: int
    adaptive: bool

    @property
    def _anytime_level(self) -> float:
        """The confidence level of one candidate's anytime test."""
        share = 1 if self.adaptive else _ANYTIME_SHARE
        return 1 - (1 - ADVICE_LEVEL) * share / self.candidates

    @property
    def _planned_level(self) -> float:
        """The confidence level of the exact test of one candidate's planned trials."""
        return 1 - (1 - ADVICE_LEVEL) * (1 - _ANYTIME_SHARE) / self.candidates

    def lower_limits(
        self, successes: Array, trials: Array, planned_successes: Array, planned_trials: Array
    ) -> Array:
        """Lower limits of the candidates' success rates, which all hold at once."""
        anytime_limit = anytime_lower_limit(successes, trials, self._anytime_level)
        if self.adaptive:
            return anytime_limit
        planned_limit = exact_lower_limit(planned_successes, planned_trials, self._planned_level)
        # Later trials may have lowered the measured rate, and no limit should lie above that.
        planned_limit = np.minimum(planned_limit, successes / trials)
        return np.maximum(planned_limit, anytime_limit)

    def trials_needed(self, rate: float, *, planned: bool) -> int | None:
        """About how many trials pass at this success rate, or None if no number does.

        Trials that are `planned` take the exact test, and others take the anytime test.

        >>> CandidateTest(goal=0.9, candidates=1, adaptive=False).trials_needed(1.0, planned=True)
        29
        >>> CandidateTest(goal=0.9, candidates=460, adaptive=False).trials_needed(1.0, planned=True)
        88
        """
        successes = np.floor(rate * _TRIED_COUNTS)
        if planned:
            passes = exact_lower_limit(successes, _TRIED_COUNTS, self._planned_level) >= self.goal
        else:
            passes = anytime_exceeds(successes, _TRIED_COUNTS, self.goal, self._anytime_level)
        return int(_TRIED_COUNTS[passes.argmax()]) if passes.any() else None

    def default_most_trials(self, planned_trials: int) -> int:
        """The most trials that a candidate gets, unless the user gives a number."""
        return max(
            round(_DEFAULT_ALLOWED_MISSES / (1 - self.goal)),
            _DEFAULT_PLANNED_MULTIPLE * planned_trials,
        )

    def next_trials(
        self, cost: Array, successes: Array, trials: Array, best_cost: float, most_trials: int
    ) -> Array:
        """The number of trials that each candidate should have after a round of confirmation.

        The round goes to the few candidates with the largest expected saving. That is the share of
        `best_cost` that one would save, times its chance of passing within `most_trials`.
        `best_cost` is the N of the present answer, or infinity if there is none.
        """
        wanted = trials.copy()
        tried = np.linspace(self.goal * most_trials, most_trials, _TRIED_SUCCESSES).astype(int)
        passes = anytime_exceeds(tried, np.array(most_trials), self.goal, self._anytime_level)
        if not passes.any() or np.isnan(cost).all():
            return wanted
        passing_rate = (tried[passes].min() - 0.5) / most_trials
        # This is the posterior chance that the true rate is higher, from a uniform prior.
        chance = special.betainc(trials - successes + 1, successes + 1, 1 - passing_rate)
        if not math.isfinite(best_cost):
            # With no answer yet, even the most costly candidate is worth confirming.
            best_cost = 2 * np.nanmax(cost)
        saving = 1 - cost / best_cost
        expected_saving = np.where(trials < most_trials, np.nan_to_num(saving * chance), 0)

        for i in np.argsort(-expected_saving, kind="stable")[:_CANDIDATES_PER_ROUND]:
            if expected_saving[i] >= _MIN_EXPECTED_SAVING:
                needed = self.trials_needed(successes[i] / trials[i], planned=False) or most_trials
                aim = _OVERSHOOT * max(needed, trials[i] + _MIN_ADDED_TRIALS)
                largest_step = _MAX_GROWTH * max(trials[i], _MIN_BASE_TRIALS)
                wanted[i] = min(most_trials, largest_step, aim)
        return wanted
