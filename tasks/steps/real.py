"""Using the knowledge that a signal is real."""

from dataclasses import dataclass

import numpy as np

from tasks.arrays import Complex, Index, Real
from tasks.design import Design
from tasks.frames.protocol import Frame


@dataclass(frozen=True, eq=False)
class _RealPart(Frame):
    """F Re x. It is linear over the reals, which is all that a fit needs."""

    frame: Frame

    @property
    def shape(self) -> tuple[int, int]:
        return self.frame.shape

    def analyze(self, x: Complex) -> Complex:
        return self.frame.analyze(x.real.astype(x.dtype))

    def synthesize(self, y: Complex) -> Complex:
        return self.frame.synthesize(y).real.astype(y.dtype)

    def rows(self, vertices: Index) -> Complex:
        raise NotImplementedError("Taking the real part is no matrix over the complex numbers.")

    def squared_lengths(self) -> Real:
        return self.frame.squared_lengths()


def for_real_signals(design: Design) -> Design:
    """The design on which a fit from a real start stays real."""
    return Design(_RealPart(design.frame), design.edges)


def nearest_real(x: Complex) -> Complex:
    """The real signal that is nearest to x up to global phase."""
    return (x * np.exp(-0.5j * np.angle(x @ x))).real.astype(np.complex128)
