"""The procedures, `refined` and the yardsticks on masks."""

import tracemalloc

import numpy as np
import pytest

import tasks
from tasks import Design
from tasks.design import forward
from tasks.frames.masks import MaskFrame
from tasks.instance import Recipe
from tasks.solvers import SOLVERS, YARDSTICKS
from tasks.steps.linalg.least_squares import least_squares

POLARIZED = ["procedure_a", "procedure_b", "procedure_b_weighted", "refined"]


def error(design, x, solver="refined", z=None, **settings):
    estimate = SOLVERS[solver](design, design.measure(x) if z is None else z, **settings)
    return tasks.relative_error(estimate.x, np.ravel(x))


@pytest.fixture
def no_matrix(monkeypatch):
    monkeypatch.setattr(MaskFrame, "rows", None)


@pytest.mark.parametrize("solver", POLARIZED)
@pytest.mark.parametrize(
    ("shape", "r", "c", "mask"),
    [
        (3, 1, 2, "phase"),
        (2048, 1, 2, "phase"),  # A ring of even length: bipartite, with a gap of 5e-6.
        (211, 2, 2, "octanary"),
        (120, 2, 4, "binary"),
        ((48, 48), 1, 4, "quaternary"),
        ((15, 16), 1, 2, "octanary"),  # Coprime sides need only one shift.
        ((21, 12), 2, 3, "octanary"),
        ((9, 9), 3, 8 / 3, "phase"),
    ],
)
def test_polarization_is_exact_without_noise(solver, shape, r, c, mask):
    design = tasks.design_masks(shape, r, c, mask=mask, rng=0)
    photograph = 100 + np.arange(design.M) % 7  # Nearly all of its light is at zero frequency.
    for x in tasks.draw_signal(design, rng=1), photograph * 1e-9:
        assert error(design, x, solver) < 1e-9


@pytest.mark.parametrize("solver", POLARIZED)
@pytest.mark.parametrize(("shape", "c"), [((64,), 2), ((12, 12), 4)])
def test_a_vertex_that_reads_zero_stops_nothing(solver, shape, c, no_matrix):
    design = tasks.design_masks(shape, 1, c, mask="binary", rng=0)
    spectrum = tasks.draw_signal(design, rng=1)
    spectrum[5] = 0
    x = np.fft.ifftn(spectrum.reshape(shape)) / design.masks[0]
    assert error(design, x, solver) < 1e-9


def test_procedure_b_reports_the_gap_and_prunes_where_it_can():
    one, two = (tasks.design_masks((20, 20), r, 4, rng=0) for r in (1, 2))
    x = tasks.draw_signal(one, rng=0)
    whole, pruned = (SOLVERS["procedure_b"](design, design.measure(x)) for design in (one, two))
    assert whole.spectral_gap == pytest.approx((1 - np.cos(2 * np.pi / 20)) / 2)
    assert (whole.vertices_used, pruned.vertices_used) == (400, 800 - 2 * 6)


@pytest.mark.parametrize(("M", "r", "c"), [(1024, 1, 2), (1024, 1, 4), (256, 2, 4)])
def test_errors_fall_with_the_noise_where_the_gap_is_narrow(M, r, c, no_matrix):
    instance = Recipe(M, r, c, "shifts", "masks").draw(0, 0)
    for solver in POLARIZED[:3]:
        loud, quiet = (
            error(
                instance.design, instance.signal, solver, instance.observe("field", s).intensities
            )
            for s in (1e-4, 1e-6)
        )
        assert 80 < loud / quiet < 120


@pytest.mark.parametrize(("M", "r", "ndim"), [(120, 2, 1), (100, 1, 2)])
def test_refined_reaches_the_cramer_rao_bound(M, r, ndim):
    errors, bounds = [], []
    for trial in range(20):
        instance = Recipe(M, r, 4, "shifts", "masks", settings={"ndim": ndim}).draw(0, trial)
        design, x = instance.design, instance.signal
        seen = instance.observe("intensity_relative", 0.1)
        errors.append(error(design, x, z=seen.intensities))
        bounds.append(YARDSTICKS["cramer_rao"](design, x, seen.variance))
    assert 0.85 < np.linalg.norm(errors) / np.linalg.norm(bounds) < 1.15


