"""Message passing against its state evolution, and where it should beat a plain fit."""

import numpy as np
import pytest

import tasks
from tasks.solvers.message_passing import message_passing
from tasks.steps.fits.message_passing import pass_messages
from tasks.steps.readings import Readings
from tasks.steps.starts import starting_point
from tests.tasks.solvers.instances import draw, errors, success_rate


def belief_of(readings):
    return pass_messages(readings, starting_point(readings, "spectral"))


def test_it_succeeds_just_above_two_readings_an_unknown():
    assert success_rate("message_passing", 200, 2.25, 0, trials=20) >= 0.9


def test_below_the_threshold_it_has_the_bayes_optimal_error_and_gives_up_early():
    instances = [draw(256, 1.5, 0, trial) for trial in range(8)]
    estimates = [message_passing(one.design, one.clean) for one in instances]
    squared = [
        tasks.relative_error(estimate.x, one.signal) ** 2
        for estimate, one in zip(estimates, instances, strict=True)
    ]
    assert np.mean(squared) == pytest.approx(0.731, abs=0.08)
    assert np.mean([estimate.iterations for estimate in estimates]) < 100


def test_four_plain_quaternary_masks_are_enough():
    found = []
    for seed in range(10):
        design = tasks.design_masks(1024, r=4, c=0, mask="quaternary", rng=seed)
        x = tasks.draw_signal(design, rng=100 + seed)
        found.append(tasks.relative_error(message_passing(design, design.measure(x)).x, x))
    assert np.mean(np.array(found) < 1e-5) >= 0.9


def test_it_learns_the_noise_and_so_knows_its_own_error():
    guessed, squared = [], []
    for trial in range(6):
        instance = draw(64, 6, 0, trial)
        readings = Readings.of(instance.design, instance.observe("field", 0.3).intensities)
        belief = belief_of(readings)
        guessed.append(belief.uncertainty)
        squared.append(tasks.relative_error(belief.x * readings.gain, instance.signal) ** 2)
    assert np.mean(guessed) == pytest.approx(np.mean(squared), rel=0.25)


def test_under_additive_noise_it_is_at_the_cramer_rao_bound():
    ours, bound = (
        errors(name, 32, 3, 8, 8, "intensity_relative", 0.3)
        for name in ("message_passing", "cramer_rao")
    )
    assert np.linalg.norm(ours) / np.linalg.norm(bound) == pytest.approx(1, abs=0.12)


def test_with_few_noisy_readings_its_posterior_mean_beats_a_fit():
    ours, flow = (
        np.mean(errors(name, 48, 3, 0, 8, "field", 0.4) ** 2)
        for name in ("message_passing", "amplitude_flow")
    )
    assert ours < 0.7 * flow


def test_it_finds_out_that_zeros_are_lost_readings():
    assert success_rate("message_passing", 48, 4, 0, 10, noise="erasure", sigma=0.3) >= 0.9


def test_what_an_erased_reading_holds_does_not_matter():
    instance, erased = draw(24, 2, 3), np.arange(0, 200, 5)
    beliefs = []
    for value in (0, 50):
        z = instance.clean / instance.clean.mean()
        z[erased] = value
        beliefs.append(belief_of(Readings(instance.design, z, 1.0, erased)))
    np.testing.assert_allclose(beliefs[0].x, beliefs[1].x, atol=1e-9)
    assert tasks.relative_error(beliefs[0].x * instance.clean.mean() ** 0.5, instance.signal) < 0.02


def test_an_ill_conditioned_frame_does_not_slow_it():
    instance = draw(24, 8, 0)
    mixing = np.linalg.qr(draw(24, 1, 0).design.vectors)[0] * np.geomspace(1, 1e-3, 24)
    design = tasks.Design.from_arrays(mixing @ instance.design.vectors, [])
    estimate = message_passing(design, design.measure(instance.signal), max_iterations=200)
    assert tasks.relative_error(estimate.x, instance.signal) < 1e-4
