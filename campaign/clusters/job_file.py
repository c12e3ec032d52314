"""The TOML file that describes a batch cluster. docs/architecture.md says how to add a key."""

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

KINDS = ("slurm", "pbs", "sge", "lsf", "htcondor")
LOOPBACK = ("127.0.0.1", "localhost")

#: In seconds. A worker could not even start in less.
_SHORTEST_WALLTIME = 10
#: A job's work ends this share of its walltime early, but at most so many seconds early. The margin
#: covers the job's start, its last batches and its last writes. A larger one wastes the allocation.
_MARGIN_SHARE = 0.2
_MAX_MARGIN_SECONDS = 120
#: Far more than a node has, or than one scheduler can serve, so that a larger count is a mistake.
_MAX_CORES = 4096
_MAX_JOBS = 10_000

#: The keys that a file must have, each with a value for the message that asks for it.
_REQUIRED = {
    "kind": '"slurm"',
    "cores": 8,
    "memory": '"16 GB"',
    "walltime": '"01:00:00"',
    "max_jobs": 4,
}
_POWER_OF_PREFIX = {"k": 1, "m": 2, "g": 3, "t": 4}


def _bytes(value: Any) -> int:
    """The bytes of a size such as "16 GB" or "16 GiB". A bare "16G" is binary, as in Slurm."""
    found = re.fullmatch(r"\s*([\d.]+)\s*([kmgt])(i?b?)\s*", str(value).lower())
    if not found:
        raise ValueError(f'{values.quoted(value)} is not a size. Write one such as "16 GB".')
    number, prefix, unit = found.groups()
    base = 1000 if unit == "b" else 1024
    return int(values.positive(number) * base ** _POWER_OF_PREFIX[prefix])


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
    """One line of text."""
    is_text = isinstance(value, str | int) and not isinstance(value, bool)
    if not is_text or not str(value).strip() or "\n" in str(value):
        raise ValueError(f"{values.quoted(value)} will not do. Write one line of text in quotes.")
    return str(value).strip()


def _lines(value: Any) -> tuple[str, ...]:
    """A list of lines, or a single one."""
    return tuple(map(_line, value if isinstance(value, list) else [value]))


def _folder(value: Any) -> Path:
    """An absolute path that needs no quoting, since a script's header has none."""
    path = Path(_line(value)).expanduser().absolute()
    if shlex.quote(str(path)) != str(path):
        raise ValueError(f"{path} has characters that job scripts mishandle. Choose a plain path.")
    return path


#: How the value of each key is checked and converted. Any other key is one line of text.
_READERS: dict[str, Callable[[Any], Any]] = {
    "kind": lambda value: choose(value, KINDS, "kind"),
    "cores": lambda value: values.whole(value, 1, _MAX_CORES),
    "max_jobs": lambda value: values.whole(value, 1, _MAX_JOBS),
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
    """A cluster's file. Each field but `login` is a key, which docs/clusters.md describes."""

    kind: str
    #: The cores, the bytes of memory and the seconds of one job.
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
    #: In bytes. HTCondor needs a request for scratch space, although trials write nothing.
    disk: int = 10**9
    prologue: tuple[str, ...] = ()
    directives: tuple[str, ...] = ()
    omit: tuple[str, ...] = ()
    shared_directory: Path | None = None
    log_directory: Path | None = None
    #: The host that submitted this process, if the process is itself one of the jobs.
    login: str | None = None

    @classmethod
    def read(cls, path: Path) -> "JobFile":
        """Read and check a file. Raises InputError if it is wrong, or a library is missing."""
        with blaming(str(path)):
            keys = [field.name for field in fields(cls) if field.name != "login"]
            given = toml.by_known_keys(toml.read(path), keys, "the file")
            for key, example in _REQUIRED.items():
                if key not in given:
                    raise ValueError(f'"{key}" is missing. Add a line such as {key} = {example}.')
            checked: dict[str, Any] = {}
            for key, value in given.items():
                with blaming(key):
                    checked[key] = _READERS.get(key, _line)(value)
            job_file = cls(**checked)
            job_file.scheduler_host()  # This checks the interface.
            if job_file.kind == "htcondor" and not all("=" in line for line in job_file.directives):
                raise ValueError('directives: HTCondor takes lines such as "universe = vanilla".')
        for module in ("dask_jobqueue", "cryptography"):
            if importlib.util.find_spec(module) is None:
                raise InputError(
                    f"Batch clusters need {module.replace('_', '-')}, which is not installed. "
                    "Install it with: pip install 'polarphase[cluster]'"
                )
        return job_file

    def gives(self, key: str) -> bool:
        """Whether an optional key has a value, other than false."""
        value = getattr(self, key)
        return value is not None and value is not False

    def scheduler_host(self) -> str:
        """The name or address at which compute nodes reach this machine."""
        if self.host:
            return self.host
        if not self.interface:
            return socket.gethostname()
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
    def memory_per_core(self) -> int:
        """The bytes for each core. Slurm's `--mem-per-cpu` takes the place of `memory`."""
        directives = " ".join(self.directives).lower()
        requests = re.findall(r"--mem-per-cpu[= ]\s*(\d+)([kmgt]?)", directives)
        if requests:
            number, prefix = requests[-1]
            if int(number) > 0:  # To Slurm, 0 means all of the node's memory.
                return _bytes(number + (prefix or "m"))
        return self.memory // self.cores

    @property
    def walltime_margin(self) -> float:
        """How many seconds before the walltime a job's work should end."""
        return min(_MARGIN_SHARE * self.walltime, _MAX_MARGIN_SECONDS)

    @property
    def walltime_text(self) -> str:
        """The walltime as HH:MM:SS."""
        minutes, seconds = divmod(self.walltime, 60)
        hours, minutes = divmod(minutes, 60)
        return f"{hours:02}:{minutes:02}:{seconds:02}"

    @property
    def shared_folder(self) -> Path:
        """`shared_directory`, or its default."""
        return self.shared_directory or Path.home() / ".cache" / "polarphase"

    def module_command(self, module: str) -> str:
        """Shell text that runs a Python module on a compute node."""
        # -P keeps a tasks.py in the job's folder from shadowing the project.
        return f"{self.python or shlex.quote(sys.executable)} -P -m {module}"
