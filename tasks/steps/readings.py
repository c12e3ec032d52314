"""A design's intensities in standard units, which is the form that every start and fit takes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tasks import kernels
from tasks.arrays import Complex, Index, Mask, Real, norm
from tasks.design import Design, intensities_of
from tasks.estimate import Unrecoverable
from tasks.frames.protocol import KernelOperands

#: Past this many readings, Python's share of a fit is slight, and one compiled call would keep
#: Ctrl-C waiting.
_MAX_KERNEL_READINGS = 1 << 18
_EMPTY = np.empty(0)


@dataclass(frozen=True, eq=False)
class Readings:
    """The N intensities `z` in units of their mean size, which makes every threshold scale-free.

    A signal that fits them, times `gain`, fits the original intensities. Fits leave out the
    readings whose numbers are in `erased`.
    """

    design: Design
    z: Real
    gain: float
    erased: Index | None = None

    @classmethod
    def of(cls, design: Design, intensities: Real) -> "Readings":
        """Scale the intensities, or raise `Unrecoverable` if no signal can follow from them."""
        if design.n < design.M:
            raise Unrecoverable(f"{design.n} vertex vectors cannot span {design.M} dimensions")
        z = np.ascontiguousarray(intensities, np.float64)
        total, _, highest, _ = kernels.sum_and_extremes(z)
        if not highest > 0:
            raise Unrecoverable("no intensity is above zero")
        unit = total / len(z)
        return cls(design, z / unit, unit**0.5)

    @classmethod
    def of_masked(cls, design: Design, intensities: Real) -> "Readings":
        """`of`, for intensities that may be a masked array. The masked ones are erased."""
        if not isinstance(intensities, np.ma.MaskedArray):
            return cls.of(design, intensities)
        missing = np.ma.getmaskarray(intensities).nonzero()[0]
        filled = cls.of(design, intensities.filled(0.0))
        share = 1 - len(missing) / design.N
        erased = missing if len(missing) else None
        return cls(design, filled.z * share, filled.gain / share**0.5, erased)

    @property
    def erased_count(self) -> int:
        """How many readings are erased."""
        return 0 if self.erased is None else len(self.erased)

    @property
    def kept_count(self) -> int:
        """How many readings are not erased."""
        return len(self.z) - self.erased_count

    def kept_mask(self) -> Mask:
        """A new array that is true at each reading that is not erased."""
        mask = np.ones(len(self.z), bool)
        if self.erased is not None:
            mask[self.erased] = False
        return mask

    @cached_property
    def kept_weights(self) -> Real:
        """`kept_mask` as the kernels take it: zeros and ones, or empty if nothing is erased."""
        return _EMPTY if self.erased is None else self.kept_mask().astype(np.float64)

    def kept(self, values: Real) -> Real:
        """Those of N values whose readings are not erased."""
        return values if self.erased is None else np.delete(values, self.erased)

    @cached_property
    def operands(self) -> KernelOperands | None:
        """What lets a whole fit run in one compiled call, or None if it must run from Python."""
        if len(self.z) > _MAX_KERNEL_READINGS:
            return None
        return self.design.frame.kernel_operands(single=False)

    @cached_property
    def single_operands(self) -> KernelOperands | None:
        """`operands` with single precision too, or None if that would gain nothing."""
        return None if self.operands is None else self.design.frame.kernel_operands(single=True)

    def fitted(self, x: Complex) -> Real:
        """abs(A x)^2, for all N readings."""
        return intensities_of(self.design, x)

    def best_scale(self, x: Complex) -> float:
        """The factor that brings the magnitudes of x nearest to those read. It may be zero."""
        fitted = np.sqrt(self.kept(self.fitted(x)))
        overlap = float(fitted @ np.sqrt(np.maximum(self.kept(self.z), 0)))
        return overlap / norm(fitted) ** 2 if overlap else 0.0

    def rescaled(self, x: Complex) -> Complex:
        """x times its `best_scale`. Raises `Unrecoverable` if that is zero."""
        scale = self.best_scale(x)
        if scale == 0:
            raise Unrecoverable("the estimate explains none of the intensities")
        return x * scale
