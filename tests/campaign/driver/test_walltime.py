import pytest

from campaign import RunError
from campaign.driver.roster import Worker
from campaign.driver.walltime import Walltime, is_young
from campaign.worker.activity import Activity


def worker(age, running=0, lifetime=1000):
    return Worker("job0", 1, 0, age, Activity(0, lifetime, age - 10, {"task": running}))


def fate(walltime, *arguments, cell="cell"):
    return list(walltime.cut_off(worker(*arguments), {"task": cell}, others=0))


def test_only_a_trial_that_had_a_workers_whole_life_fails():
    assert fate(Walltime(), 1000, 2) == []  # Dask hands it out again.
    assert fate(Walltime(), 300, 290) == []  # The worker was lost, and did not retire.
    assert fate(Walltime(), 1000, 990, None) == []
    assert fate(Walltime(), 1000, 700) == [("task", None)]
    ((_, cause),) = fate(Walltime(), 1000, 988)
    assert "longer walltime" in cause


def test_a_trial_that_was_cut_off_waits_for_a_worker_with_time():
    ages = [worker(20), worker(400), worker(400, 0, None)]
    assert list(map(is_young, ages)) == [True, False, True]


def test_a_cell_is_given_up_only_if_none_of_its_trials_fits():
    walltime = Walltime()
    walltime.finished("mixed")
    for _ in range(3):
        assert not walltime.hopeless("long")
        for cell in ("long", "mixed"):
            fate(walltime, 1000, 988, cell=cell)
    assert [bool(walltime.hopeless(cell)) for cell in ("long", "mixed", "new")] == [1, 0, 0]


def test_workers_that_retire_before_any_trial_ends_stop_the_run():
    walltime = Walltime()
    for _ in range(20):
        fate(walltime, 1000)
        walltime.finished("cell")
    with pytest.raises(RunError, match="retire after 16 min"):
        for _ in range(6):
            fate(walltime, 1000)
