"""What a spec will cost, estimated from a few timed trials."""

import math
import pickle
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from campaign.errors import RunError
from campaign.plan import disk_space
from campaign.plan.plan import Integers, Plan
from campaign.spec import Spec, largest_trial
from campaign.spec.names import DATA
from campaign.store.ledger import Ledger
from campaign.store.opening import future_ledger
from campaign.worker.identity import IDENTITY
from campaign.worker.messages import COLUMNS, STATUS, WORKER_SECONDS, TrialVectors
from campaign.worker.sandbox import run_batch
from tasks.results import FAILED

#: The seconds to spend on timing, while the user waits. Once twice this is spent, no larger M is
#: begun.
_BUDGET_SECONDS = 4.0
#: A timed trial is ended after so many seconds, so that a solver that hangs gives an answer too.
_MAX_TRIAL_SECONDS = 20.0
#: How many values of M are timed. They share the budget, and the others are interpolated.
_TIMED_SIZES = 4
#: The most trials of one solver at one M. Cheap trials stop here, well within the budget.
_MAX_SAMPLES = 30
#: Above the largest M that was timed, a trial's cost is taken to grow as this power of M.
_COST_EXPONENT = 2
#: Rough sizes on disk: of a value that varies, once compressed, and of a store with no results.
_BYTES_PER_VALUE = 6.0
_EMPTY_STORE_BYTES = 30_000


@dataclass(frozen=True)
class Forecast:
    """What `campaign plan` prints."""

    cells: int
    #: The spec's trials, and those of them that the store lacks.
    total_trials: int
    due_trials: int
    #: The time that the due trials take on one core.
    seconds: float
    #: How many trials were timed, and their largest M.
    timed_trials: int
    largest_timed_M: int
    #: The memory of the largest trial, the size of the whole store, and that of its vectors.
    memory_bytes: float
    disk_bytes: float
    vector_bytes: float
    warnings: list[str]


class _TrialTimer:
    """Times sample trials in a sandbox, where a solver that crashes or hangs does no harm."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._setup = pickle.dumps(replace(plan.setup(), vector_trials=math.inf))
        self._rng = np.random.default_rng(0)
        self._timeout = min(plan.spec.timeout or _MAX_TRIAL_SECONDS, _MAX_TRIAL_SECONDS)
        #: The row of results of each sample.
        self.results: list[NDArray[np.float64]] = []
        #: By M, the vectors of the samples.
        self.vectors: dict[int, list[TrialVectors]] = {}
        #: A sentence for each solver that failed.
        self.warnings: dict[int, str] = {}

    def _seconds_spent(self) -> float:
        """The time that all samples have taken."""
        return sum(result[WORKER_SECONDS] for result in self.results)

    def _sample(self, size: int, solver: int) -> float:
        """The seconds of one trial at the M in this position, with its share of the drawing."""
        plan = self._plan
        rows = plan.rows_of(solver)
        row = self._rng.choice(rows[plan.size_of_recipe[plan.recipe[rows]] == size])
        batch = plan.batch([plan.single_trial(row, len(self.results))], max_seconds=math.inf)
        # As for a user's code, the sandbox is not used for another setup afterwards.
        batch = replace(batch, timeout=self._timeout, has_own_code=True)
        answer = run_batch(IDENTITY, self._setup, pickle.dumps(batch))
        if isinstance(answer, str):
            raise RunError(f"This machine {answer}")
        batch_result = pickle.loads(answer)
        result = np.frombuffer(batch_result.rows)
        self.results.append(result)
        self.vectors.setdefault(plan.sizes[size], []).extend(batch_result.vectors)

        seconds = result[WORKER_SECONDS]
        if batch_result.failures:
            if seconds >= _MAX_TRIAL_SECONDS:
                what = f"ran past {_MAX_TRIAL_SECONDS:g} s, so the time is a lower limit."
            else:
                what = f"failed: {batch_result.failures[-1].message}"
            self.warnings[solver] = f"A trial of {plan.spec.solvers[solver]} {what}"
        solving = seconds if result[STATUS] == FAILED else result[COLUMNS.index("seconds")]
        variants_of_recipe = np.sum(plan.recipe == plan.recipe[row])
        return float(solving + (seconds - solving) / variants_of_recipe)

    def time_sizes(self, memory: float) -> dict[int, NDArray[np.float64]]:
        """For a few values of M, smallest first, the mean seconds of a trial of each solver."""
        plan = self._plan
        solvers = range(len(plan.spec.solvers))
        sizes = np.unique(np.linspace(0, len(plan.sizes) - 1, _TIMED_SIZES).round().astype(int))
        costs = {}
        for size in reversed(sizes.tolist()):
            M = plan.sizes[size]
            spent = self._seconds_spent()
            if spent > 2 * _BUDGET_SECONDS or largest_trial(plan.spec, M).memory() > memory:
                break
            spent_at_most = spent + _BUDGET_SECONDS / len(sizes)
            samples: list[list[float]] = []
            while len(samples) < _MAX_SAMPLES and self._seconds_spent() <= spent_at_most:
                samples.append([self._sample(size, solver) for solver in solvers])
                if self.warnings and len(samples) > 1:
                    break
            # The first samples include whatever a user's solver loads or compiles.
            costs[M] = np.mean(samples[1:] or samples, axis=0)
        return costs


def _total_seconds(due: Integers, sizes: list[int], costs: dict[int, NDArray[np.float64]]) -> float:
    """The seconds of trials shaped (M, solver), from each solver's cost at some ascending M."""
    if not costs:
        return math.nan
    log_M = np.log(sizes)
    timed_log_M = np.log(list(costs))
    timed_log_cost = np.log(list(costs.values()))  # (timed M, solver)
    log_cost = np.column_stack([np.interp(log_M, timed_log_M, each) for each in timed_log_cost.T])
    log_cost += _COST_EXPONENT * (log_M - timed_log_M[-1]).clip(0)[:, None]
    return float((due * np.exp(log_cost)).sum())


