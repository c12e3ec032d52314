"""The compiled fit against the same descent in NumPy, and the likelihood fit around it."""

from dataclasses import replace

import numpy as np
import pytest

import tasks
from tasks.seeds import complex_normal
from tasks.steps.fits import losses
from tasks.steps.fits.descent import Objective, minimize
from tasks.steps.fits.fitting import fit
from tasks.steps.fits.likelihood import most_likely
from tasks.steps.readings import Readings
from tests.tasks.solvers.instances import matrix

DESIGNS = {
    "matrix": lambda: tasks.draw_design(30, r=3.1, c=5, rng=0),
    "dft": lambda: tasks.draw_design(30, r=3, c=5, frame="dft", rng=0),
    "plain masks": lambda: tasks.design_masks((19, 21), r=6, c=0, mask="octanary", rng=0),
    "polarized masks": lambda: tasks.design_masks((32, 33), r=2, c=4, rng=0),
}
LOSSES = {
    "intensity": (losses.intensity, lambda m, z: m - z),
    "amplitude": (losses.amplitude, lambda m, z: 1 - (z.clip(0) / m) ** 0.5),
    "poisson": (lambda z: losses.poisson(z, 1), lambda m, z: (m - z.clip(-1)) / (m + 1)),
}


def problem(design, sigma=0.0, lost=0.0):
    """Readings, the signal in their units, and a start near it. Lost readings are made wrong."""
    rng = np.random.default_rng(1)
    x = tasks.draw_signal(design, rng=rng)
    z = tasks.noisy_intensities(design, x, sigma, noise="intensity_relative", rng=rng)
    erased = (rng.random(design.N) < lost).nonzero()[0]
    z[erased] = 3 * z.mean()
    readings = replace(Readings.of(design, z), erased=erased if lost else None)
    start = x + complex_normal(rng, design.M, 0.02 / design.M)
    return readings, x / readings.gain, start / readings.gain


@pytest.mark.parametrize("frame", ["matrix", "dft"])
@pytest.mark.parametrize("name", LOSSES)
def test_the_compiled_descent_takes_the_steps_of_the_plain_one(frame, name):
    design, (compiled, plain) = DESIGNS[frame](), LOSSES[name]
    (readings, _, start), A = problem(design, 0.2, lost=0.1), matrix(design)

    def gradient(y):
        return plain(abs(y) ** 2, readings.z) * readings.kept_weights * y, 0.0

    # Only the guess at the first step's length knows of the vertices.
    direction = A.conj().T @ gradient(A @ start)[0]
    gain = np.linalg.norm(design.frame.analyze(direction)) / np.linalg.norm(A @ direction)
    objective = Objective.from_gradient(
        A.dot, A.conj().T.dot, gradient, design.N / design.n * gain**2
    )
    expected, _ = minimize(objective, start, 12, 0)
    found, steps = fit(readings, compiled(readings.z), start, 12, 0)
    assert steps == 12
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("name", DESIGNS)
def test_single_precision_steps_end_as_exactly_as_double(name):
    readings, x, start = problem(DESIGNS[name](), lost=0.05)
    slopes = losses.amplitude(readings.z)
    (single, many), (double, few) = (
        fit(readings, slopes, start, 2000, 1e-14, single=flag) for flag in (True, False)
    )
    assert max(tasks.relative_error(single, x), tasks.relative_error(double, x)) < 1e-12
    assert many < 1.2 * few + 5
    assert np.array_equal(single, double) == (name == "dft")  # Which is too small to gain.


@pytest.mark.parametrize("name", ["matrix", "plain masks"])
def test_under_noise_single_precision_finds_a_stationary_point(name):
    design = DESIGNS[name]()
    readings, _, start = problem(design, 0.2)
    x, _ = fit(readings, losses.intensity(readings.z), start, 300, 1e-9, 0.0, single=True)

    def slope(x):
        y = design.operator @ x
        return np.linalg.norm(design.operator.H @ ((abs(y) ** 2 - readings.z) * y))

    assert slope(x) < 1e-6 * slope(start)


@pytest.mark.parametrize("scale", [1e-40, 1e-7, 1e40])
@pytest.mark.parametrize("name", ["matrix", "plain masks"])
def test_a_frame_beyond_single_range_is_fitted_as_well(name, scale):
    design = DESIGNS[name]()
    readings, x, _ = problem(design)
    if design.masks is None:
        scaled = tasks.Design.from_arrays(scale * design.vectors, design.edges)
    else:
        scaled = tasks.Design.from_masks(scale * design.masks)
    z = readings.z * (1 + 1e-9 * np.cos(np.arange(design.N)))
    assert tasks.relative_error(most_likely(Readings(scaled, z, 1)).x * scale, x) < 1e-8


def test_erased_readings_do_not_spoil_the_exact_start():
    readings, x, _ = problem(DESIGNS["matrix"](), lost=0.02)
    found = most_likely(readings)
    assert (found.iterations, found.loss, found.converged) == (0, None, True)
    assert tasks.relative_error(found.x, x) < 1e-12
    np.testing.assert_allclose(readings.kept(found.fitted), readings.kept(readings.z))


def test_it_goes_on_from_a_start_and_says_when_the_steps_ran_out():
    readings, _, start = problem(DESIGNS["matrix"](), 0.2)
    whole, short = (most_likely(readings, start=start, max_iterations=most) for most in (500, 4))
    assert (whole.converged, short.converged, short.iterations) == (True, False, 4)
    assert whole.loss.name == "intensity"
    assert abs(np.angle(np.vdot(whole.x, start))) < 0.05
    for one in (whole, short):
        np.testing.assert_allclose(one.fitted, readings.design.measure(one.x))


def test_zeros_are_taken_as_lost_unless_they_may_not_be():
    readings, x, _ = problem(DESIGNS["matrix"]())
    readings.z[::10] = 0
    lost, believed = (most_likely(readings, zeros_may_be_lost=flag) for flag in (True, False))
    assert lost.readings.erased.tolist() == list(range(0, len(readings.z), 10))
    assert believed.readings.erased is None
    assert tasks.relative_error(lost.x, x) < 1e-10 < 0.01 < tasks.relative_error(believed.x, x)
