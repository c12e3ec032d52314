"""L-BFGS on the readings: its two halves, and the whole of it for a small matrix.

`tasks.steps.descent.minimize` is the same loop for any linear map, and explains it.
"""

from typing import Any

import numpy as np
from numba import types

from tasks.kernels.edges import intensities_into, weigh_into
from tasks.kernels.jit import (
    BOOL,
    EDGES,
    FLOAT,
    INT,
    REAL,
    REAL_OUT,
    ROWS,
    Real,
    kernel,
    linked,
    read_only,
    routine,
)
from tasks.kernels.losses import slopes_into
from tasks.kernels.vectors import DENSE, add, assign, dot, multiply, scale

__all__ = ["descend", "probe", "single_probe", "turn"]

#: Edges, readings, the trust in each or an empty array, and the loss's kind and parameter.
_MISFIT = types.Tuple((EDGES, REAL, REAL, INT, FLOAT))
_BLOCK = 1024
_SEARCHES = 20


@routine((_MISFIT, INT, REAL, REAL_OUT, ROWS))
def _gradient(misfit: Any, first: int, b: Real, outer: Real, space: Real) -> float:
    """Write the gradient at the vertices from `first`, and sum slopes times residuals."""
    edges, z, trust, kind, parameter = misfit
    count = len(b) // 2 + 3 * len(edges)
    m, weights, read = space[0][:count], space[1], z[first:]
    intensities_into(b, edges, m)
    slopes_into(kind, parameter, m, read, weights)
    for k in range(count if len(trust) else 0):
        weights[k] *= trust[first + k]
    weigh_into(b, edges, weights, outer)
    add(m, -1.0, read[:count])
    return dot(m, weights)


@kernel((_MISFIT, REAL, REAL, FLOAT, REAL_OUT, REAL_OUT, ROWS))
def probe(
    misfit: Any, b: Real, image: Real, length: float, point: Real, outer: Real, space: Real
) -> tuple[float, float]:
    """Write b + length image to `point`, and the gradient of the loss there to `outer`.

    Returns the slope along `image`, and the sum of slopes times residuals. The four vectors are
    complex ones, viewed as real.
    """
    assign(point, 1.0, b)
    add(point, length, image)
    total = _gradient(misfit, 0, point, outer, space)
    return dot(outer, image), total


@kernel((_MISFIT, REAL, read_only(types.float32), FLOAT, REAL_OUT, types.float32[::1], ROWS))
def single_probe(
    misfit: Any, b: Real, image: Any, length: float, point: Real, outer: Any, space: Real
) -> tuple[float, float]:
    """`probe` for an `image` and `outer` in single precision, which are large."""
    # Without edges the vertices stand alone, so all passes over a block are in the cache.
    edges, _, _, _, _ = misfit
    reached, total, first, block, inner = 0.0, 0.0, 0, len(b) if len(edges) else _BLOCK, space[2]
    while first < len(b):
        here = point[first : first + block]
        for k in range(len(here)):
            here[k] = b[first + k] + length * image[first + k]
        total += _gradient(misfit, first // 2, here, inner, space)
        for k in range(len(here)):
            outer[first + k] = inner[k]
            reached += inner[k] * image[first + k]
        first += block
    return reached, total


@kernel((ROWS, ROWS, INT, FLOAT))
def turn(
    vectors: Real, numbers: Real, pairs: int, length: float
) -> tuple[int, float, float, float]:
    """Step by `length` times the direction, learn from the new gradient, and find a new direction.

    The rows of `vectors` are x, the direction, the new gradient, the old one, and then steps and
    changes of gradient in pairs. Pair p, of `pairs` so far, has its curvature in numbers[0, p],
    modulo their number. Returns `pairs`, the new slope, and the norms of the step and of x.
    """
    x, direction, fresh, gradient = vectors[0], vectors[1], vectors[2], vectors[3]
    rows, moved = numbers.shape[1], 0.0
    if length != 0:
        add(x, length, direction)
        moved = length * np.sqrt(dot(direction, direction))
        add(gradient, -1.0, fresh)
        curvature = -length * dot(direction, gradient)
        if curvature > 0:
            row = pairs % rows
            assign(vectors[4 + 2 * row], length, direction)
            assign(vectors[5 + 2 * row], -1.0, gradient)
            numbers[0, row], numbers[2, 0] = curvature, curvature / dot(gradient, gradient)
            pairs += 1
    assign(gradient, 1.0, fresh)
    assign(direction, -1.0, fresh)
    oldest = max(pairs - numbers.shape[1], 0)
    for pair in range(pairs - 1, oldest - 1, -1):
        row = pair % rows
        numbers[1, row] = dot(vectors[4 + 2 * row], direction) / numbers[0, row]
        add(direction, -numbers[1, row], vectors[5 + 2 * row])
    if pairs:
        scale(direction, numbers[2, 0])
    for pair in range(oldest, pairs):
        row = pair % rows
        share = numbers[1, row] - dot(vectors[5 + 2 * row], direction) / numbers[0, row]
        add(direction, share, vectors[4 + 2 * row])
    return pairs, dot(gradient, direction), moved, np.sqrt(dot(x, x))


_probe, _turn = linked(probe), linked(turn)


@kernel((DENSE, BOOL, _MISFIT, ROWS, ROWS, ROWS, ROWS, INT, INT, FLOAT, FLOAT, FLOAT))
def descend(
    dense: Any,
    single: bool,
    misfit: Any,
    vectors: Real,
    numbers: Real,
    images: Real,
    space: Real,
    pairs: int,
    max_iterations: int,
    tolerance: float,
    share: float,
    stale: float,
) -> tuple[int, int]:
    """Descend from x in `vectors`, and return the number of steps and `pairs`."""
    x, direction, fresh = vectors[0], vectors[1], vectors[2]
    b, point, image, outer = images[0], images[1], images[2], images[3]
    _, z, _, _, _ = misfit
    curvature = 2 * len(z) / len(b)  # A guess, for the first step.
    calm, travelled, slope, restart = 0, 0.0, 0.0, True
    for iteration in range(max_iterations):
        if restart:
            multiply(dense, False, False, x, point)
            _probe(misfit, point, point, 0.0, b, outer, space)
            multiply(dense, True, single, outer, fresh)
            pairs, slope, _, _ = _turn(vectors, numbers, pairs, 0.0)
            calm, travelled = 0, 0.0
        if not slope < 0:
            return iteration, pairs
        multiply(dense, False, single, direction, image)
        length = 1.0
        if pairs == 0:
            bend = curvature * dot(image, image)
            if bend == 0:
                return iteration, pairs
            length = -slope / bend
        low, low_slope, high, high_slope, attempt = 0.0, slope, np.inf, 0.0, 1
        while True:
            reached, total = _probe(misfit, b, image, length, point, outer, space)
            if (0.9 * slope <= reached) & (reached <= -0.7 * slope) | (attempt == _SEARCHES):
                break
            attempt += 1
            if reached < 0:
                low, low_slope = length, reached
            else:
                high, high_slope = length, reached
            secant = min(max(low_slope / (low_slope - high_slope), 0.1), 0.9)
            length = 4 * length if high == np.inf else low + (high - low) * secant
        b, point, idle = point, b, -slope * length <= share * total
        multiply(dense, True, single, outer, fresh)
        pairs, slope, moved, size = _turn(vectors, numbers, pairs, length)
        calm = calm + 1 if idle | (moved <= tolerance * size) else 0
        travelled += moved
        restart = single & ((moved < stale * travelled) | (slope == 0))
        if calm == 2 and not restart:
            return iteration + 1, pairs
    return max_iterations, pairs
