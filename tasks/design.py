"""The polarized measurement design: a vertex frame and a graph."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import scipy
from numpy.typing import ArrayLike

from tasks import kernels
from tasks.arrays import Complex, Index, Real, complex_vector, finite_array, squared_modulus
from tasks.frames.matrix import MatrixFrame
from tasks.frames.protocol import Frame
from tasks.graphs import checked_edges, spectra

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """Vertex vectors phi_i, and phi_i + zeta^k phi_j for k = 0, 1, 2 on each edge (i, j).

    Measurements are ordered as the n vertices, then three for each edge in turn. Make one with
    `Design.from_arrays`, `draw_design`, `design_a` or `design_b`.

    >>> design = Design.from_arrays([[1, 0], [0, 1]], [(0, 1)])
    >>> design.measure([1, 1]).round(12).tolist()
    [1.0, 1.0, 4.0, 1.0, 1.0]
    """

    frame: Frame
    edges: Index

    @classmethod
    def from_arrays(cls, vectors: ArrayLike, edges: ArrayLike) -> Design:
        """Copy `vectors`, of shape (M, n) with a column each, and `edges`, of shape (E, 2)."""
        columns = finite_array(vectors, "vectors")
        if columns.ndim != 2 or columns.size == 0:
            raise ValueError(
                f"vectors has shape {columns.shape}, but must be (M, n), a column for each vertex."
            )
        matrix = np.array(columns.T, dtype=np.complex128, order="C")
        np.conjugate(matrix, out=matrix)
        pairs = checked_edges(edges, len(matrix))
        matrix.flags.writeable = pairs.flags.writeable = False
        return cls(MatrixFrame(matrix), pairs)

    def __repr__(self) -> str:
        return f"Design(M={self.M}, n={self.n}, edges={len(self.edges)}, N={self.N})"

    @property
    def M(self) -> int:
        """The dimension of the signal."""
        return self.frame.shape[1]

    @property
    def n(self) -> int:
        """The number of vertices."""
        return self.frame.shape[0]

    @property
    def N(self) -> int:
        """The number of measurements, n + 3E."""
        return self.n + 3 * len(self.edges)

    @property
    def vectors(self) -> Complex:
        """The vertex vectors as a new (M, n) matrix."""
        return self.frame.rows(np.arange(self.n)).conj().T

    @property
    def operator(self) -> LinearOperator:
        """The N x M operator A with z = abs(A @ x)**2. Applying it costs O(nM + E)."""

        def flat(vector: ArrayLike) -> Complex:
            return np.ascontiguousarray(vector, dtype=np.complex128).ravel()

        return scipy.sparse.linalg.LinearOperator(
            (self.N, self.M),
            matvec=lambda x: forward(self, flat(x)),
            rmatvec=lambda y: adjoint(self, flat(y)),
            dtype=np.complex128,
        )

    def measure(self, x: ArrayLike) -> Real:
        """The N noiseless intensities of the signal `x`."""
        return squared_modulus(forward(self, complex_vector(x, self.M, "x")))


def forward(design: Design, x: Complex) -> Complex:
    """A x = S F x."""
    return kernels.spread(design.frame.analyze(x), design.edges)


def adjoint(design: Design, y: Complex) -> Complex:
    """A^H y."""
    return design.frame.synthesize(kernels.gather(y, design.edges))


def vertex_weights(design: Design) -> Real:
    """The diagonal of S^H S, which is all of it because the powers of zeta sum to zero."""
    return 1 + 3 * spectra.degrees(design.n, design.edges)
