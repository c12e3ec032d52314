"""Lanczos iteration for the largest eigenvalue: on a graph's matrix, and on A^H diag(weights) A.

The basis is not reorthogonalised. Orthogonality is lost only as a Ritz pair converges (Paige), and
the iteration stops at the first converged pair, so the three-term recurrence is enough. Its
coefficients are the diagonal (alphas) and the off-diagonal (betas) of a tridiagonal matrix. They
are real, so complex vectors are handled as real ones of twice the length.
"""

from typing import Any

import numpy as np

from tasks.kernels.dense import DENSE, multiply
from tasks.kernels.edges import ends, weigh_into
from tasks.kernels.jit import EDGES, FLOAT, INT, REAL, REAL_OUT, ROWS, Index, Real, helper, kernel
from tasks.kernels.vectors import add, assign, dot, scale

__all__ = [
    "EXHAUSTED_SHARE",
    "dense_lanczos_steps",
    "finish_lanczos_step",
    "normalised_weights",
    "top_eigenpair",
]

#: A beta below this share of the norm of H v is rounding: the Krylov space has no new direction.
EXHAUSTED_SHARE = 1e-10

#: At most this many basis vectors, and this many values in all, are stored. Storing them costs
#: memory, and each that is not stored costs a second product with the matrix.
_MAX_STORED_STEPS = 128
_MAX_STORED_VALUES = 1 << 23
#: The limit on steps. Exact arithmetic would need at most one for each vertex, and rounding more.
_MAX_STEPS_PER_VERTEX = 10
_MAX_EXTRA_STEPS = 100

#: A test of convergence solves the tridiagonal problem, so it is not made at every step. The first
#: is after this many steps.
_FIRST_CHECK = 8
#: Tests are at least this many steps apart, and one more for every so many steps made, because the
#: cost of a test grows with the number of steps.
_MIN_CHECK_INTERVAL = 4.0
_STEPS_PER_LONGER_INTERVAL = 24
#: A beta below this is always tested, because the Krylov space may be nearly exhausted.
_SMALL_BETA = 1e-3

#: Laguerre's method starts above every eigenvalue of a matrix of norm 1, with room for rounding.
_ABOVE_SPECTRUM = 1 + 1e-6
#: It converges cubically, so this limit is only a guard. It ends when a step is lost in rounding.
_MAX_LAGUERRE_STEPS = 100
_LAGUERRE_TOLERANCE = 1e-15
#: Inverse iteration is shifted this far above the eigenvalue, so that its pivots stay positive.
#: Any that rounding takes lower is raised to the least pivot.
_INVERSE_SHIFT = 1e-14
_LEAST_PIVOT = 1e-18
#: With so close a shift, one inverse iteration nearly converges, and the second makes sure.
_INVERSE_ITERATIONS = 2

# The rows of the array `tridiagonal`. Beta k couples basis vectors k - 1 and k.
_ALPHAS, _BETAS, _INVERSE_PIVOTS, _EIGENVECTOR = range(4)


@kernel((REAL_OUT, REAL))
def _normalise(x: Real, known: Real) -> float:
    """Remove from x its part along `known`, scale it to norm 1, and return the norm that it had."""
    if len(known):
        add(x, -dot(known, x), known)
    length = np.sqrt(dot(x, x))
    if length > 0:
        scale(x, 1 / length)
    return length


@kernel((REAL_OUT, REAL, REAL))
def finish_lanczos_step(vector: Real, current: Real, known: Real) -> tuple[float, float]:
    """Turn `vector` into the next basis vector, and return the step's alpha and the next beta.

    On entry it holds H current - beta previous, for any Hermitian H. `known` is empty, or a unit
    eigenvector to leave out of the search.
    """
    alpha = dot(current, vector)
    add(vector, -alpha, current)
    return alpha, _normalise(vector, known)


@kernel((DENSE, EDGES, REAL, ROWS, ROWS, ROWS, INT, INT))
def dense_lanczos_steps(
    dense: Any,
    edges: Index,
    weights: Real,
    basis: Real,
    tridiagonal: Real,
    images: Real,
    first: int,
    last: int,
) -> int:
    """Make Lanczos steps `first` to `last` - 1 on A^H diag(weights) A, from row 0 of `basis`.

    Step k writes row k + 1 of `basis`, and its alpha and the next beta to column k of the two rows
    of `tridiagonal`. `images` is a (2, 2 n) work array. Returns the number of steps so far. If the
    Krylov space is exhausted, the steps end there, with a beta of 0.
    """
    image, weighted = images[0], images[1]
    nothing_known = weights[:0]
    for k in range(first, last):
        vector = basis[k + 1]
        multiply(dense, False, False, basis[k], image)
        weigh_into(image.view(np.complex128), edges, weights, weighted.view(np.complex128))
        multiply(dense, True, False, weighted, vector)
        product_norm = np.sqrt(dot(vector, vector))
        if k > 0:
            add(vector, -tridiagonal[_BETAS, k - 1], basis[k - 1])
        alpha, beta = finish_lanczos_step(vector, basis[k], nothing_known)
        tridiagonal[_ALPHAS, k] = alpha
        if beta <= EXHAUSTED_SHARE * product_norm:
            tridiagonal[_BETAS, k] = 0
            return k + 1
        tridiagonal[_BETAS, k] = beta
    return last


