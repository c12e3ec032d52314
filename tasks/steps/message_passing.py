"""Vector approximate message passing, learning the noise as it goes.

Schniter, Rangan and Fletcher, "Vector approximate message passing for the generalized linear
model" (2016), and Maillard, Loureiro, Krzakala and Zdeborova, "Phase retrieval in high dimensions"
(2020). Two halves each tell the other only what it does not already know about A x: one knows the
magnitudes, and the other that A x lies in the range of A.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from tasks.arrays import Complex, Index, Real, norm, squared_modulus
from tasks.steps.fitting import Readings
from tasks.steps.gram import Weighted
from tasks.steps.patience import Patience

_DAMPING = 0.7
# The share of the energy that a start is taken to leave unexplained, unless it fits better.
_FIRST_VARIANCE = 0.5
# Once A x is known to this share of its energy, a fit is in the right basin and is faster.
_KNOWN, _LEAST = 1e-4, 1e-14
_STILL = 1e-5
# It is going nowhere if the unexplained share has not fallen by this factor in so many rounds.
_PROGRESS, _PATIENCE = 0.98, 40


@dataclass(frozen=True, eq=False)
class Belief:
    """The posterior mean `x`, and its own guess at its squared relative error, `uncertainty`.

    The guess holds for Gaussian vectors. On other frames it can be hopeful: judge by the misfit.
    `settled` is false if the rounds ran out.
    """

    x: Complex
    uncertainty: float
    rounds: int
    settled: bool


def pass_messages(readings: Readings, x: Complex, max_rounds: int = 500) -> Belief:
    """Improve the start x until it is nearly exact, has settled in the noise or is going nowhere.

    The result is a start for a fit, unless it is so uncertain that a fit would only add noise.
    """
    operator = Weighted.balanced(readings.design)
    channel = _Channel.of(readings, operator)
    eigenvalues, counts = operator.gram.spectrum
    energy = float(np.mean(channel.b**2))
    rows = np.count_nonzero(operator.weights)
    prior = energy * rows / float(eigenvalues @ counts)
    # A fit is slow where the frame is ill-conditioned and these rounds are not, so they go further.
    known = max(_KNOWN * min(30 * eigenvalues.min() / eigenvalues.max(), 1) ** 4, _LEAST)

    # p is the message about A x that the magnitudes receive, and `variance` is that of its entries.
    p = operator.forward(x)
    variance = energy * min(_FIRST_VARIANCE, max(8 * channel.misfit(p) / energy, known))
    p *= ((energy - variance) / np.mean(squared_modulus(p[channel.used]))) ** 0.5
    noise, uncertainty, patience = 0.0, 1.0, Patience(_PATIENCE, _PROGRESS)
    for round_ in range(1, max_rounds + 1):
        variance, noise = channel.learn(p, variance, noise)
        mean, spread = channel.posterior(p, variance, noise)
        # A precision and its product with the mean, since at first the precision is nearly zero.
        precision = max(1 / spread - 1 / variance, 1e-6 / variance)
        field = (precision + 1 / variance) * mean - p / variance

        x = operator.gram.solve(operator.adjoint(field) / precision, 1 / (prior * precision), x)
        variances = 1 / (1 / prior + precision * eigenvalues)
        uncertainty = float(counts @ variances) / (len(x) * prior)
        spread = float(counts @ (eigenvalues * variances)) / rows
        sharpness = 1 / spread - precision
        step = (operator.forward(x) / spread - field) / sharpness - p
        p += _DAMPING * step
        variance += _DAMPING * (1 / sharpness - variance)

        unexplained = variance + noise
        still = norm(step) ** 2 <= _STILL * rows * unexplained
        if unexplained <= known * energy or still or patience.runs_out(unexplained):
            return Belief(x, uncertainty, round_, True)
    return Belief(x, uncertainty, max_rounds, False)


@dataclass(frozen=True, eq=False)
class _Channel:
    """The magnitudes b of the readings `used`, as abs(B x + w) with w ~ CN(0, noise * weights).

    Photon counts are much like that, and other noise is near enough to find the basin.
    """

    used: slice | Index
    b: Real
    weights: Real
    erased: int

    @classmethod
    def of(cls, readings: Readings, operator: Weighted) -> "_Channel":
        mask = operator.weights > 0
        rows = np.count_nonzero(mask)
        if readings.erased is not None:
            mask[readings.erased] = False
        used = slice(None) if mask.all() else mask.nonzero()[0]
        weights = operator.weights[used]
        b = np.sqrt(np.maximum(readings.z[used], 0) * weights)
        return cls(used, b, weights, int(rows) - len(b))

    def misfit(self, p: Complex) -> float:
        return float(np.mean((np.abs(p[self.used]) - self.b) ** 2))

    def _along(self, size: Real, totals: Real) -> Real:
        """The mean part of the noisy coefficient that lies along p, given its magnitude."""
        concentration = 2 * self.b * size / totals
        return self.b * scipy.special.i1e(concentration) / scipy.special.i0e(concentration)

    def learn(self, p: Complex, variance: float, noise: float) -> tuple[float, float]:
        """One scoring step: what the variance of p leaves unexplained is noise."""
        size, totals = np.abs(p[self.used]), variance + noise * self.weights
        along = self._along(size, totals)
        excess = (self.b - along) * (self.b + along) + (along - size) ** 2 - variance
        trust = self.weights / totals**2
        noise = float(trust @ excess) / float(trust @ self.weights)
        if noise > 0:
            return variance, noise
        return min(variance, max(variance + float(excess.mean()), 0.1 * variance)), 0.0

    def posterior(self, p: Complex, variance: float, noise: float) -> tuple[Complex, float]:
        """The mean of B x given p and the magnitudes, and the mean variance of its entries."""
        size, totals = np.abs(p[self.used]), variance + noise * self.weights
        along, gain = self._along(size, totals), variance / totals
        mean = p.copy()
        mean[self.used] *= 1 + gain * (along / (size + 1e-300) - 1)
        spreads = gain**2 * (self.b - along) * (self.b + along) + (1 - gain) * variance
        spread = (float(spreads.sum()) + self.erased * variance) / (len(size) + self.erased)
        return mean, max(spread, 1e-6 * variance)
