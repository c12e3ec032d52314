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

_PROBES = 256


@dataclass(frozen=True, eq=False)
class SparseFrame(Frame):
    """F as a complex CSR array."""

    matrix: Any

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    @cached_property
    def dark(self) -> Mask | None:
        return _dark(np.bincount(self.matrix.indices, minlength=self.shape[1]) > 0)

    @cached_property
    def _adjoint(self) -> Any:
        return self.matrix.conj().T.tocsr()

    def analyze(self, x: Complex) -> Complex:
        return _in_precision_of(x, self.matrix @ x)

    def synthesize(self, y: Complex) -> Complex:
        return _in_precision_of(y, self._adjoint @ y)

    def rows(self, vertices: Index) -> Complex:
        return self.matrix[vertices].toarray()

    def squared_lengths(self) -> Real:
        return abs(self.matrix).power(2).sum(axis=1)

    def saved(self) -> dict[str, Any]:
        entries = self.matrix.tocoo()
        where = {"rows": entries.row, "columns": entries.col}
        return {"frame": "sparse", "size": np.array(self.shape), "values": entries.data, **where}


@dataclass(frozen=True, eq=False)
class OperatorFrame(Frame):
    """F as a `LinearOperator`, of which only the action and its adjoint are known."""

    operator: Any

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.operator.shape[0]), int(self.operator.shape[1])

    @cached_property
    def dark(self) -> Mask | None:
        seen = abs(self.synthesize(_probe(self.shape[0], 0)))
        return _dark(seen > 0)

    def _applied(self, function: Callable[..., Any], vector: Complex) -> Complex:
        # Copies both ways, since the function may write to its input or return its own buffer.
        if np.dtype(self.operator.dtype).kind == "c":
            result = np.array(function(vector.astype(np.complex128)), np.complex128)
        else:  # A real operator may drop an imaginary part, or refuse one.
            result = np.array(function(vector.real.astype(np.float64)), np.complex128)
            result += 1j * function(vector.imag.astype(np.float64))
        return _in_precision_of(vector, result.ravel())

    def analyze(self, x: Complex) -> Complex:
        return self._applied(self.operator.matvec, x)

    def synthesize(self, y: Complex) -> Complex:
        return self._applied(self.operator.rmatvec, y)

    def rows(self, vertices: Index) -> Complex:
        n, M = self.shape
        rows = np.empty((len(vertices), M), np.complex128)
        if len(vertices) > M:
            for m in range(M):
                rows[:, m] = self.columns(m, m + 1)[0][vertices]
        else:
            for row, vertex in zip(rows, vertices, strict=True):
                row[:] = self.synthesize(np.eye(1, n, vertex, np.complex128)[0]).conj()
        return rows

    @cached_property
    def _squared_lengths(self) -> Real:
        M, total = self.shape[1], np.zeros(self.shape[0])
        for k in range(min(M, _PROBES)):
            image = self.columns(k, k + 1)[0] if M <= _PROBES else self.analyze(_probe(M, k))
            total += squared_modulus(image)
        return total if M <= _PROBES else total / _PROBES

    def squared_lengths(self) -> Real:
        """Exact up to M = 256, and beyond that good to about 6%, which serves a solver's start."""
        return self._squared_lengths.copy()


def _probe(size: int, number: int) -> Complex:
    """Random phases that are the same every time."""
    return np.exp(2j * np.pi * np.random.default_rng([size, number]).random(size))


def _in_precision_of(given: Complex, result: Complex) -> Complex:
    return result.astype(np.complex64) if given.dtype == np.complex64 else result


def _dark(seen: Mask) -> Mask | None:
    return None if seen.all() else ~seen


def _require_matrix(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"A has shape {shape}, but must be (N, M), a row for each reading.")


def _check_adjoint(frame: Frame) -> None:
    """A wrong adjoint raises nothing later: it only sends every solver astray."""
    x, y = _probe(frame.shape[1], 1), _probe(frame.shape[0], 2)
    image = finite_array(frame.analyze(x), "A @ x")
    try:
        pulled = finite_array(frame.synthesize(y), "A.H @ y")
    except NotImplementedError:
        raise ValueError("A has no adjoint. Give the LinearOperator an rmatvec.") from None
    # Each side is about norm(image). The margin admits an operator that works in single precision.
    if abs(np.vdot(y, image) - np.vdot(pulled, x)) > 1e-4 * max(norm(image), norm(pulled)):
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
        frame = MatrixFrame(matrix, _dark(np.count_nonzero(matrix, axis=0) > 0))
    if frame.dark is not None and frame.dark.all():
        raise ValueError("A is zero everywhere, so it measures nothing. Check the array.")
    return frame
