"""A frame and its edges as named plain arrays, and back again with every array checked."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from tasks.arrays import Complex, Index, finite_array
from tasks.frames.fourier import FourierFrame, check_dft
from tasks.frames.masks import MaskFrame, polarized_masks
from tasks.frames.matrix import MatrixFrame
from tasks.frames.operator import operator_frame
from tasks.frames.protocol import Frame
from tasks.graphs import checked_edges, shifts

#: The name of the array that marks a file as a saved design. It holds the format's version.
MARK = "polarphase_design"
_VERSION = 1
#: Whole numbers may have been saved as floats, which are exact only up to here.
_MAX_WHOLE = 2**53
#: How far saved masks may be from polarizing, over their size. This allows single precision.
_MASK_TOLERANCE = 1e-6

Arrays = Mapping[str, NDArray[Any]]


def to_arrays(frame: Frame, edges: Index, layers: Index | None) -> dict[str, Any]:
    """The arrays to save. With `layers`, they hold every mask, and the edges follow from them."""
    arrays = {MARK: _VERSION, **frame.saved()}
    if layers is None:
        return {**arrays, "edges": edges}
    return {**arrays, "masks": polarized_masks(arrays["masks"], layers), "layers": layers}


def from_arrays(arrays: Arrays) -> tuple[Frame, Index]:
    """The frame and the edges that `to_arrays` was given. Raises ValueError for other arrays."""
    if MARK not in arrays:
        raise ValueError(
            "this is not a saved design. Pass its arrays to Design.from_masks or "
            "Design.from_operator."
        )
    if _whole_numbers(arrays, MARK, count=1)[0] != _VERSION:
        raise ValueError("a newer version of polarphase saved this design. Upgrade to read it.")
    frame = _frame(arrays)
    if "layers" in arrays and frame.masks is not None:
        return _from_layers(frame.masks, _table(arrays, "layers", columns=3), frame.centered)
    return frame, checked_edges(_table(arrays, "edges", columns=2), frame.shape[0])


def _damaged(fault: str) -> ValueError:
    """The error for a saved design that has this fault."""
    return ValueError(f"the saved design is damaged: {fault}. Save it again.")


def _required(arrays: Arrays, name: str) -> NDArray[Any]:
    """The array of this name, which must be there."""
    if name not in arrays:
        raise _damaged(f'it has no array "{name}"')
    return arrays[name]


def _whole_numbers(arrays: Arrays, name: str, count: int | None = None) -> Index:
    """An array of whole numbers, flattened because MATLAB's files hold only matrices."""
    array = finite_array(_required(arrays, name), name).ravel()
    if array.dtype.kind == "c" or ((array < 0) | (array > _MAX_WHOLE) | (array % 1 != 0)).any():
        raise _damaged(f'"{name}" must hold whole numbers of at least 0')
    if count is not None and array.size != count:
        raise _damaged(f'"{name}" has the wrong size')
    return array.astype(np.int64)


def _table(arrays: Arrays, name: str, columns: int) -> Index:
    """A matrix of whole numbers with this many columns."""
    flat = _whole_numbers(arrays, name)
    if flat.size % columns:
        raise _damaged(f'"{name}" has the wrong size')
    return flat.reshape(-1, columns)


def _frame(arrays: Arrays) -> Frame:
    """The frame that the arrays describe, with all the saved masks if it is made of masks."""
    kind = "".join(map(str, _required(arrays, "frame").ravel()))
    if kind == "masks":
        masks = _required(arrays, "masks")
        return MaskFrame.of(masks, bool(_whole_numbers(arrays, "centered", count=1)[0]))
    if kind == "operator":
        return operator_frame(_required(arrays, "matrix"))
    if kind == "matrix":
        values = finite_array(_required(arrays, "matrix"), "matrix")
        matrix = np.array(values, np.complex128, order="C")
        if matrix.ndim != 2 or matrix.size == 0:
            raise _damaged(f'"matrix" has shape {matrix.shape}')
        matrix.flags.writeable = False
        return MatrixFrame(matrix)
    if kind not in ("dft", "sparse"):
        raise _damaged(f'there is no frame "{kind}"')
    n, M = _whole_numbers(arrays, "size", count=2).tolist()
    if M == 0:
        raise _damaged("its signal has no entries")
    if kind == "dft":
        check_dft(M, n)
        return FourierFrame((n, M))
    values = finite_array(_required(arrays, "values"), "values").ravel()
    rows = _whole_numbers(arrays, "rows", count=len(values))
    columns = _whole_numbers(arrays, "columns", count=len(values))
    if (rows >= n).any() or (columns >= M).any():
        raise _damaged("an entry lies outside the matrix")
    return operator_frame(scipy.sparse.coo_array((values, (rows, columns)), (n, M)))


def _from_layers(masks: Complex, layers: Index, centered: bool) -> tuple[Frame, Index]:
    """The frame of the vertex masks and the edges, once the other masks are seen to agree."""
    shape = masks.shape[1:]
    r = len(masks) - 3 * len(layers)
    if r < 1 or (layers >= [r, r, math.prod(shape)]).any() or not shifts.simple(layers, shape):
        raise _damaged('its "layers" do not describe its masks')
    frame = MaskFrame.of(masks[:r], centered)
    difference = abs(polarized_masks(frame.stack, layers) - masks).max()
    if difference > _MASK_TOLERANCE * abs(frame.stack).max():
        raise ValueError(
            "the masks were changed after the design was saved, so they no longer polarize. "
            "Pass them to Design.from_masks, which needs no edges."
        )
    return frame, shifts.edges_of(layers, shape)
