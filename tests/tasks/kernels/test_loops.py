"""Each compiled loop against a plain NumPy reading of it."""

import numpy as np
import pytest
import scipy

from tasks import kernels
from tasks.seeds import complex_normal
from tasks.steps.linalg.lanczos import compiled_top_eigenvector, top_eigenvector
from tasks.steps.mending.screen import ResidualSums
from tasks.steps.readings import Readings
from tests.tasks.solvers.instances import draw, matrix, squared_cosine

close = np.testing.assert_allclose


@pytest.fixture
def rng():
    return np.random.default_rng(5)


def test_the_edge_loops_apply_the_papers_vectors(rng):
    n, edges = 9, draw(3, 3, 4).design.edges
    unit, zeta = np.eye(n), np.exp(2j * np.pi / 3)
    S = np.array([*unit, *(unit[i] + zeta**-k * unit[j] for i, j in edges for k in range(3))])
    b, y, weights = complex_normal(rng, n, 1), complex_normal(rng, len(S), 1), rng.random(len(S))
    z = abs(S @ b) ** 2
    close(kernels.spread(b, edges), S @ b)
    close(kernels.gather(y, edges), S.conj().T @ y)
    close(kernels.spread_intensities(b, edges), z)
    close(kernels.weigh(b, edges, weights), S.conj().T @ (weights * (S @ b)))
    close(kernels.edge_products(z, n, 2.0), b[edges[:, 0]].conj() * b[edges[:, 1]] / 2)
    trust = np.ones(len(z))
    z[-1], trust[-1] = 100, 0
    assert kernels.edge_defect(z, edges, trust) < 1e-15 < 1 < kernels.edge_defect(z, edges, z[:0])


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize("noise", [0, 0.3])
def test_the_normal_equations_give_least_squares(rng, single, scale, noise):
    F, weights = scale * complex_normal(rng, 61 * 19, 1).reshape(61, 19), rng.random(61)
    weights[::5] = 0
    y = F @ complex_normal(rng, 19, 1e-20) + noise * scale * complex_normal(rng, 61, 1e-20)
    expected = np.linalg.lstsq(F * weights[:, None] ** 0.5, y * weights**0.5)[0]
    found = kernels.solve_normal_equations(F, weights, y, single)
    assert np.linalg.norm(found - expected) < (1e-9 if noise else 1e-14) * np.linalg.norm(expected)


@pytest.mark.parametrize("single", [False, True])
def test_the_normal_equations_decline_a_frame_that_does_not_span(rng, single):
    F = complex_normal(rng, 200, 1).reshape(20, 10)
    F[:, 7] = F[:, 2] - 1j * F[:, 3]
    assert kernels.solve_normal_equations(F, np.ones(20), F[:, 0].copy(), single) is None


@pytest.mark.parametrize("single", [False, True])
def test_a_few_steps_of_least_squares_are_those_of_conjugate_gradients(rng, single):
    instance = draw(50, 3.1, 4)  # Its rows fill one block of the product and part of another.
    F, readings = instance.design.frame.matrix, Readings.of(instance.design, instance.clean)
    used = (rng.random(len(F)) < 0.8).astype(float)
    values = complex_normal(rng, len(F), 1) * used
    expected = scipy.sparse.linalg.cg(F.conj().T * used @ F, F.conj().T @ values, maxiter=3)[0]
    x, left = kernels.least_squares_steps(readings.single_operands, single, used, values, 3)
    close(x, expected, atol=1e-5 if single else 1e-12)
    close(left, np.sum(abs(used * (F @ x) - values) ** 2) / np.sum(abs(values) ** 2), 1e-5)


def test_conjugate_gradients_take_an_operator_and_a_preconditioner_from_python(rng):
    root, y = rng.normal(size=(30, 6)) * np.arange(1, 7), rng.normal(size=6)
    H = root.T @ root

    def descent_of(matrix, residual):
        descent = residual / matrix.diagonal()
        return descent, residual @ descent

    def image_of(matrix, direction):
        return matrix @ direction, direction @ matrix @ direction

    def is_solved(size, first_size):
        return size <= 1e-22 * first_size

    x, direction = np.zeros((2, 6))
    assert kernels.conjugate_gradients(
        descent_of, image_of, is_solved, H, y.copy(), x, direction, 9
    )
    close(x, np.linalg.solve(H, y), atol=1e-10)


