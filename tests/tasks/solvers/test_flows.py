"""The two flows, and the losses, descent and start that they are made of."""

import numpy as np
import pytest
import scipy.special

from tasks import kernels
from tasks.design import squared_lengths
from tasks.seeds import complex_normal
from tasks.steps.fits import losses
from tasks.steps.fits.descent import Objective, minimize
from tasks.steps.linalg.lanczos import top_eigenvector
from tasks.steps.readings import Readings
from tasks.steps.starts.spectral import spectral_start
from tests.tasks.solvers.instances import draw, errors, matrix, squared_cosine, success_rate


@pytest.mark.parametrize(("solver", "r"), [("amplitude_flow", 3.5), ("wirtinger_flow", 4.5)])
def test_success_on_the_gaussian_benchmark(solver, r):
    assert success_rate(solver, 64, r, 0, trials=50) >= 0.9


def test_each_flow_is_better_under_the_noise_that_its_loss_suits():
    def ratio(noise):
        flows = ("wirtinger_flow", "amplitude_flow")
        intensity, amplitude = (errors(flow, 32, 3, 8, 10, noise, 0.3).mean() for flow in flows)
        return intensity / amplitude

    assert ratio("intensity_relative") < 0.85
    assert ratio("field") > 1.15


def rice_loss(m, z):
    t = 2 * np.sqrt(m * z) / 0.3
    return m - 0.3 * (np.log(scipy.special.i0e(t)) + t)


# The slopes, the loss itself, and how closely they must agree: the Rice slopes are approximate.
LOSSES = {
    "intensity": (losses.intensity, lambda m, z: (m - z) ** 2 / 2, 1e-6),
    "amplitude": (losses.amplitude, lambda m, z: (m**0.5 - z**0.5) ** 2, 1e-6),
    "truncated": (
        lambda z: losses.truncated_amplitude(z, 0.7),
        lambda m, z: (np.maximum(m**0.5, z**0.5 / 1.7) - z**0.5) ** 2,
        1e-6,
    ),
    "poisson": (
        lambda z: losses.poisson(z, 0.5),
        lambda m, z: 0.75 * (m - (z + 0.5) * np.log(m + 0.5)),
        1e-6,
    ),
    "rice": (lambda z: losses.rice(z, 0.3), rice_loss, 1e-2),
}


@pytest.mark.parametrize("frame", ["gaussian", "dft"])
@pytest.mark.parametrize("name", LOSSES)
def test_gradients_match_finite_differences(name, frame):
    slopes, loss, precision = LOSSES[name]
    instance = draw(6, 3, 5, frame=frame)
    design, A = instance.design, matrix(instance.design)
    readings = Readings.of(design, instance.observe("field", 0.3).intensities)
    x = complex_normal(np.random.default_rng(1), 6, 1)

    def total(x):
        return loss(np.abs(A @ x) ** 2, readings.z).sum()

    def derivative(step):
        return (total(x + 1e-6 * step) - total(x - 1e-6 * step)) / 2e-6

    expected = np.array([derivative(unit) + 1j * derivative(1j * unit) for unit in np.eye(6)])
    weights = slopes(readings.z)(readings.fitted(x))
    found = 2 * design.frame.synthesize(
        kernels.weigh(design.frame.analyze(x), design.edges, weights)
    )
    assert np.linalg.norm(found - expected) < precision * np.linalg.norm(expected)


def test_descent_solves_an_ill_conditioned_least_squares_problem():
    rng = np.random.default_rng(2)
    F = complex_normal(rng, 600, 1).reshape(30, 20) * np.geomspace(1, 30, 20)
    y, start = complex_normal(rng, 30, 1), np.ones(20, complex)
    objective = Objective.from_gradient(
        lambda x: F @ x, lambda b: F.conj().T @ b, lambda b: (b - y, 0.0), 1.0
    )
    x, steps = minimize(objective, start, 2000, 1e-13)
    np.testing.assert_allclose(x, np.linalg.lstsq(F, y)[0], atol=1e-9)
    early, few = minimize(objective, start, 2000, 0, reduction=1e-3)
    before, after = (np.linalg.norm(F.conj().T @ (F @ point - y)) for point in (start, early))
    assert few < steps < 2000
    assert after <= 1e-3 * before


def test_lanczos_finds_the_top_eigenvector_though_the_bottom_is_larger():
    basis = np.linalg.qr(complex_normal(np.random.default_rng(3), 2500, 1).reshape(50, 50))[0]
    hermitian = basis * np.append(np.linspace(-10, 0.5, 49), 1) @ basis.conj().T
    assert squared_cosine(top_eigenvector(lambda x: hermitian @ x, 50), basis[:, -1]) > 0.999


@pytest.mark.parametrize("frame", ["gaussian", "dft"])
def test_the_lengths_are_those_of_the_rows_averaged_over_each_edge(frame):
    design = draw(6, 3, 5, frame=frame).design
    rows = np.linalg.norm(matrix(design), axis=1) ** 2
    rows[design.n :] = rows[design.n :].reshape(-1, 3).mean(axis=1).repeat(3)
    np.testing.assert_allclose(squared_lengths(design), rows)


@pytest.mark.parametrize(
    ("r", "c", "noise", "sigma"),
    [
        (6, 0, "field", 0),
        (3, 8, "field", 0),
        (3, 8, "field", 1.5),
        (3, 8, "intensity_relative", 2),
        (6, 0, "poisson", 1),
    ],
)
def test_the_start_is_about_as_good_as_the_best_shift_allows(r, c, noise, sigma):
    ours, fixed = [], []
    for trial in range(6):
        instance = draw(32, r, c, trial)
        z, A = instance.observe(noise, sigma).intensities, matrix(instance.design)
        ours.append(
            squared_cosine(spectral_start(Readings.of(instance.design, z)), instance.signal)
        )
        lengths = np.linalg.norm(A, axis=1) ** 2
        y = np.maximum(z, 0) / lengths
        y /= y.mean()
        for shift in (0.1, 0.3, 1, 3, 10):
            weights = (y - 1) / (y + shift) / lengths
            top = np.linalg.eigh(A.conj().T * weights @ A)[1][:, -1]
            fixed.append(squared_cosine(top, instance.signal))
    assert np.mean(ours) > np.reshape(fixed, (6, -1)).mean(axis=0).max() - 0.05
