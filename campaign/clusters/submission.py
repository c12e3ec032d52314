"""The driver as a chain of batch jobs, and the records from which `status` follows it.

Each job first submits its successor, which is held until the job ends. So the chain outlives a
walltime, a kill and a lost node alike. A job cancels its successor when the campaign is finished,
or cannot go on.

The records are in the folder `.NAME.job` beside the store, and each file there has one writer. A
job may read records that an earlier release wrote, so their names and keys must not change.
"""

import contextlib
import json
import os
import re
import shlex
import shutil
import socket
import time
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from campaign.clusters.job_file import LOOPBACK, JobFile
from campaign.clusters.jobs import host_name, private_folder
from campaign.clusters.systems import BatchSystem, JobState, system_of
from campaign.clusters.systems.base import job_number, log_tail
from campaign.errors import InputError, RunError, Say
from campaign.store import disk

#: The chain ends after so many jobs in a row have stored nothing. One or two may have been lost by
#: chance, but a chain that never ends would use up the user's allocation.
_MAX_JOBS_WITHOUT_RESULTS = 3
#: How many of a log's last lines are searched for the system's notice that it ended the job. The
#: job's own output may follow the notice.
_EVICTION_LOG_LINES = 100


class RunArguments(NamedTuple):
    """What each job needs of the command line, as it was typed. It is recorded in this order."""

    spec: str
    dashboard: str | None
    time: str | None
    shard: str


@dataclass(frozen=True)
class ChainProgress:
    """How far the chain has got. The running job records it in progress.json."""

    #: One of queued, running, finished, stopped and failed.
    state: str = "queued"
    #: The ids of the latest job that began, and of its successor.
    job: str | None = None
    next: str | None = None
    #: How many jobs have begun, and how many of the last of them stored nothing.
    jobs: int = 0
    jobs_without_results: int = 0
    #: The trials in the store when the latest job began.
    stored: int = 0
    #: The seconds for which the jobs that handed over have run.
    spent: float = 0.0
    host: str = ""
    message: str = ""

    @classmethod
    def from_json(cls, text: bytes) -> "ChainProgress":
        """Read the record, in which `jobs_without_results` has the key "barren"."""
        fields = json.loads(text)
        fields["jobs_without_results"] = fields.pop("barren", 0)
        return cls(**fields)

    def to_json(self) -> bytes:
        """The text that `from_json` reads."""
        fields = asdict(self)
        fields["barren"] = fields.pop("jobs_without_results")
        return json.dumps(fields).encode()


