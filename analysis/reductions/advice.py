"""Which design to build: the fewest measurements that meet an error at a noise level."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from analysis.grid import (
    attribute,
    ceilings,
    check_probability,
    check_threshold,
    contenders,
    describe,
    ignored_settings,
    labels,
    originals,
    prepare,
    records,
    require,
    settings_of,
    spec_name,
)
from analysis.reductions.answers import Advice, Answer, Candidate, TopUp
from analysis.reductions.evidence import LEVEL, Standard
from analysis.reductions.intervals import exact_lower_limit
from analysis.reductions.rates import mean_of, success_rate
from tasks.results import NOT_RUN

# These describe the user's problem. Every other axis is the user's to choose.
_GIVEN = ("M", "noise", "signal")
_FAMILY = ("graph", "frame", "growth")


def advise(
    ds: xr.Dataset,
    *,
    sigma: float,
    error: float,
    confidence: float = 0.9,
    variable: str = "error",
    most_trials: int | None = None,
) -> Advice:
    """The design and solver with the fewest measurements whose `variable` stays under `error`.

    With 95% confidence, the design that is named does so in a share `confidence` of its trials,
    however many it was picked from. Trials that failed or gave no value are misses, and yardsticks
    are never advised. A `sigma` between two of the grid's is judged at the larger. M, the noise
    model, the signal and their settings are not the user's to choose, so each combination of them
    has an answer of its own. An answer's `wanted` asks for at most `most_trials` of a candidate.
    """
    if not 0 <= sigma < math.inf:
        raise ValueError(f"sigma must be zero or a positive number; got {sigma}.")
    if most_trials is not None and not most_trials >= 1:
        raise ValueError(f"The most trials must be 1 or more, such as 2000; got {most_trials}.")
    check_threshold("error", error, variable)
    check_probability("confidence", confidence)
    ds = prepare(ds, "M", "sigma", "solver")
    require(ds, variable)

    def declined(reason: str) -> Advice:
        return Advice(sigma, error, confidence, None, (), (reason,), variable)

    if not contenders(ds):
        return declined(
            "No advice: the store holds only yardsticks, which see the true signal. "
            "Add a solver such as procedure_b to the spec and run it again."
        )
    ds = ds.sel(solver=contenders(ds))
    sigmas = [s for s in labels(ds, "sigma") if ceilings(ds.sel(sigma=s)).any()]
    if not sigmas:
        return declined("No advice: the spec asks for none of these cells. Widen the selection.")
    level = min((s for s in sigmas if s >= sigma * (1 - 1e-9)), default=None)
    if level is None:
        return declined(
            f"No advice: the store's largest sigma is {max(sigmas):g}, which says nothing of more "
            f"noise. Add sigma = {sigma:g} to the spec and run it again."
        )
    notes = [
        f"An answer meets it with {LEVEL:.0%} confidence, however many designs it is the best of."
    ]
    if shared := describe({k: v[0] for k in _FAMILY if len(v := labels(ds, k)) == 1}):
        notes.append(f"All designs have {shared}.")
    if not math.isclose(level, sigma, rel_tol=1e-9):
        notes.append(
            f"The store has no sigma = {sigma:g}, so designs are judged at the next larger, "
            f"{level:g}. Add sigma = {sigma:g} to the spec to see whether a cheaper one will do."
        )
    anywhere = ceilings(ds.drop_vars("sigma")) > 0
    ds = ds.sel(sigma=level)
    if (anywhere & (ceilings(ds) == 0)).any():
        notes.append(f"Designs that the spec does not run at sigma = {level:g} are left out.")
    question = _Question(ds, variable, error, confidence, most_trials)
    answers = tuple(question.answer(*group) for group in question.problems())
    return Advice(sigma, error, confidence, float(level), answers, tuple(notes), variable)


@dataclass(frozen=True)
class _Question:
    """A goal, put to the contenders' trials at one sigma."""

    ds: xr.Dataset
    variable: str
    error: float
    goal: float
    most_trials: int | None

    @cached_property
    def given(self) -> list[str]:
        """The axes of the problem: those above, the metric's settings, and an image's `ndim`."""
        own = records(self.ds, "metric").get(self.variable, {}).get("settings") or ()
        names = [*_GIVEN, *settings_of(self.ds, "noise", "signal")]
        names += [name for name in settings_of(self.ds, "metric") if spec_name(name) in own]
        names += ["ndim"] * ("masks" in labels(self.ds, "frame"))
        return [name for name in dict.fromkeys(names) if name in self.ds.coords]

    @cached_property
    def idle(self) -> set[str]:
        """The settings of other metrics, which change nothing here."""
        used = settings_of(self.ds, "solver", "graph", "frame")
        return set(settings_of(self.ds, "metric")) - {*used, *self.given}

    def evidence(self) -> pd.DataFrame:
        """One row a candidate, with its counts and costs."""
        ds = self.ds
        planned = ceilings(ds, topped_up=False)
        cells = self._counts(ds)
        first = cells
        if (cells["trials"] > planned).any():
            place = xr.DataArray(np.arange(ds.sizes["trial"]), dims="trial")
            early = ds.isel(trial=slice(max(1, int(planned.max()))))
            status = early["status"].where(place[: early.sizes["trial"]] < planned, NOT_RUN)
            first = self._counts(early.assign(status=status))
        chosen = [str(name) for name in ds.dims if name not in self.given]
        cells = cells.assign(
            _won_planned=first["successes"],
            _planned=first["trials"],
            _measurements=mean_of(ds, "measurements"),
            _seconds=mean_of(ds, "seconds") if "seconds" in ds else np.nan,
            _original=originals(ds, chosen),
        )
        frame = cells.to_dataframe().reset_index()
        frame = frame[frame["_original"]].sort_values("trials", ascending=False, kind="stable")
        return frame.drop_duplicates([k for k in cells.dims if k not in self.idle]).sort_index()

    def problems(self) -> Iterator[tuple[dict[str, Any], pd.DataFrame]]:
        """Each problem with its candidates; once only along a setting that none of them takes."""
        seen = []
        for _, cells in self.evidence().groupby(self.given):
            parts = cells.drop_duplicates([k for k in ("solver", *_FAMILY) if k in cells])
            ignored = [ignored_settings(self.ds, row) for row in parts.to_dict("records")]
            taken = [name for name in self.given if not all(name in row for row in ignored)]
            given = {spec_name(name): _plain(cells[name].iloc[0]) for name in taken}
            if (problem := (given, len(cells))) not in seen:
                seen.append(problem)
                yield given, cells

    def answer(self, given: dict[str, Any], cells: pd.DataFrame) -> Answer:
        run, notes = cells[cells["trials"] > 0], []
        best, wanted = None, []
        if len(run):
            adaptive = bool(attribute(self.ds, "spec", {}).get("precision"))
            standard = Standard(self.goal, len(run), adaptive)
            counts = run[["successes", "trials", "_won_planned", "_planned"]].to_numpy().T
            # The cheapest first, and among equals the surest, then the fastest.
            run = run.assign(low=standard.lower_limits(*counts)).sort_values(
                ["_measurements", "low", "_seconds"], ascending=[True, False, True]
            )
            passed = run[run["low"] >= self.goal]
            best = self._candidate(passed.iloc[0]) if len(passed) else None
            wanted = self._wanted(run, standard, best)
            notes += self._doubts(run, standard, best, bool(wanted))
        if len(run) < len(cells):
            notes.append(f"Not run yet: {_count(len(cells) - len(run))}. Run the spec to finish.")
        if failed := int(cells["failed"].sum()):
            notes.append(
                f"Failed trials, counted as misses: {failed:,}. The report lists the causes."
            )
        if blank := int(cells["_blank"].sum()):
            notes.append(f"Solved trials with no {self.variable}, counted as misses: {blank:,}.")
        return Answer(given, best, tuple(notes), tuple(wanted))

    def _counts(self, ds: xr.Dataset) -> xr.Dataset:
        counts = success_rate(ds, self.error, variable=self.variable)
        ran = (counts if self.variable == "error" else success_rate(ds))["trials"]
        rate = counts["successes"] / ran.where(ran > 0)
        return counts.assign(trials=ran, rate=rate, _blank=ran - counts["trials"])

    def _wanted(self, run: pd.DataFrame, standard: Standard, best: Candidate | None) -> list[TopUp]:
        most = self.most_trials or standard.usual_most(int(run["_planned"].max()))
        cost, won, ran = (run[k].to_numpy() for k in ("_measurements", "successes", "trials"))
        counts = standard.next_trials(cost, won, ran, best.measurements if best else math.inf, most)
        axes = [str(name) for name in self.ds.coords if name != "trial"]
        return [
            ({spec_name(name): _plain(run[name].iloc[i]) for name in axes}, int(counts[i]))
            for i in np.flatnonzero(counts > ran)
        ]

    def _doubts(
        self, run: pd.DataFrame, standard: Standard, best: Candidate | None, confirmable: bool
    ) -> list[str]:
        """What might do better than the answer, and how to find out."""
        won, ran = run["successes"].to_numpy(), run["trials"].to_numpy()
        undecided = run[1 - exact_lower_limit(ran - won, ran, LEVEL) >= self.goal]
        if best:
            undecided = undecided[undecided["_measurements"] < best.measurements]
        if len(undecided):
            promising = undecided[undecided["rate"] > self.goal]
            row = promising.iloc[0] if len(promising) else undecided.loc[undecided["rate"].idxmax()]
            lead = "Cheaper, but with too few trials to tell" if best else "Too few trials to tell"
            found = f"{lead}: {_count(len(undecided))}, such as {self._candidate(row)}."
            return [found, self._next(row, standard, best, confirmable)]
        if best:
            return []
        closest = self._candidate(run.loc[run["rate"].idxmax()])
        nearest = f" The closest is {closest}." if closest.successes else ""
        return [
            f"No design that was run meets the goal.{nearest}",
            "Next: add larger r and c, or other solvers, to the spec and run it again.",
        ]

    def _next(
        self, row: pd.Series, standard: Standard, best: Candidate | None, confirmable: bool
    ) -> str:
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
        needed = (
            standard.trials_needed(row["rate"], planned=True) if row["rate"] > self.goal else None
        )
        if needed is None or needed <= row["trials"]:
            return text
        # An adaptive campaign would stop the cell again at the same count.
        adaptive = "remove precision from the spec and " * standard.adaptive
        return f"{text} Or {adaptive}run {needed:,} trials a cell, enough if that rate holds."

    def _candidate(self, row: pd.Series) -> Candidate:
        skip = {*self.given, *self.idle, "sigma", "trial", *ignored_settings(self.ds, dict(row))}
        skip |= {name for name in _FAMILY if len(labels(self.ds, name)) == 1}
        names = dict.fromkeys(["solver", "r", "c", *sorted(map(str, self.ds.coords))])
        masks = row["_measurements"] / row["M"] if row.get("frame") == "masks" else math.nan
        return Candidate(
            {spec_name(k): _plain(row[k]) for k in names if k not in skip and k in row},
            float(row["_measurements"]),
            float(row["_seconds"]),
            int(row["successes"]),
            int(row["trials"]),
            int(row["failed"]),
            float(row["low"]),
            None if math.isnan(masks) else round(masks),
        )


def _count(candidates: int) -> str:
    return f"{candidates:,} candidate{'s' * (candidates != 1)}"


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
