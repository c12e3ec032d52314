"""The driver as a chain of batch jobs, and the records from which `status` follows it.

Each job first submits its successor, held until it ends. So the chain outlives a walltime, a kill
and a lost node alike. A job that sees the campaign's end, or no hope of it, cancels the successor.
The records are in `.NAME.job` beside the store, and each file there has one writer.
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
from campaign.clusters.systems import System, system_of
from campaign.clusters.systems.base import last_words, number
from campaign.errors import InputError, RunError, Say
from campaign.store import disk

_BARREN_JOBS = 3


class Arguments(NamedTuple):
    """What each job needs of the command line, as it was typed."""

    spec: str
    dashboard: str | None
    time: str | None
    shard: str


@dataclass(frozen=True)
class Order:
    """What was submitted, from which folder of which host."""

    folder: str
    login: str
    logs: str
    arguments: Arguments


@dataclass(frozen=True)
class Progress:
    """`state` is queued, running, finished, stopped or failed. `spent` is in seconds."""

    state: str = "queued"
    job: str | None = None
    next: str | None = None
    jobs: int = 0
    barren: int = 0
    stored: int = 0
    spent: float = 0.0
    host: str = ""
    message: str = ""


class Submission:
    """The records of one store. Raises OSError if it was never submitted."""

    def __init__(self, store: Path) -> None:
        self.store, self._records = store, disk.sibling(store, "job")
        order = json.loads((self._records / "order.json").read_bytes())
        self.order = Order(**order | {"arguments": Arguments(*order["arguments"])})

    @cached_property
    def jobs(self) -> JobFile:
        """From a copy, so that an edit of the user's own file cannot strand the chain."""
        return JobFile.read(self._records / "cluster.toml")

    @cached_property
    def _system(self) -> System:
        return system_of(self.jobs)

    @property
    def progress(self) -> Progress:
        with contextlib.suppress(FileNotFoundError):
            return Progress(**json.loads((self._records / "progress.json").read_bytes()))
        with contextlib.suppress(FileNotFoundError):
            return Progress(next=(self._records / "first").read_text())
        return Progress()

    def note(self, **changes: Any) -> None:
        text = json.dumps(asdict(replace(self.progress, **changes)))
        with disk.reporting(self.store):
            disk.write(self._records / "progress.json", text.encode())

    def script(self, after: str | None = None) -> str:
        system = self._system
        # An array of drivers would only refuse each other the store.
        lines = [re.sub(system.array, "", line).strip() for line in self.jobs.directives]
        lines += [system.after(after) or ""] if after else []
        command = f"{self.jobs.module('campaign.driver.submitted')} {shlex.quote(str(self.store))}"
        return system.script(command, Path(self.order.logs), list(filter(None, lines)))

    def start(self) -> str:
        job = self._system.submit(self.script())
        disk.write(self._records / "first", job.encode())
        return job

    def begin(self, stored: int, say: Say) -> bool:
        """In a new job: whether to go on, given how many trials the store has."""
        before = self.progress
        known = {number(job): job for job in (before.job, before.next) if job}
        own = os.environ.get(self._system.id_variable) or before.next or ""
        if known and number(own) not in known:  # It is left over from an earlier submission.
            return False
        job = known.get(number(own), own)
        requeued = job == before.job
        if before.state in ("finished", "failed") or (before.state == "stopped" and not requeued):
            return False
        barren = before.barren + 1 if before.jobs and stored == before.stored else 0
        successor = before.next if requeued else None
        counts = {"jobs": before.jobs + 1, "barren": barren, "stored": stored}
        place = {"job": job, "next": successor, "host": socket.gethostname()}
        self.note(state="running", message="", **place, **counts)
        if barren >= _BARREN_JOBS:
            raise RunError(
                f"{barren} jobs in a row stored no trial. A trial may need more memory than a job "
                "has, or more time than its walltime. Ask for more, and submit again."
            )
        if job and not successor and self._system.after(job):
            try:
                self.note(next=self._system.submit(self.script(job)))
            except RunError as error:
                say(f"{error}\nThe next job will be submitted again when this one ends.")
        return True

    def seconds(self) -> float:
        """How long this job may run trials, and still end in good order."""
        age = time.time() - psutil.Process().create_time()
        return self.jobs.walltime - self.jobs.margin - age

    def pass_on(self, spent: float) -> None:
        successor = self.progress.next or self._system.submit(self.script())
        self.note(state="queued", next=successor, spent=self.progress.spent + spent, message="")

    def was_evicted(self) -> bool:
        """Whether the signal that this job got came from the site, and not from its user."""
        words = last_words(Path(self.order.logs), self.progress.job or "", lines=100)
        return self._system.evicted in words if self._system.evicted else False

    def end(self, state: str, message: str) -> None:
        successor = self.progress.next
        self.note(state=state, message=message, next=None)
        with contextlib.suppress(RunError):  # If it does run, it reads the state and ends.
            self._system.cancel([successor] if successor else [])

    def report(self) -> dict[str, Any]:
        """The records, held against the queue, since a job that is killed leaves no word."""
        progress = self.progress
        state, message, job = progress.state, progress.message, progress.job
        ids = [each for each in (job if state == "running" else None, progress.next) if each]
        confirmed = True
        try:
            alive = self._system.states(ids) if ids else {}
        except RunError as error:
            confirmed, message = False, f"This may be out of date: {error}"
        else:
            if self.progress != progress:
                return self.report()
            ids = [each for each in ids if each in alive]
            hopeful = [each for each in ids if alive[each].phase != "stuck"]
            if state in ("queued", "running") and not hopeful:
                state, job = "lost", (job if state == "running" else progress.next or job)
                words = last_words(Path(self.order.logs), job or "")
                why = "".join(f" ({alive[each].why})" for each in ids[:1])
                message = f"It was cancelled or could not go on{why}. Its log ends:\n{words}"
            elif hopeful and (state == "queued" or hopeful[0] != job):
                job = hopeful[0]
                state = "starting" if alive[job].phase == "running" else "queued"
                message = alive[job].why and f"The queue gives the reason {alive[job].why}."
        return {
            "state": state,
            "confirmed": confirmed,
            "kind": self.jobs.kind,
            "job": job,
            "jobs_run": progress.jobs,
            "host": progress.host,
            "message": message,
            "logs": self.order.logs,
            "cancel": shlex.join(self._system.cancelling(ids[::-1])) if ids else None,
        }

    def as_run_here(self) -> JobFile:
        """The file's `host` names the login node, which no longer has the scheduler."""
        host = self.jobs.host if self.jobs.host in LOOPBACK else None
        return replace(self.jobs, host=host, login=self.order.login)


