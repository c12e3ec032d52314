"""What every registered solver promises."""

import subprocess
import sys

import numpy as np
import pytest

import tasks
from tasks.parts.settings import REQUIRED, settings_of
from tasks.solvers import SOLVERS
from tests.tasks.solvers.instances import draw, errors, squared_cosine

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

FITS = [name for name in SOLVERS if not name.startswith(("procedure", "alternating"))]
every_solver = pytest.mark.parametrize("solver", SOLVERS)
every_fit = pytest.mark.parametrize("solver", FITS)


def brief(solver):
    """Settings that cut a hopeless run short."""
    return {"max_iterations": 80} if solver in FITS else {}


def answer(design, z, solver, **settings):
    """The estimate, or None where the solver declines."""
    try:
        return SOLVERS[solver](design, z, **settings).x
    except tasks.Unrecoverable:
        return None


@every_solver
@pytest.mark.parametrize(
    ("noise", "sigma"),
    [("field", 0), ("field", 0.2), ("intensity_relative", 0.3), ("poisson", 0.3), ("erasure", 0.1)],
)
def test_scaling_the_intensities_scales_the_estimate(solver, noise, sigma):
    instance = draw(12, 4, 8)
    z = instance.observe(noise, sigma).intensities
    plain = SOLVERS[solver](instance.design, z).x
    # A power of two changes no rounding. Any other factor does, and an iteration on noisy readings
    # can amplify that until it ends elsewhere within the noise.
    for factor in (2.0**-20, 2.0**20):
        scaled = SOLVERS[solver](instance.design, z * factor**2).x
        assert tasks.relative_error(scaled / factor, plain) < 1e-12


@every_fit
@pytest.mark.parametrize("factor", [2.0**-20, 2.0**20], ids=["short", "long"])
def test_the_length_of_the_vectors_does_not_matter(solver, factor):
    instance = draw(12, 4, 8)
    design = tasks.Design.from_arrays(instance.design.vectors * factor, instance.design.edges)
    z = instance.observe("field", 0.1).intensities
    plain = SOLVERS[solver](instance.design, z).x
    scaled = SOLVERS[solver](design, z).x * factor
    assert tasks.relative_error(plain, instance.signal) < 0.2
    assert tasks.relative_error(scaled, plain) < 1e-12  # A power of two changes no rounding.


@every_solver
def test_a_second_run_gives_the_same_bits_and_the_readings_are_untouched(solver):
    instance = draw(12, 3, 8)
    z = instance.observe("intensity_relative", 0.3).intensities
    z.flags.writeable = False
    first, second = (SOLVERS[solver](instance.design, z).x for _ in range(2))
    assert np.array_equal(first, second)


@every_solver
@pytest.mark.parametrize(
    ("M", "r", "c", "frame"),
    [
        (1, 1, 0, "gaussian"),
        (1, 3, 2, "gaussian"),
        (2, 1, 2, "dft"),
        (6, 1, 0, "gaussian"),
        (6, 5, 0, "dft"),
        (6, 3, 8, "gaussian"),
    ],
)
def test_senseless_readings_give_a_finite_answer_or_none(solver, M, r, c, frame):
    instance = draw(M, r, c, frame=frame)
    N, clean = instance.design.N, instance.clean
    last = np.eye(1, N, N - 1)[0]
    noise = np.random.default_rng(0).standard_normal(N)
    # A design may be too poor for a solver, so even its clean readings can be declined.
    for z in (clean, 0 * clean, -clean, np.ones(N), last, 1.001 * last - 1, noise):
        x = answer(instance.design, z, solver, **brief(solver))
        assert x is None or (x.shape == (M,) and np.isfinite(x).all())


@every_solver
@pytest.mark.parametrize(("M", "r", "c"), [(1, 3, 2), (6, 3, 8)])
def test_clean_readings_of_a_connected_design_are_never_declined(solver, M, r, c):
    instance = draw(M, r, c, graph="regular")
    x = SOLVERS[solver](instance.design, instance.clean, **brief(solver)).x
    assert x.shape == (M,)
    assert np.isfinite(x).all()
    assert x.any()


