"""What batch systems have in common.

dask-jobqueue writes the header of a script. It does not submit or watch the jobs, because it hides
why a job was refused, never asks the queue, and does not reliably replace a job.
"""

import abc
import contextlib
import os
import re
import shlex
import subprocess
import tempfile
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple

from campaign import dask_internals
from campaign.clusters.base import dask_settings, if_present, users_setting
from campaign.clusters.job_file import JobFile
from campaign.errors import RunError

#: Keys of a user's jobqueue.yaml that would change what the cluster's file asks for.
_IGNORED_SETTINGS = (
    "job-cpu",
    "job-mem",
    "ncpus",
    "mem",
    "resource-spec",
    "job-extra",
    "header-skip",
    "job-directives-skip",
)
#: Keys of that file which are read here, or chosen by the run, and not left to dask-jobqueue.
_SETTINGS_HANDLED_HERE = ("log-directory", "env-extra")
#: How long a command of the batch system may take. A busy site can be very slow to answer, and a
#: submission that is given up may still have made a job.
_COMMAND_SECONDS = 120
#: How much of a failed command's output goes into a message, and how many lines of a job's log.
_ERROR_CHARACTERS = 300
_LOG_LINES = 8


class JobState(NamedTuple):
    """A job that is in the queue. A "stuck" one stays there, but will never run."""

    phase: Literal["running", "waiting", "stuck"]
    #: The system's reason for the phase, if it is unusual enough to tell the user.
    reason: str = ""


RUNNING = JobState("running")
WAITING = JobState("waiting")


def states_by_job(tasks: Iterable[tuple[str, JobState]]) -> dict[str, JobState]:
    """The state of each job id. An array has the state of the task that is nearest to running."""
    phases = ("stuck", "waiting", "running")
    # Of the entries that have one id, a dict keeps the last.
    return dict(sorted(tasks, key=lambda task: phases.index(task[1].phase)))


def job_number(job: str) -> str:
    """The digits that begin a job's id. Some commands add more, such as a server's name."""
    return re.split(r"\D", job)[0]


def log_tail(logs: Path, job: str, lines: int = _LOG_LINES) -> str:
    """The last lines of a job's output and then of its errors, from the folder of logs."""
    files = [path for path in logs.glob("*") if job_number(job) in re.findall(r"\d+", path.name)]
    text = "".join(path.read_text(errors="replace") for path in sorted(files, reverse=True))
    return "\n".join(text.strip().splitlines()[-lines:]) or "(it is empty)"


def query_failed(done: subprocess.CompletedProcess[str]) -> RunError:
    """The error for a command that did not tell the state of the jobs."""
    output = (done.stderr + done.stdout).strip()
    return RunError(f"{done.args[0]} failed: {output[:_ERROR_CHARACTERS]}")


