"""L-BFGS on the readings: the line search's evaluation, the update, and the whole for a small F.

`tasks.steps.fits.descent.minimize` is the same loop for any linear map, and explains it.
Complex vectors are passed as real ones of twice the length, as in `tasks.kernels.vectors`.
"""

from typing import Any

import numpy as np
from numba import types

from tasks.kernels.dense import DENSE, multiply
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
    helper,
    kernel,
    read_only,
)
from tasks.kernels.losses import loss_slopes
from tasks.kernels.vectors import add, assign, dot, scale

__all__ = [
    "MAX_TRIAL_STEPS",
    "descend",
    "evaluate_step",
    "evaluate_step_in_single",
    "is_flat",
    "next_trial_step",
    "update_direction",
]

#: The loss to minimise: the edges, the readings, the trust in each reading (or an empty array),
#: and the kind and the parameter that `loss_slopes` takes.
_MISFIT = types.Tuple((EDGES, REAL, REAL, INT, FLOAT))
#: A length that is too short and the slope there, and then the same for one that is too long.
_Bracket = tuple[float, float, float, float]
#: The real values in one tile of `evaluate_step_in_single`, whose arrays then stay in the cache.
_TILE_VALUES = 1024

#: The line search takes its last trial step after this many, so that it ends whatever the slopes.
MAX_TRIAL_STEPS = 20
#: A step is accepted once the slope is within these shares of the first slope, downhill and uphill.
#: These are approximate Wolfe conditions. They are loose, so that most first trial steps pass.
_MAX_DOWNHILL_SHARE = 0.9
_MAX_UPHILL_SHARE = 0.7
#: Until a trial step passes the minimum, each is this many times as long as the last.
_STEP_GROWTH = 4
#: The secant is kept between these shares of the bracket, so that the bracket always shrinks.
_MIN_SECANT_SHARE = 0.1
_MAX_SECANT_SHARE = 0.9
#: The descent ends after this many negligible steps in a row. One alone may be a poor direction.
_NEGLIGIBLE_STEPS_TO_END = 2

# The rows of `vectors`. From `_HISTORY` on, each step is followed by its change of gradient.
_X, _DIRECTION, _NEW_GRADIENT, _OLD_GRADIENT, _HISTORY = range(5)
# The rows of `numbers`, which has a column for each stored pair of a step and a change of gradient.
# The last row uses only its first entry, for the scale of the initial inverse Hessian.
_CURVATURES, _COEFFICIENTS, _INITIAL_SCALE = range(3)
# The entries of `state`, which carries a descent from one call of `descend` to the next.
_SLOPE, _DISTANCE, _NEGLIGIBLE_STEPS, _HAS_IMAGE = range(4)


@kernel((_MISFIT, INT, REAL, REAL_OUT, ROWS))
def _loss_gradient(misfit: Any, first: int, b: Real, gradient: Real, work: Real) -> float:
    """Write the gradient in b, and return the sum of the slopes times the residuals.

    b holds the vertices from number `first` on. The first two rows of `work` are overwritten.
    """
    edges, z, trust, kind, parameter = misfit
    coefficients = b.view(np.complex128)
    count = len(coefficients) + 3 * len(edges)
    fitted = work[0][:count]
    slopes = work[1]
    readings = z[first : first + count]
    intensities_into(coefficients, edges, fitted)
    loss_slopes(kind, parameter, fitted, readings, slopes)
    if len(trust):
        own_trust = trust[first:]
        for k in range(count):
            slopes[k] *= own_trust[k]
    weigh_into(coefficients, edges, slopes, gradient.view(np.complex128))
    total = np.float64(0)
    for k in range(count):
        total += (fitted[k] - readings[k]) * slopes[k]
    return total


@kernel((_MISFIT, REAL, REAL, FLOAT, REAL_OUT, REAL_OUT, ROWS))
def evaluate_step(
    misfit: Any, b: Real, image: Real, length: float, point: Real, gradient: Real, work: Real
) -> tuple[float, float]:
    """Take a trial step: write b + length * image to `point`, and the gradient of the loss there.

    Returns the slope along `image`, and the sum of the loss's slopes times the residuals. `work`
    has two rows of N values.
    """
    for k in range(len(b)):
        point[k] = b[k] + length * image[k]
    total = _loss_gradient(misfit, 0, point, gradient, work)
    return dot(gradient, image), total


