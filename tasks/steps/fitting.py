"""Fitting a signal to all N readings through the structured operator A = S F."""

import sys
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from tasks import kernels
from tasks.arrays import Complex, Index, Real, norm
from tasks.design import Design
from tasks.estimate import Unrecoverable
from tasks.steps.descent import ROUNDING, STALE, Memory, Objective, minimize
from tasks.steps.losses import Compiled, Slopes

# A fit ends when a step gains this share of what the noise lets the fit gain over the true signal.
FINE = 1e-4

# Past these, Python's share of a fit is slight, and one compiled call would keep Ctrl-C waiting.
_DENSE_VALUES, _DENSE_READINGS = 1 << 21, 1 << 18
# Under this many values in a matrix, or vertices of a transform, single precision saves nothing.
_SINGLE_FROM = 1 << 11
_SINGLE_RANGE = 1e12
_NONE = np.empty(0)
_NOT_ROUNDED = np.empty((0, 0), np.complex64), np.empty(0, np.complex64)


@dataclass(frozen=True, eq=False)
class Readings:
    """Intensities `z` in units of their mean, which makes every threshold scale-free.

    A signal fitted to them, times `gain`, fits the originals. Fits leave out those in `erased`.
    """

    design: Design
    z: Real
    gain: float
    erased: Index | None = None

    @classmethod
    def of(cls, design: Design, intensities: Real) -> "Readings":
        if design.n < design.M:
            raise Unrecoverable(f"{design.n} vertex vectors cannot span {design.M} dimensions")
        z = np.ascontiguousarray(intensities, np.float64)
        total, _, most, _ = kernels.extent(z)
        if not most > 0:
            raise Unrecoverable("no intensity is above zero")
        unit = total / len(z)
        return cls(design, z / unit, unit**0.5)

    @cached_property
    def trust(self) -> Real:
        """0 at each erased reading and 1 at the others, or empty if none is erased."""
        if self.erased is None:
            return _NONE
        trust = np.ones(len(self.z))
        trust[self.erased] = 0
        return trust

    @cached_property
    def dense(self) -> tuple[Any, ...] | None:
        """The frame as the kernels take it, if it is a matrix that is small enough for them."""
        frame: Any = self.design.frame
        if not frame.stored or frame.matrix.size > _DENSE_VALUES or len(self.z) > _DENSE_READINGS:
            return None
        return frame.matrix, np.empty(sum(frame.shape), np.complex128), *_NOT_ROUNDED

    @cached_property
    def rounded(self) -> tuple[Any, ...] | None:
        """`dense` with the matrix in single precision too, where that is faster and in range."""
        if self.dense is None or self.dense[0].size < _SINGLE_FROM:
            return None
        matrix, spare = self.dense[:2]
        single = np.empty(matrix.shape, np.complex64)
        size = kernels.round_to_single(matrix, single) / len(single)
        in_range = 1 / _SINGLE_RANGE < size < _SINGLE_RANGE
        return (matrix, spare, single, np.empty(len(spare), np.complex64)) if in_range else None

    def fitted(self, x: Complex) -> Real:
        """abs(A x)^2."""
        return kernels.spread_intensities(self.design.frame.analyze(x), self.design.edges)

    def kept(self, values: Real) -> Real:
        """Those of N values whose readings were not erased."""
        return values if self.erased is None else np.delete(values, self.erased)

    def rescaled(self, x: Complex) -> Complex:
        """The multiple of x whose magnitudes are nearest to those read."""
        fitted = np.sqrt(self.kept(self.fitted(x)))
        overlap = float(fitted @ np.sqrt(np.maximum(self.kept(self.z), 0)))
        if overlap == 0:
            raise Unrecoverable("the estimate explains none of the intensities")
        return x * (overlap / norm(fitted) ** 2)


def gram_factor(rows: Complex) -> Complex:
    """The upper triangular R with R^H R = rows^H rows."""
    gram = scipy.linalg.blas.zherk(1.0, rows.T).conj()
    factor, failed = scipy.linalg.lapack.zpotrf(gram, overwrite_a=1)
    pivots = factor.diagonal().real
    if failed or pivots.min() <= 1e-7 * pivots.max():
        raise Unrecoverable("the vertex vectors do not span the signal space")
    return factor


