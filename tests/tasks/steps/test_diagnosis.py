"""The misfit, the error estimate and the doubts that `retrieve` puts on an estimate."""

import pickle
import warnings

import numpy as np
import pytest
import scipy

import tasks
from tasks.retrieval import diagnosed
from tasks.solvers.cramer_rao import cramer_rao
from tasks.solvers.refined import refined
from tasks.steps.diagnosis import fisher, hints
from tests.tasks.faults import HEALTHY, filmed, gaussian, healthy, skewed

pytestmark = pytest.mark.filterwarnings("error")
M = 12


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=["formed", "applied"])
def either_way(request, monkeypatch):
    """Large designs never form the Fisher matrix."""
    if request.param == "applied":
        monkeypatch.setattr(fisher, "_DENSE_VALUES", 0)


def doubted(design, z, cause, **settings):
    with pytest.warns(tasks.RetrievalWarning) as caught:
        estimate = tasks.retrieve(design, z, **settings)
    assert tuple(str(warning.message) for warning in caught) == estimate.doubts
    assert {warning.filename for warning in caught} == {__file__}
    assert any(words in estimate.doubts[0] for words in cause.split("|")), estimate.doubts
    return estimate


def operator(A):
    return tasks.Design.from_operator(A)


def apart(rng, real=False):
    parts = gaussian(rng, 90, M - 3), gaussian(rng, 30, 3)
    turn = np.linalg.qr(gaussian(rng, M, M).real if real else gaussian(rng, M, M))[0]
    return operator(scipy.linalg.block_diag(*parts) @ turn)


def dangling(rng):
    """Two readings see the last entry, and two circles meet twice."""
    A = gaussian(rng, 8 * M, M)
    A[2:, -1] = 0
    return operator(A)


def window(rng):
    """A bare Fourier transform of a signal on a support, oversampled."""
    return tasks.Design.from_masks(np.pad(np.ones((3, 4)), ((0, 6), (0, 6)))[None])


OPEN = {
    "too few": (lambda rng: operator(gaussian(rng, 2 * M - 1, M)), "too few"),
    "low rank": (lambda rng: operator(gaussian(rng, 96, 11) @ gaussian(rng, 11, M)), "span|change"),
    "separate parts": (apart, "separate parts"),
    "real vectors": (lambda rng: operator(rng.standard_normal((8 * M, M))), "twin"),
    "real in disguise": (
        lambda rng: operator(
            gaussian(rng, 96, 1) * gaussian(rng, 96, M).real @ gaussian(rng, M, M)
        ),
        "twin",
    ),
    "DFT alone": (lambda rng: tasks.draw_design(M, 6, 0, frame="dft"), "twin"),
    "support alone": (window, "twin"),
    "one mask repeated": (
        lambda rng: tasks.Design.from_masks(gaussian(rng, 1, M).repeat(6, axis=0)),
        "separate parts|twin",
    ),
    "masks on halves": (
        lambda rng: tasks.Design.from_masks(
            gaussian(rng, 12, M) * np.eye(2).repeat(6, 0).repeat(6, 1)
        ),
        "separate parts",
    ),
}


@pytest.mark.parametrize("name", OPEN)
@pytest.mark.parametrize("photons", [0, 1e4])
def test_a_design_that_leaves_more_than_a_phase_open(name, photons, rng, either_way):
    draw, cause = OPEN[name]
    case = filmed(draw(rng), rng, photons=photons)
    assert doubted(case.design, case.z, cause, max_iterations=400, robust=False).error_estimate == 1


def test_a_free_direction_is_found_however_the_readings_round(monkeypatch, rng):
    """Rounding decides the sign of the huge step along it, and so of the estimated trace."""
    monkeypatch.setattr(fisher, "_DENSE_VALUES", 0)
    draw, cause = OPEN["masks on halves"]
    case = filmed(draw(rng), rng, photons=1e4)
    for gain in np.linspace(1, 2, 8):
        estimate = doubted(case.design, gain * case.z, cause, max_iterations=400, robust=False)
        assert estimate.error_estimate == 1


@pytest.fixture
def masks_and_patterns():
    rng = np.random.default_rng(0)
    design = tasks.Design.from_masks(np.exp(2j * np.pi * rng.random((6, 8, 8))))
    patterns = design.patterns(design.measure(rng.normal(size=64) + 1j * rng.normal(size=64)))
    return design, patterns * (1 + 0.02 * rng.normal(size=patterns.shape))


