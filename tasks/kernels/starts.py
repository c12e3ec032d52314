"""The loops of the polarized start: the connection matrix, and a few steps of least squares."""

from typing import Any

import numpy as np
from numba import types

from tasks.kernels.dense import DENSE, multiply
from tasks.kernels.edges import real_times, squared_modulus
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
    TINY,
    Complex,
    Index,
    Mask,
    Real,
    helper,
    kernel,
)
from tasks.kernels.lanczos import normalise_weights_into
from tasks.kernels.vectors import conjugate_gradients, dot

__all__ = ["connection_matrix", "least_squares_steps", "round_to_single", "soft_weights"]

#: Added to each edge's weight, so that no vertex has a degree of zero to divide by.
_LEAST_WEIGHT = 1e-30
#: Conjugate gradients end once the squared norm of the gradient has fallen by this factor. The
#: gradient is then near rounding, and a further step could divide zero by zero.
_SQUARED_REDUCTION = 1e-26


@kernel((COMPLEX, FLOAT, REAL_OUT))
def _soft_weights_into(products: Complex, unit: float, weights: Real) -> None:
    """Write the result of `soft_weights` to `weights`."""
    for e in range(len(products)):
        weights[e] = np.log1p(squared_modulus(products[e]) / (unit * unit)) + _LEAST_WEIGHT


def soft_weights(products: Complex, unit: float) -> Real:
    """The weight log(1 + abs(product / unit)^2) of each edge, which is never exactly zero."""
    weights = np.empty(len(products))
    _soft_weights_into(products, unit, weights)
    return weights


@kernel((EDGES, COMPLEX, FLOAT, MASK, REAL_OUT, COMPLEX_OUT, COMPLEX_OUT))
def _connection_into(
    edges: Index,
    products: Complex,
    unit: float,
    known: Mask,
    work: Real,
    phases: Complex,
    entries: Complex,
) -> None:
    """Write `connection_matrix` to `entries` and `phases`. `work` holds n + E zeros."""
    n = len(known)
    roots = work[:n]
    weights = work[n:]
    _soft_weights_into(products, unit, weights)
    normalise_weights_into(edges, weights, roots, weights)
    for e in range(len(edges)):
        factor = weights[e] / np.sqrt(squared_modulus(products[e]) + TINY)
        entries[e] = complex(factor * products[e].real, -factor * products[e].imag)
    for v in range(n):
        phases[v] = real_times(roots[v] * known[v], phases[v])


def connection_matrix(
    edges: Index, products: Complex, unit: float, phases: Complex, known: Mask
) -> tuple[Complex, Complex]:
    """The normalised connection matrix under soft weights, and a guess at its top eigenvector.

    The matrix is given by one entry for each edge. The guess overwrites `phases`, and is 0 where
    they are not `known`.
    """
    entries = np.empty(len(edges), np.complex128)
    work = np.zeros(len(known) + len(edges))
    _connection_into(edges, products, unit, known, work, phases, entries)
    return entries, phases


@kernel((REAL, types.float32[::1]))
def _round_into(values: Real, out: Any) -> float:
    """Do the work of `round_to_single` on real vectors."""
    total: Any = np.float32(0)
    for k in range(len(values)):
        rounded = np.float32(values[k])
        out[k] = rounded
        total += rounded * rounded
    return float(total)


def round_to_single(values: Complex, out: Any) -> float:
    """Copy the values to `out`, and return the sum of their squared moduli in single precision."""
    return _round_into(values.ravel().view(np.float64), out.ravel().view(np.float32))


@helper
def _descent_of_residual(operands: Any, residual: Real) -> tuple[Real, float]:
    """F^H residual, and its squared norm."""
    dense, single, _, descent, _ = operands
    multiply(dense, True, single, residual, descent)
    return descent, dot(descent, descent)


@helper
def _image_of_direction(operands: Any, direction: Real) -> tuple[Real, float]:
    """F direction on the rows that are used, and its squared norm."""
    dense, single, used, _, image = operands
    multiply(dense, False, single, direction, image)
    for v in range(len(used)):
        image[2 * v] *= used[v]
        image[2 * v + 1] *= used[v]
    return image, dot(image, image)


@helper
def _is_solved(size: float, first_size: float) -> bool:
    """Whether the gradient's squared norm has fallen to rounding."""
    return size <= _SQUARED_REDUCTION * first_size


@kernel((DENSE, BOOL, REAL, INT, REAL_OUT, REAL_OUT, REAL_OUT, ROWS))
def _conjugate_gradient_steps(
    dense: Any,
    single: bool,
    used: Real,
    steps: int,
    residual: Real,
    x: Real,
    image: Real,
    work: Real,
) -> float:
    """Do the work of `least_squares_steps` on real views. x and the (2, 2 M) `work` start at 0."""
    descent, direction = work[0], work[1]
    energy = dot(residual, residual)
    conjugate_gradients(
        _descent_of_residual,
        _image_of_direction,
        _is_solved,
        operands=(dense, single, used, descent, image),
        residual=residual,
        x=x,
        direction=direction,
        max_steps=steps,
    )
    return dot(residual, residual) / energy


def least_squares_steps(
    dense: Any, single: bool, used: Real, values: Complex, steps: int
) -> tuple[Complex, float]:
    """Make steps of conjugate gradients towards F x = `values`, on the rows where `used` is 1.

    `used` and `values` are 0 on the other rows. Returns x, and the share of the values' energy
    that it leaves unexplained.
    """
    n, M = dense[0].shape
    residual = values.copy().view(np.float64)
    x = np.zeros(2 * M)
    image = np.empty(2 * n)
    work = np.zeros((2, 2 * M))
    unexplained = _conjugate_gradient_steps(dense, single, used, steps, residual, x, image, work)
    return x.view(np.complex128), unexplained
