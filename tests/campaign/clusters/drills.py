"""A campaign whose pace a drill controls, and which shows where its trials ran."""

import json
import math
import os
import time
from pathlib import Path

import campaign
from tests.campaign.support import LOOPBACK, assert_same, driver, spec, until, write_spec

RUN = ["run", "spec.toml", "--cluster", "cluster.toml", *LOOPBACK]
_SOLVER = """
import pathlib, socket, time
import tasks

def solve(design, intensities):
    folder = pathlib.Path({folder!r})
    (folder / f"ran-on-{{socket.gethostname()}}").touch()
    if (folder / "slow").exists():
        time.sleep(1)
    if (folder / f"endless-{{design.M}}").exists():
        time.sleep(3600)
    return tasks.retrieve(design, intensities, solver="procedure_b")
"""


def write_cluster(**changes):
    keys = {"kind": "slurm", "cores": 1, "memory": "1 GiB", "walltime": "00:10:00", "max_jobs": 2}
    keys |= {"shared_directory": "shared"} | changes
    lines = (f"{key} = {json.dumps(value)}" for key, value in keys.items() if value is not None)
    Path("cluster.toml").write_text("\n".join(lines))
    return Path("cluster.toml")


def passed_on():
    """A prologue for systems that give a job none of the submitter's environment."""
    names = ("PYTHONPATH", "NUMBA_CACHE_DIR")
    return [f"export {name}={os.environ[name]}" for name in names if name in os.environ]


def write_campaign(trials=150, **grid):
    """Far too slow to end, until `hurry`."""
    Path("mine.py").write_text(_SOLVER.format(folder=str(Path.cwd())))
    Path("slow").touch()
    write_spec(spec(trials, ["mine.py:solve"], **grid))


def short_walltime():
    """Whole seconds, of which starting a driver and a worker takes a small part on this machine."""
    began = time.monotonic()
    with driver("run", write_spec(spec(1), "start.toml"), "--workers", 1, *LOOPBACK) as process:
        process.ends_with(0)
    return max(35, math.ceil(6 * (time.monotonic() - began)))


def hurry():
    Path("slow").unlink()


def during(process, condition):
    """Wait for something that should happen while the process runs."""

    def check():
        assert process.poll() is None, process.output
        return condition()

    return until(check)


def assert_as_local(run, store="spec.zarr"):
    assert_same(campaign.load(store).load(), run("spec.toml", "local.zarr"))
