"""The workers that the scheduler has, kept up to date on the client's event loop."""

import asyncio
import contextlib
import time
from collections import deque
from dataclasses import dataclass
from typing import Any

from campaign.worker.activity import METRIC, Activity


@dataclass(frozen=True)
class Worker:
    """`age` is in seconds since it was first seen here. `memory` counts its child processes."""

    name: str
    threads: int
    memory: int
    age: float
    activity: Activity


class Roster:
    def __init__(self, client: Any) -> None:
        self._client = client
        self._joined: dict[str, float] = {}
        #: By address. The dict is replaced whole, so another thread may go through it.
        self.workers: dict[str, Worker] = {}
        #: Each worker that has gone, as it was last seen.
        self.left: deque[Worker] = deque()

    def _worker(self, address: str, found: dict[str, Any]) -> Worker:
        now, metrics = time.monotonic(), found["metrics"]
        before = self.workers.get(address)
        # A worker that has idled reports nothing, but it still has its lifetime.
        idle = Activity(lifetime=before.activity.lifetime if before else None)
        activity = idle
        with contextlib.suppress(KeyError, TypeError):  # It may be another version's.
            activity = Activity(*metrics[METRIC])
        memory = metrics.get("memory", 0) + activity.memory
        age = now - self._joined.setdefault(address, now)
        return Worker(str(found["name"]), found["nthreads"], memory, age, activity)

    async def watch(self) -> None:
        while True:
            with contextlib.suppress(OSError):
                found = (await self._client.scheduler.identity(n_workers=-1))["workers"]
                before = self.workers
                self.workers = {at: self._worker(at, each) for at, each in found.items()}
                for address in before.keys() - found.keys():
                    del self._joined[address]
                    self.left.append(before[address])
            await asyncio.sleep(0.5 + len(self.workers) / 200 if self.workers else 0.1)
