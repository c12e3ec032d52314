"""Drills of `run --submit` on a real Slurm."""

import json
from pathlib import Path

import pytest

from campaign.store import disk
from tests.campaign.clusters import hosts, slurm
from tests.campaign.clusters.drills import (
    RUN,
    assert_as_local,
    hurry,
    short_walltime,
    write_campaign,
    write_cluster,
)
from tests.campaign.clusters.slurm import jobs
from tests.campaign.support import done, until

pytestmark = pytest.mark.drill


def says(login, *words, status=0):
    with login.campaign(*words) as process:
        return process.ends_with(status)


def noted(key):
    path = disk.sibling(Path("spec.zarr"), "job") / "progress.json"
    return json.loads(path.read_text())[key] if path.exists() else None


def test_a_submitted_run_goes_on_across_its_walltime(run):
    walltime = short_walltime()
    write_campaign(walltime)  # Two cells, at a second a trial, are more than one job can do.
    write_cluster(max_jobs=1, walltime=f"{walltime}s", host="login", directives="--array=1-2")
    with slurm.site() as (login, *_):
        assert "Submitted as job 1" in says(login, *RUN, "--submit")
        assert "already submitted" in says(login, *RUN, "--submit", status=2)
        until(lambda: done("spec.zarr"))
        until(lambda: noted("jobs") > 1)
        hurry()
        until(lambda: not jobs(login))
        assert "submitted run finished" in says(login, "status", "spec.zarr")
        assert set(jobs(login, "all", "%T")) == {"COMPLETED", "CANCELLED"}
    assert not Path("ran-on-login").exists()
    assert_as_local(run)


def test_status_follows_a_submitted_run_to_its_cancellation():
    write_campaign()
    write_cluster(max_jobs=2, memory="3 GiB", queue="secret")
    with slurm.site() as (login, *nodes):
        says(login, *RUN, "--submit")
        assert "waits in the queue as slurm job 1" in says(login, "status", "spec.zarr")
        login.call("scontrol", "update", "partition=secret", "state=up")
        until(lambda: len(list(Path().glob("ran-on-node?"))) == 2)
        output = says(login, "status", "spec.zarr")
        assert all(words in output for words in ("running as slurm job 1 on node", "scancel 2 1"))
        nodes.sort(key=lambda node: node.name == noted("host"))
        assert "trials" in hosts.through_tunnel(output, nodes[0], login, nodes[1])
        login.call("scancel", 1)
        until(lambda: not jobs(login, "R,PD,CG"))
        found = json.loads(says(login, "status", "spec.zarr", "--json"))
    assert (found["submitted"]["state"], found["done"] > 0) == ("stopped", True)
