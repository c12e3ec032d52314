"""What batch systems have in common.

dask-jobqueue writes the header of a script. Its clusters and commands are not used, since they
hide why a job was refused, never ask the queue, and do not reliably replace a job.
"""

import abc
import importlib
import os
import re
import shlex
import signal
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple

from campaign.clusters.job_file import KINDS, JobFile
from campaign.errors import RunError

#: Keys of a user's jobqueue.yaml that would change what the cluster's file asks for.
_SET_ASIDE = "job-cpu job-mem ncpus mem resource-spec job-extra header-skip job-directives-skip"
_PATIENCE = 120


class State(NamedTuple):
    """A `stuck` job stays in the queue but will never run. `why` is for the user, if not usual."""

    phase: Literal["running", "waiting", "stuck"]
    why: str = ""


RUNNING, WAITING = State("running"), State("waiting")


def liveliest(rows: Iterable[tuple[str, State]]) -> dict[str, State]:
    """An array is as alive as the liveliest of its tasks."""
    order = ("stuck", "waiting", "running")
    return dict(sorted(rows, key=lambda row: order.index(row[1].phase)))


def import_library() -> None:
    """Import dask-jobqueue, which adds its defaults to Dask's configuration.

    It also makes Ctrl-C exit with status 0, and so cannot be imported outside the main thread.
    """
    if "dask_jobqueue" not in sys.modules:
        real, signal.signal = signal.signal, lambda *arguments: None
        try:
            importlib.import_module("dask_jobqueue")
        finally:
            signal.signal = real


class System(abc.ABC):
    submit_command: ClassVar[str]
    cancel_command: ClassVar[str]
    #: Finds a job's id in what the submit command prints.
    submitted: ClassVar[str]
    #: The variable in which a job finds its own id.
    id_variable: ClassVar[str] = ""
    #: Shell text that differs between the tasks of an array, and a directive that makes an array.
    index: ClassVar[str] = ""
    array: ClassVar[str] = "(?!)"
    #: What the system writes in a job's log when it ends the job of its own accord.
    evicted: ClassVar[str] = ""

    def __init__(self, jobs: JobFile) -> None:
        import_library()
        self.jobs = jobs

    @abc.abstractmethod
    def options(self, directives: Sequence[str]) -> dict[str, Any]:
        """The arguments of dask-jobqueue's job that differ from one kind to another."""

    @abc.abstractmethod
    def states(self, ids: Sequence[str]) -> dict[str, State]:
        """Those of the jobs that have not ended. Raises RunError if the queue does not say."""

    def after(self, job: str) -> str | None:
        """A directive that holds a job until another has ended in any way, if there is one."""
        return None

    def habit(self, key: str) -> Any:
        """What the user's jobqueue.yaml says."""
        import dask

        return dask.config.get(f"jobqueue.{self.jobs.kind}.{key}", None)

    def set_aside(self) -> list[str]:
        return [key for key in _SET_ASIDE.split() if self.habit(key)]

    def library_job(self, logs: Path | None, directives: Sequence[str]) -> Any:
        import dask

        jobs = self.jobs
        module = importlib.import_module(f"dask_jobqueue.{jobs.kind}")
        keys = [*_SET_ASIDE.split(), "log-directory"]
        options = self.options(directives)
        options.setdefault("job_directives_skip", [])
        with (
            dask.config.set({f"jobqueue.{jobs.kind}.{key}": None for key in keys}),
            warnings.catch_warnings(action="ignore", category=FutureWarning),
        ):
            return getattr(module, f"{KINDS[jobs.kind]}Job")(
                name="polarphase",
                job_name="polarphase",
                cores=jobs.cores,
                memory=jobs.memory,
                log_directory=logs and str(logs),
                **options,
            )

    def body(self, command: str) -> list[str]:
        # With exec, the command gets the job's signals, and its age is the job's.
        prologue = (
            self.jobs.prologue or self.habit("job-script-prologue") or self.habit("env-extra")
        )
        return [*(prologue or ()), f"exec {command}"]

    def script(self, command: str, logs: Path | None, directives: Sequence[str]) -> str:
        job = self.library_job(logs, directives)
        header = self.kept(job.job_header.splitlines(), directives)
        return "\n".join([job.shebang, "", *header, "", *self.body(command), ""])

    def kept(self, header: Iterable[str], directives: Sequence[str]) -> list[str]:
        """The header without those of our own lines that the file says to omit."""
        return [
            line
            for line in header
            if line.endswith(tuple(directives)) or not any(text in line for text in self.jobs.omit)
        ]

    def environment(self) -> dict[str, str]:
        """The one in which the system's commands run."""
        return dict(os.environ)

    def call(self, *command: str, text: str = "") -> subprocess.CompletedProcess[str]:
        try:
            # In a session of its own, so that Ctrl-C cannot cut a submission or a cancellation.
            return subprocess.run(
                command,
                input=text,
                capture_output=True,
                text=True,
                errors="replace",
                env=self.environment(),
                timeout=_PATIENCE,
                start_new_session=True,
            )
        except FileNotFoundError:
            raise RunError(
                f"There is no {command[0]} command here. Run on the cluster's login node."
            ) from None
        except (OSError, subprocess.TimeoutExpired) as error:
            raise RunError(f"{command[0]} did not answer: {error}") from None

    @staticmethod
    def unanswered(done: subprocess.CompletedProcess[str]) -> RunError:
        return RunError(f"{done.args[0]} failed: {(done.stderr + done.stdout).strip()[:300]}")

    def hand_in(self, script: str, *options: str) -> subprocess.CompletedProcess[str]:
        with tempfile.NamedTemporaryFile("w", suffix=".sh") as file:
            file.write(script)
            file.flush()
            return self.call(self.submit_command, *options, file.name)

    def submit(self, script: str) -> str:
        """The new job's id. Raises RunError with the system's own words if it is refused."""
        done = self.hand_in(script)
        if not done.returncode and (found := re.search(self.submitted, done.stdout, re.MULTILINE)):
            return found[1]
        said = (done.stderr + done.stdout).strip() or f"(no words, and status {done.returncode})"
        raise RunError(
            f"{self.submit_command} refused the job:\n{said}\n"
            "`campaign plan SPEC --cluster FILE` prints the script that was submitted."
        )

    def cancelling(self, ids: Sequence[str]) -> list[str]:
        """The command that ends these jobs."""
        return [self.cancel_command, *ids]

    def cancel(self, ids: Sequence[str]) -> None:
        """Raises RunError if some of the jobs may live on."""
        try:
            # It also fails for a job that has just ended, and only the queue tells which it was.
            if not ids or not self.call(*self.cancelling(ids)).returncode:
                return
            if (
                not (ids := list(self.states(ids)))
                or not self.call(*self.cancelling(ids)).returncode
            ):
                return
        except RunError:
            pass
        raise RunError(f"Some jobs may be left. End them with: {shlex.join(self.cancelling(ids))}")


def number(job: str) -> str:
    """Commands differ in what they add to a job's number, such as a server's name."""
    return re.split(r"\D", job)[0]


def last_words(logs: Path, job: str, lines: int = 8) -> str:
    """The end of a job's log."""
    files = [path for path in logs.glob("*") if number(job) in re.findall(r"\d+", path.name)]
    texts = [path.read_text(errors="replace") for path in sorted(files, reverse=True)]
    return "\n".join("".join(texts).strip().splitlines()[-lines:]) or "(it is empty)"
