"""A frame without its dark entries, so that no solver needs to know of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tasks.arrays import Complex, Index, Mask, Real
from tasks.frames.protocol import Frame


@dataclass(frozen=True, eq=False)
class SeenFrame(Frame):
    """The columns of `whole` that are `seen`. The others must be zero."""

    whole: Frame
    seen: Mask

    @cached_property
    def _columns(self) -> Index:
        return self.seen.nonzero()[0]

    @property
    def stored(self) -> Any:  # type: ignore[override]
        return self.whole.stored

    @property
    def shape(self) -> tuple[int, int]:
        return self.whole.shape[0], len(self._columns)

    @cached_property
    def gram_diagonal(self) -> Real | None:
        diagonal = self.whole.gram_diagonal
        return None if diagonal is None else diagonal[self._columns]

    def widened(self, x: Complex) -> Complex:
        """x with zeros at the dark entries."""
        wide = np.zeros(len(self.seen), x.dtype)
        wide[self._columns] = x
        return wide

    def analyze(self, x: Complex) -> Complex:
        return self.whole.analyze(self.widened(x))

    def synthesize(self, y: Complex) -> Complex:
        return self.whole.synthesize(y)[self._columns]

    def normal(self, x: Complex, weights: Real) -> Complex:
        return self.whole.normal(self.widened(x), weights)[self._columns]

    def rows(self, vertices: Index) -> Complex:
        return self.whole.rows(vertices).take(self._columns, axis=1)

    def squared_lengths(self) -> Real:
        return self.whole.squared_lengths()
