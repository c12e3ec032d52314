"""The findings of a report: each reduction that the store's axes allow, as a table and a CSV."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from analysis.grid import (
    CRAMER_RAO,
    asked,
    counted,
    distinct_cells,
    labels_of_solver,
    practical_solvers,
    swept_axes,
)
from analysis.reductions import stability
from analysis.reductions.transition import distance_from_theory, fit_transition, width_scaling
from analysis.report import selection
from analysis.report.page import Item
from analysis.report.tables import Column, Table, number, publish_table, tidy, with_interval

#: The states of a fit describe the success rate. These say the same of a breakdown.
_BREAKDOWN_STATES = {
    "bracketed": "breaks down",
    "never under 50%": "holds up at every σ",
    "never over 50%": "broken down at every σ",
    "crosses more than once": "breaks down and recovers",
    "no clear crossing": "no clear breakdown",
}


def findings(ds: xr.Dataset, cells: xr.Dataset, threshold: float, folder: Path) -> list[Item]:
    """Every finding that has at least one value."""
    items: list[Item] = []
    if (part := selection.success_selection(ds, cells)) is not None:
        items += _transitions(part, threshold, folder)
    if (part := selection.noisy_selection(ds, cells)) is not None:
        items += _noise_findings(part, folder)
    if len(practical_solvers(ds)) > 1:
        items += _solver_comparison(ds, cells, threshold, folder)
    return [item for item in items if item.table]


def cell_table(cells: xr.Dataset, threshold: float, path: Path, heading: str) -> Item:
    """The table of all cells. The page shows the success rate only where it means something."""
    shows_success = selection.sigmas_with_success(cells)
    sigmas = cells["sigma"].values[shows_success.values] if "sigma" in shows_success.dims else None

    bounds = labels_of_solver(cells, CRAMER_RAO)

    def rate(row: Mapping[Any, Any]) -> str:
        wanted = (sigmas is None or row["sigma"] in sigmas) and row.get("solver") not in bounds
        return with_interval(row["rate"], row["low"], row["high"]) if wanted else "–"

    def median_error(row: Mapping[Any, Any]) -> str:
        if row["solver"] in bounds:
            return "–"
        return with_interval(row["median_error"], row["error_low"], row["error_high"])

    columns: dict[str, Column] = {"trials": "trials"}
    text = ""
    if shows_success.any():
        columns["success rate"] = rate
        text = f"A trial succeeds if its relative error is under {threshold:g}."
    for name in map(str, cells):
        if name == "median_error" and bounds:
            columns |= {"median error": median_error, "RMS error": "rms_error"}
            text += (
                " The Cramér-Rao bound is on the root-mean-square (RMS) error, so it is shown only "
                "in that column. In the file, compare it by rms_error."
            )
        elif name.startswith("median_"):
            variable = name.removeprefix("median_")
            with_limits = (name, f"{variable}_low", f"{variable}_high")
            columns[f"median {variable}"] = name if variable == "seconds" else with_limits
    if "measurements" in cells:
        columns["mean N"] = "measurements"
    return Item(heading, text.strip(), publish_table(cells, path, columns))


def threshold_table(fit: xr.Dataset, path: Path, where: xr.DataArray | bool = True) -> Item:
    """The table of a fit's 50% points and widths, at the curves `where`."""
    along = fit.attrs["along"]
    columns: dict[str, Column] = {
        f"{along} at 50%": ("threshold", "low", "high"),
        "width, 10% to 90%": ("width", "width_low", "width_high"),
        "rates reach both": "spanned",
    }
    if along in ("r", "c") and {"r", "c"} & set(fit.coords):
        distance = distance_from_theory(fit)
        if (distance["theory"].notnull() & where).any():
            fit = fit.assign(distance.rename(low="distance_low", high="distance_high").data_vars)
            columns["giant-component curve"] = "theory"
            columns["distance from it"] = ("distance", "distance_low", "distance_high")
    states = tidy(fit, where)["state"].value_counts()
    others = "; ".join(f"{state}: {n:,}" for state, n in states.items() if state != "bracketed")
    text = (
        f"The {along} at which half of the trials succeed. The grid brackets it on "
        f"{states.get('bracketed', 0):,} of {counted(int(states.sum()), 'curve')}."
    )
    if others:
        text += f" Nothing is extrapolated for the rest, by their success rates ({others})."
    if states.get("bracketed"):
        table = publish_table(fit, path, columns, "threshold", where)
    else:
        table = publish_table(fit, path, {"success rate": "state"}, where=where)
    return Item(f"Threshold along {along}", text, table)


