"""Truncated amplitude flow."""

from __future__ import annotations

from typing import Annotated

from tasks.arrays import Real
from tasks.design import Design
from tasks.estimate import Estimate
from tasks.parts.settings import Between, Callback, Iterations, Tolerance
from tasks.seeds import Seed
from tasks.steps.fits import losses
from tasks.steps.fits.stopping import flow
from tasks.steps.readings import Readings
from tasks.steps.starts import Start, starting_point

#: A sentence for each revision after the first.
CHANGES = (
    "Where truncation shrank the estimate towards zero, as it did with many readings of zero, "
    "the magnitudes are now fitted without it.",
)


def amplitude_flow(
    design: Design,
    intensities: Real,
    *,
    gamma: Annotated[float, Between(0)] = 0.7,
    start: Start = "spectral",
    max_iterations: Iterations = 2000,
    tolerance: Tolerance = 1e-9,
    rng: Seed = 0,
    callback: Callback = None,
) -> Estimate:
    """Truncated amplitude flow: descend the misfit of the magnitudes.

    Parameters
    ----------
    design : Design
        The measurement vectors.
    intensities : ndarray of shape (N,)
        The n vertex readings, then three for each edge, in any units. They may be negative.
    gamma : float, default 0.7
        A reading is left out while its fitted magnitude is under 1 / (1 + gamma) of the one read,
        since its phase is then probably wrong.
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
    The truncated gradient is that of Wang, Giannakis and Eldar, "Solving systems of random
    quadratic equations via truncated amplitude flow" (2018). It is the exact gradient of a capped
    loss, so the steps can be those of L-BFGS, which need no tuning to the design.
    """
    readings = Readings.of(design, intensities)
    slopes = losses.truncated_amplitude(readings.z, gamma)
    x = starting_point(readings, start, rng)
    return flow(
        readings, slopes, x, max_iterations, tolerance, losses.amplitude(readings.z), callback
    )
