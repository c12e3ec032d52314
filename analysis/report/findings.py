"""The findings of a report: each reduction that the store's axes allow, as a table and a CSV."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from analysis.grid import BOUND, contenders, labels_of, swept
from analysis.reductions import stability
from analysis.reductions.transition import distance_from_theory, fit_transition, width_scaling
from analysis.report import scope
from analysis.report.contest import contest
from analysis.report.page import Item
from analysis.report.tables import Column, counted, publish, tidy, with_interval

# A fit's states tell of the success rate, and a breakdown is where the errors grow.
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
    if (part := scope.success_part(ds, cells)) is not None:
        items += _transitions(part, threshold, folder)
    if (part := scope.noisy_part(ds, cells)) is not None:
        items += _noise(part, folder)
    if len(contenders(ds)) > 1:
        items += contest(ds, cells, threshold, folder)
    return [item for item in items if item.table]


def cell_table(cells: xr.Dataset, threshold: float, path: Path, heading: str) -> Item:
    """Each cell's record. The page leaves the success rate out where it says nothing."""
    matters = scope.success_matters(cells)
    sigmas = cells["sigma"].values[matters.values] if "sigma" in matters.dims else None

    def rate(row: Mapping[Any, Any]) -> str:
        wanted = sigmas is None or row["sigma"] in sigmas
        return with_interval(row["rate"], row["low"], row["high"]) if wanted else "–"

    columns: dict[str, Column] = {"trials": "trials"}
    columns |= {"success rate": rate} if matters.any() else {}
    for name in (str(name) for name in cells if str(name).startswith("median_")):
        variable = name.removeprefix("median_")
        limits = (name, f"{variable}_low", f"{variable}_high")
        columns[f"median {variable}"] = name if variable == "seconds" else limits
    columns |= {"mean N": "measurements"} if "measurements" in cells else {}
    text = f"A trial succeeds if its relative error is under {threshold:g}." * bool(matters.any())
    return Item(heading, text, publish(cells, path, columns))


def threshold_table(fit: xr.Dataset, path: Path, where: xr.DataArray | bool = True) -> Item:
    along = fit.attrs["along"]
    columns: dict[str, Column] = {
        f"{along} at 50%": ("threshold", "low", "high"),
        "width, 10% to 90%": ("width", "width_low", "width_high"),
        "rates reach both": "spanned",
    }
    if along in ("r", "c") and {"r", "c"} & set(fit.coords):
        off = distance_from_theory(fit)
        if (off["theory"].notnull() & where).any():
            fit = fit.assign(off.rename(low="distance_low", high="distance_high").data_vars)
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
        table = publish(fit, path, columns, "threshold", where)
    else:
        table = publish(fit, path, {"success rate": "state"}, where=where)
    return Item(f"Threshold along {along}", text, table)


def _transitions(ds: xr.Dataset, threshold: float, folder: Path) -> Iterator[Item]:
    for index, along in enumerate(scope.transition_axes(ds)):
        fit, suffix = fit_transition(ds, along, threshold), f"_{along}" * (index > 0)
        yield threshold_table(fit, folder / f"thresholds{suffix}.csv", scope.on_curves(ds, along))
        if along != "M" and "M" in swept(ds):
            path = folder / f"width_scaling{suffix}.csv"
            columns: dict[str, Column] = {"exponent": ("exponent", "low", "high"), "sizes": "sizes"}
            yield Item(
                f"How the transition along {along} narrows",
                "The width goes as M to this power, fitted over the sizes M at which it is "
                "resolved.",
                publish(width_scaling(fit), path, columns, "exponent"),
            )


def _breakdown(ds: xr.Dataset, folder: Path) -> Item:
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
    table = publish(fit, folder / "breakdown.csv", columns, where=scope.on_curves(ds, "sigma"))
    return Item("Breakdown", text, table)


def _noise(ds: xr.Dataset, folder: Path) -> Iterator[Item]:
    solvers = contenders(ds)
    columns: dict[str, Column]
    if "sigma" in swept(ds):
        columns = {"slope": ("slope", "low", "high"), "from σ": "sigma_min", "to σ": "sigma_max"}
        yield Item(
            "Growth of the error with noise",
            "The slope of log error against log σ, before the solver breaks down. At 1 the error "
            "is in proportion to the noise.",
            publish(stability.noise_slope(ds), folder / "slopes.csv", columns, "slope"),
        )
    if not solvers:
        return
    real = ds.sel(solver=solvers)
    if "sigma" in swept(ds):
        yield _breakdown(real, folder)
    if bounds := labels_of(ds, BOUND):
        ratio = stability.bound_ratio(ds.sel(solver=[*solvers, bounds[0]]))
        yield Item(
            "Error over the Cramér-Rao bound",
            "Root-mean-square error over the bound, on the same instances. The bound is for "
            "unbiased estimates, so a solver can go under 1 at high noise.",
            publish(ratio, folder / "bound.csv", {"ratio": ("ratio", "low", "high")}, "ratio"),
        )
    if "nsr" in ds and "M" in ds.coords and not scope.is_masks(ds):
        constant = stability.theorem_constant(real)
        columns = {"K": "K", "median": ("median", "low", "high"), "largest NSR √M": "scaled_nsr"}
        yield Item(
            "The constant of the main theorem",
            "The least K for which error² ≤ K √(M / log M) NSR in every trial of a cell, and the "
            "median of what each trial needs. NSR is the norm of the noise over the signal's "
            "squared norm. The theorem is about Procedure B, at small NSR √M.",
            publish(constant, folder / "theorem_constant.csv", columns, "K"),
        )
