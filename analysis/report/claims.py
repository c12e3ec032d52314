"""Each claim of the paper's section 4 as a test on the data, with its verdict.

The paper states its claims in words. So each test gives the rule, in numbers, by which it reads
them. The numbers of a rule stand in the code beside its text, which the report prints.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import stats

from analysis.grid import Array, axis_values
from analysis.reductions.exact import exact_rate_applies, exact_success_rate, goodness_of_fit
from analysis.reductions.giant_component import (
    cheapest_critical_design,
    critical_degree,
    nominal_redundancy,
)
from analysis.reductions.rates import least_redundancy, mean_of, quantiles, success_rate
from analysis.reductions.stability import compare_solvers
from analysis.reductions.transition import width_scaling
from analysis.report.tables import number, with_interval
from tasks.results import DEFAULT_THRESHOLD, NOT_RUN

VERDICTS = ("holds", "holds in part", "does not hold", "not measured")
HOLDS, PARTLY, FAILS, UNKNOWN = VERDICTS
_PAPER_MODEL_LABEL = "as in the paper"
_OTHER_MODEL_LABEL = "our reading, not the paper's model"
VERDICT_RULE_TEXT = (
    "The column \"holds if\" is this report's reading of the paper's words. A claim that is tested "
    "at each M holds if it meets the rule at nine in ten of them, and does not hold if at one in "
    "ten or fewer. Ratios are geometric means over the same instances. Times are those of this "
    "implementation on this machine, so they can differ from the paper's without faulting it."
)


@dataclass(frozen=True)
class Claim:
    """A claim of the paper with its verdict. The fields are the columns of claims.csv."""

    claim: str
    model: str
    measured: str
    holds_if: str
    verdict: str

    @property
    def is_of_the_papers_model(self) -> bool:
        """Whether the trials behind the verdict assumed what the paper prints."""
        return self.model.endswith(_PAPER_MODEL_LABEL)


@dataclass(frozen=True)
class AssumedModel:
    """What the trials behind a verdict assumed. Only the paper's own model can contradict it."""

    name: str
    is_paper_model: bool

    def __str__(self) -> str:
        return f"{self.name}: {_PAPER_MODEL_LABEL if self.is_paper_model else _OTHER_MODEL_LABEL}"

    def judge(self, text: str, measured: str, rule: str, passed: bool | None) -> Claim:
        """A claim with its verdict. `passed` is None if the trials are too few to decide it."""
        if passed is None:
            return self.unknown(text, "Too few trials.", rule)
        return Claim(text, str(self), measured, rule, HOLDS if passed else FAILS)

    def unknown(self, text: str, why: str, rule: str) -> Claim:
        """A claim that was not measured, with the reason in place of a measurement."""
        return Claim(text, str(self), why, rule, UNKNOWN)

    def at_each_size(
        self, text: str, quantity: str, values: xr.DataArray, low: float = 0, high: float = math.inf
    ) -> Claim:
        """A claim that a quantity lies between `low` and `high` at every M."""
        limits = []
        if low > 0:
            limits.append(f"over {low:g}")
        if high < math.inf:
            limits.append(f"under {high:g}")
        rule = f"it is {' and '.join(limits)}"
        known = values.values[~np.isnan(values.values)]
        if not len(known):
            return self.judge(text, "", rule, None)
        passed = int(((known >= low) & (known < high)).sum())
        verdict = PARTLY
        if 10 * passed >= 9 * len(known):
            verdict = HOLDS
        elif 10 * passed <= len(known):
            verdict = FAILS
        measured = (
            f"{quantity} is {number(known.min())} to {number(known.max())}, and meets the rule at "
            f"{passed} of {len(known)} values of M."
        )
        return Claim(text, str(self), measured, rule, verdict)


_NOISELESS = AssumedModel("no noise", is_paper_model=True)
#: What the paper prints: its noise level, the size of its noiseless experiment, how many of those
#: trials deleted a vertex and under what intensity, and the least N/M with its r.
_PAPERS_SIGMA = 0.4
_PAPERS_TRIALS = 12_870
_PAPERS_DELETIONS = 4
_PAPERS_CUTOFF = 1e-4
_PAPERS_REDUNDANCY = 5.02
_PAPERS_BEST_R = 1.28
#: A true claim fails a statistical rule by chance with this probability.
_SIGNIFICANCE = 0.001
#: The least variance of the total number of successes with which the transition can be said to
#: hold. With fewer trials near the transition, a wrong curve would fit as well.
_MIN_VARIANCE = 100
#: Half of the expected exponent of the width, -0.5. An interval that holds both this and 0 decides
#: nothing.
_HALF_EXPECTED_EXPONENT = -0.25
_NAMES = {"procedure_b": "Procedure B", "alternating_projections": "alternating projections"}
_NOT_RECORDED = "The store does not record it. campaign reproduce measures it, as {}."