class JobChain:
    """The submitted run of one store. Raises OSError if the store has never had one."""

    def __init__(self, store: Path) -> None:
        self.store = store
        self._records = disk.sibling(store, "job")
        submitted = json.loads((self._records / "order.json").read_bytes())
        #: The folder and the host from which the run was submitted.
        self.folder: str = submitted["folder"]
        self._login: str = submitted["login"]
        self._logs = Path(submitted["logs"])
        self.arguments = RunArguments(*submitted["arguments"])

    @cached_property
    def _job_file(self) -> JobFile:
        """The cluster's file. It is a copy, so an edit of the user's cannot break the chain."""
        return JobFile.read(self._records / "cluster.toml")

    @cached_property
    def _system(self) -> BatchSystem:
        """The batch system that runs the chain."""
        return system_of(self._job_file)

    def job_file_here(self) -> JobFile:
        """The cluster's file, for a driver that is one of the jobs.

        Its `host` is dropped, since that names the login node, which does not have the scheduler.
        """
        host = self._job_file.host if self._job_file.host in LOOPBACK else None
        return replace(self._job_file, host=host, login=self._login)

    @property
    def progress(self) -> ChainProgress:
        """The progress, as it is on the disk now."""
        with contextlib.suppress(FileNotFoundError):
            return ChainProgress.from_json((self._records / "progress.json").read_bytes())
        with contextlib.suppress(FileNotFoundError):
            return ChainProgress(next=(self._records / "first").read_text())
        return ChainProgress()

    def update(self, **changes: Any) -> None:
        """Change these fields of the progress on the disk."""
        text = replace(self.progress, **changes).to_json()
        with disk.reporting(self.store):
            disk.write(self._records / "progress.json", text)

    def _submit_job(self, hold: str | None = None) -> str:
        """Submit a job that runs the driver, and return its id. `hold` is one more directive."""
        system = self._system
        # An array of drivers would only refuse each other the store.
        directives = [
            re.sub(system.array_directive, "", line) for line in self._job_file.directives
        ]
        directives = [line.strip() for line in directives if line.strip()]
        if hold:
            directives.append(hold)
        python = self._job_file.module_command("campaign.driver.submitted")
        command = f"{python} {shlex.quote(str(self.store))}"
        return system.submit(system.script(command, self._logs, directives))

    def start(self) -> str:
        """Submit the first job, and return its id."""
        job = self._submit_job()
        # The job may already be writing progress.json, so its id goes in another file.
        disk.write(self._records / "first", job.encode())
        return job

    def begin_job(self, stored: int, say: Say) -> bool:
        """Record that this job has begun, and submit its successor. Returns whether it is to run.

        `stored` counts the trials that the store has.
        """
        before = self.progress
        expected = {job_number(job): job for job in (before.job, before.next) if job}
        own_id = os.environ.get(self._system.id_variable) or before.next or ""
        if expected and job_number(own_id) not in expected:
            return False  # This job is left over from an earlier submission.
        job = expected.get(job_number(own_id), own_id)
        # A job that the system starts again was not stopped by its user, and has its successor.
        is_requeued = job == before.job
        if before.state in ("finished", "failed") or (
            before.state == "stopped" and not is_requeued
        ):
            return False
        successor = before.next if is_requeued else None
        last_stored_nothing = before.jobs > 0 and stored == before.stored
        without_results = before.jobs_without_results + 1 if last_stored_nothing else 0
        self.update(
            state="running",
            job=job,
            next=successor,
            jobs=before.jobs + 1,
            jobs_without_results=without_results,
            stored=stored,
            host=socket.gethostname(),
            message="",
        )
        if without_results >= _MAX_JOBS_WITHOUT_RESULTS:
            raise RunError(
                f"{without_results} jobs in a row stored no trial. A trial may need more memory "
                "than a job has, or more time than its walltime. Ask for more, and submit again."
            )
        hold = self._system.hold_directive(job)
        if job and hold and not successor:
            try:
                self.update(next=self._submit_job(hold))
            except RunError as error:
                say(f"{error}\nThe next job will be submitted again when this one ends.")
        return True

    def seconds_left_in_job(self) -> float:
        """How long this job may run trials, and still end in good order."""
        age = time.time() - psutil.Process().create_time()
        return self._job_file.walltime - self._job_file.walltime_margin - age

    def hand_over(self, seconds: float) -> None:
        """Leave the run to the successor, after this job has run for so many seconds."""
        progress = self.progress
        successor = progress.next or self._submit_job()
        self.update(state="queued", next=successor, spent=progress.spent + seconds, message="")

    def was_evicted(self) -> bool:
        """Whether the signal that this job got came from the site, and not from its user."""
        notice = self._system.eviction_notice
        log = log_tail(self._logs, self.progress.job or "", _EVICTION_LOG_LINES)
        return bool(notice) and notice in log

    def end(self, state: str, message: str) -> None:
        """Record how the chain has ended, and cancel the successor."""
        successor = self.progress.next
        self.update(state=state, message=message, next=None)
        if successor:
            with contextlib.suppress(RunError):  # If it does run, it reads the state and ends.
                self._system.cancel([successor])

    def _corrected(self, progress: ChainProgress, in_queue: dict[str, JobState]) -> ChainProgress:
        """The progress as the queue shows it to be. `in_queue` has the chain's jobs, in order.

        There are two more states here: "starting", and "lost" for a chain with no job left to run.
        """
        able_to_run = [job for job, state in in_queue.items() if state.phase != "stuck"]
        if not able_to_run:
            if progress.state not in ("queued", "running"):
                return progress
            last = progress.job if progress.state == "running" else progress.next or progress.job
            stuck = list(in_queue.values())
            reason = f" ({stuck[0].reason})" if stuck else ""
            log = log_tail(self._logs, last or "")
            message = f"It was cancelled or could not go on{reason}. Its log ends:\n{log}"
            return replace(progress, state="lost", job=last, message=message)
        job = able_to_run[0]
        if progress.state != "queued" and job == progress.job:
            return progress
        phase, reason = in_queue[job]
        return replace(
            progress,
            state="starting" if phase == "running" else "queued",
            job=job,
            message=f"The queue gives the reason {reason}." if reason else "",
        )

    def report(self) -> dict[str, Any]:
        """The records, checked against the queue, since a job that is killed records nothing."""
        progress = self.progress
        running = progress.job if progress.state == "running" else None
        ids = [job for job in (running, progress.next) if job]
        try:
            states = self._system.states(ids) if ids else {}
        except RunError as error:
            is_confirmed = False
            progress = replace(progress, message=f"This may be out of date: {error}")
        else:
            if self.progress != progress:  # A job has moved on while the queue was asked.
                return self.report()
            is_confirmed = True
            ids = [job for job in ids if job in states]
            progress = self._corrected(progress, {job: states[job] for job in ids})
        # The successor is cancelled first, or it would start when the running job ends.
        cancel = shlex.join(self._system.cancel_words(ids[::-1])) if ids else None
        return {
            "state": progress.state,
            "confirmed": is_confirmed,
            "kind": self._job_file.kind,
            "job": progress.job,
            "jobs_run": progress.jobs,
            "host": progress.host,
            "message": progress.message,
            "logs": str(self._logs),
            "cancel": cancel,
        }


