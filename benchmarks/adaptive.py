"""What adaptive trials save on the `noiseless` grid, and how true the intervals stay."""

import numpy as np
import xarray as xr
from scipy import stats

import analysis
import campaign
from benchmarks.workers import timed, two_workers, verdict
from campaign.spec import adaptive

PRECISION, CEILING, REPEATS = 0.02, 3000, 4000


def coverage(rate: float, rng: np.random.Generator) -> float:
    """How often Wilson's interval at the stop holds the true rate."""
    marks = adaptive.checkpoints(CEILING, PRECISION)
    hits = rng.random((REPEATS, marks[-1])) < rate
    n = adaptive.needed(hits, np.zeros_like(hits), marks, PRECISION)
    found = hits.cumsum(axis=1)[np.arange(REPEATS), n - 1]
    # The interval holds exactly the rates that the score test does not reject.
    score = (found - n * rate) / np.sqrt(n * rate * (1 - rate))
    return float(np.mean(abs(score) <= stats.norm.ppf(0.975)))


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
        n for n in range(1, CEILING) if adaptive.reach(np.arange(n + 1), n).max() <= PRECISION
    )
    counts = found["trials"].values
    share = counts.mean() / uniform
    print(f"{counts.sum():,} trials in {seconds:.0f} s, {counts.min()} to {counts.max():,} a cell.")
    print(f"The widest side is {reach:.4f}. A uniform run needs {uniform:,} a cell.")
    print(f"{share:.1%} of its trials; target under 50%: {verdict(share < 0.5)}")
    rng, truths = np.random.default_rng(0), (0.002, 0.005, 0.01, 0.02, 0.03, 0.05, 0.1, 0.3, 0.5)
    print(f"Coverage of the 95% interval in {REPEATS:,} simulated cells, by true rate:")
    print(", ".join(f"{rate:g}: {coverage(rate, rng):.1%}" for rate in truths))


if __name__ == "__main__":
    main()