@kernel((EDGES, REAL, REAL_OUT, REAL_OUT))
def normalise_weights_into(edges: Index, weights: Real, roots: Real, out: Real) -> None:
    """Write the results of `normalised_weights`. `roots` starts at 0, and no weights mean ones."""
    for e in range(len(edges)):
        i, j = ends(edges, e)
        out[e] = weights[e] if len(weights) else 1.0
        roots[i] += out[e]
        roots[j] += out[e]
    for v in range(len(roots)):
        roots[v] = np.sqrt(roots[v])
    for e in range(len(edges)):
        i, j = ends(edges, e)
        out[e] /= roots[i] * roots[j]


def normalised_weights(n: int, edges: Index, weights: Real | None = None) -> tuple[Real, Real]:
    """The entries of D^(-1/2) W D^(-1/2), one for each edge, and the roots of the degrees D.

    W is the adjacency matrix with these positive weights, or with ones.
    """
    out = np.empty(len(edges))
    roots = np.zeros(n)
    normalise_weights_into(edges, out[:0] if weights is None else weights, roots, out)
    return out, roots


@helper
def _add_sparse_product(edges: Index, entries: Any, x: Any, out: Any) -> None:
    """Add H x to `out`, where H[i, j] is the entry of edge (i, j) and H[j, i] is its conjugate."""
    # Consecutive edges share a vertex, so each would wait for the sum of the one before. To avoid
    # that, the loop takes an edge from each quarter of the list in turn.
    quarter = (len(edges) + 3) // 4
    offset = 0
    position = 0
    for _ in range(len(edges)):
        e = np.uint64(position)
        i, j = ends(edges, e)
        to_first = entries[e] * x[j]
        to_second = entries[e].conjugate() * x[i]
        out[i] += to_first
        out[j] += to_second
        position += quarter
        if position >= len(edges):
            offset += 1
            position = offset


@kernel((EDGES, REAL, REAL, REAL_OUT, REAL, FLOAT))
def _sparse_step(
    edges: Index, entries: Real, known: Real, previous: Real, current: Real, beta: float
) -> tuple[float, float]:
    """Overwrite `previous` with the next basis vector, and return alpha and the next beta."""
    scale(previous, -beta)
    is_real = len(entries) == len(edges)
    if is_real:
        _add_sparse_product(edges, entries, current, previous)
    else:
        _add_sparse_product(
            edges,
            entries.view(np.complex128),
            current.view(np.complex128),
            previous.view(np.complex128),
        )
    return finish_lanczos_step(previous, current, known)


@helper
def _top_eigenvalue(alphas: Real, betas: Real, size: int) -> float:
    """The top eigenvalue of the tridiagonal matrix T so far, by Laguerre's method from above."""
    value = _ABOVE_SPECTRUM
    for _ in range(_MAX_LAGUERRE_STEPS):
        # det(value - T) is the product of the pivots. These are the first derivative of its
        # logarithm, and minus the second.
        first = 0.0
        second = 0.0
        # These are the inverse of the latest pivot, and the pivot's two derivatives divided by it.
        inverse = 0.0
        slope = 0.0
        curvature = 0.0
        for k in range(size):
            coupling = betas[k] * betas[k] * inverse
            pivot = value - alphas[k] - coupling
            if pivot <= 0:  # The value has reached the eigenvalue, to rounding.
                return value
            inverse = 1 / pivot
            curvature = coupling * (curvature - 2 * slope * slope) * inverse
            slope = (1 + coupling * slope) * inverse
            first += slope
            second += slope * slope - curvature
        if first == 0:
            break
        step = size / (first + np.sqrt(max((size - 1) * (size * second - first * first), 0.0)))
        value -= step
        if step < _LAGUERRE_TOLERANCE:
            break
    return value


@helper
def _top_of_tridiagonal(tridiagonal: Real, size: int) -> float:
    """Return the top eigenvalue so far, and write its eigenvector, found by inverse iteration."""
    alphas = tridiagonal[_ALPHAS]
    betas = tridiagonal[_BETAS]
    inverses = tridiagonal[_INVERSE_PIVOTS]
    vector = tridiagonal[_EIGENVECTOR][:size]
    value = _top_eigenvalue(alphas, betas, size)
    inverse = 0.0
    for k in range(size):
        pivot = value + _INVERSE_SHIFT - alphas[k] - betas[k] * betas[k] * inverse
        inverse = 1 / max(pivot, _LEAST_PIVOT)
        inverses[k] = inverse
        vector[k] = 1
    for _ in range(_INVERSE_ITERATIONS):
        for k in range(1, size):
            vector[k] += betas[k] * inverses[k - 1] * vector[k - 1]
        vector[size - 1] *= inverses[size - 1]
        for k in range(size - 2, -1, -1):
            vector[k] = (vector[k] + betas[k + 1] * vector[k + 1]) * inverses[k]
        scale(vector, 1 / np.sqrt(dot(vector, vector)))
    return value