def test_transposed_patterns_get_a_hint(masks_and_patterns):
    design, patterns = masks_and_patterns
    with pytest.warns(tasks.RetrievalWarning) as caught:
        tasks.retrieve(design, patterns.swapaxes(1, 2), max_iterations=100, robust=False)
    assert "with the readings transposed" in str(caught[-1].message)


def test_a_hint_fits_the_zeros_of_a_pattern_that_it_counts_in_the_misfit(masks_and_patterns):
    design, patterns = masks_and_patterns
    patterns[patterns < 0.5] = 0
    keeping_zeros = hints._plain_misfit(design, patterns, hints._fit_patterns)
    assert keeping_zeros < 0.99 * hints._plain_misfit(design, patterns, hints._fit_readings)


@pytest.mark.parametrize("solver", ["refined", "phasemax"])
def test_a_matrix_with_a_column_of_zeros_gives_the_other_entries(solver, rng):
    is_lit = np.arange(M) != 3
    design = tasks.Design.from_operator(gaussian(rng, 10 * M, M) * is_lit)
    x = gaussian(rng, M)
    estimate = doubted(design, design.measure(x), "dark", solver=solver)
    assert tasks.relative_error(estimate.x, x * is_lit) < 1e-6


def test_an_entry_that_only_two_readings_see(rng):
    case = filmed(dangling(rng), rng, photons=0)
    doubted(case.design, case.z, "checked by no other")


def test_a_real_signal_has_ambiguities_of_its_own(rng):
    x = rng.standard_normal(M)
    for design, cause in (
        (apart(rng, real=True), "separate"),
        (tasks.draw_design(M, 6, 0, frame="dft"), "twin"),
    ):
        doubted(design, design.measure(x), cause, real=True)


def test_a_signal_that_darkens_the_vertices_that_join_the_rest():
    design = tasks.design_masks((8, 8), 1, 4, mask="binary", rng=0)
    doubted(design, design.measure(np.arange(64) % 32 == 0), "change by more than a global phase")


def test_missing_readings_can_open_a_sound_design(rng):
    case = filmed(tasks.draw_design(M, 6, 0, rng=rng), rng, photons=0, missing=0.75)
    assert "missing or faulty" in doubted(case.design, case.z, "too few").doubts[0]


def test_dark_entries_are_zero_and_are_the_only_doubt(rng):
    lit = np.arange(20) % 4 > 0
    design, x = tasks.Design.from_masks(gaussian(rng, 8, 20) * lit), gaussian(rng, 20)
    estimate = doubted(design, design.measure(x), "5 of 20 entries are dark")
    assert len(estimate.doubts) == 1 and tasks.relative_error(estimate.x, x * lit) < 1e-9


def edges_in(order):
    return lambda z, n, rng: np.append(z[:n], z[n:].reshape(-1, 3)[:, order])


SLIPS = {
    "k exchanged": (8, edges_in([0, 2, 1]), "k = 1 and k = 2 exchanged"),
    "shuffled": (8, lambda z, n, rng: rng.permutation(z), "fit no signal"),
    "shuffled, no edges": (0, lambda z, n, rng: rng.permutation(z), "fit no signal"),
    "magnitudes": (8, lambda z, n, rng: z**0.5, "may be magnitudes"),
    "magnitudes, no edges": (0, lambda z, n, rng: z**0.5, "may be magnitudes"),
    "gamma": (8, lambda z, n, rng: z**0.8, "not proportional"),
}


@pytest.mark.parametrize("name", SLIPS)
def test_readings_that_fit_no_signal(name, rng):
    c, slip, cause = SLIPS[name]
    case = filmed(tasks.draw_design(M, 3 if c else 12, c, rng=rng), rng, photons=5000)
    doubted(case.design, slip(case.z, case.design.n, rng), cause)


def test_exact_readings_with_k_exchanged(rng):
    case = filmed(tasks.draw_design(M, 3, 8, rng=rng), rng, photons=0)
    doubted(case.design, edges_in([0, 2, 1])(case.z, case.design.n, rng), "k = 2 exchanged")


