"""Losses between fitted intensities m = abs(A x)^2 and readings z, both of mean about 1.

A loss is known by its slopes: its derivative in each m_k. The gradient in x is then
A^H (slopes * A x). Each is scaled to a curvature of about 1 in A x.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tasks import kernels
from tasks.arrays import Real

Slopes = Callable[[Real], Real]

_INTENSITY, _AMPLITUDE, _POISSON, _RICE = range(4)  # As the kernel numbers them.


@dataclass(eq=False, slots=True)
class Compiled:
    """Slopes that the kernels know, so that a fit need not come back to Python for them."""

    z: Real
    kind: int
    parameter: float = 0.0

    def __call__(self, m: Real) -> Real:
        slopes = np.empty(len(self.z))
        kernels.loss_slopes(self.kind, self.parameter, m, self.z, slopes)
        return slopes


def intensity(z: Real) -> Slopes:
    """Least squares on the intensities, (m - z)^2 / 2: the likelihood of additive noise."""
    return Compiled(z, _INTENSITY)


def amplitude(z: Real) -> Slopes:
    """Least squares on the magnitudes, (sqrt(m) - sqrt(z))^2."""
    return Compiled(z, _AMPLITUDE, math.inf)


def truncated_amplitude(z: Real, gamma: float) -> Slopes:
    """The amplitude loss, made flat where sqrt(m) is under sqrt(z) / (1 + gamma)."""
    return Compiled(z, _AMPLITUDE, float(gamma))


def poisson(z: Real, shift: float) -> Slopes:
    """m - (z + shift) log(m + shift): the quasi-likelihood of a variance that grows as m + shift.

    Photon counts have no shift, and as it grows this becomes the intensity loss.
    """
    return Compiled(z, _POISSON, float(shift))


def rice(z: Real, variance: float) -> Slopes:
    """The likelihood of z = abs(b + nu)^2 for nu ~ CN(0, variance).

    It is the amplitude loss without that loss's bias, and tends to it as the variance falls.
    """
    return Compiled(z, _RICE, float(variance))
