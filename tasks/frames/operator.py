"""Frames from a user's own A: an array, a sparse matrix or a `LinearOperator`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from tasks.arrays import Complex, Index, Mask, Real, finite_array, norm, squared_modulus
from tasks.frames.matrix import MatrixFrame
from tasks.frames.protocol import Frame

#: The most products that are spent on an operator's squared lengths. An estimate from so many
#: random vectors is good to 1 / sqrt(256), or about 6%.
_MAX_LENGTH_PRODUCTS = 256
#: How far the two sides of the adjoint's identity may differ, over their size. It is wide enough
#: for an operator that works in single precision.
_ADJOINT_TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class SparseFrame(Frame):
    """F as a complex CSR array."""

    matrix: Any

    @property
    def shape(self) -> tuple[int, int]:
        """(n, M)."""
        return self.matrix.shape

    @cached_property
    def dark(self) -> Mask | None:
        """The columns that have no stored value."""
        return _dark_entries(np.bincount(self.matrix.indices, minlength=self.shape[1]) > 0)

    @cached_property
    def _adjoint(self) -> Any:
        """F^H as a CSR array."""
        return self.matrix.conj().T.tocsr()

    def analyze(self, x: Complex) -> Complex:
        """F x."""
        return _in_precision_of(x, self.matrix @ x)

    def synthesize(self, y: Complex) -> Complex:
        """F^H y."""
        return _in_precision_of(y, self._adjoint @ y)

    def rows(self, vertices: Index) -> Complex:
        """These rows, as a dense matrix."""
        return self.matrix[vertices].toarray()

    def squared_lengths(self) -> Real:
        """The squared length of each row."""
        return abs(self.matrix).power(2).sum(axis=1)

    def saved(self) -> dict[str, Any]:
        """The stored values, each with its row and column."""
        entries = self.matrix.tocoo()
        return {
            "frame": "sparse",
            "size": np.array(self.shape),
            "values": entries.data,
            "rows": entries.row,
            "columns": entries.col,
        }


@dataclass(frozen=True, eq=False)
class OperatorFrame(Frame):
    """F as a `LinearOperator`, of which only the action and its adjoint are known."""

    operator: Any

    @property
    def shape(self) -> tuple[int, int]:
        """(n, M)."""
        return int(self.operator.shape[0]), int(self.operator.shape[1])

    @cached_property
    def dark(self) -> Mask | None:
        """The entries at which F^H of a random vector is exactly zero."""
        image = self.synthesize(_random_phases(self.shape[0], 0))
        return _dark_entries(abs(image) > 0)

    def _apply(self, function: Callable[..., Any], vector: Complex) -> Complex:
        """Call the user's function on a copy, and copy its result, since it may reuse either."""
        if np.dtype(self.operator.dtype).kind == "c":
            result = np.array(function(vector.astype(np.complex128)), np.complex128)
        else:  # A real operator may drop an imaginary part, or refuse one.
            result = np.array(function(vector.real.astype(np.float64)), np.complex128)
            result += 1j * function(vector.imag.astype(np.float64))
        return _in_precision_of(vector, result.ravel())

    def analyze(self, x: Complex) -> Complex:
        """F x."""
        return self._apply(self.operator.matvec, x)

    def synthesize(self, y: Complex) -> Complex:
        """F^H y."""
        return self._apply(self.operator.rmatvec, y)

    def _column(self, number: int) -> Complex:
        """One column of F."""
        return self.columns(number, number + 1)[0]

    def rows(self, vertices: Index) -> Complex:
        """These rows, from a product for each row or for each column, whichever are fewer."""
        n, M = self.shape
        rows = np.empty((len(vertices), M), np.complex128)
        if len(vertices) > M:
            for m in range(M):
                rows[:, m] = self._column(m)[vertices]
        else:
            for row, vertex in zip(rows, vertices, strict=True):
                unit = np.eye(1, n, vertex, np.complex128)[0]
                row[:] = self.synthesize(unit).conj()
        return rows

    @cached_property
    def _squared_lengths(self) -> Real:
        """The sum over all columns, or for a large M the mean over random vectors."""
        n, M = self.shape
        total = np.zeros(n)
        if M <= _MAX_LENGTH_PRODUCTS:
            for m in range(M):
                total += squared_modulus(self._column(m))
            return total
        for number in range(_MAX_LENGTH_PRODUCTS):
            total += squared_modulus(self.analyze(_random_phases(M, number)))
        return total / _MAX_LENGTH_PRODUCTS

    def squared_lengths(self) -> Real:
        """Exact up to M = 256, and beyond that good to about 6%, which serves a solver's start."""
        return self._squared_lengths.copy()


def _random_phases(size: int, number: int) -> Complex:
    """A vector of random phases, which is the same whenever the arguments are."""
    return np.exp(2j * np.pi * np.random.default_rng([size, number]).random(size))


def _in_precision_of(given: Complex, result: Complex) -> Complex:
    """`result`, rounded to single precision if `given` is in single precision."""
    return result.astype(np.complex64) if given.dtype == np.complex64 else result


def _dark_entries(seen: Mask) -> Mask | None:
    """The entries that are not `seen`, or None if there are none."""
    return None if seen.all() else ~seen


def _require_matrix(shape: tuple[int, ...]) -> None:
    """Raise ValueError unless this is the shape of a matrix that has entries."""
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"A has shape {shape}, but must be (N, M), a row for each reading.")


def _check_adjoint(frame: Frame) -> None:
    """Raise ValueError if the adjoint is wrong. Later it would only give wrong answers."""
    n, M = frame.shape
    x, y = _random_phases(M, 1), _random_phases(n, 2)
    image = finite_array(frame.analyze(x), "A @ x")
    try:
        adjoint_image = finite_array(frame.synthesize(y), "A.H @ y")
    except NotImplementedError:
        raise ValueError("A has no adjoint. Give the LinearOperator an rmatvec.") from None
    # With random phases, each inner product is about as large as the norm of the image in it.
    difference = abs(np.vdot(y, image) - np.vdot(adjoint_image, x))
    if difference > _ADJOINT_TOLERANCE * max(norm(image), norm(adjoint_image)):
        raise ValueError(
            "A's rmatvec is not the adjoint of its matvec: vdot(y, A @ x) differs from "
            "vdot(A.H @ y, x). Check its conjugates and its scale, and that its dtype is right."
        )


def operator_frame(A: Any) -> Frame:
    """Check a user's A, and copy it unless it is an operator."""
    frame: Frame
    if scipy.sparse.issparse(A):
        _require_matrix(A.shape)
        matrix = scipy.sparse.csr_array(A, dtype=np.complex128, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        finite_array(matrix.data, "A's list of stored values")
        frame = SparseFrame(matrix)
    elif hasattr(A, "matvec"):
        _require_matrix(A.shape)
        frame = OperatorFrame(scipy.sparse.linalg.aslinearoperator(A))
        _check_adjoint(frame)
    else:
        matrix = np.array(finite_array(A, "A"), dtype=np.complex128, order="C")
        _require_matrix(matrix.shape)
        matrix.flags.writeable = False
        frame = MatrixFrame(matrix, _dark_entries(np.count_nonzero(matrix, axis=0) > 0))
    if frame.dark is not None and frame.dark.all():
        raise ValueError("A is zero everywhere, so it measures nothing. Check the array.")
    return frame
