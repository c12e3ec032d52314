"""PhaseMax and PhaseLift against theory and against general convex solvers."""

import numpy as np
import pytest

import tasks
from tasks import kernels
from tasks.seeds import complex_normal
from tasks.solvers import phasemax
from tasks.solvers.phaselift import least_trace, phaselift
from tasks.steps.fits.anderson import AndersonAccelerator
from tasks.steps.readings import Readings
from tasks.steps.starts.spectral import spectral_start
from tests.tasks.solvers.instances import draw, errors, matrix, success_rate


@pytest.fixture(scope="module")
def cvxpy():
    return pytest.importorskip("cvxpy")


def anchor_at(degrees, signal):
    along = signal / np.linalg.norm(signal)
    across = complex_normal(np.random.default_rng(0), len(signal), 1)
    across -= np.vdot(along, across) * along
    across /= np.linalg.norm(across)
    return np.cos(np.radians(degrees)) * along + np.sin(np.radians(degrees)) * across


def maximized(instance, z, anchor, penalty=20.0, tolerance=1e-9):
    readings = Readings.of(instance.design, z)
    return (
        phasemax.maximize(phasemax.Constraints(readings, penalty), anchor, 2000, tolerance)[0]
        * readings.gain
    )


@pytest.mark.parametrize("degrees", [25, 45, 60])
def test_phasemax_turns_at_four_over_the_squared_cosine(degrees):
    def rate(r):
        instances = [draw(64, r, 0, trial) for trial in range(10)]
        return np.mean(
            [
                tasks.relative_error(
                    maximized(one, one.clean, anchor_at(degrees, one.signal)),
                    one.signal,
                )
                < 1e-5
                for one in instances
            ]
        )

    turn = 4 / np.cos(np.radians(degrees)) ** 2
    assert rate(0.8 * turn) <= 0.1
    assert rate(1.25 * turn) >= 0.9


@pytest.mark.parametrize(("r", "c", "sigma"), [(3, 0, 0), (2, 2, 0), (6, 0, 0.2), (3, 6, 0.2)])
def test_phasemax_agrees_with_a_cone_solver(cvxpy, r, c, sigma):
    instance = draw(8, r, c)
    z, anchor = instance.observe("field", sigma).intensities, anchor_at(65, instance.signal)
    x = cvxpy.Variable(8, complex=True)
    bounds = [cvxpy.abs(matrix(instance.design) @ x) <= np.sqrt(z)]
    cvxpy.Problem(cvxpy.Maximize(cvxpy.real(anchor.conj() @ x)), bounds).solve("CLARABEL")
    assert tasks.relative_error(x.value, instance.signal) > 0.05
    converged = maximized(instance, z, anchor, penalty=1e9, tolerance=0)
    assert np.linalg.norm(converged - x.value) < 1e-3 * np.linalg.norm(x.value)
    # By default it stops once what is left to gain is small beside the error of the solution.
    early = tasks.relative_error(maximized(instance, z, anchor, penalty=1e9), x.value)
    assert early < 0.05 * tasks.relative_error(x.value, instance.signal)


def test_the_penalty_saves_phasemax_from_readings_of_zero():
    soft, hard = (
        np.median(errors("phasemax", 16, 3, 8, 5, "erasure", 0.1, penalty=penalty))
        for penalty in (20, 1e9)
    )
    assert soft < 0.2
    assert hard > 3 * soft


def test_phasemax_solves_a_large_dft_frame_without_its_matrix(monkeypatch):
    instance = draw(16, 2, 3, frame="dft")
    anchor = anchor_at(70, instance.signal)
    factorised = maximized(instance, instance.clean, anchor)
    monkeypatch.setattr(phasemax, "_MAX_FORMED_VALUES", 0)
    monkeypatch.delattr(type(instance.design.frame), "rows")
    assert tasks.relative_error(factorised, instance.signal) > 0.05
    assert tasks.relative_error(maximized(instance, instance.clean, anchor), factorised) < 0.01


def test_anderson_acceleration_finds_a_fixed_point_that_plain_steps_creep_towards():
    rates, goal = np.repeat([0.5, 0.05, 0.02], 4), complex_normal(np.random.default_rng(0), 12, 1)
    point, anderson = np.zeros(12, complex), AndersonAccelerator(12)
    for _ in range(30):
        step = rates * (goal - point)
        point = anderson.advance(point, step, np.linalg.norm(step))
    np.testing.assert_allclose(point, goal, atol=1e-6)


def test_the_lifted_operator_and_its_adjoint_match_the_matrix():
    design, rng = draw(6, 3, 5).design, np.random.default_rng(0)
    A, F = matrix(design), design.frame.matrix
    Y, weights = complex_normal(rng, 18, 1).reshape(6, 3), rng.standard_normal(design.N)
    diagonal = np.diag(A @ Y @ Y.conj().T @ A.conj().T).real
    np.testing.assert_allclose(kernels.lifted_intensities(F @ Y, design.edges), diagonal)
    pulled = F.conj().T @ kernels.lifted_weigh(F @ Y, design.edges, weights)
    np.testing.assert_allclose(pulled, A.conj().T * weights @ A @ Y)


def semidefinite_solution(cvxpy, design, z, exact):
    A, X = matrix(design), cvxpy.Variable((design.M, design.M), hermitian=True)
    fitted = cvxpy.real(cvxpy.sum(cvxpy.multiply(A @ X, A.conj()), axis=1))
    if exact:
        problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.real(cvxpy.trace(X))), [X >> 0, fitted == z])
    else:
        problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.norm(fitted - z)), [X >> 0])
    problem.solve("SCS", eps=1e-8)
    return X.value


@pytest.mark.parametrize(
    ("r", "c", "noise", "sigma", "recovers"),
    [
        (2, 0, "field", 0, False),
        (2.5, 0, "field", 0, False),
        (6, 0, "field", 0, True),
        (2, 3, "field", 0, True),
        (8, 0, "field", 0.3, False),
        (3, 6, "intensity_relative", 0.5, False),
    ],
)
def test_phaselift_agrees_with_a_semidefinite_solver(cvxpy, r, c, noise, sigma, recovers):
    instance = draw(8, r, c)
    z = instance.observe(noise, sigma).intensities
    expected = semidefinite_solution(cvxpy, instance.design, z, exact=sigma == 0)
    values, vectors = np.linalg.eigh(expected)
    assert (values[-2] < 1e-5 * values[-1]) == recovers

    readings = Readings.of(instance.design, z)
    factor = least_trace(readings, spectral_start(readings), 1500, 0)[0] * readings.gain
    assert np.linalg.norm(factor) ** 2 == pytest.approx(
        values.sum(), rel=1e-6 if sigma == 0 else 1e-4
    )
    # The trace is flat about its least value, so it fixes the matrix to half as many digits.
    assert np.linalg.norm(factor @ factor.conj().T - expected) < 1e-3 * np.linalg.norm(expected)
    x = phaselift(instance.design, z).x
    assert tasks.relative_error(x / np.linalg.norm(x), vectors[:, -1]) < (
        1e-5 if recovers else 0.02
    )


def test_phaselift_recovers_at_64_dimensions():
    assert success_rate("phaselift", 64, 6, 0, trials=3) == 1
    assert success_rate("phaselift", 64, 3, 8, trials=3) == 1


def test_phaselift_refuses_a_size_that_it_cannot_hold():
    instance = draw(4096, 2, 0, frame="dft")
    with pytest.raises(ValueError, match="M must be at most"):
        tasks.retrieve(instance.design, instance.clean, "phaselift")
