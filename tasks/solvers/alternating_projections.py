"""Alternating projections, as section 4.2 of "Phase retrieval with polarization" ran them."""

from dataclasses import replace

import numpy as np

from tasks import kernels
from tasks.arrays import Real, norm
from tasks.design import Design, forward, vertex_weights
from tasks.estimate import Estimate
from tasks.parts.settings import Iterations, Tolerance
from tasks.steps.least_squares import factorize


def alternating_projections(
    design: Design,
    intensities: Real,
    *,
    max_iterations: Iterations = 100,
    tolerance: Tolerance = 1e-3,
) -> Estimate:
    """Project onto the range of A and onto the magnitudes in turn, from positive phases.

    Stops when a round moves the N coefficients by less than `tolerance`, in the units that give
    the signal and the vertex vectors norm 1.
    """
    magnitudes = np.sqrt(np.maximum(intensities, 0))
    weights = vertex_weights(design)
    solve = factorize(design.frame, weights)
    # In those units the mean vertex intensity is 1/M.
    least_move = tolerance * norm(magnitudes[: design.n]) * (design.M / design.n) ** 0.5
    y = magnitudes.astype(np.complex128)
    x = solve(kernels.gather(y, design.edges) / weights)
    for iterations in range(1, max_iterations + 1):  # noqa: B007
        previous, y = y, kernels.impose_magnitudes(forward(design, x), magnitudes)
        x = solve(kernels.gather(y, design.edges) / weights)
        if norm(y - previous) <= least_move:
            break
    return Estimate(x, iterations=iterations)


def alternating_projections_vertices(
    design: Design,
    intensities: Real,
    *,
    max_iterations: Iterations = 100,
    tolerance: Tolerance = 1e-3,
) -> Estimate:
    """Alternating projections on the vertex measurements alone."""
    return alternating_projections(
        replace(design, edges=design.edges[:0]),
        intensities[: design.n],
        max_iterations=max_iterations,
        tolerance=tolerance,
    )
