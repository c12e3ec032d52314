from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import analysis
from campaign import Spec


@pytest.mark.drill
def test_reproduce_leaves_stores_figures_and_verdicts(client, command):
    status, output, _ = command("reproduce", "--scheduler", client.scheduler.address)
    assert (status, output.splitlines()[-1]) == (0, "Report: results/report.html")
    for name, count in (("noiseless", 12_870), ("oracles", 2790), ("projections", 5580)):
        assert xr.open_zarr(f"results/{name}.zarr")["status"].isin([1, 2]).sum() == count
        assert all(Path(f"results/{name}.{kind}").stat().st_size for kind in ("png", "pdf"))
    verdicts = pd.read_csv("results/claims.csv")["verdict"]
    assert verdicts[:3].tolist() == ["holds"] * 3
    assert "does not hold" in verdicts.tolist()


@pytest.mark.drill
def test_design_a_recovers_the_worst_case_signals_that_break_a_sparse_design(run):
    ds = run("guarantee")
    design_a = ds.sel(graph="expander", r=18.4, c=8)
    assert design_a["error"].max() < 1e-8
    assert (design_a["measurements"] / ds["M"]).max() < 240
    rate = analysis.success_rate(ds.sel(graph="erdos_renyi", r=2, c=4))["rate"]
    assert (rate.sel(signal="gaussian").min(), rate.sel(signal="worst_case").max()) == (1, 0)


@pytest.mark.parametrize("name", ["rivals", "stability", "log_factor", "mismatch"])
@pytest.mark.drill
def test_a_preset_runs_without_a_failure(name, run):
    preset = Spec.load(name)
    grid = dict(preset.grid) | {"M": preset.grid["M"][:1]}
    assert run(Spec(trials=1, solvers=preset.solvers, grid=grid))["status"].isin([1, 2]).all()
