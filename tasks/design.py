"""The polarized measurement design: a vertex frame and a graph."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from tasks import kernels
from tasks.arrays import Complex, Index, Real, complex_vector, finite_array, squared_modulus
from tasks.files.bundle import read_bundle, write_bundle
from tasks.frames import saved
from tasks.frames.masks import MaskFrame, polarized_masks
from tasks.frames.matrix import MatrixFrame
from tasks.frames.operator import operator_frame
from tasks.frames.protocol import Frame
from tasks.frames.seen import SeenFrame
from tasks.graphs import checked_edges, shifts, spectra

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """Vertex vectors phi_i, and phi_i + zeta^k phi_j for k = 0, 1, 2 on each edge (i, j).

    Measurements are ordered as the n vertices, then three for each edge in turn. Make one with
    `draw_design`, `design_masks`, `design_a`, `design_b`, `load_design` or a `from_` method.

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

    @classmethod
    def from_masks(cls, masks: ArrayLike, centered: bool = False) -> Design:
        """Copy a lab's own masks, of shape (L, M) or (L, rows, columns). There are no edges.

        With `centered`, patterns have zero frequency in the middle, as a camera sees them.

        >>> design = Design.from_masks([[1, 1], [1, 0]])
        >>> design.patterns(design.measure([1, 1])).round(12).tolist()
        [[2.0, 0.0], [0.5, 0.5]]
        """
        return cls(MaskFrame.of(masks, centered), np.empty((0, 2), np.int64))

    @classmethod
    def from_operator(cls, A: Any) -> Design:
        """z = abs(A @ x)**2 for an array, a sparse matrix or a `LinearOperator`, with no edges."""
        return cls(operator_frame(A), np.empty((0, 2), np.int64))

    def __repr__(self) -> str:
        if self.layers is not None:
            count = self.N // self.M
            return f"Design(shape={self.shape}, masks={count}, edges={len(self.edges)}, N={self.N})"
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
    def shape(self) -> tuple[int, ...]:
        """The shape of the signal."""
        return self.frame.signal_shape

    @cached_property
    def layers(self) -> Index | None:
        """A row (k, k', a) for every three polarized masks; None unless the design is masks."""
        return None if self.frame.masks is None else shifts.layers_of(self.edges, self.shape)

    @cached_property
    def masks(self) -> Complex | None:
        """All L masks as (L, *shape), the vertex masks first; None unless the design is masks."""
        if self.layers is None or self.frame.masks is None:
            return None
        return polarized_masks(self.frame.masks, self.layers)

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
        """The N noiseless intensities of the signal `x`, which is flat or has `shape`."""
        array = finite_array(x, "x")
        if len(self.shape) > 1 and array.shape != (self.M,):
            if array.shape != self.shape:
                raise ValueError(
                    f"x has shape {array.shape}, but must have the design's shape {self.shape}, "
                    f"or be a vector of length M = {self.M}."
                )
            array = array.ravel()
        return squared_modulus(forward(self, complex_vector(array, self.M, "x")))

    def patterns(self, z: ArrayLike) -> NDArray[Any]:
        """The N readings as (L, *shape): abs(fftn(mask * x, norm="ortho"))**2 for each mask."""
        if self.layers is None:
            raise ValueError(
                "this design is not made of masks, so its readings form no patterns. "
                "Make one with design_masks or Design.from_masks."
            )
        flat = self.readings(z)
        source = np.arange(self.N)
        source[self.n :] = source[self.n :].reshape(-1, self.M, 3).swapaxes(1, 2).ravel()
        return flat[source].reshape(-1, *self.shape)

    def readings(self, patterns: ArrayLike) -> NDArray[Any]:
        """Undo `patterns`. Flat readings pass as they are, and a masked array keeps its mask."""
        try:
            array = np.asanyarray(patterns)
        except ValueError:
            raise ValueError("intensities is ragged. Give every row the same length.") from None
        if array.shape == (self.N,):
            return array
        stack = (self.N // self.M, *self.shape)
        if self.layers is None:
            raise ValueError(
                f"intensities has shape {array.shape}, but must be a vector of length "
                f"N = {self.N}: {self.n} vertices, then three for each of {len(self.edges)} edges."
            )
        if array.shape != stack and (self.N, array.shape) != (self.M, self.shape):
            raise ValueError(
                f"intensities has shape {array.shape}, but must be {stack}, a pattern for each "
                f"mask, or a vector of length N = {self.N}."
            )
        if isinstance(array, np.ma.MaskedArray):
            hidden = self.readings(np.ma.getmaskarray(array))
            return np.ma.masked_array(self.readings(array.data), hidden)
        given, flat = array.reshape(-1), np.empty(self.N, array.dtype)
        flat[: self.n] = given[: self.n]
        triples, planes = (
            flat[self.n :].reshape(-1, self.M, 3),
            given[self.n :].reshape(-1, 3, self.M),
        )
        for j in range(3):
            triples[:, :, j] = planes[:, j]
        return flat

    def save(self, path: str | Path) -> None:
        """Write a .npz file, or for that suffix a .mat file, of plain arrays: see `load_design`."""
        write_bundle(Path(path), saved.arrays_of(self.frame, self.edges, self.layers))


def load_design(path: str | Path) -> Design:
    """Read what `Design.save` wrote, and check it. No pickle is ever loaded."""
    try:
        return Design(*saved.rebuilt(read_bundle(Path(path))))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def centered(design: Design) -> Design:
    """The same masks, read by a camera that has zero frequency in the middle of each pattern."""
    if design.layers is None or design.frame.masks is None:
        raise ValueError("only a design of masks has patterns that can be centered.")
    return Design(MaskFrame(design.frame.masks, centered=True), design.edges)


def seen_part(design: Design) -> Design:
    """The design as it acts on the entries that are not dark, which is what a solver can find."""
    dark = design.frame.dark
    return design if dark is None else Design(SeenFrame(design.frame, ~dark), design.edges)


def with_dark_zeros(design: Design, x: Complex) -> Complex:
    """The whole signal, from one for `seen_part(design)`."""
    dark = design.frame.dark
    return x if dark is None else SeenFrame(design.frame, ~dark).widened(x)


def forward(design: Design, x: Complex) -> Complex:
    """A x = S F x."""
    return kernels.spread(design.frame.analyze(x), design.edges)


def adjoint(design: Design, y: Complex) -> Complex:
    """A^H y."""
    return design.frame.synthesize(kernels.gather(y, design.edges))


def vertex_weights(design: Design) -> Real:
    """The diagonal of S^H S, which is all of it because the powers of zeta sum to zero."""
    return 1 + 3 * spectra.degrees(design.n, design.edges)
