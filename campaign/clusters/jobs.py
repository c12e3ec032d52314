"""Keeping a batch cluster's jobs submitted, and cancelling them at the end.

dask-jobqueue writes and submits the scripts. Its clusters are not used, since they only log a
failed submission, and do not replace a job of several processes reliably.
"""

import asyncio
import contextlib
import shlex
import shutil
import subprocess
import tempfile
import threading
import time
from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from campaign import interrupts
from campaign.clusters.base import Cluster, own_scheduler
from campaign.clusters.job_file import JobFile
from campaign.errors import InputError, RunError, Say

_GRACE = 10  # Seconds for a nanny to bring a worker back, before its job counts as gone.
_PATIENCE = 900  # Seconds with no job at all, while submissions that once worked are refused.
_STILLBORN = 3


@dataclass
class _Submitted:
    job: Any
    seen: float | None = None


def _security(folder: Path, *, write: bool = True) -> Any:
    from distributed import Security

    key, certificate = folder / "key.pem", folder / "certificate.pem"
    if write:
        made = Security.temporary()
        for path, text in ((key, made.tls_worker_key), (certificate, made.tls_worker_cert)):
            path.touch(0o600)
            path.write_text(text)
    files = {"tls_ca_file": str(certificate)}
    for role in ("client", "scheduler", "worker"):
        files |= {f"tls_{role}_key": str(key), f"tls_{role}_cert": str(certificate)}
    return Security(require_encryption=True, **files)


def _shared(jobs: JobFile) -> Path:
    return jobs.shared_directory or Path.home() / ".cache" / "polarphase"


def script(jobs: JobFile) -> str:
    """The job script, with placeholders for what only a run knows."""
    security = _security(_shared(jobs) / "run-XXXX", write=False) if jobs.tls else None
    address = f"{'tls' if jobs.tls else 'tcp'}://{jobs.scheduler_host()}:PORT"
    return str(jobs.job(address, "job0", security, None).job_script())


def _in_slurm(ids: list[str]) -> set[str] | None:
    """Which of our jobs are queued or running; None if Slurm does not say."""
    command = [
        "squeue",
        "--noheader",
        "--format=%i",
        "--name=polarphase",
        "--states=PD,R,CF,S,RQ,RH",
    ]
    try:
        found = subprocess.run(command, capture_output=True, text=True, timeout=60, check=True)
    except (OSError, subprocess.SubprocessError):
        return None
    return set(found.stdout.split()) & set(ids)


