"""L-BFGS for f(F x), where applying the linear map F is what costs.

Nocedal and Wright, "Numerical Optimization", chapter 7. Each iteration applies F and its adjoint
once, however long the line search. The search reads slopes alone, after the approximate Wolfe
conditions of Hager and Zhang (2005): values of f would cost a logarithm a measurement, and lose
their differences to rounding at a relative error of 1e-8.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tasks import kernels
from tasks.arrays import Complex, norm

Map = Callable[[Complex], Complex]
Gradient = Callable[[Complex], tuple[Complex, float]]
Probe = Callable[[Complex, Complex, float], tuple[Complex, Complex, float, float]]

ROUNDING = 1e-15
# Steps in single precision leave F x wrong by 1e-7 of the distance travelled. It is found again
# in double once a step is this share of that distance, so the descent still ends at rounding.
STALE = 1e-5
_SEARCHES = 20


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

    def probe(
        self, b: Complex, image: Complex, length: float
    ) -> tuple[Complex, Complex, float, float]:
        """b + length image, the gradient there, its slope along `image`, and what is negligible."""
        point = b + length * image
        outer, negligible = self.gradient(point)
        return point, outer, _dot(outer, image), negligible


class Problem(Protocol):
    """What `minimize` needs of an objective. The maps keep the precision that they are given."""

    @property
    def curvature(self) -> float: ...
    @property
    def linear(self) -> Complex | None: ...
    @property
    def forward(self) -> Map: ...
    @property
    def adjoint(self) -> Map: ...
    @property
    def probe(self) -> Probe: ...


class Memory:
    """The latest steps and changes of gradient, laid out for `kernels.turn`.

    A second descent of the same function that is given them starts with the curvature known.
    """

    def __init__(self, length: int, size: int = 8) -> None:
        self.vectors, self.numbers = np.empty((4 + 2 * size, 2 * length)), np.empty((3, size))
        self.pairs = 0


def _dot(u: Complex, v: Complex) -> float:
    return float(np.vdot(u, v).real)


def minimize(
    objective: Problem,
    x: Complex,
    max_iterations: int,
    tolerance: float,
    reduction: float = 0.0,
    *,
    single: bool = False,
    memory: Memory | None = None,
) -> tuple[Complex, int]:
    """Descend from x, and return where it ends and the number of steps.

    It ends when two steps in a row are negligible: each moves x by less than `tolerance` times its
    norm, or gains too little to matter. It also ends once the gradient is down to `reduction` times
    what it was. With `single`, steps and gradients pass through F in single precision.
    """
    memory = memory or Memory(len(x))
    here, direction, gradient = memory.vectors[:3].view(np.complex128)
    here[:] = x
    linear, precision = objective.linear, np.complex64 if single else np.complex128

    def turn(outer: Complex, length: float) -> tuple[float, float, float]:
        gradient[:] = objective.adjoint(outer)
        if linear is not None:
            gradient[:] += linear
        memory.pairs, *news = kernels.turn(memory.vectors, memory.numbers, memory.pairs, length)
        return news[0], news[1], news[2]

    steps, restart, enough = 0, True, 0.0
    while steps < max_iterations:
        if restart:
            b = objective.forward(here)
            b, outer, *_ = objective.probe(b, b.astype(precision, copy=False), 0.0)
            slope, calm, travelled = turn(outer, 0.0)[0], 0, 0.0
            enough = enough or reduction * norm(gradient)
        if not slope < 0:
            break
        image, length = objective.forward(direction.astype(precision, copy=False)), 1.0
        if memory.pairs == 0:
            bend = objective.curvature * _dot(image, image)
            if bend == 0:
                break
            length = -slope / bend
        offset = 0.0 if linear is None else _dot(linear, direction)
        length, b, outer, negligible = _search(objective.probe, b, image, length, slope, offset)
        idle = -slope * length <= negligible
        slope, moved, size = turn(outer, length)
        calm = calm + 1 if idle or moved <= max(tolerance, ROUNDING) * size else 0
        steps, travelled = steps + 1, travelled + moved
        restart = single and (moved < STALE * travelled or slope == 0)
        if (calm == 2 and not restart) or (enough and norm(gradient) <= enough):
            break
    return here.copy(), steps


def _search(
    probe: Probe, b: Complex, image: Complex, length: float, slope: float, offset: float
) -> tuple[float, Complex, Complex, float]:
    """Find a step along `image` at which the slope has flattened, by bracketing and secants."""
    low, low_slope, high, high_slope = 0.0, slope, np.inf, 0.0
    for attempt in range(1, _SEARCHES + 1):
        point, outer, reached, negligible = probe(b, image, length)
        reached += offset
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
