import pytest

from campaign import RunError
from campaign.driver.workers import LongTrials, WorkerStatus
from campaign.worker.activity import Activity


def worker(age, running=0, lifetime=1000):
    return WorkerStatus("job0", 1, 0, age, Activity(0, lifetime, age - 10, {"task": running}))


def fate(long, *arguments, cell="cell"):
    return list(long.cut_off_by(worker(*arguments), {"task": cell}, other_workers=0).items())


def test_only_a_trial_that_had_a_workers_whole_life_fails():
    assert fate(LongTrials(), 1000, 2) == []  # Dask hands it out again.
    assert fate(LongTrials(), 300, 290) == []  # The worker was lost, and did not retire.
    assert fate(LongTrials(), 1000, 990, None) == []
    assert fate(LongTrials(), 1000, 700) == [("task", None)]
    ((_, cause),) = fate(LongTrials(), 1000, 988)
    assert "longer walltime" in cause


def test_a_trial_that_was_cut_off_waits_for_a_worker_with_time():
    ages = [worker(20), worker(400), worker(400, 0, None)]
    assert [each.is_new for each in ages] == [True, False, True]


def test_a_cell_is_given_up_only_if_none_of_its_trials_fits():
    long = LongTrials()
    long.note_finished("mixed")
    for _ in range(3):
        assert not long.reason_to_skip("long")
        for cell in ("long", "mixed"):
            fate(long, 1000, 988, cell=cell)
    assert [bool(long.reason_to_skip(cell)) for cell in ("long", "mixed", "new")] == [1, 0, 0]


def test_workers_that_retire_before_any_trial_ends_stop_the_run():
    long = LongTrials()
    for _ in range(20):
        fate(long, 1000)
        long.note_finished("cell")
    with pytest.raises(RunError, match="retire after 16 min"):
        for _ in range(6):
            fate(long, 1000)
