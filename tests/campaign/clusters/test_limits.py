import os
import resource
from pathlib import Path

import pytest

import campaign
from campaign.clusters import limits
from tasks.machine import memory_limit
from tests.campaign.support import (
    LOOPBACK,
    Process,
    assert_right,
    spec,
    write_spec,
)


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/{}", "{}/memory.max"), ("4:cpu,memory:/{}", "memory/{}/memory.limit_in_bytes")],
)
def test_the_tightest_of_nested_control_groups_counts(folder, line, file):
    files = {"proc/self/cgroup": "1:pids:/other\n" + line.format("user/job/step")}
    for group, limit in {"user": 900, "user/job": 700, "user/job/step": "max", "other": 5}.items():
        files[f"sys/fs/cgroup/{file.format(group)}"] = f"{limit}\n"
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    assert memory_limit(folder) == 700


def limited(limit, *words, **options):
    start = f"import resource as r; r.setrlimit(r.RLIMIT_{limit}); import campaign.cli as c; "
    return Process("-c", start + "raise SystemExit(c.main())", *words, **options)


def test_a_trial_that_ulimit_has_no_room_for_is_refused():
    words = ["run", write_spec(spec(M=5000)), *LOOPBACK]  # It needs about 1.5 GiB.
    with limited(f"AS, {(7 << 28, 7 << 28)}", *words) as process:
        assert "`ulimit` has 1.75 GiB" in process.ends_with(2)


def test_the_soft_limit_on_open_files_is_raised_as_far_as_it_goes():
    before = resource.getrlimit(resource.RLIMIT_NOFILE)
    try:
        resource.setrlimit(resource.RLIMIT_NOFILE, (1024, before[1]))
        assert limits.most_workers() < 300
        limits.raise_open_files()
        assert resource.getrlimit(resource.RLIMIT_NOFILE)[0] >= min(before[1], 10_240)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, before)


@pytest.mark.drill
def test_a_local_run_survives_few_open_files_and_a_users_dask_configuration():
    theirs = {"COMM__REQUIRE_ENCRYPTION": "True", "WORKER__LIFETIME__DURATION": "1ms"}
    env = os.environ | {f"DASK_DISTRIBUTED__{key}": text for key, text in theirs.items()}
    words = ["run", write_spec(spec()), "--workers", 1, *LOOPBACK]
    with limited("NOFILE, (14, 1024)", *words, env=env) as process:
        assert "6 of 6" in process.ends_with(0)
    assert_right(campaign.load("spec.zarr"))
