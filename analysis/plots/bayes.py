"""The Bayes-optimal limits, as M grows, for complex Gaussian vectors and signals without noise.

They follow from the state evolution of message passing (Maillard, Loureiro, Krzakala and
Zdeborova, "Phase retrieval in high dimensions: statistical and computational phase transitions").
"""

from __future__ import annotations

import functools

import numpy as np
from scipy import special

from analysis.grid import Array

#: The N/M above which exact recovery is possible.
RECOVERY_LIMIT = 2.0
#: The N/M from which message passing achieves it.
MESSAGE_PASSING_LIMIT = 2.027
#: The step and the end of the midpoint rule over the size of a prediction. Rayleigh's law has a
#: mass of only exp(-16) beyond that end.
_SIZE_STEP = 0.05
_LARGEST_SIZE = 4
#: The nodes of the Gauss-Hermite rule for each of the noise's two parts. Cost grows as the square.
_HERMITE_NODES = 32
#: The mean squared errors at which the curve is computed. Their N/M run from near 1 to past 2.
_CURVE_ERRORS = np.linspace(0.98, 0.14, 22)


def redundancy_for(mse: Array) -> Array:
    """The N/M at which the best estimate has this mean squared error, relative to the signal's.

    Given an estimate with that error, a coefficient is its prediction plus Gaussian noise of
    variance `mse`. Its reading removes the share `learnt` of that variance.

    >>> redundancy_for(np.array([0.731])).round(2).tolist()
    [1.5]
    """
    # The size of the prediction has Rayleigh's law, whose density is 2 s exp(-s^2).
    size = np.arange(_SIZE_STEP / 2, _LARGEST_SIZE, _SIZE_STEP)
    chance = 2 * _SIZE_STEP * size * np.exp(-(size**2))
    normal, weight = special.roots_hermite(_HERMITE_NODES)
    # The arrays below are shaped (mse, size, real part of the noise, imaginary part of the noise).
    variance = mse[:, None, None, None]
    predicted = np.sqrt(1 - variance) * size[:, None, None]
    amplitude = np.abs(predicted + np.sqrt(variance) * (normal[:, None] + 1j * normal))
    concentration = 2 * amplitude * predicted / variance
    posterior = amplitude * special.i1e(concentration) / special.i0e(concentration)
    mean_squared_update = np.einsum(
        "mpij,p,i,j->m", (posterior - predicted) ** 2, chance, weight, weight
    )
    learnt = mean_squared_update / (np.pi * mse)
    return (1 - mse) / learnt


@functools.cache
def least_error() -> tuple[Array, Array]:
    """N/M from 1 to 2, and the root-mean-square error that no method goes under there."""
    redundancy = redundancy_for(_CURVE_ERRORS)
    is_below = redundancy < RECOVERY_LIMIT
    # The curve ends at the limit, which lies between the last point below it and the next.
    through_limit = slice(is_below.sum() + 1)
    at_limit = np.interp(RECOVERY_LIMIT, redundancy[through_limit], _CURVE_ERRORS[through_limit])
    mse = np.r_[1, _CURVE_ERRORS[is_below], at_limit]
    return np.r_[1, redundancy[is_below], RECOVERY_LIMIT], np.sqrt(mse)
