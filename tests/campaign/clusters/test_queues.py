"""Reading each kind of queue, and the pool's decisions, on a clock that the test turns.

PBS, LSF and HTCondor cannot be installed here, so scripts stand in for their commands.
"""

import json
import os
from itertools import count, pairwise
from pathlib import Path

import pytest

from campaign import RunError
from campaign.clusters.job_file import JobFile
from campaign.clusters.job_pool import JobPool
from campaign.clusters.submission import JobChain
from campaign.clusters.systems import JobState, system_of
from tests.campaign.clusters.drills import write_cluster


@pytest.fixture
def answering(folder, monkeypatch):
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")

    def answering(kind, command, output="", errors="", status=0):
        Path("output").write_text(output)
        Path("errors").write_text(errors)
        Path(command).write_text(f"#!/bin/sh\ncat output; cat errors >&2; exit {status}")
        Path(command).chmod(0o755)
        return system_of(JobFile.read(write_cluster(kind=kind)))

    return answering


_PBS = "".join(
    f"Job Id: {job}.head.site\n    Job_Name = mine\n    job_state = {state}\n\n"
    for job, state in [(1, "R"), (2, "Q"), (3, "C")]
)
_LSF = "JOBID USER STAT QUEUE\n1 me RUN q\n1 me DONE q\n2 me PEND q\n3 me EXIT q\n"
_CONDOR = "1 2 undefined undefined\n2 5 1 via condor_hold\n3 4 undefined undefined\n"


@pytest.mark.parametrize(
    "answer",
    [
        ("slurm", "squeue", "1|COMPLETED|None\n1|RUNNING|None\n2|PENDING|Priority\n3|TIMEOUT|x\n"),
        ("pbs", "qstat", _PBS, "qstat: Unknown Job Id 4.head.site\n", 153),
        ("pbs", "qstat", _PBS, "qstat: 4.head Job has finished, use -x or -H\n", 35),
        ("lsf", "bjobs", _LSF, "Job <4> is not found\n", 255),
        ("htcondor", "condor_q", _CONDOR),
    ],
)
def test_each_queue_tells_running_waiting_and_ended_apart(answering, answer):
    assert answering(*answer).states(list("1234")) == {
        "1": JobState("running"),
        "2": JobState("waiting"),
    }


@pytest.mark.parametrize(
    "names", ["slurm squeue", "sge qstat", "pbs qstat", "lsf bjobs", "htcondor condor_q"]
)
def test_a_queue_that_does_not_answer_ends_no_job(answering, names):
    with pytest.raises(RunError, match="cannot connect"):
        answering(*names.split(), "", "cannot connect to the server", 1).states(["1"])


@pytest.mark.parametrize(
    ("names", "output", "job"),
    [
        ("slurm sbatch", "You have 80 hours left.\nSubmitted batch job 12 on cluster b\n", "12"),
        ("sge qsub", 'Your job-array 12.1-3:1 ("mine") has been submitted\n', "12"),
        ("pbs qsub", "12[].head.site\n", "12[].head.site"),
        ("lsf bsub", "Memory is 4000 MB.\nJob <12> is submitted to queue <short>.\n", "12"),
        ("htcondor condor_submit", "1 job(s) submitted to cluster 12.\n", "12"),
    ],
)
def test_a_submission_gives_its_id_or_the_systems_own_words(answering, names, output, job):
    assert answering(*names.split(), output).submit("script") == job
    with pytest.raises(RunError, match="No such queue"):
        answering(*names.split(), "", "fast: No such queue. Job not submitted.", 255).submit("")


class Site:
    """A queue and a scheduler's list of workers, as plain data."""

    def __init__(self, size):
        self.queue, self.workers, self.cancelled, self.asked, self.said = {}, [], [], [], []
        self.submitted, self._clock, self.new = [], count(), JobState("waiting")
        self._pool = JobPool(self, size, str, lambda: self.workers, Path(), self.said.append)

    def submit(self, name):
        self.submitted.append(name)
        if self.new:
            self.queue[name] = self.new
        return name

    def states(self, ids):
        self.asked.append(self.now)
        return {job: self.queue[job] for job in ids if job in self.queue}

    def cancel(self, ids):
        self.cancelled += ids

    def live(self, seconds):
        for _ in range(seconds):
            self.now = next(self._clock)
            self._pool.update(self.now)


def test_jobs_may_wait_for_hours_and_the_queue_is_asked_ever_less():
    site = Site(3)
    site.live(7200)
    gaps = [later - earlier for earlier, later in pairwise(site.asked)]
    assert (len(site.submitted), site.cancelled) == (3, [])
    assert (gaps[:5], set(gaps[5:])) == ([10, 20, 40, 80, 120], {120})
    site.workers = ["job0-0", "job1-0-1", "job2-0"]
    site.live(7200)
    assert site.asked[-1] < 7200


def test_jobs_that_keep_ending_do_not_make_the_queue_be_asked_often():
    site = Site(50)
    for _ in range(600):
        site.workers = list(site.queue)
        site.live(3)
        if site.workers:
            del site.queue[site.workers.pop(0)]
        site.live(3)
    assert len(site.submitted) > 500
    assert len(site.asked) < 3600 / 45


@pytest.mark.parametrize(("phase", "replaced"), [("running", True), ("waiting", False)])
def test_a_job_that_lost_its_workers_is_replaced_unless_it_was_requeued(phase, replaced):
    site = Site(1)
    site.workers = ["job0-0"]
    site.live(60)
    site.workers, site.queue["job0"] = [], JobState(phase)
    site.live(90)
    assert site.cancelled == []
    site.live(300)
    assert (site.cancelled, len(site.submitted)) == (["job0"] * replaced, 1 + replaced)


@pytest.mark.parametrize("state", [None, JobState("stuck", "it is in the state Eqw")])
def test_hopeless_jobs_end_the_run_but_not_while_a_healthy_one_works(state):
    site = Site(2)
    site.new, site.workers = state, ["job0-0"]
    site.live(7200)
    assert ("job0" in site.cancelled, len(site.submitted) < 20, len(site.said)) == (False, True, 1)
    site.workers = []
    with pytest.raises(RunError, match="Eqw" if state else "before their workers connect"):
        site.live(1200)


def test_a_job_goes_on_from_the_records_of_an_earlier_release(answering, folder, monkeypatch):
    answering("slurm", "sbatch", "Submitted batch job 9\n")
    records = folder / ".out.zarr.job"
    records.mkdir()
    Path("cluster.toml").rename(records / "cluster.toml")
    arguments = ["spec.toml", None, "2h", "1/1"]
    order = {"folder": str(folder), "login": "head", "logs": str(folder), "arguments": arguments}
    (records / "order.json").write_text(json.dumps(order))
    progress = {"state": "queued", "job": "7", "next": "8", "jobs": 2, "barren": 1, "stored": 5}
    progress |= {"spent": 60.0, "host": "node", "message": ""}
    (records / "progress.json").write_text(json.dumps(progress))
    monkeypatch.setenv("SLURM_JOB_ID", "8")
    chain = JobChain(folder / "out.zarr")
    assert (chain.arguments.time, chain.begin_job(5, print)) == ("2h", True)
    progress |= {"state": "running", "job": "8", "next": "9", "jobs": 3, "barren": 2, "host": ""}
    assert json.loads((records / "progress.json").read_text()) | {"host": ""} == progress
