import numpy as np
import pytest

import tasks
from tasks.solvers import SOLVERS
from tasks.trial import Recipe

pytestmark = pytest.mark.filterwarnings("ignore::tasks.RetrievalWarning")

INSTANCE = Recipe(16, 3, 8).draw(0, 0)
DESIGN, Z = INSTANCE.design, INSTANCE.clean
PAPERS = ["procedure_a", "procedure_b", "alternating_projections"]


def changed(value):
    z = Z.copy()
    z[7] = value
    return z


@pytest.mark.parametrize(
    ("z", "fault"),
    [
        (Z[:-1], f"length N = {DESIGN.N}"),
        (Z[: DESIGN.n], "48 vertices, then three for each"),
        (Z[:, None], "shape"),
        (1.0, r"shape \(\)"),
        ([], r"shape \(0,\)"),
        (changed(np.nan), "NaN or infinite.*index 7"),
        (changed(-np.inf), "NaN or infinite.*index 7"),
        (Z + 0j, "complex"),
        (Z.astype(str), "must hold numbers"),
        (None, "must hold numbers"),
        ([[1.0], [1.0, 2.0]], "ragged"),
        (np.ma.masked_array(Z, True), "all masked"),
    ],
)
def test_bad_intensities_are_named(z, fault):
    with pytest.raises(ValueError, match=f"intensities.*{fault}"):
        tasks.retrieve(DESIGN, z)


@pytest.mark.parametrize(
    ("solver", "settings", "fault"),
    [
        ("procedur_b", {}, 'Did you mean "procedure_b"'),
        (None, {}, "solver must be a name or a function"),
        ("oracle_all", {}, "needs the true signal"),
        ("procedure_b", {"alfa": 0.9}, 'no setting "alfa". Did you mean "alpha"'),
        ("procedure_b", {"rng": 1}, 'no setting "rng"'),
        ("procedure_b", {"alpha": 1.5}, "alpha must be from 0 to 1"),
        ("procedure_b", {"tau": np.nan}, "tau must be a number"),
        ("procedure_b", {"kappa": "1"}, "kappa must be a number"),
        ("procedure_b", {"kappa": True}, "kappa must be a number"),
        ("alternating_projections", {"max_iterations": 0}, "at least 1"),
        ("alternating_projections", {"max_iterations": 2.5}, "whole number"),
        (lambda design, z: None, {}, "returned None"),
        (lambda design, z: z, {}, "length M = 16"),
        (lambda design, z: tasks.Estimate(np.full(16, np.nan)), {}, "NaN"),
    ],
)
def test_bad_solvers_and_settings_are_named(solver, settings, fault):
    with pytest.raises(ValueError, match=fault):
        tasks.retrieve(DESIGN, Z, solver, **settings)


def test_a_matrix_is_not_a_design():
    with pytest.raises(ValueError, match="from_arrays"):
        tasks.retrieve(DESIGN.vectors, Z)


@pytest.mark.parametrize("solver", PAPERS)
def test_intensities_come_in_any_real_form(solver):
    counts = np.round(3000 * Z)
    expected = tasks.retrieve(DESIGN, counts, solver).x
    strided = np.repeat(counts, 2)[::2]
    for z in (counts.tolist(), counts.astype(np.uint16), counts.astype(">f4"), strided):
        np.testing.assert_array_equal(tasks.retrieve(DESIGN, z, solver).x, expected)


@pytest.mark.parametrize("solver", SOLVERS)
def test_negative_intensities_are_ordinary_and_nothing_is_overwritten(solver):
    z = INSTANCE.observe("intensity_relative", 0.2).intensities
    z.flags.writeable = False
    assert z[: DESIGN.n].min() < 0
    assert np.isfinite(tasks.retrieve(DESIGN, z, solver).x).all()


@pytest.mark.parametrize("solver", PAPERS)
@pytest.mark.parametrize("noise", ["intensity_relative", "poisson", "erasure"])
def test_scaling_the_intensities_only_scales_the_estimate(solver, noise):
    recipe = Recipe(48, 3, 8)
    for instance in (recipe.draw(0, trial) for trial in range(15)):
        z = instance.observe(noise, 0.4).intensities
        plain = SOLVERS[solver](instance.design, z)
        for factor in (1e-12, 1e12):
            scaled = SOLVERS[solver](instance.design, factor * z)
            assert tasks.relative_error(scaled.x / factor**0.5, plain.x) < 1e-8
            assert scaled.vertices_used == plain.vertices_used
            assert scaled.iterations == plain.iterations


@pytest.mark.parametrize(
    ("design", "z", "solver", "settings"),
    [
        (DESIGN, 0 * Z, "procedure_a", {}),
        (DESIGN, 0 * Z, "procedure_b", {}),
        (DESIGN, -Z, "procedure_a", {}),
        (DESIGN, np.ones(DESIGN.N), "procedure_b", {}),
        (DESIGN, Z, "procedure_b", {"alpha": 0}),
        (DESIGN, Z, "procedure_b", {"tau": 2}),
        (DESIGN, Z, "procedure_b", {"kappa": 0.3}),
        *((tasks.draw_design(8, 3, 0, rng=0), np.ones(24), solver, {}) for solver in PAPERS[:2]),
        *((tasks.draw_design(8, 0.5, 0, rng=0), np.ones(4), solver, {}) for solver in PAPERS),
    ],
)
def test_solvers_decline_what_they_cannot_determine(design, z, solver, settings):
    with pytest.raises(tasks.Unrecoverable):
        tasks.retrieve(design, z, solver, **settings)


