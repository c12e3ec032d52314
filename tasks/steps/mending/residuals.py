"""Judging a fit by its residuals, when any of the readings may be faulty."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from tasks.arrays import Complex, Mask, Real
from tasks.design import Design
from tasks.steps.fitting import Readings
from tasks.steps.gram import Weighted
from tasks.steps.mending.piles import Pile, find_piles

# Residuals of the magnitudes below this are rounding, in single precision.
FLOOR = 1e-7
_SMALLEST_GROUP = 48
_QUARTILE = 0.6745


@dataclass(frozen=True, eq=False)
class Problem:
    """The readings, and all that is known of them before a fit. `kept` are those not missing.

    For a real signal, `complex_design` is the design without that constraint.
    """

    readings: Readings
    complex_design: Design
    kept: Mask
    unknowns: int
    piles: list[Pile]
    step: float
    max_iterations: int
    tolerance: float

    @classmethod
    def of(
        cls,
        readings: Readings,
        complex_design: Design,
        unknowns: int,
        robust: bool,
        max_iterations: int,
        tolerance: float,
    ) -> "Problem":
        kept = np.ones(len(readings.z), bool)
        if readings.erased is not None:
            kept[readings.erased] = False
        # Thresholds are in units of a typical reading, which one outlier takes far from the mean.
        sizes = abs(readings.z[readings.z != 0])
        unit = float(np.minimum(sizes, 10 * np.quantile(sizes, 0.6)).mean())
        z = np.clip(readings.z, -1e12 * unit, 1e12 * unit) / unit
        readings = Readings(readings.design, z, readings.gain * unit**0.5, readings.erased)
        piles, step = find_piles(complex_design, z, kept) if robust else ([], 0.0)
        return cls(readings, complex_design, kept, unknowns, piles, step, max_iterations, tolerance)

    @cached_property
    def unpiled(self) -> Mask:
        mask = self.kept.copy()
        for pile in self.piles:
            mask[pile.members] = False
        return mask

    def above(self, piles: list[Pile]) -> Mask:
        """The readings above a level of saturation, which no sound pixel gives."""
        z = self.readings.z
        tops = [z[pile.members].max() for pile in piles if pile.side > 0 and not pile.apart]
        return self.unpiled & (z > max(tops, default=np.inf))

    @cached_property
    def operator(self) -> Weighted:
        return Weighted.plain(self.readings.design)

    @cached_property
    def threshold(self) -> float:
        """How many deviations off a reading must be to be an outlier."""
        count = np.count_nonzero(self.unpiled)
        # A fit misses a reading that it leaves out by more than the noise.
        unseen = math.sqrt(count / max(count - self.unknowns, count / 4))
        return (math.sqrt(2 * math.log(count)) + 0.8) * unseen

    def readings_of(self, used: Mask, dark: float = 0.0) -> Readings:
        """The readings less a dark level, with all but those `used` erased."""
        erased = None if used.all() else (~used).nonzero()[0]
        z = np.where(used, self.readings.z - dark, 0.0)
        return Readings(self.readings.design, z, self.readings.gain, erased)


@dataclass(frozen=True, eq=False)
class Residuals:
    """The readings beside `fitted`, the intensities of x, plus a `dark` level.

    Residuals are taken between square roots, after adding a `lift` that keeps the faintest
    readings from counting too much. `scales` is their typical size at each reading's brightness.
    """

    problem: Problem
    x: Complex
    dark: float

    @cached_property
    def fitted(self) -> Real:
        return self.problem.readings.fitted(self.x)

    @cached_property
    def differences(self) -> Real:
        return self.problem.readings.z - self.dark - self.fitted

    @cached_property
    def _brightest_first(self) -> np.ndarray:
        unpiled = self.problem.unpiled.nonzero()[0]
        return unpiled[np.argsort(-self.fitted[unpiled])]

    @cached_property
    def lift(self) -> float:
        faint = self._brightest_first[2 * len(self._brightest_first) // 3 :]
        return max(2 * float(np.median(abs(self.differences[faint]))), self.problem.step, FLOOR**2)

    @cached_property
    def _roots(self) -> Real:
        return np.sqrt(self.fitted + self.lift)

    @cached_property
    def _sizes(self) -> Real:
        above = np.sqrt(self._roots**2 + np.maximum(self.differences, 0))
        return abs(self.differences) / (self._roots + above)

    @cached_property
    def scales(self) -> Real:
        """Medians in groups of readings, which are smaller where few readings are so bright."""
        order, problem = self._brightest_first, self.problem
        # A robust fit can match as many readings exactly as it has unknowns.
        level = min(0.5 + 0.4 * problem.unknowns / len(order), 0.9)
        ends, size = [0], _SMALLEST_GROUP
        while ends[-1] + 2 * size <= len(order):
            ends.append(ends[-1] + size)
            size = max(min(2 * size, len(order) // 6), _SMALLEST_GROUP)
        groups = np.split(order, ends[1:])[::-1]
        sizes = np.array([np.sort(self._sizes[g])[int(level * len(g))] for g in groups]) / _QUARTILE
        # A small group's median is now and then far too low.
        sizes[1:] = np.maximum(sizes[1:], 0.8 * sizes[:-1])
        centres = [self._roots[group[len(group) // 2]] for group in groups]
        # No noise grows faster than the readings do. Where this does, most of a group are faulty.
        for k in range(1, len(groups)):
            sizes[k] = min(sizes[k], 1.6 * sizes[k - 1] * centres[k] / centres[k - 1])
        scales = np.interp(self._roots, centres, sizes)
        return np.maximum(scales, np.maximum(0.35 * problem.step / self._roots, FLOOR))

    @cached_property
    def scale(self) -> float:
        return float(np.exp(np.log(self.scales[self.problem.unpiled]).mean()))

    @cached_property
    def deviations(self) -> Real:
        """Those of the intensities."""
        return 2 * self.scales * self._roots

    @cached_property
    def standardized(self) -> Real:
        return self._sizes / self.scales

    @cached_property
    def outliers(self) -> Mask:
        """Readings that are in no pile, and that the fit is far from."""
        return self.problem.unpiled & (self.standardized > self.problem.threshold)

    @cached_property
    def _mixtures(self) -> list[tuple[float, Real]]:
        """For each pile, the chance that a fault puts a reading there, and that the fit does."""
        count, mixtures = int(np.count_nonzero(self.problem.kept)), []
        for pile in self.problem.piles:
            beyond = pile.side * (self.fitted[pile.members] + self.dark - pile.bound)
            chances = scipy.special.ndtr(beyond / self.deviations[pile.members])
            rate = len(pile.members) / count
            for _ in range(12):
                rate = max(float((rate / (rate + (1 - rate) * chances)).sum()) / count, 1e-12)
            mixtures.append((rate, chances))
        return mixtures

    @cached_property
    def limits(self) -> list[Pile]:
        """The piles, cut down to the members that are limits and not faults."""
        piles = []
        for pile, (rate, chances) in zip(self.problem.piles, self._mixtures, strict=True):
            true = (1 - rate) * chances > max(rate, 1e-6)
            if true.mean() > 0.5:
                piles.append(Pile(pile.members[true], pile.bound, pile.side, pile.apart))
        return piles

    @cached_property
    def cost(self) -> float:
        """Minus the log-likelihood, by which fits that leave out different readings compare."""
        problem = self.problem
        each = np.log(self.deviations) + np.minimum(self.standardized, problem.threshold) ** 2 / 2
        cost = float(each[problem.unpiled].sum())
        for pile, (rate, chances) in zip(problem.piles, self._mixtures, strict=True):
            others = np.count_nonzero(problem.kept) - len(pile.members)
            cost -= float(np.log(rate + (1 - rate) * chances).sum()) + others * math.log1p(-rate)
        return cost
