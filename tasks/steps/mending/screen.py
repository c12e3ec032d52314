"""A look at the residuals of a fit, cheap enough to take after every one.

Each test passes additive noise, photon counts and noise before the modulus, however strong. A false
alarm costs only time.
"""

import math
from typing import NamedTuple

from tasks import kernels
from tasks.arrays import Mask, Real
from tasks.design import Design

#: A misfit that is only rounding, if of single precision.
EXACT = 1e-6
# Traps leave more misfit than this, where there are few readings to an unknown and where many.
_TRAP_IF_FEW, _TRAP_IF_MANY, _FEW = 0.1, 0.15, 3.25
# The readings to an unknown from which a trap would stand out of noise of a known size.
_AMPLE = 2.4
_DROWNED = 0.33
_NORMAL_RATIO = (math.pi / 2) ** 0.5


class Sums(NamedTuple):
    """Over the readings used. `plain` sums abs(z - m), and `rooted` abs(sqrt z - sqrt m)."""

    readings: float
    fitted: float
    read: float
    plain: float
    squares: float
    rooted: float
    rooted_squares: float
    worst: float
    offset: float
    offset_error: float
    bottom: float
    at_bottom: float
    fitted_at_bottom: float
    at_top: float
    at_second: float
    negatives: float
    negative_squares: float
    edges: float
    defects: float
    expected_defects: float


class Screen:
    """What the residuals suggest, of a fit with this many real `unknowns`.

    The fit has `absorbed` some of the noise, whose variance is that many times the residuals'. So
    the true signal's misfit would be `noise`, which on a tight and generic frame leaves a relative
    error of `blur`.
    """

    def __init__(self, design: Design, m: Real, z: Real, used: Mask, unknowns: int) -> None:
        self.sums = sums = Sums(*kernels.residual_sums(m, z, used, design.edges))
        self.unknowns, self._z = unknowns, z
        self.misfit = math.sqrt(sums.rooted_squares / (sums.read or 1e-300))
        self.absorbed = sums.readings / max(sums.readings - unknowns, 1)
        self.noise = self.misfit * math.sqrt(self.absorbed)
        self.blur = self.noise * math.sqrt(2 * self.absorbed * unknowns / sums.readings)
        self.faulty = self.misfit > EXACT and (
            self.has_outliers or self.has_piles or self.has_offset()
        )

    @property
    def has_outliers(self) -> bool:
        """Heavy tails in both intensities and magnitudes. Noise leaves one of the two normal."""
        s = self.sums
        worst = max(s.worst, -s.bottom * s.readings / (s.plain + 1e-300))
        if worst > _NORMAL_RATIO * (math.sqrt(2 * math.log(s.readings)) + 1.8):
            return True
        ratio = min(s.squares / (s.plain**2 + 1e-300), s.rooted_squares / (s.rooted**2 + 1e-300))
        return math.sqrt(ratio * s.readings) > _NORMAL_RATIO + 0.12 + 1.5 / math.sqrt(s.readings)

    @property
    def has_piles(self) -> bool:
        """Many readings share the top value, or share the bottom one where the fit is bright."""
        s = self.sums
        # A true zero falls where the fit is about one photon, which is 4 times this variance.
        bright = s.fitted_at_bottom * s.readings > s.at_bottom * min(
            0.7 * s.fitted, 7 * self.absorbed * s.rooted_squares
        )
        dead = bright and s.at_bottom >= 6 and s.at_bottom < 0.7 * s.readings
        # The brightest of a few photons tie often.
        return dead or s.at_top >= (1 if self.noise < 0.15 else 5) + 3 * s.at_second

    def has_offset(self, removed: float = 0.0) -> bool:
        """The readings, with what was `removed` put back, stand further off than noise explains."""
        s = self.sums
        variance = 2 * self.absorbed * s.rooted_squares / s.readings
        # A fit gains the energy of the noise that it absorbs. Noise before the modulus adds its
        # variance to every reading, and leaves none at zero.
        low = -2 * variance * self.unknowns / s.readings
        high = 1.3 * variance if s.bottom + removed > 0 else 0.3 * variance
        margin = 4.5 * s.offset_error * math.sqrt(self.absorbed)
        return not low - margin <= s.offset + removed <= high + margin

    @property
    def excess(self) -> float | None:
        """The residuals' variance over the noise's, where the edges measure that without a fit."""
        s = self.sums
        return s.expected_defects / (s.defects + 1e-300) if s.edges >= 8 else None

    @property
    def exceeds_noise(self) -> bool:
        """Whether the edges show that the residuals are more than noise."""
        excess = self.excess
        if excess is None or self.misfit <= EXACT:
            return False
        return excess > 1.3 + 12 / self.sums.edges**0.5

    @property
    def may_be_trapped(self) -> bool:
        """The misfit is more than the noise, or is as large as a trap's with the noise unknown."""
        s = self.sums
        if self.misfit <= EXACT:
            return False
        if self.exceeds_noise:
            return True
        few = s.readings < _FEW * self.unknowns
        if (max(self.noise, self.blur) < _TRAP_IF_FEW) if few else (self.noise < _TRAP_IF_MANY):
            return False
        if s.edges >= 8 and s.readings >= 6 * self.unknowns:
            return False
        return s.readings < _AMPLE * self.unknowns or self.blur > 0.4 or not self.accounted_for

    @property
    def accounted_for(self) -> bool:
        """Whether the readings show their noise without any fit, and it explains the residuals."""
        s = self.sums
        # The magnitudes of photon counts vary by about a quarter of one photon, or a little more.
        variance = self.absorbed * s.rooted_squares / s.readings
        return self.additive or (s.bottom == 0 and variance < 0.45 * self._faintest)

    @property
    def _faintest(self) -> float:
        return float(self._z.min(where=self._z > 0, initial=self.sums.read))

    @property
    def may_hide_outliers(self) -> bool:
        """Many outliers of middling size leave strong residuals with tails a little heavy."""
        s = self.sums
        heavy = s.rooted_squares * s.readings > (1.3 * s.rooted) ** 2
        return (self.drowned or (heavy and self.noise > 0.1)) and not self.accounted_for

    @property
    def additive(self) -> bool:
        """Only additive noise makes readings negative, and by about the size of the residuals."""
        s = self.sums
        seen = s.negative_squares / s.negatives if s.negatives >= 8 else 0.0
        return self.absorbed * s.squares / s.readings <= 3 * seen

    @property
    def raised(self) -> bool:
        """No reading is as near to zero as the faintest of so many should be."""
        s = self.sums
        least, zeros = s.bottom, 0.0
        if least == 0:  # A few dead pixels would hide it.
            least, zeros = self._faintest, s.at_bottom
        return self.misfit > EXACT and least * s.readings**2 > (9 + 3 * zeros) * s.read

    @property
    def drowned(self) -> bool:
        """The residuals are so large that faults could hide among them."""
        return self.noise > _DROWNED and not self.accounted_for
