"""Kill the driver at random moments, and hold each store to an unbroken run.

The tests do this a few times. For more: python -m tests.campaign.kills 100
"""

import contextlib
import functools
import random
import shutil
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import xarray as xr

import campaign
from tests.campaign.support import (
    LOOPBACK,
    NUMBERS,
    alive,
    assert_same,
    driver,
    spec,
    until,
    write_spec,
)

SOLVERS = ["procedure_a", "procedure_b"]
# Its vectors grow as a run goes on, so that some kills fall while the run is making room for them.
METRIC = "def head(design, x, z, estimate, *, trial): return x[: 1 + trial // 50]"
OPTIONS = {"metrics": ["estimate", "mine.py:head"], "array_trials": 200}
SMALL = spec(600, SOLVERS, options=OPTIONS, M=[8, 24], sigma=[0.1, 0.3])
LARGE = spec(900, SOLVERS, options=OPTIONS, M=[8, 16, 24], sigma=[0.1, 0.2, 0.3], alpha=[0.9925])


def unbroken(run):
    Path("mine.py").write_text(METRIC)
    return run(LARGE, "whole.zarr").load()


def check(whole):
    """Every result marked done is right. Returns how many there are."""
    if Path(".out.zarr.old").exists():
        campaign.status("out.zarr")
    if not Path("out.zarr").exists():
        return 0
    ds = xr.open_zarr("out.zarr").load()
    wanted = whole.squeeze("alpha", drop=True).sel(
        {key: ds[key] for key in ("M", "sigma", "trial")}
    )
    ran = ds["status"].values > 0
    for name in [*NUMBERS, "estimate", "head"]:
        found = ds[name].values.reshape(*ran.shape, -1)[ran]
        right = wanted[name].values.reshape(*ran.shape, -1)[ran]
        np.testing.assert_array_equal(found, right[:, : found.shape[1]], name)
        assert np.isnan(right[:, found.shape[1] :]).all()
    return int(ran.sum())


def wait_for_build(process, earlier_builds):
    """Return while the driver is building a store, after so many others, or once it has ended."""
    for is_building in [True, False] * earlier_builds + [True]:
        while process.poll() is None and Path(".out.zarr.new").exists() != is_building:
            time.sleep(0.001)


def survive(count, seed, whole):
    """Create, resume and regrow stores under `count` kills. Returns where the kills fell."""
    rng, fell, kills = random.Random(seed), Counter(), 0
    while kills < count:
        shutil.rmtree("out.zarr", ignore_errors=True)
        held = 0
        for content in (SMALL, LARGE):
            words = ["run", write_spec(content), "--store", "out.zarr", "--workers", 2, *LOOPBACK]
            # One kill a stage aims at the moments in which the store is built or rebuilt.
            for aimed in (True, False, False)[: max(min(count - kills, (count + 1) // 2), 0)]:
                with driver(*words) as process:
                    if aimed:
                        wait_for_build(process, earlier_builds=rng.randrange(2))
                    else:
                        until(
                            lambda process=process: (
                                "trials" in process.output or process.poll() is not None
                            )
                        )
                    time.sleep(rng.uniform(0, 0.02) if aimed else rng.uniform(0, 2.5))
                    family = process.family()
                    process.kill()
                    if process.wait() == 0:
                        continue
                until(lambda family=family: not any(map(alive, family)))
                building = any(Path(f".out.zarr.{end}").exists() for end in ("new", "old", "trash"))
                fell["building the store" if building else "running"] += 1
                kills += 1
                before, held = held, check(whole)
                assert held >= before
            with driver(*words) as process:
                process.ends_with(0)
        assert_same(campaign.load("out.zarr").load(), whole)
        assert check(whole) == whole["status"].size
        assert [path.name for path in Path().glob(".out.zarr.*")] == [".out.zarr.lock"]
    return fell


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        whole = unbroken(functools.partial(campaign.run, dashboard="127.0.0.1:0"))
        print(dict(survive(int(sys.argv[1]), 0, whole)), "and every store was right.")
