"""IBM Spectrum LSF."""

import math
import re
import subprocess
from collections.abc import Sequence
from typing import Any

from campaign.clusters.systems.base import RUNNING, WAITING, State, System, liveliest


class LSF(System):
    submit_command, cancel_command, id_variable = "bsub", "bkill", "LSB_JOBID"
    submitted = r"Job <(\d+)>"
    index, array = "${LSB_JOBINDEX:-0}", r"(?:^|\s)-J\s+\S*\[\S+"

    def options(self, directives: Sequence[str]) -> dict[str, Any]:
        hours, minutes = divmod(math.ceil(self.jobs.walltime / 60), 60)
        # Of two lines with one option, LSF keeps the first.
        given = [f"#BSUB {line.split()[0]} " for line in directives if not line.startswith("-R")]
        return {
            "queue": self.jobs.queue,
            "project": self.jobs.account,
            "walltime": f"{hours:02}:{minutes:02}",
            "job_extra_directives": list(directives),
            "job_directives_skip": given,
        }

    def after(self, job: str) -> str:
        return f'-w "ended({job})"'

    def hand_in(self, script: str, *options: str) -> subprocess.CompletedProcess[str]:
        if self.habit("use-stdin") is False:
            return super().hand_in(script)
        return self.call(self.submit_command, text=script)

    def states(self, ids: Sequence[str]) -> dict[str, State]:
        done = self.call("bjobs", "-w", *ids)
        rows = re.findall(r"^(\d+)\s+\S+\s+([A-Z]+)\s", done.stdout, re.MULTILINE)
        forgotten = re.findall(r"<(\d+)>.* not found", done.stderr + done.stdout)
        if set(ids) - {job for job, _ in rows} - set(forgotten):
            raise self.unanswered(done)
        return liveliest(
            (job, RUNNING if state in ("RUN", "UNKWN") else WAITING)
            for job, state in rows
            if state not in ("DONE", "EXIT", "ZOMBI")
        )
