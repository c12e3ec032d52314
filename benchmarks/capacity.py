"""How many workers one driver and its scheduler can keep busy.

The driver, scheduler, Dask workers and store are real. The trials are not: a stand-in sleeps for as
long as a batch's trials would take, and answers with random numbers. Many stand-ins share each Dask
worker, so that the one process which holds them all has time to spare.
"""

import asyncio
import contextlib
import functools
import multiprocessing
import pickle
import tempfile
import threading
import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

import dask
import numpy as np
import psutil
from distributed import Client, Worker

import campaign
from benchmarks.workers import verdict
from campaign.clusters.base import own_scheduler, quiet
from campaign.driver import dispatch
from campaign.worker.messages import COLUMNS, STATUS, WORKER_SECONDS, BatchResult
from tasks.results import SOLVED

TARGET = 1000
_SHARING = 50
_WARMING, _MEASURED = 12, 20


@functools.cache
def _noise(cost: float) -> Any:
    """Rows that compress as a noisy campaign's do: three counts, and three values at random."""
    rows = np.random.default_rng(0).random((1 << 20, len(COLUMNS)))
    counts = [COLUMNS.index(name) for name in ("measurements", "vertices_used", "iterations")]
    rows[:, counts] = (rows[:, counts] * 100).round()
    rows[:, COLUMNS.index("spectral_gap")] = np.nan
    rows[:, STATUS] = SOLVED
    rows[:, WORKER_SECONDS] = cost
    return rows


async def stand_in(cost: float, batch: bytes) -> bytes:
    """A coroutine, since a thousand threads in one process would spend it on waking up."""
    trials = pickle.loads(batch).trials
    first = hash(batch) % ((1 << 20) - trials)
    await asyncio.sleep(trials * cost)
    _WORKED[0].value += trials * cost
    return pickle.dumps(BatchResult(_noise(cost)[first : first + trials].tobytes(), []))


_WORKED: list[Any] = []


def serve(address: str, workers: int, worked: Any) -> None:
    from benchmarks import capacity

    async def main() -> None:
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
        started = [await Worker(address, nthreads=_SHARING, **options) for _ in range(workers)]
        await started[0].finished()

    capacity._WORKED.append(worked)
    # A worker's own monitors would fill this one process, where a cluster has a core for each.
    lull = {"admin.tick.interval": "1h", "admin.system-monitor.interval": "1h"}
    lull |= {"worker.profile.enabled": False, "admin.system-monitor.gil.enabled": False}
    dask.config.set({f"distributed.{key}": value for key, value in lull.items()})
    with quiet():
        asyncio.run(main())


@contextlib.contextmanager
def stand_ins(count: int, cost: float) -> Iterator[tuple[Client, psutil.Process, Any]]:
    """A client, the stand-ins' process, and the seconds that they have worked."""
    from benchmarks import capacity  # Under this name, tasks travel by reference.

    def map_arguments(setup: bytes, batches: list[bytes]) -> Any:
        return capacity.stand_in, [cost] * len(batches), batches

    context = multiprocessing.get_context("spawn")
    worked = context.Value("d", lock=False)
    with (
        own_scheduler("127.0.0.1", "127.0.0.1:0") as client,
        mock.patch.object(dispatch, "map_arguments", map_arguments),
    ):
        arguments = (client.cluster.scheduler_address, count // _SHARING, worked)
        process = context.Process(target=serve, args=arguments)
        process.start()
        try:
            client.wait_for_workers(count // _SHARING, timeout=600)
            yield client, psutil.Process(process.pid), worked
        finally:
            process.kill()


def measure(count: int, cost: float) -> tuple[float, float, float]:
    """Once under way: the stand-ins kept busy, and the cores that the driver and they use."""
    grid = {"M": 8, "r": "1:1:10", "c": "0.5:0.5:5"}
    seconds = _WARMING + _MEASURED + 10
    spec = {"trials": int(count * seconds / cost / 100), "solvers": ["procedure_a"], "grid": grid}
    with (
        stand_ins(count, cost) as (client, theirs, worked),
        tempfile.TemporaryDirectory() as folder,
    ):
        readings = []

        def read() -> None:
            for pause in (_WARMING, _MEASURED):
                time.sleep(pause)
                cores = time.process_time(), sum(theirs.cpu_times()[:2])
                readings.append([time.monotonic(), worked.value, *cores])

        (reader := threading.Thread(target=read)).start()
        campaign.run(spec, f"{folder}/s.zarr", client, progress=False, time=seconds)
        reader.join()
    span, *used = np.subtract(readings[1], readings[0])
    return used[0] / span, used[1] / span, used[2] / span


def main() -> None:
    for count, cost in ((1200, 0.001), (1500, 0.01), (1500, 1.0)):
        busy, driver, theirs = measure(count, cost)
        print(
            f"Trials of {cost:g} s: {busy:,.0f} of {count:,} stand-ins busy, with the driver at "
            f"{driver:.2f} cores and all of them at {theirs:.2f}; target {TARGET:,}: "
            f"{verdict(busy >= TARGET)}",
            flush=True,
        )


if __name__ == "__main__":
    main()
