"""HTCondor."""

import re
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from campaign.clusters.systems.base import (
    RUNNING,
    WAITING,
    BatchSystem,
    JobState,
    query_failed,
    states_by_job,
)

# Values of a job's JobStatus.
_STATUS_RUNNING = "2"
_STATUSES_ENDED = ("3", "4")
_STATUS_HELD = "5"
#: The values of HoldReasonCode for a job that is held by its user, at submission, or while its
#: input is spooled. Any other hold is a fault.
_HELD_ON_PURPOSE = ("1", "15", "16")


def _state(status: str, hold_code: str, hold_reason: str) -> JobState:
    """The state of a job that has not ended."""
    if status == _STATUS_HELD and hold_code not in _HELD_ON_PURPOSE:
        return JobState("stuck", hold_reason)
    return RUNNING if status == _STATUS_RUNNING else WAITING


def _quoted(argument: str) -> str:
    """One argument as HTCondor reads it: in single quotes, with every quote inside it doubled."""
    doubled = argument.replace("'", "''").replace('"', '""')
    return f"'{doubled}'"


class HTCondor(BatchSystem):
    """HTCondor. Its script is a list of `key = value` lines, and no shell script."""

    jobqueue_class = "HTCondorCluster"
    submit_command = "condor_submit"
    cancel_command = "condor_rm"
    id_pattern = r"submitted to cluster (\d+)"
    key_directives = {"account": "accounting_group = {}"}

    def jobqueue_options(self, directives: Sequence[str]) -> dict[str, Any]:
        """The disk, and the directives as a dict."""
        values = {}
        for line in directives:
            key, _, value = line.partition("=")
            values[key.strip()] = value.strip()
        return {"disk": self.job_file.disk, "job_extra_directives": values}

    def script(self, command: str, logs: Path | None, directives: Sequence[str]) -> str:
        """A submit description, whose job is a shell that runs the prologue and the command."""
        header = [
            line
            for line in self.header(logs, directives)
            if " = " in line and not line.startswith(("Arguments = ", "Executable = "))
        ]
        arguments = f"-c {_quoted('; '.join(self.body(command)))}"
        return "\n".join(
            [*header, f'Arguments = "{arguments}"', "Executable = /bin/sh", "Queue", ""]
        )

    def call_submit(self, script: str, *options: str) -> subprocess.CompletedProcess[str]:
        """Submit with the options that the user's jobqueue.yaml adds."""
        return super().call_submit(script, *(self.configured("submit-command-extra") or ()))

    def _cancel_options(self) -> list[str]:
        """The options that the user's jobqueue.yaml adds to condor_rm."""
        return list(self.configured("cancel-command-extra") or ())

    def cancel_words(self, ids: Sequence[str]) -> list[str]:
        """The command that ends these jobs."""
        return [self.cancel_command, *self._cancel_options(), *ids]

    def states(self, ids: Sequence[str]) -> dict[str, JobState]:
        """Ask condor_q. The options that tell condor_rm which schedd to ask tell it too."""
        columns = ["ClusterId", "JobStatus", "HoldReasonCode", "HoldReason"]
        done = self.call("condor_q", *self._cancel_options(), *ids, "-af", *columns)
        if done.returncode:
            raise query_failed(done)
        rows = re.findall(r"^(\d+) (\d) (\S+) (.*)$", done.stdout, re.MULTILINE)
        return states_by_job(
            (job, _state(status, hold_code, hold_reason))
            for job, status, hold_code, hold_reason in rows
            if status not in _STATUSES_ENDED
        )
