"""`refined` and the weighted Procedure B."""

import math

import numpy as np
import pytest

import tasks
from tasks.steps.fits import likelihood
from tasks.steps.fits.likelihood import most_likely
from tasks.steps.readings import Readings
from tests.tasks.solvers.instances import draw, errors, success_rate


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.parametrize(("M", "trials"), [(32, 100), (128, 20)])
@pytest.mark.parametrize("sigma", [0.01, 1])
def test_it_reaches_the_cramer_rao_bound(M, trials, sigma):
    ours, bound = (
        rms(errors(name, M, 3, 8, trials, "intensity_relative", sigma))
        for name in ("refined", "cramer_rao")
    )
    assert 0.93 < ours / bound <= 1.05


@pytest.mark.parametrize("noise", ["field", "poisson"])
@pytest.mark.parametrize("sigma", [0.05, 0.6])
def test_it_is_as_accurate_as_the_best_rival(noise, sigma):
    rivals = ("amplitude_flow", "wirtinger_flow", "alternating_projections")
    ours, *theirs = (
        np.median(errors(name, 32, 3, 8, 30, noise, sigma)) for name in ("refined", *rivals)
    )
    assert ours <= 1.02 * min(theirs)


@pytest.mark.parametrize(
    ("noise", "best", "worse"),
    [
        ("intensity_relative", "intensity", "amplitude"),
        ("field", "amplitude", "intensity"),
        ("poisson", "poisson", "intensity"),
    ],
)
def test_the_automatic_loss_does_as_well_as_the_right_one(noise, best, worse):
    automatic, right, wrong = (
        rms(errors("refined", 32, 3, 8, 20, noise, 0.4, loss=loss))
        for loss in ("auto", best, worse)
    )
    assert automatic <= 1.02 * right
    assert right < 0.85 * wrong


@pytest.mark.parametrize(
    ("noise", "name"),
    [("intensity_relative", "intensity"), ("field", "rice"), ("poisson", "poisson")],
)
def test_the_residuals_name_the_noise(noise, name):
    for trial in range(10):
        instance = draw(32, 3, 8, trial)
        readings = Readings.of(instance.design, instance.observe(noise, 0.4).intensities)
        loss = most_likely(readings).loss
        assert loss.name == name
        if name == "rice":
            assert math.isclose(loss.parameter * readings.gain**2, 0.4**2 / 32, rel_tol=0.25)


@pytest.mark.parametrize(
    ("r", "c", "sigma", "spectral", "error"),
    [
        (3, 8, 0, False, 1e-13),
        (3, 8, 0.2, False, 0.06),
        (5, 0, 0, True, 1e-10),
        (5, 0.3, 0.05, True, 0.06),
        (3, 8, 1.5, True, 0.7),
    ],
)
def test_it_starts_spectrally_only_where_polarization_cannot(
    monkeypatch, r, c, sigma, spectral, error
):
    calls, start = [], likelihood.spectral_start
    monkeypatch.setattr(likelihood, "spectral_start", lambda given: calls.append(1) or start(given))
    assert np.median(errors("refined", 64, r, c, 5, "field", sigma)) < error
    assert len(calls) == (5 if spectral else 0)


def test_exact_readings_need_no_descent():
    instance = draw(32, 3, 8)
    assert tasks.retrieve(instance.design, instance.clean).iterations == 0


def test_it_succeeds_on_graphs_too_sparse_for_procedure_a():
    assert success_rate("procedure_a", 32, 3, 0.6, trials=20) == 0
    assert success_rate("refined", 32, 3, 0.6, trials=20) >= 0.9


@pytest.mark.parametrize("share", [0.05, 0.3])
def test_erased_readings_are_left_out(share):
    assert errors("refined", 32, 3, 8, 10, "erasure", share).max() < 1e-9


def test_a_worst_case_signal_is_recovered():
    for trial in range(5):
        instance = draw(16, 3, 4, trial, signal="worst_case")
        estimate = tasks.retrieve(instance.design, instance.clean)
        assert tasks.relative_error(estimate.x, instance.signal) < 1e-9


def test_under_mismatch_it_is_no_worse_than_a_fit_to_all_the_readings():
    ours, flow = (
        errors(name, 32, 3, 8, 20, "mismatch", 0.2) for name in ("refined", "amplitude_flow")
    )
    assert rms(ours) < rms(flow)


@pytest.mark.parametrize("frame", ["gaussian", "dft"])
def test_weighted_procedure_b_is_exact_without_noise(frame):
    assert errors("procedure_b_weighted", 32, 3, 8, 5, frame=frame).max() < 1e-8


@pytest.mark.parametrize("noise", ["field", "intensity_relative"])
def test_soft_weights_beat_hard_thresholds(noise):
    soft, hard = (
        rms(errors(name, 32, 3, 8, 30, noise, 0.4))
        for name in ("procedure_b_weighted", "procedure_b")
    )
    assert soft < hard
