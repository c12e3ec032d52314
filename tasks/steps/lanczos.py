"""Lanczos iteration on a Hermitian map of C^M that is known only by its products."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy

from tasks import kernels
from tasks.arrays import Complex, Index, Real, norm
from tasks.seeds import complex_normal

Multiply = Callable[[Complex], Complex]

_STEPS = 100
_STORED_VALUES = 1 << 24
_ANGLE = 0.02
_NODES = 40


def probe(length: int) -> Complex:
    """A vector with no structure, the same at every call."""
    return complex_normal(np.random.Generator(np.random.SFC64(0)), length, 1)


def _steps(multiply: Multiply, vector: Complex, most: int) -> Iterator[tuple[Complex, Real, Real]]:
    """Each basis vector, with the tridiagonal matrix so far. The last step's last beta is 0."""
    alphas, betas = np.empty(most), np.zeros(most)
    length, unit = norm(vector), vector
    for k in range(most):
        previous, unit = unit, vector / length
        vector = multiply(unit)
        size = norm(vector)
        alphas[k] = np.vdot(unit, vector).real
        vector -= alphas[k] * unit
        if k:
            vector -= length * previous
        length = norm(vector)
        finished = length <= 1e-10 * size or k + 1 == most
        betas[k] = 0 if finished else length
        yield unit, alphas[: k + 1], betas[: k + 1]
        if finished:
            return


def _eigenpairs(alphas: Real, betas: Real) -> tuple[Real, Real]:
    if len(alphas) == 1:
        return alphas, np.ones((1, 1))
    return scipy.linalg.lapack.dstev(alphas, betas[:-1])[:2]


def top_eigenvector(multiply: Multiply, M: int, angle: float = _ANGLE) -> Complex:
    """The eigenvector of the highest eigenvalue, to within a degree or so: a start needs no more.

    The power method would find the largest in modulus, which is often the most negative.
    """
    basis = np.empty((_most_steps(M), M), np.complex128)
    for k, (unit, alphas, betas) in enumerate(_steps(multiply, probe(M), len(basis))):
        basis[k] = unit
        due = not betas[k] or (k >= 7 and k % 4 == 3)
        if due and (shares := _settled(alphas, betas, angle)) is not None:
            return shares @ basis[: k + 1]
    raise AssertionError("the last step always settles")


def dense_top_eigenvector(dense: tuple[Any, ...], edges: Index, weights: Real) -> Complex:
    """`top_eigenvector` of A^H diag(weights) A, by the same steps, for a `Readings.dense` frame."""
    n, M = dense[0].shape
    most = _most_steps(M)
    basis, numbers = np.empty((most + 1, 2 * M)), np.empty((2, most))
    basis[0], images, k, shares = _unit_probe(M), np.empty((2, 2 * n)), 0, None
    while shares is None:
        last = min(max(k + 4, 8), most)
        k = kernels.krylov_steps(dense, edges, weights, basis, numbers, images, k, last)
        numbers[1, most - 1] = 0
        shares = _settled(numbers[0, :k], numbers[1, :k], _ANGLE)
    return (shares @ basis[:k]).view(np.complex128)


@functools.lru_cache(maxsize=8)
def _unit_probe(M: int) -> Real:
    vector = probe(M).view(np.float64)
    return vector / norm(vector)


def _most_steps(M: int) -> int:
    return min(M, _STEPS, max(_STORED_VALUES // M, 20))


def _settled(alphas: Real, betas: Real, angle: float) -> Real | None:
    """The top eigenvector in the basis so far, if it is within the angle or can get no better."""
    values, vectors = _eigenpairs(alphas, betas)
    near = not betas[-1] or betas[-1] * abs(vectors[-1, -1]) <= angle * (values[-1] - values[-2])
    return vectors[:, -1] if near else None


def quadrature(multiply: Multiply, M: int) -> tuple[Real, Real]:
    """Values, and how many eigenvalues each stands for, such that sums over them are about right.

    Ubaru, Chen and Saad, "Fast estimation of tr(f(A)) via stochastic Lanczos quadrature" (2017).
    """
    vector = probe(M)
    for _, *matrix in _steps(multiply, vector / np.abs(vector), min(M, _NODES)):  # noqa: B007
        pass
    values, vectors = _eigenpairs(*matrix)
    return values, M * vectors[0] ** 2
