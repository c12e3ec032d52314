"""Vector approximate message passing, learning the noise as it goes.

Schniter, Rangan and Fletcher, "Vector approximate message passing for the generalized linear
model" (2016), and Maillard, Loureiro, Krzakala and Zdeborova, "Phase retrieval in high dimensions"
(2020). Two halves exchange Gaussian messages about A x. One uses the magnitudes read, and the other
uses the fact that A x lies in the range of A. Each message leaves out what its receiver supplied.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from tasks.arrays import Complex, Index, Real, norm, squared_modulus
from tasks.parts.settings import Callback
from tasks.steps.fits.stopping import StallDetector
from tasks.steps.linalg.gram import WeightedOperator
from tasks.steps.progress import report_step
from tasks.steps.readings import Readings

#: The share of each update that is taken. Whole updates can oscillate, and less is slower.
_DAMPING = 0.7
#: A start is taken to leave this share of the energy unexplained, unless it fits better. The share
#: is then its misfit times the second number, since magnitudes show only a part of the error.
_FIRST_VARIANCE = 0.5
_VARIANCE_PER_MISFIT = 8
#: Once A x is known to this share of its energy, a fit is in the right basin and is faster.
_HANDOVER = 1e-4
#: Past this condition number of A^H A a fit is slow and these rounds are not. The share then falls
#: with its fourth power, down to the second number, which is near rounding.
_SLOW_CONDITION = 30
_MIN_HANDOVER = 1e-14
#: The rounds have settled if a squared step is under this share of the unexplained variance.
_SETTLED = 1e-5
#: They have stalled if that variance has not fallen by this factor in so many rounds.
_STALL_FACTOR = 0.98
_STALL_ROUNDS = 40
#: A variance or a precision is kept above this share of its scale, so that dividing by it is safe.
_FLOOR = 1e-6
#: Learning lowers the variance by at most this factor in a round, since its estimate is noisy.
_MIN_VARIANCE_FACTOR = 0.1


@dataclass(frozen=True, eq=False)
class Posterior:
    """The posterior mean `x`, and its own guess at its squared relative error, `uncertainty`.

    The guess holds for Gaussian vectors. On other frames it can be too low, so judge by the misfit.
    `settled` is false if the rounds ran out.
    """

    x: Complex
    uncertainty: float
    rounds: int
    settled: bool


def pass_messages(
    readings: Readings, x: Complex, max_rounds: int = 500, callback: Callback = None
) -> Posterior:
    """Improve the start x until it is nearly exact, has settled in the noise or has stalled.

    The result is a start for a fit, unless it is so uncertain that a fit would only add noise.
    `callback` is given the posterior mean after each round, in the user's units.
    """
    operator = WeightedOperator.balanced(readings.design)
    channel = _MagnitudeChannel.of(readings, operator)
    eigenvalues, counts = operator.gram.spectrum
    energy = float(np.mean(channel.magnitudes**2))
    rows = np.count_nonzero(operator.weights)
    prior_variance = energy * rows / float(eigenvalues @ counts)
    conditioning = min(_SLOW_CONDITION * eigenvalues.min() / eigenvalues.max(), 1)
    handover = max(_HANDOVER * conditioning**4, _MIN_HANDOVER)

    # p is the message about A x that the channel receives, and `variance` is that of its entries.
    p = operator.forward(x)
    first_share = max(_VARIANCE_PER_MISFIT * channel.misfit(p) / energy, handover)
    variance = energy * min(_FIRST_VARIANCE, first_share)
    p *= ((energy - variance) / np.mean(squared_modulus(p[channel.used]))) ** 0.5
    noise = 0.0
    uncertainty = 1.0
    stall = StallDetector(_STALL_ROUNDS, _STALL_FACTOR)

    def estimate() -> Complex:
        return x * readings.gain

    for rounds in range(1, max_rounds + 1):
        # The channel's reply is kept as a precision and its product with the mean, since at first
        # the precision is nearly zero.
        variance, noise = channel.learn(p, variance, noise)
        channel_mean, channel_variance = channel.posterior(p, variance, noise)
        precision = max(1 / channel_variance - 1 / variance, _FLOOR / variance)
        weighted_mean = (precision + 1 / variance) * channel_mean - p / variance

        # The linear half is ridge regression on that reply.
        ridge = 1 / (prior_variance * precision)
        x = operator.gram.solve(operator.adjoint(weighted_mean) / precision, ridge, x)
        x_variances = 1 / (1 / prior_variance + precision * eigenvalues)
        uncertainty = float(counts @ x_variances) / (len(x) * prior_variance)
        linear_variance = float(counts @ (eigenvalues * x_variances)) / rows
        new_precision = 1 / linear_variance - precision
        step = (operator.forward(x) / linear_variance - weighted_mean) / new_precision - p
        p += _DAMPING * step
        variance += _DAMPING * (1 / new_precision - variance)
        report_step(callback, estimate)

        unexplained = variance + noise
        has_settled = norm(step) ** 2 <= _SETTLED * rows * unexplained
        if unexplained <= handover * energy or has_settled or stall.has_stalled(unexplained):
            return Posterior(x, uncertainty, rounds, settled=True)
    return Posterior(x, uncertainty, max_rounds, settled=False)


@dataclass(frozen=True, eq=False)
class _MagnitudeChannel:
    """The `magnitudes` of the readings `used`, as abs(B x + w) with w ~ CN(0, noise * weights).

    Photon counts are much like that, and other noise is near enough to find the right basin.
    """

    used: slice | Index
    magnitudes: Real
    weights: Real
    erased_count: int

    @classmethod
    def of(cls, readings: Readings, operator: WeightedOperator) -> "_MagnitudeChannel":
        """The channel of the readings that are not erased, and whose vectors are not zero."""
        is_nonzero = operator.weights > 0
        is_used = is_nonzero & readings.kept_mask()
        used = slice(None) if is_used.all() else is_used.nonzero()[0]
        weights = operator.weights[used]
        magnitudes = np.sqrt(np.maximum(readings.z[used], 0) * weights)
        return cls(used, magnitudes, weights, int(np.count_nonzero(is_nonzero)) - len(magnitudes))

    def misfit(self, p: Complex) -> float:
        """The mean squared misfit of the magnitudes of p."""
        return float(np.mean((np.abs(p[self.used]) - self.magnitudes) ** 2))

    def _mean_along(self, size: Real, total_variance: Real) -> Real:
        """The mean part of each noisy coefficient that lies along p, given abs(p) = `size`."""
        read = self.magnitudes
        concentration = 2 * read * size / total_variance
        return read * scipy.special.i1e(concentration) / scipy.special.i0e(concentration)

    def learn(self, p: Complex, variance: float, noise: float) -> tuple[float, float]:
        """A new variance and noise, by one scoring step. What p's variance leaves over is noise."""
        size = np.abs(p[self.used])
        total_variance = variance + noise * self.weights
        along = self._mean_along(size, total_variance)
        spread = (self.magnitudes - along) * (self.magnitudes + along)
        excess = spread + (along - size) ** 2 - variance
        score_weights = self.weights / total_variance**2
        noise = float(score_weights @ excess) / float(score_weights @ self.weights)
        if noise > 0:
            return variance, noise
        lowered = max(variance + float(excess.mean()), _MIN_VARIANCE_FACTOR * variance)
        return min(variance, lowered), 0.0

    def posterior(self, p: Complex, variance: float, noise: float) -> tuple[Complex, float]:
        """The mean of B x given p and the magnitudes, and the mean variance of its entries."""
        read = self.magnitudes
        size = np.abs(p[self.used])
        total_variance = variance + noise * self.weights
        along = self._mean_along(size, total_variance)
        gain = variance / total_variance
        mean = p.copy()
        mean[self.used] *= 1 + gain * (along / (size + 1e-300) - 1)
        variances = gain**2 * (read - along) * (read + along) + (1 - gain) * variance
        total = float(variances.sum()) + self.erased_count * variance
        return mean, max(total / (len(size) + self.erased_count), _FLOOR * variance)
