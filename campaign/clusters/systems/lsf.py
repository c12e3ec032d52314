"""IBM Spectrum LSF."""

import math
import re
import subprocess
from collections.abc import Sequence
from typing import Any

from campaign.clusters.systems.base import (
    RUNNING,
    WAITING,
    BatchSystem,
    JobState,
    query_failed,
    states_by_job,
)

#: UNKWN is a job that was running when LSF lost contact with its host.
_STATES_RUNNING = ("RUN", "UNKWN")
_STATES_ENDED = ("DONE", "EXIT", "ZOMBI")


class LSF(BatchSystem):
    """IBM Spectrum LSF."""

    jobqueue_class = "LSFCluster"
    submit_command = "bsub"
    cancel_command = "bkill"
    id_pattern = r"Job <(\d+)>"
    id_variable = "LSB_JOBID"
    array_index = "${LSB_JOBINDEX:-0}"
    array_directive = r"(?:^|\s)-J\s+\S*\[\S+"

    def jobqueue_options(self, directives: Sequence[str]) -> dict[str, Any]:
        """The queue, the project, and the walltime in whole minutes."""
        hours, minutes = divmod(math.ceil(self.job_file.walltime / 60), 60)
        # Of two lines with one option, LSF keeps the first, so dask-jobqueue's line must go. Only
        # -R may be given several times.
        replaced = [f"#BSUB {line.split()[0]} " for line in directives if not line.startswith("-R")]
        return {
            "queue": self.job_file.queue,
            "project": self.job_file.account,
            "walltime": f"{hours:02}:{minutes:02}",
            "job_extra_directives": list(directives),
            "job_directives_skip": replaced,
        }

    def hold_directive(self, job: str) -> str:
        """The directive that holds a job until this one has ended in any way."""
        return f'-w "ended({job})"'

    def call_submit(self, script: str, *options: str) -> subprocess.CompletedProcess[str]:
        """Pass the script on standard input, unless the user's jobqueue.yaml says not to."""
        if self.configured("use-stdin") is False:
            return super().call_submit(script)
        return self.call(self.submit_command, stdin=script)

    def states(self, ids: Sequence[str]) -> dict[str, JobState]:
        """Ask bjobs, which must either list each job or say that it does not know it."""
        done = self.call("bjobs", "-w", *ids)
        rows = re.findall(r"^(\d+)\s+\S+\s+([A-Z]+)\s", done.stdout, re.MULTILINE)
        listed = {job for job, _ in rows}
        unknown = set(re.findall(r"<(\d+)>.* not found", done.stderr + done.stdout))
        if set(ids) - listed - unknown:
            raise query_failed(done)
        return states_by_job(
            (job, RUNNING if state in _STATES_RUNNING else WAITING)
            for job, state in rows
            if state not in _STATES_ENDED
        )
