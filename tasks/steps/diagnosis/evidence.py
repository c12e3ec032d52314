"""An estimate beside the readings that it was fitted to."""

import weakref
from collections.abc import Callable
from functools import cached_property

import numpy as np

from tasks import kernels
from tasks.arrays import Complex, Mask, Real, norm
from tasks.design import Design
from tasks.estimate import Estimate
from tasks.steps.mending.screen import EXACT, Screen


class Evidence:
    """`z` is less the `dark` level and has mean size 1 where `used`. `x` is scaled to it.

    `given` are the readings with nothing mended. The fitted intensities and their screen are
    worked out unless they have been `seen` already.
    """

    def __init__(
        self,
        design: Design,
        z: Real,
        used: Mask,
        x: Complex,
        real: bool,
        dark: float = 0.0,
        seen: tuple[Real, Screen] | None = None,
    ) -> None:
        self.design, self.z, self.used, self.x = design, z, used, x
        self.real, self.dark, self.given = real, dark, z
        self.unknowns = design.M if real else 2 * design.M - 1
        if seen:
            self.fitted, self.screen = seen
            self.misfit, self.count = self.screen.misfit, int(self.screen.sums.readings)
        else:
            self.fitted = self.intensities_of(x)
            self.misfit, self.count = self.misfit_of(self.fitted), int(np.count_nonzero(used))
        self.exact = self.misfit <= EXACT

    @classmethod
    def of(
        cls, design: Design, z: Real, used: Mask, x: Complex, real: bool, dark: float = 0.0
    ) -> "Evidence":
        """From readings, an estimate and a dark level in any units."""
        count = np.count_nonzero(used)
        less = z - dark if dark else z
        less = less if count == len(z) else np.where(used, less, 0.0)
        unit = float(np.abs(less).sum()) / count or 1.0
        evidence = cls(design, less / unit, used, x / unit**0.5, real, dark / unit)
        evidence.given = (
            np.clip(z, -1e30 * unit, 1e30 * unit) / unit if less is not z else evidence.z
        )
        return evidence

    @cached_property
    def screen(self) -> Screen:
        return Screen(self.design, self.fitted, self.z, self.used, self.unknowns)

    @property
    def may_be_magnitudes(self) -> bool:
        """Intensities have about twice the mean square of their mean, and magnitudes 4 / pi."""
        if self.exact or (self.misfit < 0.05 and not self.dark > 0):
            return False
        z = self.z + self.dark * self.used if self.dark else self.z
        return float(z @ z) < 1.6 * self.count * (1 + self.dark) ** 2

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
            shares.append(
                (norm(read - fitted) / max(variation, 1e-3 * norm(read - fitted), 1e-300)) ** 2
            )
        return min(shares) * self.screen.absorbed


#: What a solver has worked out already about an estimate that it has just made.
GATHERED: weakref.WeakKeyDictionary[Estimate, Callable[[], Evidence]] = weakref.WeakKeyDictionary()
