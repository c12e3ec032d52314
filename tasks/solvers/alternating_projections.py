"""Alternating projections, as section 4.2 of "Phase retrieval with polarization" ran them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tasks import kernels
from tasks.arrays import Complex, Real, norm
from tasks.design import Design, forward, vertex_weights
from tasks.estimate import Estimate
from tasks.parts.settings import Callback, Iterations, Tolerance
from tasks.seeds import Seed
from tasks.steps.linalg.least_squares import least_squares_solver
from tasks.steps.progress import report_step
from tasks.steps.readings import Readings
from tasks.steps.starts import Start, starting_point


def alternating_projections(
    design: Design,
    intensities: Real,
    *,
    start: Start = "positive",
    max_iterations: Iterations = 100,
    tolerance: Tolerance = 1e-3,
    rng: Seed = 0,
    callback: Callback = None,
) -> Estimate:
    """Project onto the range of A and onto the magnitudes in turn.

    Parameters
    ----------
    design : Design
        The measurement vectors.
    intensities : ndarray of shape (N,)
        The n vertex readings, then three for each edge, in any units. They may be negative.
    start : str, default "positive"
        Where to begin: "auto", "polarization", "spectral", "spectral_plain", "spectral_truncated",
        "spectral_orthogonal", "spectral_weighted", "positive" or "random". "auto" is polarization
        where the edges give a reliable start, and otherwise "spectral". "positive" is least squares
        on the magnitudes, with every phase taken as 0.
    max_iterations : int, default 100
        The most rounds. A round projects once on each set.
    tolerance : float, default 1e-3
        It ends when a round moves the coefficients by less than this, in the units that give the
        signal and the vertex vectors a norm of 1.
    rng : int or Generator, default 0
        The source of a random start.
    callback : callable, optional
        Called as ``callback(x)`` after each round, with the estimate so far.

    Returns
    -------
    Estimate
        The signal `x`, of shape (M,), up to a global phase, with `iterations` and `converged`.

    Raises
    ------
    Unrecoverable
        If the vertex vectors do not span C^M, or the start cannot be found.
    """
    x = _starting_signal(design, intensities, start, rng)
    return _project(design, intensities, x, max_iterations, tolerance, callback)


def alternating_projections_vertices(
    design: Design,
    intensities: Real,
    *,
    start: Start = "positive",
    max_iterations: Iterations = 100,
    tolerance: Tolerance = 1e-3,
    rng: Seed = 0,
    callback: Callback = None,
) -> Estimate:
    """Alternating projections on the vertex measurements alone.

    Only `start="polarization"` reads the edges, and only for the start.

    Parameters
    ----------
    design : Design
        The measurement vectors.
    intensities : ndarray of shape (N,)
        The n vertex readings, then three for each edge, in any units. They may be negative.
    start : str, default "positive"
        Where to begin: "auto", "polarization", "spectral", "spectral_plain", "spectral_truncated",
        "spectral_orthogonal", "spectral_weighted", "positive" or "random". "auto" is polarization
        where the edges give a reliable start, and otherwise "spectral". "positive" is least squares
        on the magnitudes, with every phase taken as 0.
    max_iterations : int, default 100
        The most rounds. A round projects once on each set.
    tolerance : float, default 1e-3
        It ends when a round moves the coefficients by less than this, in the units that give the
        signal and the vertex vectors a norm of 1.
    rng : int or Generator, default 0
        The source of a random start.
    callback : callable, optional
        Called as ``callback(x)`` after each round, with the estimate so far.

    Returns
    -------
    Estimate
        The signal `x`, of shape (M,), up to a global phase, with `iterations` and `converged`.

    Raises
    ------
    Unrecoverable
        If the vertex vectors do not span C^M, or the start cannot be found.
    """
    vertex_design = replace(design, edges=design.edges[:0])
    vertex_intensities = intensities[: design.n]
    if start == "polarization":
        x = _starting_signal(design, intensities, start, rng)
    else:
        x = _starting_signal(vertex_design, vertex_intensities, start, rng)
    return _project(vertex_design, vertex_intensities, x, max_iterations, tolerance, callback)


def _starting_signal(design: Design, intensities: Real, start: Start, rng: Seed) -> Complex | None:
    """The named start, or None for "positive", which `_project` finds with its own factors."""
    if start == "positive":
        return None
    readings = Readings.of(design, intensities)
    return starting_point(readings, start, rng) * readings.gain


def _project(
    design: Design,
    intensities: Real,
    x: Complex | None,
    max_iterations: int,
    tolerance: float,
    callback: Callback,
) -> Estimate:
    """Run the rounds from x, or from phases of zero if x is None."""
    magnitudes = np.sqrt(np.maximum(intensities, 0))
    weights = vertex_weights(design)
    solve = least_squares_solver(design.frame, weights)

    def nearest_signal(y: Complex) -> Complex:
        return solve(kernels.gather(y, design.edges) / weights)

    # In the units of `tolerance`, the mean vertex intensity is 1/M.
    least_move = tolerance * norm(magnitudes[: design.n]) * (design.M / design.n) ** 0.5
    y = magnitudes.astype(np.complex128)
    if x is None:
        x = nearest_signal(y)
    for iterations in range(1, max_iterations + 1):
        previous = y
        y = kernels.impose_magnitudes(forward(design, x), magnitudes)
        x = nearest_signal(y)
        report_step(callback, x.copy)
        if norm(y - previous) <= least_move:
            return Estimate(x, iterations=iterations, converged=True)
    return Estimate(x, iterations=max_iterations, converged=False)
