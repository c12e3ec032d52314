"""The kernels' conjugate gradients, for a positive map of complex vectors that Python applies."""

from collections.abc import Callable

import numpy as np

from tasks import kernels
from tasks.arrays import Complex, Real
from tasks.frames.protocol import Map


def conjugate_gradients(
    multiply: Map,
    x: Complex,
    residual: Complex,
    *,
    max_steps: int,
    is_solved: Callable[[float, float], bool],
    precondition: Map = lambda residual: residual,
) -> bool:
    """Improve x towards the solution of `multiply(x) = right`, and say whether it was reached.

    `residual` is `right - multiply(x)`. Both it and x must be contiguous, and are updated in place.
    The *size* of the residual r is r^H P r, where P is `precondition`. The steps end once
    `is_solved(size, first_size)`, or if the map is not positive along a search direction.
    """
    sizes = []

    def descent_of(_: None, real_residual: Real) -> tuple[Real, float]:
        descent, size = _apply(precondition, real_residual)
        sizes.append(size)
        return descent, size

    def image_of(_: None, direction: Real) -> tuple[Real, float]:
        return _apply(multiply, direction)

    real_residual, real_x = residual.view(np.float64), x.view(np.float64)
    direction = np.zeros_like(real_x)
    if kernels.conjugate_gradients(
        descent_of, image_of, is_solved, None, real_residual, real_x, direction, max_steps
    ):
        return True
    _, last_size = descent_of(None, real_residual)
    return is_solved(last_size, sizes[0])


def _apply(function: Map, vector: Real) -> tuple[Real, float]:
    """The image of a vector and its inner product with it, with both vectors as real ones."""
    image = np.ascontiguousarray(function(vector.view(np.complex128)), np.complex128)
    real_image = image.view(np.float64)
    return real_image, float(vector @ real_image)
