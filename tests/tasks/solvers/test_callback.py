"""What every iterative solver promises of its `callback`."""

import functools

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import tasks
from tasks.solvers import SOLVERS
from tasks.steps.progress import StepObserver, listening
from tests import dense
from tests.tasks import faults
from tests.tasks.solvers.instances import draw, matrix

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore::tasks.RetrievalWarning"),
]

ITERATIVE = [name for name in SOLVERS if not name.startswith("procedure")]
#: These share out `max_iterations` among several fits, and may return an earlier fit's result.
STAGED = ["refined", "message_passing"]
every_iterative = pytest.mark.parametrize("solver", ITERATIVE)
#: The signals are this long, so that an estimate in the solver's own units would show.
LENGTH = 1000


class CountingOperator(LinearOperator):
    """A matrix that counts its products. It has one column of zeros, so one entry is dark."""

    def __init__(self):
        super().__init__(complex, (64, 7))
        self.matrix = faults.gaussian(np.random.default_rng(0), 64, 7) * (np.arange(7) != 2)
        self.products = 0

    def _matvec(self, x):
        self.products += 1
        return self.matrix @ x

    def _rmatvec(self, y):
        self.products += 1
        return self.matrix.conj().T @ y


def uneven_masks():
    masks = faults.gaussian(np.random.default_rng(0), 8, 3, 4) * [1, 2, 3, 4]
    masks[:, 0, 0] = 0
    return tasks.Design.from_masks(masks)


DESIGNS = {
    "matrix": lambda: draw(8, 4, 6).design,
    "masks": uneven_masks,
    "operator": lambda: tasks.Design.from_operator(CountingOperator()),
}


def noisy(design):
    x = tasks.draw_signal(design, rng=1)
    return LENGTH**2 * tasks.noisy_intensities(design, x, 0.05, noise="field", rng=2)


def assert_same(x, expected):
    assert np.linalg.norm(x - expected) <= 1e-12 * np.linalg.norm(expected)


def recorded(design, z, solver="refined", **settings):
    """The estimate and its steps, after checking all that holds for any callback."""
    steps = []

    def record_and_spoil(x):
        assert (x.shape, x.dtype) == ((design.M,), np.complex128)
        steps.append(x.copy())
        design.measure(x)
        x[:] = np.nan

    estimate = tasks.retrieve(design, z, solver, callback=record_and_spoil, **settings)
    plain = tasks.retrieve(design, z, solver, **settings)
    assert np.array_equal(estimate.x, plain.x)
    assert (estimate.iterations, estimate.converged) == (plain.iterations, plain.converged)
    assert_same(steps[-1], estimate.x)
    return estimate, steps


@every_iterative
@pytest.mark.parametrize("kind", DESIGNS)
def test_each_step_is_reported_once_and_nothing_changes(solver, kind):
    design = DESIGNS[kind]()
    estimate, steps = recorded(design, noisy(design), solver, max_iterations=70)
    assert estimate.iterations > 1
    assert len(steps) - estimate.iterations in ((0, 1) if solver in STAGED else (0,))
    if solver in STAGED:  # A last call would hide steps that were in the wrong units.
        assert tasks.relative_error(steps[-2], estimate.x) < 0.1


@pytest.mark.parametrize("solver", [name for name in ITERATIVE if name not in STAGED])
@pytest.mark.parametrize("kind", ["matrix", "masks"])
def test_the_kth_estimate_is_the_result_of_k_iterations(solver, kind):
    design = DESIGNS[kind]()
    z = noisy(design)
    steps = []
    tasks.retrieve(design, z, solver, max_iterations=9, tolerance=0, callback=steps.append)
    for k in (1, 2, 8):
        short = tasks.retrieve(design, z, solver, max_iterations=k, tolerance=0)
        assert_same(steps[k - 1], short.x)


@pytest.mark.parametrize("solver", ["phaselamp", "phaselift"])
def test_a_step_of_a_later_round_is_the_result_of_that_many_iterations(solver):
    design = draw(8, 4, 0).design
    solve = functools.partial(SOLVERS[solver], design, noisy(design), tolerance=0)
    steps = []
    solve(max_iterations=90, callback=steps.append)
    for k in (66, 85):
        assert_same(steps[k - 1], solve(max_iterations=k).x)


def test_the_steps_of_alternating_projections_are_those_of_the_dense_formula():
    design = DESIGNS["matrix"]()
    A, z = matrix(design), noisy(design)
    _, steps = recorded(design, z, "alternating_projections")
    inverse = np.linalg.pinv(A)
    x = inverse @ np.sqrt(z)
    for step in steps[:10]:
        x = inverse @ (np.sqrt(z) * np.exp(1j * np.angle(A @ x)))
        assert dense.relative_error(step, x) < 1e-9


