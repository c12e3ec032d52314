"""Masks followed by a Fourier transform. Vertex k M + m is frequency m under mask k.

A *layer* (k, k', a) joins every frequency m under mask k to frequency m + a under mask k'. Three
more masks give the readings of all M edges of a layer.
"""

from __future__ import annotations

import math
import os
import typing
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Literal

import numpy as np
import scipy
from numpy.random import Generator
from numpy.typing import ArrayLike

from tasks.arrays import Complex, Index, Mask, Real, finite_array, squared_modulus, whole_number
from tasks.frames.conditioning import suits_single_precision
from tasks.frames.protocol import Frame, Map
from tasks.graphs import shifts
from tasks.parts.names import choose
from tasks.parts.settings import Between

MaskKind = Literal["phase", "quaternary", "binary", "octanary"]

#: The last is written as a difference because the real part of -1j is a negative zero.
_FOURTH_ROOTS = np.array([1, 1j, -1, 0 - 1j])
#: The octanary masks of Candes, Li and Soltanolkotabi have the smaller modulus with this chance.
_OCTANARY_CHANCE = 0.8
_OCTANARY_SMALL = 0.5**0.5
_OCTANARY_LARGE = 3**0.5
#: Under this many values, waking threads for a transform costs more than they save.
_MIN_THREADED_SIZE = 1 << 16


def fft_workers(size: int) -> int:
    """Threads for a transform of `size` values: OMP_NUM_THREADS, or else every core."""
    if size < _MIN_THREADED_SIZE:
        return 1
    allowed = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0]
    if allowed.isdecimal():
        return max(int(allowed), 1)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _transform_each(function: Any, stack: Complex, overwrite: bool) -> Complex:
    """Apply `fftn` or `ifftn` to each array of a stack."""
    axes = tuple(range(1, stack.ndim))
    workers = fft_workers(stack.size)
    return function(stack, axes=axes, norm="ortho", overwrite_x=overwrite, workers=workers)


def modulation(shape: tuple[int, ...], frequencies: Any) -> Complex:
    """The wave exp(-2 pi i a.t / shape) over the positions t, for one frequency a or for several.

    `frequencies` has an entry for each axis: a number, or an array with one for each wave.
    """
    wave: Any = 1
    for axis, (side, frequency) in enumerate(zip(shape, frequencies, strict=True)):
        # The product is reduced first, so that a long signal loses no digits in the angle.
        steps = np.multiply.outer(frequency, np.arange(side)) % side
        along_axis = [side if other == axis else 1 for other in range(len(shape))]
        wave = wave * np.exp(-2j * np.pi / side * steps).reshape(*np.shape(frequency), *along_axis)
    return wave


