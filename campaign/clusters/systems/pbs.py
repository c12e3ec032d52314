"""PBS Professional, OpenPBS and Torque."""

import re
from collections.abc import Sequence
from typing import Any

from campaign.clusters.systems.base import (
    RUNNING,
    WAITING,
    BatchSystem,
    JobState,
    job_number,
    query_failed,
)

#: The letters of a job that has ended: completed, finished, and a finished task of an array.
_LETTERS_ENDED = ("C", "F", "X")


class PBS(BatchSystem):
    """PBS Professional, OpenPBS and Torque."""

    jobqueue_class = "PBSCluster"
    submit_command = "qsub"
    cancel_command = "qdel"
    id_pattern = r"^(\d+(?:\[\])?(?:\.\S+)?)\s*$"
    id_variable = "PBS_JOBID"
    array_index = "${PBS_ARRAY_INDEX:-${PBS_ARRAYID:-0}}"
    array_directive = r"(?:^|\s)-[Jt]\s+\S+"

    def jobqueue_options(self, directives: Sequence[str]) -> dict[str, Any]:
        """The queue, account and walltime. A user's request for nodes takes the place of ours."""
        asks_for_nodes = re.search(r"\b(select|nodes)=", " ".join(directives))
        return {
            "queue": self.job_file.queue,
            "account": self.job_file.account,
            "walltime": self.job_file.walltime_text,
            "job_extra_directives": list(directives),
            "job_directives_skip": ["select="] if asks_for_nodes else [],
        }

    def hold_directive(self, job: str) -> str:
        """The directive that holds a job until this one has ended in any way."""
        return f"-W depend=afterany:{job}"

    def states(self, ids: Sequence[str]) -> dict[str, JobState]:
        """Ask qstat, which must either list each job or say that it has gone."""
        done = self.call("qstat", "-f", *ids)
        pattern = r"^Job Id: (\S+).*?^\s*job_state = (\w)"
        rows = re.findall(pattern, done.stdout, re.MULTILINE | re.DOTALL)
        letters = {job_number(job): letter for job, letter in rows}
        for line in done.stderr.splitlines():
            if re.search("Unknown Job|has finished", line, re.IGNORECASE):
                # The versions differ in where they put the id, so every word is taken for one.
                letters |= {job_number(word): "F" for word in line.split()}
        states = {}
        for job in ids:
            letter = letters.get(job_number(job))
            if letter is None:
                raise query_failed(done)
            if letter not in _LETTERS_ENDED:
                # An array stays in B while its later tasks wait, so only R says that it runs.
                states[job] = RUNNING if letter == "R" else WAITING
        return states