def test_the_sampler_leaves_the_drawing_to_numpy_if_its_tables_are_wrong(monkeypatch):
    from tasks.kernels import normals

    tables = normals._tables()
    wrong = tables._replace(signed_units=np.nextafter(tables.signed_units, 1))
    monkeypatch.setattr(normals, "_measure_ziggurat", lambda: wrong)
    monkeypatch.setattr(normals, "_tables", normals._tables.__wrapped__)
    assert normals._tables() is None
    ours, numpys = (np.random.Generator(np.random.SFC64(7)) for _ in range(2))
    expected = 0.3 * numpys.standard_normal(99)
    np.testing.assert_array_equal(kernels.scaled_normals(ours, 99, 0.3), expected)


@pytest.mark.parametrize("M", [1, 5, 30])
def test_the_compiled_spectral_steps_are_the_plain_ones(rng, M):
    instance = draw(M, 4, 3)
    A, weights = matrix(instance.design), rng.normal(size=instance.design.N)
    hermitian, dense = (
        A.conj().T * weights @ A,
        Readings.of(instance.design, instance.clean).operands,
    )
    found = compiled_top_eigenvector(dense, instance.design.edges, weights)
    close(found, top_eigenvector(lambda x: hermitian @ x, M), atol=1e-8)
    assert squared_cosine(found, np.linalg.eigh(hermitian)[1][:, -1]) > 0.99


@pytest.mark.parametrize("n", [40, 400])
def test_lanczos_finds_the_connection_matrix_s_top_eigenpair(rng, n):
    # On the longer ring it takes more steps than it stores.
    edges = np.column_stack([np.arange(n), np.roll(np.arange(n), 1)])[: n - 1]
    products, phases = complex_normal(rng, n - 1, 1), np.ones(n, complex)
    weights, A = np.log1p(abs(products / 0.01) ** 2), np.zeros((n, n), complex)
    A[tuple(edges.T)] = weights * products.conj() / abs(products)
    A += A.conj().T
    roots = abs(A).sum(axis=0) ** 0.5
    entries, guess = kernels.connection_matrix(edges, products, 0.01, phases, np.ones(n, bool))
    close(guess, roots)
    value, vector, missed = kernels.top_eigenpair(edges, entries, guess, np.empty(0), 1e-10, True)
    values, vectors = np.linalg.eigh(A / roots / roots[:, None])
    close([value, squared_cosine(vector, vectors[:, -1])], [values[-1], 1], 1e-9)
    assert missed < 10


def test_the_variance_law_is_the_likeliest_without_pooling(rng):
    m, shifts = rng.exponential(size=20_000), 2.0 ** np.arange(-8, 6)
    z = m + (0.01 * (m + 0.25)) ** 0.5 * rng.normal(size=len(m))
    shapes, squares = m + shifts[:, None], (m - z) ** 2
    scales = (squares / shapes).mean(axis=1)
    likelihoods = -0.5 * np.log(scales[:, None] * shapes).sum(axis=1)
    shift, scale, likelihood, constant = kernels.variance_law(m, z, shifts)
    assert shift == shifts[likelihoods.argmax()] == 0.25
    close([scale, likelihood], [0.01, likelihoods.max()], 0.03)
    close(constant, -0.5 * len(m) * np.log(squares.mean()))


def test_the_screen_sums_the_readings_in_use_and_no_others(rng):
    instance = draw(12, 3, 6)
    edges, n, fitted = instance.design.edges, instance.design.n, 12 * instance.clean
    read = (fitted + rng.normal(size=len(fitted))).round().clip(-1, 5)
    used = rng.random(len(read)) < 0.9
    read[~used] = rng.choice([-1e9, 1e9], np.count_nonzero(~used))
    sums = ResidualSums(*kernels.residual_sums(fitted, read, used, edges))
    m, z = fitted[used], read[used]
    plain, rooted = abs(z - m), abs(z.clip(0) ** 0.5 - m**0.5)
    whole = used[edges].all(axis=1) & used[n:].reshape(-1, 3).all(axis=1)
    terms = np.hstack([(read - fitted)[n:].reshape(-1, 3), -3 * (read - fitted)[edges]])[whole]
    expected = {
        "readings": len(z),
        "read": z.clip(0).sum(),
        "squares": plain @ plain,
        "rooted": rooted.sum(),
        "worst": np.minimum(plain / plain.mean(), rooted / rooted.mean()).max(),
        "offset": np.polyfit(m, z - m, 1, w=(m + 0.1 * m.mean()) ** -0.5)[1],
        "bottom": -1,
        "fitted_at_bottom": m[z == -1].sum(),
        "at_top": np.sum(z == 5),
        "at_second": np.sum(z == 4),
        "negative_squares": np.sum(z < 0),
        "edges": len(terms),
        "defects": np.sum(terms.sum(axis=1) ** 2),
        "expected_defects": np.sum(terms**2),
    }
    assert {name: getattr(sums, name) for name in expected} == pytest.approx(expected)
