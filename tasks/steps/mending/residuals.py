"""Judging a fit by its residuals, when any of the readings may be faulty."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from tasks.arrays import Complex, Index, Mask, Real
from tasks.design import Design, squared_lengths
from tasks.parts.settings import Callback
from tasks.steps.linalg.gram import ZERO_EIGENVALUE, WeightedOperator
from tasks.steps.mending.sum_rule import confirmed_by_edges
from tasks.steps.mending.ties import Tie, find_ties
from tasks.steps.readings import Readings

#: Residuals of the magnitudes below this are rounding, in single precision.
FLOOR = 1e-7
#: The fewest readings whose median gives a scale for the residuals.
_SMALLEST_GROUP = 48
#: The median size of a standard normal value.
_NORMAL_MEDIAN_SIZE = 0.6745
#: A start is better off without a reading that is over this many times the upper quartile.
_GROSS = 12.0
#: Past this condition number of A^H A, a fit needs whitened coordinates.
_ILL_CONDITIONED = 200.0


@dataclass(frozen=True, eq=False)
class SuspectReadings:
    """Readings that may be faulty, what is known of them before a fit, and the limits of a fit.

    `kept` marks those that are not missing, and `step` is the gap between possible readings, or 0.
    For a real signal, `complex_design` is the design without that constraint. Every fit reports
    its steps to `callback`.
    """

    readings: Readings
    complex_design: Design
    kept: Mask
    unknowns: int
    ties: list[Tie]
    step: float
    max_iterations: int
    tolerance: float
    callback: Callback

    @classmethod
    def of(
        cls,
        readings: Readings,
        complex_design: Design,
        *,
        unknowns: int,
        robust: bool,
        max_iterations: int,
        tolerance: float,
        callback: Callback = None,
    ) -> "SuspectReadings":
        """Rescale the readings, and find their ties if `robust`."""
        kept = readings.kept_mask()
        # Thresholds are in units of a typical reading, which one outlier takes far from the mean.
        sizes = abs(readings.z[readings.z != 0])
        unit = float(np.minimum(sizes, 10 * np.quantile(sizes, 0.6)).mean())
        z = np.clip(readings.z, -1e12 * unit, 1e12 * unit) / unit
        ties, step = find_ties(complex_design, z, kept) if robust else ([], 0.0)
        return cls(
            readings=Readings(readings.design, z, readings.gain * unit**0.5, readings.erased),
            complex_design=complex_design,
            kept=kept,
            unknowns=unknowns,
            ties=ties,
            step=step,
            max_iterations=max_iterations,
            tolerance=tolerance,
            callback=callback,
        )

    @cached_property
    def untied(self) -> Mask:
        """The readings that are kept and are in no tie."""
        mask = self.kept.copy()
        for tie in self.ties:
            mask[tie.members] = False
        return mask

    def above_saturation(self, ties: list[Tie]) -> Mask:
        """The readings above the saturation that these ties show, which no sound pixel gives."""
        z = self.readings.z
        tops = [z[tie.members].max() for tie in ties if tie.side > 0 and not tie.isolated]
        return self.untied & (z > max(tops, default=np.inf))

    @cached_property
    def operator(self) -> WeightedOperator:
        """A, whose factors all the fits share."""
        return WeightedOperator.plain(self.readings.design)

    @cached_property
    def is_ill_conditioned(self) -> bool:
        """Whether a fit needs whitened coordinates, and the frame is small enough to have them."""
        values, _ = self.operator.gram.spectrum
        seen = values[values > ZERO_EIGENVALUE * values.max()]
        is_decomposed = len(values) == self.readings.design.M
        return is_decomposed and seen.max() > _ILL_CONDITIONED * seen.min()

    @cached_property
    def outlier_threshold(self) -> float:
        """How many deviations off a reading must be to be an outlier."""
        count = np.count_nonzero(self.untied)
        # A fit misses a reading that it leaves out by more than the noise.
        inflation = math.sqrt(count / max(count - self.unknowns, count / 4))
        return (math.sqrt(2 * math.log(count)) + 0.8) * inflation

    def restricted_to(self, used: Mask, dark: float = 0.0) -> Readings:
        """The readings less a dark level, with all but those `used` erased."""
        erased = None if used.all() else (~used).nonzero()[0]
        z = np.where(used, self.readings.z - dark, 0.0)
        return Readings(self.readings.design, z, self.readings.gain, erased)

    def obvious_faults(self) -> tuple[float, Mask]:
        """A guess at the dark level, and the readings that are gross outliers, without any fit."""
        z, design = self.readings.z, self.readings.design
        lowest, low, middle = np.quantile(z[self.untied], [0.04, 0.12, 0.4])
        # Intensities are spread evenly near zero, so this is where they would end.
        dark = float(lowest - (low - lowest) / 2)
        if abs(dark) < (0.5 if dark > 0 else 1.5) * (middle - lowest):
            dark = 0.0
        lengths = squared_lengths(design)
        relative: Real = np.divide(z - dark, lengths, out=np.zeros(len(z)), where=lengths > 0)
        quartile = np.quantile(relative[self.kept], 0.75)
        gross = self.untied & (abs(relative) > _GROSS * quartile) & (quartile > 0)
        gross &= ~confirmed_by_edges(design, z - dark, z - dark)
        return dark, gross | self.above_saturation(self.ties)


@dataclass(frozen=True, eq=False)
class Residuals:
    """The differences between the readings, and the intensities of x plus a `dark` level.

    Their sizes are measured between square roots, after a `shift` is added to both sides.
    """

    data: SuspectReadings
    x: Complex
    dark: float

    @cached_property
    def fitted(self) -> Real:
        """abs(A x)^2."""
        return self.data.readings.fitted(self.x)

    @cached_property
    def differences(self) -> Real:
        """The residuals of the intensities."""
        return self.data.readings.z - self.dark - self.fitted

    @cached_property
    def _brightest_first(self) -> Index:
        """The numbers of the untied readings, by falling fitted intensity."""
        untied = self.data.untied.nonzero()[0]
        return untied[np.argsort(-self.fitted[untied])]

    @cached_property
    def shift(self) -> float:
        """About the noise in the faintest third. It keeps those readings from counting too much."""
        faint = self._brightest_first[2 * len(self._brightest_first) // 3 :]
        return max(2 * float(np.median(abs(self.differences[faint]))), self.data.step, FLOOR**2)

    @cached_property
    def _roots(self) -> Real:
        """The fitted magnitudes, after the shift."""
        return np.sqrt(self.fitted + self.shift)

    @cached_property
    def _sizes(self) -> Real:
        """The sizes of the residuals between square roots."""
        upper_roots = np.sqrt(self._roots**2 + np.maximum(self.differences, 0))
        return abs(self.differences) / (self._roots + upper_roots)

    @cached_property
    def scales(self) -> Real:
        """The typical size of a residual at each reading's brightness.

        It comes from medians in groups of readings, which are smaller towards the bright end.
        """
        order, data = self._brightest_first, self.data
        # A robust fit can match as many readings exactly as it has unknowns, so look past those.
        quantile = min(0.5 + 0.4 * data.unknowns / len(order), 0.9)
        ends = [0]
        group_size = _SMALLEST_GROUP
        while ends[-1] + 2 * group_size <= len(order):
            ends.append(ends[-1] + group_size)
            group_size = max(min(2 * group_size, len(order) // 6), _SMALLEST_GROUP)
        groups = np.split(order, ends[1:])[::-1]  # The faintest group is now the first.
        medians = [np.sort(self._sizes[group])[int(quantile * len(group))] for group in groups]
        sizes = np.array(medians) / _NORMAL_MEDIAN_SIZE
        # A small group's median is now and then far too low.
        sizes[1:] = np.maximum(sizes[1:], 0.8 * sizes[:-1])
        centres = [self._roots[group[len(group) // 2]] for group in groups]
        # No noise grows faster than the readings do. Where this does, most of a group are faulty.
        for k in range(1, len(groups)):
            sizes[k] = min(sizes[k], 1.6 * sizes[k - 1] * centres[k] / centres[k - 1])
        scales = np.interp(self._roots, centres, sizes)
        return np.maximum(scales, np.maximum(0.35 * data.step / self._roots, FLOOR))

    @cached_property
    def scale(self) -> float:
        """The geometric mean of `scales`."""
        return float(np.exp(np.log(self.scales[self.data.untied]).mean()))

    @cached_property
    def deviations(self) -> Real:
        """The standard deviation of each intensity."""
        return 2 * self.scales * self._roots

    @cached_property
    def standardized(self) -> Real:
        """The size of each residual, in standard deviations."""
        return self._sizes / self.scales

    @cached_property
    def outliers(self) -> Mask:
        """Readings that are in no tie, and that the fit is far from."""
        return self.data.untied & (self.standardized > self.data.outlier_threshold)

    @cached_property
    def _tie_mixtures(self) -> list[tuple[float, Real]]:
        """For each tie, the rate of faults, and each member's chance to be beyond the bound."""
        count = int(np.count_nonzero(self.data.kept))
        mixtures = []
        for tie in self.data.ties:
            beyond = tie.side * (self.fitted[tie.members] + self.dark - tie.bound)
            chances = scipy.special.ndtr(beyond / self.deviations[tie.members])
            rate = len(tie.members) / count
            for _ in range(12):  # These are steps of expectation-maximisation.
                rate = max(float((rate / (rate + (1 - rate) * chances)).sum()) / count, 1e-12)
            mixtures.append((rate, chances))
        return mixtures

    @cached_property
    def limits(self) -> list[Tie]:
        """The ties that are mostly limits, each without its members that are faults."""
        limits = []
        for tie, (rate, chances) in zip(self.data.ties, self._tie_mixtures, strict=True):
            is_limit = (1 - rate) * chances > max(rate, 1e-6)
            if is_limit.mean() > 0.5:
                limits.append(Tie(tie.members[is_limit], tie.bound, tie.side, tie.isolated))
        return limits

    @cached_property
    def cost(self) -> float:
        """Minus the log-likelihood, by which fits that leave out different readings compare."""
        data = self.data
        capped = np.minimum(self.standardized, data.outlier_threshold)
        cost = float((np.log(self.deviations) + capped**2 / 2)[data.untied].sum())
        for tie, (rate, chances) in zip(data.ties, self._tie_mixtures, strict=True):
            others = np.count_nonzero(data.kept) - len(tie.members)
            cost -= float(np.log(rate + (1 - rate) * chances).sum()) + others * math.log1p(-rate)
        return cost
