"""A frame held as a matrix."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tasks.arrays import Complex, Index, Mask, Real
from tasks.frames.protocol import Frame
from tasks.seeds import complex_normal

_CACHED_VALUES = 1 << 20
_BLOCK_VALUES = 1 << 17


@dataclass(frozen=True, eq=False)
class MatrixFrame(Frame):
    """The C-contiguous (n, M) matrix F, whose rows are the phi_i^H."""

    matrix: Complex
    unseen: Mask | None = None
    generic: bool = False
    stored = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    @property
    def dark(self) -> Mask | None:
        return self.unseen

    @property
    def full_spark(self) -> bool:
        return self.generic

    @cached_property
    def _single(self) -> Complex:
        return self.matrix.astype(np.complex64)

    def _like(self, vector: Complex) -> Complex:
        return self._single if vector.dtype == np.complex64 else self.matrix

    def analyze(self, x: Complex) -> Complex:
        return self._like(x) @ x

    def synthesize(self, y: Complex) -> Complex:
        return (y.conj() @ self._like(y)).conj()

    def normal(self, x: Complex, weights: Real) -> Complex:
        if self.matrix.size <= _CACHED_VALUES:
            return self.synthesize(weights * self.analyze(x))
        # Each block is used twice while it is in the cache, so memory is read once.
        step, total = max(_BLOCK_VALUES // len(x), 8), np.zeros(len(x), np.complex128)
        for first in range(0, len(weights), step):
            block = self.matrix[first : first + step]
            total += (weights[first : first + step] * (block @ x)).conj() @ block
        return total.conj()

    def rows(self, vertices: Index) -> Complex:
        return self.matrix.take(vertices, axis=0)

    def squared_lengths(self) -> Real:
        parts = self.matrix.view(np.float64)
        return np.einsum("ij,ij->i", parts, parts)

    def columns(self, first: int, last: int) -> list[Complex]:
        return list(self.matrix[:, first:last].T.copy())

    def synthesize_each(self, vectors: list[Complex]) -> Complex:
        return (np.conj(vectors) @ self.matrix).conj()


def gaussian_frame(M: int, n: int, rng: np.random.Generator) -> Frame:
    """Independent CN(0, 1/M) entries."""
    return MatrixFrame(complex_normal(rng, n * M, 1 / M).reshape(n, M), generic=True)
