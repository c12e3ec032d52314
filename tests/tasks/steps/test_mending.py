"""`refined` on faulty readings and hard designs, beside a fit that is told the faults."""

import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tasks
from tasks.solvers.refined import refined
from tasks.steps.progress import listening
from tests.tasks.faults import CASES, attainable, fibre, filmed, gaussian, pulse, skewed

pytestmark = pytest.mark.filterwarnings("error")

DESIGNS = {
    "edges": lambda rng: tasks.draw_design(16, 3, 8, rng=rng),
    "dft": lambda rng: tasks.draw_design(16, 3, 8, frame="dft", rng=rng),
    "plain": lambda rng: tasks.draw_design(24, 12, 0, rng=rng),
    "masks": lambda rng: tasks.design_masks((5, 6), 12, 0, rng=rng),
    "polarized masks": lambda rng: tasks.design_masks((5, 6), 2, 6, rng=rng),
}


def drawn(kind="edges", seed=0, **faults):
    rng = np.random.default_rng(seed)
    return filmed(DESIGNS[kind](rng), rng, **faults)


def error(case, z=None, **settings):
    estimate = tasks.retrieve(case.design, case.z if z is None else z, **settings)
    return tasks.relative_error(estimate.x, case.x)


def assert_near_attainable(name, trials):
    cases = [CASES[name](np.random.default_rng(trial)) for trial in range(trials)]
    ours = [tasks.relative_error(refined(case.design, case.z).x, case.x) for case in cases]
    least = [attainable(case) for case in cases]
    assert np.median(ours) <= max(1.5 * np.median(least), 1e-6)
    assert max(ours) <= max(3 * max(least), 1e-6)


@pytest.mark.parametrize("name", [name for name in CASES if name != "smooth pulse"])
def test_each_case_comes_near_the_attainable_error(name):
    assert_near_attainable(name, 3)


@pytest.mark.drill
@pytest.mark.parametrize("name", ["fibre", "mixture, no edges", "20% hot"])
def test_no_instance_of_many_is_trapped(name):
    assert_near_attainable(name, 20)


@pytest.mark.drill
@pytest.mark.filterwarnings("ignore::tasks.RetrievalWarning")
def test_a_smooth_pulse_is_recovered_or_its_error_is_foreseen():
    errors = []
    for trial in range(12):
        case = pulse(np.random.default_rng(trial))
        estimate = tasks.retrieve(case.design, case.z)
        errors.append(tasks.relative_error(estimate.x, case.x))
        assert errors[-1] < max(0.06, 3 * estimate.error_estimate)
    assert np.median(errors) < 0.025


def check_mixture(kind, seed, exact, **faults):
    case = drawn(kind, seed, photons=0 if exact else 2000, **faults)
    assert error(case) <= (1e-6 if exact else 2 * attainable(case))


MIXTURES = given(
    kind=st.sampled_from(list(DESIGNS)),
    seed=st.integers(0, 1000),
    exact=st.booleans(),
    hot=st.sampled_from([0, 0.005, 0.05]),
    stuck=st.sampled_from([0, 0.03]),
    dead=st.sampled_from([0, 0.01, 0.1]),
    saturated=st.sampled_from([0, 0.03, 0.2]),
    dark=st.sampled_from([0, 0.1, 3]),
    missing=st.sampled_from([0, 0.1]),
)


@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@MIXTURES
def test_any_mixture_of_faults_is_mended_without_a_doubt(**mixture):
    check_mixture(**mixture)


@pytest.mark.parametrize("size", [3, 1e4, 1e40, -1e4])
@pytest.mark.parametrize("kind", ["edges", "plain"])
def test_an_outlier_of_any_size_is_found(kind, size):
    case = drawn(kind)
    case.z[[5, 200]] += size * 500
    estimate = tasks.retrieve(case.design, case.z)
    assert estimate.extras["left_out"].tolist() == [5, 200]
    assert tasks.relative_error(estimate.x, case.x) < 1.3 * attainable(case)


def test_what_was_mended_is_reported():
    case = drawn(photons=5000, hot=0.02, saturated=0.1, dark=0.2, missing=0.1)
    estimate = tasks.retrieve(case.design, case.z)
    saturated = np.unique(case.z.compressed(), return_counts=True)[1].max()
    hot = np.ma.count_masked(case.sound) - np.ma.count_masked(case.z) - saturated
    extras = estimate.extras
    assert extras["missing"] == np.ma.count_masked(case.z)
    assert extras["outliers"] == pytest.approx(hot, abs=2)
    assert extras["saturated"] == pytest.approx(saturated, abs=2)
    assert extras["dark_level"] == pytest.approx(1000, rel=0.02)
    assert len(extras["mended"]) == 4 and not estimate.doubts
    used = np.delete(np.arange(case.design.N), extras["left_out"])
    read = np.sqrt(np.maximum(case.z.data[used] - extras["dark_level"], 0))
    apart = np.sqrt(case.design.measure(estimate.x)[used]) - read
    assert estimate.misfit == pytest.approx(np.linalg.norm(apart) / np.linalg.norm(read))


