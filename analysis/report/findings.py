"""The findings of a report: each reduction that the store's axes allow, as a table and a CSV."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from analysis.grid import BOUND, contenders, labels, originals, swept
from analysis.reductions import stability
from analysis.reductions.rates import least_redundancy
from analysis.reductions.transition import distance_from_theory, fit_transition, width_scaling
from analysis.report.page import Item
from analysis.report.scope import noisy_part, success_part, transition_axis
from analysis.report.tables import Column, Table, counted, number, publish, tidy

_RELIABLE = 0.9


def findings(ds: xr.Dataset, cells: xr.Dataset, threshold: float, folder: Path) -> list[Item]:
    """Every finding that has at least one value."""
    items: list[Item] = []
    if (part := success_part(ds, cells)) is not None:
        items += _transitions(part, threshold, folder)
        items += _redundancy(part, threshold, folder)
    if (part := noisy_part(ds)) is not None:
        items += _noise(part, folder)
    if len(contenders(ds)) > 1:
        items += _solvers(ds, cells, threshold, folder)
    return [item for item in items if item.table]


def cell_table(cells: xr.Dataset, threshold: float, path: Path, heading: str) -> Item:
    columns: dict[str, Column] = {
        "trials": "trials",
        "success rate": ("rate", "low", "high"),
        "median error": ("median_error", "error_low", "error_high"),
    }
    optional = {"median seconds": "median_seconds", "mean N": "measurements"}
    columns |= {title: name for title, name in optional.items() if name in cells}
    text = f"A trial succeeds if its relative error is under {threshold:g}."
    return Item(heading, text, publish(cells, path, columns))


def threshold_table(fit: xr.Dataset, path: Path) -> Item:
    along = fit.attrs["along"]
    columns: dict[str, Column] = {
        f"{along} at 50%": ("threshold", "low", "high"),
        "width, 10% to 90%": ("width", "width_low", "width_high"),
        "rates reach both": "spanned",
    }
    if along in ("r", "c") and {"r", "c"} & set(fit.coords):
        off = distance_from_theory(fit)
        if off["theory"].notnull().any():
            fit = fit.assign(off.rename(low="distance_low", high="distance_high").data_vars)
            columns["giant-component curve"] = "theory"
            columns["distance from it"] = ("distance", "distance_low", "distance_high")
    return _crossings(f"Threshold along {along}", "", fit, path, columns)


def _crossings(
    heading: str, text: str, fit: xr.Dataset, path: Path, columns: dict[str, Column]
) -> Item:
    states = tidy(fit)["state"].value_counts()
    others = "; ".join(f"{state}: {n:,}" for state, n in states.items() if state != "bracketed")
    text += (
        f"The grid brackets the 50% point on {states.get('bracketed', 0):,} of "
        f"{counted(int(states.sum()), 'curve')}."
    )
    if others:
        text += f" Nothing is extrapolated for the rest ({others})."
    if fit["bracketed"].any():
        return Item(heading, text, publish(fit, path, columns, "threshold"))
    return Item(heading, text, publish(fit, path, {"state": "state"}))


def _transitions(ds: xr.Dataset, threshold: float, folder: Path) -> Iterator[Item]:
    if (along := transition_axis(ds)) is None:
        return
    fit = fit_transition(ds, along, threshold)
    yield threshold_table(fit, folder / "thresholds.csv")
    if along != "M" and "M" in swept(ds):
        columns: dict[str, Column] = {"exponent": ("exponent", "low", "high"), "sizes": "sizes"}
        yield Item(
            "How the transition narrows",
            "The width goes as M to this power, fitted over the sizes M at which it is resolved.",
            publish(width_scaling(fit), folder / "width_scaling.csv", columns, "exponent"),
        )


def _redundancy(ds: xr.Dataset, threshold: float, folder: Path) -> Iterator[Item]:
    if {"r", "c"} & set(swept(ds)) and {"M", "r", "c", "measurements"} <= set(ds.variables):
        least = least_redundancy(ds, _RELIABLE, threshold)
        columns: dict[str, Column] = {"N/M": ("redundancy", "low", "high"), "r": "r", "c": "c"}
        yield Item(
            "Fewest measurements",
            f"The least N/M at which {_RELIABLE:.0%} of trials succeeded. The range runs from the "
            "cheapest design that may reach that rate to the cheapest that surely does.",
            publish(least, folder / "redundancy.csv", columns, "redundancy"),
        )


def _noise(ds: xr.Dataset, folder: Path) -> Iterator[Item]:
    solvers = contenders(ds)
    columns: dict[str, Column]
    if "sigma" in swept(ds):
        columns = {"slope": ("slope", "low", "high"), "from σ": "sigma_min", "to σ": "sigma_max"}
        yield Item(
            "Error against noise",
            "The slope of log error against log σ, before the solver breaks down. At 1 the error "
            "is in proportion to the noise.",
            publish(stability.noise_slope(ds), folder / "slopes.csv", columns, "slope"),
        )
    if not solvers:
        return
    real = ds.sel(solver=solvers)
    if "sigma" in swept(ds):
        text = (
            f"The σ at which half of the trials have an error of {stability.BREAKDOWN_ERROR} or "
            "more. "
        )
        columns = {"σ at breakdown": ("threshold", "low", "high")}
        fit = stability.breakdown(real)
        yield _crossings("Breakdown", text, fit, folder / "breakdown.csv", columns)
    if BOUND in labels(ds, "solver"):
        ratio = stability.bound_ratio(ds.sel(solver=[*solvers, BOUND]))
        yield Item(
            "Error over the Cramér-Rao bound",
            "Root-mean-square error over the bound, on the same instances. The bound is for "
            "unbiased estimates, so a solver can go under 1 at high noise.",
            publish(ratio, folder / "bound.csv", {"ratio": ("ratio", "low", "high")}, "ratio"),
        )
    if "nsr" in ds and "M" in ds.coords:
        constant = stability.theorem_constant(real)
        columns = {"K": "K", "median": ("median", "low", "high"), "largest NSR √M": "scaled_nsr"}
        yield Item(
            "The constant of the main theorem",
            "The least K for which error² ≤ K √(M / log M) NSR in every trial of a cell, and the "
            "median of what each trial needs. The theorem is about Procedure B, at small NSR √M.",
            publish(constant, folder / "theorem_constant.csv", columns, "K"),
        )


def _solvers(ds: xr.Dataset, cells: xr.Dataset, threshold: float, folder: Path) -> Iterator[Item]:
    solvers = contenders(ds)
    cells = cells.sel(solver=solvers)
    floor = stability.error_floor(threshold)
    error = cells["median_error"].clip(min=floor)
    complete = error.notnull().all("solver") & originals(cells).any("solver")
    answered = 2 * (cells["unrecoverable"] + cells["failed"]) < cells["trials"]
    best = (error == error.min("solver")) & complete & answered & (error < 1)
    if not complete.any():
        return
    alone = best & (best.sum("solver") == 1)
    counts = {s: [int(v.sel(solver=s).sum()) for v in (alone, best & ~alone)] for s in solvers}
    ranking = sorted(solvers, key=lambda solver: counts[solver], reverse=True)
    rows = []
    for solver in ranking:
        part = cells.sel(solver=[solver])
        # Cells weigh the same, because an adaptive campaign runs most trials near 50%.
        rate = float(part["rate"].where(complete).mean())
        rows.append([solver, *map(number, counts[solver]), number(rate)])
    yield Item(
        "Which solver has the least error",
        f"Of the {counted(int(complete.sum()), 'place')} on the grid where every solver has run, "
        f"those at which each has the least median error. Errors under {floor:g} tie, an "
        "error of 1 or more wins nothing, and yardsticks do not compete.",
        Table(["solver", "least alone", "tied for least", "mean success rate"], rows, len(rows)),
    )
    if "seconds" in ds:
        yield _paired(ds, ranking[0], ranking[1], threshold, folder)


def _paired(ds: xr.Dataset, first: str, second: str, threshold: float, folder: Path) -> Item:
    pair = stability.compare_solvers(ds, first, second, threshold)
    pair = pair.assign_coords(first_solver=first, second_solver=second)
    distinct = originals(ds.sel(solver=[first, second])).any("solver")
    better, worse, run = (
        int(np.sum(where & distinct))
        for where in (pair["error_high"] < 1, pair["error_low"] > 1, pair["trials"] > 0)
    )
    columns: dict[str, Column] = {
        "error ratio": ("error_ratio", "error_low", "error_high"),
        "time ratio": ("seconds_ratio", "seconds_low", "seconds_high"),
        "difference in success rate": ("rate_difference", "rate_low", "rate_high"),
    }
    return Item(
        f"{first} against {second}",
        f"On the same instances, the first has the smaller error at {counted(better, 'place')} and "
        f"the larger at {worse:,}; at {run - better - worse:,} the interval does not tell. Ratios "
        "are geometric means of the first over the second, in which errors under "
        f"{stability.error_floor(threshold):g} count as equal.",
        publish(pair, folder / "comparison.csv", columns, "rate_difference"),
    )
