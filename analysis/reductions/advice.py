"""Which design to build: the fewest measurements that meet an error at a noise level."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from analysis.grid import (
    attribute,
    check_positive,
    check_probability,
    contenders,
    describe,
    ignored_settings,
    labels,
    originals,
    prepare,
    spec_name,
)
from analysis.reductions.intervals import exact_lower_limit
from analysis.reductions.rates import mean_of, success_rate

#: The confidence of the one-sided limit by which a design is judged.
LEVEL = 0.95
# These describe the user's problem. Every other axis is the user's to choose.
_GIVEN = ("M", "noise", "signal")
_FAMILY = ("graph", "frame", "growth")
_MOST_TRIALS = 10**6


@dataclass(frozen=True)
class Candidate:
    """A design and solver, with the evidence for it. `measurements` and `seconds` are means."""

    choice: Mapping[str, Any]
    measurements: float
    seconds: float
    successes: int
    trials: int
    failed: int
    lower_limit: float

    def __str__(self) -> str:
        cost = "" if math.isnan(self.measurements) else f"; N = {self.measurements:,.0f}"
        failed = f", {self.failed:,} failed" if self.failed else ""
        return (
            f"{describe(self.choice)}{cost} ({self.successes:,} of {self.trials:,} trials met the "
            f"error{failed}; lower limit {math.floor(self.lower_limit * 1e4) / 1e4:.4f})"
        )


@dataclass(frozen=True)
class Answer:
    """The advice for one signal dimension, noise model and kind of signal."""

    given: Mapping[str, Any]
    best: Candidate | None
    notes: tuple[str, ...]

    def __str__(self) -> str:
        lines = ([f"Use {self.best}."] if self.best else []) + list(self.notes)
        return "\n  ".join([f"{describe(self.given)}:", *lines])


@dataclass(frozen=True)
class Advice:
    """What `advise` found. `str()` gives it as text."""

    sigma: float
    error: float
    confidence: float
    judged_at: float | None
    answers: tuple[Answer, ...]
    notes: tuple[str, ...]

    @property
    def found(self) -> bool:
        """Whether any of the answers names a design."""
        return any(answer.best for answer in self.answers)

    def __str__(self) -> str:
        goal = (
            f"Goal: error under {self.error:g} with probability {self.confidence:g} "
            f"at sigma = {self.sigma:g}."
        )
        return "\n\n".join(["\n".join([goal, *self.notes]), *map(str, self.answers)])


def advise(ds: xr.Dataset, *, sigma: float, error: float, confidence: float = 0.9) -> Advice:
    """The design and solver with the fewest measurements whose error stays under `error`.

    A candidate qualifies if the exact one-sided 95% lower limit of its share of such trials
    reaches `confidence`. Failed trials are misses, and yardsticks are never advised. A `sigma`
    between two of the grid's is judged at the larger. M, the noise model and the kind of signal
    are not the user's to choose, so each combination of them has an answer of its own.
    """
    if not 0 <= sigma < math.inf:
        raise ValueError(f"sigma must be zero or a positive number; got {sigma}.")
    check_positive("error", error)
    check_probability("confidence", confidence)
    ds = prepare(ds, "M", "sigma", "solver")

    def declined(reason: str) -> Advice:
        return Advice(sigma, error, confidence, None, (), (reason,))

    if not contenders(ds):
        return declined(
            "No advice: the store holds only yardsticks, which see the true signal. "
            "Add a solver such as procedure_b to the spec and run it again."
        )
    sigmas = labels(ds, "sigma")
    level = min((s for s in sigmas if s >= sigma * (1 - 1e-9)), default=None)
    if level is None:
        return declined(
            f"No advice: the store's largest sigma is {max(sigmas):g}, which says nothing of more "
            f"noise. Add sigma = {sigma:g} to the spec and run it again."
        )
    notes = [f"Each design is judged by the one-sided {LEVEL:.0%} lower limit of that probability."]
    if shared := describe({k: v[0] for k in _FAMILY if len(v := labels(ds, k)) == 1}):
        notes.append(f"All designs have {shared}.")
    if not math.isclose(level, sigma, rel_tol=1e-9):
        notes.append(
            f"The store has no sigma = {sigma:g}, so designs are judged at the next larger, "
            f"{level:g}. Add sigma = {sigma:g} to the spec to see whether a cheaper one will do."
        )
    given = [name for name in _GIVEN if name in ds.coords]
    cells = _evidence(ds.sel(sigma=level, solver=contenders(ds), drop=True), error)
    answers = tuple(
        _answer(ds, {name: _plain(group[name].iloc[0]) for name in given}, group, confidence)
        for _, group in cells.groupby(given)
    )
    return Advice(sigma, error, confidence, float(level), answers, tuple(notes))


def trials_needed(rate: float, probability: float) -> int | None:
    """About how many trials at this success rate lift the lower limit to `probability`.

    >>> trials_needed(1.0, 0.9), trials_needed(0.9, 0.9)
    (29, None)
    """
    trials = np.unique(np.geomspace(1, _MOST_TRIALS, 2000).astype(int))
    enough = exact_lower_limit(np.floor(rate * trials), trials, LEVEL) >= probability
    return int(trials[enough.argmax()]) if enough.any() else None


def _evidence(ds: xr.Dataset, error: float) -> pd.DataFrame:
    """One row a candidate, the cheapest first, and among equals the surest, then the fastest."""
    rates = success_rate(ds, error)
    rates["measurements"] = mean_of(ds, "measurements")
    rates["seconds"] = mean_of(ds, "seconds") if "seconds" in ds else np.nan
    cells = rates.assign(_original=originals(ds)).to_dataframe().reset_index()
    cells = cells[cells["_original"]]
    won, trials = cells["successes"].to_numpy(), cells["trials"].to_numpy()
    cells = cells.assign(
        low=exact_lower_limit(won, trials, LEVEL),
        high=1 - exact_lower_limit(trials - won, trials, LEVEL),
    )
    return cells.sort_values(["measurements", "low", "seconds"], ascending=[True, False, True])


def _answer(ds: xr.Dataset, given: dict[str, Any], cells: pd.DataFrame, goal: float) -> Answer:
    run = cells[cells["trials"] > 0]
    passed = run[run["low"] >= goal]
    undecided = run[(run["low"] < goal) & (run["high"] >= goal)]
    best = _candidate(ds, passed.iloc[0]) if len(passed) else None
    notes = []
    if best:
        undecided = undecided[undecided["measurements"] < best.measurements]
    if len(undecided):
        promising = undecided[undecided["rate"] > goal]
        row = promising.iloc[0] if len(promising) else undecided.loc[undecided["rate"].idxmax()]
        lead = "Cheaper, but with too few trials to tell" if best else "Too few trials to tell"
        notes.append(f"{lead}: {_count(len(undecided))}, such as {_candidate(ds, row)}.")
        notes.append(_more_trials(ds, row, goal))
    elif not best and len(run):
        closest = _candidate(ds, run.loc[run["rate"].idxmax()])
        nearest = f" The closest is {closest}." if closest.successes else ""
        notes.append(f"No design that was run meets the goal.{nearest}")
        notes.append("Next: add larger r and c, or other solvers, to the spec and run it again.")
    if len(run) < len(cells):
        notes.append(f"Not run yet: {_count(len(cells) - len(run))}. Run the spec to finish.")
    if failed := int(cells["failed"].sum()):
        notes.append(f"Failed trials, counted as misses: {failed:,}. The report lists the causes.")
    return Answer(given, best, tuple(notes))


def _more_trials(ds: xr.Dataset, row: pd.Series, goal: float) -> str:
    needed = trials_needed(row["rate"], goal) if row["rate"] > goal else None
    # An adaptive campaign would stop the cell again at the same count.
    adaptive = "remove precision from the spec, " * bool(attribute(ds, "spec", {}).get("precision"))
    if needed is None:
        trials = max(4 * int(row["trials"]), trials_needed(1.0, goal) or _MOST_TRIALS)
        return f"Next: {adaptive}run {trials:,} trials a cell, and try larger r and c as well."
    needed = max(needed, int(row["trials"]) + 1)
    return f"Next: {adaptive}run {needed:,} trials a cell or more, enough if that rate holds."


def _candidate(ds: xr.Dataset, row: pd.Series) -> Candidate:
    skip = {*_GIVEN, "sigma", "trial", *ignored_settings(ds, row["solver"])}
    skip |= {name for name in _FAMILY if len(labels(ds, name)) == 1}
    names = dict.fromkeys(["solver", "r", "c", *sorted(map(str, ds.coords))])
    return Candidate(
        {spec_name(name): _plain(row[name]) for name in names if name not in skip and name in row},
        float(row["measurements"]),
        float(row["seconds"]),
        int(row["successes"]),
        int(row["trials"]),
        int(row["failed"]),
        float(row["low"]),
    )


def _count(candidates: int) -> str:
    return f"{candidates:,} candidate{'s' * (candidates != 1)}"


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
