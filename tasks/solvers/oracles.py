"""The phase oracles of "Phase retrieval with polarization", section 4.2, as yardsticks."""

from __future__ import annotations

import numpy as np

from tasks import kernels
from tasks.arrays import Complex, Real
from tasks.design import Design, seen_part, vertex_weights, with_dark_zeros
from tasks.estimate import Estimate
from tasks.steps.linalg.least_squares import least_squares


def oracle_vertices(design: Design, signal: Complex, field: Complex) -> Estimate:
    """Least squares from the noisy vertex coefficients, phases included.

    Parameters
    ----------
    design : Design
        The measurement vectors.
    signal : complex ndarray of shape (M,)
        The true signal. It is not used.
    field : complex ndarray of shape (N,)
        The noisy coefficients A x, before their moduli were taken.

    Returns
    -------
    Estimate
        The signal `x`, of shape (M,), and `vertices_used`, which is n.

    Raises
    ------
    Unrecoverable
        If the vertex vectors do not span C^M.
    """
    return _least_squares_estimate(design, field[: design.n], np.ones(design.n))


def oracle_all(design: Design, signal: Complex, field: Complex) -> Estimate:
    """Least squares from all N noisy coefficients, phases included.

    Parameters
    ----------
    design : Design
        The measurement vectors.
    signal : complex ndarray of shape (M,)
        The true signal. It is not used.
    field : complex ndarray of shape (N,)
        The noisy coefficients A x, before their moduli were taken.

    Returns
    -------
    Estimate
        The signal `x`, of shape (M,), and `vertices_used`, which is n.

    Raises
    ------
    Unrecoverable
        If the vertex vectors do not span C^M.
    """
    weights = vertex_weights(design)
    return _least_squares_estimate(design, kernels.gather(field, design.edges) / weights, weights)


def _least_squares_estimate(design: Design, values: Complex, weights: Real) -> Estimate:
    """The signal whose n vertex coefficients are nearest to `values`. Dark entries are 0."""
    x = least_squares(seen_part(design).frame, values, weights)
    return Estimate(with_dark_zeros(design, x), vertices_used=design.n)
