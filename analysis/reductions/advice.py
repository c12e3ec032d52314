"""Which design to build: the fewest measurements that meet an error at a noise level."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from analysis.grid import (
    asked,
    axis_names,
    axis_values,
    ceilings,
    cell_sizes,
    check_probability,
    check_solvers,
    check_threshold,
    counted,
    describe,
    distinct_cells,
    has_spec_value,
    higher_is_better,
    ignored_settings,
    is_from_store,
    part_records,
    possible_yardsticks,
    practical_solvers,
    prepare_whole_grid,
    require_numbers,
    settings_of,
    spec_describes,
    spec_name,
    stored_metric,
    stored_spec,
    trial_numbers,
    unexplained_axes,
    with_ceilings,
)
from analysis.reductions.evidence import ADVICE_LEVEL, CandidateTest
from analysis.reductions.intervals import exact_upper_limit
from analysis.reductions.rates import mean_of, success_rate
from tasks.results import NOT_RUN, SOLVED

#: The axes that describe the user's problem. Every other axis is the user's to choose.
_GIVEN = ("M", "noise", "signal")
#: The axes beside r and c that say what kind of design a cell has.
_DESIGN_KIND = ("graph", "frame", "growth")
#: Sigmas within this relative distance are equal, so that 0.1 + 0.2 finds the grid's 0.3.
_SIGMA_TOLERANCE = 1e-9


#: A cell, by its value of every key and its solver, and the trials that it should have in all.
TopUp = tuple[Mapping[str, Any], int]


@dataclass(frozen=True)
class Candidate:
    """A design and a solver, with the evidence for them.

    Attributes
    ----------
    choice : mapping of str to value
        The solver, r, c and any other axis or setting that is the user's to choose.
    measurements : float
        The mean number of measurements N, or NaN if no trial gave one.
    seconds : float
        The mean time of a solve, or NaN if no trial gave one.
    successes : int
        The number of trials that met the goal for `variable`.
    trials : int
        The number of trials that have run.
    failed : int
        How many of them failed. They count as misses.
    lower_limit : float
        A lower limit of the success rate. With 95% confidence, the limits of all the candidates
        for one answer hold at once.
    masks : int or None, default None
        The number of masks, N / M, or None if the design is not a set of masks.
    variable : str, default "error"
        The variable on which the goal is set.
    """

    choice: Mapping[str, Any]
    measurements: float
    seconds: float
    successes: int
    trials: int
    failed: int
    lower_limit: float
    masks: int | None = None
    variable: str = "error"

    def __str__(self) -> str:
        masks = f"{counted(self.masks, 'mask')}, " if self.masks else ""
        limit_rounded_down = math.floor(self.lower_limit * 1e4) / 1e4
        cost = "" if math.isnan(self.measurements) else f"; {masks}N = {self.measurements:,.0f}"
        failed = f", {self.failed:,} failed" if self.failed else ""
        goal = "error" if self.variable == "error" else "goal"
        return (
            f"{describe(self.choice)}{cost} ({self.successes:,} of {self.trials:,} trials met the "
            f"{goal}{failed}; lower limit {limit_rounded_down:.4f})"
        )


@dataclass(frozen=True)
class Answer:
    """The advice for one problem: a signal dimension, a noise model and a kind of signal.

    Attributes
    ----------
    given : mapping of str to value
        The problem: M, the noise model, the signal and their settings.
    best : Candidate or None
        The candidate with the fewest measurements that is shown to meet the goal, if any is.
    notes : tuple of str
        Sentences on what is undecided, missing or failed, and on what to run next.
    wanted : tuple of (mapping, int), default ()
        The next round of trials that could confirm a cheaper design, or a first one. Each pair
        holds a cell's value of every axis, and the number of trials that it should have in all.
    """

    given: Mapping[str, Any]
    best: Candidate | None
    notes: tuple[str, ...]
    wanted: tuple[TopUp, ...] = ()

    def __str__(self) -> str:
        lines = [f"{describe(self.given)}:"]
        if self.best:
            lines.append(f"Use {self.best}.")
        return "\n  ".join([*lines, *self.notes])


@dataclass(frozen=True, repr=False)
class Advice:
    """What `advise` found. It prints as text, also in a notebook.

    Attributes
    ----------
    sigma : float
        The noise level that was asked about.
    error : float
        The value that `variable` must stay under, or over if `better` is "higher".
    confidence : float
        The share of trials in which it must do so.
    judged_at : float or None
        The grid's sigma at which designs were judged, or None if no advice could be given.
    answers : tuple of Answer
        One for each problem. Its ``given`` says which problem, and its ``best`` is the advised
        `Candidate` or None. A candidate's ``choice`` names the design and the solver.
    notes : tuple of str
        Sentences that apply to all the answers, or the reason why there are none.
    variable : str, default "error"
        The variable on which the goal is set.
    better : {"lower", "higher"}, default "lower"
        Which values of that variable are better.

    See Also
    --------
    advise : Returns this, and has an example.
    """

    sigma: float
    error: float
    confidence: float
    judged_at: float | None
    answers: tuple[Answer, ...]
    notes: tuple[str, ...]
    variable: str = "error"
    better: str = "lower"

    @property
    def found(self) -> bool:
        """Whether any of the answers names a design."""
        return any(answer.best for answer in self.answers)

    def __repr__(self) -> str:
        side = "over" if self.better == "higher" else "under"
        goal = (
            f"Goal: {self.variable} {side} {self.error:g} with probability {self.confidence:g} "
            f"at sigma = {self.sigma:g}."
        )
        return "\n\n".join(["\n".join([goal, *self.notes]), *map(str, self.answers)])


def advise(
    ds: xr.Dataset,
    *,
    sigma: float,
    error: float,
    confidence: float = 0.9,
    variable: str = "error",
    most_trials: int | None = None,
) -> Advice:
    """Find the design and solver with the fewest measurements that meet an error at a noise level.

    M, the noise model, the signal and their settings are not the user's to choose, so each
    combination of them has an answer of its own. Trials that failed or gave no value are misses.
    Yardsticks, which are given the true signal, are never advised.

    Parameters
    ----------
    ds : Dataset
        The trials that `campaign.load` returns, or a selection of them. It needs the coordinates
        ``M``, ``sigma`` and ``solver``, and the variable ``measurements``.
    sigma : float
        The noise level, at least 0. One that lies between two of the grid's is judged at the
        larger. One above them all gets no answer.
    error : float
        The relative error, or value of `variable`, that a trial must stay under. A metric with
        ``better="higher"`` must stay over it.
    confidence : float, default 0.9
        The share of trials that must do so, between 0 and 1.
    variable : str, default "error"
        The variable on which the goal is set, such as a metric.
    most_trials : int, optional
        The most trials of one candidate that an answer's ``wanted`` may ask for. The default is
        200 / (1 - confidence), or four times the trials that the spec planned if that is more.

    Returns
    -------
    Advice
        An answer for each problem. Print it to read it.

    Raises
    ------
    ValueError
        If `ds` lacks a coordinate or a variable that is needed, or an argument is out of range.

    Notes
    -----
    An answer is right with 95% confidence, however many candidates it was picked from, because
    the risk is divided among them. So one candidate needs at least 29 trials, and 460 need 88.

    Examples
    --------
    >>> ds = xr.Dataset(coords={"M": 8, "sigma": 0.1, "solver": "refined", "c": [2, 4],
    ...                         "trial": range(50)})
    >>> ones = xr.ones_like(ds.c * ds.trial)
    >>> ds = ds.assign(status=ones, error=0.16 / ds.c * ones, measurements=50 * ds.c * ones)
    >>> advise(ds, sigma=0.1, error=0.05).answers[0].best.choice
    {'solver': 'refined', 'c': 4}
    """
    if not 0 <= sigma < math.inf:
        raise ValueError(f"sigma must be zero or a positive number; got {sigma}.")
    if most_trials is not None and not most_trials >= 1:
        raise ValueError(f"The most trials must be 1 or more, such as 2000; got {most_trials}.")
    check_threshold("error", error, variable)
    check_probability("confidence", confidence)
    ds = prepare_whole_grid(ds, "M", "sigma", "solver")
    require_numbers(ds, variable)
    better = "higher" if higher_is_better(ds, variable) else "lower"
    ds, cautions = check_solvers(ds)

    def no_advice(reason: str) -> Advice:
        return Advice(sigma, error, confidence, None, (), (reason, *cautions), variable, better)

    if not practical_solvers(ds):
        if possible_yardsticks(ds):
            return no_advice("No advice: no solver is known not to be a yardstick.")
        return no_advice(
            "No advice: the store holds only yardsticks, which see the true signal. "
            "Add a solver such as procedure_b to the spec and run it again."
        )
    ds = with_ceilings(ds.sel(solver=practical_solvers(ds)))
    is_asked = asked(ds) & xr.ones_like(ds["sigma"], bool)
    sigmas = [s for s in axis_values(ds, "sigma") if is_asked.sel(sigma=s).any()]
    if not sigmas:
        return no_advice("No advice: the spec asks for none of these cells. Widen the selection.")
    judged_at = min((s for s in sigmas if s >= sigma * (1 - _SIGMA_TOLERANCE)), default=None)
    if judged_at is None:
        return no_advice(
            f"No advice: the store's largest sigma is {max(sigmas):g}, which says nothing of more "
            f"noise. Add sigma = {sigma:g} to the spec and run it again."
        )
    notes = [
        f"An answer meets it with {ADVICE_LEVEL:.0%} confidence, however many designs it is the "
        "best of.",
        *cautions,
    ]
    kinds = {name: axis_values(ds, name) for name in _DESIGN_KIND}
    if shared := describe({name: values[0] for name, values in kinds.items() if len(values) == 1}):
        notes.append(f"All designs have {shared}.")
    if not math.isclose(judged_at, sigma, rel_tol=_SIGMA_TOLERANCE):
        notes.append(
            f"The store has no sigma = {sigma:g}, so designs are judged at the next larger, "
            f"{judged_at:g}. Add sigma = {sigma:g} to the spec to see whether a cheaper one "
            "will do."
        )
    if (is_asked.any("sigma") & ~is_asked.sel(sigma=judged_at)).any():
        notes.append(f"Designs that the spec does not run at sigma = {judged_at:g} are left out.")
    if is_from_store(ds) and not stored_spec(ds):
        notes.append(
            "The Dataset has lost its spec, so the count of trials is taken to have been fixed in "
            "advance. If precision or --confirm chose it, keep the Dataset's attributes."
        )
    is_one_store = spec_describes(ds)
    ds = ds.sel(sigma=judged_at)
    if (is_repeat := _repeated_trials(ds)) is not None:
        ds = ds.assign(status=ds["status"].where(~is_repeat, NOT_RUN))
        notes.append("Some trials are in the Dataset twice, and count once. Use different seeds.")
    question = _Question(ds, variable, error, confidence, most_trials, is_one_store)
    answers = tuple(question.answer(given, cells) for given, cells in question.problems())
    return Advice(
        sigma, error, confidence, float(judged_at), answers, tuple(notes), variable, better
    )


def _repeated_trials(ds: xr.Dataset) -> xr.Variable | None:
    """True at each trial that repeats an earlier one of its cell, or None if none does.

    Stores that are concatenated along `trial` repeat its numbers. If they have one seed, they also
    repeat its instances, which shows in equal errors.
    """
    _, first, inverse = np.unique(trial_numbers(ds), return_index=True, return_inverse=True)
    if len(first) == len(inverse):
        return None
    earliest = {"trial": first[inverse]}
    is_later = xr.Variable("trial", first[inverse] < np.arange(len(inverse)))
    status, error = ds.variables["status"], ds.variables["error"]
    both_solved = is_later & (status == SOLVED) & (status.isel(earliest) == SOLVED)
    differ = both_solved & (error != error.isel(earliest))
    same_seed = (both_solved.any("trial") & ~differ.any("trial")).compute(scheduler="synchronous")
    return same_seed & is_later & (status.isel(earliest) > NOT_RUN) if same_seed.any() else None


@dataclass(frozen=True)
class _Question:
    """A goal, with the trials of the practical solvers at one sigma.

    A trial succeeds if its `variable` is better than `error`, and `goal` is the success rate to
    reach. `is_one_store` is false if the spec may not say how all of the trials came to be run.
    """

    ds: xr.Dataset
    variable: str
    error: float
    goal: float
    most_trials: int | None
    is_one_store: bool

    @cached_property
    def given(self) -> list[str]:
        """The axes of the problem: `_GIVEN`, their settings, the metric's settings and `ndim`.

        An axis that nothing on record explains may be one of those, so it is not chosen either.
        """
        ds = self.ds
        names = [*_GIVEN, *settings_of(ds, "noise", "signal"), *unexplained_axes(ds)]
        if metric := stored_metric(ds, self.variable):
            record = part_records(ds, "metric").get(metric)
            own = settings_of(ds, "metric")
            names += [n for n in own if not record or spec_name(n) in record.get("settings", ())]
        if "masks" in axis_values(ds, "frame") or not all(has_spec_value(ds, "frame")):
            names.append("ndim")
        return [name for name in dict.fromkeys(names) if name in self.ds.coords]

    @cached_property
    def irrelevant_settings(self) -> set[str]:
        """The settings of other metrics, which change nothing here."""
        used = settings_of(self.ds, "solver", "graph", "frame")
        return set(settings_of(self.ds, "metric")) - {*used, *self.given}

    def candidate_table(self) -> pd.DataFrame:
        """A row for each candidate, with its counts and costs.

        Some columns start with an underscore, so that no setting can have their name.
        """
        ds = self.ds
        planned = ceilings(ds, topped_up=False)
        cells = self._counts(ds)
        planned_counts = cells
        if (cells["trials"] > planned).any() or not self.is_one_store:
            in_order = np.argsort(trial_numbers(ds), kind="stable")
            early = ds.isel(trial=in_order[: max(1, int(planned.max()))])
            position = xr.DataArray(np.arange(early.sizes["trial"]), dims="trial")
            status = early["status"].where(position < planned, NOT_RUN)
            planned_counts = self._counts(early.assign(status=status))
        # Another store may have stopped a cell early for what its trials showed. An exact test
        # stays valid if the planned trials that are missing count as misses.
        planned_trials = planned_counts["trials"] if self.is_one_store else planned
        chosen_axes = [name for name in cell_sizes(ds) if name not in self.given]
        cells = cells.assign(
            _planned_successes=planned_counts["successes"].variable,
            _planned=planned_trials.variable,
            _measurements=mean_of(ds, "measurements").variable,
            _seconds=mean_of(ds, "seconds").variable if "seconds" in ds else np.nan,
            _is_distinct=distinct_cells(ds, chosen_axes).variable,
        )
        table = cells.to_dataframe().reset_index()
        # Of rows that differ only in an irrelevant setting, keep the one with most trials.
        table = table[table["_is_distinct"]].sort_values("trials", ascending=False, kind="stable")
        relevant_axes = [name for name in cells.dims if name not in self.irrelevant_settings]
        return table.drop_duplicates(relevant_axes).sort_index()

    def problems(self) -> Iterator[tuple[dict[str, Any], pd.DataFrame]]:
        """Each problem with its candidates, but only once along a setting that none takes."""
        seen = []
        for _, cells in self.candidate_table().groupby(self.given, dropna=False):
            parts = cells.drop_duplicates([k for k in ("solver", *_DESIGN_KIND) if k in cells])
            ignored = [ignored_settings(self.ds, row) for row in parts.to_dict("records")]
            taken = [name for name in self.given if not all(name in row for row in ignored)]
            given = {spec_name(name): _to_python(cells[name].iloc[0]) for name in taken}
            problem = (given, len(cells))
            if problem not in seen:
                seen.append(problem)
                yield given, cells

    def answer(self, given: dict[str, Any], cells: pd.DataFrame) -> Answer:
        """The answer to one problem, from the rows of its candidates."""
        tried = cells[cells["trials"] > 0]
        best = None
        wanted = []
        notes = []
        if len(tried):
            adaptive = bool(stored_spec(self.ds).get("precision"))
            test = CandidateTest(self.goal, len(tried), adaptive)
            low = test.lower_limits(
                successes=tried["successes"].to_numpy(),
                trials=tried["trials"].to_numpy(),
                planned_successes=tried["_planned_successes"].to_numpy(),
                planned_trials=tried["_planned"].to_numpy(),
            )
            # Sort by cost, then by the highest limit, and then by time.
            tried = tried.assign(low=low).sort_values(
                ["_measurements", "low", "_seconds"], ascending=[True, False, True]
            )
            passed = tried[tried["low"] >= self.goal]
            best = self._candidate(passed.iloc[0]) if len(passed) else None
            wanted = self._wanted(tried, test, best)
            notes += self._notes_on_undecided(tried, test, best, confirmable=bool(wanted))
        if not self.is_one_store and (tried["trials"] != tried["_planned"]).any():
            notes.append(
                "The spec may not describe every cell, so a candidate with another count of trials "
                "than it planned is judged more cautiously. Its own store may show more."
            )
        if waiting := len(cells) - len(tried):
            notes.append(f"Not run yet: {counted(waiting, 'candidate')}. Run the spec to finish.")
        if failed := int(cells["failed"].sum()):
            notes.append(
                f"Failed trials, counted as misses: {failed:,}. The report lists the causes."
            )
        if unscored := int(cells["_unscored"].sum()):
            notes.append(f"Solved trials with no {self.variable}, counted as misses: {unscored:,}.")
        return Answer(given, best, tuple(notes), tuple(wanted))

    def _counts(self, ds: xr.Dataset) -> xr.Dataset:
        """`success_rate`, but a solved trial with no value is a miss, and counts in `_unscored`."""
        counts = success_rate(ds, self.error, variable=self.variable)
        scored = counts["trials"].variable
        ran = scored if self.variable == "error" else success_rate(ds, 1.0)["trials"].variable
        rate = counts["successes"].variable / ran.where(ran > 0)
        return counts.assign(trials=ran, rate=rate, _unscored=ran - scored)

    def _wanted(
        self, tried: pd.DataFrame, test: CandidateTest, best: Candidate | None
    ) -> list[TopUp]:
        """The cells that the next round of confirmation should extend, with their trials."""
        trials = tried["trials"].to_numpy()
        counts = test.next_trials(
            cost=tried["_measurements"].to_numpy(),
            successes=tried["successes"].to_numpy(),
            trials=trials,
            best_cost=best.measurements if best else math.inf,
            most_trials=self.most_trials or test.default_most_trials(int(tried["_planned"].max())),
        )
        axes = axis_names(self.ds)
        return [
            ({spec_name(name): _to_python(tried[name].iloc[i]) for name in axes}, int(counts[i]))
            for i in np.flatnonzero(counts > trials)
        ]

    def _notes_on_undecided(
        self, tried: pd.DataFrame, test: CandidateTest, best: Candidate | None, confirmable: bool
    ) -> list[str]:
        """Sentences on the candidates that might do better than the answer, and how to find out."""
        successes = tried["successes"].to_numpy()
        upper_limit = exact_upper_limit(successes, tried["trials"].to_numpy(), ADVICE_LEVEL)
        undecided = tried[upper_limit >= self.goal]
        if best:
            undecided = undecided[undecided["_measurements"] < best.measurements]
        if len(undecided):
            promising = undecided[undecided["rate"] > self.goal]
            row = promising.iloc[0] if len(promising) else undecided.loc[undecided["rate"].idxmax()]
            lead = "Cheaper, but with too few trials to tell" if best else "Too few trials to tell"
            count = counted(len(undecided), "candidate")
            found = f"{lead}: {count}, such as {self._candidate(row)}."
            return [found, self._next_step(row, test, best, confirmable)]
        if best:
            return []
        closest = self._candidate(tried.loc[tried["rate"].idxmax()])
        nearest = f" The closest is {closest}." if closest.successes else ""
        return [
            f"No design that was run meets the goal.{nearest}",
            "Next: add larger r and c, or other solvers, to the spec and run it again.",
        ]

    def _next_step(
        self, row: pd.Series, test: CandidateTest, best: Candidate | None, confirmable: bool
    ) -> str:
        """A sentence on what to run next, given the row of an undecided candidate."""
        if not confirmable:
            if best:
                return (
                    "None is likely to save enough, and pass soon enough, to be worth confirming."
                )
            return (
                "None is likely to pass within the trials that --most-trials allows. "
                "Next: raise that, or add larger r and c to the spec."
            )
        text = "Next: campaign advise --confirm runs more trials of only the best candidates."
        if not self.is_one_store:
            return f"{text} Run it on the store that holds them."
        if row["rate"] <= self.goal:
            return text
        needed = test.trials_needed(row["rate"], planned=True)
        if needed is None or needed <= row["trials"]:
            return text
        # An adaptive campaign would stop the cell again at the same count.
        adaptive = "remove precision from the spec and " if test.adaptive else ""
        return f"{text} Or {adaptive}run {needed:,} trials a cell, enough if that rate holds."

    def _candidate(self, row: pd.Series) -> Candidate:
        """One row of the table as a Candidate, which names only what the user must choose."""
        skip = {*self.given, *self.irrelevant_settings, "sigma", "trial"}
        skip.update(ignored_settings(self.ds, dict(row)))
        if keys := stored_spec(self.ds).get("grid"):
            # Any other coordinate only restates an axis, as one in decibels does.
            chosen = {*keys, *self.ds.dims, *settings_of(self.ds, "solver")}
            skip.update(k for k in axis_names(self.ds) if not {k, spec_name(k)} & chosen)
        skip.update(name for name in _DESIGN_KIND if len(axis_values(self.ds, name)) == 1)
        names = dict.fromkeys(["solver", "r", "c", *sorted(axis_names(self.ds))])
        masks = row["_measurements"] / row["M"] if row.get("frame") == "masks" else math.nan
        return Candidate(
            choice={spec_name(k): _to_python(row[k]) for k in names if k not in skip and k in row},
            measurements=float(row["_measurements"]),
            seconds=float(row["_seconds"]),
            successes=int(row["successes"]),
            trials=int(row["trials"]),
            failed=int(row["failed"]),
            lower_limit=float(row["low"]),
            masks=None if math.isnan(masks) else round(masks),
            variable=self.variable,
        )


def _to_python(value: Any) -> Any:
    """A NumPy scalar as a Python one. Any other value is returned unchanged."""
    return value.item() if isinstance(value, np.generic) else value
