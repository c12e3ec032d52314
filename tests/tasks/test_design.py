import numpy as np
import pytest

import tasks
from tasks import kernels
from tasks.design import vertex_weights
from tasks.frames.fourier import FourierFrame
from tasks.frames.matrix import MatrixFrame
from tests import dense

VECTORS = dense.gaussian(np.random.default_rng(0), 3, 5)


@pytest.fixture(params=[("gaussian", 4), ("dft", 4), ("gaussian", 0)], ids=str)
def design(request):
    frame, c = request.param
    return tasks.draw_design(7, 2.5, c, frame=frame, rng=1)


def test_measurements_follow_the_papers_order_and_inner_product():
    edges, x = [(3, 1), (0, 4)], dense.gaussian(np.random.default_rng(1), 3)
    phis = [*VECTORS.T]
    phis += [VECTORS[:, i] + dense.ZETA**k * VECTORS[:, j] for i, j in edges for k in range(3)]
    design = tasks.Design.from_arrays(VECTORS, edges)
    assert (design.M, design.n, design.N) == (3, 5, 11)
    np.testing.assert_allclose(design.measure(x), [abs(np.vdot(phi, x)) ** 2 for phi in phis])
    np.testing.assert_array_equal(design.vectors, VECTORS)


def test_the_operator_and_its_adjoint_are_the_dense_matrix(design):
    A = dense.measurement_matrix(design.vectors, design.edges)
    np.testing.assert_allclose(design.operator @ np.eye(design.M), A, atol=1e-14)
    np.testing.assert_allclose(design.operator.H @ np.eye(design.N), A.conj().T, atol=1e-14)


def test_every_operator_has_its_adjoint(design):
    rng, frame, edges = np.random.default_rng(2), design.frame, design.edges
    for apply, adjoint, size in [
        (design.operator.matvec, design.operator.rmatvec, design.M),
        (frame.analyze, frame.synthesize, design.M),
        (lambda b: kernels.spread(b, edges), lambda y: kernels.gather(y, edges), design.n),
    ]:
        x = dense.gaussian(rng, size)
        y = dense.gaussian(rng, len(apply(x)))
        assert np.vdot(y, apply(x)) == pytest.approx(np.vdot(adjoint(y), x), abs=1e-13)


def test_the_sparse_factor_has_orthogonal_columns(design):
    b = dense.gaussian(np.random.default_rng(3), design.n)
    back = kernels.gather(kernels.spread(b, design.edges), design.edges)
    np.testing.assert_allclose(back, vertex_weights(design) * b)


@pytest.mark.parametrize(("frame", "M"), [("gaussian", 9), ("gaussian", 611), ("dft", 9)])
def test_the_normal_operator_is_analysis_then_synthesis(frame, M):
    rng = np.random.default_rng(4)
    F = tasks.draw_design(M, 3, 0, frame=frame, rng=rng).frame
    x, weights = dense.gaussian(rng, M), rng.random(3 * M)
    np.testing.assert_allclose(F.normal(x, weights), F.synthesize(weights * F.analyze(x)))


@pytest.mark.parametrize(("M", "n"), [(1, 1), (5, 5), (4, 13), (7, 20)])
def test_the_dft_frame_is_the_first_rows_of_the_dft_matrix(M, n):
    design = tasks.draw_design(M, n / M, 0, frame="dft")
    vectors = np.fft.fft(np.eye(n))[:M] / M**0.5
    np.testing.assert_allclose(design.vectors, vectors, atol=1e-14)
    products = design.frame._inner_products(np.arange(n))
    np.testing.assert_allclose(products, vectors.conj().T @ vectors, atol=1e-14)


def test_the_dft_frame_is_never_stored():
    design = tasks.draw_design(2**17, 2, 0, frame="dft")  # As a matrix, 550 GB.
    x = tasks.draw_signal(design, rng=0)
    assert design.measure(x).sum() == pytest.approx(2 * np.linalg.norm(x) ** 2)


def test_a_dft_frame_needs_as_many_vertices_as_dimensions():
    with pytest.raises(ValueError, match="n = 4 and M = 8"):
        tasks.draw_design(8, 0.5, 0, frame="dft")


