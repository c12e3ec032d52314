"""Alternating projections, as section 4.2 of "Phase retrieval with polarization" ran them."""

from dataclasses import replace

import numpy as np

from tasks import kernels
from tasks.arrays import Complex, Real, norm
from tasks.design import Design, forward, vertex_weights
from tasks.estimate import Estimate
from tasks.parts.settings import Iterations, Tolerance
from tasks.seeds import Seed
from tasks.steps.fitting import Readings
from tasks.steps.least_squares import factorize
from tasks.steps.starts import Start, starting_point


def alternating_projections(
    design: Design,
    intensities: Real,
    *,
    start: Start = "positive",
    max_iterations: Iterations = 100,
    tolerance: Tolerance = 1e-3,
    rng: Seed = 0,
) -> Estimate:
    """Project onto the range of A and onto the magnitudes in turn.

    Stops when a round moves the N coefficients by less than `tolerance`, in the units that give
    the signal and the vertex vectors norm 1.
    """
    return _project(
        design, intensities, _first(design, intensities, start, rng), max_iterations, tolerance
    )


def alternating_projections_vertices(
    design: Design,
    intensities: Real,
    *,
    start: Start = "positive",
    max_iterations: Iterations = 100,
    tolerance: Tolerance = 1e-3,
    rng: Seed = 0,
) -> Estimate:
    """Alternating projections on the vertex measurements alone.

    Only `start="polarization"` reads the edges, and only for the start.
    """
    vertices = replace(design, edges=design.edges[:0]), intensities[: design.n]
    seen = (design, intensities) if start == "polarization" else vertices
    return _project(*vertices, _first(*seen, start, rng), max_iterations, tolerance)


def _first(design: Design, intensities: Real, start: Start, rng: Seed) -> Complex | None:
    """The named start. The rounds make the paper's own with the factors that they have."""
    if start == "positive":
        return None
    readings = Readings.of(design, intensities)
    return starting_point(readings, start, rng) * readings.gain


def _project(
    design: Design, intensities: Real, x: Complex | None, max_iterations: int, tolerance: float
) -> Estimate:
    magnitudes = np.sqrt(np.maximum(intensities, 0))
    weights = vertex_weights(design)
    solve = factorize(design.frame, weights)
    # In those units the mean vertex intensity is 1/M.
    least_move = tolerance * norm(magnitudes[: design.n]) * (design.M / design.n) ** 0.5
    y = magnitudes.astype(np.complex128)
    if x is None:
        x = solve(kernels.gather(y, design.edges) / weights)
    for iterations in range(1, max_iterations + 1):
        previous, y = y, kernels.impose_magnitudes(forward(design, x), magnitudes)
        x = solve(kernels.gather(y, design.edges) / weights)
        if norm(y - previous) <= least_move:
            return Estimate(x, iterations=iterations, converged=True)
    return Estimate(x, iterations=max_iterations, converged=False)