@dataclass(frozen=True, eq=False)
class MaskFrame(Frame):
    """F x is fftn(mask * x, norm="ortho") for each mask of `stack`, shifted if `centered`."""

    stack: Complex
    centered: bool = False

    @classmethod
    def of(cls, masks: ArrayLike, centered: bool) -> MaskFrame:
        """Check and copy a user's masks."""
        array = finite_array(masks, "masks")
        if array.ndim not in (2, 3) or array.size == 0:
            raise ValueError(
                f"masks has shape {array.shape}, but must be (L, M) or (L, rows, columns), "
                "with the L masks along the first axis."
            )
        if not array.any():
            raise ValueError("masks is zero everywhere, so no light passes. Check the array.")
        if not isinstance(centered, bool | np.bool_):
            raise ValueError(f"centered must be True or False, not {centered!r}.")
        stack = np.array(array, dtype=np.complex128, order="C")
        stack.flags.writeable = False
        return cls(stack, bool(centered))

    @property
    def shape(self) -> tuple[int, int]:
        """(r M, M) for r masks."""
        return self.stack.size, self.stack.size // len(self.stack)

    @property
    def signal_shape(self) -> tuple[int, ...]:
        """The shape of one mask."""
        return self.stack.shape[1:]

    @property
    def masks(self) -> Complex:
        """The vertex masks."""
        return self.stack

    @cached_property
    def gram_diagonal(self) -> Real:
        """The squared moduli, summed over the masks."""
        diagonal = sum(squared_modulus(mask).ravel() for mask in self.stack)
        return np.broadcast_to(diagonal, self.shape[1])  # A broadcast array is read-only.

    @cached_property
    def dark(self) -> Mask | None:
        """The entries that every mask blocks."""
        return None if self.gram_diagonal.all() else self.gram_diagonal == 0

    @cached_property
    def _double(self) -> Complex:
        """What multiplies the signal. Centering is a modulation, so it is built into the masks."""
        if not self.centered:
            return self.stack
        to_middle = [-(side // 2) for side in self.signal_shape]
        return self.stack * modulation(self.signal_shape, to_middle)

    @cached_property
    def _single(self) -> Complex:
        """`_double` in single precision."""
        return self._double.astype(np.complex64)

    @cached_property
    def _double_conjugate(self) -> Complex:
        """What multiplies the inverse transforms."""
        return self._double.conj()

    @cached_property
    def _single_conjugate(self) -> Complex:
        """`_double_conjugate` in single precision."""
        return self._single.conj()

    def analyze(self, x: Complex) -> Complex:
        """F x, by one FFT for each mask."""
        masks = self._single if x.dtype == np.complex64 else self._double
        masked = masks * x.reshape(self.signal_shape)
        return _transform_each(scipy.fft.fftn, masked, overwrite=True).ravel()

    def synthesize(self, y: Complex, overwrite: bool = False) -> Complex:
        """F^H y. With `overwrite`, y may be used as work space."""
        terms = _transform_each(scipy.fft.ifftn, y.reshape(self.stack.shape), overwrite)
        terms *= self._single_conjugate if terms.dtype == np.complex64 else self._double_conjugate
        return (terms.sum(axis=0) if len(terms) > 1 else terms).ravel()

    def rows(self, vertices: Index) -> Complex:
        """These rows, each a mask times a wave."""
        M = self.shape[1]
        mask_numbers, frequencies = np.divmod(vertices, M)
        rows = modulation(self.signal_shape, np.unravel_index(frequencies, self.signal_shape))
        rows *= self._double[mask_numbers]
        rows /= M**0.5
        return rows.reshape(len(vertices), M)

    def squared_lengths(self) -> Real:
        """The mean squared modulus of each vector's mask."""
        return np.repeat([squared_modulus(mask).mean() for mask in self.stack], self.shape[1])

    def normal(self, x: Complex, weights: Real) -> Complex:
        """F^H diag(weights) F x, in one array of n values."""
        y = self.analyze(x)
        y *= weights
        return self.synthesize(y, overwrite=True)

    def rough_normal(self, weights: Real) -> Map | None:
        """`normal` in single precision, if the masks are large enough to gain by it."""
        if not suits_single_precision(self):
            return None
        rounded: Any = weights.astype(np.float32)
        return lambda x: self.normal(x.astype(np.complex64), rounded)

    def solve_directly(self, values: Complex, weights: Real) -> Complex | None:
        """If each mask's vertices share one weight, least squares is r FFTs and a division."""
        by_mask = weights.reshape(len(self.stack), -1)
        least, most = by_mask.min(axis=1), by_mask.max(axis=1)
        if self.dark is not None or not least.all():
            return None
        # One mask is fitted exactly, whatever the weights.
        if len(self.stack) == 1 or least.min() == most.max():
            x = self.synthesize(values)
            diagonal = self.gram_diagonal
        elif np.array_equal(least, most):
            x = self.synthesize(weights * values, overwrite=True)
            diagonal = least @ squared_modulus(self.stack).reshape(by_mask.shape)
        else:
            return None
        x *= 1 / diagonal
        return x

    def saved(self) -> dict[str, Any]:
        """The vertex masks, and where zero frequency lies."""
        return {"frame": "masks", "masks": self.stack, "centered": int(self.centered)}


def layers_of(frame: Frame, edges: Index) -> Index | None:
    """The layers that make up the edges, or None if masks cannot give this design's readings."""
    return None if frame.masks is None else shifts.layers_of(edges, frame.signal_shape)


def all_masks(frame: Frame, layers: Index | None) -> Complex | None:
    """Every mask that the instrument shows, or None if masks cannot give the readings."""
    if layers is None or frame.masks is None:
        return None
    return polarized_masks(frame.masks, layers)


def polarized_masks(vertex_masks: Complex, layers: Index) -> Complex:
    """The vertex masks, and then for each layer the three masks that give its edges' readings."""
    if len(layers) == 0:
        return vertex_masks
    r, shape = len(vertex_masks), vertex_masks.shape[1:]
    masks = np.empty((r + 3 * len(layers), *shape), np.complex128)
    masks[:r] = vertex_masks
    triples = masks[r:].reshape(len(layers), 3, *shape)
    for triple, (first, second, shift) in zip(triples, layers, strict=True):
        shifted = vertex_masks[second] * modulation(shape, np.unravel_index(shift, shape))
        for k in range(3):
            triple[k] = vertex_masks[first] + np.exp(-2j * np.pi * k / 3) * shifted
    masks.flags.writeable = False
    return masks


def signal_shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    """Check a user's length, or rows and columns, and return it as a tuple."""
    sides: Any = shape if np.iterable(shape) and not isinstance(shape, str) else [shape]
    if len(sides) not in (1, 2):
        raise ValueError(f"shape must be a length or (rows, columns), not {shape!r}.")
    return tuple(whole_number(side, "each side of shape", 1) for side in sides)


def draw_masks(shape: tuple[int, ...], r: int, kind: str, rng: Generator) -> MaskFrame:
    """Draw r masks with independent entries, none of them zero, whose mean square is 1."""
    kind = choose(kind, typing.get_args(MaskKind), "mask")
    size = r * math.prod(shape)
    if kind == "phase":
        stack = np.exp(2j * np.pi * rng.random(size))
    elif kind == "binary":
        stack = _FOURTH_ROOTS[2 * rng.integers(2, size=size)]
    else:
        stack = _FOURTH_ROOTS[rng.integers(4, size=size)]
    if kind == "octanary":
        stack *= np.where(rng.random(size) < _OCTANARY_CHANCE, _OCTANARY_SMALL, _OCTANARY_LARGE)
    stack.flags.writeable = False
    return MaskFrame(stack.reshape(r, *shape))


def square(M: int, ndim: int) -> tuple[int, ...]:
    """The shape with `ndim` equal sides and M entries."""
    side = math.isqrt(M)
    if ndim == 2 and side**2 != M:
        raise ValueError(
            f"with ndim = 2 the signal is a square, but M = {M} is not one. The nearest are "
            f"M = {side**2} and {(side + 1) ** 2}. A 2-D signal file gives any other shape."
        )
    return (side, side) if ndim == 2 else (M,)


def check_masks(M: int, n: int, *, ndim: int = 1, **others: Any) -> None:
    """Raise ValueError if there are no masks of these sizes."""
    square(M, ndim)
    if n % M:
        raise ValueError(f"masks give a multiple of M = {M} vertices, not {n}. Make r whole.")


def mask_frame(
    M: int | tuple[int, ...],
    n: int,
    rng: Generator,
    *,
    mask: MaskKind = "phase",
    ndim: Annotated[int, Between(1, 2)] = 1,
) -> Frame:
    """r random masks, each before a Fourier transform in `ndim` dimensions.

    Parameters
    ----------
    M : int or tuple of int
        The number of entries of the signal, or its shape. With a shape, `ndim` is not used.
    n : int
        The number of vertices, r M for a whole number r of masks.
    rng : Generator
        The source of the masks' entries.
    mask : {"phase", "quaternary", "binary", "octanary"}, default "phase"
        The law of each entry: uniform on the unit circle; one of 1, i, -1 and -i; one of 1 and -1;
        or a quaternary entry times sqrt(1/2) with chance 4/5, and otherwise times sqrt(3).
    ndim : {1, 2}, default 1
        Whether the signal is a vector or a square image.

    Returns
    -------
    Frame
        The map from x to ``fftn(mask * x, norm="ortho")`` for each mask in turn.

    Raises
    ------
    ValueError
        If n is no multiple of M, or if `ndim` is 2 and M is no square.

    Examples
    --------
    >>> frame = mask_frame(16, 48, np.random.default_rng(0), ndim=2)
    >>> frame.shape, frame.signal_shape
    ((48, 16), (4, 4))
    """
    if isinstance(M, tuple):
        shape = M
    else:
        check_masks(M, n, ndim=ndim)
        shape = square(M, ndim)
    return draw_masks(shape, n // math.prod(shape), mask, rng)
