"""Findings that set a campaign's solvers against each other."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import xarray as xr

from analysis.grid import asked, contenders, originals
from analysis.reductions import stability
from analysis.report.page import Item
from analysis.report.scope import success_matters
from analysis.report.tables import Column, Table, counted, number, publish


def contest(ds: xr.Dataset, cells: xr.Dataset, threshold: float, folder: Path) -> Iterator[Item]:
    """Where each solver has the least error, and the best two on the same instances."""
    solvers, matters = contenders(ds), success_matters(cells)
    cells = cells.sel(solver=solvers)
    floor = stability.error_floor(threshold)
    error = cells["median_error"].clip(min=floor)
    entered = asked(cells) & xr.ones_like(error, bool)
    complete = (error.notnull() | ~entered).all("solver") & (entered.sum("solver") > 1)
    complete = complete & originals(cells).any("solver")
    if not complete.any():
        return
    entered = entered & complete
    answered = 2 * (cells["unrecoverable"] + cells["failed"]) < cells["trials"]
    best = (error == error.min("solver")) & entered & answered & (error < 1)
    alone = best & (best.sum("solver") == 1)
    places = [dim for dim in error.dims if dim != "solver"]
    columns = {"least alone": alone.sum(places), "tied for least": (best & ~alone).sum(places)}
    wins = {s: [int(column.sel(solver=s)) for column in columns.values()] for s in solvers}
    ranking = sorted(solvers, key=lambda solver: wins[solver], reverse=True)
    if (entered != complete).any():  # Blocks give solvers different places.
        columns = {"places": entered.sum(places)} | columns
    if (complete & matters).any():
        # Cells weigh the same, because an adaptive campaign runs most trials near 50%.
        columns["mean success rate"] = cells["rate"].where(entered & matters).mean(places)
    rows = [[s, *(number(c.sel(solver=s).item()) for c in columns.values())] for s in ranking]
    text = (
        f"Of the {counted(int(complete.sum()), 'place')} on the grid where solvers meet and all "
        f"have run, those at which each has the least median error. Errors under {floor:g} tie, an "
        "error of 1 or more wins nothing, and yardsticks do not compete."
    )
    if matters.any() and not matters.all():
        sigmas = ", ".join(f"{sigma:g}" for sigma in cells["sigma"].values[matters.values])
        text += f" Success is counted at σ = {sigmas}."
    yield Item(
        "Which solver has the least error", text, Table(["solver", *columns], rows, len(rows))
    )
    pairs = (list(pair) for pair in itertools.combinations(ranking, 2))
    if "seconds" in ds:
        first, second = next(p for p in pairs if entered.sel(solver=p).all("solver").any())
        yield _paired(ds, first, second, threshold, bool(matters.any()), folder)


def _paired(
    ds: xr.Dataset, first: str, second: str, threshold: float, success: bool, folder: Path
) -> Item:
    pair = stability.compare_solvers(ds, first, second, threshold)
    pair = pair.assign_coords(first_solver=first, second_solver=second)
    both = ds.sel(solver=[first, second])
    shared = asked(both) & xr.ones_like(both["solver"], bool)
    distinct = originals(both).any("solver") & shared.all("solver")
    better, worse, run = (
        int((where & distinct).sum())
        for where in (pair["error_high"] < 1, pair["error_low"] > 1, pair["trials"] > 0)
    )
    columns: dict[str, Column] = {
        "error ratio": ("error_ratio", "error_low", "error_high"),
        "time ratio": ("seconds_ratio", "seconds_low", "seconds_high"),
    }
    if success:
        columns["difference in success rate"] = ("rate_difference", "rate_low", "rate_high")
    return Item(
        f"{first} against {second}",
        f"On the same instances, the first has the smaller error at {counted(better, 'place')} and "
        f"the larger at {worse:,}; at {run - better - worse:,} the interval does not tell. Ratios "
        "are geometric means of the first over the second, in which errors under "
        f"{stability.error_floor(threshold):g} count as equal.",
        publish(pair, folder / "comparison.csv", columns, "rate_difference", distinct),
    )
