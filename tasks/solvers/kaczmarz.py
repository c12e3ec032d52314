"""The randomized Kaczmarz method."""

from __future__ import annotations

from typing import Annotated

import numpy as np

from tasks.arrays import Real, norm
from tasks.design import Design
from tasks.estimate import Estimate
from tasks.parts.settings import Between, Callback, Iterations, Tolerance
from tasks.seeds import Seed
from tasks.steps.fits.stopping import StallDetector, final_estimate
from tasks.steps.linalg.gram import ROUNDING, vertex_rows
from tasks.steps.progress import report_step
from tasks.steps.readings import Readings
from tasks.steps.starts import Start, starting_point

#: The sweeps without gain that are allowed before the moves are first halved. Where readings are
#: few, the method can wander for long and still find the signal. Where they are many, it cannot.
_MAX_STALLED_SWEEPS = 300
_MIN_STALLED_SWEEPS = 3
#: Once the moves have been halved, the misfit is near the noise. So a gain of 1% counts.
_LATE_STALL_FACTOR = 0.99
#: The method ends once its moves are down to this share and still gain nothing. They then add
#: little to the error that the noise causes.
_MIN_MOVE_SHARE = 1 / 64


def kaczmarz(
    design: Design,
    intensities: Real,
    *,
    relaxation: Annotated[float, Between(0.01, 2)] = 1.8,
    start: Start = "spectral",
    max_iterations: Iterations = 2000,
    tolerance: Tolerance = 1e-9,
    rng: Seed = 0,
    callback: Callback = None,
) -> Estimate:
    """Kaczmarz: meet one magnitude at a time by the shortest move, times `relaxation`.

    Parameters
    ----------
    design : Design
        The measurement vectors.
    intensities : ndarray of shape (N,)
        The n vertex readings, then three for each edge, in any units. They may be negative.
    relaxation : float, default 1.8
        What multiplies each move, from 0.01 to 2. The papers have 1. A move that overshoots escapes
        more local minima.
    start : str, default "spectral"
        Where to begin: "auto", "polarization", "spectral", "spectral_plain", "spectral_truncated",
        "spectral_orthogonal", "spectral_weighted", "positive" or "random". "auto" is polarization
        where the edges give a reliable start, and otherwise "spectral". "positive" is least squares
        on the magnitudes, with every phase taken as 0.
    max_iterations : int, default 2000
        The most sweeps. A sweep goes through all N readings, in a new random order.
    tolerance : float, default 1e-9
        It ends when a sweep moves x by under this share of its norm. Unless this is 0, it also ends
        when short moves gain nothing.
    rng : int or Generator, default 0
        The source of the orders, and of a random start.
    callback : callable, optional
        Called as ``callback(x)`` after each sweep, with the estimate so far.

    Returns
    -------
    Estimate
        The signal `x`, of shape (M,), up to a global phase, with `iterations` and `converged`.

    Raises
    ------
    Unrecoverable
        If there are fewer than M vertices, the start cannot be found, or no signal fits better than
        zero does.
    ValueError
        If the vertex vectors are too many to form as a matrix.

    Notes
    -----
    See Wei, "Solving systems of phaseless equations via Kaczmarz methods" (2015), and Tan and
    Vershynin, "Phase retrieval via randomized Kaczmarz: theoretical guarantees" (2019). Noise keeps
    the moves from dying out, so they are halved each time that the sweeps stop gaining.
    """
    from tasks.kernels.kaczmarz import sweep  # It is compiled only for those who use it.

    readings = Readings.of(design, intensities)
    rows = vertex_rows(design, "kaczmarz")
    generator = np.random.default_rng(rng)
    x = starting_point(readings, start, generator)
    magnitudes = np.sqrt(np.maximum(readings.z, 0))
    order = np.arange(design.N)
    stall = StallDetector.for_search(readings, _MAX_STALLED_SWEEPS, _MIN_STALLED_SWEEPS)
    move_share = 1.0
    sweeps = 0
    while sweeps < max_iterations:
        sweeps += 1
        generator.shuffle(order)
        previous = x.copy()
        misfit = sweep(rows, design.edges, magnitudes, order, move_share * relaxation, x)
        report_step(callback, lambda: x * readings.gain)
        if norm(x - previous) <= max(tolerance, ROUNDING) * norm(x):
            break
        if stall.has_stalled(misfit):
            if tolerance and move_share <= _MIN_MOVE_SHARE:
                break
            move_share /= 2
            # It takes about 2 M whole moves to correct every direction once, and more short ones.
            sweeps_to_correct = 2 * design.M / (move_share * design.N)
            stall = StallDetector(max(2, sweeps_to_correct), _LATE_STALL_FACTOR)
    return final_estimate(readings, x, sweeps, max_iterations)
