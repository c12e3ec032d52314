"""Print the map of docs/findings.md, from map.zarr, map_large.zarr and map_starts.zarr here."""

from pathlib import Path

import pandas as pd

import campaign

SUCCESS, RELIABLE = 1e-5, 0.9
# Solvers whose median errors are within this factor count as equally accurate.
TIE = 1.05
FAMILIES = ["Gaussian", "polarized Gaussian", "masks", "polarized masks"]


def cells(name: str) -> pd.DataFrame:
    """A row for each cell that ran, with its success rate and medians."""
    ds = campaign.load(f"{name}.zarr")[["status", "error", "seconds", "iterations"]].load()
    trials = ds.to_dataframe().reset_index().query("status > 0")
    trials["success"] = trials["error"] < SUCCESS
    keys = [key for key in ("M", "r", "c", "frame", "sigma", "start", "solver") if key in trials]
    table = trials.groupby(keys, as_index=False).agg(
        rate=("success", "mean"),
        error=("error", "median"),
        seconds=("seconds", "median"),
        iterations=("iterations", "median"),
    )
    c, exact = table["c"], table["sigma"] == 0
    photons = (1 + 3 * c) / (1 + 1.5 * c) / table["sigma"].mask(exact) ** 2
    return table.assign(
        redundancy=(table["r"] * (1 + 1.5 * c)).round().astype(int),
        photons=photons.round().fillna(float("inf")),
        family=[FAMILIES[k] for k in 2 * (table["frame"] == "masks") + (c > 0)],
    )


def winner(cell: pd.DataFrame) -> str:
    """The quickest solver among those that succeed, or under noise those of the least error."""
    if cell["sigma"].iloc[0] == 0:
        good, note = cell[cell["rate"] >= RELIABLE], ""
        if good.empty:
            return f"none: {cell['rate'].max():.0%}"
    else:
        good = cell[cell["error"] <= TIE * cell["error"].min()]
        note = f"{cell['error'].min():#.2g} "
    best = good.loc[good["seconds"].idxmin()]
    return f"{note}`{best['solver']}` ({1000 * best['seconds']:.1f})"


def markdown(table: pd.DataFrame) -> None:
    rows = [table.columns, ["---"] * table.shape[1], *table.fillna("").to_numpy()]
    print("".join(f"| {' | '.join(map(str, row))} |\n" for row in rows))


def the_map(table: pd.DataFrame) -> None:
    keys = ["photons", "M", "redundancy", "family"]
    best = pd.Series({key: winner(cell) for key, cell in table.groupby(keys)}).rename_axis(keys)
    rows = best.unstack().reindex(columns=FAMILIES).reset_index()
    rows = rows.sort_values(keys[:3], ascending=[False, True, True])
    rows["photons"] = rows["photons"].map("{:.0f}".format).replace("inf", "exact")
    markdown(rows.rename(columns={"redundancy": "N/M"}))


def the_default(table: pd.DataFrame) -> None:
    """How far `refined` is from the best solver, at its worst."""
    for _, cell in table.groupby(["photons", "M", "redundancy", "family"]):
        ours = cell[cell["solver"] == "refined"].iloc[0]
        where = f"{ours['family']}, N/M = {ours['redundancy']}, {ours['photons']:.0f} photons"
        if ours["sigma"] == 0 and ours["rate"] < cell["rate"].max():
            print(f"{where}: refined succeeds in {ours['rate']:.0%}, of {cell['rate'].max():.0%}")
        elif ours["sigma"] and (ratio := ours["error"] / cell["error"].min()) > TIE:
            print(f"{where}: refined has {ratio:.2f} times the least error")
    print()


def the_starts(table: pd.DataFrame) -> None:
    """Exact readings: the success rate and median steps. Under noise: the median error."""
    text = [
        f"{row.error:#.2g}" if row.sigma else f"{row.rate:.0%} in {row.iterations:.0f}"
        for row in table.itertuples()
    ]
    rows = table.assign(text=text).set_index(["sigma", "solver", "start"])["text"]
    markdown(rows.unstack().reset_index())


if __name__ == "__main__":
    if found := [cells(name) for name in ("map", "map_large") if Path(f"{name}.zarr").exists()]:
        the_map(pd.concat(found, ignore_index=True))
        the_default(pd.concat(found, ignore_index=True))
    if Path("map_starts.zarr").exists():
        the_starts(cells("map_starts"))