def noiseless_claims(ds: xr.Dataset, fit: xr.Dataset) -> Iterator[Claim]:
    """Section 4.1, from Procedure A's trials and their fit along c."""
    rates = success_rate(ds, DEFAULT_THRESHOLD)
    yield _transition_claim(ds, rates)
    yield _narrowing_claim(fit)

    good = int(rates["successes"].sum())
    attempted = int((rates["trials"] - rates["unrecoverable"]).sum())
    yield _NOISELESS.judge(
        "A component of M vertices essentially decides success; the rest is round-off.",
        f"Of the {attempted:,} trials with such a component, {good:,} succeeded.",
        "99% of them do",
        good >= 0.99 * attempted if attempted else None,
    )
    yield from _deletion_claims(ds)

    excess = mean_of(ds, "measurements") / (nominal_redundancy(ds["r"], ds["c"]) * ds["M"])
    mean = float(excess.mean()) if excess.count() else math.nan
    yield _NOISELESS.judge(
        "There are about N = (1 + 3c/2) n measurements.",
        f"N is {number(mean)} times that, on average over the cells.",
        "it is within 5%",
        abs(mean - 1) <= 0.05 if excess.count() else None,
    )
    yield _redundancy_claim(ds, rates)


def _transition_claim(ds: xr.Dataset, rates: xr.Dataset) -> Claim:
    """The trials follow the exact rates, and those converge to the critical curve as M grows."""
    text = "Success has a phase transition at the curve c = r log(r/(r − 1))."
    rule = (
        f"the trials fit the exact rates (p over {_SIGNIFICANCE:g}), and at M = 1024 those cross "
        "50% within 1% of the curve"
    )
    if not exact_rate_applies(ds).all():
        return _NOISELESS.unknown(text, "These trials are not of the paper's design.", rule)
    exact = exact_success_rate(ds["M"], ds["r"], ds["c"])

    def by_size(values: xr.DataArray) -> Array:
        """The values shaped (M, cell)."""
        full = values.variable.set_dims(rates["trials"].sizes)
        return full.transpose("M", ...).values.reshape(ds.sizes["M"], -1)

    successes = by_size(rates["successes"])
    trials = by_size(rates["trials"])
    exact_rates = by_size(exact)
    p_value = goodness_of_fit(successes, trials, exact_rates)
    expected = np.nansum(trials * exact_rates)
    converges = all(_crosses_near(r, float(critical_degree(r))) for r in (1.25, 2, 4))
    measured = (
        f"{successes.sum():,} trials succeeded, where the exact chance of a component of M "
        f"vertices predicts {expected:,.0f}. Cell by cell, p = {p_value:.2g}. At M = 1024 and "
        f"r = 1.25, 2 and 4, that chance {'crosses' if converges else 'does not cross'} 50% within "
        "1% of the curve."
    )
    passed = converges and p_value > _SIGNIFICANCE
    if passed and np.nansum(trials * exact_rates * (1 - exact_rates)) < _MIN_VARIANCE:
        return _NOISELESS.judge(text, measured, rule, passed=None)
    return _NOISELESS.judge(text, measured, rule, passed)


@functools.cache
def _crosses_near(r: float, c: float) -> bool:
    """Whether the exact rate at M = 1024 crosses 50% within 1% of this degree."""
    under, over = exact_success_rate(1024, r, [0.99 * c, 1.01 * c])
    return bool(under < 0.5 < over)


def _narrowing_claim(fit: xr.Dataset) -> Claim:
    """The transition narrows as M grows. The exponents at each r are pooled by their precision."""
    scaling = width_scaling(fit)
    weight = (2 / (scaling["high"] - scaling["low"])) ** 2
    exponent = half_width = math.nan
    if weight.count():
        exponent = float((scaling["exponent"] * weight).sum() / weight.sum())
        half_width = float(weight.sum()) ** -0.5
    passed = None
    if exponent + half_width < 0:
        passed = True
    elif exponent - half_width > _HALF_EXPECTED_EXPONENT:
        passed = False
    return _NOISELESS.judge(
        "The proportion of good estimates goes to 0 or 1 as M grows.",
        f"The transition's width goes as M to the power "
        f"{with_interval(exponent, exponent - half_width, exponent + half_width)}, pooled over r.",
        "the interval is below 0",
        passed,
    )


