"""A cluster of batch jobs: a scheduler in this process, and jobs that run Dask's own workers."""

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

from campaign import dask_internals
from campaign.clusters import limits
from campaign.clusters.base import Cluster, own_scheduler, requires_encryption
from campaign.clusters.job_file import LOOPBACK, JobFile
from campaign.clusters.job_pool import JobPool
from campaign.clusters.local import LocalWorkers
from campaign.clusters.systems import BatchSystem, system_of
from campaign.errors import InputError, Say

_KEY_FILE = "key.pem"
_CERTIFICATE_FILE = "certificate.pem"
#: A worker that cannot reach the scheduler gives up after so many seconds, and frees its job. It
#: is dask-jobqueue's default too.
_DEATH_TIMEOUT = 60
#: Each worker's lifetime is moved at random by up to this share of the margin before the walltime,
#: so that they do not all retire at one moment.
_STAGGER_SHARE = 0.25
#: A job of at least so many cores that runs the driver keeps one of them free for it. In a smaller
#: job, that would give up too large a share.
_CORES_TO_SPARE_ONE = 4
#: The job's name in the script that is written once, and then renamed for each job.
_FIRST_JOB = "job0"


def write_keys(folder: Path) -> Any:
    """Make a TLS key for one run, and write it where only this user can read it.

    Returns Dask's `Security` for that key.
    """
    from distributed import Security

    security = Security.temporary()
    tls = security.get_tls_config_for_role("worker")
    for name, text in ((_KEY_FILE, tls["key"]), (_CERTIFICATE_FILE, tls["cert"])):
        (folder / name).touch(0o600)
        (folder / name).write_text(text)
    return security


def private_folder(job_file: JobFile, prefix: str) -> Path:
    """Make a folder that only this user can read, on any node. The folder for logs is made too."""
    try:
        job_file.shared_folder.mkdir(parents=True, exist_ok=True)
        if job_file.log_directory:
            job_file.log_directory.mkdir(parents=True, exist_ok=True)
        return Path(tempfile.mkdtemp(prefix=prefix, dir=job_file.shared_folder))
    except OSError as error:
        raise InputError(
            f"{error.filename}: {error.strerror}. Set shared_directory and log_directory, in the "
            "cluster's file, to folders that you can write and compute nodes can read."
        ) from None


def _worker_command(system: BatchSystem, address: str, keys: Path) -> str:
    """The shell command that runs a worker on each core of a job. `keys` is their folder."""
    job_file = system.job_file
    margin = job_file.walltime_margin
    words = [address, "--nworkers", job_file.cores, "--nthreads", 1]
    words += ["--memory-limit", job_file.memory_per_core]
    # Workers retire before the walltime, so that their last batches are not cut off.
    words += ["--lifetime", f"{job_file.walltime - margin:g}s"]
    words += ["--lifetime-stagger", f"{_STAGGER_SHARE * margin:g}s"]
    words += ["--death-timeout", system.configured("death-timeout") or _DEATH_TIMEOUT]
    words += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    if not job_file.interface and job_file.scheduler_host() in LOOPBACK:
        words += ["--host", "127.0.0.1"]
    elif interface := job_file.interface or system.configured("interface"):
        words += ["--interface", interface]
    if job_file.tls:
        words += ["--protocol", "tls", "--tls-key", keys / _KEY_FILE]
        words += ["--tls-ca-file", keys / _CERTIFICATE_FILE, "--tls-cert", keys / _CERTIFICATE_FILE]

    # The next two are not quoted, because the shell must expand variables such as $TMPDIR in them.
    arguments = shlex.join(map(str, words)) + f" --name {_FIRST_JOB}-{system.array_index}"
    if scratch := system.configured("local-directory"):
        arguments += f" --local-directory {scratch}"
    # Variables outrank the Dask configuration that the node reads from the user's home.
    variables = (
        f"DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION={job_file.tls} "
        "DASK_DISTRIBUTED__WORKER__LIFETIME__RESTART=False"
    )
    return f"env {variables} {job_file.module_command('dask')} worker {arguments}"


