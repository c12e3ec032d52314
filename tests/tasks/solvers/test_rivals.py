"""The five later rivals, each against its paper's iteration on a dense matrix, and its claims."""

import numpy as np
import pytest

import tasks
from tasks.seeds import complex_normal
from tasks.solvers import SOLVERS
from tasks.solvers.truncated_wirtinger_flow import truncated_poisson
from tasks.steps.fits import losses
from tasks.steps.fits.fitting import fit
from tasks.steps.fits.reflections import reflect
from tasks.steps.fits.stopping import final_estimate
from tasks.steps.readings import Readings
from tasks.steps.starts import starting_point
from tests.tasks.solvers.instances import draw, errors, matrix, success_rate

RIVALS = ["raar", "kaczmarz", "truncated_wirtinger_flow", "reweighted_amplitude_flow", "phaselamp"]


def phase(values):
    return np.exp(1j * np.angle(values))


@pytest.mark.parametrize("solver", RIVALS)
def test_each_succeeds_with_seven_readings_an_unknown(solver):
    assert success_rate(solver, 40, 7, 0, trials=20) >= 0.9


def test_the_reflections_are_lukes_iteration():
    instance = draw(6, 3, 4)
    readings = Readings.of(instance.design, instance.observe("field", 0.3).intensities)
    A, b, x = matrix(instance.design), np.sqrt(readings.z), starting_point(readings, "random")
    inverse, y = np.linalg.pinv(A), A @ x
    for _ in range(12):
        reflected = 2 * b * phase(y) - y
        y = 0.8 / 2 * (2 * A @ inverse @ reflected - reflected + y) + 0.2 * b * phase(y)
    np.testing.assert_allclose(reflect(readings, x, 0.8, 12, 0)[0], inverse @ (b * phase(y)))


def test_the_reflections_leave_erased_readings_free():
    instance = draw(16, 10, 0)
    z = np.where(np.arange(160) % 4, instance.clean, 7.0)
    readings = Readings(instance.design, z, 1.0, np.arange(0, 160, 4))
    x = reflect(readings, starting_point(readings, "spectral"), 0.9, 2000, 1e-10)[0]
    assert tasks.relative_error(x, instance.signal) < 1e-7


def test_raar_escapes_where_alternating_projections_stagnate():
    same = {"start": "random", "tolerance": 1e-7, "max_iterations": 1000}
    assert success_rate("raar", 32, 3, 0, 10, **same) >= 0.9
    assert success_rate("alternating_projections", 32, 3, 0, 10, **same) <= 0.4


@pytest.mark.parametrize(("solver", "precision"), [("raar", 0.02), ("kaczmarz", 0.2)])
def test_under_noise_it_comes_to_rest_at_the_best_fit_of_the_magnitudes(solver, precision):
    instance = draw(16, 12, 0, frame="gaussian")
    design = tasks.Design.from_arrays(
        instance.design.vectors / np.linalg.norm(instance.design.vectors, axis=0), []
    )
    z = tasks.noisy_intensities(design, instance.signal, 0.3, rng=0)
    A, best = matrix(design), instance.signal
    for _ in range(200):
        best = np.linalg.lstsq(A, np.sqrt(z) * phase(A @ best))[0]
    estimate = SOLVERS[solver](design, z)
    assert estimate.converged
    distance = tasks.relative_error(estimate.x, best)
    assert distance < precision * tasks.relative_error(best, instance.signal)


def test_a_sweep_projects_onto_one_magnitude_after_another():
    from tasks.kernels.kaczmarz import sweep

    instance, rng = draw(6, 3, 4), np.random.default_rng(0)
    design, A, b = instance.design, matrix(instance.design), np.sqrt(instance.clean)
    x, order = complex_normal(rng, 6, 1), rng.permutation(design.N)
    expected = x.copy()
    for k in order:
        seen = A[k] @ expected
        expected += 1.3 * (b[k] * phase(seen) - seen) * A[k].conj() / np.vdot(A[k], A[k])
    sweep(design.frame.rows(np.arange(design.n)), design.edges, b, order, 1.3, x)
    np.testing.assert_allclose(x, expected)