def fit(
    readings: Readings,
    slopes: Slopes,
    x: Complex,
    max_iterations: int,
    tolerance: float,
    precision: float = FINE,
    *,
    single: bool = False,
    memory: Memory | None = None,
) -> tuple[Complex, int]:
    """Minimise a loss from x, and return the result and the number of steps.

    Noisy readings fix x only so well. Unless `tolerance` is 0, the fit also ends once its steps are
    lost in that uncertainty, which `precision` is a share of. `single` allows steps in single
    precision, which take another path to as exact an end.
    """
    design, z = readings.design, readings.z
    frame, edges = design.frame, design.edges
    # With few readings to an unknown, a large misfit may be a plateau and not noise: go on longer.
    redundancy = (len(z) - (0 if readings.erased is None else len(readings.erased))) / len(x)
    share = precision * min(redundancy / 20, 1) ** 4 / redundancy if tolerance else 0.0

    if not isinstance(slopes, Compiled):

        def gradient(b: Complex) -> tuple[Complex, float]:
            m = kernels.spread_intensities(b, edges)
            weights = slopes(m)
            if readings.erased is not None:
                weights[readings.erased] = 0
            m -= z
            return kernels.weigh(b, edges, weights), share * float(weights @ m)

        objective = Objective(frame.analyze, frame.synthesize, gradient, design.N / design.n)
        return minimize(objective, x, max_iterations, tolerance, memory=memory)

    misfit = (edges, slopes.z, readings.trust, slopes.kind, slopes.parameter)
    if readings.dense is None:
        applied = _Applied(design, misfit, share)
        single = single and suits_single(design)
        return applied.minimize(x, max_iterations, tolerance, single, memory)
    rounded, memory, n = readings.rounded if single else None, memory or Memory(len(x)), design.n
    here = memory.vectors[0].view(np.complex128)
    here[:] = x
    steps, memory.pairs = kernels.descend(
        rounded or readings.dense,
        rounded is not None,
        misfit,
        memory.vectors,
        memory.numbers,
        np.empty((4, 2 * n)),
        np.empty((2, len(z))),
        memory.pairs,
        min(max_iterations, sys.maxsize),
        max(tolerance, ROUNDING),
        share,
        STALE,
    )
    return here.copy(), steps


def suits_single(design: Design) -> bool:
    """Whether the frame is a large transform whose values are well within single precision."""
    diagonal = design.frame.gram_diagonal
    if diagonal is None or design.n < _SINGLE_FROM:
        return False
    return bool(1 / _SINGLE_RANGE < diagonal.min() <= diagonal.max() < _SINGLE_RANGE)


class _Applied:
    """A compiled loss on a frame that is applied from Python, with no arrays made by the search."""

    linear = None

    def __init__(self, design: Design, misfit: tuple[Any, ...], share: float) -> None:
        self.frame, self.misfit, self.share = design.frame, misfit, share
        self.curvature = design.N / design.n
        self.space = np.empty((3, max(design.N, 2 * design.n)))
        self.point, self.other, self.outer = np.empty((3, design.n), np.complex128)
        # Masks may light some entries far more than others. In these units they light all alike.
        light = self.frame.gram_diagonal
        uneven = light is not None and light.max() > 1.2 * light.min() > 0
        self.units = np.sqrt(light.mean() / light) if light is not None and uneven else None

    def minimize(
        self, x: Complex, most: int, tolerance: float, single: bool, memory: Memory | None
    ) -> tuple[Complex, int]:
        start = x if self.units is None else x / self.units
        x, steps = minimize(self, start, most, tolerance, single=single, memory=memory)
        return self._scaled(x), steps

    def _scaled(self, x: Complex) -> Complex:
        return x if self.units is None else np.multiply(x, self.units, dtype=x.dtype)

    def forward(self, x: Complex) -> Complex:
        return self.frame.analyze(self._scaled(x))

    def adjoint(self, y: Complex) -> Complex:
        return self._scaled(self.frame.synthesize(y))

    def probe(
        self, b: Complex, image: Complex, length: float
    ) -> tuple[Complex, Complex, float, float]:
        point = self.other if b is self.point else self.point
        outer, part = self.outer.view(image.dtype)[: len(b)], image.real.dtype
        reached, total = (kernels.probe if part == np.float64 else kernels.single_probe)(
            self.misfit,
            b.view(np.float64),
            image.view(part),
            length,
            point.view(np.float64),
            outer.view(part),
            self.space,
        )
        return point, outer, reached, self.share * total
