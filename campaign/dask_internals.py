"""All that we use of Dask, distributed and dask-jobqueue beyond their public interfaces.

A new release of theirs may rename any of it. So each use here has a fallback, and a rename costs
one feature and never a campaign. Where a user would miss the feature, the function passes a
sentence to `say`. No other module may use an undocumented name of these libraries.

The libraries are imported inside the functions, because importing them takes about a second.
"""

import contextlib
import importlib
import inspect
import os
import signal
import socket
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from campaign.errors import Say

#: What Python raises when a module, attribute, key or argument has been renamed.
_RENAME_ERRORS = (ImportError, AttributeError, KeyError, TypeError)


@contextlib.contextmanager
def _if_renamed(say: Say, consequence: str) -> Iterator[None]:
    """Leave the block if it meets a renamed internal, and tell the user the consequence."""
    try:
        yield
    except _RENAME_ERRORS:
        say(f"With this version of Dask, {consequence}. The run goes on.")


# Functions that travel as source.


def source_expression(function: Callable[..., Any]) -> str:
    """An expression from which `eval` rebuilds the function, in any Python, without this project.

    A function that is pickled by value is bytecode, on which another minor version of Python can
    crash. A function that travels as source must import what it needs, and use no other name of
    its module.
    """
    source = f"from __future__ import annotations\n{inspect.getsource(function)}"
    return f"(lambda names: exec({source!r}, names) or names[{function.__name__!r}])({{}})"


class SentAsSource:
    """Pickles a function as its source. The receiver gets the function, and cannot pass it on."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._expression = source_expression(function)

    def __reduce__(self) -> tuple[Any, ...]:
        return eval, (self._expression, {})


# On a worker.


class CurrentTask:
    """The Dask task that this thread is running. Outside a task, `worker` is None."""

    def __init__(self) -> None:
        self.worker: Any = None
        self.key = ""
        #: The bytes that this thread's share of the worker may use, or 0 if there is no limit.
        self.memory_limit = 0.0
        #: The seconds after its start at which the worker retires, if it does.
        self.lifetime: float | None = None
        #: Sentences for the user, on features that were lost. The task's result carries them.
        self.notes: set[str] = set()
        say = self.notes.add
        if "distributed" not in sys.modules:  # Then this is no worker, and the import is saved.
            return
        from distributed import get_worker

        try:
            self.worker = get_worker()
        except ValueError:
            return
        with _if_renamed(say, "a trial that needs too much memory may end its worker"):
            whole_limit = self.worker.memory_manager.memory_limit or 0
            self.memory_limit = whole_limit / self.worker.state.nthreads
        with _if_renamed(say, "a trial that outlasts the walltime is tried again without end"):
            self.key = str(self.worker.get_current_task())
            self.lifetime = self.worker.lifetime

    def is_cancelled(self) -> bool:
        """Whether the driver no longer wants the task's result."""
        if self.worker is not None:
            with _if_renamed(self.notes.add, "a batch that is cancelled runs to its end"):
                task = self.worker.state.tasks.get(self.worker.get_current_task())
                return task is not None and task.state == "cancelled"
        return False


def add_to_heartbeat(worker: Any, name: str, report: Callable[[Any], Any], say: Say) -> bool:
    """Have each heartbeat of a worker carry `report(worker)`. Returns whether that worked."""
    consequence = (
        "the figure for memory leaves out the trials, and a trial that outlasts the walltime is "
        "tried again without end"
    )
    with _if_renamed(say, consequence):
        # The dict is replaced, because the heartbeat may be iterating over the old one.
        worker.metrics = worker.metrics | {name: report}
        return True
    return False


def remove_from_heartbeat(worker: Any, name: str) -> None:
    """Undo `add_to_heartbeat`."""
    with contextlib.suppress(*_RENAME_ERRORS):
        worker.metrics = {key: report for key, report in worker.metrics.items() if key != name}


# On the scheduler.


