"""Grid Engine. Each site has its own names for cores and memory, so the site is asked for them."""

import getpass
import math
import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any
from xml.etree import ElementTree

from campaign.clusters.systems.base import (
    RUNNING,
    WAITING,
    BatchSystem,
    JobState,
    query_failed,
    states_by_job,
)
from campaign.errors import InputError, RunError

#: The resources by which a site may count memory, best first. The last limits virtual memory, of
#: which Python maps far more than it uses.
_MEMORY_RESOURCES = ("m_mem_free", "mem_free", "h_rss", "virtual_free", "h_data", "h_vmem")
#: Matches a request for any of them, by its name or its shortcut.
_MEMORY_REQUEST = r"(mem\w*|rss|h_data|virtual_free|\bvf|\bmf)="
#: The columns of `qconf -sc` that say whether a job may (or must) ask for a resource, and whether
#: the site counts how much of it is taken.
_REQUESTABLE_COLUMN = 4
_CONSUMABLE_COLUMN = 5


def _state(letters: str) -> JobState:
    """The state of a job for which qstat shows these letters."""
    if "E" in letters:
        return JobState("stuck", f"it is in the state {letters}")
    # A job that is running or being transferred may also be marked as restarted (R) or held (h).
    return RUNNING if letters.lstrip("Rh") in ("r", "t") else WAITING


class SGE(BatchSystem):
    """Grid Engine."""

    jobqueue_class = "SGECluster"
    submit_command = "qsub"
    cancel_command = "qdel"
    id_pattern = r"^(?:Your job(?:-array)? )?(\d+)(?:$|\.\d+-| \()"
    id_variable = "JOB_ID"
    array_index = "${SGE_TASK_ID:-0}"
    array_directive = r"(?:^|\s)-tc?\s+\S+"

    def _ask_site(self, *command: str) -> str | None:
        """What a command prints, or None where the site cannot be asked, as on a laptop."""
        try:
            done = self.call(*command)
        except RunError:
            return None
        if done.returncode == 0:
            return done.stdout
        # An empty list is an error too, with words such as "no parallel environment defined".
        return "" if "defined" in done.stderr + done.stdout else None

    @cached_property
    def _parallel_environment(self) -> str:
        """The name of one that keeps a job's slots on one host. The usual name is "smp"."""
        names = self._ask_site("qconf", "-spl")
        if names is None:
            return "smp"
        queue = self.job_file.queue
        in_queue = ["-q", queue] if queue else []
        for name in sorted(names.split(), key=lambda name: name != "smp"):
            is_on_one_host = "$pe_slots" in (self._ask_site("qconf", "-sp", name) or "")
            if is_on_one_host and self._ask_site("qselect", "-pe", name, *in_queue):
                return name
        raise InputError(
            f"cores: {queue or 'this site'} has no parallel environment for several cores on one "
            'host. Set cores = 1, or name one, as in directives = ["-pe NAME '
            f'{self.job_file.cores}"].'
        )

    @cached_property
    def _memory_directives(self) -> list[str]:
        """Requests for the best resource that the site counts, and for any that it insists on."""
        requestable = {}
        consumable = {}
        for line in (self._ask_site("qconf", "-sc") or "").splitlines():
            words = line.split()
            if len(words) > _CONSUMABLE_COLUMN and words[_REQUESTABLE_COLUMN] != "NO":
                requestable[words[0]] = words[_REQUESTABLE_COLUMN]
                consumable[words[0]] = words[_CONSUMABLE_COLUMN]
        offered = [name for name in _MEMORY_RESOURCES if name in requestable]
        counted = [name for name in offered if consumable[name] != "NO"]
        best = counted[0] if counted else "mem_free"
        forced = [name for name in offered if requestable[name] == "FORCED" and name != best]

        directives = []
        for name in [best, *forced]:
            # The site multiplies a request by the job's slots, if the resource is counted for each
            # slot (YES, and not JOB) or is a hard limit.
            counting = consumable.get(name, "NO")
            is_per_slot = counting == "YES" or (counting == "NO" and name.startswith("h_"))
            size = self.job_file.memory / (self.job_file.cores if is_per_slot else 1)
            directives.append(f"-l {name}={math.ceil(size / 2**20)}M")
        return directives

    def jobqueue_options(self, directives: Sequence[str]) -> dict[str, Any]:
        """The queue, project and walltime, with cores and memory unless the user asks for them."""
        job_file = self.job_file
        ours = ["-S /bin/bash"]  # Many queues ignore a script's first line, and start csh.
        user_handles_cores = re.search(r"(^|\s)-pe\b", " ".join([*directives, *job_file.omit]))
        if job_file.cores > 1 and not user_handles_cores:
            ours.append(f"-pe {self._parallel_environment} {job_file.cores}")
        if not re.search(_MEMORY_REQUEST, " ".join(directives)):
            ours += self._memory_directives
        return {
            "queue": job_file.queue,
            "project": job_file.account,
            "walltime": job_file.walltime_text,
            "job_extra_directives": [*ours, *directives],
        }

    def hold_directive(self, job: str) -> str:
        """The directive that holds a job until this one has ended in any way."""
        return f"-hold_jid {job}"

    def states(self, ids: Sequence[str]) -> dict[str, JobState]:
        """Ask qstat for the user's jobs, and then by id for any that it did not list."""
        done = self.call("qstat", "-xml", "-s", "a", "-u", getpass.getuser())
        try:
            listing = ElementTree.fromstring(done.stdout)
        except ElementTree.ParseError:
            raise query_failed(done) from None
        if done.returncode or listing.tag != "job_info":
            raise query_failed(done)
        rows = [
            (job.findtext("JB_job_number", ""), job.findtext("state", ""))
            for job in listing.iter("job_list")
        ]
        # The letter d marks a job that is being deleted.
        states = states_by_job(
            (job, _state(letters)) for job, letters in rows if job in ids and "d" not in letters
        )
        unlisted = set(ids) - {job for job, _ in rows}
        if unlisted:  # A user's .sge_qstat file may hide jobs from the list.
            done = self.call("qstat", "-j", ",".join(unlisted))
            if done.returncode and "do not exist" not in done.stderr + done.stdout:
                raise query_failed(done)
            for job in re.findall(r"^job_number:\s*(\d+)", done.stdout, re.MULTILINE):
                states[job] = WAITING
        return states
