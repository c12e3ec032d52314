import math
import pickle
from typing import Annotated, Literal

import numpy as np
import pytest

import tasks
from tasks import seeds
from tasks.files.signal import read_signal_file
from tasks.instance import Recipe
from tasks.parts import Part
from tasks.parts.settings import Between, floor_fraction, settings_of
from tasks.results import SOLVED, UNRECOVERABLE
from tasks.solvers import SOLVERS, YARDSTICKS, choose_solver
from tasks.trial import run_trial, warm_up

INSTANCE = Recipe(8, 3, 8).draw(0, 0)
SEEN = INSTANCE.observe("field", 0.1)


def own(function):
    return choose_solver(Part(function, own="mine"))


def test_an_instance_depends_on_values_and_not_on_their_types():
    again = pickle.loads(pickle.dumps(Recipe(np.int64(8), 3.0, np.float64(8)))).draw(0, np.int32(0))
    np.testing.assert_allclose(again.clean, INSTANCE.clean, atol=1e-14)


def test_every_part_of_the_key_changes_the_signal():
    recipes = [Recipe(8, 3.01, 8), Recipe(8, 3, 7), Recipe(8, 3, 8, graph="regular")]
    recipes += [Recipe(8, 3, 8, frame="dft"), Recipe(8, 3, 8, growth="log")]
    drawn = [recipe.draw(0, 0) for recipe in recipes]
    drawn += [Recipe(8, 3, 8).draw(*numbers) for numbers in [(0, 0), (0, 1), (1, 11), (11, 1)]]
    assert len({instance.signal[0] for instance in drawn}) == len(drawn)


def test_the_streams_of_one_trial_are_unrelated():
    purposes = ("graph", "frame", "signal", "noise")
    streams = [*(seeds.stream("key", purpose) for purpose in purposes), seeds.solver_stream("key")]
    draws = [stream.standard_normal(10_000) for stream in streams]
    np.testing.assert_allclose(np.corrcoef(draws), np.eye(5), atol=0.04)


def test_noise_levels_scale_one_draw():
    low, high = (INSTANCE.observe("intensity", s).intensities - INSTANCE.clean for s in (0.1, 0.3))
    np.testing.assert_allclose(high, 3 * low)


def test_a_result_holds_the_score_and_the_diagnostics():
    result, estimate = run_trial(choose_solver("procedure_b", {"kappa": 0.75}), INSTANCE, SEEN)
    assert (result.status, result.measurements) == (SOLVED, INSTANCE.design.N)
    assert result.error == pytest.approx(tasks.relative_error(estimate.x, INSTANCE.signal))
    assert (result.vertices_used, result.spectral_gap) == (18, estimate.spectral_gap)
    assert math.isnan(result.iterations) and result.seconds > 0
    noise = np.linalg.norm(SEEN.intensities - INSTANCE.clean)
    assert result.nsr == pytest.approx(noise / np.linalg.norm(INSTANCE.signal) ** 2)


def test_a_declined_trial_scores_one_and_a_broken_solver_raises():
    result, estimate = run_trial(choose_solver("procedure_b", {"alpha": 0.0}), INSTANCE, SEEN)
    assert (result.status, result.error, estimate) == (UNRECOVERABLE, 1.0, None)
    with pytest.raises(ValueError, match="diverged"):
        run_trial(own(lambda design, z: np.full(8, 1e200)), INSTANCE, SEEN)


def test_a_users_solver_cannot_change_what_the_next_one_meets():
    def vandal(design, intensities, *, rng):
        design.frame.matrix[:], design.edges[:], intensities[:] = 0, 0, 0
        return rng.spawn(1)[0].random(design.M)

    before = run_trial(choose_solver("procedure_b"), INSTANCE, SEEN)[0].error
    first, second = (run_trial(own(vandal), INSTANCE, SEEN)[0].error for _ in range(2))
    assert second == pytest.approx(first)
    assert run_trial(choose_solver("procedure_b"), INSTANCE, SEEN)[0].error == pytest.approx(before)


def test_a_file_signal_is_recovered_at_unit_norm(tmp_path):
    np.save(tmp_path / "a.npy", [[3, 0], [4j, 0]])
    instance = Recipe(4, 3, 8, signal=read_signal_file(tmp_path / "a.npy")).draw(0, 0)
    estimate = run_trial(choose_solver("procedure_a"), instance, instance.observe("field", 0))[1]
    assert tasks.relative_error(estimate.x, [0.6, 0, 0.8j, 0]) < 1e-12


def test_a_recipe_is_checked_and_sized_without_being_drawn():
    with pytest.raises(ValueError, match="nearest has n = 2184"):
        Recipe(100, 20, 6, graph="ramanujan").check()
    with pytest.raises(ValueError, match="n >= M"):
        Recipe(100, 0.5, 2, frame="dft").check()
    assert 1 < Recipe(4096, 3, 8).memory() / (16 * 3 * 4096**2) < 2
    assert Recipe(2**18, 3, 8, frame="dft").memory() < 2e9


def test_every_built_in_can_warm_up():
    warm_up([*SOLVERS, *YARDSTICKS], ["gaussian", "dft"])
    assert "top_eigenpair" in vars(tasks.kernels)


def test_settings_are_read_from_a_solvers_signature():
    def solver(
        design,
        intensities,
        *,
        step: Annotated[float, Between(0, 2)],
        loss: Literal["amplitude", "poisson"] = "poisson",
        damped: bool = False,
        rounds=5,
        other: "Unimported" = None,  # noqa: F821
        rng=None,
    ): ...

    found = settings_of(solver)
    assert list(found) == ["step", "loss", "damped", "rounds", "other"]
    given = {"step": 1, "loss": "Amplitude", "damped": True, "rounds": 7.0, "other": "x"}
    checked = [found[name].checked(value) for name, value in given.items()]
    assert repr(checked) == repr([1.0, "amplitude", True, 7, "x"])
    for name, value in [("step", 2.5), ("loss", "square"), ("damped", 1)]:
        with pytest.raises(ValueError, match=name):
            found[name].checked(value)


def test_shares_of_the_vertices_are_floored_as_decimals():
    for n in (400, 1000, 786_432, 10**7):
        for k in range(0, 10_001, 25):
            assert floor_fraction(1 - k / 10_000, n) == (10_000 - k) * n // 10_000
