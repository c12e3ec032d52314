"""The phase oracles of "Phase retrieval with polarization", section 4.2: yardsticks."""

import numpy as np

from tasks import kernels
from tasks.arrays import Complex, Real
from tasks.design import Design, seen_part, vertex_weights, with_dark_zeros
from tasks.estimate import Estimate
from tasks.steps.least_squares import least_squares


def oracle_vertices(design: Design, signal: Complex, field: Complex) -> Estimate:
    """Least squares from the noisy vertex coefficients, phases included."""
    return _solved(design, field[: design.n], np.ones(design.n))


def oracle_all(design: Design, signal: Complex, field: Complex) -> Estimate:
    """Least squares from all N noisy coefficients, phases included."""
    weights = vertex_weights(design)
    return _solved(design, kernels.gather(field, design.edges) / weights, weights)


def _solved(design: Design, values: Complex, weights: Real) -> Estimate:
    x = least_squares(seen_part(design).frame, values, weights)
    return Estimate(with_dark_zeros(design, x), vertices_used=design.n)
