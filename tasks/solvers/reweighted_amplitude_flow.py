"""Reweighted amplitude flow."""

from __future__ import annotations

from typing import Annotated

import numpy as np

from tasks.arrays import Real
from tasks.design import Design
from tasks.estimate import Estimate
from tasks.parts.settings import Between, Callback, Iterations, Tolerance
from tasks.seeds import Seed
from tasks.steps.fits import losses
from tasks.steps.fits.stopping import flow
from tasks.steps.readings import Readings
from tasks.steps.starts import Start, starting_point

#: This keeps a slope finite where both the fit and the reading are zero.
_TINY = 1e-50


def reweighted_amplitude_flow(
    design: Design,
    intensities: Real,
    *,
    wariness: Annotated[float, Between(0, 1e6)] = 2.0,
    start: Start = "spectral",
    max_iterations: Iterations = 2000,
    tolerance: Tolerance = 1e-9,
    rng: Seed = 0,
    callback: Callback = None,
) -> Estimate:
    """Reweighted amplitude flow: descend the misfit of the magnitudes, trusting the bright fits.

    Parameters
    ----------
    design : Design
        The measurement vectors.
    intensities : ndarray of shape (N,)
        The n vertex readings, then three for each edge, in any units. They may be negative.
    wariness : float, default 2
        The paper's beta. A reading whose fitted magnitude is t times the one read has the weight
        t / (t + wariness). With 0, all readings have the same weight.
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
    The weighted gradient is that of Wang, Giannakis, Saad and Chen, "Phase retrieval via reweighted
    amplitude flow" (2018). Each weight depends on its own reading alone, so this is the exact
    gradient of a loss, and the steps can be those of L-BFGS.
    """
    readings = Readings.of(design, intensities)
    slopes = reweighted_amplitude(readings.z, wariness)
    x = starting_point(readings, start, rng)
    return flow(
        readings, slopes, x, max_iterations, tolerance, losses.amplitude(readings.z), callback
    )


def reweighted_amplitude(z: Real, wariness: float) -> losses.Slopes:
    """The slopes of the amplitude loss times the weights, scaled to a weight of 1 at t = 1."""
    read = np.sqrt(np.maximum(z, 0))
    offset = wariness * read + _TINY

    def slopes(m: Real) -> Real:
        fitted = np.sqrt(m)
        return (1 + wariness) * (fitted - read) / (fitted + offset)

    return slopes
