"""Workers on this machine: how the driver starts them, and the main function of each.

They are plain subprocesses, and not Dask's nannies. So they do not import the user's script again,
catch its Ctrl-C, or leak settings into its environment.
"""

import ast
import asyncio
import contextlib
import inspect
import itertools
import json
import logging
import os
import subprocess
import sys
import threading
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from campaign import dask_internals
from campaign.clusters.base import (
    DASK_SETTINGS,
    Cluster,
    if_present,
    own_scheduler,
    requires_encryption,
)
from campaign.errors import InputError, RunError, Say
from campaign.worker import sandbox
from tasks.machine import memory_limit

#: When the count of workers is chosen, each is allowed these bytes for itself and its sandbox, and
#: this many times the estimate for the largest trial. Both leave a margin, since they are rough.
_BYTES_PER_WORKER = 400 << 20
_TRIAL_MEMORY_MARGIN = 1.5
#: A user may ask for this many workers a core, or for the second number if that is more. Solvers
#: that wait can use several, but a far larger count is a typing error that would stall the machine.
_MAX_WORKERS_PER_CORE = 4
_MAX_WORKERS_ANYWHERE = 64
#: The run ends after so many deaths, and two more for each other worker, with no worker connected
#: in between. The allowance covers a moment in which the system ends all of them at once.
_MAX_FAILED_STARTS = 10
#: A longer line of a worker's output is passed on in parts, so that it cannot fill the memory.
_MAX_LINE_CHARACTERS = 1000


def max_workers() -> int:
    """The most workers that a user may ask for."""
    return max(_MAX_WORKERS_ANYWHERE, _MAX_WORKERS_PER_CORE * (os.cpu_count() or 1))


def default_workers(trial_bytes: float, say: Say) -> int:
    """One for each core that this process may use, or as many as there is memory for."""
    room = memory_limit() // (_TRIAL_MEMORY_MARGIN * trial_bytes + _BYTES_PER_WORKER)
    return max(min(dask_internals.usable_cores(say), int(room)), 1)


@contextlib.contextmanager
def _pipe_to(on_line: Say | None) -> Iterator[int | None]:
    """A file descriptor for workers to write to, whose lines a thread passes to `on_line`."""
    if on_line is None:
        yield None
        return
    read_end, write_end = os.pipe()

    def forward() -> None:
        with os.fdopen(read_end, errors="replace") as pipe:
            while line := pipe.readline(_MAX_LINE_CHARACTERS):
                on_line(line.rstrip("\n"))

    threading.Thread(target=forward, daemon=True).start()
    try:
        yield write_end
    finally:
        os.close(write_end)


class LocalWorkers:
    """So many worker processes, each with a limit in bytes. They wait until `connect` is called.

    They run in `folder`, and print to the file descriptor `output`. By default both are those of
    this process.
    """

    def __init__(
        self, count: int, memory_each: float, folder: Path | None = None, output: int | None = None
    ) -> None:
        self._memory_each = int(memory_each)
        self._folder = folder
        self._output = output
        self._numbers = itertools.count()
        self._failed_starts = 0
        #: The line that tells a worker where the scheduler is.
        self._connection_line = b""
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        for _ in range(count):
            self._start_one()

    def _start_one(self) -> subprocess.Popen[bytes]:
        """Start a worker under a new name."""
        name = f"local-{next(self._numbers)}"
        self._processes[name] = subprocess.Popen(
            sandbox.python_command(__name__, name, self._memory_each),
            cwd=if_present(self._folder),
            env=os.environ | sandbox.ENVIRONMENT,
            stdin=subprocess.PIPE,
            stdout=self._output,
            stderr=self._output,
            start_new_session=True,
        )
        return self._processes[name]

    def _send_connection(self, process: subprocess.Popen[bytes]) -> None:
        """Tell a worker where the scheduler is. If it has died, `replace_dead` will notice."""
        assert process.stdin is not None
        with contextlib.suppress(BrokenPipeError):
            os.write(process.stdin.fileno(), self._connection_line)

    def connect(self, address: str, host: str, security: Any) -> None:
        """Have the workers listen on `host`, and join the scheduler at `address`.

        Any keys go by standard input, which no other user can read.
        """
        keys = {}
        if security:
            tls = security.get_tls_config_for_role("worker")
            keys["tls_ca_file"] = tls["ca_file"]
            keys["tls_worker_key"] = tls["key"]
            keys["tls_worker_cert"] = tls["cert"]
        connection = {"address": address, "host": host, "keys": keys}
        self._connection_line = f"{json.dumps(connection)}\n".encode()
        for process in self._processes.values():
            self._send_connection(process)

    def replace_dead(self, connected_names: Collection[str]) -> None:
        """Start a worker for each that has died. Raises RunError if none ever connects."""
        if any(name in self._processes for name in connected_names):
            self._failed_starts = 0
        dead = [name for name, process in self._processes.items() if process.poll() is not None]
        for name in dead:
            self._end(name)
            self._failed_starts += 1
            if self._failed_starts > _MAX_FAILED_STARTS + 2 * len(self._processes):
                raise RunError("Local workers die as soon as they start. Their errors are above.")
            self._send_connection(self._start_one())

    def _end(self, name: str) -> None:
        """End a worker, and forget it."""
        process = self._processes.pop(name)
        process.kill()
        process.communicate()

    def close(self) -> None:
        """End every worker."""
        for name in list(self._processes):
            self._end(name)


