"""Each claim of the paper's section 4 as a test on the data.

The paper's words are not numbers, so each claim states the reading of them that it tests.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from analysis.grid import labels
from analysis.reductions.rates import least_redundancy, mean_of, quantiles, success_rate
from analysis.reductions.stability import compare_solvers
from analysis.reductions.theory import cheapest_critical_design, critical_degree
from analysis.reductions.transition import distance_from_theory, width_scaling
from analysis.report.tables import number, with_interval

VERDICTS = ("holds", "holds in part", "does not hold", "not measured")
HOLDS, PARTLY, FAILS, UNKNOWN = VERDICTS
RULE = (
    "The third column is this report's reading of the paper's words. A claim that is tested at "
    "each M holds if it passes at nine in ten of them, and does not hold if it passes at one in "
    "ten or fewer. Ratios are geometric means over the same instances. Times are those of this "
    "implementation on this machine, so they can differ from the paper's without faulting it."
)


@dataclass(frozen=True)
class Claim:
    claim: str
    measured: str
    holds_if: str
    verdict: str


def noiseless_claims(ds: xr.Dataset, fit: xr.Dataset) -> Iterator[Claim]:
    """Section 4.1, from Procedure A's trials and their fit along c."""
    rates = success_rate(ds)
    size = labels(ds, "M")[-1]

    top = rates["rate"].sel(M=size)
    above = ds["c"] > xr.apply_ufunc(critical_degree, ds["r"])
    agree, run = int(((top > 0.5) == above).where(top.notnull()).sum()), int(top.count())
    off = distance_from_theory(fit)["distance"].sel(M=size)
    distance = f"; fitted thresholds lie {_mean(abs(off))} from it on average" * bool(off.count())
    yield _claim(
        "Success has a phase transition at the curve c = r log(r/(r − 1)).",
        f"At M = {size}, the curve tells whether most trials succeed in {agree} of {run} cells"
        f"{distance}.",
        "it is right in 90% of the cells at the largest M",
        agree >= 0.9 * run if run else None,
    )

    scaling = width_scaling(fit)
    weight = (2 / (scaling["high"] - scaling["low"])) ** 2
    exponent = half = math.nan
    if weight.count():
        exponent = float((scaling["exponent"] * weight).sum() / weight.sum())
        half = float(weight.sum()) ** -0.5
    yield _claim(
        "The proportion of good estimates goes to 0 or 1 as M grows.",
        f"The transition's width goes as M to the power "
        f"{with_interval(exponent, exponent - half, exponent + half)}, pooled over r.",
        "the interval is below 0",
        # An interval that has both no narrowing and half of the expected -0.5 decides nothing.
        exponent + half < 0 if exponent + half < 0 or exponent - half > -0.25 else None,
    )

    good = int(rates["successes"].sum())
    attempted = int((rates["trials"] - rates["unrecoverable"]).sum())
    yield _claim(
        "A component of M vertices essentially decides success; the rest is round-off.",
        f"{good:,} of the {attempted:,} trials not declined for want of one succeeded.",
        "99% of them do",
        good >= 0.99 * attempted if attempted else None,
    )
    # Each of the r M intensities is exponential, with a mean of about 1/M.
    deleting = float((rates["trials"] * -np.expm1(-1e-4 * ds["r"] * ds["M"] ** 2)).sum())
    yield Claim(
        "Only 4 of 12,870 trials deleted a vertex for an intensity under 1e-4.",
        "Procedure A's tolerance here is relative and far smaller. By calculation, the paper's "
        f"would delete a vertex in about {float(f'{deleting:.2g}'):,.0f} of these "
        f"{int(rates['trials'].sum()):,} trials.",
        "–",
        UNKNOWN,
    )

    excess = mean_of(ds, "measurements") / ((1 + 1.5 * ds["c"]) * ds["r"] * ds["M"])
    yield _claim(
        "There are about N = (1 + 3c/2) n measurements.",
        f"N is {_mean(excess)} times that, on average over the cells.",
        "it is within 5%",
        abs(float(excess.mean()) - 1) <= 0.05 if excess.count() else None,
    )

    redundancy, r, _ = cheapest_critical_design()
    least = least_redundancy(ds, 0.5).sel(M=size).squeeze()
    value = float(least["redundancy"])
    close = abs(value / 5.02 - 1) <= 0.1
    found = (
        f"the least N/M with half of the trials successful is {number(value)}, at "
        f"r = {float(least['r']):g}, c = {float(least['c']):g}"
    )
    yield _claim(
        "The least redundancy N/M is about 5.02, at r = 1.28.",
        f"The curve's minimum is {redundancy:.3f}, at r = {r:.3f}. At M = {size}, "
        f"{'no cell has half of its trials successful' if math.isnan(value) else found}.",
        "the measured N/M is within 10%",
        close if close or run == top.size else None,  # A cell yet to run may be the cheapest.
    )