@pytest.mark.parametrize("count", [0, 1, 4, 7])
def test_a_signal_orthogonal_to_chosen_vertices(count):
    rng = np.random.default_rng(5)
    chosen = np.sort(rng.permutation(24)[:count])
    for frame in (FourierFrame((24, 8)), MatrixFrame(dense.gaussian(rng, 24, 8))):
        x = frame.orthogonal_to(chosen)
        assert np.linalg.norm(x) == pytest.approx(1)
        np.testing.assert_allclose(frame.analyze(x)[chosen], 0, atol=1e-14)


def test_gaussian_entries_are_circular_with_variance_one_over_M():
    design = tasks.draw_design(400, 1, 0, rng=6)
    for values, within in [(design.vectors, 0.01), (tasks.draw_signal(design, rng=7), 0.2)]:
        assert 400 * np.mean(abs(values) ** 2) == pytest.approx(1, abs=within)
        assert abs(400 * np.mean(values**2)) < 1.5 * within


def test_a_design_keeps_its_own_copy():
    vectors, edges = np.asfortranarray(VECTORS.copy()), np.array([[0, 1]])
    design = tasks.Design.from_arrays(vectors, edges)
    np.testing.assert_array_equal(vectors, VECTORS)
    vectors[:], edges[:] = 0, 4
    np.testing.assert_array_equal(design.vectors, VECTORS)
    assert design.edges.tolist() == [[0, 1]]


@pytest.mark.parametrize(
    "edges",
    [[(0, 1), (4, 2)], np.array([[0.0, 1], [4, 2]]), np.array([[0, 4], [1, 2]], np.uint8).T],
)
def test_edges_come_in_any_whole_number_type(edges):
    design = tasks.Design.from_arrays(VECTORS.real.astype(np.float32), edges)
    assert design.edges.tolist() == [[0, 1], [4, 2]]
    assert design.measure([1, 2, 3]).shape == (11,)


@pytest.mark.parametrize(
    ("vectors", "fault"),
    [
        (VECTORS[0], r"shape \(5,\)"),
        (VECTORS[None], r"shape \(1, 3, 5\)"),
        (np.empty((0, 5)), r"shape \(0, 5\)"),
        ([[1, 2], [3]], "ragged"),
        ([["1", "2"]], "must hold numbers"),
        (None, "must hold numbers"),
        ([[1, np.nan]], "NaN or infinite.*index 0, 1"),
        ([[1, complex(0, np.inf)]], "NaN or infinite"),
        (np.ma.masked_equal([[1, 2]], 2), "masked"),
    ],
)
def test_bad_vectors_are_named(vectors, fault):
    with pytest.raises(ValueError, match=f"vectors.*{fault}"):
        tasks.Design.from_arrays(vectors, [])


@pytest.mark.parametrize(
    ("edges", "fault"),
    [
        ([(0, 1), (2, 2)], r"\[1\] = \(2, 2\) is a self-loop"),
        ([(0, 1), (1, 2), (0, 1)], r"\[2\] = \(0, 1\) is a repeated edge"),
        ([(0, 1), (1, 0)], r"\[1\] = \(1, 0\) is a repeated edge"),
        ([(0, 5)], "out of range.*0 to 4"),
        ([(-1, 2)], "out of range"),
        ([(0, 1e30)], "out of range"),
        ([(0, 1.5)], "integer"),
        ([(0, 1j)], "integer"),
        ([(True, False)], "integer"),
        ([(0, np.nan)], "NaN"),
        ([0, 1], r"shape \(2,\)"),
        ([(0, 1, 2), (1, 2, 3)], r"shape \(2, 3\)"),
        ([(0, 1), (2,)], "ragged"),
        (None, "must hold numbers"),
    ],
)
def test_bad_edges_are_named(edges, fault):
    with pytest.raises(ValueError, match=f"edges.*{fault}"):
        tasks.Design.from_arrays(VECTORS, edges)


@pytest.mark.parametrize(
    ("x", "fault"), [([1, 2], "M = 3"), ([[1, 2, 3]], "shape"), ([1, np.inf, 3], "infinite")]
)
def test_a_bad_signal_is_not_measured(x, fault):
    with pytest.raises(ValueError, match=fault):
        tasks.Design.from_arrays(VECTORS, []).measure(x)
