"""Metrics. Each takes (design, x, intensities, estimate, rng), and returns a number.

The estimate is turned to the phase of x, and has the diagnostics that `retrieve` would give it.
"""

import numpy as np

from tasks.arrays import Complex, Real
from tasks.design import Design
from tasks.estimate import Estimate
from tasks.parts import Registry

Rng = np.random.Generator


def misfit(design: Design, x: Complex, z: Real, estimate: Estimate, rng: Rng) -> float | None:
    """norm(abs(A x) - sqrt z) / norm(sqrt z) at the estimate, over the readings used."""
    return estimate.misfit


def predicted(design: Design, x: Complex, z: Real, estimate: Estimate, rng: Rng) -> float | None:
    """The relative error as it is predicted without the truth."""
    return estimate.error_estimate


def converged(design: Design, x: Complex, z: Real, estimate: Estimate, rng: Rng) -> bool | None:
    """1 if the solver stopped of itself, and 0 if its steps ran out."""
    return estimate.converged


def doubts(design: Design, x: Complex, z: Real, estimate: Estimate, rng: Rng) -> int:
    """How many doubts the estimate raises."""
    return len(estimate.doubts)


def max_error(design: Design, x: Complex, z: Real, estimate: Estimate, rng: Rng) -> float:
    """The largest error of any entry, over the largest entry."""
    return float(np.abs(estimate.x - x).max() / np.abs(x).max())


METRICS = Registry(
    "metric",
    {
        "misfit": misfit,
        "error_estimate": predicted,
        "converged": converged,
        "doubts": doubts,
        "max_error": max_error,
    },
)
