"""Masks before a Fourier transform: vertex k M + m is frequency m under mask k."""

import math
import os
import typing
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Literal

import numpy as np
import scipy
from numpy.typing import ArrayLike

from tasks.arrays import Complex, Index, Mask, Real, finite_array, squared_modulus, whole_number
from tasks.frames.protocol import Frame
from tasks.parts.names import choose
from tasks.parts.settings import Between

MaskKind = Literal["phase", "quaternary", "binary", "octanary"]

_QUARTERS = np.array([1, 1j, -1, 0 - 1j])
_THREADED_FROM = 1 << 16  # Below this many values, waking threads costs more than they save.


def fft_workers(size: int) -> int:
    """Threads for a transform of `size` values: OMP_NUM_THREADS, or else every core."""
    if size < _THREADED_FROM:
        return 1
    allowed = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0]
    if allowed.isdecimal():
        return max(int(allowed), 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def modulation(shape: tuple[int, ...], frequencies: Any) -> Complex:
    """exp(-2 pi i a.t / shape) over t, for each a in `frequencies`, which has a row an axis."""
    wave: Any = 1
    for axis, (side, along) in enumerate(zip(shape, frequencies, strict=True)):
        # Reduced first, so that a long signal loses no digits in the angle.
        steps = np.multiply.outer(along, np.arange(side)) % side
        place = [side if other == axis else 1 for other in range(len(shape))]
        wave = wave * np.exp(-2j * np.pi / side * steps).reshape(*np.shape(along), *place)
    return wave


@dataclass(frozen=True, eq=False)
class MaskFrame(Frame):
    """F x is fftn(mask * x, norm="ortho") for each of `stack`, shifted if `centered`."""

    stack: Complex
    centered: bool = False

    @classmethod
    def of(cls, masks: ArrayLike, centered: bool) -> "MaskFrame":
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
        return self.stack.size, self.stack.size // len(self.stack)

    @property
    def signal_shape(self) -> tuple[int, ...]:
        return self.stack.shape[1:]

    @property
    def masks(self) -> Complex:
        return self.stack

    @cached_property
    def gram_diagonal(self) -> Real:
        diagonal = sum(squared_modulus(mask).ravel() for mask in self.stack)
        return np.broadcast_to(diagonal, self.shape[1])  # Which makes it read-only.

    @cached_property
    def dark(self) -> Mask | None:
        return None if self.gram_diagonal.all() else self.gram_diagonal == 0

    @cached_property
    def _double(self) -> Complex:
        """What multiplies the signal. Centering is a modulation, so it costs nothing to apply."""
        if not self.centered:
            return self.stack
        return self.stack * modulation(self.signal_shape, [-(s // 2) for s in self.signal_shape])

    @cached_property
    def _single(self) -> Complex:
        return self._double.astype(np.complex64)

    @cached_property
    def _double_conjugate(self) -> Complex:
        return self._double.conj()

    @cached_property
    def _single_conjugate(self) -> Complex:
        return self._single.conj()

    def _transform(self, function: Any, values: Complex, overwrite: bool) -> Complex:
        axes, workers = tuple(range(1, values.ndim)), fft_workers(values.size)
        return function(values, axes=axes, norm="ortho", overwrite_x=overwrite, workers=workers)

    def analyze(self, x: Complex) -> Complex:
        masks = self._single if x.dtype == np.complex64 else self._double
        return self._transform(scipy.fft.fftn, masks * x.reshape(masks.shape[1:]), True).ravel()

    def synthesize(self, y: Complex, overwrite: bool = False) -> Complex:
        parts = self._transform(scipy.fft.ifftn, y.reshape(self.stack.shape), overwrite)
        parts *= self._single_conjugate if parts.dtype == np.complex64 else self._double_conjugate
        return (parts.sum(axis=0) if len(parts) > 1 else parts).ravel()

    def normal(self, x: Complex, weights: Real) -> Complex:
        y = self.analyze(x)
        y *= weights
        return self.synthesize(y, overwrite=True)

    def rows(self, vertices: Index) -> Complex:
        M = self.shape[1]
        which, frequencies = np.divmod(vertices, M)
        rows = modulation(self.signal_shape, np.unravel_index(frequencies, self.signal_shape))
        rows *= self._double[which]
        rows /= M**0.5
        return rows.reshape(len(vertices), M)

    def squared_lengths(self) -> Real:
        return np.repeat([squared_modulus(mask).mean() for mask in self.stack], self.shape[1])

    def solve_directly(self, values: Complex, weights: Real) -> Complex | None:
        """One weight for each mask's vertices: r inverse FFTs and a division."""
        by_mask = weights.reshape(len(self.stack), -1)
        least, most = by_mask.min(axis=1), by_mask.max(axis=1)
        if self.dark is not None or not least.all():
            return None
        # One mask is fitted exactly, whatever the weights.
        if len(self.stack) == 1 or least.min() == most.max():
            x, diagonal = self.synthesize(values), self.gram_diagonal
        elif np.array_equal(least, most):
            x = self.synthesize(weights * values, overwrite=True)
            diagonal = least @ squared_modulus(self.stack).reshape(by_mask.shape)
        else:
            return None
        x *= 1 / diagonal
        return x

    def saved(self) -> dict[str, Any]:
        return {"frame": "masks", "masks": self.stack, "centered": int(self.centered)}


def polarized_masks(vertex_masks: Complex, layers: Index) -> Complex:
    """The vertex masks, then for each layer (k, k', a) the three whose patterns are its edges'."""
    if len(layers) == 0:
        return vertex_masks
    r, shape = len(vertex_masks), vertex_masks.shape[1:]
    masks = np.empty((r + 3 * len(layers), *shape), np.complex128)
    masks[:r] = vertex_masks
    for number, (first, second, shift) in enumerate(layers):
        moved = vertex_masks[second] * modulation(shape, np.unravel_index(shift, shape))
        for j in range(3):
            masks[r + 3 * number + j] = vertex_masks[first] + np.exp(-2j * np.pi * j / 3) * moved
    masks.flags.writeable = False
    return masks


def signal_shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    """Check a user's length, or rows and columns."""
    sides: Any = shape if np.iterable(shape) and not isinstance(shape, str) else [shape]
    if len(sides) not in (1, 2):
        raise ValueError(f"shape must be a length or (rows, columns), not {shape!r}.")
    return tuple(whole_number(side, "each side of shape", 1) for side in sides)


def draw_masks(shape: tuple[int, ...], r: int, kind: str, rng: np.random.Generator) -> MaskFrame:
    """r masks with independent entries, none of them zero, whose mean square is 1."""
    kind, size = choose(kind, typing.get_args(MaskKind), "mask"), r * math.prod(shape)
    if kind == "phase":
        stack = np.exp(2j * np.pi * rng.random(size))
    elif kind == "binary":
        stack = _QUARTERS[2 * rng.integers(2, size=size)]
    else:
        stack = _QUARTERS[rng.integers(4, size=size)]
    if kind == "octanary":  # Candes, Li and Soltanolkotabi.
        stack *= np.where(rng.random(size) < 0.8, 0.5**0.5, 3**0.5)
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
    square(M, ndim)
    if n % M:
        raise ValueError(f"masks give a multiple of M = {M} vertices, not {n}. Make r whole.")


def mask_frame(
    M: int | tuple[int, ...],
    n: int,
    rng: np.random.Generator,
    *,
    mask: MaskKind = "phase",
    ndim: Annotated[int, Between(1, 2)] = 1,
) -> Frame:
    """r random masks, each before a Fourier transform in `ndim` dimensions.

    `M` may be a shape, which then stands for `ndim`.
    """
    if not isinstance(M, tuple):
        check_masks(M, n, ndim=ndim)
        M = square(M, ndim)
    return draw_masks(M, n // math.prod(M), mask, rng)
