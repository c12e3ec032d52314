"""A drill with one store on two hosts, whose locks do not see each other."""

import pytest

import campaign
from tests.campaign.clusters import hosts
from tests.campaign.clusters.drills import assert_as_local, during, hurry, write_campaign
from tests.campaign.support import LOOPBACK, done, snapshot

pytestmark = pytest.mark.drill
STORE = "disk/out.zarr"
RUN = ["run", "spec.toml", "--store", STORE, "--workers", 1, *LOOPBACK]


def test_one_driver_writes_at_a_time_and_one_that_lost_the_store_stops(run):
    hosts.require("bindfs", "flock")
    write_campaign(60)
    with hosts.network("node1", "node2") as (one, other):
        disk = one.mount("disk")
        other.mount("disk")
        with one.campaign(*RUN) as first:
            during(first, lambda: done(STORE))
            other.call("flock", "--nonblock", "disk/.out.zarr.lock", "true")
            with other.campaign(*RUN) as second:
                assert "on node1" in second.ends_with(2)
            # To the other host, this is no different from a kill.
            disk.suspend()
            with other.campaign(*RUN) as second:
                during(second, lambda: "to run" in second.output)
                hurry()
                second.ends_with(0)
            stored = snapshot(STORE)
            disk.resume()
            output = first.ends_with(1)
    assert ("took this store over" in output, "Traceback" in output) == (True, False), output
    assert (snapshot(STORE) == stored, campaign.status(STORE)["not_run"]) == (True, 0)
    assert_as_local(run, STORE)
