"""A cluster of batch jobs: a scheduler here, and jobs that run Dask's own workers."""

import contextlib
import getpass
import shlex
import shutil
import socket
import tempfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from campaign.clusters import limits, local
from campaign.clusters.base import Cluster, own_link, own_scheduler, requires_encryption
from campaign.clusters.job_file import LOOPBACK, JobFile
from campaign.clusters.keeper import Keeper
from campaign.clusters.systems import System, system_of
from campaign.errors import InputError, Say

_KEY, _CERTIFICATE = "key.pem", "certificate.pem"


def _security(folder: Path) -> Any:
    from distributed import Security

    made = Security.temporary()
    for name, text in ((_KEY, made.tls_worker_key), (_CERTIFICATE, made.tls_worker_cert)):
        (folder / name).touch(0o600)
        (folder / name).write_text(text)
    return made


def private_folder(jobs: JobFile, prefix: str) -> Path:
    """A new folder that only this user can read, on any node."""
    try:
        jobs.shared.mkdir(parents=True, exist_ok=True)
        if jobs.log_directory:
            jobs.log_directory.mkdir(parents=True, exist_ok=True)
        return Path(tempfile.mkdtemp(prefix=prefix, dir=jobs.shared))
    except OSError as error:
        raise InputError(
            f"{error.filename}: {error.strerror}. Set shared_directory and log_directory, in the "
            "cluster's file, to folders that you can write and compute nodes can read."
        ) from None


def _worker_script(system: System, address: str, keys: Path, logs: Path | None) -> str:
    jobs = system.jobs
    # Workers retire before the walltime, so that their last batches are not cut off.
    margin = jobs.margin
    words = [address, "--nworkers", jobs.cores, "--nthreads", 1, "--memory-limit", jobs.share]
    words += [
        "--lifetime",
        f"{jobs.walltime - margin:g}s",
        "--lifetime-stagger",
        f"{margin / 4:g}s",
    ]
    words += ["--death-timeout", system.habit("death-timeout") or 60]
    words += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    if not jobs.interface and jobs.scheduler_host() in LOOPBACK:
        words += ["--host", "127.0.0.1"]
    elif interface := jobs.interface or system.habit("interface"):
        words += ["--interface", interface]
    if jobs.tls:
        words += ["--protocol", "tls", "--tls-key", keys / _KEY]
        words += ["--tls-ca-file", keys / _CERTIFICATE, "--tls-cert", keys / _CERTIFICATE]
    command = shlex.join(map(str, words)) + f" --name job0-{system.index or 0}"
    if scratch := system.habit("local-directory"):
        command += f" --local-directory {scratch}"  # Unquoted, since it is often $TMPDIR.
    # Variables outrank the Dask configuration that the node reads from the user's home.
    settings = f"DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION={jobs.tls} "
    settings += "DASK_DISTRIBUTED__WORKER__LIFETIME__RESTART=False"
    start = f"env {settings} {jobs.module('distributed.cli.dask_worker')}"
    return system.script(f"{start} {command}", logs, jobs.directives)


def script(jobs: JobFile) -> str:
    """The job script, with placeholders for what only a run knows."""
    address = f"{'tls' if jobs.tls else 'tcp'}://{jobs.scheduler_host()}:PORT"
    return _worker_script(system_of(jobs), address, jobs.shared / "run-XXXX", None)


def host_name() -> str:
    """With its domain, where the resolver knows one."""
    short, full = socket.gethostname(), socket.getfqdn()
    return full if full.startswith(short) else short


def _tunnel(link: str, login: str | None) -> str | None:
    """How to reach a link of this machine's from the user's own. `login` is the way in."""
    parts, user = urlsplit(link), ""
    if not parts.port:  # The user's configuration has a proxy's link in its place.
        return None
    with contextlib.suppress(KeyError, OSError):
        user = f"{getpass.getuser()}@"
    jump = f"-J {user}{login} " if login else ""
    return (
        f"ssh -N {jump}-L {parts.port}:{parts.hostname}:{parts.port} {user}{host_name()}, "
        f"then open http://127.0.0.1:{parts.port}/campaign"
    )


def _size(jobs: JobFile, say: Say) -> int:
    """How many jobs the scheduler has room for."""
    size = min(jobs.max_jobs, max(limits.most_workers() // jobs.cores, 1))
    if size < jobs.max_jobs:
        say(
            f"The hard limit on open files (`ulimit -Hn`) leaves room for only {size} of the "
            f"{jobs.max_jobs} jobs. Have it raised, or split the campaign with --shard."
        )
    return size


def _note_habits(system: System, say: Say) -> None:
    keys = system.set_aside() + ["require-encryption"] * (requires_encryption() > system.jobs.tls)
    if keys:
        say(f"The cluster's file outranks {', '.join(keys)} in your Dask configuration.")


@contextlib.contextmanager
def batch_cluster(jobs: JobFile, dashboard: str, say: Say) -> Iterator[Cluster]:
    """A driver that is itself one of the jobs has that job's workers beside it."""
    system, host, login = system_of(jobs), jobs.scheduler_host(), jobs.login
    _note_habits(system, say)
    with contextlib.ExitStack() as stack:
        private = private_folder(jobs, "run-")
        stack.callback(shutil.rmtree, private, ignore_errors=True)
        security = _security(private) if jobs.tls else None
        client = stack.enter_context(own_scheduler(host, dashboard, security))
        scheduler, logs = client.cluster.scheduler, jobs.log_directory or private
        address, size = client.scheduler.address, _size(jobs, say) - bool(login)
        # A large job spares a core for the driver.
        here = local.Workers(jobs.cores - (jobs.cores >= 4) if login else 0, jobs.share)
        stack.callback(here.close)
        here.join(address, host, security)
        text = _worker_script(system, address, private, logs)

        def make(name: str) -> str:
            return text.replace(" --name job0-", f" --name {name}-")

        keeper = Keeper(system, size, make, lambda: list(scheduler.aliases), logs, say)
        stack.callback(keeper.close)
        keeper.start(insist=not login)
        if size:
            say(f"Submitting up to {size} {jobs.kind} job(s), to join {address}.")

        def tend(names: Collection[str]) -> None:
            keeper.check()
            here.tend(names)

        link = own_link(client, dashboard)
        yield Cluster(jobs.kind, client, tend=tend, link=link, tunnel=_tunnel(link, login))
