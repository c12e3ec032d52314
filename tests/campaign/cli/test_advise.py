"""`campaign advise --confirm`, on real stores, judged by Procedure A's exact rates."""

from pathlib import Path

import pytest

import analysis
import campaign
from analysis.grid import ceilings

GOAL = ("--sigma", 0, "--error", 1e-5, "--confidence", 0.9)
SPEC = {"seed": 1, "trials": 10, "solvers": ["procedure_a"]}


def ask(ds):
    return analysis.advise(ds, sigma=0, error=1e-5, most_trials=120)


@pytest.mark.drill
@pytest.mark.parametrize("options", [{}, {"trials": 40, "precision": 0.2}])
def test_it_runs_only_what_settles_the_best_candidates(options, run, command, client):
    spec = SPEC | options | {"grid": {"M": 6, "r": [1, 2], "c": [0.5, 1.5, 3, 6]}}
    before = run(spec)
    assert not ask(before).found
    confirm = ("--confirm", "--most-trials", 120, "--scheduler", client.scheduler.address)
    status, output, errors = command("advise", "out.zarr", *GOAL, *confirm)
    after = campaign.load("out.zarr").load()
    best = ask(after).answers[0].best
    assert (status, output.strip()) == (0, str(ask(after)))
    assert analysis.exact_success_rate(6, best.choice["r"], best.choice["c"]) > 0.9

    added = (after.status > 0).sum("trial") - (before.status > 0).sum("trial")
    hopeless = analysis.exact_success_rate(after.M, after.r, after.c) < 0.3
    assert 0 < (added > 0).sum() <= 5 and not added.where(hopeless, 0).any()
    assert errors.count("Confirming") >= (added > 0).sum()
    assert after.error.sel(trial=before.trial).where(before.status > 0).equals(before.error)
    assert campaign.status("out.zarr")["not_run"] == 0

    # Neither the same command nor the first spec finds more to do, or forgets what was planned.
    again = command("advise", "out.zarr", *GOAL, *confirm)
    assert (again[1], again[2]) == (output, "No candidate is worth more trials.\n")
    rerun = run(spec)
    assert rerun.status.equals(after.status)
    assert (ceilings(rerun, topped_up=False) == spec["trials"]).all()


@pytest.mark.drill
def test_a_lone_candidate_keeps_its_planned_count(run, command, client):
    run(SPEC | {"grid": {"M": 4, "r": 2, "c": 7}})
    command("advise", "out.zarr", *GOAL, "--confirm", "--scheduler", client.scheduler.address)
    ds = campaign.load("out.zarr")
    assert ask(ds).found
    assert ceilings(ds, topped_up=False).item() == 10 < ceilings(ds).item()


MINE = """
import numpy as np
import tasks

def solve(design, intensities, *, gain="auto"):
    x = tasks.retrieve(design, intensities, solver="procedure_b").x
    return x * (2 if gain == "auto" else 1 + gain)

@tasks.metric(better="higher")
def psnr(design, x, intensities, estimate):
    return -20 * np.log10(tasks.relative_error(estimate.x, x))
"""


@pytest.mark.drill
def test_it_confirms_a_psnr_along_a_mixed_axis_beside_vectors(run, command, client):
    Path("mine.py").write_text(MINE)
    options = {"array_trials": 3, "threshold": 0.5, "metrics": ["estimate", "mine.py:psnr"]}
    grid = {"M": 4, "r": 4, "c": 10, "gain": ["auto", 0.01]}
    run(SPEC | options | {"solvers": ["mine.py:solve"], "grid": grid})
    goal = ("--sigma", 0, "--error", 30, "--variable", "psnr", "--confirm")
    status, output, _ = command(
        "advise", "out.zarr", *goal, "--scheduler", client.scheduler.address
    )
    assert status == 0
    assert "Goal: psnr over 30" in output and "c = 10, gain = 0.01; N" in output
    ds = campaign.load("out.zarr").load(scheduler="synchronous")
    trials = (ds.status > 0).sum("trial")
    assert trials.sel(gain="auto") == 10 < trials.sel(gain="0.01")
    assert (ds.estimate.notnull().any("entry").sum("trial") == 3).all()
    assert (ceilings(ds) == trials).all()


def test_it_answers_in_masks_and_by_a_metric(run, command):
    grid = {"M": 16, "r": 1, "c": [2, 4], "frame": "masks", "mask": ["phase", "quaternary"]}
    run({"trials": 8, "solvers": ["procedure_a"], "metrics": ["misfit"], "grid": grid})
    goal = ("--sigma", 0, "--error", 1e-6, "--confidence", 0.5)
    status, output, _ = command("advise", "out.zarr", *goal, "--variable", "misfit")
    assert status == 0
    assert "Goal: misfit under 1e-06" in output and "c = 2, mask = " in output
    assert "; 4 masks, N = 64 (8 of 8" in output
    assert command("advise", "out.zarr", *goal, "--variable", "msfit")[0] == 2
