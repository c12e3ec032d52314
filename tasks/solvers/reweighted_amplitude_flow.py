"""Wang, Giannakis, Saad and Chen, "Phase retrieval via reweighted amplitude flow" (2018).

The weighted gradient is the paper's. Each weight depends on its own measurement alone, so it is the
exact gradient of a loss, and the steps can be those of L-BFGS, as for every fit here.
"""

from typing import Annotated

import numpy as np

from tasks.arrays import Real
from tasks.design import Design
from tasks.estimate import Estimate
from tasks.parts.settings import Between, Iterations, Tolerance
from tasks.seeds import Seed
from tasks.steps import losses
from tasks.steps.fitting import Readings
from tasks.steps.flow import flow
from tasks.steps.starts import Start, starting_point


def reweighted_amplitude_flow(
    design: Design,
    intensities: Real,
    *,
    wariness: Annotated[float, Between(0, 1e6)] = 2.0,
    start: Start = "spectral",
    max_iterations: Iterations = 2000,
    tolerance: Tolerance = 1e-9,
    rng: Seed = 0,
) -> Estimate:
    """Reweighted amplitude flow: descend the misfit of the magnitudes, trusting the bright fits.

    A measurement whose fitted magnitude is t times that read has the weight t / (t + `wariness`),
    which is the paper's beta.
    """
    readings = Readings.of(design, intensities)
    slopes, whole = reweighted_amplitude(readings.z, wariness), losses.amplitude(readings.z)
    x = starting_point(readings, start, rng)
    return flow(readings, slopes, x, max_iterations, tolerance, whole)


def reweighted_amplitude(z: Real, wariness: float) -> losses.Slopes:
    """The slopes of the amplitude loss times the weights, scaled to a weight of 1 at t = 1."""
    read = np.sqrt(np.maximum(z, 0))
    floor = wariness * read + 1e-50

    def slopes(m: Real) -> Real:
        fitted = np.sqrt(m)
        return (1 + wariness) * (fitted - read) / (fitted + floor)

    return slopes
