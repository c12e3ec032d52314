"""Losses between fitted intensities m = abs(A x)^2 and readings z, both of mean about 1.

A loss is known by its slopes: its derivative in each m_k. The gradient in x is then
A^H (slopes * A x). Each is scaled to a curvature of about 1 in A x.
"""

from collections.abc import Callable

import numpy as np

from tasks import kernels
from tasks.arrays import Real

Slopes = Callable[[Real], Real]

# Keeps a slope finite where a coefficient is exactly zero, and changes no other.
_TINY = 1e-100


def intensity(z: Real) -> Slopes:
    """Least squares on the intensities, (m - z)^2 / 2: the likelihood of additive noise."""
    return lambda m: m - z


def amplitude(z: Real) -> Slopes:
    """Least squares on the magnitudes, (sqrt(m) - sqrt(z))^2."""
    clipped = np.maximum(z, 0)

    def slopes(m: Real) -> Real:
        ratio = m + _TINY
        np.sqrt(np.divide(clipped, ratio, out=ratio), out=ratio)
        return np.subtract(1, ratio, out=ratio)

    return slopes


def truncated_amplitude(z: Real, gamma: float) -> Slopes:
    """The amplitude loss, made flat where sqrt(m) is under sqrt(z) / (1 + gamma)."""
    whole = amplitude(z)

    def slopes(m: Real) -> Real:
        values = whole(m)
        values *= values >= -gamma
        return values

    return slopes


def poisson(z: Real, shift: float) -> Slopes:
    """m - (z + shift) log(m + shift): the quasi-likelihood of a variance that grows as m + shift.

    Photon counts have no shift, and as it grows this becomes the intensity loss.
    """
    clipped = np.maximum(z, -shift)

    def slopes(m: Real) -> Real:
        values = m - clipped
        values /= m + shift
        values *= (1 + shift) / 2
        return values

    return slopes


def rice(z: Real, variance: float) -> Slopes:
    """The likelihood of z = abs(b + nu)^2 for nu ~ CN(0, variance).

    It is the amplitude loss without that loss's bias, and tends to it as the variance falls.
    """
    return lambda m: kernels.rice_slopes(m, z, variance)
