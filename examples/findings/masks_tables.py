"""Print the findings on masks, from whichever of their stores are in this folder."""

from pathlib import Path

import pandas as pd

import campaign


def trials(store: str) -> pd.DataFrame:
    """A row for each trial that ran, with its number of masks."""
    table = campaign.load(store)[["status", "error"]].to_dataframe().reset_index()
    table = table[table["status"] > 0]
    return table.assign(masks=(table["r"] * (1 + 1.5 * table["c"])).astype(int))


if __name__ == "__main__":
    for store, columns in (("masks_noise.zarr", "noise"), ("masks_ring.zarr", "solver")):
        if Path(store).exists():
            errors = trials(store).groupby([columns, "sigma", "c", "masks"])["error"].median()
            print(f"\nMedian error\n{errors.unstack().to_string(float_format='{:.3g}'.format)}")
    if Path("masks_plain.zarr").exists():
        table = trials("masks_plain.zarr")
        rates = (table["error"] < 1e-5).groupby([table["solver"], table["masks"]]).mean()
        print(f"\nShare with an error under 1e-5\n{rates.unstack()}")
