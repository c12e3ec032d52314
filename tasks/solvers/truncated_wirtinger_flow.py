"""Chen and Candes, "Solving random quadratic systems of equations is nearly as easy as solving
linear systems" (2017).

The Poisson loss and the two rules that trim its gradient are the paper's. The steps are those of
L-BFGS, as for every fit here.
"""

from typing import Annotated

import numpy as np

from tasks.arrays import Real
from tasks.design import Design
from tasks.estimate import Estimate
from tasks.parts.settings import Between, Fraction, Iterations, Tolerance
from tasks.seeds import Seed
from tasks.steps import losses
from tasks.steps.fitting import Readings
from tasks.steps.flow import flow
from tasks.steps.gram import Weighted
from tasks.steps.starts import Start, starting_point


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
) -> Estimate:
    """Truncated Wirtinger flow: descend the Poisson likelihood without its wildest terms.

    A measurement is left out while its fitted magnitude, over the typical one, is outside
    `alpha_lower` to `alpha_upper`, or while its misfit is over `alpha_misfit` times that ratio
    times the mean misfit.
    """
    readings = Readings.of(design, intensities)
    slopes = truncated_poisson(readings, alpha_lower, alpha_upper, alpha_misfit)
    x = starting_point(readings, start, rng)
    return flow(readings, slopes, x, max_iterations, tolerance, losses.amplitude(readings.z))


def truncated_poisson(readings: Readings, lower: float, upper: float, most: float) -> losses.Slopes:
    """The slopes of (m - z log m) / 2, and zero where the rules leave a measurement out."""
    # The rules are for vectors of one length.
    weights = Weighted.balanced(readings.design).weights
    shares = weights / np.count_nonzero(weights)

    def slopes(m: Real) -> Real:
        residual = m - readings.z
        misfit = np.abs(residual)
        ratio = np.sqrt(m * weights / (float(shares @ m) + 1e-300))
        kept = (ratio > lower) & (ratio <= upper)
        kept &= misfit * weights <= most * float(shares @ misfit) * ratio
        return np.divide(residual, 2 * m, out=np.zeros(len(m)), where=kept)

    return slopes
