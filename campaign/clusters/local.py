"""Workers on this machine.

They are plain subprocesses and not Dask's nannies, so they neither import the user's script again,
nor catch its Ctrl-C, nor leak settings into its environment.
"""

import ast
import contextlib
import inspect
import json
import os
import subprocess
from collections.abc import Collection, Iterator
from itertools import count
from pathlib import Path
from typing import Any

from campaign.clusters.base import Cluster, own_link, own_scheduler, requires_encryption
from campaign.errors import InputError, RunError, Say
from campaign.worker.sandbox import ENVIRONMENT, python_command
from tasks.machine import memory_limit

_BASE_BYTES = 400 << 20  # A worker and its sandbox, before any trial.


def most() -> int:
    return max(64, 4 * (os.cpu_count() or 1))


def default_workers(trial_bytes: float) -> int:
    """One a core that this process may use, or as many as memory has room for."""
    from dask.system import cpu_count

    return max(min(cpu_count(), int(memory_limit() // (1.5 * trial_bytes + _BASE_BYTES))), 1)


class Workers:
    def __init__(self, size: int, limit: float) -> None:
        """`limit` is the bytes for each."""
        self._limit, self._names = int(limit), count()
        self._processes = dict(self._spawn() for _ in range(size))
        self._stillborn, self._invitation = 0, ""

    def _spawn(self) -> tuple[str, subprocess.Popen[bytes]]:
        name = f"local-{next(self._names)}"
        command = python_command("campaign.clusters.local_worker", name, self._limit)
        return name, subprocess.Popen(
            command, env=os.environ | ENVIRONMENT, stdin=subprocess.PIPE, start_new_session=True
        )

    def _tell(self, process: subprocess.Popen[bytes]) -> None:
        with contextlib.suppress(BrokenPipeError):
            os.write(process.stdin.fileno(), f"{self._invitation}\n".encode())  # type: ignore[union-attr]

    def join(self, address: str, host: str, security: Any) -> None:
        """Keys go by standard input, which no other user can read."""
        names = ("tls_ca_file", "tls_worker_key", "tls_worker_cert") if security else ()
        keys = {name: getattr(security, name) for name in names}
        self._invitation = json.dumps([address, host, keys])
        for process in self._processes.values():
            self._tell(process)

    def tend(self, names: Collection[str]) -> None:
        """Replace the workers that have died."""
        if self._processes.keys() & set(names):
            self._stillborn = 0
        for name in [
            name for name, process in self._processes.items() if process.poll() is not None
        ]:
            self._end(self._processes.pop(name))
            self._stillborn += 1
            if self._stillborn > 10 + 2 * len(self._processes):
                raise RunError("Local workers die as soon as they start. Their errors are above.")
            name, process = self._spawn()
            self._processes[name] = process
            self._tell(process)

    @staticmethod
    def _end(process: subprocess.Popen[bytes]) -> None:
        process.kill()
        process.communicate()

    def close(self) -> None:
        while self._processes:
            self._end(self._processes.popitem()[1])


def _unguarded_script() -> str | None:
    """The name of the running script, if it came here from outside a `__main__` guard."""
    frame = inspect.currentframe()
    while frame and frame.f_back:
        frame = frame.f_back
    if frame is None or frame.f_globals.get("__name__") != "__main__":
        return None
    with contextlib.suppress(OSError, SyntaxError, ValueError):
        script = Path(frame.f_code.co_filename)
        tree = ast.parse(script.read_bytes())
        if not any(
            isinstance(node, ast.Constant) and node.value == "__main__" for node in ast.walk(tree)
        ):
            return script.name
    return None


def _security() -> Any:
    """Keys for this run alone, for a user who requires encryption even on loopback."""
    from distributed import Security

    try:
        return Security.temporary() if requires_encryption() else None
    except ImportError:
        raise InputError(
            "Your Dask configuration has require-encryption, which needs cryptography. Install it "
            "with: pip install 'polarphase[cluster]'"
        ) from None


@contextlib.contextmanager
def local_cluster(size: int, dashboard: str, say: Say) -> Iterator[Cluster]:
    if script := _unguarded_script():
        say(
            f'{script} has no `if __name__ == "__main__":` guard. This run goes on, but add one: '
            "importing the script, as Dask's own clusters do, would run it again."
        )
    # Started first, so that they import their libraries while this process imports Dask.
    with (
        contextlib.closing(Workers(size, memory_limit() / size)) as workers,
        own_scheduler("127.0.0.1", dashboard, security := _security()) as client,
        contextlib.closing(workers),
    ):
        workers.join(client.scheduler.address, "127.0.0.1", security)
        yield Cluster("local", client, tend=workers.tend, link=own_link(client, dashboard))
