"""Batch systems, one a file: how each is asked to run a job, to tell its state, and to end it."""

from pathlib import Path

from campaign.clusters.job_file import JobFile
from campaign.clusters.systems.base import BatchSystem, JobState
from campaign.clusters.systems.htcondor import HTCondor
from campaign.clusters.systems.lsf import LSF
from campaign.clusters.systems.pbs import PBS
from campaign.clusters.systems.sge import SGE
from campaign.clusters.systems.slurm import Slurm
from campaign.errors import InputError

__all__ = ["BatchSystem", "JobState", "system_of"]

_SYSTEMS: dict[str, type[BatchSystem]] = {
    "slurm": Slurm,
    "pbs": PBS,
    "sge": SGE,
    "lsf": LSF,
    "htcondor": HTCondor,
}
#: Every system has these keys, although some leave them to dask-jobqueue.
_KEYS_OF_EVERY_SYSTEM = {"account"}


def system_of(job_file: JobFile, folder: Path | None = None) -> BatchSystem:
    """The batch system that a cluster's file names. A key that only others have is refused.

    Its jobs are submitted from `folder`, or from the current one.
    """
    system = _SYSTEMS[job_file.kind]
    keys_of_some = {key for other in _SYSTEMS.values() for key in other.key_directives}
    for key in sorted(keys_of_some - system.key_directives.keys() - _KEYS_OF_EVERY_SYSTEM):
        if job_file.gives(key):
            raise InputError(
                f'The cluster\'s file has "{key}", which {job_file.kind} would ignore. Remove it, '
                "or give that system's own line under directives."
            )
    return system(job_file, folder)
