"""A connected cluster, and the scheduler under it: our own, or one that is already running."""

import contextlib
import errno
import json
import logging
import re
import socket
import threading
from collections.abc import Callable, Collection, Iterator, Mapping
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
_DASK_LOGGERS = ("distributed", "distributed.client", "bokeh", "tornado", "tornado.application")

#: Dask has one configuration for all threads. A run holds this lock while it has that changed, so
#: that another run neither reads the changed values nor takes them for those to restore.
_CONFIGURATION_LOCK = threading.RLock()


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


def if_present(folder: Path | None) -> Path | None:
    """The folder for a new process, or None for the current one if that folder has been removed."""
    return folder if folder and folder.is_dir() else None


class _Silence:
    """Keeps Dask's loggers silent until the last of the runs that overlap in time has ended."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._runs = 0
        self._levels: dict[logging.Logger, int] = {}

    def __enter__(self) -> None:
        with self._lock:
            if not self._runs:
                loggers = map(logging.getLogger, _DASK_LOGGERS)
                self._levels = {logger: logger.level for logger in loggers}
                for logger in self._levels:
                    logger.setLevel(logging.CRITICAL)
            self._runs += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._runs -= 1
            if not self._runs:
                for logger, level in self._levels.items():
                    if logger.level == logging.CRITICAL:  # Otherwise the user has set it since.
                        logger.setLevel(level)


_SILENCE = _Silence()


def quiet() -> contextlib.AbstractContextManager[None]:
    """Silence Dask's logs. They report each worker that leaves, which is normal here."""
    import distributed  # noqa: F401 - importing it later would set the loggers' levels again

    return _SILENCE


@contextlib.contextmanager
def dask_settings(settings: Mapping[str, Any]) -> Iterator[None]:
    """Change Dask's configuration inside this context, which should be brief."""
    import dask

    with _CONFIGURATION_LOCK, dask.config.set(dict(settings)):
        yield


def users_setting(key: str) -> Any:
    """The value of a key in the user's Dask configuration, or None."""
    import dask

    with _CONFIGURATION_LOCK:
        return dask.config.get(key, None)


def requires_encryption() -> bool:
    """Whether the user's Dask configuration requires encryption."""
    return bool(users_setting("distributed.comm.require-encryption"))


def free_address(dashboard: str) -> str:
    """This HOST:PORT, or the same host with any port if that one is busy.

    Dask would do the same, with a warning that cannot be turned off for one thread alone.
    """
    host, _, port = dashboard.partition(":")
    try:
        socket.create_server((host, int(port))).close()
    except OSError as error:
        if error.errno not in (errno.EADDRINUSE, errno.EACCES):
            raise InputError(
                f"The scheduler cannot listen with its dashboard on {dashboard} ({error}). Name "
                "an address that this machine has."
            ) from None
        return f"{host}:0"
    return dashboard


@contextlib.contextmanager
def own_scheduler(host: str, dashboard: str, security: Any = None) -> Iterator[Any]:
    """A client of a new scheduler in this process, which has no workers yet."""
    from distributed import Client, LocalCluster

    settings = dict(DASK_SETTINGS)
    if security:  # Another thread may be starting a cluster that relies on this setting.
        del settings["distributed.comm.require-encryption"]
    with quiet(), contextlib.ExitStack() as stack:
        with dask_settings(settings):
            dashboard = free_address(dashboard)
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


def scheduler_address(target: str) -> str:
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
    address = scheduler_address(target)
    from distributed import Client

    with quiet():
        try:
            with _CONFIGURATION_LOCK:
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


@contextlib.contextmanager
def join_cluster(cluster: Any) -> Iterator[Cluster]:
    """Join a user's Dask cluster object, with a client that is closed afterwards."""
    from distributed import Client

    try:
        client = Client(cluster, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"client: this {type(cluster).__name__} cannot be joined ({_first_cause(error)}). "
            "Pass a cluster that is running."
        ) from None
    with contextlib.closing(client):
        yield Cluster("client", client, started_by_user=True)
