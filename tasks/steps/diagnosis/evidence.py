"""An estimate beside the readings that it was fitted to, both in standard units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tasks import kernels
from tasks.arrays import Complex, Mask, Real, norm
from tasks.design import Design, intensities_of, seen_part, squared_lengths
from tasks.estimate import Estimate, nearest_real
from tasks.steps.fits.likelihood import Fit
from tasks.steps.mending.screen import EXACT, ResidualScreen

#: A reading that was left out is clipped to this many times the mean, so that its square is finite.
_MAX_READING = 1e30
#: Magnitudes that are taken for intensities leave more misfit than this, unless a dark level was
#: fitted to them.
_MAGNITUDES_MISFIT = 0.05
#: The mean square of intensities is about 2 times their squared mean, and that of magnitudes is
#: 4 / pi times. This lies halfway.
_MAGNITUDES_MEAN_SQUARE = 1.6
#: The readings' variation is taken to be at least this share of the residuals, so that readings
#: which do not vary give a finite answer.
_MIN_VARIATION = 1e-3


def real_unknowns(M: int, real: bool) -> int:
    """How many real numbers the readings must fix. A complex signal's global phase is not one."""
    return M if real else 2 * M - 1


@dataclass(eq=False)
class Evidence:
    """The N readings `z`, less the `dark` level, at a mean size of 1 where they are `used`.

    The estimate `x` is scaled to them, and `real` says that it is known to be real. `given` holds
    the readings in the same units with nothing mended. All else is worked out when first read.
    """

    design: Design
    z: Real
    used: Mask
    x: Complex
    real: bool
    given: Real
    dark: float = 0.0

    @classmethod
    def of_fit(cls, fit: Fit, real: bool) -> "Evidence":
        """The evidence on a likelihood fit, with no work repeated that the fit has done."""
        readings = fit.readings
        evidence = cls(readings.design, readings.z, readings.kept_mask(), fit.x, real, readings.z)
        if fit.loss is not None:  # A fit that descended is always screened, so use those sums.
            evidence.fitted = fit.fitted
            evidence.misfit = evidence.screen.misfit
            evidence.count = int(evidence.screen.sums.readings)
        return evidence

    @classmethod
    def of_estimate(cls, design: Design, intensities: Real, estimate: Estimate) -> "Evidence":
        """The evidence on any estimate, allowing for what its `extras` say was mended."""
        z = np.asarray(intensities)
        used = np.ones(design.N, bool)
        real = False
        dark = 0.0
        if "mended" in estimate.extras:
            used[estimate.extras["left_out"]] = False
            real = estimate.extras["real"]
            dark = estimate.extras["dark_level"]
        x = estimate.x if design.frame.dark is None else estimate.x[~design.frame.dark]
        if real:
            x = nearest_real(x)

        count = np.count_nonzero(used)
        mended = z - dark if dark else z
        if count < len(z):
            mended = np.where(used, mended, 0.0)
        unit = float(np.abs(mended).sum() / count)
        if unit == 0:
            unit = 1.0
        scaled = mended / unit
        if mended is z:
            given = scaled
        else:
            given = np.clip(z, -_MAX_READING * unit, _MAX_READING * unit) / unit
        return cls(seen_part(design), scaled, used, x / unit**0.5, real, given, dark / unit)

    @property
    def unknowns(self) -> int:
        """The number of real unknowns."""
        return real_unknowns(self.design.M, self.real)

    @cached_property
    def count(self) -> int:
        """The number of readings that are used."""
        return int(np.count_nonzero(self.used))

    @cached_property
    def fitted(self) -> Real:
        """abs(A x)^2."""
        return intensities_of(self.design, self.x)

    @cached_property
    def misfit(self) -> float:
        """The relative misfit of the estimate's magnitudes."""
        return self.misfit_of(self.fitted)

    @property
    def exact(self) -> bool:
        """Whether the misfit is only rounding."""
        return self.misfit <= EXACT

    @cached_property
    def screen(self) -> ResidualScreen:
        """What the residuals suggest."""
        return ResidualScreen(self.design, self.fitted, self.z, self.used, self.unknowns)

    def misfit_of(self, m: Real) -> float:
        """norm(sqrt(m) - sqrt(z)) / norm(sqrt(z)), over the readings that are used."""
        residual_squares, total = kernels.magnitude_misfit(m, self.z, self.used)
        if total == 0:
            return 1.0 if residual_squares > 0 else 0.0
        return (residual_squares / total) ** 0.5

    @property
    def may_be_magnitudes(self) -> bool:
        """Whether the readings fit badly, and are spread as magnitudes are."""
        if self.exact or (self.misfit < _MAGNITUDES_MISFIT and not self.dark > 0):
            return False
        z = np.where(self.used, self.z + self.dark, self.z) if self.dark else self.z
        return float(z @ z) < _MAGNITUDES_MEAN_SQUARE * self.count * (1 + self.dark) ** 2

    @property
    def systematic_misfit(self) -> float:
        """The part of the misfit that the edges show to be more than noise."""
        ratio = self.screen.variance_over_noise
        if ratio is None or not ratio > 1:
            return 0.0
        return self.misfit * (1 - 1 / ratio) ** 0.5

    @property
    def systematic_error(self) -> float:
        """The error from a misfit beyond the noise, taken to lie in the vertex vectors."""
        if self.exact or not self.screen.exceeds_noise:
            return 0.0
        n, M = self.design.n, self.design.M
        return self.systematic_misfit * (2 * n * M) ** 0.5 / max(n - M, M / 2)

    def unexplained_share(self) -> float:
        """The share of the readings' variation that the fit leaves, where chance would leave 1.

        It is the lesser of the shares for the intensities and for the magnitudes.
        """
        z = self.z[self.used]
        m = self.fitted[self.used]
        lengths = squared_lengths(self.design)[self.used]
        root_z, root_m, root_lengths = np.sqrt(np.maximum([z, m, lengths], 0))
        share = min(_unexplained(z, m, lengths), _unexplained(root_z, root_m, root_lengths))
        return share * self.screen.variance_factor


def _unexplained(read: Real, fitted: Real, baseline: Real) -> float:
    """The squared residuals of the fit, over those of the best multiple of `baseline`."""
    residual = norm(read - fitted)
    variation = norm(read - baseline * (baseline @ read) / (baseline @ baseline))
    return (residual / max(variation, _MIN_VARIATION * residual, 1e-300)) ** 2
