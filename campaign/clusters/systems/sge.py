"""Grid Engine. Each site has its own names for cores and memory, so it is asked for them."""

import contextlib
import getpass
import math
import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any
from xml.etree import ElementTree

from campaign.clusters.systems.base import RUNNING, WAITING, State, System, liveliest
from campaign.errors import InputError, RunError

# The last limits virtual memory, of which Python maps far more than it uses.
_MEMORY = ("m_mem_free", "mem_free", "h_rss", "virtual_free", "h_data", "h_vmem")


def _state(letters: str) -> State:
    if "E" in letters:
        return State("stuck", f"it is in the state {letters}")
    return RUNNING if letters.lstrip("Rh") in ("r", "t") else WAITING


class SGE(System):
    submit_command, cancel_command, id_variable = "qsub", "qdel", "JOB_ID"
    submitted = r"^(?:Your job(?:-array)? )?(\d+)(?:$|\.\d+-| \()"
    index, array = "${SGE_TASK_ID:-0}", r"(?:^|\s)-tc?\s+\S+"

    def _ask(self, *command: str) -> str | None:
        """None where the site cannot be asked, as on a laptop."""
        with contextlib.suppress(RunError):
            done = self.call(*command)
            if not done.returncode or "defined" in done.stderr + done.stdout:
                return "" if done.returncode else done.stdout
        return None

    @cached_property
    def _parallel(self) -> str:
        """A parallel environment that keeps a job's slots on one host."""
        if (listed := self._ask("qconf", "-spl")) is None:
            return "smp"
        queue = ["-q", self.jobs.queue] if self.jobs.queue else []
        for name in sorted(listed.split(), key=lambda name: name != "smp"):
            one_host = "$pe_slots" in (self._ask("qconf", "-sp", name) or "")
            if one_host and self._ask("qselect", "-pe", name, *queue):
                return name
        raise InputError(
            f"cores: {self.jobs.queue or 'this site'} has no parallel environment for several "
            'cores on one host. Set cores = 1, or name one, as in directives = ["-pe NAME '
            f'{self.jobs.cores}"].'
        )

    @cached_property
    def _memory(self) -> list[str]:
        """Requests for the resource that the site counts, and for any that it insists on."""
        rows = [line.split() for line in (self._ask("qconf", "-sc") or "").splitlines()]
        known = {row[0]: row[4:6] for row in rows if len(row) > 5 and row[4] != "NO"}
        names = [name for name in _MEMORY if name in known]
        counted = [name for name in names if known[name][1] != "NO"][:1] or ["mem_free"]
        requests = []
        for name in dict.fromkeys(counted + [name for name in names if known[name][0] == "FORCED"]):
            # A consumable, like a limit, is multiplied by the job's slots.
            how = known.get(name, ["YES", "NO"])[1]
            by_slot = how == "YES" or (how == "NO" and name.startswith("h_"))
            size = self.jobs.memory / (self.jobs.cores if by_slot else 1)
            requests.append(f"-l {name}={math.ceil(size / 2**20)}M")
        return requests

    def options(self, directives: Sequence[str]) -> dict[str, Any]:
        given = " ".join(directives)
        ours = ["-S /bin/bash"]  # Many queues ignore a script's first line, and start csh.
        if self.jobs.cores > 1 and not re.search(
            r"(^|\s)-pe\b", " ".join([given, *self.jobs.omit])
        ):
            ours.append(f"-pe {self._parallel} {self.jobs.cores}")
        if not re.search(r"(mem\w*|rss|h_data|virtual_free|\bvf|\bmf)=", given):
            ours += self._memory
        return {
            "queue": self.jobs.queue,
            "project": self.jobs.account,
            "walltime": self.jobs.clock,
            "job_extra_directives": [*ours, *directives],
        }

    def after(self, job: str) -> str:
        return f"-hold_jid {job}"

    def states(self, ids: Sequence[str]) -> dict[str, State]:
        done = self.call("qstat", "-xml", "-s", "a", "-u", getpass.getuser())
        try:
            listed = ElementTree.fromstring(done.stdout)
        except ElementTree.ParseError:
            raise self.unanswered(done) from None
        if done.returncode or listed.tag != "job_info":
            raise self.unanswered(done)
        rows = [
            (job.findtext("JB_job_number", ""), job.findtext("state", ""))
            for job in listed.iter("job_list")
        ]
        found = liveliest((job, _state(s)) for job, s in rows if job in ids and "d" not in s)
        if unlisted := set(ids) - {job for job, _ in rows}:  # A .sge_qstat file may hide jobs.
            done = self.call("qstat", "-j", ",".join(unlisted))
            if done.returncode and "do not exist" not in done.stderr + done.stdout:
                raise self.unanswered(done)
            found |= dict.fromkeys(re.findall(r"^job_number:\s*(\d+)", done.stdout, re.M), WAITING)
        return found