def report(store: Path) -> dict[str, Any] | None:
    """How the store's submitted run is doing. None if it has had none, or that cannot be read."""
    try:
        return JobChain(store).report()
    except (OSError, ValueError, KeyError, TypeError):
        # Reading the cluster's file also fails on a machine that lacks the extra for clusters.
        return None


def report_lines(found: dict[str, Any]) -> list[str]:
    """A `report`, as `campaign status` prints it."""
    job = f"{found['kind']} job {found['job']}"
    what = {
        "queued": f"waits in the queue as {job}",
        "starting": f"is starting as {job}",
        "running": f"is running as {job} on {found['host']}",
        "finished": f"finished in {job}",
        "stopped": f"was stopped in {job}",
        "failed": f"failed in {job}",
        "lost": f"ended unfinished with {job}",
    }[found["state"]]
    count = f" ({found['jobs_run']} jobs so far)" if found["jobs_run"] > 1 else ""
    lines = [f"The last submitted run {what}{count}."]
    if found["message"]:
        lines.append(found["message"])
    lines.append(f"Logs: {found['logs']}")
    if found["cancel"]:
        lines.append(f"To stop it: {found['cancel']}")
    return lines


def refuse_twice(store: Path) -> None:
    """Raise InputError if the queue still has a job that will run this store's driver."""
    found = report(store)
    if found and found["cancel"] and found["confirmed"] and found["state"] != "lost":
        raise InputError(
            f"{disk.shown(store)} is already submitted, as job {found['job']}. Wait for it to "
            f"end, or stop it with: {found['cancel']}"
        )


def submit(store: Path, cluster: Path, arguments: RunArguments) -> str:
    """Write the records of a new chain, submit its first job, and return that job's id."""
    job_file = JobFile.read(cluster)
    records = disk.sibling(store, "job")
    # It is made even where it is not needed, which shows that the shared folders can be written.
    default_logs = private_folder(job_file, "submitted-")
    if job_file.log_directory:
        default_logs.rmdir()
    submitted = {
        "folder": str(Path.cwd()),
        "login": host_name(),
        "logs": str(job_file.log_directory or default_logs),
        "arguments": list(arguments),
    }
    with disk.reporting(store):
        cluster_text = cluster.read_bytes()
        shutil.rmtree(records, ignore_errors=True)
        records.mkdir()
        disk.write(records / "cluster.toml", cluster_text)
        disk.write(records / "order.json", json.dumps(submitted).encode())
        try:
            return JobChain(store).start()
        except (InputError, RunError):
            shutil.rmtree(records, ignore_errors=True)
            shutil.rmtree(default_logs, ignore_errors=True)
            raise