@helper
def _steps_to_next_check(steps: int, residual: float, goal: float) -> int:
    """How many more steps to make before the next test of convergence."""
    # Convergence speeds up, so only half of the steps that the rate so far predicts are made.
    half_predicted = 0.5 * steps * np.log(goal / residual) / np.log(min(residual, 0.5))
    fewest = _MIN_CHECK_INTERVAL + steps // _STEPS_PER_LONGER_INTERVAL
    return int(max(fewest, min(half_predicted, float(steps))))


@kernel((EDGES, REAL, REAL, REAL, FLOAT, FLOAT, ROWS, ROWS, ROWS, REAL_OUT))
def _iterate(
    edges: Index,
    entries: Real,
    start: Real,
    known: Real,
    tolerance: float,
    slack: float,
    basis: Real,
    work: Real,
    tridiagonal: Real,
    vector: Real,
) -> tuple[float, float]:
    """Do the work of `top_eigenpair`. `vector` starts at 0, or is empty if it is not wanted."""
    alphas = tridiagonal[_ALPHAS]
    betas = tridiagonal[_BETAS]
    coordinates = tridiagonal[_EIGENVECTOR]
    previous, current, saved_previous, saved_current = work[0], work[1], work[2], work[3]
    assign(previous, 0.0, start)
    assign(current, 1.0, start)
    _normalise(current, known)
    betas[0] = 0.0
    steps = 0
    next_check = _FIRST_CHECK
    while True:
        if steps < len(basis):
            assign(basis[steps], 1.0, current)
        elif steps == len(basis) and len(vector) > 0:
            assign(saved_previous, 1.0, previous)
            assign(saved_current, 1.0, current)
        alphas[steps], beta = _sparse_step(edges, entries, known, previous, current, betas[steps])
        previous, current = current, previous
        steps += 1
        betas[steps] = beta
        is_last = steps + 1 == len(betas)
        if steps >= next_check or beta < _SMALL_BETA or is_last:
            value = _top_of_tridiagonal(tridiagonal, steps)
            residual = beta * coordinates[steps - 1]
            goal = max(tolerance, slack * np.sqrt(abs(1 - value)))
            if residual <= goal or is_last:
                break
            next_check = steps + _steps_to_next_check(steps, residual, goal)
    if len(vector) == 0:
        return value, residual / goal

    previous, current = saved_previous, saved_current
    for k in range(steps):
        if k < len(basis):
            add(vector, coordinates[k], basis[k])
        else:  # These basis vectors were not stored, so the recurrence is run again.
            add(vector, coordinates[k], current)
            _sparse_step(edges, entries, known, previous, current, betas[k])
            previous, current = current, previous
    _normalise(vector, known)
    # One more step gives the parts of H vector - value * vector along the vector and across it.
    assign(current, 1.0, vector)
    along, across = _sparse_step(edges, entries, known, current, vector, value)
    return value, np.sqrt(along * along + across * across) / goal


def top_eigenpair(
    edges: Index,
    weights: Any,
    start: Any,
    known: Real,
    tolerance: float,
    with_vector: bool,
    slack: float = 0.0,
) -> tuple[float, Any, float]:
    """Find the top eigenpair of a Hermitian matrix of norm at most 1, with a weight for each edge.

    `weights` and `start` are both real or both complex. `known` is empty, or a unit eigenvector of
    a real matrix to leave out of the search. The allowed residual is the larger of `tolerance` and
    `slack` * sqrt(1 - eigenvalue). Returns the eigenvalue, its unit vector (empty unless
    `with_vector`), and the residual divided by the allowed one.
    """
    n = len(start)
    vector = np.zeros(n if with_vector else 0, start.dtype)
    stored = min(_MAX_STORED_STEPS, _MAX_STORED_VALUES // n) if with_vector else 0
    max_steps = _MAX_STEPS_PER_VERTEX * n + _MAX_EXTRA_STEPS
    real_start = start.view(np.float64)
    basis = np.empty((stored, len(real_start)))
    work = np.empty((4, len(real_start)))
    tridiagonal = np.empty((4, max_steps + 1))
    value, residual = _iterate(
        edges,
        weights.view(np.float64),
        real_start,
        known,
        tolerance,
        slack,
        basis,
        work,
        tridiagonal,
        vector.view(np.float64),
    )
    return value, vector, residual
