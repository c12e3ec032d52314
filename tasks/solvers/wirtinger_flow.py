"""Candes, Li and Soltanolkotabi, "Phase retrieval via Wirtinger flow" (2015).

The loss and its gradient are the paper's. Its schedule of step sizes is tuned to independent
Gaussian vectors and slow even there, so the steps are those of L-BFGS, as for every fit here.
"""

from tasks.arrays import Real
from tasks.design import Design
from tasks.estimate import Estimate
from tasks.parts.settings import Iterations, Tolerance
from tasks.seeds import Seed
from tasks.steps import losses
from tasks.steps.fitting import Readings
from tasks.steps.flow import flow
from tasks.steps.starts import Start, starting_point


def wirtinger_flow(
    design: Design,
    intensities: Real,
    *,
    start: Start = "spectral",
    max_iterations: Iterations = 2000,
    tolerance: Tolerance = 1e-9,
    rng: Seed = 0,
) -> Estimate:
    """Wirtinger flow: descend the squared misfit of the intensities."""
    readings = Readings.of(design, intensities)
    slopes = losses.intensity(readings.z)
    return flow(readings, slopes, starting_point(readings, start, rng), max_iterations, tolerance)
