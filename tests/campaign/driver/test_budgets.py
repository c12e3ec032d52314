"""Shards and time limits."""

from pathlib import Path

import pytest

import campaign
from tests.campaign.support import SLOW_SOLVER, assert_right, assert_same, spec


@pytest.mark.parametrize("options", [{}, {"precision": 0.2}])
def test_merged_shards_equal_the_whole(run, options):
    content = spec(40, ["procedure_a"], options=options, c=[1, 2, 6], sigma=0)
    for k in (1, 2, 3):
        run(content, None, shard=f"{k}/3")
    parts = sorted(Path().glob("campaign.?-of-3.zarr"))
    whole = run(content)
    assert_same(campaign.merge(parts, "merged.zarr").load(), whole)
    assert sum(campaign.status(part)["done"] for part in parts) == (whole["status"] > 0).sum()


@pytest.mark.drill
def test_a_run_out_of_time_says_what_is_left_and_leaves_every_cell_some_trials(run, capsys):
    Path("slow.py").write_text(SLOW_SOLVER)
    content = spec(5000, ["slow.py:solve"], M=[4, 6, 8], pause=0.01)
    run(content | {"trials": 1}, "warm.zarr")
    for _ in range(20):  # However slow the machine, each run adds to the last.
        ds = run(content, time="6s")
        counts = (ds["status"] > 0).sum("trial")
        if counts.min() >= 30:
            break
    assert 4 * counts.min() >= counts.max() > 0
    assert f"with {15_000 - int(counts.sum()):,} trials left" in capsys.readouterr().err
    assert_right(ds.isel(trial=slice(20)), stand_in="procedure_b")


@pytest.mark.parametrize(
    ("flag", "value", "said"),
    [
        ("--shard", "0/4", "K from 1 to N"),
        ("--shard", "5/4", "K from 1"),
        ("--time", "soon", "10m"),
    ],
)
def test_bad_flags(command, flag, value, said, folder):
    status, _, errors = command("run", "noiseless", flag, value)
    assert (status, said in errors, list(folder.iterdir())) == (2, True, [])
