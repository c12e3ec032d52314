"""Each way to solve with the Gram matrix, against the dense one."""

import numpy as np
import pytest

import tasks
from tasks.frames import matrix as matrix_frames
from tasks.frames import protocol
from tasks.seeds import complex_normal
from tasks.steps.linalg.gram import WeightedOperator
from tests.tasks.solvers.instances import draw, matrix

DESIGNS = {
    "stored": lambda: draw(60, 3, 4).design,
    "dft": lambda: draw(60, 3, 4, frame="dft").design,
    "masks": lambda: tasks.design_masks((6, 10), r=2, c=3, mask="octanary", rng=0),
}


@pytest.mark.parametrize("decomposed", [True, False])
@pytest.mark.parametrize("kind", DESIGNS)
def test_solves_and_traces_match_the_matrix(kind, decomposed, monkeypatch):
    if not decomposed:
        monkeypatch.setattr(matrix_frames, "_MAX_GRAM_M", 0)
        monkeypatch.setattr(protocol, "_MAX_GRAM_M", 0)
    operator = WeightedOperator.balanced(DESIGNS[kind]())
    B = operator.scales[:, None] * matrix(operator.design)
    shifted = B.conj().T @ B + 2 * np.eye(60)
    right, x = complex_normal(np.random.default_rng(0), 60, 1), np.zeros(60, complex)
    for _ in range(1 if decomposed else 6):
        x = operator.gram.solve(right, 2.0, x)
    np.testing.assert_allclose(x, np.linalg.solve(shifted, right), atol=1e-10)
    values, counts = operator.gram.spectrum
    trace = np.trace(np.linalg.inv(shifted)).real
    assert counts @ (1 / (values + 2)) == pytest.approx(trace, rel=1e-9 if decomposed else 0.15)


def test_a_direction_that_no_vector_sees_is_left_at_zero():
    rng = np.random.default_rng(0)
    A = complex_normal(rng, 100, 1).reshape(20, 5) @ complex_normal(rng, 40, 1).reshape(5, 8)
    y = complex_normal(rng, 20, 1)
    x = WeightedOperator.plain(tasks.Design.from_operator(A)).nearest(y, np.ones(8, complex))
    np.testing.assert_allclose(x, np.linalg.pinv(A, 1e-10) @ y, atol=1e-10)
