"""Wirtinger flow."""

from __future__ import annotations

from tasks.arrays import Real
from tasks.design import Design
from tasks.estimate import Estimate
from tasks.parts.settings import Callback, Iterations, Tolerance
from tasks.seeds import Seed
from tasks.steps.fits import losses
from tasks.steps.fits.stopping import flow
from tasks.steps.readings import Readings
from tasks.steps.starts import Start, starting_point


def wirtinger_flow(
    design: Design,
    intensities: Real,
    *,
    start: Start = "spectral",
    max_iterations: Iterations = 2000,
    tolerance: Tolerance = 1e-9,
    rng: Seed = 0,
    callback: Callback = None,
) -> Estimate:
    """Wirtinger flow: descend the squared misfit of the intensities.

    Parameters
    ----------
    design : Design
        The measurement vectors.
    intensities : ndarray of shape (N,)
        The n vertex readings, then three for each edge, in any units. They may be negative.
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
    The loss is that of Candes, Li and Soltanolkotabi, "Phase retrieval via Wirtinger flow: theory
    and algorithms" (2015). Their step sizes are tuned to Gaussian vectors, and are slow even there.
    So the steps here are those of L-BFGS.
    """
    readings = Readings.of(design, intensities)
    x = starting_point(readings, start, rng)
    return flow(
        readings, losses.intensity(readings.z), x, max_iterations, tolerance, callback=callback
    )
