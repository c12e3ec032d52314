"""Lanczos iteration on a Hermitian map of C^M that is known only by its products.

The steps build an orthonormal basis in which the map is tridiagonal, with the alphas on its
diagonal and the betas beside it. Each step is finished by the same kernel as on a graph.
A last beta of 0 says that no more steps will be taken.
"""

import functools
from collections.abc import Iterator

import numpy as np
import scipy

from tasks import kernels
from tasks.arrays import Complex, Index, Real, norm
from tasks.frames.protocol import KernelOperands, Map, fixed_random_vector

#: The angle in radians, about a degree, to which an eigenvector is found. A start needs no more.
_ANGLE = 0.02
#: The most steps. Fewer are taken if the basis would have over so many values (256 MiB), but the
#: limit is never under the last number, or the start would be useless.
_MAX_STEPS = 100
_MAX_BASIS_VALUES = 1 << 24
_MIN_STEP_LIMIT = 20
#: A test of convergence costs more than a step on a small frame. So the first comes after this
#: many steps, and the others at this interval.
_FIRST_TEST = 8
_TEST_INTERVAL = 4
#: A quadrature with this many nodes is exact for polynomials of twice that degree, less one.
_QUADRATURE_NODES = 40

_NOTHING_KNOWN = np.empty(0)


def _lanczos_steps(
    multiply: Map, vector: Complex, max_steps: int
) -> Iterator[tuple[Complex, Real, Real]]:
    """Yield each basis vector, with the alphas and the betas so far."""
    alphas, betas = np.empty(max_steps), np.zeros(max_steps)
    unit = vector / norm(vector)
    previous = unit
    for k in range(max_steps):
        vector = np.ascontiguousarray(multiply(unit), np.complex128)
        product_norm = norm(vector)
        if k > 0:
            vector -= betas[k - 1] * previous
        alphas[k], beta = kernels.finish_lanczos_step(
            vector.view(np.float64), unit.view(np.float64), _NOTHING_KNOWN
        )
        finished = beta <= kernels.EXHAUSTED_SHARE * product_norm or k + 1 == max_steps
        betas[k] = 0 if finished else beta
        yield unit, alphas[: k + 1], betas[: k + 1]
        if finished:
            return
        previous, unit = unit, vector


def _tridiagonal_eigenpairs(alphas: Real, betas: Real) -> tuple[Real, Real]:
    """The eigenvalues in rising order, and the eigenvectors as columns."""
    if len(alphas) == 1:
        return alphas, np.ones((1, 1))
    values, vectors, _ = scipy.linalg.lapack.dstev(alphas, betas[:-1])
    return values, vectors


def _step_limit(M: int) -> int:
    """The most steps to take in M dimensions."""
    return min(M, _MAX_STEPS, max(_MAX_BASIS_VALUES // M, _MIN_STEP_LIMIT))


def _converged_coordinates(alphas: Real, betas: Real, angle: float) -> Real | None:
    """The top eigenvector in the basis so far, if it is within the angle or can get no better."""
    values, vectors = _tridiagonal_eigenpairs(alphas, betas)
    top = vectors[:, -1]
    if betas[-1] == 0:
        return top
    residual = betas[-1] * abs(top[-1])
    gap = values[-1] - values[-2]
    return top if residual <= angle * gap else None


def top_eigenvector(multiply: Map, M: int, angle: float = _ANGLE) -> Complex:
    """The eigenvector of the highest eigenvalue, to within about `angle` radians.

    The power method would find the eigenvalue of largest modulus, which is often the most negative.
    """
    basis = np.empty((_step_limit(M), M), np.complex128)
    steps = _lanczos_steps(multiply, fixed_random_vector(M), len(basis))
    for count, (unit, alphas, betas) in enumerate(steps, 1):
        basis[count - 1] = unit
        if betas[-1] == 0 or (count >= _FIRST_TEST and count % _TEST_INTERVAL == 0):
            coordinates = _converged_coordinates(alphas, betas, angle)
            if coordinates is not None:
                return coordinates @ basis[:count]
    raise AssertionError("the last step always converges")


@functools.lru_cache(maxsize=8)
def _first_basis_vector(M: int) -> Real:
    """The start of `top_eigenvector` at unit length, as 2 M real numbers."""
    vector = fixed_random_vector(M).view(np.float64)
    return vector / norm(vector)


def compiled_top_eigenvector(operands: KernelOperands, edges: Index, weights: Real) -> Complex:
    """`top_eigenvector` of A^H diag(weights) A, with the steps between two tests in one call."""
    matrix, *_ = operands
    n, M = matrix.shape
    limit = _step_limit(M)
    basis = np.empty((limit + 1, 2 * M))
    basis[0] = _first_basis_vector(M)
    tridiagonal = np.empty((2, limit))
    alphas, betas = tridiagonal
    workspace = np.empty((2, 2 * n))
    count = 0
    while True:
        next_test = min(max(count + _TEST_INTERVAL, _FIRST_TEST), limit)
        count = kernels.dense_lanczos_steps(
            operands, edges, weights, basis, tridiagonal, workspace, count, next_test
        )
        betas[-1] = 0
        coordinates = _converged_coordinates(alphas[:count], betas[:count], _ANGLE)
        if coordinates is not None:
            return (coordinates @ basis[:count]).view(np.complex128)


def spectral_quadrature(multiply: Map, M: int) -> tuple[Real, Real]:
    """Values, and how many eigenvalues each stands for, such that sums over them are about right.

    Ubaru, Chen and Saad, "Fast estimation of tr(f(A)) via stochastic Lanczos quadrature" (2017).
    """
    vector = fixed_random_vector(M)
    steps = _lanczos_steps(multiply, vector / np.abs(vector), min(M, _QUADRATURE_NODES))
    tridiagonals = [(alphas, betas) for _, alphas, betas in steps]
    alphas, betas = tridiagonals[-1]
    values, vectors = _tridiagonal_eigenpairs(alphas, betas)
    return values, M * vectors[0] ** 2
