"""A second opinion on the kind of noise, where there are few readings to choose it by.

A fit of the magnitudes bends the residuals towards the noise that suits it. With many readings to
an unknown it cannot bend them far.
"""

import math
from dataclasses import replace

import numpy as np

from tasks.arrays import norm
from tasks.steps.likelihood import Fit, most_likely
from tasks.steps.loss_choice import amplitude_variance

_FEW = 16
# The log-likelihood a reading that a fit of the intensities may make up, and the lead it needs.
_WITHIN_REACH, _MARGIN = 0.18, 10.0


def reconsidered(fit: Fit, max_iterations: int, tolerance: float) -> Fit:
    """The fit for additive noise in its place, if that is the more likely."""
    readings, design = fit.readings, fit.readings.design
    if design.N > _FEW * design.M or not fit.converged or not fit.loss or fit.loss.name != "rice":
        return fit
    z = readings.kept(readings.z)
    spread = amplitude_variance(readings.kept(fit.fitted), z)
    if spread < 1e-12 or fit.iterations >= max_iterations:
        return fit
    magnitudes = -0.5 * (len(z) * math.log(4 * spread) + float(np.log(z).sum()))

    def gain(other: Fit) -> float:
        return (
            -len(z) * math.log(norm(readings.kept(other.fitted) - z) / len(z) ** 0.5) - magnitudes
        )

    if gain(fit) < -_WITHIN_REACH * len(z):
        return fit
    other = most_likely(
        readings,
        start=fit.x,
        loss="intensity",
        max_iterations=max_iterations - fit.iterations,
        tolerance=tolerance,
    )
    better = other if other.converged and gain(other) > _MARGIN else fit
    return replace(better, iterations=fit.iterations + other.iterations)
