"""Each claim of the paper's section 4 as a test on the data.

The paper's words are not numbers, so each claim states the reading of them that it tests.
"""

import math
from collections.abc import Iterator

import numpy as np
import xarray as xr
from scipy import stats

from analysis.grid import labels
from analysis.reductions.exact import agreement, exact_applies, exact_success_rate
from analysis.reductions.rates import least_redundancy, mean_of, quantiles, success_rate
from analysis.reductions.stability import compare_solvers
from analysis.reductions.theory import cheapest_critical_design, critical_degree
from analysis.reductions.transition import width_scaling
from analysis.report.tables import number, with_interval
from analysis.report.verdicts import Claim, Model

_NOISELESS = Model("no noise", papers=True)
_PAPERS_SIGMA, _PAPERS_TRIALS = 0.4, 12_870
#: A true claim fails a statistical rule by chance once in this many reports.
_ODDS = 1000
_NAMES = {"procedure_b": "Procedure B", "alternating_projections": "alternating projections"}
_NOT_PROBED = "The store does not record it. campaign reproduce measures it, as {}."


def noiseless_claims(ds: xr.Dataset, fit: xr.Dataset) -> Iterator[Claim]:
    """Section 4.1, from Procedure A's trials and their fit along c."""
    rates = success_rate(ds)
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

    excess = mean_of(ds, "measurements") / ((1 + 1.5 * ds["c"]) * ds["r"] * ds["M"])
    mean = float(excess.mean()) if excess.count() else math.nan
    yield _NOISELESS.judge(
        "There are about N = (1 + 3c/2) n measurements.",
        f"N is {number(mean)} times that, on average over the cells.",
        "it is within 5%",
        abs(mean - 1) <= 0.05 if excess.count() else None,
    )
    yield _redundancy_claim(ds, rates)


def _transition_claim(ds: xr.Dataset, rates: xr.Dataset) -> Claim:
    """The trials follow the exact rates, and those close in on the curve."""
    text = "Success has a phase transition at the curve c = r log(r/(r − 1))."
    rule = (
        f"the trials fit the exact rates (p over {1 / _ODDS:g}), and at M = 1024 those cross 50% "
        "within 1% of the curve"
    )
    if not exact_applies(ds).all():
        return _NOISELESS.unknown(text, "These trials are not of the paper's design.", rule)
    exact = exact_success_rate(ds["M"], ds["r"], ds["c"])
    cells = (rates["successes"], rates["trials"], exact.broadcast_like(rates["trials"]))
    won, ran, exact = (v.transpose("M", ...).values.reshape(ds.sizes["M"], -1) for v in cells)
    chance, expected = agreement(won, ran, exact), np.nansum(ran * exact)
    r = np.array([[1.25], [2], [4]])
    under, over = exact_success_rate(1024, r, critical_degree(r) * [0.99, 1.01]).T
    closes = bool(np.all((under < 0.5) & (over > 0.5)))
    measured = (
        f"{won.sum():,} trials succeeded, where the exact chance of a component of M vertices "
        f"predicts {expected:,.0f}. Cell by cell, p = {chance:.2g}. At M = 1024 and r = 1.25, 2 "
        f"and 4, that chance {'crosses' if closes else 'does not cross'} 50% within 1% of the "
        "curve."
    )
    passed = closes and chance > 1 / _ODDS
    # With few trials near the transition, a wrong curve would fit as well.
    telling = np.nansum(ran * exact * (1 - exact)) >= 100
    return _NOISELESS.judge(text, measured, rule, passed if telling or not passed else None)


def _narrowing_claim(fit: xr.Dataset) -> Claim:
    scaling = width_scaling(fit)
    weight = (2 / (scaling["high"] - scaling["low"])) ** 2
    exponent = half = math.nan
    if weight.count():
        exponent = float((scaling["exponent"] * weight).sum() / weight.sum())
        half = float(weight.sum()) ** -0.5
    return _NOISELESS.judge(
        "The proportion of good estimates goes to 0 or 1 as M grows.",
        f"The transition's width goes as M to the power "
        f"{with_interval(exponent, exponent - half, exponent + half)}, pooled over r.",
        "the interval is below 0",
        # An interval that has both no narrowing and half of the expected -0.5 decides nothing.
        exponent + half < 0 if exponent + half < 0 or exponent - half > -0.25 else None,
    )