@kernel((_MISFIT, REAL, read_only(types.float32), FLOAT, REAL_OUT, types.float32[::1], ROWS))
def evaluate_step_in_single(
    misfit: Any, b: Real, image: Any, length: float, point: Real, gradient: Any, work: Real
) -> tuple[float, float]:
    """As `evaluate_step`, for large frames whose `image` and `gradient` are in single precision.

    `work` has three rows of max(N, 2 n) values.
    """
    edges = misfit[0]
    # Without edges the vertices are independent, so all passes can be made over a tile at a time.
    tile_values = len(b) if len(edges) else _TILE_VALUES
    double_gradient = work[2]
    slope = 0.0
    total = 0.0
    for first in range(0, len(b), tile_values):
        tile_point = point[first : first + tile_values]
        tile_b = b[first:]
        tile_image = image[first:]
        tile_gradient = gradient[first:]
        for k in range(len(tile_point)):
            tile_point[k] = tile_b[k] + length * np.float64(tile_image[k])
        total += _loss_gradient(misfit, first // 2, tile_point, double_gradient, work)
        for k in range(len(tile_point)):
            tile_gradient[k] = double_gradient[k]
            slope += double_gradient[k] * tile_image[k]
    return slope, total


@helper
def is_flat(first_slope: float, slope: float) -> bool:
    """Whether a trial step is accepted, given the slopes before it and after it."""
    return _MAX_DOWNHILL_SHARE * first_slope <= slope <= -_MAX_UPHILL_SHARE * first_slope


@helper
def next_trial_step(bracket: _Bracket, length: float, slope: float) -> tuple[_Bracket, float]:
    """Narrow the bracket by a trial step that ended at this slope, and choose the next length."""
    low, low_slope, high, high_slope = bracket
    if slope < 0:
        low, low_slope = length, slope
    else:
        high, high_slope = length, slope
    if high == np.inf:
        length *= _STEP_GROWTH
    else:
        secant = low_slope / (low_slope - high_slope)
        length = low + (high - low) * min(max(secant, _MIN_SECANT_SHARE), _MAX_SECANT_SHARE)
    return (low, low_slope, high, high_slope), length


@helper
def _stored_pair(vectors: Real, slot: int) -> tuple[Real, Real]:
    """The step and the change of gradient that are stored in this slot."""
    row = _HISTORY + 2 * slot
    return vectors[row], vectors[row + 1]


@kernel((ROWS, ROWS, INT, FLOAT))
def update_direction(
    vectors: Real, numbers: Real, pairs: int, length: float
) -> tuple[int, float, float, float]:
    """Move x by `length` times the direction, record the change of gradient, and find a direction.

    The caller has written the gradient at the new x to its row of `vectors`. `pairs` counts the
    pairs recorded so far, of which the latest are kept. Returns the new count, the slope along the
    new direction, and the norms of the step and of x.
    """
    x = vectors[_X]
    direction = vectors[_DIRECTION]
    new_gradient = vectors[_NEW_GRADIENT]
    old_gradient = vectors[_OLD_GRADIENT]
    slots = numbers.shape[1]
    step_norm = 0.0
    if length != 0:
        add(x, length, direction)
        step_norm = length * np.sqrt(dot(direction, direction))
        decrease = old_gradient  # The old gradient is not needed again, so its row is reused.
        add(decrease, -1.0, new_gradient)
        curvature = -length * dot(direction, decrease)
        if curvature > 0:
            slot = pairs % slots
            step, change = _stored_pair(vectors, slot)
            assign(step, length, direction)
            assign(change, -1.0, decrease)
            numbers[_CURVATURES, slot] = curvature
            numbers[_INITIAL_SCALE, 0] = curvature / dot(decrease, decrease)
            pairs += 1
    assign(old_gradient, 1.0, new_gradient)

    # This is the two-loop recursion, algorithm 7.4 of Nocedal and Wright.
    assign(direction, -1.0, new_gradient)
    oldest = max(pairs - slots, 0)
    for pair in range(pairs - 1, oldest - 1, -1):
        slot = pair % slots
        step, change = _stored_pair(vectors, slot)
        numbers[_COEFFICIENTS, slot] = dot(step, direction) / numbers[_CURVATURES, slot]
        add(direction, -numbers[_COEFFICIENTS, slot], change)
    if pairs:
        scale(direction, numbers[_INITIAL_SCALE, 0])
    for pair in range(oldest, pairs):
        slot = pair % slots
        step, change = _stored_pair(vectors, slot)
        overlap = dot(change, direction) / numbers[_CURVATURES, slot]
        add(direction, numbers[_COEFFICIENTS, slot] - overlap, step)
    return pairs, dot(new_gradient, direction), step_norm, np.sqrt(dot(x, x))


@kernel(
    (DENSE, BOOL, _MISFIT, ROWS, ROWS, ROWS, ROWS, REAL_OUT, INT, INT, INT, FLOAT, FLOAT, FLOAT)
)
def descend(
    dense: Any,
    single: bool,
    misfit: Any,
    vectors: Real,
    numbers: Real,
    images: Real,
    work: Real,
    state: Real,
    pairs: int,
    steps: int,
    max_steps: int,
    tolerance: float,
    negligible_share: float,
    restart_share: float,
) -> tuple[int, int]:
    """Descend from the x in `vectors`, and return the new counts of `steps` and of `pairs`.

    A descent begins with no steps and a `state` of four zeros. It has ended if it returns fewer
    than `max_steps`. Otherwise another call with the same arrays goes on as if it had not paused.

    A step is negligible if it moves x by less than `tolerance` times its norm, or if it gains less
    than `negligible_share` of the sum of slopes times residuals. With `single`, F x is found again
    in double precision once a step is under `restart_share` of the distance since it last was.
    `images` is (4, 2 n) and `work` is (2, N). The other arrays are those of `update_direction`.
    """
    x = vectors[_X]
    direction = vectors[_DIRECTION]
    new_gradient = vectors[_NEW_GRADIENT]
    b, point = images[steps % 2], images[1 - steps % 2]  # They change places at every step.
    image, gradient_in_b = images[2], images[3]
    z = misfit[1]
    guessed_curvature = 2 * len(z) / len(b)
    slope = state[_SLOPE]
    distance = state[_DISTANCE]
    negligible_steps = state[_NEGLIGIBLE_STEPS]
    restart = state[_HAS_IMAGE] == 0
    while steps < max_steps:
        if restart:
            multiply(dense, False, False, x, b)
            _loss_gradient(misfit, 0, b, gradient_in_b, work)
            multiply(dense, True, single, gradient_in_b, new_gradient)
            pairs, slope, _, _ = update_direction(vectors, numbers, pairs, 0.0)
            negligible_steps = 0.0
            distance = 0.0
        if negligible_steps == _NEGLIGIBLE_STEPS_TO_END or not slope < 0:
            break
        multiply(dense, False, single, direction, image)
        length = 1.0
        if pairs == 0:
            second_derivative = guessed_curvature * dot(image, image)
            if second_derivative == 0:
                break
            length = -slope / second_derivative

        # Find a length at which the slope has flattened, by bracketing and secants.
        bracket = (0.0, slope, np.inf, 0.0)
        total = 0.0
        for attempt in range(1, MAX_TRIAL_STEPS + 1):
            reached, total = evaluate_step(misfit, b, image, length, point, gradient_in_b, work)
            if is_flat(slope, reached) or attempt == MAX_TRIAL_STEPS:
                break
            bracket, length = next_trial_step(bracket, length, reached)

        b, point = point, b
        gains_little = -slope * length <= negligible_share * total
        multiply(dense, True, single, gradient_in_b, new_gradient)
        pairs, slope, step_norm, x_norm = update_direction(vectors, numbers, pairs, length)
        if gains_little or step_norm <= tolerance * x_norm:
            negligible_steps += 1
        else:
            negligible_steps = 0.0
        distance += step_norm
        restart = single and (step_norm < restart_share * distance or slope == 0)
        steps += 1
    state[_SLOPE] = slope
    state[_DISTANCE] = distance
    state[_NEGLIGIBLE_STEPS] = negligible_steps
    state[_HAS_IMAGE] = 0.0 if restart else 1.0
    return steps, pairs
