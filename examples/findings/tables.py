"""Print the figures of docs/findings.md, from whichever of its stores are in this folder."""

from pathlib import Path

import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline

import analysis
import campaign


def show(title: str, values: xr.DataArray | xr.Dataset) -> None:
    values = values.squeeze(drop=True).reset_coords(drop=True)
    if isinstance(values, xr.Dataset):
        table = values.to_dataframe()
    else:
        table = values.to_series().unstack() if values.ndim > 1 else values.to_series()
    print(f"\n{title}\n{table.to_string(float_format='{:.4g}'.format)}")


def median(ds: xr.Dataset, variable: str = "error") -> xr.DataArray:
    return analysis.quantiles(ds, variable)["value"]


def threshold(ds: xr.Dataset) -> None:
    fit = analysis.fit_transition(ds, "c")
    columns = ["threshold", "low", "high", "width", "width_low", "width_high", "trials"]
    show("The 50% point along c", fit[columns])
    for M in ds["M"].values.tolist():
        c = 1.39 + np.linspace(-2.6, 2.6, 21) / M**0.5
        curve = CubicSpline(c, analysis.exact_success_rate(M, 2, c))
        start, middle, end = (curve.solve(p, extrapolate=False).item() for p in (0.1, 0.5, 0.9))
        print(f"Exactly, at M = {M}: 50% at c = {middle:.4f}, width {end - start:.4f}")
    print({k: round(v.item(), 3) for k, v in analysis.width_scaling(fit).data_vars.items()})


def redundancy(ds: xr.Dataset) -> None:
    fit = analysis.fit_transition(ds, "c")
    show("N/M at the 50% point", ds["r"] * (1 + 1.5 * fit["threshold"]))
    exact = analysis.exact_success_rate(ds["M"], ds["r"], ds["c"])
    n = np.floor((ds["r"] * ds["M"]).round(9) + 0.5)
    cost = (n + 1.5 * ds["c"] * (n - 1)) / ds["M"]
    for rate in (0.5, 0.9):
        show(f"The least N/M with {rate:.0%} success", analysis.least_redundancy(ds, rate))
        show("Exactly", cost.where(exact >= rate).min(["r", "c"]))


def log_factor(ds: xr.Dataset) -> None:
    error, order = median(ds), ("r", "growth", ..., "M")
    show("Median error", error.transpose(*order))
    spent = np.sqrt(ds["measurements"].mean("trial") / ds["M"])
    show("The same, times sqrt(N/M)", (error * spent).transpose(*order))
    show("The largest error", ds["error"].max("trial").transpose(*order))


def stability(ds: xr.Dataset) -> None:
    ratio = analysis.bound_ratio(ds)["ratio"]
    show("RMS error over the bound", ratio.sel(M=128).transpose(..., "sigma"))
    pair = analysis.compare_solvers(ds, "procedure_b_weighted", "procedure_b")
    show("Error, weighted over plain", pair["error_ratio"])
    show("Breakdown", analysis.breakdown(ds)["threshold"])
    show("Slope", analysis.noise_slope(ds)["slope"])


def mismatch(ds: xr.Dataset) -> None:
    show("Median error over sigma", (median(ds) / ds["sigma"]).transpose(..., "sigma"))


def rivals(ds: xr.Dataset) -> None:
    show("Success rate", analysis.success_rate(ds)["rate"].transpose(..., "r"))
    show("N/M at 50%", analysis.fit_transition(ds, "r")[["threshold", "low", "high"]])


def solvers(ds: xr.Dataset) -> None:
    show("Median error", median(ds).transpose(..., "noise"))
    show("Median milliseconds", 1000 * median(ds, "seconds").transpose(..., "noise"))


def dft(ds: xr.Dataset) -> None:
    show("Median error", median(ds).transpose(..., "M"))
    show("Missed 1e-8", (ds["error"] > 1e-8).sum("trial").transpose(..., "M"))
    show("Declined", (ds["status"] == 2).sum("trial").transpose(..., "M"))
    answered = ds["error"].where(ds["status"] == 1)
    show("The largest error of the rest", answered.max("trial").transpose(..., "M"))


if __name__ == "__main__":
    parts = (threshold, redundancy, log_factor, stability, mismatch, rivals, solvers, dft)
    for name, part in ({part.__name__: part for part in parts} | {"unpolarized": solvers}).items():
        if Path(f"{name}.zarr").exists():
            print(f"\n== {name}")
            part(campaign.load(f"{name}.zarr").load())