def report(store: Path) -> dict[str, Any] | None:
    """How the store's submitted run is doing, if it has had one."""
    try:
        return Submission(store).report()
    except (OSError, ValueError, TypeError):  # Or this machine lacks the extra for clusters.
        return None


def lines(found: dict[str, Any]) -> list[str]:
    job = f"{found['kind']} job {found['job']}"
    head = {
        "queued": f"waits in the queue as {job}",
        "starting": f"is starting as {job}",
        "running": f"is running as {job} on {found['host']}",
        "finished": f"finished in {job}",
        "stopped": f"was stopped in {job}",
        "failed": f"failed in {job}",
        "lost": f"ended unfinished with {job}",
    }[found["state"]]
    count = f" ({found['jobs_run']} jobs so far)" * (found["jobs_run"] > 1)
    ending = [f"To stop it: {found['cancel']}"] if found["cancel"] else []
    message = [found["message"]] if found["message"] else []
    return [f"The last submitted run {head}{count}.", *message, f"Logs: {found['logs']}", *ending]


def refuse_twice(store: Path) -> None:
    found = report(store)
    if found and found["cancel"] and found["confirmed"] and found["state"] != "lost":
        raise InputError(
            f"{disk.shown(store)} is already submitted, as job {found['job']}. Wait for it to "
            f"end, or stop it with: {found['cancel']}"
        )


def submit(store: Path, cluster: Path, arguments: Arguments) -> str:
    """Submit the first job, and give its id."""
    jobs, records = JobFile.read(cluster), disk.sibling(store, "job")
    logs = private_folder(jobs, "submitted-")
    if jobs.log_directory:
        logs.rmdir()
    order = Order(str(Path.cwd()), host_name(), str(jobs.log_directory or logs), arguments)
    with disk.reporting(store):
        text = cluster.read_bytes()
        shutil.rmtree(records, ignore_errors=True)
        records.mkdir()
        disk.write(records / "cluster.toml", text)
        disk.write(records / "order.json", json.dumps(asdict(order)).encode())
        try:
            return Submission(store).start()
        except (InputError, RunError):
            shutil.rmtree(records, ignore_errors=True)
            shutil.rmtree(logs, ignore_errors=True)
            raise
