"""Wang, Giannakis and Eldar, "Solving systems of random quadratic equations via truncated
amplitude flow" (2018).

The truncated gradient is the paper's. It is the exact gradient of a capped loss, so the steps can
be those of L-BFGS, as for every fit here, and need no tuning to the design.
"""

from typing import Annotated

from tasks.arrays import Real
from tasks.design import Design
from tasks.estimate import Estimate
from tasks.parts.settings import Between, Iterations, Tolerance
from tasks.seeds import Seed
from tasks.steps import losses
from tasks.steps.fitting import Readings
from tasks.steps.flow import flow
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
) -> Estimate:
    """Truncated amplitude flow: descend the misfit of the magnitudes.

    A measurement is left out while its fitted magnitude is under 1 / (1 + gamma) of that read,
    since its phase is then probably wrong.
    """
    readings = Readings.of(design, intensities)
    slopes = losses.truncated_amplitude(readings.z, gamma)
    x = starting_point(readings, start, rng)
    return flow(readings, slopes, x, max_iterations, tolerance, losses.amplitude(readings.z))
