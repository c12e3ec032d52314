"""The Cramer-Rao yardstick."""

import numpy as np
import pytest

import tasks
from tasks.solvers.cramer_rao import cramer_rao
from tests.tasks.solvers.instances import draw, errors


@pytest.mark.parametrize(
    ("M", "r", "c", "frame"),
    [(5, 3, 6, "gaussian"), (5, 4, 0, "gaussian"), (5, 3, 6, "dft"), (70, 2, 3, "gaussian")],
)
def test_the_bound_matches_a_finite_difference_fisher_matrix(M, r, c, frame):
    instance, variance = draw(M, r, c, frame=frame), 0.003
    x, measure = 3 * instance.signal, instance.design.measure
    steps = 1e-4 * np.concatenate([np.eye(M), 1j * np.eye(M)])
    jacobian = np.array([(measure(x + step) - measure(x - step)) / 2e-4 for step in steps])
    blind, *values = np.linalg.eigvalsh(jacobian @ jacobian.T / variance)
    assert abs(blind) < 1e-9 * values[-1]
    expected = np.reciprocal(values).sum() ** 0.5 / np.linalg.norm(x)
    assert cramer_rao(instance.design, x, variance) == pytest.approx(expected, rel=1e-6)


@pytest.mark.drill
@pytest.mark.parametrize(("noise", "median"), [("intensity", 0.379), ("intensity_relative", 0.046)])
def test_the_median_bound_is_that_of_a_dense_implementation(noise, median):
    bounds = errors("cramer_rao", 64, 3, 8, 200, noise, 0.4)
    assert np.median(bounds) == pytest.approx(median, rel=0.05)


def test_without_noise_the_bound_is_zero():
    assert not errors("cramer_rao", 8, 3, 8, 2, "intensity", 0).any()


@pytest.mark.parametrize(("r", "scale"), [(1.5, 1), (0.5, 1), (6, 0)])
def test_a_singular_fisher_matrix_gives_no_bound(r, scale):
    for trial in range(10):
        instance = draw(8, r, 0, trial)
        with pytest.raises(tasks.Unrecoverable):
            cramer_rao(instance.design, scale * instance.signal, 0.01)


def test_a_size_that_cannot_be_inverted_is_refused():
    instance = draw(16384, 2, 0, frame="dft")
    with pytest.raises(ValueError, match="M must be at most"):
        cramer_rao(instance.design, instance.signal, 0.01)