class BatchSystem(abc.ABC):
    """One kind of batch system, with the cluster's file that describes the user's jobs.

    A *directive* is a line of a script's header, without a prefix such as #SBATCH.
    """

    #: The class of dask-jobqueue that writes the header.
    jobqueue_class: ClassVar[str]
    submit_command: ClassVar[str]
    cancel_command: ClassVar[str]
    #: A pattern whose first group is the job's id, in what the submit command prints.
    id_pattern: ClassVar[str]
    #: The environment variable in which a job finds its own id.
    id_variable: ClassVar[str] = ""
    #: Shell text that differs between the tasks of an array.
    array_index: ClassVar[str] = "0"
    #: A pattern for the directive that makes a job an array. The default matches nothing.
    array_directive: ClassVar[str] = "(?!)"
    #: What the system writes in a job's log when it ends the job of its own accord.
    eviction_notice: ClassVar[str] = ""
    #: For keys of the cluster's file that dask-jobqueue has no argument for, the directive that
    #: each becomes, as in {"qos": "--qos={}"}. A true/false key gives its directive if it is true.
    key_directives: ClassVar[dict[str, str]] = {}

    def __init__(self, job_file: JobFile, folder: Path | None = None) -> None:
        dask_internals.import_jobqueue()  # Its defaults must be there before `configured` is used.
        self.job_file = job_file
        #: Where jobs are submitted from, and so where they run. None is the current folder.
        self._folder = folder

    # The script.

    @abc.abstractmethod
    def jobqueue_options(self, directives: Sequence[str]) -> dict[str, Any]:
        """This system's own arguments for dask-jobqueue, for a job with these directives."""

    def hold_directive(self, job: str) -> str | None:
        """The directive that holds a job until this one has ended in any way, if there is any."""
        return None

    def configured(self, key: str) -> Any:
        """The value of a key in the user's jobqueue.yaml, or dask-jobqueue's default, or None."""
        return users_setting(f"jobqueue.{self.job_file.kind}.{key}")

    def ignored_settings(self) -> list[str]:
        """The keys of the user's jobqueue.yaml that are set, and have no effect here."""
        return [key for key in _IGNORED_SETTINGS if self.configured(key)]

    def _directives_from_keys(self, from_user: Sequence[str]) -> list[str]:
        """The `key_directives` that the file gives, but for options that the user's own set."""

        def option(directive: str) -> str:
            return re.split(r"[= ]", directive)[0]

        options_from_user = {option(directive) for directive in from_user}
        directives = []
        for key, template in self.key_directives.items():
            if self.job_file.gives(key) and option(template) not in options_from_user:
                directives.append(template.format(getattr(self.job_file, key)))
        return directives

    def header(self, logs: Path | None, directives: Sequence[str]) -> list[str]:
        """The lines of dask-jobqueue's script but its last, less those that the file omits."""
        job_file = self.job_file
        options = {
            "name": "polarphase",
            "job_name": "polarphase",
            "cores": job_file.cores,
            "memory": job_file.memory,
            "log_directory": str(logs) if logs else None,
            "job_directives_skip": [],
            "job_script_prologue": [],
        }
        options |= self.jobqueue_options([*self._directives_from_keys(directives), *directives])
        keys = [*_IGNORED_SETTINGS, *_SETTINGS_HANDLED_HERE]
        with (
            dask_settings({f"jobqueue.{job_file.kind}.{key}": None for key in keys}),
            warnings.catch_warnings(action="ignore", category=FutureWarning),
        ):
            script = dask_internals.jobqueue_script(self.jobqueue_class, options)
        # The last line would start dask-jobqueue's own workers.
        without_command, _, _ = script.rstrip().rpartition("\n")
        shebang, *lines = without_command.rstrip().splitlines()

        def is_kept(line: str) -> bool:
            is_from_user = line.endswith(tuple(directives))
            return is_from_user or not any(text in line for text in job_file.omit)

        return [shebang, *filter(is_kept, lines)]

    def body(self, command: str) -> list[str]:
        """The shell lines of a job that runs this command."""
        prologue = (
            self.job_file.prologue
            or self.configured("job-script-prologue")
            or self.configured("env-extra")
            or []
        )
        # With exec, the command gets the job's signals, and its age is the job's.
        return [*prologue, f"exec {command}"]

    def script(self, command: str, logs: Path | None, directives: Sequence[str]) -> str:
        """The script of a job that runs this shell command, and writes its logs in this folder."""
        return "\n".join([*self.header(logs, directives), "", *self.body(command), ""])

    # The commands.

    @abc.abstractmethod
    def states(self, ids: Sequence[str]) -> dict[str, JobState]:
        """Those of the jobs that have not ended. Raises RunError if the queue does not say."""

    def environment(self) -> dict[str, str]:
        """The environment in which the system's commands run."""
        return dict(os.environ)

    def call(self, *command: str, stdin: str = "") -> subprocess.CompletedProcess[str]:
        """Run one of the system's commands. Raises RunError if it cannot be run, or never ends."""
        try:
            # It has a session of its own, so that Ctrl-C cannot cut a submission or a cancellation.
            return subprocess.run(
                command,
                input=stdin,
                capture_output=True,
                text=True,
                errors="replace",
                cwd=if_present(self._folder),
                env=self.environment(),
                timeout=_COMMAND_SECONDS,
                start_new_session=True,
            )
        except FileNotFoundError:
            raise RunError(
                f"There is no {command[0]} command here. Run on the cluster's login node."
            ) from None
        except (OSError, subprocess.TimeoutExpired) as error:
            raise RunError(f"{command[0]} did not answer: {error}") from None

    def call_submit(self, script: str, *options: str) -> subprocess.CompletedProcess[str]:
        """Run the submit command on a file that holds the script."""
        with tempfile.NamedTemporaryFile("w", suffix=".sh") as file:
            file.write(script)
            file.flush()
            return self.call(self.submit_command, *options, file.name)

    def submit(self, script: str) -> str:
        """Submit a job, and return its id. A refusal raises RunError with the system's words."""
        done = self.call_submit(script)
        found = re.search(self.id_pattern, done.stdout, re.MULTILINE)
        if found and done.returncode == 0:
            return found[1]
        output = (done.stderr + done.stdout).strip() or f"(no output, status {done.returncode})"
        raise RunError(
            f"{self.submit_command} refused the job:\n{output}\n"
            "`campaign plan SPEC --cluster FILE` prints the script that was submitted."
        )

    def cancel_words(self, ids: Sequence[str]) -> list[str]:
        """The command that ends these jobs."""
        return [self.cancel_command, *ids]

    def cancel(self, ids: Sequence[str]) -> None:
        """End these jobs. Raises RunError if some of them may be left."""
        with contextlib.suppress(RunError):
            if not ids or self.call(*self.cancel_words(ids)).returncode == 0:
                return
            # The command also fails for a job that has just ended. Only the queue tells which did.
            ids = list(self.states(ids))
            if not ids or self.call(*self.cancel_words(ids)).returncode == 0:
                return
        command = shlex.join(self.cancel_words(ids))
        raise RunError(f"Some jobs may be left. End them with: {command}")