def post_page_section(
    run_id: str, page_ends: list[str], section: str | None, dask_scheduler: Any = None
) -> None:
    """Put a run's section on the scheduler's /campaign page, or remove it if `section` is None.

    `page_ends` has the HTML before and after the sections. The page exists only while it has a
    section. This function travels as source. If it raises, the run goes on without the page.
    """
    import time

    from tornado.web import RequestHandler

    # A driver that was killed cannot remove its section, so sections expire. A live driver posts
    # at least every 30 s.
    expiry_seconds = 90
    application = dask_scheduler.http_application
    rules = application.default_router.rules
    if "polarphase" not in application.settings:
        sections: dict[str, tuple[float, str]] = {}

        class Page(RequestHandler):
            def get(self) -> None:
                now = time.time()
                live = [text for posted, text in sections.values() if now - posted < expiry_seconds]
                body = "".join(live) or "<p>No campaign is running.</p>"
                self.set_header(
                    "Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'"
                )
                self.write(page_ends[0] + body + page_ends[1])

        earlier_rules = list(rules)
        application.add_handlers(r".*", [(r"/campaign/?", Page)])
        our_rules = [rule for rule in rules if rule not in earlier_rules]
        application.settings["polarphase"] = sections, our_rules

    sections, our_rules = application.settings["polarphase"]
    sections[run_id] = time.time(), section or ""
    for key, (posted, text) in list(sections.items()):
        if not text or time.time() - posted > expiry_seconds:
            del sections[key]
    if not sections:
        del application.settings["polarphase"]
        for rule in our_rules:
            rules.remove(rule)


# In the driver.


class WorkerInfo(NamedTuple):
    """What the scheduler knows of a worker. Memory is in bytes, and 0 stands for none known."""

    name: str
    threads: int
    memory_limit: int = 0
    memory: int = 0
    #: The values that its last heartbeat carried, by name.
    heartbeat: Mapping[str, Any] = {}


def is_connected(client: Any) -> bool:
    """Whether a client has its scheduler. If Dask does not say, the next fetch will show it."""
    return getattr(client, "status", "running") == "running"


def list_workers(client: Any, say: Say) -> dict[str, WorkerInfo] | None:
    """The scheduler's workers by address, or None if it did not answer."""
    consequence = (
        "the workers' memory is neither checked nor shown, and a trial that outlasts the walltime "
        "is tried again without end"
    )
    with _if_renamed(say, consequence):
        # The method is public, but the keys of its answer are not.
        info = client.scheduler_info(n_workers=-1)
        # Without an answer, the client gives an earlier one, which may list only some workers.
        if not info or len(info["workers"]) < info.get("n_workers", 0):
            return None
        return {
            address: WorkerInfo(
                name=str(worker["name"]),
                threads=worker["nthreads"],
                memory_limit=worker["memory_limit"] or 0,
                memory=worker["metrics"].get("memory", 0),
                heartbeat=worker["metrics"],
            )
            for address, worker in info["workers"].items()
        }
    return {address: WorkerInfo(address, threads) for address, threads in client.nthreads().items()}


def worker_names(client: Any) -> list[str]:
    """The names of the workers of a scheduler in this process. The fallback is only slower."""
    with contextlib.suppress(*_RENAME_ERRORS):
        return [str(name) for name in list(client.cluster.scheduler.aliases)]
    workers = list_workers(client, say=lambda text: None) or {}
    return [worker.name for worker in workers.values()]


def dashboard_link(client: Any, address: str, say: Say) -> str | None:
    """The link to the dashboard of a scheduler in this process, which was given this HOST:PORT.

    The client's own link names the scheduler's host, where the dashboard may not be listening.
    That link is what a caller should use if this returns None.
    """
    host = address.partition(":")[0].replace("0.0.0.0", socket.gethostname())
    with _if_renamed(say, f"the dashboard's link may be wrong: it listens on {host}"):
        from distributed.utils import format_dashboard_link

        return str(format_dashboard_link(host, client.cluster.scheduler.http_server.port))
    return None


def usable_cores(say: Say) -> int:
    """The cores that this process may use, given its affinity and its control group's quota."""
    with _if_renamed(say, "a quota on processor time is not seen, so set the count of workers"):
        from dask.system import cpu_count

        return int(cpu_count())
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


# dask-jobqueue.


def import_jobqueue() -> Any:
    """Import dask-jobqueue, which adds its defaults to Dask's configuration.

    The import also installs a signal handler, which makes Ctrl-C exit with status 0 and fails
    outside the main thread. So `signal.signal` is turned off for that time.
    """
    if "dask_jobqueue" not in sys.modules:
        set_handler = signal.signal
        signal.signal = lambda *arguments: None
        try:
            importlib.import_module("dask_jobqueue")
        finally:
            signal.signal = set_handler
    return sys.modules["dask_jobqueue"]


def jobqueue_script(cluster_class: str, options: Mapping[str, Any]) -> str:
    """The job script that a class of dask-jobqueue, such as SLURMCluster, writes for these options.

    The fallback is only slower: the public way to a script starts a scheduler.
    """
    make_cluster = getattr(import_jobqueue(), cluster_class)
    with contextlib.suppress(*_RENAME_ERRORS):
        return str(make_cluster.job_cls(**options).job_script())
    on_loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}
    with make_cluster(n_workers=0, scheduler_options=on_loopback, **options) as cluster:
        return str(cluster.job_script())