def _transitions(ds: xr.Dataset, threshold: float, folder: Path) -> Iterator[Item]:
    """The thresholds along each axis that has a transition, and how its width depends on M."""
    for index, along in enumerate(selection.transition_axes(ds)):
        fit = fit_transition(ds, along, threshold)
        suffix = f"_{along}" if index > 0 else ""
        yield threshold_table(
            fit, folder / f"thresholds{suffix}.csv", selection.on_curves(ds, along)
        )
        if along != "M" and "M" in swept_axes(ds):
            path = folder / f"width_scaling{suffix}.csv"
            columns: dict[str, Column] = {"exponent": ("exponent", "low", "high"), "sizes": "sizes"}
            yield Item(
                f"How the transition along {along} narrows",
                "The width goes as M to this power, fitted over the sizes M at which it is "
                "resolved.",
                publish_table(width_scaling(fit), path, columns, "exponent"),
            )


def _breakdown(ds: xr.Dataset, folder: Path) -> Item:
    """The table of the sigma at which each solver breaks down."""
    fit = stability.breakdown(ds)
    for state, words in _BREAKDOWN_STATES.items():
        fit["state"] = fit["state"].where(fit["state"] != state, words)
    fit["state"] = fit["state"].where(~fit["rising"], "does better with more noise")
    columns: dict[str, Column] = {"outcome": "state"}
    if fit["bracketed"].any():
        columns["at σ"] = ("threshold", "low", "high")
    text = (
        "A solver has broken down where half of its trials have an error of "
        f"{stability.BREAKDOWN_ERROR} or more. Nothing is extrapolated beyond the σ that have run."
    )
    table = publish_table(
        fit, folder / "breakdown.csv", columns, where=selection.on_curves(ds, "sigma")
    )
    return Item("Breakdown", text, table)


def _noise_findings(ds: xr.Dataset, folder: Path) -> Iterator[Item]:
    """The findings on noise: slopes, breakdown, the ratio to the bound, and the theorem's K."""
    solvers = practical_solvers(ds)
    columns: dict[str, Column]
    if "sigma" in swept_axes(ds):
        columns = {"slope": ("slope", "low", "high"), "from σ": "sigma_min", "to σ": "sigma_max"}
        yield Item(
            "Growth of the error with noise",
            "The slope of log error against log σ, before the solver breaks down. At 1 the error "
            "is in proportion to the noise.",
            publish_table(stability.noise_slope(ds), folder / "slopes.csv", columns, "slope"),
        )
    if not solvers:
        return
    practical = ds.sel(solver=solvers)
    if "sigma" in swept_axes(ds):
        yield _breakdown(practical, folder)
    if bounds := labels_of_solver(ds, CRAMER_RAO):
        ratio = stability.bound_ratio(ds.sel(solver=[*solvers, bounds[0]]))
        yield Item(
            "Error over the Cramér-Rao bound",
            "Root-mean-square error over the bound, on the same instances. The bound is for "
            "unbiased estimates, so a solver can go under 1 at high noise.",
            publish_table(
                ratio, folder / "bound.csv", {"ratio": ("ratio", "low", "high")}, "ratio"
            ),
        )
    if "nsr" in ds and "M" in ds.coords and not selection.is_masks(ds):
        constant = stability.theorem_constant(practical)
        columns = {"K": "K", "median": ("median", "low", "high"), "largest NSR √M": "scaled_nsr"}
        yield Item(
            "The constant of the main theorem",
            "The least K for which error² ≤ K √(M / log M) NSR in every trial of a cell, and the "
            "median of what each trial needs. NSR is the norm of the noise over the signal's "
            "squared norm. The theorem is about Procedure B, at small NSR √M.",
            publish_table(constant, folder / "theorem_constant.csv", columns, "K"),
        )


