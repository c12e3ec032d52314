"""Operations on real vectors, and conjugate gradients.

The iterations that use these have real coefficients only. So they treat a complex vector of length
M as a real one of length 2 M, which holds the real and the imaginary part of each entry in turn.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from tasks.kernels.jit import FLOAT, REAL, REAL_OUT, Real, helper, kernel

__all__ = ["conjugate_gradients"]


@kernel((REAL, REAL))
def dot(x: Real, y: Real) -> float:
    """The sum of x[k] y[k] over the length of x."""
    total = np.float64(0)
    for k in range(len(x)):
        total += x[k] * y[k]
    return total


@kernel((REAL_OUT, FLOAT, REAL))
def add(y: Real, factor: float, x: Real) -> None:
    """Add factor * x to y."""
    for k in range(len(x)):
        y[k] += factor * x[k]


@kernel((REAL_OUT, FLOAT, REAL))
def assign(y: Real, factor: float, x: Real) -> None:
    """Overwrite y with factor * x."""
    for k in range(len(x)):
        y[k] = factor * x[k]


@kernel((REAL_OUT, FLOAT))
def scale(y: Real, factor: float) -> None:
    """Multiply y by the factor, in place."""
    for k in range(len(y)):
        y[k] *= factor


@helper
def conjugate_gradients(
    descent_of: Callable[[Any, Real], tuple[Real, float]],
    image_of: Callable[[Any, Real], tuple[Real, float]],
    is_solved: Callable[[float, float], bool],
    operands: Any,
    residual: Real,
    x: Real,
    direction: Real,
    max_steps: int,
) -> bool:
    """Improve x and its residual in place, for any operator. `direction` must start at 0.

    Python may call this with any functions, and a kernel with helpers. The first two are given
    `operands` and a vector, and return a vector and a number. For H x = y with a preconditioner P:

    - `descent_of` maps the residual r to P r and its size <r, P r>;
    - `image_of` maps a direction d to H d and the curvature <d, H d>.

    For least squares on F x = y they give F^H r and F d, each with its squared norm. Returns True
    once `is_solved(size, first_size)`. Returns False if a curvature is not positive, or after
    `max_steps`, without testing the residual of the last step.
    """
    first_size = 0.0
    previous_size = np.inf
    for step in range(max_steps):
        descent, size = descent_of(operands, residual)
        if step == 0:
            first_size = size
        if is_solved(size, first_size):
            return True
        scale(direction, size / previous_size)
        add(direction, 1.0, descent)
        image, curvature = image_of(operands, direction)
        if not curvature > 0:
            return False
        length = size / curvature
        add(x, length, direction)
        add(residual, -length, image)
        previous_size = size
    return False
