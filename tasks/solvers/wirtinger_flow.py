"""Candes, Li and Soltanolkotabi, "Phase retrieval via Wirtinger flow" (2015).

The loss and its gradient are the paper's. Its schedule of step sizes is tuned to independent
Gaussian vectors and slow even there, so the steps are those of L-BFGS, as for every fit here.
"""

from tasks.arrays import Real
from tasks.design import Design
from tasks.estimate import Estimate
from tasks.parts.settings import Iterations, Tolerance
from tasks.steps import losses
from tasks.steps.fitting import Readings, fit
from tasks.steps.spectral_start import spectral_start


def wirtinger_flow(
    design: Design,
    intensities: Real,
    *,
    max_iterations: Iterations = 2000,
    tolerance: Tolerance = 1e-9,
) -> Estimate:
    """Wirtinger flow: descend the squared misfit of the intensities from a spectral start."""
    readings = Readings.of(design, intensities)
    slopes = losses.intensity(readings.z)
    x, iterations = fit(readings, slopes, spectral_start(readings), max_iterations, tolerance)
    return Estimate(x * readings.gain, iterations=iterations)