def _deletion_claims(ds: xr.Dataset) -> Iterator[Claim]:
    """Few trials have a faint vertex. This is tested on the paper's scale, and on another.

    On the other, x and the vectors have unit variance, so the intensities are M**2 times as large.
    """
    text = f"Only 4 of {_PAPERS_TRIALS:,} trials deleted a vertex for an intensity under 1e-4."
    rule = f"the two shares differ only by chance (Fisher's p over {_SIGNIFICANCE:g})"
    unit = AssumedModel("no noise, x and φ of unit variance", is_paper_model=False)
    for prefix, model, scale in (("", _NOISELESS, 1), ("At unit variance: ", unit, ds["M"] ** 2)):
        if "faintest_vertex" not in ds:
            yield model.unknown(prefix + text, _NOT_RECORDED.format("faintest_vertex"), rule)
            continue
        faintest = (ds["faintest_vertex"] * scale).where(ds["status"] > NOT_RUN)
        deleting = int((faintest < _PAPERS_CUTOFF).sum())
        trials = int(faintest.count())
        ours = [deleting, trials - deleting]
        papers = [_PAPERS_DELETIONS, _PAPERS_TRIALS - _PAPERS_DELETIONS]
        passed = stats.fisher_exact([ours, papers]).pvalue > _SIGNIFICANCE
        measured = f"There is such a vertex in {deleting:,} of {trials:,} trials."
        if model.is_paper_model and not passed:
            measured += " It is tried again below, at unit variance."
        # With under a tenth of the paper's trials, agreement says too little.
        is_decided = not passed or 10 * trials >= _PAPERS_TRIALS
        yield model.judge(
            prefix + text,
            measured,
            rule,
            passed if is_decided else None,
        )


def _redundancy_claim(ds: xr.Dataset, rates: xr.Dataset) -> Claim:
    """The cheapest design that succeeds half of the time, at the largest M, is the paper's."""
    size = axis_values(ds, "M")[-1]
    lowest, best_r, _ = cheapest_critical_design()
    least = least_redundancy(ds.sel(M=size), 0.5, DEFAULT_THRESHOLD).squeeze()
    value, r, c = (float(least[name]) for name in ("redundancy", "r", "c"))
    is_near = abs(value / _PAPERS_REDUNDANCY - 1) <= 0.1 and abs(r - _PAPERS_BEST_R) <= 0.25
    # A cell that has not run may be the cheapest.
    is_decided = bool(rates["trials"].sel(M=size).all())
    found = (
        "no cell has half of its trials successful"
        if math.isnan(value)
        else f"the least N/M with half of the trials successful is {number(value)}, at "
        f"r = {r:g}, c = {c:g}"
    )
    return _NOISELESS.judge(
        "The least redundancy N/M is about 5.02, at r = 1.28.",
        f"The curve's minimum is {lowest:.3f}, at r = {best_r:.3f}. At M = {size}, {found}.",
        "the measured N/M is within 10%, and its r within 0.25, the paper's step",
        is_near if is_decided else None,
    )


def oracle_claims(ds: xr.Dataset) -> Iterator[Claim]:
    """Section 4.2, on Procedure B and the phase oracles."""
    for prefix, model, part in _by_noise(ds, "field"):
        vertices = compare_solvers(part, "procedure_b", "oracle_vertices", DEFAULT_THRESHOLD)
        everything = compare_solvers(part, "procedure_b", "oracle_all", DEFAULT_THRESHOLD)
        yield model.at_each_size(
            f"{prefix}Procedure B's error is similar to that of least squares with the vertices' "
            "true phases.",
            "Procedure B's error over the oracle's",
            vertices["error_ratio"],
            low=0.67,
            high=1.5,
        )
        yield model.at_each_size(
            f"{prefix}Least squares with all the true phases has a much smaller error.",
            "Procedure B's error over the oracle's",
            everything["error_ratio"],
            low=2,
        )
        yield model.at_each_size(
            f"{prefix}Procedure B is slower than the phase oracles.",
            "Procedure B's time over the slower oracle's",
            vertices["seconds_ratio"].clip(max=everything["seconds_ratio"]),
            low=1,
        )
        yield model.at_each_size(
            f"{prefix}Procedure B takes less than one second.",
            "Its longest time in seconds",
            quantiles(part.sel(solver="procedure_b"), "seconds", 1.0)["value"],
            high=1,
        )
        yield _pruning_claim(prefix, model, part.sel(solver="procedure_b"))


