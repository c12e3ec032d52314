"""An estimate beside the readings that it was fitted to."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tasks import kernels
from tasks.arrays import Complex, Mask, Real, norm
from tasks.design import Design
from tasks.steps.mending.screen import EXACT, Screen


@dataclass(frozen=True, eq=False)
class Evidence:
    """`z` is less any dark level, is 0 where not `used` and has mean 1. `x` is scaled to it."""

    design: Design
    z: Real
    used: Mask
    x: Complex
    real: bool

    @classmethod
    def of(cls, design: Design, z: Real, used: Mask, x: Complex, real: bool) -> "Evidence":
        count = np.count_nonzero(used)
        z = z if count == len(z) else np.where(used, z, 0.0)
        unit = float(np.abs(z).sum()) / count or 1.0
        return cls(design, z / unit, used, x / unit**0.5, real)

    @property
    def unknowns(self) -> int:
        return self.design.M if self.real else 2 * self.design.M - 1

    @cached_property
    def count(self) -> int:
        return int(np.count_nonzero(self.used))

    @cached_property
    def fitted(self) -> Real:
        return self.intensities_of(self.x)

    @cached_property
    def misfit(self) -> float:
        return self.misfit_of(self.fitted)

    @property
    def exact(self) -> bool:
        return self.misfit <= EXACT

    @cached_property
    def screen(self) -> Screen:
        return Screen.of(self.design, self.fitted, self.z, self.used, self.unknowns)

    def intensities_of(self, x: Complex) -> Real:
        return kernels.spread_intensities(self.design.frame.analyze(x), self.design.edges)

    def misfit_of(self, m: Real) -> float:
        apart, read = kernels.magnitude_misfit(m, self.z, self.used)
        return (apart / read) ** 0.5 if read else float(apart > 0)

    @property
    def systematic_error(self) -> float:
        """The error from a misfit beyond the noise, taken to lie in the vertex vectors."""
        screen, M, n = self.screen, self.design.M, self.design.n
        if self.exact or screen.excess is None or not screen.exceeds_noise:
            return 0.0
        return self.systematic_misfit * (2 * n * M) ** 0.5 / max(n - M, M / 2)

    @property
    def systematic_misfit(self) -> float:
        """The part of the misfit that the edges show to be more than noise."""
        excess = self.screen.excess
        return self.misfit * (1 - 1 / excess) ** 0.5 if excess and excess > 1 else 0.0

    def unexplained(self, lengths: Real) -> float:
        """The share of the readings' variation that the fit leaves, where chance would leave 1."""
        z, m, lengths = self.z[self.used], self.fitted[self.used], lengths[self.used]
        shares = []
        for read, fitted, flat in ((z, m, lengths), np.sqrt(np.maximum([z, m, lengths], 0))):
            variation = norm(read - flat * (flat @ read) / (flat @ flat))
            shares.append((norm(read - fitted) / max(variation, 1e-300)) ** 2)
        return min(shares) * self.screen.absorbed
