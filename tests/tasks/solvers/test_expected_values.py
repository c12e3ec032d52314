"""Figures that an independent dense implementation of the paper's experiments gave."""

import numpy as np
import pytest

from tasks.instance import Recipe
from tasks.results import SOLVED
from tasks.solvers import choose_solver
from tasks.trial import run_trial

pytestmark = pytest.mark.drill  # Thousands of trials.


@pytest.mark.parametrize(
    ("M", "r", "c", "rate"),
    [
        (16, 2, 1.5, 0.605),
        (32, 1.5, 1.8, 0.681),
        (64, 2, 1.4, 0.468),
        (64, 3, 1.2, 0.396),
        (64, 1.25, 2, 0.514),
    ],
)
def test_the_share_of_noiseless_trials_that_succeed(M, r, c, rate):
    trials, recipe, method = 2000, Recipe(M, r, c), choose_solver("procedure_a")
    instances = (recipe.draw(2013, trial) for trial in range(trials))
    results = [
        run_trial(method, instance, instance.observe("field", 0))[0] for instance in instances
    ]
    assert all((result.error < 1e-5) == (result.status == SOLVED) for result in results)
    deviation = np.hypot(0.007, np.sqrt(rate * (1 - rate) / trials))
    found = np.mean([result.error < 1e-5 for result in results])
    assert found == pytest.approx(rate, abs=2.5 * deviation)


def median_error(instances, noise, solver):
    method = choose_solver(solver)
    return np.median([run_trial(method, i, i.observe(noise, 0.4))[0].error for i in instances])


@pytest.fixture(scope="module")
def instances():
    return [Recipe(64, 3, 8).draw(2013, trial) for trial in range(200)]


@pytest.mark.parametrize(
    ("noise", "solver", "median"),
    [
        ("field", "procedure_b", 0.249),
        ("field", "alternating_projections", 0.097),
        ("field", "alternating_projections_vertices", 1.42),
        ("field", "oracle_vertices", 0.283),
        ("field", "oracle_all", 0.058),
        ("intensity", "procedure_b", 1.07),
        ("intensity", "alternating_projections", 0.47),
        ("intensity", "alternating_projections_vertices", 1.72),
        ("intensity_relative", "procedure_b", 0.206),
        ("intensity_relative", "alternating_projections", 0.071),
        ("intensity_relative", "alternating_projections_vertices", 1.33),
    ],
)
def test_median_errors_at_the_papers_sizes(instances, noise, solver, median):
    # Each side is a median of 200 trials, good to 3%, so their difference is good to 3% sqrt(2).
    assert median_error(instances, noise, solver) == pytest.approx(median, rel=0.03 * 2**0.5)


@pytest.mark.parametrize(
    ("solver", "constant"), [("procedure_b", 0.34), ("alternating_projections", 0.11)]
)
def test_errors_under_unit_noise_are_a_constant_over_M(instances, solver, constant):
    found = 64 * median_error(instances, "intensity_unit", solver)
    assert found == pytest.approx(constant, abs=0.015)


def test_projections_stop_late_enough_to_beat_procedure_b_at_the_largest_size():
    large = [Recipe(128, 3, 8).draw(2013, trial) for trial in range(15)]
    projections = median_error(large, "intensity_unit", "alternating_projections")
    assert projections < median_error(large, "intensity_unit", "procedure_b") / 2
