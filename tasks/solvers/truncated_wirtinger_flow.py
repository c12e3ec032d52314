"""Truncated Wirtinger flow."""

from __future__ import annotations

from typing import Annotated

import numpy as np

from tasks.arrays import Real
from tasks.design import Design
from tasks.estimate import Estimate
from tasks.parts.settings import Between, Callback, Fraction, Iterations, Tolerance
from tasks.seeds import Seed
from tasks.steps.fits import losses
from tasks.steps.fits.stopping import flow
from tasks.steps.linalg.gram import WeightedOperator
from tasks.steps.readings import Readings
from tasks.steps.starts import Start, starting_point

#: This is added to a divisor that may be zero.
_TINY = 1e-300


def truncated_wirtinger_flow(
    design: Design,
    intensities: Real,
    *,
    alpha_lower: Fraction = 0.3,
    alpha_upper: Annotated[float, Between(1)] = 5.0,
    alpha_misfit: Annotated[float, Between(1)] = 5.0,
    start: Start = "spectral",
    max_iterations: Iterations = 2000,
    tolerance: Tolerance = 1e-9,
    rng: Seed = 0,
    callback: Callback = None,
) -> Estimate:
    """Truncated Wirtinger flow: descend the Poisson likelihood without its wildest terms.

    Parameters
    ----------
    design : Design
        The measurement vectors.
    intensities : ndarray of shape (N,)
        The n vertex readings, then three for each edge, in any units. They may be negative.
    alpha_lower : float, default 0.3
        A reading is left out while its fitted magnitude, over the typical one, is at most this.
    alpha_upper : float, default 5
        It is also left out while that ratio is over this.
    alpha_misfit : float, default 5
        And it is left out while its misfit is over this, times that ratio, times the mean misfit.
    start : str, default "spectral"
        Where to begin: "auto", "polarization", "spectral", "spectral_plain", "spectral_truncated",
        "spectral_orthogonal", "spectral_weighted", "positive" or "random". "auto" is polarization
        where the edges give a reliable start, and otherwise "spectral". "positive" is least squares
        on the magnitudes, with every phase taken as 0.
    max_iterations : int, default 2000
        The most steps of L-BFGS. Each applies the design and its adjoint once.
    tolerance : float, default 1e-9
        The fit ends when its steps are under this share of the norm of x, or are lost in the noise.
        With 0 it goes on until they are rounding.
    rng : int or Generator, default 0
        The source of a random start.
    callback : callable, optional
        Called as ``callback(x)`` after each step, with the estimate so far.

    Returns
    -------
    Estimate
        The signal `x`, of shape (M,), up to a global phase, with `iterations` and `converged`.

    Raises
    ------
    Unrecoverable
        If there are fewer than M vertices, the start cannot be found, or no signal fits better than
        zero does.

    Notes
    -----
    The loss and the rules that trim its gradient are those of Chen and Candes, "Solving random
    quadratic systems of equations is nearly as easy as solving linear systems" (2017). The steps
    are those of L-BFGS.
    """
    readings = Readings.of(design, intensities)
    slopes = truncated_poisson(readings, alpha_lower, alpha_upper, alpha_misfit)
    x = starting_point(readings, start, rng)
    return flow(
        readings, slopes, x, max_iterations, tolerance, losses.amplitude(readings.z), callback
    )


def truncated_poisson(
    readings: Readings, alpha_lower: float, alpha_upper: float, alpha_misfit: float
) -> losses.Slopes:
    """The slopes of (m - z log m) / 2, and zero where the rules leave a reading out."""
    # The rules are for vectors of equal length, and these weights make them so.
    weights = WeightedOperator.balanced(readings.design).weights
    mean_weights = weights / np.count_nonzero(weights)

    def slopes(m: Real) -> Real:
        residual = m - readings.z
        misfit = np.abs(residual)
        ratio = np.sqrt(m * weights / (float(mean_weights @ m) + _TINY))
        kept = (ratio > alpha_lower) & (ratio <= alpha_upper)
        kept &= misfit * weights <= alpha_misfit * float(mean_weights @ misfit) * ratio
        return np.divide(residual, 2 * m, out=np.zeros(len(m)), where=kept)

    return slopes
