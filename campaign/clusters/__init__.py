"""Where trials run: local processes, a running scheduler, a user's client, or batch jobs."""

import contextlib
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from campaign.clusters import limits, local
from campaign.clusters.base import Cluster, connect
from campaign.clusters.job_file import JobFile
from campaign.errors import InputError, Say, blaming
from campaign.spec import Spec, checks, largest_trial, values
from tasks.machine import memory_limit

if TYPE_CHECKING:
    from distributed import Client


def _dashboard(address: str | int | None) -> str:
    """Unlike Dask, take a missing host to mean loopback, and not every interface."""
    found = re.fullmatch(r"(?:([\w.-]*):)?(\d{1,5})", str(8787 if address is None else address))
    if not found or int(found[2]) > 65535:
        raise InputError(f'dashboard: "{address}" is not HOST:PORT. Write, say, 127.0.0.1:8787.')
    return f"{found[1] or '127.0.0.1'}:{found[2]}"


def _check(spec: Spec, whose: str, limit: float, taken: float, fix: str) -> None:
    """`taken` is what our processes need of the limit before any trial."""
    whose += f" has {limit / 2**30:,.2f} GiB, and once Python is loaded it"
    with blaming(spec.origin):
        checks.check_memory(largest_trial(spec), max(limit - taken, 0), whose, fix)


class Launcher(contextlib.ExitStack):
    """Checks the user's choice at once, starts the cluster when asked, and ends what it started."""

    def __init__(
        self,
        say: Say,
        *,
        client: "Client | None" = None,
        workers: int | None = None,
        scheduler: str | os.PathLike[str] | None = None,
        cluster: str | os.PathLike[str] | JobFile | None = None,
        dashboard: str | int | None = None,
    ) -> None:
        super().__init__()
        given = {"client": client, "workers": workers, "scheduler": scheduler, "cluster": cluster}
        chosen = [name for name, value in given.items() if value is not None]
        if len(chosen) > 1:
            raise InputError(f"{' and '.join(chosen)} each say where to run. Give only one.")
        if dashboard is not None and {"client", "scheduler"} & set(chosen):
            raise InputError("dashboard: a running scheduler already has its own. Leave this out.")
        if client is not None and not _usable(client):
            raise InputError("client: pass an open, synchronous dask.distributed.Client.")
        if cluster is not None and not isinstance(cluster, str | os.PathLike | JobFile):
            raise InputError("cluster: give a TOML file's path. For a Dask cluster, pass client=.")
        with blaming("workers"):
            self._workers = None if workers is None else values.whole(workers, 1, local.most())
        self.jobs = (
            JobFile.read(Path(cluster)) if isinstance(cluster, str | os.PathLike) else cluster
        )
        self._say, self._client, self._scheduler = say, client, scheduler
        self._dashboard = _dashboard(dashboard)
        self._cluster: Cluster | None = None
        #: Told of the cluster once it has started.
        self.on_start: Callable[[Cluster], None] = lambda cluster: None

    def check_memory(self, spec: Spec) -> None:
        """Refuse a spec whose largest trial would not fit the workers that are to be started."""
        both = limits.CHILD + limits.WORKER
        if self.jobs:
            _check(spec, "a job's core", self.jobs.share, both, "ask for more memory")
        elif self._client is None and self._scheduler is None:
            fix = "use fewer workers" if (self._workers or 1) > 1 else "use a larger machine"
            _check(spec, "a worker", memory_limit() / (self._workers or 1), both, fix)
            _check(spec, "a process under this `ulimit`", *limits.ulimit(), "raise the limit")

    def threads(self, spec: Spec) -> int:
        """How many trials will run at once, on a cluster that is started here."""
        if self.jobs:
            return self.jobs.cores * self.jobs.max_jobs
        return self._workers or local.default_workers(largest_trial(spec).memory())

    def start(self, spec: Spec) -> Cluster:
        if self._cluster is None:
            limits.raise_open_files()
            self._cluster = self.enter_context(self._opener(spec))
            if link := self._cluster.dashboard:
                self._say(f"Dask dashboard: {link}")
            if tunnel := self._cluster.tunnel:
                self._say(f"From your own machine: {tunnel}")
            self.on_start(self._cluster)
        if self._cluster.supplied and (share := self._cluster.memory_share()):
            _check(spec, "a worker's thread", share, limits.CHILD, "use larger workers")
        return self._cluster

    def _opener(self, spec: Spec) -> contextlib.AbstractContextManager[Cluster]:
        if self._client is not None:
            return contextlib.nullcontext(Cluster("client", self._client, supplied=True))
        if self._scheduler is not None:
            return connect(os.fspath(self._scheduler))
        if self.jobs:
            from campaign.clusters.jobs import batch_cluster

            return batch_cluster(self.jobs, self._dashboard, self._say)
        return local.local_cluster(self.threads(spec), self._dashboard, self._say)


def _usable(client: Any) -> bool:
    return getattr(client, "status", None) == "running" and not client.asynchronous
