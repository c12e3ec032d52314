"""Where trials run: local processes, a running scheduler, a user's own cluster, or batch jobs."""

import contextlib
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from campaign import dask_internals
from campaign.clusters import ctrl_c, limits, local
from campaign.clusters.base import Cluster, connect, free_address, join_cluster, scheduler_address
from campaign.clusters.job_file import JobFile
from campaign.clusters.systems import system_of
from campaign.errors import InputError, Say, blaming
from campaign.spec import Spec, checks, largest_trial, values
from tasks.machine import memory_limit

if TYPE_CHECKING:
    from distributed import Client
    from distributed.deploy import Cluster as DaskCluster

#: Dask's own default, so that a user's bookmarks and tunnels work.
_DASHBOARD_PORT = 8787
_MAX_PORT = 65535


def _dashboard_address(given: str | int | None) -> str:
    """The address as HOST:PORT. No host means loopback, and not all interfaces as in Dask."""
    text = str(_DASHBOARD_PORT if given is None else given)
    found = re.fullmatch(r"(?:(?P<host>[\w.-]*):)?(?P<port>\d{1,5})", text)
    if not found or int(found["port"]) > _MAX_PORT:
        raise InputError(f'dashboard: "{given}" is not HOST:PORT. Write, say, 127.0.0.1:8787.')
    return f"{found['host'] or '127.0.0.1'}:{found['port']}"


def _is_cluster_object(given: Any) -> bool:
    """Whether this is a Dask cluster. Some, such as Dask Gateway's, have no base class of Dask."""
    return not isinstance(given, type) and {"scheduler_address", "scale"} <= set(dir(given))


def _is_usable(client: Any) -> bool:
    """Whether this is an open client or a cluster object, and is synchronous."""
    if _is_cluster_object(client):
        return not getattr(client, "asynchronous", False)
    is_synchronous = hasattr(client, "gather") and not getattr(client, "asynchronous", True)
    return is_synchronous and dask_internals.is_connected(client)


def _check_fit(spec: Spec, *, whose: str, limit: float, overhead: float, fix: str) -> None:
    """Refuse a spec whose largest trial needs more bytes than `limit` less `overhead`."""
    subject = f"{whose} has {limit / 2**30:,.2f} GiB, and once Python is loaded it"
    with blaming(spec.origin):
        checks.check_memory(largest_trial(spec), max(limit - overhead, 0), subject, fix)


class Launcher(contextlib.ExitStack):
    """Checks the user's choice at once, starts the cluster when asked, and ends what it started."""

    def __init__(
        self,
        say: Say,
        *,
        client: "Client | DaskCluster | None" = None,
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
        if dashboard is not None and (client is not None or scheduler is not None):
            raise InputError("dashboard: a running scheduler already has its own. Leave this out.")
        if client is not None and not _is_usable(client):
            raise InputError(
                "client: pass an open, synchronous dask.distributed.Client, or a Dask cluster "
                "such as a LocalCluster."
            )
        if cluster is not None and not isinstance(cluster, str | os.PathLike | JobFile):
            raise InputError("cluster: give a TOML file's path. For a Dask cluster, pass client=.")
        if workers is not None:
            with blaming("workers"):
                workers = values.whole(workers, 1, local.max_workers())
        if isinstance(cluster, str | os.PathLike):
            cluster = JobFile.read(Path(cluster))

        self._say = say
        self._client: Any = client
        self._workers = workers
        self._scheduler = scheduler
        self.job_file = cluster
        self._dashboard = _dashboard_address(dashboard)
        self._cluster: Cluster | None = None
        #: Where workers run. None is the current folder.
        self._folder: Path | None = None
        #: Called with each line that a local worker prints. With None, they print it themselves.
        self.on_output: Say | None = None
        #: Called with the cluster, once that has started.
        self.on_start: Callable[[Cluster], None] = lambda cluster: None

    def check_memory(self, spec: Spec) -> None:
        """Refuse a spec whose largest trial would not fit the workers that are to be started."""
        overhead = limits.SANDBOX_BYTES + limits.WORKER_BYTES
        if self.job_file:
            limit: float = self.job_file.memory_per_core
            fix = "ask for more memory"
            _check_fit(spec, whose="a job's core", limit=limit, overhead=overhead, fix=fix)
        elif self._client is None and self._scheduler is None:
            workers = self._workers or 1
            limit = memory_limit() / workers
            fix = "use fewer workers" if workers > 1 else "use a larger machine"
            _check_fit(spec, whose="a worker", limit=limit, overhead=overhead, fix=fix)
            ulimit, sandbox_bytes = limits.tightest_memory_ulimit()
            whose = "a process under this `ulimit`"
            _check_fit(
                spec, whose=whose, limit=ulimit, overhead=sandbox_bytes, fix="raise the limit"
            )

    def prepare_for_thread(self, spec: Spec) -> None:
        """Do the quick part of `start` now, so that another thread can do the rest.

        That part refuses bad arguments, reads whatever depends on the current folder, and keeps
        Ctrl-C from ending the user's own workers.
        """
        self._folder = Path.cwd()
        if self._client is not None:
            self.enter_context(ctrl_c.ignored_by_workers(self.start(spec).client))
        elif self._scheduler is not None:
            self._scheduler = scheduler_address(os.fspath(self._scheduler))
        else:
            free_address(self._dashboard)
            if self.job_file:
                system_of(self.job_file)

    def threads(self, spec: Spec) -> int:
        """How many trials will run at once, on a cluster that is started here."""
        if self.job_file:
            return self.job_file.cores * self.job_file.max_jobs
        return self._workers or local.default_workers(largest_trial(spec).memory(), self._say)

    def start(self, spec: Spec) -> Cluster:
        """The cluster, which the first call starts. A user's own is checked for its memory."""
        if self._cluster is None:
            limits.raise_open_files()
            self._cluster = self.enter_context(self._open(spec))
            if link := self._cluster.dashboard:
                self._say(f"Dask dashboard: {link}")
            if tunnel := self._cluster.tunnel:
                self._say(f"From your own machine: {tunnel}")
            self.on_start(self._cluster)
        if self._cluster.started_by_user and (limit := self._cluster.memory_per_thread()):
            _check_fit(
                spec,
                whose="a worker's thread",
                limit=limit,
                overhead=limits.SANDBOX_BYTES,
                fix="use larger workers",
            )
        return self._cluster

    def _open(self, spec: Spec) -> contextlib.AbstractContextManager[Cluster]:
        """A context that gives the kind of cluster that the user chose."""
        if _is_cluster_object(self._client):
            return join_cluster(self._client)
        if self._client is not None:
            return contextlib.nullcontext(Cluster("client", self._client, started_by_user=True))
        if self._scheduler is not None:
            return connect(os.fspath(self._scheduler))
        if self.job_file:
            from campaign.clusters.jobs import batch_cluster

            return batch_cluster(system_of(self.job_file, self._folder), self._dashboard, self._say)
        return local.local_cluster(
            self.threads(spec), self._dashboard, self._say, self._folder, self.on_output
        )
