"""Choosing a loss from the residuals of a fit, knowing nothing of the noise beforehand."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from tasks import kernels
from tasks.arrays import Real
from tasks.steps import losses

_SHIFTS = 2.0 ** np.arange(-24, 12.5, 0.5)
# The log-likelihood by which a variance that varies must beat a constant one: four sigma.
_EVIDENCE = 8.0


@dataclass(frozen=True)
class Loss:
    """A function of `tasks.losses` by name, with the shift or variance that it takes."""

    name: Literal["intensity", "amplitude", "poisson", "rice"]
    parameter: float = 0.0

    def slopes(self, z: Real) -> losses.Slopes:
        if self.name in ("intensity", "amplitude"):
            return losses.intensity(z) if self.name == "intensity" else losses.amplitude(z)
        return (losses.poisson if self.name == "poisson" else losses.rice)(z, self.parameter)

    def resembles(self, other: "Loss") -> bool:
        """Whether the two would give the same fit, for practical purposes."""
        if self.name != other.name:
            return False
        if self.name == "rice":
            return abs(self.parameter - other.parameter) <= 0.03 * self.parameter**0.5
        return math.isclose(self.parameter, other.parameter, rel_tol=0.6)


def amplitude_variance(m: Real, z: Real) -> float:
    """The mean squared misfit of the magnitudes."""
    return kernels.squared_misfits(m, z)[0] / len(m)


def choose_loss(m: Real, z: Real, M: int, current: Loss) -> Loss:
    """The loss of the noise that best explains readings z, given the fit m under `current`."""
    shift, likelihood = _variance_law(m, z)
    # Noise before the modulus never gives a reading of zero or less. It leaves the magnitudes
    # about normal, and the density of z is theirs over 2 sqrt(z).
    if kernels.extent(z)[1] > 0:
        spread = max(amplitude_variance(m, z), 1e-40)
        rival = -0.5 * (len(z) * math.log(4 * spread) + float(np.log(z).sum()))
        if rival + _EVIDENCE >= likelihood:
            return Loss("rice", _rice_variance(m, z, M, spread, current))
    return Loss("intensity") if shift == math.inf else Loss("poisson", shift)


def _variance_law(m: Real, z: Real) -> tuple[float, float]:
    """Fit normal residuals of variance b (m + shift). Return the shift and the log-likelihood."""
    shift, scale, likelihood, constant = kernels.variance_law(m, z, _SHIFTS)
    if likelihood <= constant + _EVIDENCE:
        return math.inf, constant
    # Below a tenth of a photon, a smaller shift gains nothing and makes the loss hard to descend.
    return max(shift, 0.1 * scale), likelihood


def _rice_variance(m: Real, z: Real, M: int, spread: float, current: Loss) -> float:
    """One step of expectation-maximisation, allowing for the noise that the fit has absorbed."""
    if current.name != "rice":
        return 2 * spread * len(z) / max(len(z) - 2 * M, len(z) / 2)
    expected = float(z.sum() - m.sum() + 2 * (m @ current.slopes(z)(m)))
    return max(expected / max(len(z) - M, len(z) * 0.75), spread)
