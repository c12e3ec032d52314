"""Slurm."""

import os
import re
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

_STATES_ENDED = (
    "BOOT_FAIL",
    "CANCELLED",
    "COMPLETED",
    "DEADLINE",
    "FAILED",
    "NODE_FAIL",
    "OUT_OF_MEMORY",
    "PREEMPTED",
    "TIMEOUT",
)
#: Reasons for waiting that the user need not be told.
_USUAL_REASONS = ("None", "Priority", "Resources", "BeginTime", "Dependency", "JobArrayTaskLimit")
#: Matches the reasons for which a job would wait for ever.
_STUCK_REASONS = "launch.failed|DependencyNeverSatisfied|JobHoldMaxRequeue"

#: A user's environment variables that start so are hidden from Slurm's commands. They would filter
#: what squeue and scancel see, or outrank the script's own lines.
_HIDDEN_VARIABLES = (
    "SQUEUE_",
    "SCANCEL_",
    "SBATCH_TIMELIMIT",
    "SBATCH_MEM_PER_NODE",
    "SBATCH_WAIT",
    "SBATCH_OUTPUT",
    "SBATCH_ERROR",
    "SBATCH_ARRAY_INX",
)
#: Each of these variables is hidden too, if the cluster's file has the key that it would outrank.
_VARIABLE_OF_KEY = {"queue": "SBATCH_PARTITION", "account": "SBATCH_ACCOUNT"}


def _state(state: str, reason: str) -> JobState:
    """The state of a job that has not ended."""
    if state == "RUNNING":
        return RUNNING
    if re.search(_STUCK_REASONS, reason):
        return JobState("stuck", reason)
    if state == "PENDING" and reason not in _USUAL_REASONS:
        return JobState("waiting", reason)
    return WAITING


class Slurm(BatchSystem):
    """Slurm."""

    jobqueue_class = "SLURMCluster"
    submit_command = "sbatch"
    cancel_command = "scancel"
    id_pattern = r"^(?:Submitted batch job )?(\d+)(?:$|;| on cluster)"
    id_variable = "SLURM_JOB_ID"
    array_index = "${SLURM_ARRAY_TASK_ID:-0}"
    array_directive = r"(?:^|\s)(?:--array[= ]|-a\s*)\d\S*"
    eviction_notice = " DUE TO "

    def jobqueue_options(self, directives: Sequence[str]) -> dict[str, Any]:
        """The queue, account and walltime. A user's request for memory takes the place of ours."""
        # Slurm refuses a job that asks for memory in two ways.
        asks_for_memory = "--mem-per-" in " ".join(directives) or "SBATCH_MEM_PER_CPU" in os.environ
        return {
            "queue": self.job_file.queue,
            "account": self.job_file.account,
            "walltime": self.job_file.walltime_text,
            "job_extra_directives": list(directives),
            "job_directives_skip": ["--mem="] if asks_for_memory else [],
        }

    def hold_directive(self, job: str) -> str:
        """The directive that holds a job until this one has ended in any way."""
        return f"--dependency=afterany:{job}"

    def environment(self) -> dict[str, str]:
        """The user's environment, less the variables that would change what the commands do."""
        outranking = [name for key, name in _VARIABLE_OF_KEY.items() if getattr(self.job_file, key)]
        hidden = (*_HIDDEN_VARIABLES, *outranking)
        return {name: value for name, value in os.environ.items() if not name.startswith(hidden)}

    def _cluster_options(self) -> list[str]:
        """The option for squeue and scancel, if a directive sends the jobs to another cluster."""
        directives = " ".join(self.job_file.directives)
        names = re.findall(r"(?:^|\s)(?:--clusters?[= ]|-M\s*)(\S+)", directives)
        return [f"--clusters={names[-1]}"] if names else []

    def cancel_words(self, ids: Sequence[str]) -> list[str]:
        """The command that ends these jobs."""
        return [self.cancel_command, *self._cluster_options(), *ids]

    def states(self, ids: Sequence[str]) -> dict[str, JobState]:
        """Ask squeue by id, and in hidden partitions too."""
        # The columns are the id, the state and the reason. An array's tasks share its id.
        options = ["--noheader", "--all", "--states=all", "--format=%F|%T|%r"]
        done = self.call("squeue", *options, *self._cluster_options(), f"--jobs={','.join(ids)}")
        if done.returncode and "Invalid job id" not in done.stderr:
            raise query_failed(done)
        rows = re.findall(r"^(\d+)\|(\w+)\|(.*)$", done.stdout, re.MULTILINE)
        return states_by_job(
            (job, _state(state, reason))
            for job, state, reason in rows
            if job in ids and state not in _STATES_ENDED
        )
