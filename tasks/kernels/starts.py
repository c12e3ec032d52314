"""The loops of the polarized and the spectral start."""

from typing import Any

import numpy as np
from numba import types

from tasks.kernels.edges import square, times, weigh_into
from tasks.kernels.jit import (
    BOOL,
    COMPLEX,
    COMPLEX_OUT,
    EDGES,
    FLOAT,
    INT,
    MASK,
    REAL,
    REAL_OUT,
    ROWS,
    Complex,
    Index,
    Mask,
    Real,
    kernel,
    linked,
)
from tasks.kernels.lanczos import normalise_into
from tasks.kernels.vectors import DENSE, add, dot, multiply, scale

__all__ = ["connection", "krylov_steps", "least_squares_steps", "round_to_single", "soft_weights"]


@kernel((COMPLEX, FLOAT, REAL_OUT))
def _confide(products: Complex, unit: float, weights: Real) -> None:
    for e in range(len(products)):
        weights[e] = np.log1p(square(products[e]) / (unit * unit)) + 1e-30


def soft_weights(products: Complex, unit: float) -> Real:
    """log(1 + abs(product / unit)^2), and never zero."""
    weights = np.empty(len(products))
    _confide(products, unit, weights)
    return weights


_soft_weights = linked(_confide)


@kernel((EDGES, COMPLEX, FLOAT, MASK, REAL_OUT, COMPLEX_OUT, COMPLEX_OUT))
def _connect(
    edges: Index,
    products: Complex,
    unit: float,
    known: Mask,
    space: Real,
    phases: Complex,
    entries: Complex,
) -> None:
    roots, weights = space[: len(known)], space[len(known) :]
    _soft_weights(products, unit, weights)
    normalise_into(edges, weights, roots, weights)
    for e in range(len(edges)):
        factor = weights[e] / np.sqrt(square(products[e]) + 1e-300)
        entries[e] = complex(factor * products[e].real, -factor * products[e].imag)
    for v in range(len(known)):
        phases[v] = times(roots[v] * known[v], phases[v])


def connection(
    edges: Index, products: Complex, unit: float, phases: Complex, known: Mask
) -> tuple[Complex, Complex]:
    """The normalised connection matrix under soft weights, and a guess at its top eigenvector.

    The guess overwrites `phases`, and is 0 where they are not `known`.
    """
    entries = np.empty(len(edges), np.complex128)
    _connect(edges, products, unit, known, np.zeros(len(known) + len(edges)), phases, entries)
    return entries, phases


@kernel((REAL, types.float32[::1]))
def _round(values: Real, out: Any) -> float:
    total: Any = np.float32(0)
    for k in range(len(values)):
        out[k] = rounded = np.float32(values[k])
        total += rounded * rounded
    return total


def round_to_single(values: Complex, out: Any) -> float:
    """Copy the values, and return the sum of their squared moduli in single precision."""
    return _round(values.ravel().view(np.float64), out.ravel().view(np.float32))


@kernel((DENSE, BOOL, EDGES, REAL, COMPLEX_OUT, INT, COMPLEX_OUT, ROWS, ROWS))
def _conjugate_steps(
    dense: Any,
    single: bool,
    no_edges: Index,
    used: Real,
    residual: Complex,
    steps: int,
    x: Complex,
    vectors: Real,
    images: Real,
) -> float:
    gradient, direction, whole, image = vectors[0], vectors[1], images[0], images[1]
    energy, previous, goal = dot(residual, residual), np.inf, 0.0
    for step in range(steps):
        multiply(dense, True, single, residual, gradient)
        size = dot(gradient, gradient)
        goal = goal if step else 1e-26 * size
        if size <= goal:
            break
        scale(direction, size / previous)
        add(direction, 1.0, gradient)
        multiply(dense, False, single, direction, whole)
        weigh_into(whole, no_edges, used, image)
        length, previous = size / dot(image, image), size
        add(x, length, direction)
        add(residual, -length, image)
    return dot(residual, residual) / energy


_NO_EDGES = np.empty((0, 2), np.int64)


def least_squares_steps(
    dense: Any, single: bool, used: Real, values: Complex, steps: int
) -> tuple[Complex, float]:
    """Conjugate gradients towards F x = `values` where `used` is 1; both are 0 elsewhere.

    Returns x and the share of the values' energy that it leaves unexplained.
    """
    n, M = dense[0].shape
    x, vectors, images = np.zeros(M, np.complex128), np.zeros((2, 2 * M)), np.empty((2, 2 * n))
    left = _conjugate_steps(
        dense, single, _NO_EDGES, used, values.copy(), steps, x, vectors, images
    )
    return x, left


@kernel((DENSE, EDGES, REAL, ROWS, ROWS, ROWS, INT, INT))
def krylov_steps(
    dense: Any,
    edges: Index,
    weights: Real,
    basis: Real,
    numbers: Real,
    images: Real,
    first: int,
    last: int,
) -> int:
    """Lanczos steps from `first` to `last` on A^H diag(weights) A, whose first vector is given.

    Step k writes row k + 1 of `basis`, and its alpha and beta to column k of `numbers`. Returns
    the number of steps so far, which is under `last` or has a beta of 0 if the space is exhausted.
    """
    for k in range(first, last):
        vector = basis[k + 1]
        multiply(dense, False, False, basis[k], images[0])
        weigh_into(images[0], edges, weights, images[1])
        multiply(dense, True, False, images[1], vector)
        size, numbers[0, k] = np.sqrt(dot(vector, vector)), dot(basis[k], vector)
        add(vector, -numbers[0, k], basis[k])
        if k:
            add(vector, -numbers[1, k - 1], basis[k - 1])
        numbers[1, k] = np.sqrt(dot(vector, vector))
        if numbers[1, k] <= 1e-10 * size:
            numbers[1, k] = 0
            return k + 1
        scale(vector, 1 / numbers[1, k])
    return last
