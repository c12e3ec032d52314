"""The TOML file that describes a batch cluster, and the dask-jobqueue job that it makes."""

import importlib
import importlib.util
import math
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


def _seconds(value: Any) -> int:
    found = re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)", str(value).strip())
    units = (86_400, 3600, 60, 1)
    total = (
        sum(int(part or 0) * unit for part, unit in zip(found.groups(), units, strict=True))
        if found
        else 0
    )
    if total < 10:
        raise ValueError(f'{values.quoted(value)} will not do. Write "HH:MM:SS", as in "01:00:00".')
    return total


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
    "walltime": _seconds,
    "tls": values.flag,
    "prologue": _lines,
    "directives": _lines,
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
    shared_directory: Path | None = None
    log_directory: Path | None = None

    @classmethod
    def read(cls, path: Path) -> "JobFile":
        with blaming(str(path)):
            names = [field.name for field in fields(cls)]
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

    def _options(self) -> dict[str, Any]:
        """What differs from one kind to another."""
        hours, minutes = divmod(math.ceil(self.walltime / 60), 60)
        clock = f"{self.walltime // 3600:02}:{self.walltime // 60 % 60:02}:{self.walltime % 60:02}"
        common = {"queue": self.queue, "job_extra_directives": list(self.directives)}
        if self.kind == "htcondor":
            pairs = (line.partition("=")[::2] for line in self.directives)
            extra = {"accounting_group": self.account} if self.account else {}
            return {
                "disk": self.disk,
                "job_extra_directives": extra | {key.strip(): text.strip() for key, text in pairs},
            }
        if self.kind == "lsf":
            return common | {"project": self.account, "walltime": f"{hours:02}:{minutes:02}"}
        return common | {
            "project" if self.kind == "sge" else "account": self.account,
            "walltime": clock,
        }

    def job(self, address: str, name: str, security: Any, logs: Path | None) -> Any:
        # Workers retire before the walltime, so that their last batches are not cut off.
        margin = min(self.walltime / 5, 120)
        extra = [
            "--lifetime",
            f"{self.walltime - margin:g}s",
            "--lifetime-stagger",
            f"{margin / 4:g}s",
        ]
        extra += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        if not self.interface and self.scheduler_host() in ("127.0.0.1", "localhost"):
            extra += ["--host", "127.0.0.1"]
        module = importlib.import_module(f"dask_jobqueue.{self.kind}")
        return getattr(module, f"{KINDS[self.kind]}Job")(
            scheduler=address,
            name=name,
            job_name="polarphase",
            cores=self.cores,
            processes=self.cores,
            memory=self.memory,
            # -P keeps a tasks.py in the job's folder from shadowing the project.
            python=f"{self.python or shlex.quote(sys.executable)} -P",
            interface=self.interface,
            protocol="tls" if security else "tcp",
            security=security,
            worker_extra_args=extra,
            job_script_prologue=list(self.prologue) or None,
            log_directory=logs and str(logs),
            **self._options(),
        )
