"""Losses between fitted intensities m = abs(A x)^2 and readings z, and the choice among them.

Both m and z have a mean of about 1. A loss is known by its slopes: its derivative in each m_k. The
gradient in x is then A^H (slopes * A x). Each loss is scaled to a curvature of about 1 in A x.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from tasks import kernels
from tasks.arrays import Real

#: A map from the N fitted intensities to the N slopes of a loss.
Slopes = Callable[[Real], Real]

#: The shifts that are tried in the variance law. They run from photon counts to a variance that is
#: nearly constant, in steps too fine to change a fit.
_SHIFTS = 2.0 ** np.arange(-24, 12.5, 0.5)
#: The lead in log-likelihood by which one noise law must beat the default: four standard errors.
_REQUIRED_LEAD = 8.0
#: Below this share of a photon, a smaller shift gains nothing and makes the loss hard to descend.
_MIN_SHIFT_PHOTONS = 0.1
#: Two Rice losses give practically the same fit if their variances differ by under this share of
#: the noise's deviation, and two Poisson losses if their shifts differ by under the second share.
#: Smaller values would cost more fits.
_SAME_VARIANCE = 0.03
_SAME_SHIFT = 0.6


@dataclass(eq=False, slots=True)
class CompiledSlopes:
    """Slopes that the kernels know, so that a fit need not come back to Python for them."""

    z: Real
    kind: int
    parameter: float = 0.0

    def __call__(self, m: Real) -> Real:
        """The N slopes at the fitted intensities m."""
        slopes = np.empty(len(self.z))
        kernels.loss_slopes(self.kind, self.parameter, m, self.z, slopes)
        return slopes


def intensity(z: Real) -> Slopes:
    """Least squares on the intensities, (m - z)^2 / 2: the likelihood of additive noise."""
    return CompiledSlopes(z, kernels.INTENSITY)


def amplitude(z: Real) -> Slopes:
    """Least squares on the magnitudes, (sqrt(m) - sqrt(z))^2."""
    return CompiledSlopes(z, kernels.AMPLITUDE, math.inf)


def truncated_amplitude(z: Real, gamma: float) -> Slopes:
    """The amplitude loss, made flat where sqrt(m) is under sqrt(z) / (1 + gamma)."""
    return CompiledSlopes(z, kernels.AMPLITUDE, float(gamma))


def poisson(z: Real, shift: float) -> Slopes:
    """m - (z + shift) log(m + shift): the quasi-likelihood of a variance that grows as m + shift.

    Photon counts have no shift, and as it grows this becomes the intensity loss.
    """
    return CompiledSlopes(z, kernels.POISSON, float(shift))


def rice(z: Real, variance: float) -> Slopes:
    """The likelihood of z = abs(b + nu)^2 for nu ~ CN(0, variance).

    It is the amplitude loss without that loss's bias, and tends to it as the variance falls.
    """
    return CompiledSlopes(z, kernels.RICE, float(variance))


@dataclass(frozen=True)
class Loss:
    """One of the losses above by name, with the shift or the variance that it takes."""

    name: Literal["intensity", "amplitude", "poisson", "rice"]
    parameter: float = 0.0

    def slopes(self, z: Real) -> Slopes:
        """The slopes of this loss for the readings z."""
        if self.name == "intensity":
            return intensity(z)
        if self.name == "amplitude":
            return amplitude(z)
        if self.name == "poisson":
            return poisson(z, self.parameter)
        return rice(z, self.parameter)

    def resembles(self, other: "Loss") -> bool:
        """Whether the two would give the same fit, for practical purposes."""
        if self.name != other.name:
            return False
        if self.name == "rice":
            return abs(self.parameter - other.parameter) <= _SAME_VARIANCE * self.parameter**0.5
        return math.isclose(self.parameter, other.parameter, rel_tol=_SAME_SHIFT)


def amplitude_variance(m: Real, z: Real) -> float:
    """The mean squared misfit of the magnitudes."""
    amplitude_squares, _, _ = kernels.squared_misfits(m, z)
    return amplitude_squares / len(m)


def amplitude_log_likelihood(z: Real, variance: float) -> float:
    """That of positive readings whose magnitudes are normal with this fitted variance.

    The density of z is that of the magnitude over 2 sqrt(z). Constant terms are left out.
    """
    return -0.5 * (len(z) * math.log(4 * variance) + float(np.log(z).sum()))


def choose_loss(m: Real, z: Real, M: int, current: Loss) -> Loss:
    """The loss of the noise that best explains readings z, given the fit m under `current`."""
    shift, likelihood = _variance_law(m, z)
    _, lowest, _, _ = kernels.sum_and_extremes(z)
    # Noise before the modulus never gives a reading of zero or less, and it leaves the magnitudes
    # about normal.
    if lowest > 0:
        variance = max(amplitude_variance(m, z), 1e-40)  # Its logarithm must exist.
        if amplitude_log_likelihood(z, variance) + _REQUIRED_LEAD >= likelihood:
            return Loss("rice", _rice_variance(m, z, M, variance, current))
    return Loss("intensity") if shift == math.inf else Loss("poisson", shift)


def _variance_law(m: Real, z: Real) -> tuple[float, float]:
    """Fit normal residuals of variance photon * (m + shift). Return the shift and log-likelihood.

    The shift is infinite if a constant variance explains them about as well.
    """
    shift, photon, likelihood, constant_likelihood = kernels.variance_law(m, z, _SHIFTS)
    if likelihood <= constant_likelihood + _REQUIRED_LEAD:
        return math.inf, constant_likelihood
    return max(shift, _MIN_SHIFT_PHOTONS * photon), likelihood


def _rice_variance(m: Real, z: Real, M: int, magnitude_variance: float, current: Loss) -> float:
    """The noise's variance: a first guess, or else one step of expectation-maximisation.

    A fit absorbs 2 M of the residuals' N real degrees of freedom, or M of the noise's N complex
    ones. Both formulas allow for that, up to a fit that absorbs half of the real ones.
    """
    N = len(z)
    if current.name != "rice":
        return 2 * magnitude_variance * N / max(N - 2 * M, N / 2)
    expected_squares = float(z.sum() - m.sum() + 2 * (m @ current.slopes(z)(m)))
    return max(expected_squares / max(N - M, N * 0.75), magnitude_variance)
