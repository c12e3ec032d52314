"""How often each 95% interval, and the advice, holds the truth.

The truth is Procedure A's exact rate, or a long campaign from which short ones are drawn, or a
synthetic curve of another shape.
"""

import tempfile
from collections.abc import Callable, Iterable

import numpy as np
import xarray as xr

import analysis
import campaign
from tests.analysis import exact_scenarios as exact
from tests.analysis import scenarios
from tests.analysis.synthetic import covered

TARGET = 0.92
COUNTS = (30, 100, 1500, 10_000)
LONG_RUN = 2000
SIGMAS = [0.01, 0.1, 0.5, 1.0, 2.0, 4.0, 8.0]
#: Further sigmas for the long run alone, between which its breakdown is read off.
FINE = [1.2, 1.4, 1.6, 1.8]


def row(name: str, shares: Iterable[float]) -> None:
    found = list(shares)
    missed = f"  MISSED {TARGET:.0%}" * bool(min(found) < TARGET)
    print(f"{name:48}", *(f"{100 * share:6.1f}" for share in found), missed, flush=True)


def on_exact_rates(repeats: int) -> None:
    print(f"\n{'On the exact rates, by trials a cell':48}", *(f"{n:6}" for n in COUNTS))
    for name, measure in exact.COVERAGE.items():
        times = repeats // 2 if name.startswith("advice") else repeats
        row(name, (measure(times, trials) for trials in COUNTS))


def price_of_advice(repeats: int) -> None:
    rates, cost = (exact.designs()[name].values.ravel() for name in ("rate", "cost"))
    print(f"\nAdvice, where the least N/M that is truly enough is {cost[rates >= 0.9].min():.2f}")
    for trials in (30, 50, 100, 200, 1500):
        for confirm in (False, True):
            campaigns = list(exact.advised(rates, cost, repeats, trials, confirm))
            last = [answers[-1] for answers, _ in campaigns if answers]
            text = f"{len(last) / repeats:.0%} answered"
            if last:
                short = np.sum(rates[last] < exact.GOAL) / repeats
                text += f", {short:.1%} short, median N/M {np.median(cost[last]):.2f}"
            if confirm:
                added = np.array([more for _, more in campaigns])
                text += f"; {np.median(added.sum(axis=1)):,.0f} more trials"
                text += f" of {np.median((added > 0).sum(axis=1)):.0f} designs"
            print(f"{trials:5} trials{', confirmed' * confirm:12} {text}", flush=True)


def on_a_long_run(repeats: int) -> None:
    design = {"M": 12, "r": 3, "c": 8, "noise": "intensity_relative"}
    pair = ["procedure_b_weighted", "procedure_b"]
    with tempfile.TemporaryDirectory() as folder:
        options = {"workers": 1, "dashboard": "127.0.0.1:0"}
        for solvers, sigma in ((pair[1:], SIGMAS + FINE), ([pair[0], "cramer_rao"], [0.1])):
            spec = {"trials": LONG_RUN, "solvers": solvers, "grid": design | {"sigma": sigma}}
            whole = campaign.run(spec, f"{folder}/s.zarr", None, progress=False, **options).load()
    whole = whole[["status", "error", "seconds", "nsr"]].drop_attrs()
    sweep, one = whole.sel(solver="procedure_b").squeeze(), whole.sel(sigma=0.1).squeeze()
    missed = (sweep["error"] >= 0.5).mean("trial")
    breakdown = np.exp(np.interp(0.5, missed, np.log(missed["sigma"])))
    sweep, plain = sweep.sel(sigma=SIGMAS), one.sel(solver="procedure_b")

    def comparison(ds: xr.Dataset) -> xr.Dataset:
        return analysis.compare_solvers(ds, pair[0], pair[1], 0.06)

    # The trials that each needs, the reduction, and its estimate with the prefix of its limits.
    cases: dict[str, tuple[xr.Dataset, Callable[[xr.Dataset], xr.Dataset], str, str]] = {
        "median error": (plain, analysis.quantiles, "value", ""),
        "90% quantile of the error": (plain, lambda ds: analysis.quantiles(ds, q=0.9), "value", ""),
        "median of the theorem's constant": (plain, analysis.theorem_constant, "median", ""),
        "slope against sigma": (sweep, analysis.noise_slope, "slope", ""),
        "breakdown": (sweep, analysis.breakdown, "threshold", ""),
        "ratio to the bound": (one.drop_sel(solver=pair[0]), analysis.bound_ratio, "ratio", ""),
        "paired ratio of errors": (one, comparison, "error_ratio", "error_"),
        "paired ratio of times": (one, comparison, "seconds_ratio", "seconds_"),
        "paired difference in success": (one, comparison, "rate_difference", "rate_"),
    }
    counts = COUNTS[:3]
    print(f"\n{f'Drawn from a campaign of {LONG_RUN:,} trials':48}", *(f"{n:6}" for n in counts))
    for name, (ds, reduce, value, prefix) in cases.items():
        truth = breakdown if name == "breakdown" else reduce(ds)[value].item()
        draws = (np.random.default_rng(n).integers(LONG_RUN, size=(repeats, n)) for n in counts)
        short = (
            ds.drop_vars("trial").isel(trial=xr.Variable(("copy", "trial"), picks))
            for picks in draws
        )
        row(name, (covered(reduce(each), truth, prefix) for each in short))


def on_other_shapes(repeats: int) -> None:
    print(f"\n{'On synthetic data':48}", *(f"{n:6}" for n in (30, 300)))
    for name, measure in scenarios.COVERAGE.items():
        row(name, (measure(repeats, trials) for trials in (30, 300)))


def table(repeats: int) -> None:
    print(f"Coverage in %, of {repeats:,} campaigns (half as many for advice); target {TARGET:.0%}")
    on_a_long_run(repeats)
    on_exact_rates(repeats)
    price_of_advice(repeats // 10)
    on_other_shapes(repeats)