def test_a_pattern_with_another_exposure_is_named(rng):
    case = filmed(tasks.design_masks((8, 8), 8, 0, rng=rng), rng, photons=5000)
    patterns = case.design.patterns(case.z)
    patterns[3] *= 1.05
    doubted(case.design, patterns, "Pattern 3 (from 0) is 5% brighter")


def test_a_fit_cut_short(rng):
    case = filmed(tasks.draw_design(M, 8, 0, rng=rng), rng)
    for solver in ("refined", "amplitude_flow"):
        short = doubted(
            case.design, case.z, "Raise max_iterations", solver=solver, max_iterations=1
        )
        assert short.converged is False
        assert tasks.retrieve(case.design, case.z, solver).converged is True


def test_noise_that_an_ill_conditioned_frame_amplifies(rng):
    case = filmed(skewed(rng, M, 1e3, 3, 8), rng)
    estimate = doubted(case.design, case.z, "barely see")
    assert tasks.relative_error(estimate.x, case.x) < 0.7


@pytest.mark.parametrize("name", HEALTHY)
def test_healthy_runs_raise_no_doubt_and_foresee_their_error(name):
    ratios = []
    for trial in range(18):
        rng = np.random.default_rng(trial)
        estimate, error = healthy(HEALTHY[name](rng), rng, trial)
        ratios.append(estimate.error_estimate / error)
    assert np.mean(abs(np.log(ratios)) < np.log(1.5)) >= 0.85
    assert np.median(ratios) == pytest.approx(1, abs=0.15)


def test_under_additive_noise_the_error_estimate_is_the_bound(rng, either_way):
    design = tasks.draw_design(48, 3, 8, rng=rng)
    x = tasks.draw_signal(design, rng=rng)
    z = tasks.noisy_intensities(design, x, 0.05, noise="intensity_relative", rng=rng)
    bound = cramer_rao(design, x, (0.05 / 48) ** 2)
    assert tasks.retrieve(design, z).error_estimate == pytest.approx(bound, rel=0.15)


@pytest.mark.parametrize("solver", ["procedure_b", "wirtinger_flow", "alternating_projections"])
def test_other_solvers_are_diagnosed_too(solver, rng):
    case = filmed(tasks.draw_design(24, 3, 8, rng=rng), rng)
    estimate = tasks.retrieve(case.design, case.z, solver)
    apart = np.sqrt(case.design.measure(estimate.x)) - np.sqrt(case.z)
    assert estimate.misfit == pytest.approx(np.linalg.norm(apart) / case.z.sum() ** 0.5)
    assert estimate.error_estimate == pytest.approx(
        tasks.relative_error(estimate.x, case.x), rel=0.35
    )


def test_another_solver_that_is_misled_or_wrong(rng):
    case = filmed(tasks.draw_design(M, 3, 8, rng=rng), rng, hot=0.01)
    doubted(case.design, case.z, "Some readings are faulty", solver="wirtinger_flow")
    clean = case.sound.data
    wrong = doubted(case.design, clean, "trapped", solver=lambda design, z: case.x[::-1])
    assert wrong.error_estimate > 0.9
    doubted(case.design, clean, "estimate is zero", solver=lambda design, z: np.zeros(M))
    doubted(case.design, 0 * clean, "No signal can be fitted", solver=lambda design, z: case.x)


def test_campaigns_get_the_doubts_without_a_warning(rng):
    case = filmed(apart(rng), rng)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert diagnosed(case.design, case.z, refined(case.design, case.z)).doubts


@pytest.mark.parametrize("solver", ["refined", "procedure_b"])
def test_an_error_estimate_read_late_is_that_of_the_moment_and_pickles(solver, rng):
    case = filmed(tasks.draw_design(M, 3, 8, rng=rng), rng)
    expected = tasks.retrieve(case.design, case.z, solver).error_estimate
    estimate = tasks.retrieve(case.design, case.z, solver)
    estimate.x[:], case.z[:] = 1, 0
    assert pickle.loads(pickle.dumps(estimate)).error_estimate == expected


def test_a_users_estimate_is_doubted_where_the_best_fit_is_zero():
    """Half of the vectors are zero and still read light. The fit shrinks until it underflows."""
    design = tasks.Design.from_arrays(2 * np.eye(4, 8), [(0, 1)])
    with pytest.warns(tasks.RetrievalWarning):
        estimate = tasks.retrieve(design, np.full(design.N, 42600.0), lambda design, z: np.ones(4))
    assert estimate.error_estimate == 1
