"""Tests on the residuals of a fit, which are cheap enough to make after every fit.

Each test passes additive noise, photon counts and noise before the modulus, however strong. A false
alarm costs only time.
"""

import math
from typing import NamedTuple

from tasks import kernels
from tasks.arrays import Mask, Real
from tasks.design import Design

#: A misfit up to this is only rounding, if of single precision.
EXACT = 1e-6
#: A local minimum leaves more misfit than these, with few readings for each unknown and with many.
#: Few means under the third number.
_LOCAL_MINIMUM_IF_FEW = 0.1
_LOCAL_MINIMUM_IF_MANY = 0.15
_FEW_READINGS = 3.25
#: From this many readings for each unknown, a local minimum stands out of noise of a known size.
_AMPLE_READINGS = 2.4
#: Faults can hide among residuals that are larger than this.
_STRONG_NOISE = 0.33
#: The root mean square of normal values, over their mean size.
_NORMAL_RATIO = (math.pi / 2) ** 0.5
#: This is added to a divisor that may be zero.
_TINY = 1e-300


class ResidualSums(NamedTuple):
    """Sums over the readings z that are used, and their fitted intensities m."""

    #: The number of readings, the sum of m, and the sum of z where it is positive.
    readings: float
    fitted: float
    read: float
    #: The sums of abs(z - m) and of its square, and then the same for sqrt(z) - sqrt(m).
    plain: float
    squares: float
    rooted: float
    rooted_squares: float
    #: The largest residual over the mean one, taking for each reading the lesser of both kinds.
    worst: float
    #: The intercept of a line through z - m against m, and its standard error.
    offset: float
    offset_error: float
    #: The lowest reading, how many readings have that value, and the sum of m over them.
    bottom: float
    at_bottom: float
    fitted_at_bottom: float
    #: How many readings have the highest value, and how many have the second highest.
    at_top: float
    at_second: float
    #: The number of negative readings, and the sum of their squares.
    negatives: float
    negative_squares: float
    #: The number of edges with all five readings in use, and the sum of their squared defects in
    #: the sum rule. The last is what that sum would be if the residuals were all noise.
    edges: float
    defects: float
    expected_defects: float


