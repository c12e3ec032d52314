"""Lanczos iteration on a Hermitian map of C^M that is known only by its products."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy

from tasks.arrays import Complex, Real, norm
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


def top_eigenvector(multiply: Multiply, M: int) -> Complex:
    """The eigenvector of the highest eigenvalue, to within a degree or so: a start needs no more.

    The power method would find the largest in modulus, which is often the most negative.
    """
    basis = np.empty((min(M, _STEPS, max(_STORED_VALUES // M, 20)), M), np.complex128)
    for k, (unit, alphas, betas) in enumerate(_steps(multiply, probe(M), len(basis))):
        basis[k] = unit
        if not betas[k] or (k >= 7 and k % 4 == 3):
            values, vectors = _eigenpairs(alphas, betas)
            if not betas[k] or betas[k] * abs(vectors[-1, -1]) <= _ANGLE * np.diff(values[-2:]):
                break
    return vectors[:, -1] @ basis[: k + 1]


def quadrature(multiply: Multiply, M: int) -> tuple[Real, Real]:
    """Values, and how many eigenvalues each stands for, such that sums over them are about right.

    Ubaru, Chen and Saad, "Fast estimation of tr(f(A)) via stochastic Lanczos quadrature" (2017).
    """
    vector = probe(M)
    for _, *matrix in _steps(multiply, vector / np.abs(vector), min(M, _NODES)):  # noqa: B007
        pass
    values, vectors = _eigenpairs(*matrix)
    return values, M * vectors[0] ** 2
