"""Views of a frame on a subspace of signals: the entries that are not dark, or the real signals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tasks.arrays import Complex, Index, Mask, Real
from tasks.frames.protocol import Frame


@dataclass(frozen=True, eq=False)
class SeenFrame(Frame):
    """The columns of `whole` that are `seen`, so that no solver needs to know of dark entries.

    The other columns must be zero.
    """

    whole: Frame
    seen: Mask

    @cached_property
    def _columns(self) -> Index:
        """The numbers of the columns that are seen."""
        return self.seen.nonzero()[0]

    def _padded(self, x: Complex) -> Complex:
        """x with zeros at the dark entries."""
        padded = np.zeros(len(self.seen), x.dtype)
        padded[self._columns] = x
        return padded

    @property
    def shape(self) -> tuple[int, int]:
        """n, and the number of entries that are seen."""
        return self.whole.shape[0], len(self._columns)

    @cached_property
    def gram_diagonal(self) -> Real | None:
        """That of the whole frame, without its zeros."""
        diagonal = self.whole.gram_diagonal
        return None if diagonal is None else diagonal[self._columns]

    def analyze(self, x: Complex) -> Complex:
        """F x."""
        return self.whole.analyze(self._padded(x))

    def synthesize(self, y: Complex) -> Complex:
        """F^H y."""
        return self.whole.synthesize(y)[self._columns]

    def normal(self, x: Complex, weights: Real) -> Complex:
        """F^H diag(weights) F x, by the whole frame's own method."""
        return self.whole.normal(self._padded(x), weights)[self._columns]

    def rows(self, vertices: Index) -> Complex:
        """These rows, without their dark entries."""
        return self.whole.rows(vertices).take(self._columns, axis=1)

    def squared_lengths(self) -> Real:
        """Those of the whole frame, to which dark entries add nothing."""
        return self.whole.squared_lengths()


@dataclass(frozen=True, eq=False)
class RealPartFrame(Frame):
    """The map from x to F Re(x). It is linear over the reals, which is all that a fit needs."""

    frame: Frame

    @property
    def shape(self) -> tuple[int, int]:
        """(n, M)."""
        return self.frame.shape

    def analyze(self, x: Complex) -> Complex:
        """F Re(x)."""
        return self.frame.analyze(x.real.astype(x.dtype))

    def synthesize(self, y: Complex) -> Complex:
        """Re(F^H y), as a complex array."""
        return self.frame.synthesize(y).real.astype(y.dtype)

    def rows(self, vertices: Index) -> Complex:
        """Not available: the map has no complex matrix."""
        raise NotImplementedError("Taking the real part is no matrix over the complex numbers.")

    def squared_lengths(self) -> Real:
        """Those of the complex vectors."""
        return self.frame.squared_lengths()
