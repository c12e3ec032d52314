"""What adaptive trials save on the `noiseless` grid, and how true the intervals stay."""

import numpy as np
import xarray as xr

import analysis
import campaign
from benchmarks.workers import timed, two_workers, verdict
from campaign.spec import adaptive
from tests.analysis.exact_scenarios import worst_stopped_rate

PRECISION, CEILING = 0.02, 3000


def main() -> None:
    preset = campaign.Spec.load("noiseless")
    spec = {"seed": preset.seed, "solvers": preset.solvers, "grid": preset.grid}
    spec |= {"trials": CEILING, "precision": PRECISION}
    with two_workers() as client:

        def rates(folder: str) -> xr.Dataset:
            ds = campaign.run(spec, f"{folder}/s.zarr", client, progress=False)
            return analysis.success_rate(ds)

        seconds, found = timed(rates)
    reach = np.maximum(found["high"] - found["rate"], found["rate"] - found["low"]).max().item()
    uniform = next(
        n
        for n in range(1, CEILING)
        if adaptive.interval_radius(np.arange(n + 1), n).max() <= PRECISION
    )
    counts = found["trials"].values
    share = counts.mean() / uniform
    print(f"{counts.sum():,} trials in {seconds:.0f} s, {counts.min()} to {counts.max():,} a cell.")
    print(f"The widest side is {reach:.4f}. A uniform run needs {uniform:,} a cell.")
    print(f"{share:.1%} of its trials; target under 50%: {verdict(share < 0.5)}")
    worst = worst_stopped_rate(0, CEILING, PRECISION)
    print(f"The 95% interval at the stop holds the true rate at least {worst:.1%} of the time.")


if __name__ == "__main__":
    main()
