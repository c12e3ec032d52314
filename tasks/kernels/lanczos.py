"""The largest eigenpair of a sparse Hermitian matrix of norm at most 1, by Lanczos iteration.

The basis is not reorthogonalised. Orthogonality is lost only as a Ritz pair converges (Paige), and
the iteration stops at the first converged pair, so the short recurrence is enough.
"""

from typing import Any

import numpy as np

from tasks.kernels.jit import (
    COMPLEX,
    COMPLEX_OUT,
    EDGES,
    FLOAT,
    INT,
    REAL,
    REAL_OUT,
    ROWS,
    Index,
    Real,
    kernel,
    linked,
    routine,
)
from tasks.kernels.vectors import add, assign, dot, scale

__all__ = ["normalised_weights", "top_eigenpair"]

_STORED_VALUES = 1 << 23
_STORED_STEPS = 128


@kernel((EDGES, REAL, REAL_OUT, REAL_OUT))
def _weights(edges: Index, given: Real, roots: Real, out: Real) -> None:
    for e in range(len(edges)):
        out[e] = given[e] if len(given) else 1.0
        roots[edges[e, 0]] += out[e]
        roots[edges[e, 1]] += out[e]
    for v in range(len(roots)):
        roots[v] = np.sqrt(roots[v])
    for e in range(len(edges)):
        out[e] /= roots[edges[e, 0]] * roots[edges[e, 1]]


normalise_into = linked(_weights)


def normalised_weights(n: int, edges: Index, weights: Real | None = None) -> tuple[Real, Real]:
    """The entries of D^(-1/2) A D^(-1/2) for positive weights, or ones, and the roots of D."""
    out, roots = np.empty(len(edges)), np.zeros(n)
    _weights(edges, out[:0] if weights is None else weights, roots, out)
    return out, roots


def _add_product(edges: Index, weights: Any, x: Any, out: Any) -> None:
    """Add H x to out, where H[i, j] = weight and H[j, i] is its conjugate."""
    # Neighbours in the list share a vertex, and each would wait for the last one's sum. So the
    # list is read in four places at once.
    quarter, first, e = (len(edges) + 3) >> 2, 0, 0
    for _ in range(len(edges)):
        i, j, weight = edges[e, 0], edges[e, 1], weights[e]
        left, right = weight * x[j], weight.conjugate() * x[i]
        out[i] += left
        out[j] += right
        e += quarter
        if e >= len(edges):
            e = first = first + 1


_add_real = routine((EDGES, REAL, REAL, REAL_OUT))(_add_product)
_add_complex = routine((EDGES, COMPLEX, COMPLEX, COMPLEX_OUT))(_add_product)


@routine((REAL_OUT, REAL))
def _normalise(x: Real, known: Real) -> float:
    if len(known):
        add(x, -dot(known, x), known)
    length = np.sqrt(dot(x, x))
    if length > 0:
        scale(x, 1 / length)
    return length


@routine((EDGES, REAL, REAL, REAL_OUT, REAL, FLOAT))
def _advance(
    edges: Index, weights: Real, known: Real, previous: Real, current: Real, beta: float
) -> tuple[float, float]:
    """Overwrite `previous` with the next basis vector, and return the new alpha and beta."""
    scale(previous, -beta)
    if len(weights) == len(edges):
        _add_real(edges, weights, current, previous)
    else:
        _add_complex(edges, weights, current, previous)
    alpha = dot(current, previous)
    add(previous, -alpha, current)
    return alpha, _normalise(previous, known)


