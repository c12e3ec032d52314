"""The largest eigenpair of a sparse Hermitian matrix of norm at most 1, by Lanczos iteration.

The basis is not reorthogonalised. Orthogonality is lost only as a Ritz pair converges (Paige), and
the iteration stops at the first converged pair, so the short recurrence is enough.
"""

from typing import Any

import numpy as np

from tasks.kernels.jit import BOOL, COMPLEX, EDGES, FLOAT, REAL, Index, Real, helper, kernel

__all__ = ["top_eigenpair"]

_STORED_VALUES = 1 << 23
_STORED_STEPS = 128


@helper
def _multiply(edges: Index, weights: Any, x: Any, out: Any) -> None:
    """Add H x to out, where H[i, j] = weight and H[j, i] is its conjugate."""
    for e in range(len(edges)):
        i, j = np.uint64(edges[e, 0]), np.uint64(edges[e, 1])
        weight = weights[e]
        out[i] += weight * x[j]
        out[j] += weight.conjugate() * x[i]


@helper
def _dot(x: Real, y: Real) -> float:
    total = 0.0
    for k in range(len(x)):
        total += x[k] * y[k]
    return total


@helper
def _subtract(y: Real, factor: float, x: Real) -> None:
    for k in range(len(x)):
        y[k] -= factor * x[k]


@helper
def _scale(x: Real, factor: float) -> None:
    for k in range(len(x)):
        x[k] *= factor


@helper
def _normalise(x: Real, known: Real) -> float:
    if len(known):
        _subtract(x, _dot(known, x), known)
    length = np.sqrt(_dot(x, x))
    if length > 0:
        _scale(x, 1 / length)
    return length


@helper
def _advance(
    edges: Index, weights: Any, known: Real, previous: Any, current: Any, beta: float
) -> tuple[float, float]:
    """Overwrite `previous` with the next basis vector, and return the new alpha and beta."""
    # Every coefficient is real, so complex vectors are handled as real ones of twice the length.
    following, flat = previous.view(np.float64), current.view(np.float64)
    _scale(following, -beta)
    _multiply(edges, weights, current, previous)
    alpha = _dot(flat, following)
    _subtract(following, alpha, flat)
    return alpha, _normalise(following, known)


@helper
def _top_of_tridiagonal(alphas: Real, betas: Real, size: int) -> tuple[float, Real]:
    """Laguerre's method from above for the eigenvalue, then inverse iteration for its vector."""
    value = 1 + 1e-6
    for _ in range(100):
        first, second = 0.0, 0.0
        inverse, slope, curve = 0.0, 0.0, 0.0
        for k in range(size):
            coupling = betas[k] ** 2 * inverse
            pivot = value - alphas[k] - coupling
            if pivot <= 0:
                first = 0.0
                break
            inverse = 1 / pivot
            curve = coupling * (curve - 2 * slope * slope) * inverse
            slope = (1 + coupling * slope) * inverse
            first += slope
            second += slope * slope - curve
        if first == 0:
            break
        step = size / (first + np.sqrt(max((size - 1) * (size * second - first * first), 0.0)))
        value -= step
        if step < 1e-15:
            break
    inverses = np.empty(size)
    inverse = 0.0
    for k in range(size):
        inverse = 1 / max(value + 1e-14 - alphas[k] - betas[k] ** 2 * inverse, 1e-18)
        inverses[k] = inverse
    vector = np.ones(size)
    for _ in range(2):
        for k in range(1, size):
            vector[k] += betas[k] * inverses[k - 1] * vector[k - 1]
        vector[size - 1] *= inverses[size - 1]
        for k in range(size - 2, -1, -1):
            vector[k] = (vector[k] + betas[k + 1] * vector[k + 1]) * inverses[k]
        _scale(vector, 1 / np.sqrt(_dot(vector, vector)))
    return value, vector


@kernel((EDGES, REAL, REAL, REAL, FLOAT, BOOL), (EDGES, COMPLEX, COMPLEX, REAL, FLOAT, BOOL))
def top_eigenpair(
    edges: Index, weights: Any, start: Any, known: Real, tolerance: float, with_vector: bool
) -> tuple[float, Any, float]:
    """Return the eigenvalue, its unit vector if asked for, and the norm of the residual.

    `known` is empty, or a unit eigenvector of a real matrix to leave out of the search.
    """
    n = len(start)
    limit = 10 * n + 100
    stored = min(_STORED_STEPS, _STORED_VALUES // n) if with_vector else 0
    basis = np.empty((stored, n), start.dtype)
    alphas, betas = np.empty(limit), np.empty(limit + 1)
    betas[0] = 0.0
    previous, current = np.zeros(n, start.dtype), start.copy()
    _normalise(current.view(np.float64), known)
    resume = (previous, current)
    size, check_at = 0, 8
    while True:
        if size < stored:
            for v in range(n):
                basis[size, v] = current[v]
        elif size == stored and with_vector:
            resume = (previous.copy(), current.copy())
        alphas[size], beta = _advance(edges, weights, known, previous, current, betas[size])
        previous, current = current, previous
        size += 1
        betas[size] = beta
        if size >= check_at or beta < 1e-3 or size == limit:
            value, ritz = _top_of_tridiagonal(alphas, betas, size)
            residual = beta * ritz[size - 1]
            if residual <= tolerance or size == limit:
                break
            check_at = size + max(4, size // 12)
    vector = np.zeros(n if with_vector else 0, start.dtype)
    if not with_vector:
        return value, vector, residual
    flat = vector.view(np.float64)
    previous, current = resume
    for k in range(size):
        if k < stored:
            _subtract(flat, -ritz[k], basis[k].view(np.float64))
        else:  # These basis vectors did not fit in memory, so the recurrence is run again.
            _subtract(flat, -ritz[k], current.view(np.float64))
            _advance(edges, weights, known, previous, current, betas[k])
            previous, current = current, previous
    _normalise(flat, known)
    defect = vector.copy()
    _scale(defect.view(np.float64), -value)
    _multiply(edges, weights, vector, defect)
    return value, vector, _normalise(defect.view(np.float64), known)