def test_a_compiled_descent_in_single_precision_goes_on_as_if_it_had_not_paused():
    instance = draw(64, 8, 0)
    assert instance.design.frame.kernel_operands(single=True) is not None
    estimate, steps = recorded(instance.design, instance.clean)
    assert len(steps) == estimate.iterations
    assert tasks.relative_error(steps[-1], instance.signal) < 1e-10


@pytest.mark.parametrize("solver", STAGED)
@pytest.mark.parametrize("max_iterations", [1, 2, 3])
def test_the_last_call_gives_the_result_when_an_earlier_fit_is_kept(solver, max_iterations):
    for trial in range(4):
        design = draw(8, 2, 2, trial).design
        estimate, steps = recorded(design, noisy(design), solver, max_iterations=max_iterations)
        assert len(steps) - estimate.iterations in (0, 1)


def test_a_solve_of_no_steps_makes_one_call():
    instance = draw(8, 4, 8)
    estimate, steps = recorded(instance.design, instance.clean)
    assert (estimate.iterations, len(steps)) == (0, 1)


@pytest.mark.parametrize("name", ["mixture", "mixture, 8 masks", "condition 1,000"])
def test_mending_reports_its_steps_in_the_signals_own_units(name):
    case = faults.CASES[name](np.random.default_rng(0))
    estimate, steps = recorded(case.design, case.z)
    assert "starts" in estimate.extras
    assert len(steps) >= estimate.iterations
    assert tasks.relative_error(steps[-2], case.x) < 0.1


def test_the_steps_towards_a_real_signal_are_real():
    design = DESIGNS["matrix"]()
    x = tasks.draw_signal(design, rng=1).real
    z = tasks.noisy_intensities(design, x, 0.02, rng=2)
    z[5] = 1000
    estimate, steps = recorded(design, z, real=True)
    assert 5 in estimate.extras["left_out"]
    assert not np.imag(steps).any()


@every_iterative
def test_senseless_readings_are_declined_or_answered_as_without_a_callback(solver):
    design = draw(3, 3, 2).design

    def answer(z, callback):
        try:
            return SOLVERS[solver](design, z, max_iterations=30, callback=callback).x.tolist()
        except tasks.Unrecoverable as reason:
            return str(reason)

    last = np.eye(1, design.N, design.N - 1)[0]
    for z in (last, 1.001 * last - 1, np.random.default_rng(0).standard_normal(design.N)):
        steps = []
        assert answer(z, steps.append) == answer(z, None)
        assert np.isfinite(steps).all()


@every_iterative
@pytest.mark.parametrize("kind", [KeyboardInterrupt, StopIteration, tasks.Unrecoverable])
def test_an_exception_in_the_callback_ends_the_solve(solver, kind):
    design = DESIGNS["matrix"]()
    exception, steps = kind("enough"), []

    def stop_at_the_second(x):
        steps.append(x)
        if len(steps) == 2:
            raise exception

    with pytest.raises(kind) as caught:
        tasks.retrieve(design, noisy(design), solver, callback=stop_at_the_second)
    assert caught.value is exception
    assert len(steps) == 2


@pytest.mark.parametrize("kind", [StopIteration, tasks.Unrecoverable])
def test_a_search_does_not_take_the_callbacks_exception_for_a_failed_start(kind):
    design = DESIGNS["matrix"]()
    z = noisy(design)
    z[5] = 1000 * z.max()
    exception, stages, raised = kind("enough"), [], []

    def stop_when_mending(x):
        if "mending faulty readings" in stages:
            raised.append(x)
            raise exception

    with listening(stages.append), pytest.raises(kind) as caught:
        tasks.retrieve(design, z, callback=stop_when_mending)
    assert caught.value is exception
    assert len(raised) == 1


@pytest.mark.parametrize("solver", ["refined", "raar", "phasemax", "phaselamp"])
def test_an_observer_is_told_as_the_solver_runs_and_pays_for_no_estimate_that_it_skips(solver):
    class Skipping(StepObserver):
        def observe(self, make_estimate):
            products_at_steps.append(operator.products)

    products_at_steps, totals = [], []
    for callback in (None, Skipping()):
        operator = CountingOperator()
        design = tasks.Design.from_operator(operator)
        tasks.retrieve(design, noisy(design), solver, max_iterations=20, callback=callback)
        totals.append(operator.products)
    assert totals[0] == totals[1]
    assert (np.diff(products_at_steps[:5]) > 0).tolist() == [True] * 4
