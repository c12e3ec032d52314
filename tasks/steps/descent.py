"""L-BFGS for f(F x), where applying the linear map F is what costs.

Nocedal and Wright, "Numerical Optimization", chapter 7. Each iteration applies F and its adjoint
once, however long the line search. The search reads slopes alone, after the approximate Wolfe
conditions of Hager and Zhang (2005): values of f would cost a logarithm a measurement, and lose
their differences to rounding at a relative error of 1e-8.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tasks import kernels
from tasks.arrays import Complex, norm

Map = Callable[[Complex], Complex]
Gradient = Callable[[Complex], tuple[Complex, float]]

_MEMORY = 8
_SEARCHES = 20
_ROUNDING = 1e-15


@dataclass(frozen=True, eq=False)
class Objective:
    """`gradient` maps b = F x to the gradient of f at b, and a decrease of f too small to matter.

    `curvature` is a guess at that of f, for the first step. `linear` adds Re <linear, x> to f.
    """

    forward: Map
    adjoint: Map
    gradient: Gradient
    curvature: float
    linear: Complex | None = None


def _dot(u: Complex, v: Complex) -> float:
    return float(np.vdot(u, v).real)


def minimize(
    objective: Objective, x: Complex, max_iterations: int, tolerance: float, reduction: float = 0.0
) -> tuple[Complex, int]:
    """Descend from x, and return where it ends and the number of steps.

    It ends when two steps in a row are negligible: each moves x by less than `tolerance` times its
    norm, or gains too little to matter. It also ends once the gradient is down to `reduction` times
    what it was.
    """
    linear = objective.linear

    def pulled_back(outer: Complex) -> Complex:
        inner = objective.adjoint(outer)
        return inner if linear is None else inner + linear

    b = objective.forward(x)
    gradient = pulled_back(objective.gradient(b)[0])
    enough = reduction * norm(gradient)
    steps, changes = np.empty((2, _MEMORY, 2 * len(x)))
    curvatures = np.empty(_MEMORY)
    pairs, scale, calm = 0, 1.0, 0
    for iteration in range(max_iterations):
        flat = kernels.two_loop(gradient.view(np.float64), steps, changes, curvatures, pairs, scale)
        direction = flat.view(np.complex128)
        slope = _dot(gradient, direction)
        if not slope < 0:
            return x, iteration
        image = objective.forward(direction)
        length = 1.0
        if pairs == 0:
            bend = objective.curvature * _dot(image, image)
            if bend == 0:
                return x, iteration
            length = -slope / bend
        offset = 0.0 if linear is None else _dot(linear, direction)
        length, b, outer, negligible = _search(objective.gradient, b, image, length, slope, offset)
        direction *= length
        x = x + direction
        previous, gradient = gradient, pulled_back(outer)
        change = gradient - previous
        curvature = _dot(direction, change)
        if curvature > 0:
            row = pairs % _MEMORY
            steps[row], changes[row], curvatures[row] = flat, change.view(np.float64), curvature
            pairs, scale = pairs + 1, curvature / _dot(change, change)
        small = norm(direction) <= max(tolerance, _ROUNDING) * norm(x)
        calm = calm + 1 if small or -slope * length <= negligible else 0
        if calm == 2 or (enough and norm(gradient) <= enough):
            return x, iteration + 1
    return x, max_iterations


def _search(
    gradient: Gradient, b: Complex, image: Complex, length: float, slope: float, offset: float
) -> tuple[float, Complex, Complex, float]:
    """Find a step along `image` at which the slope has flattened, by bracketing and secants."""
    low, low_slope, high, high_slope = 0.0, slope, np.inf, 0.0
    for attempt in range(1, _SEARCHES + 1):
        point = b + length * image
        outer, negligible = gradient(point)
        reached = _dot(outer, image) + offset
        if 0.9 * slope <= reached <= -0.7 * slope or attempt == _SEARCHES:
            break
        if reached < 0:
            low, low_slope = length, reached
        else:
            high, high_slope = length, reached
        if high == np.inf:
            length *= 4
        else:
            length = low + (high - low) * min(max(low_slope / (low_slope - high_slope), 0.1), 0.9)
    return length, point, outer, negligible