@routine((ROWS, INT))
def _top_of_tridiagonal(numbers: Real, size: int) -> float:
    """Laguerre's method from above for the eigenvalue, then inverse iteration for its vector."""
    alphas, betas, inverses, vector = numbers[0], numbers[1], numbers[2], numbers[3][:size]
    value = 1 + 1e-6
    for _ in range(100):
        first, second = 0.0, 0.0
        inverse, slope, curve = 0.0, 0.0, 0.0
        for k in range(size):
            coupling = betas[k] * betas[k] * inverse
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
    inverse = 0.0
    for k in range(size):
        inverse = 1 / max(value + 1e-14 - alphas[k] - betas[k] * betas[k] * inverse, 1e-18)
        inverses[k], vector[k] = inverse, 1
    for _ in range(2):
        for k in range(1, size):
            vector[k] += betas[k] * inverses[k - 1] * vector[k - 1]
        vector[size - 1] *= inverses[size - 1]
        for k in range(size - 2, -1, -1):
            vector[k] = (vector[k] + betas[k + 1] * vector[k + 1]) * inverses[k]
        scale(vector, 1 / np.sqrt(dot(vector, vector)))
    return value


@kernel((EDGES, REAL, REAL, REAL, FLOAT, FLOAT, ROWS, ROWS, ROWS, REAL_OUT))
def _top(
    edges: Index,
    weights: Real,
    start: Real,
    known: Real,
    tolerance: float,
    slack: float,
    basis: Real,
    spare: Real,
    numbers: Real,
    vector: Real,
) -> tuple[float, float]:
    alphas, betas, ritz = numbers[0], numbers[1], numbers[3]
    previous, current, stored = spare[0], spare[1], len(basis)
    assign(previous, 0.0, start)
    assign(current, 1.0, start)
    _normalise(current, known)
    size, check_at, betas[0] = 0, 8, 0.0
    while True:
        if size < stored:
            assign(basis[size], 1.0, current)
        elif (size == stored) & (len(vector) > 0):
            assign(spare[2], 1.0, previous)
            assign(spare[3], 1.0, current)
        alphas[size], beta = _advance(edges, weights, known, previous, current, betas[size])
        previous, current = current, previous
        size += 1
        betas[size], last = beta, size + 1 == len(betas)
        if (size >= check_at) | (beta < 1e-3) | last:
            value = _top_of_tridiagonal(numbers, size)
            residual = beta * ritz[size - 1]
            goal = max(tolerance, slack * np.sqrt(abs(1 - value)))
            if (residual <= goal) | last:
                break
            # Convergence quickens, so at the rate so far half the steps that seem due surely are.
            due = 0.5 * size * np.log(goal / residual) / np.log(min(residual, 0.5))
            check_at = size + int(max(4.0 + size // 24, min(due, 1.0 * size)))
    if len(vector) == 0:
        return value, residual / goal
    previous, current = spare[2], spare[3]
    for k in range(size):
        if k < stored:
            add(vector, ritz[k], basis[k])
        else:  # These basis vectors did not fit in memory, so the recurrence is run again.
            add(vector, ritz[k], current)
            _advance(edges, weights, known, previous, current, betas[k])
            previous, current = current, previous
    _normalise(vector, known)
    assign(current, 1.0, vector)
    missed, beta = _advance(edges, weights, known, current, vector, value)
    return value, np.sqrt(missed * missed + beta * beta) / goal


def top_eigenpair(
    edges: Index,
    weights: Any,
    start: Any,
    known: Real,
    tolerance: float,
    with_vector: bool,
    slack: float = 0.0,
) -> tuple[float, Any, float]:
    """Return the eigenvalue, its unit vector if asked for, and the residual over what is allowed.

    `known` is empty, or a unit eigenvector of a real matrix to leave out of the search. A
    residual of `slack` times the root of 1 - eigenvalue is as good as one of `tolerance`.
    """
    n, vector = len(start), np.zeros(len(start) if with_vector else 0, start.dtype)
    stored = min(_STORED_STEPS, _STORED_VALUES // n) if with_vector else 0
    # Every coefficient is real, so complex vectors are handled as real ones of twice the length.
    weights, start = weights.view(np.float64), start.view(np.float64)
    rows, numbers = np.empty((4 + stored, len(start))), np.empty((4, 10 * n + 101))
    value, residual = _top(
        edges,
        weights,
        start,
        known,
        tolerance,
        slack,
        rows[4:],
        rows,
        numbers,
        vector.view(np.float64),
    )
    return value, vector, residual
