"""A connected cluster, and the scheduler under it: our own, or one that is already running."""

import contextlib
import json
import logging
import re
import warnings
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from campaign import dask_internals
from campaign.errors import InputError, RunError

if TYPE_CHECKING:
    from distributed import Client

#: How long to try to reach a user's scheduler. Dask's 30 s is long to wait for a mistyped address.
_CONNECT_SECONDS = 10
#: How much of the reason for a failed connection goes into the message.
_REASON_CHARACTERS = 200
#: What a cluster that is started here needs, whatever the user's Dask configuration says.
DASK_SETTINGS = {
    # A cluster that has keys requires encryption through its `Security`.
    "distributed.comm.require-encryption": False,
    # Dask's default. With fewer, a batch would be blamed for a worker that was lost by chance.
    "distributed.scheduler.allowed-failures": 3,
    "distributed.scheduler.contact-address": None,
    "distributed.scheduler.idle-timeout": None,
    "distributed.scheduler.no-workers-timeout": None,
    "distributed.worker.lifetime.duration": None,
    # The profiler samples a stack 100 times a second, and cannot see into a sandbox.
    "distributed.worker.profile.enabled": False,
}


@dataclass(frozen=True)
class Cluster:
    """A client, with what a run needs to know of the cluster behind it."""

    #: "local", "scheduler", "client", or the kind of batch system.
    kind: str
    client: "Client"
    #: Whether the user started it, so that it outlives the run.
    started_by_user: bool = False
    #: The driver calls this often, with the names of the connected workers. It replaces workers
    #: that have died, and raises RunError if no more can come.
    maintain: Callable[[Collection[str]], None] = lambda connected_names: None
    #: The dashboard's link, where it is known better than the client knows it.
    link: str | None = None
    #: What a user types to reach that link from another machine.
    tunnel: str | None = None

    @property
    def dashboard(self) -> str | None:
        """The dashboard's link, or None if the scheduler has no web server."""
        try:
            return self.link or self.client.dashboard_link
        except KeyError:
            return None

    def memory_per_thread(self) -> float:
        """The most bytes that any worker has for a thread. It is 0 if no limit is known."""
        # If the limits cannot be read, the user is told when the run lists the workers.
        workers = dask_internals.list_workers(self.client, say=lambda text: None) or {}
        limits = [worker.memory_limit / worker.threads for worker in workers.values()]
        return max(limits) if limits and all(limits) else 0


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Silence Dask's logs. They report each worker that leaves, which is normal here."""
    import distributed  # noqa: F401 - importing it later would set these levels again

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
    """Whether the user's Dask configuration requires encryption."""
    import dask

    return bool(dask.config.get("distributed.comm.require-encryption", False))


@contextlib.contextmanager
def own_scheduler(host: str, dashboard: str, security: Any = None) -> Iterator[Any]:
    """A client of a new scheduler in this process, which has no workers yet."""
    import dask
    from distributed import Client, LocalCluster

    with quiet(), contextlib.ExitStack() as stack:
        with warnings.catch_warnings(), dask.config.set(DASK_SETTINGS):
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


def _scheduler_address(target: str) -> str:
    """The address that a user gave, either directly or as the path of a scheduler file."""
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


def _first_cause(error: BaseException) -> str:
    """One line on what first went wrong, without the reprs of Dask's objects."""
    while error.__cause__:
        error = error.__cause__
    first_line, _, _ = re.sub(r"in <.*?>: ", "", str(error)).partition("\n")
    return first_line[:_REASON_CHARACTERS] or "no answer"


@contextlib.contextmanager
def connect(target: str) -> Iterator[Cluster]:
    """Join a running scheduler. TLS comes from Dask's own configuration."""
    address = _scheduler_address(target)
    from distributed import Client

    with quiet():
        try:
            client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except Exception as error:
            raise RunError(
                f"Cannot reach a Dask scheduler at {address} ({_first_cause(error)}). Check "
                "that it is running, and that the address and any TLS settings are right."
            ) from None
        try:
            yield Cluster("scheduler", client, started_by_user=True)
        finally:
            client.close()
