"""Relaxed averaged alternating reflections between the range of A and the magnitudes read."""

import numpy as np

from tasks import kernels
from tasks.arrays import Complex, norm
from tasks.steps.fitting import Readings
from tasks.steps.gram import Weighted
from tasks.steps.patience import Patience


def reflect(
    readings: Readings,
    x: Complex,
    beta: float,
    max_iterations: int,
    tolerance: float,
    operator: Weighted | None = None,
    patience: Patience | None = None,
) -> tuple[Complex, int]:
    """Iterate y <- beta (R_A R_b y + y) / 2 + (1 - beta) P_b y from y = A x.

    Returns the x nearest to P_b y, and the number of steps. It ends when a step moves y by less
    than `tolerance` times its norm, or when `patience` with the misfit runs out. Calls that
    share an `operator` share its factors.
    """
    operator = operator or Weighted.plain(readings.design)
    magnitudes = operator.scales * np.sqrt(np.maximum(readings.z, 0))
    least_move = max(tolerance, 1e-15) * norm(magnitudes)

    def imposed(y: Complex) -> Complex:
        projected = kernels.impose_magnitudes(y, magnitudes)
        if readings.erased is not None:
            projected[readings.erased] = y[readings.erased]
        return projected

    y = operator.forward(x)
    for iteration in range(1, max_iterations + 1):  # noqa: B007
        projected = imposed(y)
        gap = projected - y
        x = operator.nearest(projected + gap, x)
        miss = operator.forward(x) - projected
        step = beta * miss + (1 - beta) * gap
        y += step
        # The magnitudes are met exactly long before y has come to rest.
        if min(norm(step), missed := norm(miss)) <= least_move:
            break
        if patience and patience.runs_out(missed):
            break
    return operator.nearest(imposed(y), x), iteration
