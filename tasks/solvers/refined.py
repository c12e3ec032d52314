"""Polarization for the start, then a maximum-likelihood fit to all N measurements.

The start is that of Alexeev, Bandeira, Fickus and Mixon, "Phase retrieval with polarization".
"""

from typing import Literal

from tasks.arrays import Real
from tasks.design import Design
from tasks.estimate import Estimate
from tasks.parts.settings import Iterations, Tolerance
from tasks.steps.fitting import Readings
from tasks.steps.likelihood import most_likely

#: A sentence for each revision after the first.
CHANGES: tuple[str, ...] = ()


def refined(
    design: Design,
    intensities: Real,
    *,
    loss: Literal["auto", "intensity", "amplitude", "poisson"] = "auto",
    max_iterations: Iterations = 2000,
    tolerance: Tolerance = 1e-13,
) -> Estimate:
    """Start from polarization, then fit all N measurements with the loss that suits their noise."""
    readings = Readings.of(design, intensities)
    fit = most_likely(readings, loss=loss, max_iterations=max_iterations, tolerance=tolerance)
    return Estimate(fit.x * readings.gain, iterations=fit.iterations)