def _unguarded_script() -> str | None:
    """The name of the script that is running, if it has no `__main__` guard."""
    frame = inspect.currentframe()
    while frame and frame.f_back:
        frame = frame.f_back
    if frame is None or frame.f_globals.get("__name__") != "__main__":
        return None
    script = Path(frame.f_code.co_filename)
    try:
        nodes = ast.walk(ast.parse(script.read_bytes()))
    except (OSError, SyntaxError, ValueError):  # It is no file, as in an interactive session.
        return None
    has_guard = any(isinstance(node, ast.Constant) and node.value == "__main__" for node in nodes)
    return None if has_guard else script.name


def _security_if_required() -> Any:
    """Keys for this run alone, if the user's configuration requires encryption even on loopback."""
    from distributed import Security

    try:
        return Security.temporary() if requires_encryption() else None
    except ImportError:
        raise InputError(
            "Your Dask configuration has require-encryption, which needs cryptography. Install it "
            "with: pip install 'polarphase[cluster]'"
        ) from None


@contextlib.contextmanager
def local_cluster(
    count: int, dashboard: str, say: Say, folder: Path | None, on_output: Say | None
) -> Iterator[Cluster]:
    """A scheduler in this process with so many workers, all on loopback.

    The workers run in `folder`. If there is an `on_output`, it gets each line that they print.
    """
    if script := _unguarded_script():
        say(
            f'{script} has no `if __name__ == "__main__":` guard. This run goes on, but add one: '
            "importing the script, as Dask's own clusters do, would run it again."
        )
    # The workers start first, so that they import their libraries while this process imports Dask.
    with (
        _pipe_to(on_output) as output,
        contextlib.closing(LocalWorkers(count, memory_limit() / count, folder, output)) as workers,
    ):
        security = _security_if_required()
        # They also end first, so that none sees its scheduler go.
        with own_scheduler("127.0.0.1", dashboard, security) as client, contextlib.closing(workers):
            workers.connect(client.cluster.scheduler_address, "127.0.0.1", security)
            link = dask_internals.dashboard_link(client, dashboard, say)
            yield Cluster("local", client, maintain=workers.replace_dead, link=link)


def _end_with_driver() -> None:
    """Exit when standard input closes. The driver holds its other end, so even a kill does that."""
    os.read(0, 1)
    os._exit(0)


def main(name: str, memory: int) -> None:
    """The main function of a worker's process. `memory` is its limit in bytes."""
    sandbox.POOL.put(sandbox.Sandbox())  # It imports its libraries while Dask is imported here.

    import dask
    from distributed import Security, Worker

    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    dask.config.set(DASK_SETTINGS)
    connection_line = sys.stdin.readline().strip()
    threading.Thread(target=_end_with_driver, daemon=True).start()

    async def work(address: str, host: str, keys: dict[str, str]) -> None:
        async with Worker(
            address,
            name=name,
            nthreads=1,
            memory_limit=memory,
            host=host,
            security=Security(require_encryption=bool(keys), **keys),
            dashboard=False,
            dashboard_address="127.0.0.1:0",
        ) as worker:
            await worker.finished()

    if connection_line:
        asyncio.run(work(**json.loads(connection_line)))
    os._exit(0)
