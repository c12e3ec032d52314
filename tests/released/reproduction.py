"""Compare the results of `campaign reproduce` with those of release 25e89e4.

`python -m tests.released.reproduction results` does so for a folder of results. reproduction.csv
is `summary` of the folder that the release wrote.
"""

import sys
from pathlib import Path

import pandas as pd
import xarray as xr

KEYS = ["experiment", "solver", "M"]


def summary(folder):
    """For each experiment, solver and M: counts of trials, and the quartiles of the error."""
    tables = []
    for store in sorted(Path(folder).glob("*.zarr")):
        trials = xr.open_zarr(store)[["status", "error"]].to_dataframe().reset_index()
        trials = trials.assign(
            experiment=store.stem, solved=trials.status == 1, declined=trials.status == 2
        )
        groups = trials.astype({"solver": str}).groupby(KEYS)
        quartiles = groups["error"].quantile([0.25, 0.5, 0.75]).unstack().add_prefix("error at ")
        tables.append(groups[["solved", "declined"]].sum().join(quartiles))
    return pd.concat(tables)


def assert_as_released(folder):
    released = pd.read_csv(Path(__file__).with_suffix(".csv"), index_col=KEYS)
    # Errors under 1e-9 are rounding, which differs between processors.
    pd.testing.assert_frame_equal(summary(folder), released, rtol=1e-4, atol=1e-9)


if __name__ == "__main__":
    assert_as_released(sys.argv[1])
    print(f"{sys.argv[1]} holds the release's numbers.")