@every_solver
def test_all_zero_readings_give_no_made_up_signal(solver):
    design = draw(8, 3, 8).design
    x = answer(design, np.zeros(design.N), solver)
    assert x is None if solver in FITS else x is None or not x.any()


@every_solver
@pytest.mark.parametrize("c", [0, 3])
def test_fewer_vertices_than_dimensions_are_declined(solver, c):
    instance = draw(8, 0.5, c)
    with pytest.raises(tasks.Unrecoverable):
        tasks.retrieve(instance.design, instance.clean, solver)


@every_solver
def test_none_beats_the_bayes_optimal_limit(solver):
    # At N/M = 1.5 that is a mean squared error of 0.731, whatever the estimate is scaled by. At
    # this M, a mean of ten is uncertain by 0.03.
    instances = [draw(96, 1.5, 0, trial) for trial in range(3 if solver == "phaselift" else 10)]
    found = [
        (answer(one.design, one.clean, solver, **brief(solver)), one.signal) for one in instances
    ]
    squared = np.array([1 if x is None else 1 - squared_cosine(x, truth) for x, truth in found])
    assert squared.mean() > 0.731 - 0.1
    assert squared.min() > 0.3


@every_fit
@pytest.mark.parametrize(("noise", "sigma"), [("poisson", 1.4), ("erasure", 0.3)])
def test_many_readings_of_zero_do_not_shrink_the_estimate_away(solver, noise, sigma):
    assert errors(solver, 32, 3, 8, 3, noise, sigma).max() < 0.7


@every_fit
@pytest.mark.parametrize(
    ("r", "c", "frame"), [(10, 0, "gaussian"), (3, 8, "gaussian"), (3, 8, "dft")]
)
def test_exact_readings_give_the_signal(solver, r, c, frame):
    assert errors(solver, 16, r, c, trials=3, frame=frame).max() < 1e-7


@every_fit
def test_a_vertex_vector_of_zero_does_no_harm(solver):
    instance = draw(8, 5, 8)
    vectors = instance.design.vectors
    vectors[:, 0] = 0
    design = tasks.Design.from_arrays(vectors, instance.design.edges)
    estimate = SOLVERS[solver](design, design.measure(instance.signal))
    assert tasks.relative_error(estimate.x, instance.signal) < 1e-7


@every_fit
def test_negative_readings_leave_the_error_in_step_with_the_noise(solver):
    for sigma in (0.02, 0.2):
        assert draw(16, 3, 8).observe("intensity_relative", sigma).intensities.min() < 0
        assert np.median(errors(solver, 16, 3, 8, 5, "intensity_relative", sigma)) < sigma


@every_fit
def test_max_iterations_and_tolerance_mean_the_same_to_each(solver):
    instance = draw(16, 10, 0)

    def run(**settings):
        estimate = SOLVERS[solver](instance.design, instance.clean, **settings)
        return estimate.iterations, tasks.relative_error(estimate.x, instance.signal)

    assert [run(max_iterations=limit)[0] for limit in (1, 7)] == [1, 7]
    short, whole = (
        SOLVERS[solver](instance.design, instance.clean, max_iterations=k) for k in (3, 5000)
    )
    assert (short.converged, whole.converged) == (False, True)
    (few, rough), (many, fine) = run(tolerance=1e-4), run(tolerance=1e-10)
    assert few < many
    assert fine < 1e-8 < rough < 1e-2


def test_settings_have_defaults_and_a_shared_name_has_one_type_and_range():
    seen = {}
    for function in SOLVERS.values():
        for name, setting in settings_of(function).items():
            assert setting.default not in (None, REQUIRED)
            assert setting.checked(setting.default) == setting.default
            shape = setting.kind, setting.between, setting.choices
            assert setting.kind is not None
            assert seen.setdefault(name, shape) == shape


def test_importing_the_solvers_loads_nothing_heavy():
    script = "import sys, tasks.solvers; print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    loaded = set(run.stdout.split())
    assert "tasks.solvers.phaselift" in loaded
    assert not loaded & {"numba", "scipy.linalg", "scipy.sparse", "scipy.fft", "scipy.special"}
