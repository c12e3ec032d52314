"""A frame and its edges as named plain arrays, and back again with every array checked."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from tasks.arrays import Index, finite_array
from tasks.frames.fourier import FourierFrame, check_dft
from tasks.frames.masks import MaskFrame, polarized_masks
from tasks.frames.matrix import MatrixFrame
from tasks.frames.operator import operator_frame
from tasks.frames.protocol import Frame
from tasks.graphs import checked_edges, shifts

MARK = "polarphase_design"
_VERSION = 1

Arrays = Mapping[str, NDArray[Any]]


def arrays_of(frame: Frame, edges: Index, layers: Index | None) -> dict[str, Any]:
    """With `layers`, `masks` holds every mask that the instrument shows, and implies the edges."""
    arrays = {MARK: _VERSION, **frame.saved()}
    if layers is None:
        return {**arrays, "edges": edges}
    return {**arrays, "masks": polarized_masks(arrays["masks"], layers), "layers": layers}


def rebuilt(arrays: Arrays) -> tuple[Frame, Index]:
    if MARK not in arrays:
        raise ValueError(
            "this is not a saved design. Pass its arrays to Design.from_masks or "
            "Design.from_operator."
        )
    if _whole(arrays, MARK, 1)[0] != _VERSION:
        raise ValueError("a newer version of polarphase saved this design. Upgrade to read it.")
    frame = _frame(arrays)
    if "layers" in arrays and frame.masks is not None:
        return _from_layers(frame.masks, _whole(arrays, "layers"), bool(frame.saved()["centered"]))
    return frame, checked_edges(_whole(arrays, "edges").reshape(-1, 2), frame.shape[0])


def _damaged(fault: str) -> ValueError:
    return ValueError(f"the saved design is damaged: {fault}. Save it again.")


def _get(arrays: Arrays, name: str) -> NDArray[Any]:
    if name not in arrays:
        raise _damaged(f'it has no array "{name}"')
    return arrays[name]


def _whole(arrays: Arrays, name: str, count: int | None = None) -> Index:
    """Flat, since MATLAB's files make matrices of vectors and numbers."""
    array = finite_array(_get(arrays, name), name).ravel()
    if array.dtype.kind == "c" or ((array < 0) | (array > 2**53) | (array % 1 != 0)).any():
        raise _damaged(f'"{name}" must hold whole numbers of at least 0')
    width = {"edges": 2, "layers": 3}.get(name, 1)
    if count not in (None, array.size) or array.size % width:
        raise _damaged(f'"{name}" has the wrong size')
    return array.astype(np.int64)


def _frame(arrays: Arrays) -> Frame:
    kind = "".join(map(str, _get(arrays, "frame").ravel()))
    if kind == "masks":
        return MaskFrame.of(_get(arrays, "masks"), bool(_whole(arrays, "centered", 1)[0]))
    if kind == "operator":
        return operator_frame(_get(arrays, "matrix"))
    if kind == "matrix":
        matrix = np.array(finite_array(_get(arrays, "matrix"), "matrix"), np.complex128, order="C")
        if matrix.ndim != 2 or matrix.size == 0:
            raise _damaged(f'"matrix" has shape {matrix.shape}')
        matrix.flags.writeable = False
        return MatrixFrame(matrix)
    if kind not in ("dft", "sparse"):
        raise _damaged(f'there is no frame "{kind}"')
    n, M = _whole(arrays, "size", 2).tolist()
    if M == 0:
        raise _damaged("its signal has no entries")
    if kind == "dft":
        check_dft(M, n)
        return FourierFrame((n, M))
    values = finite_array(_get(arrays, "values"), "values").ravel()
    rows, columns = (_whole(arrays, name, len(values)) for name in ("rows", "columns"))
    if (rows >= n).any() or (columns >= M).any():
        raise _damaged("an entry lies outside the matrix")
    return operator_frame(scipy.sparse.coo_array((values, (rows, columns)), (n, M)))


def _from_layers(masks: NDArray[Any], flat: Index, centered: bool) -> tuple[Frame, Index]:
    layers, shape = flat.reshape(-1, 3), masks.shape[1:]
    r = len(masks) - 3 * len(layers)
    if r < 1 or (layers >= [r, r, math.prod(shape)]).any() or not shifts.simple(layers, shape):
        raise _damaged('its "layers" do not describe its masks')
    frame = MaskFrame.of(masks[:r], centered)
    if abs(polarized_masks(frame.stack, layers) - masks).max() > 1e-6 * abs(frame.stack).max():
        raise ValueError(
            "the masks were changed after the design was saved, so they no longer polarize. "
            "Pass them to Design.from_masks, which needs no edges."
        )
    return frame, shifts.edges_of(layers, shape)
