"""HTCondor."""

import re
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from campaign.clusters.systems.base import RUNNING, WAITING, State, System, liveliest

_RUNNING, _ENDED, _HELD = "2", ("3", "4"), "5"
# Held by its user, at submission, or while its input is spooled. Any other hold is a fault.
_HELD_ON_PURPOSE = ("1", "15", "16")


def _state(status: str, code: str, reason: str) -> State:
    if status == _HELD and code not in _HELD_ON_PURPOSE:
        return State("stuck", reason)
    return RUNNING if status == _RUNNING else WAITING


class HTCondor(System):
    submit_command, cancel_command = "condor_submit", "condor_rm"
    submitted = r"submitted to cluster (\d+)"

    def options(self, directives: Sequence[str]) -> dict[str, Any]:
        pairs = (line.partition("=")[::2] for line in directives)
        extra = {"accounting_group": self.jobs.account} if self.jobs.account else {}
        extra |= {key.strip(): text.strip() for key, text in pairs}
        return {"disk": self.jobs.disk, "job_extra_directives": extra}

    def script(self, command: str, logs: Path | None, directives: Sequence[str]) -> str:
        from dask_jobqueue.htcondor import quote_arguments

        header = self.library_job(logs, directives).job_header_dict
        arguments = quote_arguments(["-c", "; ".join(self.body(command))])
        lines = self.kept((f"{key} = {value}" for key, value in header.items()), directives)
        return "\n".join(
            [*lines, f'Arguments = "{arguments}"', "Executable = /bin/sh", "Queue", ""]
        )

    def hand_in(self, script: str, *options: str) -> subprocess.CompletedProcess[str]:
        return super().hand_in(script, *(self.habit("submit-command-extra") or ()))

    def cancelling(self, ids: Sequence[str]) -> list[str]:
        return [self.cancel_command, *(self.habit("cancel-command-extra") or ()), *ids]

    def states(self, ids: Sequence[str]) -> dict[str, State]:
        # What tells condor_rm which schedd to ask tells condor_q as well.
        columns = ["ClusterId", "JobStatus", "HoldReasonCode", "HoldReason"]
        done = self.call("condor_q", *self.cancelling(ids)[1:], "-af", *columns)
        if done.returncode:
            raise self.unanswered(done)
        rows = re.findall(r"^(\d+) (\d) (\S+) (.*)$", done.stdout, re.MULTILINE)
        return liveliest((job, _state(*rest)) for job, *rest in rows if rest[0] not in _ENDED)
