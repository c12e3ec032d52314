"""Measure the reductions: python -m benchmarks.reductions coverage|memory.

`coverage` counts how often the 95% intervals hold a known truth. `memory` writes Zarr stores of
10 million trials, and runs every reduction and a report on each in a fresh process.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import analysis
from benchmarks import coverage
from tests.analysis.synthetic import draw, fill, grid

CHUNK_VALUES = 65_536
SIGMAS = np.geomspace(0.01, 1, 10)
PAIR = ["procedure_b", "cramer_rao"]
DESIGNS = {"M": np.arange(8, 18), "r": np.linspace(1, 4, 25), "c": np.linspace(1, 2, 20)}
#: Trials a cell, solvers and axes.
SHAPES: dict[str, tuple[int, list[str], dict[str, Any]]] = {
    "100,000 cells": (100, PAIR, DESIGNS | {"sigma": SIGMAS}),
    "10 sigmas": (10**6, PAIR[:1], {"sigma": SIGMAS}),
    "2 solvers": (5 * 10**6, PAIR, {"sigma": [0.1]}),
    "1 cell": (10**7, PAIR[:1], {"sigma": [0.1]}),
}


def write_store(shape: str, path: Path) -> None:
    trials, solvers, axes = SHAPES[shape]
    ds = grid(trials, solvers, **axes)
    ds = fill(ds, error=2 * ds.sigma * draw(ds, 0, "lognormal"), seconds=draw(ds, 1))
    chunks, room = {}, CHUNK_VALUES
    for dim in reversed(ds.status.dims):
        chunks[dim] = min(ds.sizes[dim], room)
        room //= chunks[dim]
    with warnings.catch_warnings(action="ignore"):  # Zarr warns of its own string types.
        ds.assign_coords(solver=ds.solver.astype(object)).chunk(chunks).to_zarr(path)


def reduce_store(path: Path) -> str:
    """Run what a report leaves out, then the report, and say what this process has needed."""
    ds = xr.open_zarr(path)
    start = time.process_time()
    analysis.success_rate(ds)
    counted = time.process_time() - start
    analysis.advise(ds, sigma=0.1, error=1.0)
    if ds.sizes["solver"] > 1:
        analysis.compare_solvers(ds, PAIR[0], PAIR[1])
    analysis.write_report(ds, path.parent / "report")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak * (1 if sys.platform == "darwin" else 1024) / 1e6
    spent = time.process_time() - start
    return f"peak {megabytes:.0f} MB; success_rate {counted:.1f} s, everything {spent:.0f} s of CPU"


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def memory(shapes: list[str]) -> None:
    for shape in shapes:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "trials.zarr"
            in_fresh_process(write_store, shape, path)
            print(f"{shape:14}", in_fresh_process(reduce_store, path), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["coverage", "memory"])
    parser.add_argument("--repeats", type=int, default=400, help="campaigns for each coverage")
    parser.add_argument("--shape", choices=list(SHAPES), help="one store for memory, not all")
    options = parser.parse_args()
    if options.what == "coverage":
        coverage.table(options.repeats)
    else:
        memory([options.shape] if options.shape else list(SHAPES))


if __name__ == "__main__":
    main()