def projection_claims(ds: xr.Dataset) -> Iterator[Claim]:
    """Section 4.2, on Procedure B and alternating projections, under each noise model."""
    for prefix, model, part in _by_noise(ds, "intensity"):
        pair = compare_solvers(part, "alternating_projections", "procedure_b", DEFAULT_THRESHOLD)
        ratio = "Their error over Procedure B's"
        yield model.at_each_size(
            f"{prefix}Alternating projections consistently beat Procedure B's estimate.",
            ratio,
            pair["error_ratio"],
            high=1,
        )
        yield model.at_each_size(
            f"{prefix}The difference in error is slight.",
            ratio,
            pair["error_ratio"],
            low=0.5,
            high=2,
        )
        yield model.at_each_size(
            f"{prefix}On the vertices alone, alternating projections stall at an error of order 1.",
            "Their median error",
            quantiles(part.sel(solver="alternating_projections_vertices"))["value"],
            low=0.5,
            high=5,
        )
        yield model.at_each_size(
            f"{prefix}Alternating projections take a lot longer than Procedure B.",
            "Their time over Procedure B's",
            pair["seconds_ratio"],
            low=2,
        )


def large_error_warnings(ds: xr.Dataset) -> Iterator[str]:
    """A warning for each noise model under which a solver is worse than answering zero."""
    for _, model, part in _by_noise(ds, "intensity"):
        medians = quantiles(part)["value"].transpose("solver", "M")
        found = []
        for solver, name in _NAMES.items():
            sizes = part["M"].values[(medians.sel(solver=solver) > 1).values].tolist()
            if sizes:
                count = f"{len(sizes)} of {part.sizes['M']}"
                found.append(f"{name} at {count} values of M, from M = {sizes[0]}")
        if found:
            aside = "which is what the paper prints, " if model.is_paper_model else ""
            worst = number(float(medians.sel(solver=list(_NAMES)).max()))
            yield (
                f"Under {model.name}, {aside}the "
                "median error is over 1, which is worse than answering zero: for "
                f"{' and for '.join(found)}. It reaches {worst}. Verdicts on this model compare "
                "estimates that the noise has partly swamped."
            )


def _pruning_claim(prefix: str, model: AssumedModel, ds: xr.Dataset) -> Claim:
    """The spectral gap is over the paper's tau before any pruning for connectivity."""
    text = f"{prefix}The largest surviving component always had a spectral gap over τ = 0.1."
    rule = "it has in every trial, before any pruning for connectivity"
    if "unpruned_gap" not in ds:
        return model.unknown(text, _NOT_RECORDED.format("unpruned_gap"), rule)
    gaps = ds["unpruned_gap"].where(ds["status"] > NOT_RUN).values
    gaps = gaps[~np.isnan(gaps)]
    over = int((gaps > 0.1).sum())
    least = number(float(gaps.min(initial=np.inf)))
    measured = f"It is over 0.1 in {over:,} of {len(gaps):,} trials. The least is {least}."
    return model.judge(text, measured, rule, over == len(gaps) if len(gaps) else None)


def _by_noise(ds: xr.Dataset, printed: str) -> Iterator[tuple[str, AssumedModel, xr.Dataset]]:
    """For each noise model: a prefix for its claims, its `AssumedModel`, and its trials.

    The paper's own model is the one named `printed`, at the paper's sigma.
    """
    sigmas = axis_values(ds, "sigma")
    for noise in axis_values(ds, "noise"):
        name = ", ".join([f"{noise} noise", *(f"σ = {sigma:g}" for sigma in sigmas)])
        model = AssumedModel(
            name, is_paper_model=noise == printed and set(sigmas) <= {_PAPERS_SIGMA}
        )
        prefix = f"With {noise} noise: " if ds.sizes["noise"] > 1 else ""
        yield prefix, model, ds.sel(noise=noise)
