"""The error and the time after each step of a solve."""

import time

import numpy as np
import pytest
import xarray as xr

import tasks
from tasks.history import STEPS, History
from tasks.instance import Recipe
from tasks.parts import Choice, Part
from tasks.trial import run_trial
from tests.campaign.support import spec

HISTORIES = {"metrics": ["error_history", "time_history"]}


def ones(design):
    return np.ones(design.M) * 1j


def approaches(design, intensities, *, callback, trial):
    """Its error after step k is 1 / k, and it overwrites the array that it has passed."""
    x = np.zeros(design.M)
    for step in range(1, 3 + 200 * trial):
        x[:] = 1 - 1 / step
        callback(x)
    if trial == 2:
        raise tasks.Unrecoverable
    return x


def test_the_history_is_the_error_after_the_step_that_its_coordinate_counts(run):
    ds = run(spec(3, [approaches], options=HISTORIES, M=4, signal=ones)).squeeze()
    step = ds["step"].values
    assert step[:100].tolist() == list(range(1, 101)) and {150, 1000, 10**6} < set(step)
    wanted = [1 / step.clip(max=2), 1 / step.clip(max=202), np.where(step <= 402, 1 / step, 1)]
    np.testing.assert_allclose(ds["error_history"], wanted)
    assert (ds["time_history"].diff("step") >= 0).all() and (ds["time_history"] > 0).all()
    np.testing.assert_array_equal(ds["time_history"].isel(step=-1), ds["seconds"])


def test_recording_changes_no_result_and_a_direct_solver_is_constant(run):
    solvers = ["procedure_b", "cramer_rao", "raar", "refined", "amplitude_flow"]
    grid = {"M": 6, "noise": "intensity_relative"}
    plain = run(spec(2, solvers, **grid), "plain.zarr").drop_vars("seconds")
    ds = run(spec(2, solvers, options=HISTORIES, **grid))
    xr.testing.assert_equal(ds[list(plain)], plain)
    np.testing.assert_array_equal(ds["error_history"].isel(step=-1), ds["error"])
    is_constant = (ds["error_history"] == ds["error"]).all("step").squeeze().all("trial")
    assert is_constant["solver"][is_constant].values.tolist() == ["cramer_rao", "procedure_b"]


def needs(design, intensities, callback):
    callback(np.ones(design.M))
    return np.ones(design.M)


def optional(design, intensities, *, callback=None):
    return tasks.Estimate(np.ones(design.M), iterations=int(callback is not None))


def has_setting(design, intensities, *, callback=7):
    return tasks.Estimate(np.ones(design.M), iterations=callback)


@pytest.mark.parametrize(("options", "is_given"), [({}, 0), (HISTORIES, 1)])
def test_a_callback_is_given_unless_it_is_a_setting(run, options, is_given):
    ds = run(spec(1, [needs, optional, has_setting], options=options, M=4)).squeeze()
    assert (ds["status"] == 1).all()
    assert ds["iterations"].sel(solver=["optional", "has_setting"]).values.tolist() == [is_given, 7]
    swept = run(spec(1, [has_setting], options=options, M=4, callback=[2, 3]), "swept.zarr")
    assert swept["iterations"].values.ravel().tolist() == [2, 3]


def test_a_solvers_own_default_callback_still_steers_it(run):
    def steered(design, intensities, *, callback=lambda x: x / 2):
        return callback(callback(np.ones(design.M)))

    ds = run(spec(1, [steered], options=HISTORIES, M=4, signal=ones))
    assert ds["error_history"].values.ravel()[:3].tolist() == [0, 0.5, 0.75]


def test_a_callback_that_is_misused_costs_the_history_and_not_the_result(run, capsys):
    def misuses(design, intensities, *, callback):
        callback(0.5)
        return np.ones(design.M)

    ds = run(spec(1, [misuses], options=HISTORIES, M=4))
    assert (ds["status"] == 1).all() and ds["error_history"].isnull().all()
    assert "Pass its estimate so far, a vector of M = 4 numbers" in capsys.readouterr().err


def test_the_time_of_recording_is_not_counted_and_divergence_is_infinite(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    def slowly(x):
        now[0] += 100
        return x

    def solve(design, intensities, *, callback):
        for value in (1, np.nan, 1e300):
            now[0] += 1
            callback.observe(lambda value=value: slowly(np.full(design.M, value)))
        now[0] += 0.5
        return np.ones(design.M)

    instance = Recipe(M=4, r=3, c=6).draw(seed=0, trial=0)
    history = History(instance.signal, (4,))
    solver = Choice("solve", Part(solve, own="solve"), {})
    result, _ = run_trial(solver, instance, instance.observe("field", 0), history)
    assert history.times(result.seconds).tolist() == [1, 2, 3] + [3.5] * (len(STEPS) - 3)
    assert history.errors(0)[:4].tolist() == [result.error, np.inf, np.inf, 0]
