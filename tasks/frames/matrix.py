"""A frame held as a matrix."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from numpy.random import Generator

from tasks import kernels
from tasks.arrays import Complex, Index, Mask, Real
from tasks.estimate import Unrecoverable
from tasks.frames.conditioning import MIN_SINGLE_SIZE, SINGLE_RANGE
from tasks.frames.factors import cholesky_solver, gram_factor, qr_solver
from tasks.frames.protocol import DENSE_VALUES, Frame, KernelOperands, Map, null_vector
from tasks.seeds import complex_normal

#: A matrix of up to this many values (16 MiB) stays in the processor's cache between two products.
_CACHED_VALUES = 1 << 20
#: A larger one is applied in tiles of this many values (2 MiB), and of at least so many rows.
_TILE_VALUES = 1 << 17
_MIN_TILE_ROWS = 8
#: Past this many values, Python's share of a fit is slight, and one compiled call would keep
#: Ctrl-C waiting.
_MAX_KERNEL_VALUES = 1 << 21
#: From this M, the M^3 operations of a factorization cost more than conjugate gradients.
MIN_ITERATIVE_M = 1024
#: With this many vertices for each dimension, a Gaussian frame is well conditioned.
AMPLE_REDUNDANCY = 1.5
#: From this M, a factor in single precision saves more time than its extra corrections take.
_MIN_SINGLE_M = 48
#: The largest M whose Gram matrix is formed and decomposed. The cost grows as M^3.
_MAX_GRAM_M = 1024

_NO_SINGLE_MATRIX = np.empty((0, 0), np.complex64)
_NO_SINGLE_WORKSPACE = np.empty(0, np.complex64)


@dataclass(frozen=True, eq=False)
class MatrixFrame(Frame):
    """The C-contiguous (n, M) `matrix` F, whose rows are the phi_i^H.

    `unseen` marks its columns of zeros, and `generic` says that its entries were drawn at random.
    """

    matrix: Complex
    unseen: Mask | None = None
    generic: bool = False

    def __getstate__(self) -> dict[str, Any]:
        """Only the fields, so that what is cached changes neither a pickle nor a hash of one."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def shape(self) -> tuple[int, int]:
        """(n, M)."""
        return self.matrix.shape[0], self.matrix.shape[1]

    @property
    def dark(self) -> Mask | None:
        """The columns of zeros."""
        return self.unseen

    @cached_property
    def _single(self) -> Complex:
        """The matrix in single precision."""
        return self.matrix.astype(np.complex64)

    def _in_precision_of(self, vector: Complex) -> Complex:
        """The matrix, in the precision of this vector."""
        return self._single if vector.dtype == np.complex64 else self.matrix

    def analyze(self, x: Complex) -> Complex:
        """F x."""
        return self._in_precision_of(x) @ x

    def synthesize(self, y: Complex) -> Complex:
        """F^H y, without a conjugated copy of the matrix."""
        return (y.conj() @ self._in_precision_of(y)).conj()

    def rows(self, vertices: Index) -> Complex:
        """A copy of these rows."""
        return self.matrix.take(vertices, axis=0)

    def squared_lengths(self) -> Real:
        """The squared length of each row."""
        parts = self.matrix.view(np.float64)
        return np.einsum("ij,ij->i", parts, parts)

    def normal(self, x: Complex, weights: Real) -> Complex:
        """F^H diag(weights) F x. Each tile is used twice while it is in the cache."""
        if self.matrix.size <= _CACHED_VALUES:
            return self.synthesize(weights * self.analyze(x))
        tile_rows = max(_TILE_VALUES // len(x), _MIN_TILE_ROWS)
        total = np.zeros(len(x), np.complex128)
        for first in range(0, len(weights), tile_rows):
            tile = self.matrix[first : first + tile_rows]
            total += (weights[first : first + tile_rows] * (tile @ x)).conj() @ tile
        return total.conj()

    def columns(self, first: int, last: int) -> list[Complex]:
        """Contiguous copies of these columns."""
        return list(self.matrix[:, first:last].T.copy())

    def synthesize_each(self, vectors: list[Complex]) -> Complex:
        """F^H y for each y, in one product."""
        return (np.conj(vectors) @ self.matrix).conj()

    def kernel_operands(self, single: bool) -> KernelOperands | None:
        """The matrix, unless it is large. In `single`, also None if it is tiny or out of range."""
        if self.matrix.size > _MAX_KERNEL_VALUES or (single and self.matrix.size < MIN_SINGLE_SIZE):
            return None
        workspace = np.empty(sum(self.matrix.shape), np.complex128)
        if not single:
            return self.matrix, workspace, _NO_SINGLE_MATRIX, _NO_SINGLE_WORKSPACE
        rounded = np.empty(self.matrix.shape, np.complex64)
        mean_squared_length = kernels.round_to_single(self.matrix, rounded) / len(rounded)
        if not 1 / SINGLE_RANGE < mean_squared_length < SINGLE_RANGE:
            return None
        single_workspace = np.empty(len(workspace), np.complex64)
        return self.matrix, workspace, rounded, single_workspace

    def as_matrix(self, max_values: int = DENSE_VALUES) -> Complex:
        """The matrix itself, which takes no new values."""
        return self.matrix

    def diagonal_gram(self, weights: Real) -> None:
        """None, with no test: the Gram matrix of a matrix is almost never diagonal."""
        return None

    def gram_matrix(self, weights: Real) -> Complex | None:
        """The upper triangle of F^H diag(weights) F, in one product."""
        if self.shape[1] > _MAX_GRAM_M:
            return None
        rows = self.matrix * np.sqrt(weights)[:, None]
        return scipy.linalg.blas.zherk(1.0, rows.T).conj()

    @cached_property
    def cholesky_factor(self) -> Complex | None:
        """The factor of F^H F. It is kept, because a lab retrieves many times with one frame."""
        try:
            return gram_factor(self.matrix)
        except Unrecoverable:
            return None

    def solve_directly(self, values: Complex, weights: Real) -> Complex | None:
        """The normal equations in one compiled call, unless they are large or ill-conditioned."""
        M = self.shape[1]
        count = np.count_nonzero(weights)
        if M >= _MIN_SINGLE_M and count >= AMPLE_REDUNDANCY * M:
            if M >= MIN_ITERATIVE_M:
                return None
            return kernels.solve_normal_equations(self.matrix, weights, values, single=True)
        if count < M or self.matrix.size > _CACHED_VALUES:
            return None
        return kernels.solve_normal_equations(self.matrix, weights, values, single=False)

    def factorize(self, weights: Real) -> Map:
        """Least squares by Cholesky's method, or by QR where that would lose too many digits."""
        return cholesky_solver(self, weights) or qr_solver(self, weights)

    def orthogonal_to(self, vertices: Index) -> Complex:
        """A unit vector orthogonal to these vectors, at any size that the matrix has."""
        return null_vector(self.rows(vertices))

    def without_dark_entries(self) -> Frame:
        """The matrix without its columns of zeros."""
        if self.unseen is None:
            return self
        return MatrixFrame(self.matrix.compress(~self.unseen, axis=1))


def gaussian_frame(M: int, n: int, rng: Generator) -> Frame:
    """Independent CN(0, 1/M) entries.

    Parameters
    ----------
    M : int
        The length of each vector, which is that of the signal.
    n : int
        The number of vectors, one for each vertex.
    rng : Generator
        The source of the entries.

    Returns
    -------
    Frame
        An (n, M) matrix. Each vector has a mean squared length of 1.

    Examples
    --------
    >>> gaussian_frame(4, 12, np.random.default_rng(0)).shape
    (12, 4)
    """
    return MatrixFrame(complex_normal(rng, n * M, 1 / M).reshape(n, M), generic=True)