def oracle_claims(ds: xr.Dataset) -> Iterator[Claim]:
    """Section 4.2, on Procedure B and the phase oracles."""
    for prefix, part in _by_noise(ds):
        vertices = compare_solvers(part, "procedure_b", "oracle_vertices")
        everything = compare_solvers(part, "procedure_b", "oracle_all")
        yield _at_each_size(
            f"{prefix}Procedure B's error is similar to that of least squares with the vertices' "
            "true phases.",
            "Procedure B's error over the oracle's",
            vertices["error_ratio"],
            low=0.67,
            high=1.5,
        )
        yield _at_each_size(
            f"{prefix}Least squares with all the true phases has a much smaller error.",
            "Procedure B's error over the oracle's",
            everything["error_ratio"],
            low=2,
        )
        yield _at_each_size(
            f"{prefix}Procedure B is slower than the phase oracles.",
            "Procedure B's time over the slower oracle's",
            vertices["seconds_ratio"].clip(max=everything["seconds_ratio"]),
            low=1,
        )
        yield _at_each_size(
            f"{prefix}Procedure B takes less than one second.",
            "Its longest time in seconds",
            quantiles(part.sel(solver="procedure_b"), "seconds", 1.0)["value"],
            high=1,
        )
        yield _pruning_claim(prefix, part.sel(solver="procedure_b"))


def projection_claims(ds: xr.Dataset) -> Iterator[Claim]:
    """Section 4.2, on Procedure B and alternating projections, under each noise model."""
    for prefix, part in _by_noise(ds):
        pair = compare_solvers(part, "alternating_projections", "procedure_b")
        ratio = "Their error over Procedure B's"
        yield _at_each_size(
            f"{prefix}Alternating projections consistently beat Procedure B's estimate.",
            ratio,
            pair["error_ratio"],
            high=1,
        )
        yield _at_each_size(
            f"{prefix}The difference in error is slight.", ratio, pair["error_ratio"], 0.5, 2
        )
        yield _at_each_size(
            f"{prefix}On the vertices alone, alternating projections stall at an error of order 1.",
            "Their median error",
            quantiles(part.sel(solver="alternating_projections_vertices"))["value"],
            low=0.5,
            high=5,
        )
        yield _at_each_size(
            f"{prefix}Alternating projections take a lot longer than Procedure B.",
            "Their time over Procedure B's",
            pair["seconds_ratio"],
            low=2,
        )


def _pruning_claim(prefix: str, ds: xr.Dataset) -> Claim:
    measured = "The store records the gap only after pruning for connectivity, which enforces it."
    if "spectral_gap" in ds:
        gaps = quantiles(ds, "spectral_gap", 0.0)["value"]
        if (gaps := gaps.where(np.isfinite(gaps))).count():
            measured += f" The least is {number(float(gaps.min()))}."
    text = f"{prefix}The largest surviving component always had a spectral gap over τ = 0.1."
    return Claim(text, measured, "–", UNKNOWN)


def _by_noise(ds: xr.Dataset) -> Iterator[tuple[str, xr.Dataset]]:
    for noise in labels(ds, "noise"):
        yield f"With {noise} noise: " * (ds.sizes["noise"] > 1), ds.sel(noise=noise)


def _claim(text: str, measured: str, rule: str, passed: bool | None) -> Claim:
    if passed is None:
        return Claim(text, "Too few trials.", rule, UNKNOWN)
    return Claim(text, measured, rule, HOLDS if passed else FAILS)


def _at_each_size(
    text: str, quantity: str, values: xr.DataArray, low: float = 0, high: float = math.inf
) -> Claim:
    """A claim that a quantity lies between `low` and `high` at every M."""
    limits = [f"over {low:g}"] * (low > 0) + [f"under {high:g}"] * (high < math.inf)
    rule = f"it is {' and '.join(limits)}"
    known = values.values[~np.isnan(values.values)]
    if not len(known):
        return _claim(text, "", rule, None)
    passed = int(((known >= low) & (known < high)).sum())
    verdict = PARTLY
    if 10 * passed >= 9 * len(known):
        verdict = HOLDS
    elif 10 * passed <= len(known):
        verdict = FAILS
    measured = (
        f"{quantity} is {number(known.min())} to {number(known.max())}, and passes at "
        f"{passed} of {len(known)} values of M."
    )
    return Claim(text, measured, rule, verdict)


def _mean(values: xr.DataArray) -> str:
    return number(float(values.mean())) if values.count() else "–"