class _Keeper:
    """Works in a thread, since a busy queue can take long to answer."""

    def __init__(self, jobs: JobFile, address: str, security: Any, logs: Path, say: Say) -> None:
        self._jobs, self._address, self._security = jobs, address, security
        self._logs, self._say = logs, say
        self._submitted: dict[str, _Submitted] = {}
        self._count = self._stillborn = 0
        self._next_poll = self._next_submission = 0.0
        self._refused_since: float | None = None
        self._error: BaseException | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._keep, daemon=True)

    def start(self) -> None:
        with interrupts.postponed():  # A job that is submitted but not noted would be left behind.
            self._submit()
        self._thread.start()

    def tend(self, names: Collection[str]) -> None:
        if self._error:
            raise self._error
        for name in {str(name).partition("-")[0] for name in names}:
            if entry := self._submitted.get(name):
                entry.seen, self._stillborn = time.monotonic(), 0

    def _submit(self) -> None:
        name = f"job{self._count}"
        job = self._jobs.job(self._address, name, self._security, self._logs)
        try:
            # In a thread of its own, since a notebook's main thread already runs an event loop.
            with ThreadPoolExecutor(1) as thread:
                thread.submit(lambda: asyncio.run(job.start())).result()
        except FileNotFoundError:
            raise RunError(
                f"There is no {job.submit_command} command here. Run on the cluster's login node."
            ) from None
        except (OSError, RuntimeError, ValueError) as error:
            said = str(error).rpartition("stderr:\n")[2].strip()
            raise RunError(
                f"{job.submit_command} refused the job:\n{said}\n"
                "`campaign plan SPEC --cluster FILE` prints the script that was submitted."
            ) from None
        self._submitted[name] = _Submitted(job)
        self._count += 1

    def _ended(self) -> list[str]:
        now, jobs = time.monotonic(), self._submitted
        silent = {name: now - (e.seen or 0) for name, e in jobs.items() if now - (e.seen or 0) > 2}
        if self._jobs.kind != "slurm":
            return [name for name, gap in silent.items() if jobs[name].seen and gap > _GRACE]
        if not silent or now < self._next_poll:
            return []
        self._next_poll = now + (3 if min(silent.values()) < 60 or self._count < 5 else 20)
        alive = _in_slurm([jobs[name].job.job_id for name in silent])
        return [
            name
            for name, gap in silent.items()
            if (alive is not None and jobs[name].job.job_id not in alive)
            or (jobs[name].seen and gap > 6 * _GRACE)
        ]

    def _round(self) -> None:
        for name in self._ended():
            entry = self._submitted.pop(name)
            self._cancel([entry.job])
            self._stillborn += entry.seen is None
            if self._stillborn >= max(_STILLBORN, self._jobs.max_jobs):
                raise RunError(
                    f"Jobs end before their workers connect. The log of job {entry.job.job_id} "
                    f"ends:\n{self._log(entry.job.job_id)}\nCheck python, prologue, and host or "
                    "interface in the cluster's file."
                )
        while len(self._submitted) < self._jobs.max_jobs and not self._closing.is_set():
            if (now := time.monotonic()) < self._next_submission:
                return
            try:
                self._submit()
                self._refused_since = None
            except RunError as error:
                if self._refused_since is None:
                    self._say(f"{error}\nThe run goes on, and will try again.")
                if self._refused_since is None or self._submitted:
                    self._refused_since = now
                elif now - self._refused_since > _PATIENCE:
                    raise
                self._next_submission = now + 30

    def _keep(self) -> None:
        try:
            while not self._closing.is_set():
                self._round()
                self._closing.wait(0.5)
        except Exception as error:
            self._error = error

    def _log(self, job_id: str) -> str:
        texts = [path.read_text(errors="replace") for path in self._logs.glob(f"*-{job_id}.*")]
        return "\n".join("".join(texts).strip().splitlines()[-8:]) or "(it is empty)"

    def _cancel(self, jobs: list[Any]) -> None:
        if jobs:
            command = [*shlex.split(jobs[0].cancel_command), *(job.job_id for job in jobs)]
            try:
                subprocess.run(command, capture_output=True, timeout=120, start_new_session=True)
            except (OSError, subprocess.SubprocessError):
                self._say(f"Some jobs may be left. End them with: {shlex.join(command)}")

    def close(self) -> None:
        with interrupts.postponed():
            self._closing.set()
            if self._thread.is_alive():
                self._thread.join()
            self._cancel([entry.job for entry in self._submitted.values()])


@contextlib.contextmanager
def batch_cluster(jobs: JobFile, dashboard: str, say: Say) -> Iterator[Cluster]:
    with contextlib.ExitStack() as stack:
        try:
            _shared(jobs).mkdir(parents=True, exist_ok=True)
            private = Path(tempfile.mkdtemp(prefix="run-", dir=_shared(jobs)))
        except OSError as error:
            raise InputError(
                f"{_shared(jobs)}: {error.strerror}. Set shared_directory, in the cluster's file, "
                "to a folder that you can write and compute nodes can read."
            ) from None
        stack.callback(shutil.rmtree, private, ignore_errors=True)
        security = _security(private) if jobs.tls else None
        client = stack.enter_context(own_scheduler(jobs.scheduler_host(), dashboard, security))
        address = client.scheduler.address
        keeper = _Keeper(jobs, address, security, jobs.log_directory or private, say)
        stack.callback(keeper.close)
        keeper.start()
        say(f"Submitting up to {jobs.max_jobs} {jobs.kind} job(s), to join {address}.")
        yield Cluster(jobs.kind, client, tend=keeper.tend)