@pytest.mark.parametrize("noise", ["field", "intensity_relative", "poisson"])
@pytest.mark.parametrize("sigma", [0.01, 0.4])
def test_clean_readings_get_the_plain_fit(noise, sigma):
    for seed in range(10):
        design = tasks.draw_design(16, 3, 8, rng=seed)
        x = tasks.draw_signal(design, rng=seed + 50)
        z = tasks.noisy_intensities(design, x, sigma, noise=noise, rng=seed + 99)
        ours, plain = refined(design, z), refined(design, z, robust=False)
        assert np.array_equal(ours.x, plain.x) and "starts" not in ours.extras


@pytest.mark.parametrize("fault", [{"hot": 0.01}, {"dead": 0.1}, {"dark": 0.3}])
def test_without_robust_every_reading_counts_and_that_is_doubted(fault):
    case = drawn(**fault)
    with pytest.warns(tasks.RetrievalWarning, match="Some readings are faulty.*robust=True"):
        estimate = tasks.retrieve(case.design, case.z, robust=False)
    assert not estimate.extras["mended"]
    assert tasks.relative_error(estimate.x, case.x) > 4 * error(case)


def test_too_much_taken_off_and_then_clipped_at_zero():
    case = drawn()
    estimate = tasks.retrieve(case.design, np.maximum(case.z - 100, 0).astype(np.uint16))
    assert estimate.extras["dark_level"] == pytest.approx(-100, abs=5)
    assert estimate.extras["clipped"] == pytest.approx(np.sum(case.z <= 100), abs=3)
    assert tasks.relative_error(estimate.x, case.x) < 1.5 * attainable(case)


def test_saturation_that_noise_has_smeared():
    case = drawn()
    z = np.minimum(case.z, 800) + np.random.default_rng(1).normal(0, 5, case.design.N)
    assert error(case, z) < 2 * attainable(case)


@pytest.mark.parametrize(("r", "c"), [(1, 6), (8, 0)])
@pytest.mark.parametrize("value", [0, 65535])
def test_pixels_that_are_bad_in_every_pattern(r, c, value):
    rng = np.random.default_rng(3)
    case = filmed(tasks.design_masks((8, 7), r, c, rng=rng), rng)
    patterns = case.design.patterns(case.z).astype(np.uint16)
    patterns[:, [1, 5], [2, 4]] = value
    assert error(case, patterns) < 1.5 * attainable(case)


def test_faults_on_a_frame_that_is_ill_conditioned_or_mixes_only_neighbours():
    rng = np.random.default_rng(0)
    for design in (skewed(rng, 12, 1e3, 10, 0), fibre(rng, 32, 10)):
        assert error(filmed(design, rng, photons=0, hot=0.02, dead=0.03, dark=0.2)) < 1e-6


@pytest.mark.parametrize("kind", [float, complex])
def test_a_real_signal_takes_half_the_readings(kind):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        A = rng.standard_normal((200, 40)) if kind is float else gaussian(rng, 75, 40)
        x = rng.standard_normal(40)
        estimate = tasks.retrieve(tasks.Design.from_operator(A), abs(A @ x) ** 2, real=True)
        assert not estimate.x.imag.any() and tasks.relative_error(estimate.x, x) < 1e-9


@pytest.mark.parametrize("kind", DESIGNS)
def test_a_real_signal_with_faults(kind):
    rng = np.random.default_rng(2)
    design = DESIGNS[kind](rng)
    case = filmed(design, rng, x=rng.standard_normal(design.M), hot=0.02, dark=0.2)
    assert error(case, real=True) < error(case) < 1.5 * attainable(case)


@pytest.mark.parametrize("trials", [2, pytest.param(20, marks=pytest.mark.drill)])
def test_it_turns_to_message_passing_near_the_limit(trials):
    errors = []
    for seed in range(trials):
        rng = np.random.default_rng(seed)
        design, x = tasks.draw_design(200, 2.25, 0, rng=rng), gaussian(rng, 200)
        errors.append(tasks.relative_error(refined(design, design.measure(x)).x, x))
    assert np.mean(np.array(errors) < 1e-6) >= 0.9


def test_long_work_is_announced():
    case, stages = drawn(hot=0.02), []
    with listening(stages.append):
        tasks.retrieve(case.design, case.z)
    tasks.retrieve(case.design, case.z)
    assert stages == ["fitting", "mending faulty readings", "checking the estimate"]


def test_a_bright_peak_on_a_dark_background_is_no_saturation():
    case = pulse(np.random.default_rng(0))
    estimate = refined(case.design, case.z)
    assert not estimate.extras["mended"] and tasks.relative_error(estimate.x, case.x) < 0.05


@pytest.mark.drill
def test_four_quaternary_masks_suffice():
    errors = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        design, x = tasks.design_masks(1024, 4, 0, mask="quaternary", rng=rng), gaussian(rng, 1024)
        errors.append(tasks.relative_error(refined(design, design.measure(x)).x, x))
    assert np.mean(np.array(errors) < 1e-6) >= 0.9


def test_the_manuals_example():
    page, names = (Path(__file__).parents[3] / "docs" / "refined.md").read_text("utf-8"), {}
    exec(re.search(r"(?ms)^```python\n(.*?)^```", page)[1], names)
    assert len(names["estimate"].extras["mended"]) == 4
    assert tasks.relative_error(names["estimate"].x, names["x"]) < 0.015
