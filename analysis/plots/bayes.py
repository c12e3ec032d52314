"""The Bayes-optimal limits, as M grows, for complex Gaussian vectors and signals without noise.

They follow from the state evolution of message passing (Maillard, Loureiro, Krzakala and
Zdeborova, "Phase retrieval in high dimensions: statistical and computational phase transitions").
"""

import functools

import numpy as np
from scipy import special

from analysis.grid import Array

#: The N/M above which recovery is possible, and that from which message passing achieves it.
POSSIBLE, REACHED = 2.0, 2.027


def redundancy_for(mse: Array) -> Array:
    """The N/M at which the best estimate has this mean squared error, relative to the signal's.

    Given an estimate with that error, a coefficient is its prediction plus Gaussian noise of
    variance `mse`. Its reading removes the share `learnt` of that variance.

    >>> redundancy_for(np.array([0.731])).round(2).tolist()
    [1.5]
    """
    size = np.arange(0.025, 4, 0.05)  # of the prediction, which has Rayleigh's law
    chance = 0.1 * size * np.exp(-(size**2))
    normal, weight = special.roots_hermite(32)
    variance = mse[:, None, None, None]
    predicted = np.sqrt(1 - variance) * size[:, None, None]
    reading = np.abs(predicted + np.sqrt(variance) * (normal[:, None] + 1j * normal))
    sharpness = 2 * reading * predicted / variance
    posterior = reading * special.i1e(sharpness) / special.i0e(sharpness)
    moved = np.einsum("mpij,p,i,j->m", (posterior - predicted) ** 2, chance, weight, weight)
    learnt = moved / (np.pi * mse)
    return (1 - mse) / learnt


@functools.cache
def least_error() -> tuple[Array, Array]:
    """N/M from 1 to 2, and the root-mean-square error that no method goes under there."""
    mse = np.linspace(0.98, 0.14, 22)
    redundancy = redundancy_for(mse)
    hard = redundancy < POSSIBLE
    last = np.interp(POSSIBLE, redundancy[: hard.sum() + 1], mse[: hard.sum() + 1])
    return np.r_[1, redundancy[hard], POSSIBLE], np.sqrt(np.r_[1, mse[hard], last])
