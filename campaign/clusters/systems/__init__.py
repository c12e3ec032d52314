"""Batch systems, one a file: how each is asked to run a job, to tell its state, and to end it."""

from campaign.clusters.job_file import JobFile
from campaign.clusters.systems.base import BatchSystem, JobState
from campaign.clusters.systems.htcondor import HTCondor
from campaign.clusters.systems.lsf import LSF
from campaign.clusters.systems.pbs import PBS
from campaign.clusters.systems.sge import SGE
from campaign.clusters.systems.slurm import Slurm

__all__ = ["BatchSystem", "JobState", "system_of"]

_SYSTEMS: dict[str, type[BatchSystem]] = {
    "slurm": Slurm,
    "pbs": PBS,
    "sge": SGE,
    "lsf": LSF,
    "htcondor": HTCondor,
}


def system_of(job_file: JobFile) -> BatchSystem:
    """The batch system that a cluster's file names."""
    return _SYSTEMS[job_file.kind](job_file)
