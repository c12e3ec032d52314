"""Helpers for the campaign tests."""

import contextlib
import itertools
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import xarray as xr

import campaign
from campaign.spec.names import VARIABLES
from tasks.instance import Recipe
from tasks.parts.settings import settings_of
from tasks.solvers import SOLVERS, choose_solver
from tasks.trial import run_trial

NUMBERS = [name for name in VARIABLES if name != "seconds"]
LOOPBACK = ["--dashboard", "127.0.0.1:0"]
SLOW_SOLVER = """
import time
import tasks

def solve(design, intensities, *, pause=0.02):
    time.sleep(pause)
    return tasks.retrieve(design, intensities, solver="procedure_b")
"""
GATED_SOLVER = """
import pathlib, time
import tasks

def solve(design, intensities):
    if not pathlib.Path({gate!r}).exists():
        time.sleep(0.1)
    return tasks.retrieve(design, intensities, solver="procedure_b")
"""


def spec(trials=3, solvers=("procedure_b",), seed=5, options=(), **grid):
    grid = {"M": [4, 6], "r": 3, "c": 6, "sigma": 0.1} | grid
    return {"seed": seed, "trials": trials, "solvers": list(solvers), **dict(options), "grid": grid}


def write_spec(content, path="spec.toml"):
    lines = [f"{key} = {json.dumps(value)}" for key, value in content.items() if key != "grid"]
    several = isinstance(content["grid"], list)
    for grid in content["grid"] if several else [content["grid"]]:
        lines.append("[[grid]]" if several else "[grid]")
        lines += [f"{key} = {json.dumps(value)}" for key, value in grid.items()]
    Path(path).write_text("\n".join(lines) + "\n")
    return str(path)


def assert_same(found, wanted):
    """The same coordinates and types, and to the last bit the same numbers but `seconds`."""
    xr.testing.assert_equal(found[NUMBERS], wanted[NUMBERS])
    for name, values in wanted.coords.items():
        assert found[name].dtype == values.dtype or values.dtype.kind in "OUT", name


def assert_right(ds, seed=5, stand_in=None):
    """Every result marked done is what a bare trial at its labels gives, with no campaign code."""
    ds = ds.load()
    dims = ds["status"].dims
    scalars = {name: ds[name].item() for name in ds.coords if not ds[name].dims}
    labels = [ds[dim].values.tolist() for dim in dims]
    stored = np.stack([ds[name].values for name in NUMBERS], axis=-1).reshape(-1, len(NUMBERS))
    for values, row in zip(itertools.product(*labels), stored, strict=True):
        if row[0] in (1, 2):
            at = scalars | dict(zip(dims, values, strict=True))
            recipe = Recipe(
                *(at[key] for key in ("M", "r", "c", "graph", "frame", "growth", "signal"))
            )
            instance, name = recipe.draw(seed, at["trial"]), stand_in or at["solver"]
            known = settings_of(SOLVERS[name]) if name in SOLVERS else ()
            method = choose_solver(name, {key: at[key] for key in known if key in at})
            result = run_trial(method, instance, instance.observe(at["noise"], at["sigma"]))[0]
            wanted = [getattr(result, name) for name in NUMBERS]
            np.testing.assert_allclose(row, wanted, rtol=1e-9, atol=1e-12, err_msg=str(at))


def snapshot(path):
    return {file: file.read_bytes() for file in Path(path).rglob("*") if file.is_file()}


def until(condition, seconds=300):
    """Wait for a condition. The limit is there only to end a test that would hang."""
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "The condition never came true."
        time.sleep(0.05)
    return found


def done(store):
    try:
        return campaign.status(store)["done"]
    except campaign.InputError:
        return 0


def alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


class Process(subprocess.Popen):
    """A Python process whose output can be read as it runs, and which ends with the test."""

    _numbers = itertools.count()

    def __init__(self, *words, **options):
        self.log = Path(f"process-{next(self._numbers)}.log").absolute()
        with self.log.open("w") as log:
            command = [sys.executable, *map(str, words)]
            super().__init__(command, stdout=log, stderr=log, start_new_session=True, **options)

    @property
    def output(self):
        return self.log.read_text()

    def family(self):
        return psutil.Process(self.pid).children(recursive=True) if self.poll() is None else []

    def ends_with(self, status):
        assert self.wait(400) == status, self.output
        return self.output

    def __exit__(self, *error):
        for member in [*self.family(), self]:
            with contextlib.suppress(psutil.Error):
                member.kill()
        self.wait()


def driver(*words, **options):
    return Process("-m", "campaign", *words, **options)