def _deletion_claims(ds: xr.Dataset) -> Iterator[Claim]:
    """As printed, and on x and vectors of unit variance, whose intensities are M**2 as large."""
    text = f"Only 4 of {_PAPERS_TRIALS:,} trials deleted a vertex for an intensity under 1e-4."
    rule = f"the two shares differ only by chance (Fisher's p over {1 / _ODDS:g})"
    unit = Model("no noise, x and φ of unit variance", papers=False)
    for prefix, model, scale in (("", _NOISELESS, 1), ("At unit variance: ", unit, ds["M"] ** 2)):
        if "faintest_vertex" not in ds:
            yield model.unknown(prefix + text, _NOT_PROBED.format("faintest_vertex"), rule)
            continue
        faintest = (ds["faintest_vertex"] * scale).where(ds["status"] > 0)
        deleting, trials = int((faintest < 1e-4).sum()), int(faintest.count())
        table = [[deleting, trials - deleting], [4, _PAPERS_TRIALS - 4]]
        passed = stats.fisher_exact(table).pvalue > 1 / _ODDS
        other = " It is tried again below, at unit variance." * (model.papers and not passed)
        yield model.judge(
            prefix + text,
            f"There is such a vertex in {deleting:,} of {trials:,} trials.{other}",
            rule,
            passed if 10 * trials >= _PAPERS_TRIALS or not passed else None,
        )


def _redundancy_claim(ds: xr.Dataset, rates: xr.Dataset) -> Claim:
    size = labels(ds, "M")[-1]
    lowest, best_r, _ = cheapest_critical_design()
    least = least_redundancy(ds.sel(M=size), 0.5).squeeze()
    value, r, c = (float(least[name]) for name in ("redundancy", "r", "c"))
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
        # A cell yet to run may be the cheapest.
        abs(value / 5.02 - 1) <= 0.1 and abs(r - 1.28) <= 0.25
        if rates["trials"].sel(M=size).all()
        else None,
    )


def oracle_claims(ds: xr.Dataset) -> Iterator[Claim]:
    """Section 4.2, on Procedure B and the phase oracles."""
    for prefix, model, part in _by_noise(ds, "field"):
        vertices = compare_solvers(part, "procedure_b", "oracle_vertices")
        everything = compare_solvers(part, "procedure_b", "oracle_all")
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
        pair = compare_solvers(part, "alternating_projections", "procedure_b")
        ratio = "Their error over Procedure B's"
        yield model.at_each_size(
            f"{prefix}Alternating projections consistently beat Procedure B's estimate.",
            ratio,
            pair["error_ratio"],
            high=1,
        )
        yield model.at_each_size(
            f"{prefix}The difference in error is slight.", ratio, pair["error_ratio"], 0.5, 2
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


def swamped(ds: xr.Dataset) -> Iterator[str]:
    """A warning for each noise model under which Procedure B is worse than answering zero."""
    for _, model, part in _by_noise(ds, "intensity"):
        medians = quantiles(part)["value"].transpose("solver", "M")
        found = [
            f"{name} at {len(over)} of {part.sizes['M']} values of M, from M = {over[0]}"
            for solver, name in _NAMES.items()
            if (over := labels(part.isel(M=(medians.sel(solver=solver) > 1).values), "M"))
        ]
        if found:
            worst = number(float(medians.sel(solver=list(_NAMES)).max()))
            yield (
                f"Under {model.name}, {'which is what the paper prints, ' * model.papers}the "
                "median error is over 1, which is worse than answering zero: for "
                f"{' and for '.join(found)}. It reaches {worst}. Verdicts on this model compare "
                "estimates that the noise has partly swamped."
            )


def _pruning_claim(prefix: str, model: Model, ds: xr.Dataset) -> Claim:
    text = f"{prefix}The largest surviving component always had a spectral gap over τ = 0.1."
    rule = "it has in every trial, before any pruning for connectivity"
    if "unpruned_gap" not in ds:
        return model.unknown(text, _NOT_PROBED.format("unpruned_gap"), rule)
    gaps = ds["unpruned_gap"].where(ds["status"] > 0).values
    gaps = gaps[~np.isnan(gaps)]
    over, least = int((gaps > 0.1).sum()), number(float(gaps.min(initial=np.inf)))
    measured = f"It is over 0.1 in {over:,} of {len(gaps):,} trials. The least is {least}."
    return model.judge(text, measured, rule, over == len(gaps) if len(gaps) else None)


def _by_noise(ds: xr.Dataset, printed: str) -> Iterator[tuple[str, Model, xr.Dataset]]:
    """Each noise model's trials. The paper's is the `printed` one, at its own sigma."""
    sigmas = labels(ds, "sigma")
    for noise in labels(ds, "noise"):
        name = ", ".join([f"{noise} noise", *(f"σ = {sigma:g}" for sigma in sigmas)])
        model = Model(name, papers=noise == printed and set(sigmas) <= {_PAPERS_SIGMA})
        yield f"With {noise} noise: " * (ds.sizes["noise"] > 1), model, ds.sel(noise=noise)
