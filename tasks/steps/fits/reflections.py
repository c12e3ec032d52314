"""Relaxed averaged alternating reflections between the range of A and the magnitudes read."""

import numpy as np

from tasks import kernels
from tasks.arrays import Complex, norm
from tasks.parts.settings import Callback
from tasks.steps.fits.stopping import StallDetector
from tasks.steps.linalg.gram import ROUNDING, WeightedOperator
from tasks.steps.progress import report_step
from tasks.steps.readings import Readings


def reflect(
    readings: Readings,
    x: Complex,
    beta: float,
    max_iterations: int,
    tolerance: float,
    operator: WeightedOperator | None = None,
    stall: StallDetector | None = None,
    callback: Callback = None,
) -> tuple[Complex, int]:
    """Iterate y <- beta (R_A R_b y + y) / 2 + (1 - beta) P_b y from y = A x.

    P_b imposes the magnitudes read, R_b reflects in them, and R_A reflects in the range of A.
    Returns the x whose A x is nearest to P_b y, and the number of steps. It ends when a step moves
    y by less than `tolerance` times its norm, or when `stall` finds that the misfit has stalled.
    Calls that share an `operator` share its factors. `callback` is given what would be returned
    after each step, in the user's units.
    """
    operator = operator or WeightedOperator.plain(readings.design)
    magnitudes = operator.scales * np.sqrt(np.maximum(readings.z, 0))
    least_move = max(tolerance, ROUNDING) * norm(magnitudes)

    def with_magnitudes(y: Complex) -> Complex:
        projected = kernels.impose_magnitudes(y, magnitudes)
        if readings.erased is not None:
            projected[readings.erased] = y[readings.erased]
        return projected

    def signal() -> Complex:
        return operator.nearest(with_magnitudes(y), x)

    y = operator.forward(x)
    iterations = 0
    while iterations < max_iterations:
        iterations += 1
        projected = with_magnitudes(y)
        to_magnitudes = projected - y
        x = operator.nearest(projected + to_magnitudes, x)
        residual = operator.forward(x) - projected
        step = beta * residual + (1 - beta) * to_magnitudes
        y += step
        report_step(callback, lambda: signal() * readings.gain)
        # The magnitudes are met exactly long before y has come to rest, so the misfit counts too.
        misfit = norm(residual)
        if min(norm(step), misfit) <= least_move:
            break
        if stall is not None and stall.has_stalled(misfit):
            break
    return signal(), iterations
