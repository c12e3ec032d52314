"""Sending batches to a cluster and hearing back. The driver never blocks on the scheduler."""

import asyncio
import pickle
import queue
import re
import warnings
from collections import deque
from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import count
from typing import Any
from uuid import uuid4

from campaign.clusters.base import Cluster
from campaign.driver.roster import Roster, Worker
from campaign.driver.walltime import Walltime, is_young
from campaign.errors import RunError
from campaign.monitor.terminal import Terminal
from campaign.plan.batches import Batch
from campaign.plan.plan import Plan
from campaign.worker.gate import gated
from campaign.worker.messages import Outcome

_INLINE_BYTES = 20_000


@dataclass(frozen=True)
class Killed:
    """The answer for a batch whose workers kept dying. A `cause` blames its first run."""

    cause: str | None = None


def _cell(batch: Batch) -> Hashable:
    """Equal for batches whose first runs differ only in their trial."""
    return batch.pieces[0].design, batch.pieces[0].variants[0]


class Dispatcher:
    def __init__(self, cluster: Cluster, plan: Plan, terminal: Terminal) -> None:
        self._cluster, self._client = cluster, cluster.client
        self._plan, self._terminal = plan, terminal
        self._token, self._numbers = uuid4().hex, count()
        self._users_code = any(part.code for part in plan.spec.parts.values())
        self._names = [re.sub(r"\W", "_", label.rpartition(":")[2]) for label in plan.spec.solvers]
        setup = pickle.dumps(plan.setup())
        self._setup: Any = {"setup": setup}
        if len(setup) > _INLINE_BYTES:
            # As a task, the scheduler keeps it, and can hand it out again when workers die.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                self._setup = self._client.submit(dict, setup=setup, key=f"setup-{self._token}")
        self._flying: dict[Any, tuple[Batch, Any]] = {}
        self._sent: deque[Any] = deque()
        self._landed: queue.SimpleQueue[tuple[Any, Any]] = queue.SimpleQueue()
        self._unfit: dict[str, str] = {}
        self._roster, self._walltime = Roster(self._client), Walltime()
        #: Batches that wait for a new worker, the tasks that those were given, and lost causes.
        self._parked: deque[Batch] = deque()
        self._offered: dict[str, Any] = {}
        self._condemned: deque[tuple[Batch, Killed]] = deque()
        self._routines = [cluster.spawn(self._roster.watch()), cluster.spawn(self._harvest())]

    async def _harvest(self) -> None:
        """Fetch finished batches in groups, since Dask's cost is mostly by the message."""
        waiting: list[Any] = []
        fetching: set[asyncio.Task[None]] = set()
        while True:
            await asyncio.sleep(max(0.01, min(len(waiting) / 2000, 0.1)))
            while self._sent:
                waiting.append(self._sent.popleft())
            if done := [future for future in waiting if future.done()]:
                keys = {future.key for future in done}
                waiting = [future for future in waiting if future.key not in keys]
                fetching = {task for task in fetching if not task.done()}
                fetching.add(asyncio.create_task(self._fetch(done)))

    async def _fetch(self, futures: list[Any]) -> None:
        try:
            answers = await self._client.gather(futures, asynchronous=True)
        except BaseException as error:
            if len(futures) > 1:  # Only apart do they show which one is at fault.
                await asyncio.gather(*(self._fetch([future]) for future in futures))
                return
            answers = [error]
        for future, answer in zip(futures, answers, strict=True):
            self._landed.put((future.key, answer))

    @property
    def fit(self) -> dict[str, int]:
        """The threads of each worker that is not known to be unfit."""
        workers = self._roster.workers
        return {at: worker.threads for at, worker in workers.items() if at not in self._unfit}

    @property
    def memory(self) -> int:
        """The bytes in use by the workers and their child processes."""
        return sum(worker.memory for worker in self._roster.workers.values())

    @property
    def in_flight(self) -> int:
        return len(self._flying) + len(self._parked) + len(self._condemned)

    def tend(self) -> None:
        if self._client.status != "running":
            raise self._lost("it closed the connection")
        workers = self._roster.workers
        self._cluster.tend([worker.name for worker in workers.values()])
        if workers and workers.keys() <= self._unfit.keys():
            raise RunError(self._unfit[next(iter(workers))])
        while self._roster.left:
            self._recall(self._roster.left.popleft(), len(workers))
        if self._parked:
            self._offered = {at: key for at, key in self._offered.items() if key in self._flying}
            for address in workers.keys() - self._unfit.keys() - self._offered.keys():
                if self._parked and is_young(workers[address]):
                    for key in self._send([self._parked.popleft()], 0, [address], priority=1):
                        self._offered[address] = key

    def _recall(self, worker: Worker, others: int) -> None:
        """Take back the long trials that a retired worker was running."""
        keys = {str(key): key for key, (_, future) in self._flying.items() if not future.done()}
        cells = {text: _cell(self._flying[key][0]) for text, key in keys.items()}
        for text, cause in self._walltime.cut_off(worker, cells, others):
            batch, future = self._flying.pop(keys[text])
            future.release()
            if cause:
                self._condemn(batch, cause)
            else:
                self._parked.append(batch)

    def _condemn(self, batch: Batch, cause: str) -> None:
        self._condemned.append((replace(batch, deaths=batch.deaths + 1), Killed(cause)))

    def _key(self, batch: Batch) -> tuple[str, int]:
        plan, piece = self._plan, batch.pieces[0]
        solvers = sorted(set(plan.solver_of[list(piece.variants)].tolist()))
        name = "+".join(self._names[s] for s in solvers[:3]) + "+more" * (len(solvers) > 3)
        # M comes first, since Dask's progress pane shows only the start of a name.
        return f"M={plan.recipe(piece.design)[0]} {name}-{self._token}", next(self._numbers)

    def _payload(self, batch: Batch, seconds: float) -> bytes:
        works = [(self._plan.recipe(piece.design), *piece[1:]) for piece in batch.pieces]
        return pickle.dumps((works, seconds, self._plan.spec.timeout, self._users_code))

    def submit(self, batches: list[Batch], seconds: float) -> None:
        self._send(batches, seconds, list(self.fit) if self._unfit else None)

    def _send(
        self, batches: list[Batch], seconds: float, workers: list[str] | None, priority: int = 0
    ) -> list[Any]:
        """Gives the keys of the tasks."""
        hopeful = []
        for batch in batches:
            if cause := self._walltime.hopeless(_cell(batch)):
                self._condemn(batch, cause)
            else:
                hopeful.append(batch)
        if not hopeful:
            return []
        futures = self._client.map(
            *gated(self._setup, [self._payload(batch, seconds) for batch in hopeful]),
            key=[self._key(batch) for batch in hopeful],
            workers=workers or None,
            allow_other_workers=bool(workers),
            priority=priority,
        )
        for batch, future in zip(hopeful, futures, strict=True):
            self._flying[future.key] = batch, future
        self._sent.extend(futures)
        return [future.key for future in futures]

    def receive(self, patience: float) -> tuple[Batch, Outcome | Killed] | None:
        """The next batch to come back, if one does in time."""
        from distributed import KilledWorker

        if self._condemned:
            return self._condemned.popleft()
        try:
            key, answer = self._landed.get(timeout=patience)
        except queue.Empty:
            return None
        if key not in self._flying:  # It was recalled.
            return None
        batch, future = self._flying.pop(key)
        future.release()
        if isinstance(answer, bytes):
            self._walltime.finished(_cell(batch))
            return batch, pickle.loads(answer)
        if isinstance(answer, KilledWorker):
            return batch, Killed()
        if isinstance(answer, BaseException):
            raise self._lost(f"{type(answer).__name__}: {answer}")
        self._shun(*answer)
        return batch, Outcome(b"", [])

    def _shun(self, address: str, problem: str) -> None:
        known = any(problem.rstrip(".") in message for message in self._unfit.values())
        self._unfit[address] = f"The worker at {address} {problem.rstrip('.')}."
        if not known and self.fit:
            self._terminal.say(f"{self._unfit[address]} It gets no trials.")

    @staticmethod
    def _lost(reason: str) -> RunError:
        return RunError(
            f"The cluster broke off the run ({reason[:500]}). What was finished is stored: run "
            "the same command again to resume."
        )

    def close(self) -> None:
        for routine in self._routines:
            routine.cancel()
        futures = [future for _, future in self._flying.values()]
        futures += [] if isinstance(self._setup, dict) else [self._setup]
        self._flying.clear()
        for future in futures:
            future.release()