def test_near_the_signal_each_projection_removes_one_real_dimension_of_the_error():
    # Tan and Vershynin's rate, 1 - 1 / dimensions a step, with 2 M real dimensions.
    from tasks.kernels.kaczmarz import sweep

    ratios, rng = [], np.random.default_rng(0)
    for trial in range(20):
        instance = draw(64, 4, 0, trial)
        design, x = instance.design, instance.signal + complex_normal(rng, 64, 1e-8)
        before = tasks.relative_error(x, instance.signal)
        rows, order = design.frame.rows(np.arange(256)), np.arange(256)
        sweep(rows, design.edges, np.sqrt(instance.clean), order, 1.0, x)
        ratios.append((tasks.relative_error(x, instance.signal) / before) ** 2)
    assert np.mean(ratios) == pytest.approx((1 - 1 / 128) ** 256, rel=0.15)


def test_the_trimmed_gradient_is_that_of_chen_and_candes():
    # The DFT's rows have one length, as the paper's nearly do, and keep the norm of x.
    instance, rng = draw(32, 8, 0, frame="dft"), np.random.default_rng(0)
    z = instance.clean * np.where(rng.random(256) < 0.03, 30, 1)
    readings, A = Readings.of(instance.design, z), matrix(instance.design)
    x = instance.signal / readings.gain + complex_normal(rng, 32, 0.1)
    m = abs(A @ x) ** 2
    ratio, misfit = np.sqrt(m * 32) / np.linalg.norm(x), abs(readings.z - m)
    rules = [ratio >= 0.3, ratio <= 2, misfit <= 5 * misfit.mean() * ratio]
    assert all((~rule & np.delete(rules, k, 0).all(axis=0)).any() for k, rule in enumerate(rules))
    expected = np.all(rules, axis=0) * (m - readings.z) / m
    np.testing.assert_allclose(2 * truncated_poisson(readings, 0.3, 2, 5)(m), expected)


def test_truncated_wirtinger_flow_succeeds_from_its_papers_redundancy_and_start():
    rate = success_rate("truncated_wirtinger_flow", 128, 4.5, 0, 20, start="spectral_truncated")
    assert rate >= 0.85


def test_its_squared_error_falls_in_step_with_the_photons():
    few, many = (
        np.mean(errors("truncated_wirtinger_flow", 64, 8, 0, 5, "poisson", sigma) ** 2)
        for sigma in (0.1, 0.001)
    )
    assert np.log10(few / many) == pytest.approx(4, abs=0.2)


def test_reweighted_amplitude_flow_ends_where_its_papers_steps_do():
    instance = draw(16, 8, 0)
    z = instance.observe("field", 0.2).intensities
    A, b, x = matrix(instance.design), np.sqrt(z), instance.signal.copy()
    for _ in range(1500):
        ratio = abs(A @ x) / b
        x -= 2 / 8 * A.conj().T @ (ratio / (ratio + 5) * (A @ x - b * phase(A @ x)))
    found = SOLVERS["reweighted_amplitude_flow"](instance.design, z, wariness=5, tolerance=0).x
    assert tasks.relative_error(found, x) < 1e-7
    assert tasks.relative_error(SOLVERS["amplitude_flow"](instance.design, z).x, x) > 1e-2


def test_phaselamp_succeeds_from_an_anchor_that_is_too_poor_for_phasemax():
    rates = [
        success_rate(solver, 32, 4.5, 0, 6, start="spectral_truncated")
        for solver in ("phasemax", "phaselamp")
    ]
    assert rates[0] <= 0.2
    assert rates[1] >= 0.8


@pytest.mark.parametrize(("noise", "sigma"), [("poisson", 1.4), ("erasure", 0.3)])
def test_where_truncation_collapses_amplitude_flow_does_as_well_as_the_whole_loss(noise, sigma):
    instance = draw(32, 3, 8)
    z = instance.observe(noise, sigma).intensities
    readings = Readings.of(instance.design, z)
    slopes = losses.truncated_amplitude(readings.z, 0.7)
    collapsed = fit(readings, slopes, starting_point(readings, "spectral"), 2000, 1e-9)[0]
    with pytest.raises(tasks.Unrecoverable, match="better than zero"):
        final_estimate(readings, collapsed, 1, 2)
    flow, projections = (
        SOLVERS[solver](instance.design, z).x
        for solver in ("amplitude_flow", "alternating_projections")
    )
    assert tasks.relative_error(flow, projections) < 0.02
    assert len(SOLVERS["amplitude_flow"].changes) == 1
