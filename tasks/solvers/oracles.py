"""The phase oracles of "Phase retrieval with polarization", section 4.2: yardsticks."""

import numpy as np

from tasks import kernels
from tasks.arrays import Complex
from tasks.design import Design, vertex_weights
from tasks.estimate import Estimate
from tasks.steps.least_squares import least_squares


def oracle_vertices(design: Design, signal: Complex, field: Complex) -> Estimate:
    """Least squares from the noisy vertex coefficients, phases included."""
    x = least_squares(design.frame, field[: design.n], np.ones(design.n))
    return Estimate(x, vertices_used=design.n)


def oracle_all(design: Design, signal: Complex, field: Complex) -> Estimate:
    """Least squares from all N noisy coefficients, phases included."""
    weights = vertex_weights(design)
    x = least_squares(design.frame, kernels.gather(field, design.edges) / weights, weights)
    return Estimate(x, vertices_used=design.n)