def test_the_yardsticks_agree_with_the_same_design_as_a_matrix():
    design = tasks.design_masks((4, 5), 3, 8 / 3, mask="octanary", rng=0)
    dense, x = Design.from_arrays(design.vectors, design.edges), tasks.draw_signal(design, rng=0)
    field = forward(design, x) + np.random.default_rng(0).normal(size=design.N)
    for oracle in YARDSTICKS["oracle_vertices"], YARDSTICKS["oracle_all"]:
        assert np.allclose(oracle(design, x, field).x, oracle(dense, x, field).x)
    bound = YARDSTICKS["cramer_rao"]
    for signal, variance in (x, 1.0), (x, 4.0), (x[::-1].copy(), 4.0):
        fresh = Design(dense.frame, dense.edges)
        assert bound(design, signal, variance) == pytest.approx(bound(fresh, signal, variance))


def test_the_oracles_leave_dark_entries_at_zero():
    masks = tasks.design_masks(30, 3, 0, mask="octanary", rng=0).masks * (np.arange(30) > 4)
    design = Design.from_masks(masks)
    x = tasks.draw_signal(design, rng=0)
    found = YARDSTICKS["oracle_all"](design, x, forward(design, x)).x
    assert np.allclose(found, x * (np.arange(30) > 4))


@pytest.mark.parametrize("spread", [1, 1e4])
def test_least_squares_on_masks_is_numpys(spread, no_matrix):
    rng = np.random.default_rng(0)
    masks = rng.normal(size=(3, 60, 2)) @ [1, 1j] * np.geomspace(1, spread, 60)
    F = np.vstack([np.fft.fft(np.diag(mask), axis=0, norm="ortho") for mask in masks])
    values = rng.normal(size=(180, 2)) @ [1, 1j]
    for weights in np.ones(180), np.repeat([1.0, 2, 5], 60), (rng.random(180) > 0.1) * 1.0:
        roots = np.sqrt(weights)
        expected = np.linalg.lstsq(F * roots[:, None], values * roots)[0]
        assert np.allclose(least_squares(MaskFrame(masks), values, weights), expected, atol=1e-10)


def test_an_image_takes_little_more_memory_than_its_patterns(no_matrix):
    small, design = (tasks.design_masks((side, side), rng=0) for side in (8, 256))
    tasks.retrieve(small, small.measure(np.arange(64)))  # So that loading kernels is not counted.
    x = tasks.draw_signal(design, rng=0)
    patterns = design.patterns(design.measure(x))
    tracemalloc.start()
    try:
        estimate = tasks.retrieve(design, design.readings(patterns))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert tasks.relative_error(estimate.x, x) < 1e-11
    assert peak < 5 * patterns.nbytes


def test_refined_leaves_no_vortex_in_a_large_dim_image():
    design = tasks.design_masks((64, 64), rng=0)
    x = tasks.draw_signal(design, rng=0)
    z = tasks.noisy_intensities(design, x, 0.3, noise="poisson", rng=0)  # 11 photons a pixel.
    assert error(design, x, z=z) < 0.3  # A fit from the true signal ends at 0.2.


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_meets_masks_as_it_meets_their_matrix(solver):
    design = tasks.design_masks((3, 4), 4, 4, mask="quaternary", rng=0)
    x = tasks.draw_signal(design, rng=0)
    matrix = Design.from_arrays(design.vectors, design.edges)
    assert error(design, x, solver, **seeded(solver)) < 1e-5 + 3 * error(
        matrix, x, solver, **seeded(solver)
    )


def seeded(solver):
    return {"rng": np.random.default_rng(0)} if SOLVERS[solver].random else {}


def test_retrieve_finds_what_a_labs_masks_let_through():
    rng = np.random.default_rng(0)
    masks, x = rng.random((8, 10, 12)) < 0.5, rng.normal(size=(10, 12, 2)) @ [1, 1j]
    masks[:, :, 9:] = False
    patterns = np.fft.fftshift(abs(np.fft.fft2(masks * x, norm="ortho")) ** 2, axes=(1, 2))
    with pytest.warns(tasks.RetrievalWarning):
        found = tasks.retrieve(Design.from_masks(masks, centered=True), patterns).x
    assert tasks.relative_error(found, (x * masks.any(axis=0)).ravel()) < 1e-9
