"""L-BFGS for f(F x), where applying the linear map F is what costs.

Nocedal and Wright, "Numerical Optimization", chapter 7. Each iteration applies F and its adjoint
once, however long the line search. The search reads slopes alone, after the approximate Wolfe
conditions of Hager and Zhang (2005). Values of f would cost a logarithm for each reading, and would
lose their differences to rounding at a relative error of 1e-8.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tasks import kernels
from tasks.arrays import Complex, norm
from tasks.frames.protocol import Map
from tasks.parts.settings import Callback
from tasks.steps.linalg.gram import ROUNDING
from tasks.steps.progress import report_step

#: Steps in single precision leave F x wrong by 1e-7 of the distance travelled. It is found again
#: in double once a step is this share of that distance, so the descent still ends at rounding.
REFRESH_SHARE = 1e-5
#: The pairs of a step and its change of gradient that are kept. Each costs four passes over x.
HISTORY_PAIRS = 8


class LinePoint(NamedTuple):
    """Where a trial step of the line search ends."""

    #: The point, in the range of F, and the gradient of f there.
    b: Complex
    gradient: Complex
    #: The derivative of f along the line.
    slope: float
    #: A decrease of f that is too small to matter.
    negligible: float


@dataclass(frozen=True, eq=False)
class Objective:
    """The function f(F x), with F and F^H as maps that keep the precision that they are given.

    `evaluate(b, image, length)` describes f at b + length * image. `curvature` is a guess at the
    curvature of f, for the first step.
    """

    forward: Map
    adjoint: Map
    evaluate: Callable[[Complex, Complex, float], LinePoint]
    curvature: float

    @classmethod
    def from_gradient(
        cls,
        forward: Map,
        adjoint: Map,
        gradient: Callable[[Complex], tuple[Complex, float]],
        curvature: float,
    ) -> "Objective":
        """From a function of b that gives the gradient of f, and a negligible decrease of f."""

        def evaluate(b: Complex, image: Complex, length: float) -> LinePoint:
            point = b + length * image
            gradient_there, negligible = gradient(point)
            return LinePoint(point, gradient_there, _dot(gradient_there, image), negligible)

        return cls(forward, adjoint, evaluate, curvature)


class LbfgsHistory:
    """The latest steps and changes of gradient, laid out for `kernels.update_direction`.

    A second descent of the same function that is given them starts with the curvature known.
    """

    def __init__(self, M: int, max_pairs: int = HISTORY_PAIRS) -> None:
        # The rows are x, the direction, the new and the old gradient, and then the pairs.
        self.vectors = np.empty((4 + 2 * max_pairs, 2 * M))
        self.numbers = np.empty((3, max_pairs))
        self.pairs = 0
        self.x, self.direction, self.gradient = self.vectors[:3].view(np.complex128)

    def advance(self, gradient: Complex, length: float) -> tuple[float, float, float]:
        """Move x by `length` times the direction, to where it has this gradient, and aim anew.

        Returns the slope along the new direction, and the norms of the step and of x.
        """
        self.gradient[:] = gradient
        self.pairs, slope, step_norm, x_norm = kernels.update_direction(
            self.vectors, self.numbers, self.pairs, length
        )
        return slope, step_norm, x_norm


def _dot(u: Complex, v: Complex) -> float:
    """The inner product of two complex vectors, taken as real ones."""
    return float(np.vdot(u, v).real)


def minimize(
    objective: Objective,
    x: Complex,
    max_iterations: int,
    tolerance: float,
    reduction: float = 0.0,
    *,
    single: bool = False,
    history: LbfgsHistory | None = None,
    callback: Callback = None,
) -> tuple[Complex, int]:
    """Descend from x, and return where it ends and the number of steps.

    It ends when two steps in a row are negligible: each moves x by less than `tolerance` times its
    norm, or gains too little to matter. It also ends once the gradient is down to `reduction` times
    what it was. With `single`, steps and gradients pass through F in single precision.
    `callback` is given x after each step.
    """
    history = history or LbfgsHistory(len(x))
    history.x[:] = x
    dtype = np.complex64 if single else np.complex128
    steps = 0
    gradient_goal = 0.0
    refresh = True
    while steps < max_iterations:
        if refresh:
            b = objective.forward(history.x)
            point = objective.evaluate(b, b.astype(dtype, copy=False), 0.0)
            slope, _, _ = history.advance(objective.adjoint(point.gradient), 0.0)
            negligible_steps = 0
            travelled = 0.0
            if gradient_goal == 0:
                gradient_goal = reduction * norm(history.gradient)
        if not slope < 0:
            break

        image = objective.forward(history.direction.astype(dtype, copy=False))
        length = 1.0
        if history.pairs == 0:
            curvature = objective.curvature * _dot(image, image)
            if curvature == 0:
                break
            length = -slope / curvature
        length, point = _line_search(objective, point.b, image, length, slope)
        gained_little = -slope * length <= point.negligible
        slope, step_norm, x_norm = history.advance(objective.adjoint(point.gradient), length)
        steps += 1
        travelled += step_norm
        report_step(callback, history.x.copy)

        moved_little = step_norm <= max(tolerance, ROUNDING) * x_norm
        negligible_steps = negligible_steps + 1 if gained_little or moved_little else 0
        refresh = single and (step_norm < REFRESH_SHARE * travelled or slope == 0)
        if negligible_steps == 2 and not refresh:
            break
        if gradient_goal > 0 and norm(history.gradient) <= gradient_goal:
            break
    return history.x.copy(), steps


def _line_search(
    objective: Objective, b: Complex, image: Complex, length: float, slope: float
) -> tuple[float, LinePoint]:
    """Find a length along `image` at which the slope has flattened, by bracketing and secants."""
    bracket = (0.0, slope, np.inf, 0.0)
    point = objective.evaluate(b, image, length)
    for _ in range(kernels.MAX_TRIAL_STEPS - 1):
        if kernels.is_flat(slope, point.slope):
            break
        bracket, length = kernels.next_trial_step(bracket, length, point.slope)
        point = objective.evaluate(b, image, length)
    return length, point
