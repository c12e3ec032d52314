"""Fitting a signal to all N readings through the structured operator A = S F."""

from dataclasses import dataclass

import numpy as np
import scipy

from tasks import kernels
from tasks.arrays import Complex, Index, Real, norm
from tasks.design import Design
from tasks.estimate import Unrecoverable
from tasks.steps.descent import Objective, minimize
from tasks.steps.losses import Slopes

# A fit ends when a step gains this share of what the noise lets the fit gain over the true signal.
FINE = 1e-4


@dataclass(frozen=True, eq=False)
class Readings:
    """Intensities `z` in units of their mean, which makes every threshold scale-free.

    A signal fitted to them, times `gain`, fits the originals. Fits leave out those in `erased`.
    """

    design: Design
    z: Real
    gain: float
    erased: Index | None = None

    @classmethod
    def of(cls, design: Design, intensities: Real) -> "Readings":
        if design.n < design.M:
            raise Unrecoverable(f"{design.n} vertex vectors cannot span {design.M} dimensions")
        if not intensities.max() > 0:
            raise Unrecoverable("no intensity is above zero")
        unit = float(np.abs(intensities).mean())
        return cls(design, intensities / unit, unit**0.5)

    def fitted(self, x: Complex) -> Real:
        """abs(A x)^2."""
        return kernels.spread_intensities(self.design.frame.analyze(x), self.design.edges)

    def kept(self, values: Real) -> Real:
        """Those of N values whose readings were not erased."""
        return values if self.erased is None else np.delete(values, self.erased)

    def rescaled(self, x: Complex) -> Complex:
        """The multiple of x whose magnitudes are nearest to those read."""
        fitted = np.sqrt(self.kept(self.fitted(x)))
        overlap = float(fitted @ np.sqrt(np.maximum(self.kept(self.z), 0)))
        if overlap == 0:
            raise Unrecoverable("the estimate explains none of the intensities")
        return x * (overlap / norm(fitted) ** 2)


def gram_factor(rows: Complex) -> Complex:
    """The upper triangular R with R^H R = rows^H rows."""
    gram = scipy.linalg.blas.zherk(1.0, rows.T).conj()
    factor, failed = scipy.linalg.lapack.zpotrf(gram, overwrite_a=1)
    pivots = factor.diagonal().real
    if failed or pivots.min() <= 1e-7 * pivots.max():
        raise Unrecoverable("the vertex vectors do not span the signal space")
    return factor


def fit(
    readings: Readings,
    slopes: Slopes,
    x: Complex,
    max_iterations: int,
    tolerance: float,
    precision: float = FINE,
) -> tuple[Complex, int]:
    """Minimise a loss from x, and return the result and the number of steps.

    Noisy readings fix x only so well. Unless `tolerance` is 0, the fit also ends once its steps are
    lost in that uncertainty, which `precision` is a share of.
    """
    design, z = readings.design, readings.z
    frame, edges = design.frame, design.edges
    # With few readings to an unknown, a large misfit may be a plateau and not noise: go on longer.
    redundancy = (design.N - (0 if readings.erased is None else len(readings.erased))) / design.M
    share = precision * min(redundancy / 20, 1) ** 4 / redundancy if tolerance else 0.0

    def gradient(b: Complex) -> tuple[Complex, float]:
        m = kernels.spread_intensities(b, edges)
        weights = slopes(m)
        if readings.erased is not None:
            weights[readings.erased] = 0
        m -= z
        return kernels.weigh(b, edges, weights), share * float(weights @ m)

    objective = Objective(frame.analyze, frame.synthesize, gradient, design.N / design.n)
    return minimize(objective, x, max_iterations, tolerance)
