"""PBS Professional, OpenPBS and Torque."""

import re
from collections.abc import Sequence
from typing import Any

from campaign.clusters.systems.base import RUNNING, WAITING, State, System, number


class PBS(System):
    submit_command, cancel_command, id_variable = "qsub", "qdel", "PBS_JOBID"
    submitted = r"^(\d+(?:\[\])?(?:\.\S+)?)\s*$"
    index, array = "${PBS_ARRAY_INDEX:-${PBS_ARRAYID:-0}}", r"(?:^|\s)-[Jt]\s+\S+"

    def options(self, directives: Sequence[str]) -> dict[str, Any]:
        own = bool(re.search(r"\b(select|nodes)=", " ".join(directives)))
        return {
            "queue": self.jobs.queue,
            "account": self.jobs.account,
            "walltime": self.jobs.clock,
            "job_extra_directives": list(directives),
            "job_directives_skip": ["select="] * own,
        }

    def after(self, job: str) -> str:
        return f"-W depend=afterany:{job}"

    def states(self, ids: Sequence[str]) -> dict[str, State]:
        done = self.call("qstat", "-f", *ids)
        rows = re.findall(r"^Job Id: (\S+).*?^\s*job_state = (\w)", done.stdout, re.M | re.S)
        letters = {number(job): letter for job, letter in rows}
        for line in done.stderr.splitlines():
            if re.search("Unknown Job|has finished", line, re.IGNORECASE):
                letters |= {number(word): "F" for word in line.split()}
        if any(number(job) not in letters for job in ids):
            raise self.unanswered(done)
        # An array stays in B while its later tasks wait, so only R says that workers are due.
        return {
            job: RUNNING if letter == "R" else WAITING
            for job in ids
            if (letter := letters[number(job)]) not in "CFX"
        }
