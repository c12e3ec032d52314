"""Drills on a real Grid Engine."""

import re
from pathlib import Path

import pytest

from tests.campaign.clusters import sge
from tests.campaign.clusters.drills import (
    RUN,
    assert_as_local,
    during,
    hurry,
    passed_on,
    write_campaign,
    write_cluster,
)
from tests.campaign.support import done, until

pytestmark = pytest.mark.drill


def test_grid_engine_grants_what_the_file_says_and_a_deleted_job_is_replaced(run):
    write_campaign(100)
    write_cluster(kind="sge", cores=2, memory="2 GiB", max_jobs=2, prologue=passed_on())
    with sge.site() as (login, _), login.campaign(*RUN) as process:
        during(process, lambda: done("spec.zarr"))
        # The node has slots for both jobs, but of its 3 GiB the first has taken two.
        assert (sge.jobs(login, "r"), sge.jobs(login, "p")) == (["1"], ["2"])
        node = login.call("qstat", "-f", "-F", "mem_free")
        assert re.search(r"0/2/4.*mem_free=1(\.0+G|024\.0+M)", node, re.DOTALL), node
        assert re.search(r"environment:\s+threads range: 2", login.call("qstat", "-j", 1))
        login.call("qdel", 1)
        during(process, lambda: sge.jobs(login) == ["2", "3"])
        hurry()
        process.ends_with(0)
        until(lambda: not sge.jobs(login))
    assert Path("ran-on-node1").exists()
    assert_as_local(run)


def test_a_submitted_run_outlives_the_kill_of_its_job(run):
    write_campaign(30)
    write_cluster(kind="sge", max_jobs=1, prologue=passed_on())
    with sge.site() as (login, _):
        with login.campaign(*RUN, "--submit") as process:
            process.ends_with(0)
        until(lambda: done("spec.zarr"))
        assert sge.jobs(login, "h") == ["2"]
        login.call("qdel", 1)  # Grid Engine sends SIGKILL.
        hurry()
        until(lambda: not sge.jobs(login))
        with login.campaign("status", "spec.zarr") as process:
            assert "finished in sge job 2" in process.ends_with(0)
    assert_as_local(run)
