"""A connected cluster, and the scheduler under it: our own, or one that is already running."""

import asyncio
import contextlib
import json
import logging
import re
import socket
import warnings
from collections.abc import Callable, Collection, Coroutine, Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from campaign.errors import InputError, RunError

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_SECONDS = 10
#: What a cluster that is started here needs, whatever the user's Dask configuration says.
SETTINGS = {
    "distributed.comm.require-encryption": False,  # Where there are keys, they require it.
    "distributed.scheduler.allowed-failures": 3,
    "distributed.scheduler.contact-address": None,
    "distributed.scheduler.idle-timeout": None,
    "distributed.scheduler.no-workers-timeout": None,
    "distributed.worker.lifetime.duration": None,
    # Sampling a stack a hundred times a second costs more than it tells.
    "distributed.worker.profile.enabled": False,
}


@dataclass(frozen=True)
class Cluster:
    """`tend` is called often with the workers' names, and raises RunError if none can come."""

    kind: str
    client: "Client"
    supplied: bool = False
    tend: Callable[[Collection[str]], None] = lambda names: None
    link: str | None = None
    #: What a user types to reach the link from another machine.
    tunnel: str | None = None

    @property
    def dashboard(self) -> str | None:
        try:
            return self.link or self.client.dashboard_link
        except KeyError:
            return None

    def spawn(self, coroutine: Coroutine[Any, Any, None]) -> Future[None]:
        """Run a coroutine on the client's own event loop."""
        loop: Any = self.client.loop
        return asyncio.run_coroutine_threadsafe(coroutine, loop.asyncio_loop)

    def memory_share(self) -> float:
        """The most memory that any worker has for a thread; 0 if there is no limit or no worker."""
        workers = self.client.scheduler_info(n_workers=-1)["workers"].values()
        shares = [(worker["memory_limit"] or 0) / worker["nthreads"] for worker in workers]
        return max(shares) if shares and all(shares) else 0


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Workers come and go by design here, and what matters of it is reported in our own words."""
    import distributed  # noqa: F401 - it sets these levels as it is imported

    names = ("distributed", "distributed.client", "bokeh", "tornado", "tornado.application")
    loggers = [logging.getLogger(name) for name in names]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def requires_encryption() -> bool:
    """Whether the user's Dask configuration does."""
    import dask

    return bool(dask.config.get("distributed.comm.require-encryption", False))


@contextlib.contextmanager
def own_scheduler(host: str, dashboard: str, security: Any = None) -> Iterator["Client"]:
    """A scheduler in this process, with no workers yet."""
    import dask
    from distributed import Client, LocalCluster

    with quiet(), contextlib.ExitStack() as stack:
        with warnings.catch_warnings(), dask.config.set(SETTINGS):
            warnings.filterwarnings("ignore", "Port .* is already in use")
            try:
                cluster = LocalCluster(
                    n_workers=0,
                    host=host,
                    protocol="tls://" if security else "tcp://",
                    security=security,
                    dashboard_address=dashboard,
                    silence_logs=False,
                )
            except (OSError, RuntimeError) as error:
                raise InputError(
                    f"The scheduler cannot listen on {host} with its dashboard on {dashboard} "
                    f"({error}). Name addresses that this machine has."
                ) from None
            stack.enter_context(cluster)
            # Results skip the scheduler, which would copy each of them twice in this process.
            client = Client(cluster, set_as_default=False, direct_to_workers=True)
        stack.callback(client.close)
        yield client


def own_link(client: Any, dashboard: str) -> str:
    """Dask's own link names the scheduler's host, where the dashboard may not be listening."""
    from distributed.utils import format_dashboard_link

    host = dashboard.partition(":")[0].replace("0.0.0.0", socket.gethostname())
    return str(format_dashboard_link(host, client.cluster.scheduler.http_server.port))


def _address(target: str) -> str:
    if Path(target).is_file():
        try:
            return str(json.loads(Path(target).read_bytes())["address"])
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(
                f"{target}: this is not a scheduler file. Give the JSON file that "
                "`dask scheduler --scheduler-file` or dask-mpi wrote."
            ) from None
    if not re.fullmatch(r"(\w+://)?(\[[\w:.]+\]|[\w.-]+):\d{1,5}/?", target):
        raise InputError(
            f"{target}: this is neither a scheduler file nor an address. Write an address as "
            "tcp://127.0.0.1:8786, or wait until the scheduler has written its file."
        )
    return target.rstrip("/")


def _reason(error: BaseException) -> str:
    while error.__cause__:
        error = error.__cause__
    return re.sub(r"in <.*?>: ", "", str(error)).partition("\n")[0][:200] or "no answer"


@contextlib.contextmanager
def connect(target: str) -> Iterator[Cluster]:
    """Join a running scheduler. TLS comes from Dask's own configuration."""
    address = _address(target)
    from distributed import Client

    with quiet():
        try:
            client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except Exception as error:
            raise RunError(
                f"Cannot reach a Dask scheduler at {address} ({_reason(error)}). Check "
                "that it is running, and that the address and any TLS settings are right."
            ) from None
        try:
            yield Cluster("scheduler", client, supplied=True)
        finally:
            client.close()