def example_script(job_file: JobFile) -> str:
    """The script of a job of workers, with placeholders for what only a run knows."""
    system = system_of(job_file)
    protocol = "tls" if job_file.tls else "tcp"
    address = f"{protocol}://{job_file.scheduler_host()}:PORT"
    command = _worker_command(system, address, keys=job_file.shared_folder / "run-XXXX")
    return system.script(command, logs=None, directives=job_file.directives)


def host_name() -> str:
    """This machine's name, with its domain if the resolver knows one."""
    short = socket.gethostname()
    full = socket.getfqdn()
    return full if full.startswith(short) else short


def _tunnel(link: str | None, login: str | None) -> str | None:
    """How a user reaches a link of this machine's from their own, through a `login` host if any."""
    url = urlsplit(link or "")
    if not url.port:  # The user's configuration has put a proxy's link in its place.
        return None
    user = ""
    with contextlib.suppress(KeyError, OSError):
        user = f"{getpass.getuser()}@"
    jump = f"-J {user}{login} " if login else ""
    return (
        f"ssh -N {jump}-L {url.port}:{url.hostname}:{url.port} {user}{host_name()}, "
        f"then open http://127.0.0.1:{url.port}/campaign"
    )


def _job_count(job_file: JobFile, say: Say) -> int:
    """How many jobs to have at once: `max_jobs`, or as many as the scheduler has room for."""
    count = min(job_file.max_jobs, max(limits.most_workers() // job_file.cores, 1))
    if count < job_file.max_jobs:
        say(
            f"The hard limit on open files (`ulimit -Hn`) leaves room for only {count} of the "
            f"{job_file.max_jobs} jobs. Have it raised, or split the campaign with --shard."
        )
    return count


def _tell_of_ignored_settings(system: BatchSystem, say: Say) -> None:
    """Name the keys of the user's Dask configuration that the cluster's file overrides."""
    keys = system.ignored_settings()
    if requires_encryption() and not system.job_file.tls:
        keys.append("require-encryption")
    if keys:
        say(f"The cluster's file outranks {', '.join(keys)} in your Dask configuration.")


@contextlib.contextmanager
def batch_cluster(system: BatchSystem, dashboard: str, say: Say) -> Iterator[Cluster]:
    """A scheduler, and a pool of jobs that join it.

    If the driver is itself one of the jobs, that job's workers are started beside it.
    """
    job_file = system.job_file
    host = job_file.scheduler_host()
    driver_is_job = bool(job_file.login)
    _tell_of_ignored_settings(system, say)
    with contextlib.ExitStack() as stack:
        folder = private_folder(job_file, "run-")
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        logs = job_file.log_directory or folder
        security = write_keys(folder) if job_file.tls else None
        client = stack.enter_context(own_scheduler(host, dashboard, security))
        address = client.cluster.scheduler_address

        job_count = _job_count(job_file, say)
        cores_here = 0
        if driver_is_job:
            job_count -= 1
            cores_here = job_file.cores
            if cores_here >= _CORES_TO_SPARE_ONE:
                cores_here -= 1
        workers_here = LocalWorkers(cores_here, job_file.memory_per_core)
        stack.callback(workers_here.close)
        workers_here.connect(address, host, security)

        script = system.script(_worker_command(system, address, folder), logs, job_file.directives)
        pool = JobPool(
            system,
            job_count,
            script=lambda name: script.replace(f" --name {_FIRST_JOB}-", f" --name {name}-"),
            worker_names=lambda: dask_internals.worker_names(client),
            logs=logs,
            say=say,
        )
        stack.callback(pool.close)
        pool.start(must_be_accepted=not driver_is_job)
        if job_count:
            say(f"Submitting up to {job_count} {job_file.kind} job(s), to join {address}.")

        def maintain(connected_names: Collection[str]) -> None:
            pool.raise_if_failed()
            workers_here.replace_dead(connected_names)

        link = dask_internals.dashboard_link(client, dashboard, say)
        tunnel = _tunnel(link, job_file.login)
        yield Cluster(job_file.kind, client, maintain=maintain, link=link, tunnel=tunnel)
