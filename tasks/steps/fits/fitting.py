"""Fitting a signal to all N readings under one loss, through the structured operator A = S F.

There are three routes to the same descent. A compiled loss on a small matrix runs in one compiled
call, or in one for each step if there is a callback. On any other frame, Python applies F and only
the line search is compiled. A loss that is written in Python runs there.
"""

import sys
from typing import Any

import numpy as np

from tasks import kernels
from tasks.arrays import Complex, Real
from tasks.design import Design
from tasks.frames.conditioning import illumination, suits_single_precision
from tasks.parts.settings import Callback
from tasks.steps.fits.descent import REFRESH_SHARE, LbfgsHistory, LinePoint, Objective, minimize
from tasks.steps.fits.losses import CompiledSlopes, Slopes
from tasks.steps.linalg.gram import ROUNDING
from tasks.steps.progress import report_step, transformed
from tasks.steps.readings import Readings

#: A fit ends when a step gains this share of what the noise lets the fit gain over the true signal.
FINE = 1e-4
#: With under this many readings for each entry, a large misfit may be a plateau and not noise. The
#: share then falls with the fourth power of the redundancy, so that the fit goes on longer.
_SAFE_REDUNDANCY = 20
#: Entries are rescaled if the light varies by over this factor. Less would not repay the products.
_UNEVEN_LIGHT = 1.2


def fit(
    readings: Readings,
    slopes: Slopes,
    x: Complex,
    max_iterations: int,
    tolerance: float,
    precision: float = FINE,
    *,
    single: bool = False,
    history: LbfgsHistory | None = None,
    callback: Callback = None,
) -> tuple[Complex, int]:
    """Minimise a loss from x, and return the result and the number of steps.

    Noisy readings fix x only so well. Unless `tolerance` is 0, the fit also ends once its steps are
    lost in that uncertainty, which `precision` is a share of. `single` allows steps in single
    precision, which take another path to an end that is just as exact. `callback` is given the
    estimate after each step, in the user's units.
    """
    design = readings.design
    # A step that lowers the loss by under this share of it is negligible.
    share = 0.0
    if tolerance:
        redundancy = readings.kept_count / len(x)
        share = precision * min(redundancy / _SAFE_REDUNDANCY, 1) ** 4 / redundancy

    if not isinstance(slopes, CompiledSlopes):
        objective = _python_objective(readings, slopes, share)
        callback = transformed(callback, lambda x: x * readings.gain)
        return minimize(objective, x, max_iterations, tolerance, history=history, callback=callback)

    loss = (design.edges, slopes.z, readings.kept_weights, slopes.kind, slopes.parameter)
    if readings.operands is None:
        units = _even_units(design)
        x, steps = minimize(
            _compiled_objective(design, loss, share, units),
            x if units is None else x / units,
            max_iterations,
            tolerance,
            single=single and suits_single_precision(design.frame),
            history=history,
            callback=transformed(callback, lambda x: _times(x, units) * readings.gain),
        )
        return _times(x, units), steps

    single = single and readings.single_operands is not None
    history = history or LbfgsHistory(len(x))
    history.x[:] = x
    operands = readings.single_operands if single else readings.operands
    vertex_workspace = np.empty((4, 2 * design.n))
    reading_workspace = np.empty((2, design.N))
    state = np.zeros(4)
    tolerance = max(tolerance, ROUNDING)
    max_iterations = min(max_iterations, sys.maxsize)
    steps = 0
    while steps < max_iterations:
        pause_at = max_iterations if callback is None else steps + 1
        steps, history.pairs = kernels.descend(
            operands,
            single,
            loss,
            history.vectors,
            history.numbers,
            vertex_workspace,
            reading_workspace,
            state,
            history.pairs,
            steps,
            pause_at,
            tolerance,
            share,
            REFRESH_SHARE,
        )
        if steps < pause_at:
            break
        report_step(callback, lambda: history.x * readings.gain)
    return history.x.copy(), steps


def _python_objective(readings: Readings, slopes: Slopes, share: float) -> Objective:
    """The objective for a loss whose slopes are a Python function."""
    design, frame = readings.design, readings.design.frame

    def gradient(b: Complex) -> tuple[Complex, float]:
        m = kernels.spread_intensities(b, design.edges)
        weights = slopes(m)
        if readings.erased is not None:
            weights[readings.erased] = 0
        m -= readings.z
        # The slopes times the residuals are about the loss itself.
        return kernels.weigh(b, design.edges, weights), share * float(weights @ m)

    return Objective.from_gradient(frame.analyze, frame.synthesize, gradient, design.N / design.n)


def _even_units(design: Design) -> Real | None:
    """A unit for each entry, in which the frame lights all alike. None if it nearly does anyway."""
    light = illumination(design.frame)
    is_uneven = light.max() > _UNEVEN_LIGHT * light.min() > 0
    return np.sqrt(light.mean() / light) if is_uneven else None


def _times(x: Complex, units: Real | None) -> Complex:
    """x times the units if there are any, in the precision of x."""
    return x if units is None else np.multiply(x, units, dtype=x.dtype)


def _compiled_objective(
    design: Design, loss: tuple[Any, ...], share: float, units: Real | None
) -> Objective:
    """The objective for a compiled loss, in these units. Its line search allocates no arrays."""
    workspace = np.empty((3, max(design.N, 2 * design.n)))
    first_buffer, second_buffer, gradient_buffer = np.empty((3, design.n), np.complex128)

    def evaluate(b: Complex, image: Complex, length: float) -> LinePoint:
        # The search still needs b, so the new point goes into the buffer that does not hold it.
        point = second_buffer if b is first_buffer else first_buffer
        gradient = gradient_buffer.view(image.dtype)[: len(b)]
        real_dtype = image.real.dtype
        kernel = (
            kernels.evaluate_step if real_dtype == np.float64 else kernels.evaluate_step_in_single
        )
        slope, total = kernel(
            loss,
            b.view(np.float64),
            image.view(real_dtype),
            length,
            point.view(np.float64),
            gradient.view(real_dtype),
            workspace,
        )
        return LinePoint(point, gradient, slope, share * total)

    return Objective(
        forward=lambda x: design.frame.analyze(_times(x, units)),
        adjoint=lambda y: _times(design.frame.synthesize(y), units),
        evaluate=evaluate,
        curvature=design.N / design.n,
    )
