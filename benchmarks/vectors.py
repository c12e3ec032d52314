"""What vectors cost: recording a solver's steps, and a store of 100,000 estimates.

Name one part to run only that: recording, store.
"""

import contextlib
import resource
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import psutil
import xarray as xr
from threadpoolctl import threadpool_limits

import campaign
from tasks.history import History
from tasks.instance import Recipe
from tasks.solvers import choose_solver
from tasks.trial import run_trial

SOLVERS = ("refined", "wirtinger_flow", "raar", "message_passing")
INSTANCES, ROUNDS = 10, 15
ESTIMATES = {
    "trials": 100_000,
    "solvers": ["procedure_a"],
    "metrics": ["estimate", "truth"],
    "grid": {"M": 256, "r": 1, "c": 4, "frame": "masks", "sigma": 0.01},
}


def recording() -> None:
    print("`seconds` with a history, over `seconds` without")
    for M in (16, 128):
        instances = [Recipe(M=M, r=3, c=8).draw(0, trial) for trial in range(INSTANCES)]
        for name in SOLVERS:
            solver = choose_solver(name)
            seconds = np.empty((ROUNDS, INSTANCES, 2))
            for turn, k, is_recorded in np.ndindex(seconds.shape):
                instance = instances[k]
                history = History(instance.signal, instance.design.shape) if is_recorded else None
                observation = instance.observe("intensity_relative", 0.1)
                with threadpool_limits(1):
                    result, _ = run_trial(solver, instance, observation, history)
                seconds[turn, k, is_recorded] = result.seconds
            plain, recorded = seconds.min(axis=0).mean(axis=0)
            print(f"M = {M:<4}{name:<18}{1e3 * plain:8.2f} ms{recorded / plain:8.2f}", flush=True)


def store() -> None:
    totals = [0]
    is_finished = threading.Event()

    def watch_all_processes() -> None:
        driver = psutil.Process()
        while not is_finished.wait(1):
            with contextlib.suppress(psutil.Error):
                family = [driver, *driver.children(recursive=True)]
                totals.append(sum(process.memory_full_info().pss for process in family))

    threading.Thread(target=watch_all_processes).start()
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as ending:
        ending.callback(is_finished.set)
        path = Path(folder, "estimates.zarr")
        began = time.perf_counter()
        campaign.run(ESTIMATES, path, workers=2, dashboard="127.0.0.1:0", progress=False)
        size = sum(file.stat().st_size for file in path.rglob("*"))
        print(f"written in {time.perf_counter() - began:.0f} s, to {size / 1e6:.0f} MB")
        for open_store in (campaign.load, xr.open_zarr):
            began = time.perf_counter()
            ds = open_store(path)
            squares = (abs(ds["estimate"] - ds["truth"]) ** 2).mean("trial").sum("entry")
            ratio = (
                (squares / (ds["error"].where(ds["status"] == 1) ** 2).mean("trial"))
                .compute()
                .item()
            )
            seconds = time.perf_counter() - began
            print(
                f"{open_store.__name__}: {seconds:.1f} s; squared error over `error`'s {ratio:.9f}"
            )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(
        f"peak memory: the driver {peak / 1e3:.0f} MB, with its workers {max(totals) / 1e6:.0f} MB"
    )


if __name__ == "__main__":
    for part in sys.argv[1:] or ["recording", "store"]:
        {"recording": recording, "store": store}[part]()
