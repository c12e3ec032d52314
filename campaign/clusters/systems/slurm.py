"""Slurm."""

import os
import re
from collections.abc import Sequence
from typing import Any

from campaign.clusters.systems.base import RUNNING, WAITING, State, System, liveliest

_ENDED = "BOOT_FAIL CANCELLED COMPLETED DEADLINE FAILED NODE_FAIL OUT_OF_MEMORY PREEMPTED TIMEOUT"
_USUAL = ("None", "Priority", "Resources", "BeginTime", "Dependency", "JobArrayTaskLimit")


def _state(state: str, reason: str) -> State:
    if state == "RUNNING":
        return RUNNING
    if re.search("launch.failed|DependencyNeverSatisfied|JobHoldMaxRequeue", reason):
        return State("stuck", reason)
    return State("waiting", reason) if state == "PENDING" and reason not in _USUAL else WAITING


class Slurm(System):
    submit_command, cancel_command, id_variable = "sbatch", "scancel", "SLURM_JOB_ID"
    submitted = r"^(?:Submitted batch job )?(\d+)(?:$|;| on cluster)"
    index, array = "${SLURM_ARRAY_TASK_ID:-0}", r"(?:^|\s)(?:--array[= ]|-a\s*)\d\S*"
    evicted = " DUE TO "

    def options(self, directives: Sequence[str]) -> dict[str, Any]:
        # Slurm refuses a job that asks for memory in two ways.
        own = "--mem-per-" in " ".join(directives) or "SBATCH_MEM_PER_CPU" in os.environ
        return {
            "queue": self.jobs.queue,
            "account": self.jobs.account,
            "walltime": self.jobs.clock,
            "job_extra_directives": list(directives),
            "job_directives_skip": ["--mem="] * own,
        }

    def after(self, job: str) -> str:
        return f"--dependency=afterany:{job}"

    def environment(self) -> dict[str, str]:
        # Variables filter what squeue and scancel see, and outrank a script's own lines.
        ours = ["SQUEUE_", "SCANCEL_", "SBATCH_TIMELIMIT", "SBATCH_MEM_PER_NODE", "SBATCH_WAIT"]
        ours += ["SBATCH_OUTPUT", "SBATCH_ERROR", "SBATCH_ARRAY_INX"]
        ours += ["SBATCH_PARTITION"] * bool(self.jobs.queue)
        ours += ["SBATCH_ACCOUNT"] * bool(self.jobs.account)
        return {key: text for key, text in os.environ.items() if not key.startswith(tuple(ours))}

    def _cluster(self) -> list[str]:
        named = re.findall(
            r"(?:^|\s)(?:--clusters?[= ]|-M\s*)(\S+)", " ".join(self.jobs.directives)
        )
        return [f"--clusters={name}" for name in named[-1:]]

    def cancelling(self, ids: Sequence[str]) -> list[str]:
        return [self.cancel_command, *self._cluster(), *ids]

    def states(self, ids: Sequence[str]) -> dict[str, State]:
        # %F is an array's own id for each of its tasks.
        options = ["--noheader", "--all", "--states=all", "--format=%F|%T|%r", *self._cluster()]
        done = self.call("squeue", *options, f"--jobs={','.join(ids)}")
        if done.returncode and "Invalid job id" not in done.stderr:
            raise self.unanswered(done)
        rows = re.findall(r"^(\d+)\|(\w+)\|(.*)$", done.stdout, re.MULTILINE)
        return liveliest(
            (job, _state(state, reason))
            for job, state, reason in rows
            if job in ids and state not in _ENDED.split()
        )
