"""Batch systems, one a file: how each is asked for a job, about a job, and to end one."""

from campaign.clusters.job_file import JobFile
from campaign.clusters.systems.base import State, System
from campaign.clusters.systems.htcondor import HTCondor
from campaign.clusters.systems.lsf import LSF
from campaign.clusters.systems.pbs import PBS
from campaign.clusters.systems.sge import SGE
from campaign.clusters.systems.slurm import Slurm

__all__ = ["State", "System", "system_of"]
_SYSTEMS: dict[str, type[System]] = {
    kind.__name__.lower(): kind for kind in (Slurm, PBS, SGE, LSF, HTCondor)
}


def system_of(jobs: JobFile) -> System:
    return _SYSTEMS[jobs.kind](jobs)
