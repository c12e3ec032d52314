"""Drills on a real Slurm of two nodes."""

import shutil
import signal
import sys
import time
from pathlib import Path

import pytest

import campaign
from tests.campaign.clusters import hosts, slurm
from tests.campaign.clusters.drills import (
    RUN,
    assert_as_local,
    during,
    hurry,
    short_walltime,
    write_campaign,
    write_cluster,
)
from tests.campaign.clusters.slurm import jobs
from tests.campaign.support import assert_right, done

pytestmark = pytest.mark.drill


@pytest.fixture
def site():
    with slurm.site() as found:
        yield found


def test_two_nodes_with_tls_and_one_lost_give_the_numbers_of_a_local_run(site, run):
    login, node1, node2 = site
    write_campaign()
    Path("tasks.py").write_text("raise ImportError('this must not shadow the project')")
    write_cluster(memory="3 GiB")  # So that no node has room for both jobs.
    with login.campaign(*RUN, DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP="15s") as process:
        during(process, lambda: len(list(Path().glob("ran-on-node?"))) == 2 and done("spec.zarr"))
        (key,) = Path("shared").glob("*/key.pem")
        assert key.stat().st_mode & 0o77 == 0
        assert "trials" in hosts.through_tunnel(process.output, node1, login)
        node2.lose()
        hurry()
        output = process.ends_with(0)
    assert all(words in output for words in ("tls://10.77.0.1:", "Waiting for a worker"))
    assert (jobs(login), list(Path("shared").iterdir())) == ([], [])
    Path("tasks.py").unlink()
    assert_as_local(run)


def test_a_sites_habits_and_a_stalled_disk_cost_no_job(site, run, folder):
    login, *_ = site
    hosts.require("bindfs")
    disk = login.mount("disk")
    write_campaign()
    habits = ["--job-name=mine", "--array=1-2", "--mem-per-cpu=900M"]
    write_cluster(max_jobs=1, queue="secret", directives=habits)
    Path("dask").mkdir()
    Path("dask/mine.yaml").write_text(
        "jobqueue: {slurm: {job-cpu: 7, job-mem: 99G}}\n"
        "distributed: {comm: {require-encryption: true}, scheduler: {idle-timeout: 1s}}"
    )
    # Nothing is hidden from root, so the queue is asked as another user. Each question is noted.
    squeue = f'setpriv --reuid=65534 {shutil.which("squeue")} "$@"'
    (login.home / "squeue").write_text(f"#!/bin/sh\necho >> {folder}/asked\nexec {squeue}")
    (login.home / "squeue").chmod(0o755)
    variables = {"PATH": f"{login.home}:{login.environment['PATH']}", "SQUEUE_PARTITION": "open"}
    variables |= {"DASK_CONFIG": str(folder / "dask"), "SCANCEL_PARTITION": "open"}
    with login.campaign(*RUN, "--store", "disk/out.zarr", **variables) as process:
        during(process, lambda: Path("asked").exists() and Path("asked").stat().st_size > 1)
        assert (jobs(login, "all", "%F:%C:%m"), done("disk/out.zarr")) == (["1:1:900M"], 0)
        login.call("scontrol", "update", "partition=secret", "state=up")
        during(process, lambda: "2 workers" in process.output and done("disk/out.zarr"))
        disk.suspend()
        time.sleep(17)
        disk.resume()
        seen = done("disk/out.zarr")
        during(process, lambda: done("disk/out.zarr") > seen + 10)
        assert jobs(login, "all", "%i:%t") == ["1_1:R", "1_2:R"]
        hurry()
        output = process.ends_with(0)
    assert all(words in output for words in ("outranks job-cpu, job-mem", "PartitionDown"))
    assert (jobs(login), Path("asked").stat().st_size < 8) == ([], True)
    assert_as_local(run, "disk/out.zarr")


def test_a_trial_longer_than_the_walltime_fails_and_the_next_job_does_the_rest(site):
    login, *_ = site
    write_campaign(1, M=[4, 5, 6])
    hurry()
    Path("endless-5").touch()
    write_cluster(max_jobs=1, walltime=f"{short_walltime()}s", tls=False)
    with login.campaign(*RUN, DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION="True") as process:
        output = process.ends_with(1)
    assert ("walltime" in output, jobs(login)) == (True, [])
    assert len(jobs(login, "all")) <= 4
    ds = campaign.load("spec.zarr")
    assert ds["status"].values.ravel().tolist() == [1, 3, 1]
    assert_right(ds, stand_in="procedure_b")


def test_jobs_that_cannot_start_show_their_own_error_and_ctrl_c_leaves_none(site):
    login, *_ = site
    write_campaign()
    for changes, said in [
        ({"queue": "nowhere"}, "invalid partition specified: nowhere"),
        ({"max_jobs": 3, "prologue": ["echo no such module >&2; exit 1"]}, "no such module"),
    ]:
        write_cluster(**changes)
        with login.campaign(*RUN) as process:
            output = process.ends_with(1)
        assert (said in output, "Traceback" in output, jobs(login)) == (True, False, [])
    write_cluster(queue="secret")
    with login.campaign(*RUN) as process:
        during(process, lambda: len(jobs(login)) == 2 and "to run" in process.output)
        hosts.inner(process).send_signal(signal.SIGINT)
        process.ends_with(130)
    assert jobs(login) == []


IN_THE_BACKGROUND = """
import os, subprocess, time
import campaign

def queue():
    return subprocess.check_output(["squeue", "-ha", "--states=R,PD", "--format=%Z"], text=True)

here = os.getcwd()
run = campaign.start("spec.toml", cluster="cluster.toml", dashboard="127.0.0.1:0")
os.chdir("/")
while len(queue().split()) < 2:
    time.sleep(0.1)
assert queue().split() == [here, here]
assert not run.load()["status"].any()
assert run.cancel()
assert not queue()
os.chdir(here)
run = campaign.start("spec.toml", cluster="cluster.toml", dashboard="127.0.0.1:0")
while len(queue().split()) < 2:
    time.sleep(0.1)
"""


def test_queued_jobs_of_a_background_run_end_on_cancel_and_on_exit(site):
    login, *_ = site
    write_campaign()
    write_cluster(queue="secret")
    login.call(sys.executable, "-c", IN_THE_BACKGROUND)
    assert (jobs(login), list(Path("shared").iterdir())) == ([], [])
