"""The polarized measurement design: a vertex frame and a graph.

Its N x M operator is A = S F. The frame F gives the n vertex coefficients b, and the sparse matrix
S lists them, followed by b_i + zeta^(-k) b_j for k = 0, 1, 2 on each edge (i, j).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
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
from tasks.frames.masks import MaskFrame, all_masks, layers_of
from tasks.frames.matrix import MatrixFrame
from tasks.frames.operator import operator_frame
from tasks.frames.protocol import Frame
from tasks.frames.restricted import RealPartFrame
from tasks.graphs import checked_edges, shifts, spectra

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """The measurement vectors: one for each vertex of a graph, and three for each edge.

    Vertex i has the vector phi_i. Edge (i, j) has phi_i + zeta^k phi_j for k = 0, 1, 2, where
    zeta = exp(2 pi i / 3). The N readings are ordered as the n vertices, then three for each edge
    in turn. Make a design with `draw_design`, `design_masks`, `design_a`, `design_b`,
    `load_design`, or one of the methods whose names start with `from_`.

    Parameters
    ----------
    frame : Frame
        The n vertex vectors in C^M, as the linear map from a signal to its coefficients.
    edges : ndarray of int, shape (E, 2)
        The two vertices of each edge, numbered from 0. There may be none.

    Examples
    --------
    >>> design = Design.from_arrays([[1, 0], [0, 1]], [(0, 1)])
    >>> design.measure([1, 1]).round(12).tolist()
    [1.0, 1.0, 4.0, 1.0, 1.0]
    """

    frame: Frame
    edges: Index

    @classmethod
    def from_arrays(cls, vectors: ArrayLike, edges: ArrayLike) -> Design:
        """Make a design from copies of its vertex vectors and edges.

        Parameters
        ----------
        vectors : array_like of shape (M, n)
            The vertex vectors phi_i, one in each column. Vertex i reads ``abs(vdot(phi_i, x))**2``.
        edges : array_like of int, shape (E, 2)
            The two vertices of each edge, numbered from 0. It may be empty.

        Returns
        -------
        Design
            A design with N = n + 3 E readings.

        Raises
        ------
        ValueError
            If an array has the wrong shape or a value that is not finite, or an edge is not valid.

        Examples
        --------
        >>> Design.from_arrays(np.eye(3), [(0, 1), (1, 2)])
        Design(M=3, n=3, edges=2, N=9)
        """
        columns = finite_array(vectors, "vectors")
        if columns.ndim != 2 or columns.size == 0:
            raise ValueError(
                f"vectors has shape {columns.shape}, but must be (M, n), a column for each vertex."
            )
        matrix = np.array(columns.T, dtype=np.complex128, order="C")
        np.conjugate(matrix, out=matrix)
        pairs = checked_edges(edges, len(matrix))
        matrix.flags.writeable = False
        pairs.flags.writeable = False
        return cls(MatrixFrame(matrix), pairs)

    @classmethod
    def from_masks(cls, masks: ArrayLike, centered: bool = False) -> Design:
        """Make a design from a copy of a lab's own masks. It has no edges.

        Parameters
        ----------
        masks : array_like of shape (L, M) or (L, rows, columns)
            What multiplies the field before the Fourier transform, such as ``exp(1j * phase)``.
        centered : bool, default False
            Whether each pattern has zero frequency in its middle, as a camera sees it. Otherwise
            zero frequency is at the first pixel, as in `numpy.fft`.

        Returns
        -------
        Design
            A design that reads ``abs(fftn(mask * x, norm="ortho"))**2`` for each mask.

        Raises
        ------
        ValueError
            If `masks` has another shape, is zero everywhere or has a value that is not finite.

        Examples
        --------
        >>> design = Design.from_masks([[1, 1], [1, 0]])
        >>> design.patterns(design.measure([1, 1])).round(12).tolist()
        [[2.0, 0.0], [0.5, 0.5]]
        """
        return cls(MaskFrame.of(masks, centered), np.empty((0, 2), np.int64))

    @classmethod
    def from_operator(cls, A: Any) -> Design:
        """Make a design that reads abs(A @ x)**2. It has no edges.

        Parameters
        ----------
        A : array_like, sparse matrix or LinearOperator, of shape (N, M)
            A row for each reading. A matrix is copied. An operator needs `matvec` and `rmatvec`.

        Returns
        -------
        Design
            A design whose n = N vertex vectors are the conjugated rows of A.

        Raises
        ------
        ValueError
            If A is not two-dimensional, is zero everywhere or has a value that is not finite, or
            if an operator's adjoint is missing or wrong.

        Examples
        --------
        >>> Design.from_operator([[1, 0], [1, 1j]]).measure([3, 4]).tolist()
        [9.0, 25.0]
        """
        return cls(operator_frame(A), np.empty((0, 2), np.int64))

    def __repr__(self) -> str:
        if self.has_patterns:
            count = self.N // self.M
            return f"Design(shape={self.shape}, masks={count}, edges={len(self.edges)}, N={self.N})"
        return f"Design(M={self.M}, n={self.n}, edges={len(self.edges)}, N={self.N})"

    @property
    def M(self) -> int:
        """The number of complex entries of the signal."""
        return self.frame.shape[1]

    @property
    def n(self) -> int:
        """The number of vertices."""
        return self.frame.shape[0]

    @property
    def N(self) -> int:
        """The number of readings, n + 3 E for E edges."""
        return self.n + 3 * len(self.edges)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the signal: (M,), or (rows, columns) under two-dimensional masks."""
        return self.frame.signal_shape

    @property
    def has_patterns(self) -> bool:
        """Whether the readings form whole diffraction patterns, one for each of `masks`."""
        return self.layers is not None

    @cached_property
    def layers(self) -> Index | None:
        """A row (k, k', a) for every three polarized masks, or None unless the design is masks.

        The row stands for the M edges from each frequency m under vertex mask k to frequency m + a
        under vertex mask k'. The shift a is a flat index into `shape`.
        """
        return layers_of(self.frame, self.edges)

    @cached_property
    def masks(self) -> Complex | None:
        """All L masks as (L, *shape), the vertex masks first; None unless the design is masks."""
        return all_masks(self.frame, self.layers)

    @property
    def vectors(self) -> Complex:
        """The vertex vectors, as the columns of a new (M, n) matrix."""
        return self.frame.rows(np.arange(self.n)).conj().T

    @property
    def operator(self) -> LinearOperator:
        """The N x M operator A with z = abs(A @ x)**2. Applying it costs at most O(nM + E)."""

        def flat(vector: ArrayLike) -> Complex:
            return np.ascontiguousarray(vector, dtype=np.complex128).ravel()

        return scipy.sparse.linalg.LinearOperator(
            (self.N, self.M),
            matvec=lambda x: forward(self, flat(x)),
            rmatvec=lambda y: adjoint(self, flat(y)),
            dtype=np.complex128,
        )

    def measure(self, x: ArrayLike) -> Real:
        """The noiseless intensities of a signal.

        Parameters
        ----------
        x : array_like of shape (M,), or of the design's `shape`
            The signal, real or complex.

        Returns
        -------
        ndarray of shape (N,)
            ``abs(A @ x)**2``: the n vertices, then three for each edge.

        Raises
        ------
        ValueError
            If x has another shape, or a value that is not finite.
        """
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
        """Arrange readings as one diffraction pattern for each mask.

        Parameters
        ----------
        z : array_like of shape (N,) or (L, *shape)
            Readings in the design's order, or patterns already. A masked array keeps its mask.

        Returns
        -------
        ndarray of shape (L, *shape)
            A new array. Without noise, pattern k is ``abs(fftn(masks[k] * x, norm="ortho"))**2``,
            with zero frequency moved to the middle if the design is centered.

        Raises
        ------
        ValueError
            If the design is not made of masks, or z has another shape.
        """
        if not self.has_patterns:
            raise ValueError(
                "this design is not made of masks, so its readings form no patterns. "
                "Make one with design_masks or Design.from_masks."
            )
        flat = self.readings(z)
        # In a layer, the flat order is by edge and then by k, and the patterns' order is by k.
        order = np.arange(self.N)
        order[self.n :] = order[self.n :].reshape(-1, self.M, 3).swapaxes(1, 2).ravel()
        return flat[order].reshape(-1, *self.shape)

    def readings(self, patterns: ArrayLike) -> NDArray[Any]:
        """Arrange patterns as flat readings, in the design's order. This undoes `patterns`.

        Parameters
        ----------
        patterns : array_like of shape (L, *shape) or (N,)
            One pattern for each mask. A design of one mask also takes its pattern alone. Flat
            readings pass as they are, and a masked array keeps its mask.

        Returns
        -------
        ndarray of shape (N,)
            The n vertex readings, then three for each edge.

        Raises
        ------
        ValueError
            If `patterns` has another shape.

        Examples
        --------
        >>> Design.from_masks(np.ones((2, 3))).readings([[1, 2, 3], [4, 5, 6]]).tolist()
        [1, 2, 3, 4, 5, 6]
        """
        try:
            array = np.asanyarray(patterns)
        except ValueError:
            raise ValueError("intensities is ragged. Give every row the same length.") from None
        if array.shape == (self.N,):
            return array
        if not self.has_patterns:
            raise ValueError(
                f"intensities has shape {array.shape}, but must be a vector of length "
                f"N = {self.N}: {self.n} vertices, then three for each of {len(self.edges)} edges."
            )
        stack_shape = (self.N // self.M, *self.shape)
        is_only_pattern = self.N == self.M and array.shape == self.shape
        if array.shape != stack_shape and not is_only_pattern:
            raise ValueError(
                f"intensities has shape {array.shape}, but must be {stack_shape}, a pattern for "
                f"each mask, or a vector of length N = {self.N}."
            )
        if isinstance(array, np.ma.MaskedArray):
            missing = self.readings(np.ma.getmaskarray(array))
            return np.ma.masked_array(self.readings(array.data), missing)
        given = array.reshape(-1)
        flat = np.empty(self.N, array.dtype)
        flat[: self.n] = given[: self.n]
        by_edge = flat[self.n :].reshape(-1, self.M, 3)
        by_mask = given[self.n :].reshape(-1, 3, self.M)
        for k in range(3):
            by_edge[:, :, k] = by_mask[:, k]
        return flat

    def save(self, path: str | Path) -> None:
        """Write the design to a file of plain arrays, which `load_design` reads.

        Parameters
        ----------
        path : str or Path
            The file, which is replaced if it exists. It is a MATLAB file if its name ends in
            ".mat", and otherwise a NumPy ".npz" archive.

        Raises
        ------
        ValueError
            If the design is an operator whose matrix would have over 2**26 values.
        """
        write_bundle(Path(path), saved.to_arrays(self.frame, self.edges, self.layers))


def load_design(path: str | Path) -> Design:
    """Read what `Design.save` wrote, and check it. No pickle is ever loaded.

    Parameters
    ----------
    path : str or Path
        A ".npz" or ".mat" file.

    Returns
    -------
    Design
        A design that gives the same readings as the one that was saved.

    Raises
    ------
    ValueError
        If the file is not a saved design, is damaged, or was saved by a newer version.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     Design.from_arrays(np.eye(2), [(0, 1)]).save(f"{folder}/design.npz")
    ...     load_design(f"{folder}/design.npz")
    Design(M=2, n=2, edges=1, N=5)
    """
    try:
        frame, edges = saved.from_arrays(read_bundle(Path(path)))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return Design(frame, edges)


def centered(design: Design) -> Design:
    """The same masks, read by a camera that has zero frequency in the middle of each pattern."""
    if not design.has_patterns:
        raise ValueError("only a design of masks has patterns that can be centered.")
    frame: Any = design.frame
    return Design(replace(frame, centered=True), design.edges)


def seen_part(design: Design) -> Design:
    """The design as it acts on the entries that are not dark, which is what a solver can find."""
    frame = design.frame.without_dark_entries()
    return design if frame is design.frame else Design(frame, design.edges)


def with_dark_zeros(design: Design, x: Complex) -> Complex:
    """The whole signal, from a signal x of `seen_part(design)`."""
    dark = design.frame.dark
    if dark is None:
        return x
    whole = np.zeros(design.M, x.dtype)
    whole[~dark] = x
    return whole


def for_real_signals(design: Design) -> Design:
    """The design on which a fit from a real start stays real."""
    return Design(RealPartFrame(design.frame), design.edges)


def known_spectral_gap(design: Design) -> float | None:
    """The spectral gap of the graph if it has a formula, as a graph of shifts does."""
    if design.layers is None or len(design.layers) == 0:
        return None
    return shifts.gap(design.layers, design.shape, design.n // design.M)


def forward(design: Design, x: Complex) -> Complex:
    """The N coefficients A x = S F x."""
    return kernels.spread(design.frame.analyze(x), design.edges)


def adjoint(design: Design, y: Complex) -> Complex:
    """A^H y, for N values y."""
    return design.frame.synthesize(kernels.gather(y, design.edges))


def intensities_of(design: Design, x: Complex) -> Real:
    """abs(A x)^2, with no check of x and no array of N complex values."""
    return kernels.spread_intensities(design.frame.analyze(x), design.edges)


def vertex_weights(design: Design) -> Real:
    """The diagonal of S^H S, which is all of it because the powers of zeta sum to zero."""
    return 1 + 3 * spectra.degrees(design.n, design.edges)


def squared_lengths(design: Design) -> Real:
    """The squared lengths of the N measurement vectors. An edge's three each get their mean."""
    vertices = design.frame.squared_lengths()
    i, j = design.edges.T
    return np.concatenate([vertices, (vertices[i] + vertices[j]).repeat(3)])