class ResidualScreen:
    """What the residuals suggest about a fit m to readings z, with this many real `unknowns`.

    A fit absorbs some of the noise, whose variance is `variance_factor` times that of the
    residuals. So the true signal would have the misfit `noise`, which on a tight and generic frame
    leaves a relative error of `expected_error`.
    """

    def __init__(self, design: Design, m: Real, z: Real, used: Mask, unknowns: int) -> None:
        sums = ResidualSums(*kernels.residual_sums(m, z, used, design.edges))
        self.sums = sums
        self.unknowns = unknowns
        self._z = z
        self.misfit = math.sqrt(sums.rooted_squares / max(sums.read, _TINY))
        self.variance_factor = sums.readings / max(sums.readings - unknowns, 1)
        self.noise = self.misfit * math.sqrt(self.variance_factor)
        self.expected_error = self.noise * math.sqrt(
            2 * self.variance_factor * unknowns / sums.readings
        )
        self.faulty = self.misfit > EXACT and (
            self.has_outliers or self.has_ties or self.has_offset()
        )

    @property
    def has_outliers(self) -> bool:
        """Whether both intensities and magnitudes have heavy tails. Noise leaves one normal."""
        sums = self.sums
        most_negative = -sums.bottom * sums.readings / (sums.plain + _TINY)
        normal_extreme = math.sqrt(2 * math.log(sums.readings))
        if max(sums.worst, most_negative) > _NORMAL_RATIO * (normal_extreme + 1.8):
            return True
        ratio = min(
            sums.squares / (sums.plain**2 + _TINY), sums.rooted_squares / (sums.rooted**2 + _TINY)
        )
        limit = _NORMAL_RATIO + 0.12 + 1.5 / math.sqrt(sums.readings)
        return math.sqrt(ratio * sums.readings) > limit

    @property
    def has_ties(self) -> bool:
        """Whether many readings share the top value, or the bottom one where the fit is bright."""
        sums = self.sums
        # A true zero falls where the fit is about one photon, which is 4 times the variance of the
        # magnitudes.
        faint = min(0.7 * sums.fitted, 7 * self.variance_factor * sums.rooted_squares)
        is_bright_at_bottom = sums.fitted_at_bottom * sums.readings > sums.at_bottom * faint
        has_dead_pixels = is_bright_at_bottom and 6 <= sums.at_bottom < 0.7 * sums.readings
        # With only a few photons, the brightest readings often tie by chance.
        chance_ties = 1 if self.noise < 0.15 else 5
        return has_dead_pixels or sums.at_top >= chance_ties + 3 * sums.at_second

    def has_offset(self, removed: float = 0.0) -> bool:
        """Whether the readings, with what was `removed` put back, have an offset beyond noise."""
        sums = self.sums
        variance = 2 * self.variance_factor * sums.rooted_squares / sums.readings
        # A fit gains the energy of the noise that it absorbs. Noise before the modulus adds its
        # variance to every reading, and leaves none at zero.
        low = -2 * variance * self.unknowns / sums.readings
        high = 1.3 * variance if sums.bottom + removed > 0 else 0.3 * variance
        margin = 4.5 * sums.offset_error * math.sqrt(self.variance_factor)
        return not low - margin <= sums.offset + removed <= high + margin

    @property
    def variance_over_noise(self) -> float | None:
        """The residuals' variance over the noise's, or None if too few edges measure the noise."""
        sums = self.sums
        return sums.expected_defects / (sums.defects + _TINY) if sums.edges >= 8 else None

    @property
    def exceeds_noise(self) -> bool:
        """Whether the edges show that the residuals are more than noise."""
        ratio = self.variance_over_noise
        if ratio is None or self.misfit <= EXACT:
            return False
        return ratio > 1.3 + 12 / self.sums.edges**0.5

    @property
    def may_be_local_minimum(self) -> bool:
        """Whether the misfit exceeds the noise, or is large while the noise is unknown."""
        sums = self.sums
        if self.misfit <= EXACT:
            return False
        if self.exceeds_noise:
            return True
        if sums.readings < _FEW_READINGS * self.unknowns:
            is_small = max(self.noise, self.expected_error) < _LOCAL_MINIMUM_IF_FEW
        else:
            is_small = self.noise < _LOCAL_MINIMUM_IF_MANY
        edges_would_show_it = sums.edges >= 8 and sums.readings >= 6 * self.unknowns
        if is_small or edges_would_show_it:
            return False
        return (
            sums.readings < _AMPLE_READINGS * self.unknowns
            or self.expected_error > 0.4
            or not self.is_known_noise
        )

    @property
    def is_known_noise(self) -> bool:
        """Whether the readings show their noise without any fit, and it explains the residuals."""
        sums = self.sums
        # The magnitudes of photon counts vary by about a quarter of one photon, or a little more.
        variance = self.variance_factor * sums.rooted_squares / sums.readings
        return self.is_additive_noise or (sums.bottom == 0 and variance < 0.45 * self._faintest)

    @property
    def _faintest(self) -> float:
        """The least positive reading, which among counts is one photon."""
        return float(self._z.min(where=self._z > 0, initial=self.sums.read))

    @property
    def is_additive_noise(self) -> bool:
        """Whether readings are negative by about the residuals' size, as only such noise does."""
        sums = self.sums
        negative_variance = sums.negative_squares / sums.negatives if sums.negatives >= 8 else 0.0
        return self.variance_factor * sums.squares / sums.readings <= 3 * negative_variance

    @property
    def may_hide_faults(self) -> bool:
        """Whether the residuals are so large, with no known cause, that faults could be in them."""
        return self.noise > _STRONG_NOISE and not self.is_known_noise

    @property
    def may_hide_outliers(self) -> bool:
        """Whether the residuals are large with tails a little heavy, as many outliers make them."""
        sums = self.sums
        is_heavy = sums.rooted_squares * sums.readings > (1.3 * sums.rooted) ** 2
        return self.may_hide_faults or (is_heavy and self.noise > 0.1 and not self.is_known_noise)

    @property
    def has_raised_floor(self) -> bool:
        """Whether no reading is as near to zero as the faintest of so many should be."""
        sums = self.sums
        if sums.bottom == 0:  # A few dead pixels would hide the floor, so look above them.
            lowest, zeros = self._faintest, sums.at_bottom
        else:
            lowest, zeros = sums.bottom, 0.0
        return self.misfit > EXACT and lowest * sums.readings**2 > (9 + 3 * zeros) * sums.read
