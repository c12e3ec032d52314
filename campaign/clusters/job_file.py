"""The TOML file that describes a batch cluster."""

import contextlib
import importlib.util
import re
import shlex
import socket
import sys
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from campaign.errors import InputError, blaming
from campaign.spec import toml, values
from tasks.parts.names import choose

KINDS = {"slurm": "SLURM", "pbs": "PBS", "sge": "SGE", "lsf": "LSF", "htcondor": "HTCondor"}
LOOPBACK = ("127.0.0.1", "localhost")
#: In seconds. A worker could not even start in less.
_SHORTEST_WALLTIME = 10
_REQUIRED = {
    "kind": '"slurm"',
    "cores": 8,
    "memory": '"16 GB"',
    "walltime": '"01:00:00"',
    "max_jobs": 4,
}


def _bytes(value: Any) -> int:
    found = re.fullmatch(r"\s*([\d.]+)\s*([kmgt])(i?b?)\s*", str(value).lower())
    if not found:
        raise ValueError(f'{values.quoted(value)} is not a size. Write one such as "16 GB".')
    base = 1000 if found[3] == "b" else 1024  # A bare "16G" is binary, as Slurm has it.
    return int(values.positive(found[1]) * base ** (1 + "kmgt".index(found[2])))


def _walltime(value: Any) -> int:
    """Whole seconds. A bare number is refused, since it is minutes to Slurm and seconds to PBS."""
    if not values.is_number(str(value)):
        with contextlib.suppress(ValueError):
            seconds = round(values.duration(value))
            if seconds >= _SHORTEST_WALLTIME:
                return seconds
    raise ValueError(
        f'{values.quoted(value)} will not do. Write "HH:MM:SS", as in "01:00:00", or units, as in '
        '"90m".'
    )


def _line(value: Any) -> str:
    if not isinstance(value, str | int) or not str(value).strip() or "\n" in str(value):
        raise ValueError(f"{values.quoted(value)} will not do. Write one line of text in quotes.")
    return str(value).strip()


def _lines(value: Any) -> tuple[str, ...]:
    return tuple(map(_line, value if isinstance(value, list) else [value]))


def _folder(value: Any) -> Path:
    path = Path(_line(value)).expanduser().absolute()
    if shlex.quote(str(path)) != str(path):
        raise ValueError(f"{path} has characters that job scripts mishandle. Choose a plain path.")
    return path


_READERS: dict[str, Callable[[Any], Any]] = {
    "kind": lambda value: choose(value, KINDS, "kind"),
    "cores": lambda value: values.whole(value, 1, 4096),
    "max_jobs": lambda value: values.whole(value, 1, 10_000),
    "memory": _bytes,
    "disk": _bytes,
    "walltime": _walltime,
    "tls": values.flag,
    "prologue": _lines,
    "directives": _lines,
    "omit": _lines,
    "shared_directory": _folder,
    "log_directory": _folder,
}


@dataclass(frozen=True)
class JobFile:
    kind: str
    cores: int
    memory: int
    walltime: int
    max_jobs: int
    queue: str | None = None
    account: str | None = None
    host: str | None = None
    interface: str | None = None
    python: str | None = None
    tls: bool = True
    disk: int = 10**9
    prologue: tuple[str, ...] = ()
    directives: tuple[str, ...] = ()
    omit: tuple[str, ...] = ()
    shared_directory: Path | None = None
    log_directory: Path | None = None
    #: No key of the file: the host that submitted this process, if it is itself one of the jobs.
    login: str | None = None

    @classmethod
    def read(cls, path: Path) -> "JobFile":
        with blaming(str(path)):
            names = [field.name for field in fields(cls) if field.name != "login"]
            given = toml.by_known_keys(toml.read(path), names, "the file")
            for key, example in _REQUIRED.items():
                if key not in given:
                    raise ValueError(f'"{key}" is missing. Add a line such as {key} = {example}.')
            for key, value in given.items():
                with blaming(key):
                    given[key] = _READERS.get(key, _line)(value)
            jobs = cls(**given)
            jobs.scheduler_host()
            if jobs.kind == "htcondor" and not all("=" in line for line in jobs.directives):
                raise ValueError('directives: HTCondor takes lines such as "universe = vanilla".')
        for module in ("dask_jobqueue", "cryptography"):
            if importlib.util.find_spec(module) is None:
                raise InputError(
                    f"Batch clusters need {module.replace('_', '-')}, which is not installed. "
                    "Install it with: pip install 'polarphase[cluster]'"
                )
        return jobs

    def scheduler_host(self) -> str:
        """The name at which compute nodes reach this machine."""
        if self.host or not self.interface:
            return self.host or socket.gethostname()
        import psutil

        interfaces = psutil.net_if_addrs()
        for address in interfaces.get(self.interface, []):
            if address.family == socket.AF_INET:
                return address.address
        raise ValueError(
            f'interface: "{self.interface}" has no address on this machine. '
            f"Choose from {', '.join(interfaces)}."
        )

    @property
    def share(self) -> int:
        """The bytes for each core. Slurm's `--mem-per-cpu` takes the place of `memory`."""
        own = re.findall(r"--mem-per-cpu[= ]\s*(\d+)([kmgt]?)", " ".join(self.directives).lower())
        if own and int(own[-1][0]):
            return _bytes(own[-1][0] + (own[-1][1] or "m"))
        return self.memory // self.cores

    @property
    def margin(self) -> float:
        """How many seconds before the walltime a job's work should end."""
        return min(self.walltime / 5, 120)

    @property
    def clock(self) -> str:
        return f"{self.walltime // 3600:02}:{self.walltime // 60 % 60:02}:{self.walltime % 60:02}"

    @property
    def shared(self) -> Path:
        return self.shared_directory or Path.home() / ".cache" / "polarphase"

    def module(self, name: str) -> str:
        """Shell text that runs a module on a compute node."""
        # -P keeps a tasks.py in the job's folder from shadowing the project.
        return f"{self.python or shlex.quote(sys.executable)} -P -m {name}"