def _solver_comparison(
    ds: xr.Dataset, cells: xr.Dataset, threshold: float, folder: Path
) -> Iterator[Item]:
    """Where each solver has the least error, and the best two on the same instances."""
    solvers = practical_solvers(ds)
    shows_success = selection.sigmas_with_success(cells)
    cells = cells.sel(solver=solvers)
    floor = stability.error_floor(threshold)
    error = cells["median_error"].clip(min=floor)
    is_compared = asked(cells) & xr.ones_like(error, bool)
    # A point counts if the spec asks for several solvers there, and all of them have run.
    complete = (error.notnull() | ~is_compared).all("solver") & (is_compared.sum("solver") > 1)
    complete = complete & distinct_cells(cells).any("solver")
    if not complete.any():
        return
    is_compared = is_compared & complete
    mostly_solved = 2 * (cells["unrecoverable"] + cells["failed"]) < cells["trials"]
    best = (error == error.min("solver")) & is_compared & mostly_solved & (error < 1)
    alone = best & (best.sum("solver") == 1)
    places = [dim for dim in error.dims if dim != "solver"]
    columns = {"least alone": alone.sum(places), "tied for least": (best & ~alone).sum(places)}
    wins = {s: [int(column.sel(solver=s)) for column in columns.values()] for s in solvers}
    ranking = sorted(solvers, key=lambda solver: wins[solver], reverse=True)
    if (is_compared != complete).any():  # Blocks give solvers different places.
        columns = {"places": is_compared.sum(places)} | columns
    if (complete & shows_success).any():
        # Cells weigh the same, because an adaptive campaign runs most trials near 50%.
        columns["mean success rate"] = cells["rate"].where(is_compared & shows_success).mean(places)
    rows = [[s, *(number(c.sel(solver=s).item()) for c in columns.values())] for s in ranking]
    text = (
        f"Of the {counted(int(complete.sum()), 'place')} on the grid where solvers meet and all "
        f"have run, those at which each has the least median error. Errors under {floor:g} tie, an "
        "error of 1 or more wins nothing, and yardsticks do not compete."
    )
    if shows_success.any() and not shows_success.all():
        sigmas = ", ".join(f"{sigma:g}" for sigma in cells["sigma"].values[shows_success.values])
        text += f" Success is counted at σ = {sigmas}."
    yield Item(
        "Which solver has the least error", text, Table(["solver", *columns], rows, len(rows))
    )
    if "seconds" in ds:
        # Take the best two solvers that have some point of the grid in common.
        for first, second in itertools.combinations(ranking, 2):
            if is_compared.sel(solver=[first, second]).all("solver").any():
                yield _paired(ds, first, second, threshold, bool(shows_success.any()), folder)
                return


def _paired(
    ds: xr.Dataset, first: str, second: str, threshold: float, success: bool, folder: Path
) -> Item:
    """Two solvers on the same instances. With `success`, their success rates are compared too."""
    pair = stability.compare_solvers(ds, first, second, threshold)
    pair = pair.assign_coords(first_solver=first, second_solver=second)
    both = ds.sel(solver=[first, second])
    shared = asked(both) & xr.ones_like(both["solver"], bool)
    distinct = distinct_cells(both).any("solver") & shared.all("solver")
    better = int((distinct & (pair["error_high"] < 1)).sum())
    worse = int((distinct & (pair["error_low"] > 1)).sum())
    compared = int((distinct & (pair["trials"] > 0)).sum())
    columns: dict[str, Column] = {
        "error ratio": ("error_ratio", "error_low", "error_high"),
        "time ratio": ("seconds_ratio", "seconds_low", "seconds_high"),
    }
    if success:
        columns["difference in success rate"] = ("rate_difference", "rate_low", "rate_high")
    return Item(
        f"{first} against {second}",
        f"On the same instances, the first has the smaller error at {counted(better, 'place')} and "
        f"the larger at {worse:,}; at {compared - better - worse:,} the interval does not tell. "
        "Ratios are geometric means of the first over the second, in which errors under "
        f"{stability.error_floor(threshold):g} count as equal.",
        publish_table(pair, folder / "comparison.csv", columns, "rate_difference", distinct),
    )