@pytest.mark.parametrize("solver", PAPERS)
@pytest.mark.parametrize("edges", [[], [(1, 0)]])
def test_a_signal_of_one_dimension(solver, edges):
    design = tasks.Design.from_arrays([[2j, 1]], edges)
    x = tasks.retrieve(design, design.measure([3 - 4j]), solver).x
    assert abs(x[0]) == pytest.approx(5)


def test_a_users_solver_gets_its_settings_a_generator_and_a_copy():
    def solver(design, intensities, *, level, rng):
        intensities[:] = 0
        return level + rng.random(design.M)

    z = Z.copy()
    first, second = (tasks.retrieve(DESIGN, z, solver, level=5).x for _ in range(2))
    assert first.real.min() > 5 and np.array_equal(first, second) and np.array_equal(z, Z)


def test_the_relative_error_ignores_global_phase_at_any_scale():
    x = INSTANCE.signal
    off = np.roll(x, 1) - x * np.vdot(x, np.roll(x, 1)) / np.vdot(x, x)
    off *= 1e-11 * np.linalg.norm(x) / np.linalg.norm(off)
    for scale in (1e-200, 1, 1e200):
        found = tasks.relative_error(scale * np.exp(2j) * (x + off), scale * x)
        assert found == pytest.approx(1e-11, rel=1e-3)
    assert tasks.relative_error(0 * x, x) == 1
    assert tasks.relative_error(x.conj(), x) > 0.5


@pytest.mark.parametrize(
    ("estimate", "signal", "fault"),
    [([1, 2], [[1], [2]], "shape"), ([1], [0], "zero"), ([np.nan], [1], "NaN")],
)
def test_an_error_that_does_not_exist_is_refused(estimate, signal, fault):
    with pytest.raises(ValueError, match=fault):
        tasks.relative_error(estimate, signal)


def test_a_flat_estimate_is_scored_against_an_image():
    image = INSTANCE.signal.reshape(2, 8)
    assert tasks.relative_error(1j * INSTANCE.signal, image) < 1e-15


@pytest.mark.parametrize("dtype", [np.uint8, np.int8, np.int16, np.uint64, ">u2", np.float16])
def test_patterns_of_any_type_give_what_flat_floats_do(dtype):
    design = tasks.design_masks((4, 5), 2, 6, rng=0)
    z = design.measure(tasks.draw_signal(design, rng=1))
    counts = np.round(127 * z / z.max())
    expected = tasks.retrieve(design, counts).x
    found = tasks.retrieve(design, design.patterns(counts).astype(dtype)).x
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("hidden", [np.nan, 1e9, 0])
def test_masked_readings_are_missing_whatever_they_hold(hidden):
    design = tasks.design_masks((4, 5), 2, 6, rng=0)
    x = tasks.draw_signal(design, rng=1)
    patterns = design.patterns(design.measure(x))
    bad = np.random.default_rng(2).random(patterns.shape) < 0.25
    masked = np.ma.masked_array(np.where(bad, hidden, patterns), bad)
    for given in (masked, list(masked), design.readings(masked)):
        estimate = tasks.retrieve(design, given)
        assert tasks.relative_error(estimate.x, x) < 1e-9
        assert (estimate.extras["missing"], estimate.extras["outliers"]) == (bad.sum(), 0)


@pytest.mark.parametrize("solver", ["procedure_b", lambda design, z: np.ones(16)])
def test_other_solvers_refuse_missing_readings(solver):
    with pytest.raises(ValueError, match=r"1 masked entries.*cannot leave readings out.*refined"):
        tasks.retrieve(DESIGN, np.ma.masked_equal(Z, Z[3]), solver)
    assert tasks.retrieve(DESIGN, np.ma.masked_array(Z), solver).misfit is not None


def plain_solver(design, intensities):
    return INSTANCE.signal.copy()


@pytest.mark.parametrize("solver", ["procedure_a", SOLVERS["procedure_b"], plain_solver])
def test_a_solver_without_a_callback_gives_it_a_copy_of_the_result(solver):
    steps = []
    estimate = tasks.retrieve(DESIGN, Z, solver, callback=steps.append)
    assert np.array_equal(steps, [estimate.x])
    assert not np.shares_memory(steps[0], estimate.x)
    assert np.array_equal(tasks.retrieve(DESIGN, Z, solver, callback=None).x, estimate.x)


@pytest.mark.parametrize("solver", ["refined", "procedure_a", plain_solver])
def test_a_callback_that_is_no_function_is_refused(solver):
    with pytest.raises(ValueError, match=r"callback must be a function.*not \[\]"):
        tasks.retrieve(DESIGN, Z, solver, callback=[])


def test_a_users_solver_makes_its_own_calls_and_may_count_on_a_callback():
    def solve(design, intensities, *, callback):
        for share in (0.25, 0.5):
            callback(share * INSTANCE.signal)
        return INSTANCE.signal

    steps = []
    tasks.retrieve(DESIGN, Z, solve, callback=steps.append)
    assert np.array_equal(steps, [INSTANCE.signal / 4, INSTANCE.signal / 2])
    for settings in ({}, {"callback": None}):
        assert np.array_equal(tasks.retrieve(DESIGN, Z, solve, **settings).x, INSTANCE.signal)


@pytest.mark.parametrize("settings", [{}, {"callback": "loud"}, {"callback": None}])
def test_a_users_setting_called_callback_arrives_as_it_was_given(settings):
    received = []

    def named(design, intensities, *, callback="quiet"):
        received.append(callback)
        return INSTANCE.signal

    def unnamed(design, intensities, **options):
        received.append(options)
        return INSTANCE.signal

    for solver in (named, unnamed):
        tasks.retrieve(DESIGN, Z, solver, **settings)
    assert received == [settings.get("callback", "quiet"), settings]
