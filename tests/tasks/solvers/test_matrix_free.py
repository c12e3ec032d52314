"""The iterative solvers on masks and operators, whose matrix they must not ask for."""

import numpy as np
import pytest
import scipy.sparse.linalg

import tasks
from tasks.frames import protocol
from tasks.seeds import complex_normal
from tasks.solvers import SOLVERS

DENSE = ["kaczmarz", "phaselift"]
pytestmark = pytest.mark.filterwarnings("ignore::tasks.RetrievalWarning")

ITERATIVE = [name for name in SOLVERS if not name.startswith(("procedure", "refined"))]


def with_holes():
    """Masks that each block half of the light, and all of it on the first row."""
    rng = np.random.default_rng(0)
    masks = 1j ** rng.integers(4, size=(14, 6, 7)) * (rng.random((14, 6, 7)) < 0.5)
    masks[:, 0] = 0
    return tasks.Design.from_masks(masks)


def operator():
    """Masks behind a blur, so that the Gram matrix is not diagonal."""
    rng = np.random.default_rng(0)
    masks = complex_normal(rng, 9 * 40, 1).reshape(9, 40)
    blur = np.array([1, 0.3j])

    def forward(x):
        return np.fft.fft(masks * (blur[0] * x + blur[1] * np.roll(x, 1))).ravel()

    def adjoint(y):
        x = (masks.conj() * np.fft.ifft(y.reshape(9, 40), norm="forward")).sum(axis=0)
        return blur[0].conj() * x + blur[1].conj() * np.roll(x, -1)

    A = scipy.sparse.linalg.LinearOperator((9 * 40, 40), forward, adjoint, dtype=complex)
    return tasks.Design.from_operator(A)


DESIGNS = {
    "polarized": lambda: tasks.design_masks((5, 8), r=2, c=4, rng=0),
    "octanary": lambda: tasks.design_masks(47, r=9, c=0, mask="octanary", rng=0),
    "holes": with_holes,
    "operator": operator,
}
LEFT_OUT = [
    ("polarized", "alternating_projections_vertices"),  # Two patterns are too few.
    ("operator", "alternating_projections_vertices"),  # With no edges it is the other one.
]


@pytest.mark.parametrize(
    ("kind", "solver"),
    [(kind, solver) for kind in DESIGNS for solver in ITERATIVE if (kind, solver) not in LEFT_OUT],
)
def test_exact_readings_give_the_signal_where_it_is_lit(kind, solver, monkeypatch):
    design = DESIGNS[kind]()
    x = complex_normal(np.random.default_rng(1), design.M, 1)
    z = design.measure(x)
    monkeypatch.setattr(protocol, "_MAX_GRAM_M", 0)  # As for a large operator.
    if solver not in DENSE and kind != "operator":
        monkeypatch.setattr(type(design.frame), "rows", None)
    estimate = tasks.retrieve(design, z, solver, tolerance=1e-9, max_iterations=2000)
    lit = np.ones(design.M) if design.frame.dark is None else ~design.frame.dark
    assert tasks.relative_error(estimate.x, x * lit) < 1e-6


@pytest.mark.parametrize("solver", ITERATIVE)
def test_an_image_is_solved_by_fft_or_refused_with_the_limit(solver, monkeypatch):
    design = tasks.design_masks((64, 64), r=5, c=0, rng=0)
    z = design.measure(tasks.draw_signal(design, rng=1))
    monkeypatch.setattr(type(design.frame), "rows", None)
    if solver in DENSE:
        with pytest.raises(ValueError, match=rf"{solver} .* must be at most \d.* Use refined"):
            SOLVERS[solver](design, z)
    else:
        assert SOLVERS[solver](design, z, max_iterations=2).x.shape == (64 * 64,)
