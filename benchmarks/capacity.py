"""How much one driver and its scheduler can absorb, and so how many workers they can keep busy.

The driver, scheduler, Dask workers and store are real. The trials are not: the workers, all in one
other process, sleep for as long as a batch's trials would take and answer with random numbers.
"""

import asyncio
import contextlib
import multiprocessing
import pickle
import sys
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import dask
import numpy as np
from distributed import Client, Worker

from benchmarks.workers import campaign_seconds, verdict
from campaign.clusters.base import own_scheduler, quiet
from campaign.driver import collector, dispatch
from campaign.plan import batches
from campaign.worker.messages import COLUMNS, Outcome

TARGET = 1000


def make_gate(cost: float, sleep: bool) -> Callable[..., Any]:
    """A coroutine, since a thousand threads in one process would spend it on waking up."""

    async def gate(job: bytes, batch: bytes) -> bytes:
        works = pickle.loads(batch)[0]
        runs = sum(len(variants) * (stop - start) for _, variants, start, stop in works)
        rows = np.random.default_rng().random((runs, COLUMNS))
        rows[:, 0], rows[:, -1] = 1, cost
        await asyncio.sleep(runs * cost * sleep)
        return pickle.dumps(Outcome(rows.tobytes(), []))

    return gate


def serve(address: str, workers: int, threads: int) -> None:
    async def main() -> None:
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
        started = [await Worker(address, nthreads=threads, **options) for _ in range(workers)]
        await started[0].finished()

    # A worker's own monitors would fill this one process, where a cluster has a core for each.
    lull = {"admin.tick.interval": "1h", "admin.system-monitor.interval": "1h"}
    lull |= {"worker.profile.enabled": False, "admin.system-monitor.gil.enabled": False}
    dask.config.set({f"distributed.{key}": value for key, value in lull.items()})
    with quiet():
        asyncio.run(main())


@contextlib.contextmanager
def stand_ins(workers: int, threads: int, cost: float, sleep: bool) -> Iterator[Client]:
    with (
        own_scheduler("127.0.0.1", "127.0.0.1:0") as client,
        mock.patch.object(dispatch, "make_gate", lambda _: make_gate(cost, sleep)),
    ):
        arguments = (client.scheduler.address, workers, threads)
        process = multiprocessing.get_context("spawn").Process(target=serve, args=arguments)
        process.start()
        try:
            client.wait_for_workers(workers, timeout=600)
            campaign_seconds(spec(100), client)
            yield client
        finally:
            process.kill()


def spec(trials: int) -> dict[str, Any]:
    grid = {"M": 8, "r": "1:1:10", "c": "0.5:0.5:5"}
    return {"trials": trials // 100, "solvers": ["procedure_a"], "grid": grid}


def main() -> None:
    with (
        stand_ins(4, 8, 1.0, False) as client,
        mock.patch.object(collector, "duration", lambda *_: 1.0),  # So a batch is one trial.
    ):
        most_batches = 10_000 / campaign_seconds(spec(10_000), client)
    with stand_ins(4, 8, 1e-4, False) as client:
        most_results = 10**7 / campaign_seconds(spec(10**7), client)
    print(f"At most {most_batches:,.0f} batches or {most_results:,.0f} results a second.")
    batch = batches.duration(TARGET, np.inf)
    for cost in (0.001, 0.01, 1):
        # A batch and its results draw on the same processor.
        workers = 1 / (1 / (batch * most_batches) + 1 / (cost * most_results))
        print(f"Projected for trials of {cost:g} s in batches of {batch:g} s:", end=" ")
        print(f"{workers:,.0f} workers; target {TARGET:,}: {verdict(workers >= TARGET)}")
    sys.stdout.flush()
    with stand_ins(TARGET, 1, 0.02, True) as client:
        trials = 90 * 50 * TARGET
        busy = 90 / campaign_seconds(spec(trials), client)
    print(f"{TARGET:,} sleeping workers, {trials:,} trials of 0.02 s: busy {busy:.0%} of the run.")


if __name__ == "__main__":
    main()