def _varying_variables(results: list[NDArray[np.float64]]) -> int:
    """How many variables differ from trial to trial. The others compress to almost nothing."""
    count = 0
    for name in DATA:
        values = [result[COLUMNS.index(name)] for result in results]
        if len({value for value in values if math.isfinite(value)}) > 1:
            count += 1
    return count or len(DATA)


def _vector_bytes(plan: Plan, samples: dict[int, list[TrialVectors]]) -> NDArray[np.float64]:
    """For each of the plan's sizes, what the vectors of one trial take on the disk.

    Beyond the values of M that were sampled, the last measured growth is taken to go on.
    """
    sampled = sorted(M for M, vectors in samples.items() if vectors)
    if not sampled:
        return np.array([disk_space.built_in_bytes(plan.spec, M) for M in plan.sizes], float)
    measured = [disk_space.sampled_bytes(samples[M]) for M in sampled]
    if len(sampled) > 1:
        growth = max((measured[-1] - measured[-2]) / (sampled[-1] - sampled[-2]), 0)
    else:
        growth = disk_space.built_in_bytes(plan.spec, 1) - disk_space.built_in_bytes(plan.spec, 0)
    beyond = (np.array(plan.sizes) - sampled[-1]).clip(0)
    return np.interp(plan.sizes, sampled, measured) + growth * beyond


def forecast(spec: Spec, path: Path, memory: float) -> Forecast:
    """Estimate what a run on this store would take. No timed trial needs over `memory` bytes."""
    ledger = future_ledger(spec, path)
    plan = Plan(spec, ledger.layout)
    backlog = plan.backlog(ledger, range(len(spec.solvers)))
    due = np.zeros((len(plan.sizes), len(spec.solvers)), np.int64)
    np.add.at(due, plan.size_of_recipe, backlog.expected)
    due_trials = int(due.sum())
    total_trials = plan.done(ledger) + due_trials

    timer = _TrialTimer(plan)
    costs = timer.time_sizes(memory) if due_trials else {}
    vector_metrics = {*ledger.layout.vectors}
    for samples in timer.vectors.values():
        vector_metrics.update(*(sample.by_metric for sample in samples))
    values_per_trial = _varying_variables(timer.results) + len({*spec.metrics} - vector_metrics)
    number_bytes = total_trials * _BYTES_PER_VALUE * values_per_trial + _EMPTY_STORE_BYTES
    vector_bytes = 0.0
    warnings = list(timer.warnings.values())
    if vector_metrics.intersection(spec.metrics):
        trial_bytes = _vector_bytes(plan, timer.vectors)
        vector_bytes = float(plan.vectors_due(Ledger(ledger.layout)) @ trial_bytes)
        needed = float(plan.vectors_due(ledger) @ trial_bytes)
        if message := disk_space.shortage(spec, path, needed):
            warnings.append(message)
    return Forecast(
        cells=len(plan.cell),
        total_trials=total_trials,
        due_trials=due_trials,
        seconds=_total_seconds(due, plan.sizes, costs) if due_trials else 0.0,
        timed_trials=len(timer.results),
        largest_timed_M=max(costs, default=0),
        memory_bytes=largest_trial(spec).memory(),
        disk_bytes=number_bytes + vector_bytes,
        vector_bytes=vector_bytes,
        warnings=warnings,
    )
