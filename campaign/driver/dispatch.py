"""Sending batches to a cluster and hearing back. The driver never blocks on the scheduler."""

import asyncio
import contextlib
import pickle
import queue
import re
import warnings
from collections import deque
from itertools import count
from typing import Any
from uuid import uuid4

from campaign.clusters.base import Cluster
from campaign.errors import RunError
from campaign.monitor.terminal import Terminal
from campaign.plan.batches import Batch
from campaign.plan.plan import Plan
from campaign.worker.gate import make_gate
from campaign.worker.identity import IDENTITY, VERSION
from campaign.worker.messages import Outcome

_INLINE_BYTES = 20_000


class Killed:
    """The answer for a batch whose workers kept dying."""


class Dispatcher:
    def __init__(self, cluster: Cluster, plan: Plan, terminal: Terminal) -> None:
        self._cluster, self._client = cluster, cluster.client
        self._plan, self._terminal = plan, terminal
        self._token, self._numbers, self._gate = uuid4().hex, count(), make_gate(IDENTITY)
        self._users_code = plan.spec.users_code
        self._names = [re.sub(r"\W", "_", label.rpartition(":")[2]) for label in plan.spec.solvers]
        self._setup: Any = pickle.dumps(plan.setup())
        if len(self._setup) > _INLINE_BYTES:
            # As a task, the scheduler keeps it, and can hand it out again when workers die.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                self._setup = self._client.submit(bytes, self._setup, key=f"setup-{self._token}")
        self._flying: dict[Any, tuple[Batch, Any]] = {}
        self._sent: deque[Any] = deque()
        self._landed: queue.SimpleQueue[tuple[Any, Any]] = queue.SimpleQueue()
        self._unfit: dict[str, str] = {}
        #: Each worker's name and threads, by address; None until the scheduler has answered.
        self._workers: dict[str, tuple[str, int]] | None = None
        self._routines = [cluster.spawn(self._watch()), cluster.spawn(self._harvest())]

    async def _watch(self) -> None:
        while True:
            with contextlib.suppress(OSError):
                found = (await self._client.scheduler.identity(n_workers=-1))["workers"]
                self._workers = {at: (str(w["name"]), w["nthreads"]) for at, w in found.items()}
            await asyncio.sleep(0.5 + len(self._workers) / 200 if self._workers else 0.1)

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
        workers = self._workers or {}
        return {at: threads for at, (_, threads) in workers.items() if at not in self._unfit}

    @property
    def in_flight(self) -> int:
        return len(self._flying)

    def tend(self) -> None:
        if self._client.status != "running":
            raise self._lost("it closed the connection")
        self._cluster.tend([name for name, _ in (self._workers or {}).values()])
        if self._workers and not self.fit:
            raise RunError(self._unfit[next(iter(self._workers))])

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
        if not batches:
            return
        futures = self._client.map(
            self._gate,
            [self._setup] * len(batches),
            [self._payload(batch, seconds) for batch in batches],
            key=[self._key(batch) for batch in batches],
            workers=list(self.fit) if self._unfit else None,
            allow_other_workers=bool(self._unfit),
        )
        for batch, future in zip(batches, futures, strict=True):
            self._flying[future.key] = batch, future
        self._sent.extend(futures)

    def receive(self, patience: float) -> tuple[Batch, Outcome | Killed] | None:
        """The next batch to come back, if one does in time."""
        from distributed import KilledWorker

        try:
            key, answer = self._landed.get(timeout=patience)
        except queue.Empty:
            return None
        batch, future = self._flying.pop(key)
        future.release()
        if isinstance(answer, bytes):
            return batch, pickle.loads(answer)
        if isinstance(answer, KilledWorker):
            return batch, Killed()
        if isinstance(answer, BaseException):
            raise self._lost(f"{type(answer).__name__}: {answer}")
        self._shun(*answer)
        return batch, Outcome(b"", [])

    def _shun(self, address: str, problem: str) -> None:
        fix = (
            ""
            if "the solver" in problem
            else (
                f" Give it the polarphase that runs here ({VERSION}, {IDENTITY}), and start it "
                "in a folder with no module called tasks or campaign."
            )
        )
        known = any(problem in message for message in self._unfit.values())
        self._unfit[address] = f"The worker at {address} {problem.rstrip('.')}.{fix}"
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
        futures += [] if isinstance(self._setup, bytes) else [self._setup]
        self._flying.clear()
        for future in futures:
            future.release()
