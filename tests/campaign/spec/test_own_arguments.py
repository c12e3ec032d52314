"""What a user's part is given by keyword: its trial's coordinates, and settings of any kind."""

import functools
import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import campaign
import tasks
from tests.campaign.support import spec


def code(M, r, c, trial, sigma=0.0):
    return 10_000 * M + 1000 * r + 100 * c + trial + sigma


def path(n, c, *, trial):
    return [(k, k + 1) for k in range(trial + 1)]


def scaled(M, n, *, r):
    return r * np.eye(M, n)


def constant(design, *, M, r, c, trial):
    return np.full(M, code(M, r, c, trial))


def flat(design, x, sigma, *, M, r, c, trial):
    return np.full(design.N, code(M, r, c, trial, sigma))


def tells(design, intensities, *, M, r, c, sigma, trial=None):
    return tasks.Estimate(np.ones(M), extras={"code": code(M, r, c, trial, sigma)})


def told(design, x, intensities, estimate, *, M, r, c, sigma, trial):
    edges, scale = len(design.edges), abs(design.operator @ np.eye(M)[0])[0]
    return [
        x[0].real,
        intensities[0],
        estimate.extras["code"],
        code(M, r, c, trial, sigma),
        edges,
        scale,
    ]


def test_every_kind_of_part_is_given_the_coordinates_that_it_asks_for(run):
    parts = {"graph": path, "frame": scaled, "signal": constant, "noise": flat}
    content = spec(2, [tells], options={"metrics": [told]}, r=[2, 3], sigma=[0, 0.5], **parts)
    ds = run(content)
    at = [ds[key] for key in ("M", "r", "c", "trial", "sigma")]
    wanted = [code(*at[:-1]), code(*at), code(*at), code(*at), ds["trial"] + 1, ds["r"]]
    for k, values in enumerate(wanted):
        assert (ds["told"].isel(told_index=k) == values).all(), k


def test_asking_changes_no_random_stream(run):
    def plain():
        def signal(design, *, rng):
            return rng.standard_normal(design.M)

        return signal

    def signal(design, *, rng, M, trial):
        return rng.standard_normal(M)

    one, other = run(spec(signal=plain()), "plain.zarr"), run(spec(signal=signal))
    xr.testing.assert_equal(one["error"], other["error"])


def test_a_value_that_a_partial_has_bound_stays(run):
    def solve(design, intensities, r, *, sigma, trial):
        return tasks.Estimate(np.ones(design.M), iterations=r + sigma + trial)

    ds = run(spec(2, [functools.partial(solve, r=100, sigma=10)], M=4))
    assert ds["iterations"].values.ravel().tolist() == [110, 111]


def sees_sigma(design, *, sigma): ...
def before_the_star(design, intensities, sigma): ...
def sees_noise(design, intensities, *, noise): ...


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (spec(signal=sees_sigma), "a signal cannot ask for sigma, since every sigma meets"),
        (spec(solvers=[before_the_star]), "can also ask for its trial's M, r, c, sigma, trial"),
        (spec(solvers=[sees_noise]), "can ask only for M, r, c, sigma, trial"),
    ],
)
def test_the_messages_agree_on_what_can_be_asked_for(content, message):
    with pytest.raises(campaign.InputError, match=message):
        campaign.Spec(**content)


GIVEN = [None, False, 0.1, 2, "auto"]


def solver_with(default):
    def solve(design, intensities, *, level=default):
        matches = [type(level) is type(value) and level == value for value in GIVEN]
        return tasks.Estimate(np.ones(design.M), iterations=matches.index(True))

    return solve


@pytest.mark.parametrize("default", [None, "auto", False, 2])
def test_a_setting_sweeps_values_of_any_kind_and_gets_each_as_it_was_given(run, default):
    solve = solver_with(default)
    ds = run(spec(1, [solve], M=4, level=GIVEN[::-1]))
    assert ds["level"].values.tolist() == ["None", "false", "0.1", "2", "auto"]
    assert ds["iterations"].values.ravel().tolist() == list(range(5))
    xr.testing.assert_equal(xr.open_zarr("out.zarr").load(), ds)
    for k, level in [*enumerate(GIVEN), (0, "None"), (2, "0.10")]:
        assert campaign.replay("out.zarr", solver=solve, level=level).result["iterations"] == k


@pytest.mark.parametrize("is_released", [False, True])
def test_results_at_a_default_of_none_keep_their_place_when_it_is_swept(run, is_released):
    solve = solver_with(None)
    first = run(spec(2, [solve], M=4))
    if is_released:  # Such a store does not say that the default is None.
        root = json.loads(Path("out.zarr/zarr.json").read_text())
        solvers = json.loads(root["attributes"]["solvers"])
        del solvers["solve"]["none_by_default"]
        root["attributes"]["solvers"] = json.dumps(solvers)
        Path("out.zarr/zarr.json").write_text(json.dumps(root))
    ds = run(spec(2, [solve], M=4, level=[0.1, "auto"]))
    xr.testing.assert_equal(ds.sel(level="None", drop=True), first)
    assert ds["iterations"].max("trial").values.ravel().tolist() == [0, 2, 4]


def test_a_grid_that_leaves_a_setting_out_runs_at_its_default_of_none(run):
    content = spec(1, [solver_with(None)], M=4)
    content["grid"] = [content["grid"], content["grid"] | {"M": 6, "level": "auto"}]
    found = run(content)["iterations"].squeeze()
    np.testing.assert_array_equal(found, [[0, np.nan], [np.nan, 4]])


def bound(design, intensities, *, level: float = 0.1): ...


@pytest.mark.parametrize(
    ("solver", "level", "message"),
    [
        (bound, ["auto", 0.1], '"auto" is not a finite number'),
        (bound, [None], "level must be a number, not None"),
        (solver_with(0.1), ["0,5"], "has a comma"),
        (solver_with(False), "no", "Write true or false"),
        (solver_with(None), [True, 1], "cannot tell True from 1"),
        (solver_with("auto"), ["2", 2], "cannot tell 2 from '2'"),
    ],
)
def test_a_value_that_would_be_misread_is_refused(solver, level, message):
    with pytest.raises(campaign.InputError, match=message):
        campaign.Spec(**spec(solvers=[solver], level=level))


def test_a_default_that_is_no_value_of_an_axis_is_not_taken_for_none(run):
    solve = solver_with((1, 2))
    run(spec(1, [solve, "procedure_a"], M=4))
    with pytest.raises(campaign.InputError, match="cannot lie on an axis"):
        run(spec(1, [solve], M=4, level=[None]))
