"""Reads the arguments and files of `campaign retrieve`, and checks that they fit each other."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign.cli.pairs import parse_pairs
from campaign.cli.retrieve import shapes
from campaign.cli.retrieve.shapes import Shape, squeezed
from campaign.errors import blaming
from campaign.spec import values
from tasks.arrays import Complex, Mask
from tasks.design import Design, centered, load_design
from tasks.files import SUFFIXES, read_array, series, split_name
from tasks.files.reading import array_names
from tasks.frames.saved import MARK


def solver_settings(words: Iterable[str]) -> dict[str, Any]:
    """The settings in these words. Numbers, true and false are converted, and the rest is text.

    >>> solver_settings(["real=True", "alpha=0.9", "start=spectral"])
    {'real': True, 'alpha': 0.9, 'start': 'spectral'}
    """
    settings: dict[str, Any] = {}
    for pair in parse_pairs(words):
        with blaming(pair.text):
            if not pair.value and pair.key.lower().endswith(SUFFIXES):
                raise ValueError(
                    "this is one file too many. For a stack of files, name their folder, or put "
                    'their pattern in quotes, as in "shot_*.tif".'
                )
            if not (pair.key and pair.value) or pair.key in settings:
                raise ValueError("give each setting once, as in real=true.")
            settings[pair.key] = _setting_value(pair.key, pair.value)
    return settings


def _setting_value(name: str, text: str) -> Any:
    """The value of one setting, in the type that its text suggests."""
    if name in ("centered", "missing", "truth", "out", "plot"):
        raise ValueError(f"this is not a setting of the solver. Use --{name}.")
    if name in ("design", "intensities"):
        raise ValueError("this is not a setting of the solver. Remove it.")
    if name == "solver":
        return text
    if name == "rng":
        return values.whole(text, 0)
    if text.lower() in ("true", "false"):
        return values.flag(text)
    return values.number(text) if text[0] in "+-.0123456789" else text


@dataclass(frozen=True)
class FileArgument:
    """An argument that names one array: in one file, or stacked from a series of numbered files.

    It prints as the user `typed` it. `array_name` is what followed a colon.
    """

    typed: str
    files: list[Path]
    array_name: str | None
    is_series: bool

    @classmethod
    def find(cls, typed: str) -> "FileArgument":
        """Find the files that an argument means. None of them is read yet."""
        path, array_name = split_name(typed)
        path = path.expanduser()
        is_series = series.is_series(path)
        files = series.numbered_files(path) if is_series else [path]
        return cls(typed, files, array_name, is_series)

    def __str__(self) -> str:
        return self.typed

    def read(self, *, gaps: bool = False, picture: bool = False, sparse: bool = False) -> Any:
        """The array. The options are those of `read_array`, of which a series takes only `gaps`."""
        if self.is_series:
            return series.read_series(self.files, self.array_name, gaps=gaps)
        array = read_array(
            self.files[0], self.array_name, gaps=gaps, picture=picture, sparse=sparse
        )
        if 0 in array.shape:
            raise ValueError(f"{self}: it holds no numbers. Check the file.")
        return array

    def has_suffix(self, *suffixes: str) -> bool:
        """Whether this is a single file with one of these suffixes."""
        return not self.is_series and self.files[0].suffix.lower() in suffixes


@dataclass(frozen=True)
class Sources:
    """All arguments of the command that name files to read."""

    design: FileArgument
    readings: FileArgument
    missing: FileArgument | None
    truth: FileArgument | None

    @classmethod
    def find(cls, design: str, readings: str, missing: str | None, truth: str | None) -> "Sources":
        """Find the files that each argument means."""
        return cls(
            design=FileArgument.find(design),
            readings=FileArgument.find(readings),
            missing=None if missing is None else FileArgument.find(missing),
            truth=None if truth is None else FileArgument.find(truth),
        )

    def files(self) -> list[Path]:
        """Every file that will be read."""
        arguments = (self.design, self.readings, self.missing, self.truth)
        return [file for argument in arguments if argument for file in argument.files]


@dataclass(frozen=True, eq=False)
class Inputs:
    """What the files held.

    Attributes
    ----------
    design : Design
        The design, whether it was saved as one, as a matrix or as masks.
    readings : ndarray of shape (N,)
        The readings in the design's order. It is a masked array if any are left out.
    flat : bool
        Whether the readings were saved as a vector, and not as a stack of patterns.
    truth : complex ndarray or None
        The true signal, if it was given.
    lines : list of str
        Sentences that tell the user how the files were read.
    """

    design: Design
    readings: NDArray[Any]
    flat: bool
    truth: Complex | None
    lines: list[str]


def read(sources: Sources, is_centered: bool, stack_last: str | None) -> Inputs:
    """Read all files, and raise ValueError unless their shapes fit each other."""
    readings_last = stack_last in ("readings", "both")
    design_or_array = _read_design_or_array(sources.design)
    z = _stack_axis_first(_read_intensities(sources.readings), readings_last)

    if isinstance(design_or_array, Design):
        if stack_last in ("masks", "both"):
            raise ValueError(
                f"{sources.design}: a saved design knows its axes. Pass --stack-last readings."
            )
        design = design_or_array
        mask_axis_may_be_last = False
    else:
        design = _design_from_array(sources, design_or_array, z.shape, stack_last)
        mask_axis_may_be_last = stack_last is None
    if is_centered:
        with blaming("--centered"):
            design = centered(design)
    _require_readings_fit(sources, design, z.shape, mask_axis_may_be_last)

    readings = _in_design_order(design, z)
    left_out = ~np.isfinite(readings)
    omissions = []
    if left_out.any():
        omissions.append(f"{left_out.sum():,} that are NaN or infinite")
    if sources.missing:
        marked = _read_missing(sources.missing, design, readings_last)
        omissions.append(f"{marked.sum():,} that {sources.missing} marks")
        left_out |= marked
    return Inputs(
        design=design,
        readings=np.ma.masked_array(readings, left_out) if left_out.any() else readings,
        flat=z.ndim == 1,
        truth=_read_truth(sources.truth, design) if sources.truth else None,
        lines=[
            f"Design: {_describe_design(design)}.",
            f"Readings: {_describe_readings(sources.readings, z, omissions)}.",
        ],
    )


def _has_masks(design: Design) -> bool:
    """Whether the design's readings form a stack of patterns, one for each mask."""
    return design.layers is not None


def _shape_text(shape: Shape) -> str:
    """A shape as in "48 x 48"."""
    return " x ".join(map(str, shape))


def _describe_design(design: Design) -> str:
    """The kind and size of a design, in a few words."""
    edge_count = len(design.edges)
    if not _has_masks(design):
        sizes = f"{design.N:,} readings of {design.M:,} values"
        return f"{sizes} on {edge_count:,} edges" if edge_count else sizes
    mask_count = design.N // design.M
    noun = "masks" if mask_count > 1 else "mask"
    if edge_count:
        noun = f"polarized {noun}"
    where = "in the middle" if design.frame.saved()["centered"] else "at the first pixel"
    return f"{mask_count} {noun} of {_shape_text(design.shape)}, zero frequency {where}"


def _describe_readings(argument: FileArgument, z: NDArray[Any], omissions: list[str]) -> str:
    """The shape and type of the readings, the files of a series, and what was left out."""
    clauses = [f"{_shape_text(z.shape)} of {z.dtype}"]
    if argument.is_series:
        clauses.append(f"from {argument.files[0].name} to {argument.files[-1].name}")
    if omissions:
        clauses.append(f"less {' and '.join(omissions)}")
    return ", ".join(clauses)


def _without_unit_axes(array: NDArray[Any]) -> NDArray[Any]:
    """The array without its axes of length 1, but with at least one axis."""
    return array.reshape(squeezed(array.shape))


def _stack_axis_first(array: NDArray[Any], is_last: bool) -> NDArray[Any]:
    """The array without its axes of length 1, and with the stack axis moved if it `is_last`."""
    array = _without_unit_axes(array)
    return np.moveaxis(array, -1, 0) if is_last else array


def _read_design_or_array(argument: FileArgument) -> Any:
    """The design if the file is a saved one, and otherwise its dense or sparse array."""
    may_be_design = argument.array_name is None and argument.has_suffix(".npz", ".mat")
    if may_be_design and MARK in array_names(argument.files[0]):
        return load_design(argument.files[0])
    return argument.read(sparse=True)


def _read_intensities(argument: FileArgument) -> NDArray[Any]:
    """The real readings as they were saved. Some may be NaN or infinite."""
    z = argument.read(gaps=True)
    if z.dtype.kind == "c" and z.imag.any():
        raise ValueError(
            f"{argument}: these are complex, but readings are intensities. Save abs(field)**2, or "
            "if this is the design, name it first."
        )
    return z.real


def _design_from_array(
    sources: Sources, array: Any, readings_shape: Shape, stack_last: str | None
) -> Design:
    """The design of a matrix or of a stack of masks.

    A 2-D array may be a matrix or masks of one dimension. The shape of the readings decides.
    """
    argument = sources.design
    masks_last = stack_last in ("masks", "both")
    if array.ndim == 2 and readings_shape == array.shape[:1] and not masks_last:
        with blaming(str(argument)):
            return Design.from_operator(array)

    is_dense = isinstance(array, np.ndarray)
    if is_dense and (array.ndim > 3 or masks_last):
        array = _stack_axis_first(array, masks_last)
    shape = array.shape
    if len(shape) not in (2, 3):
        advice = " If these are the readings, name the design first." if len(shape) < 2 else ""
        raise ValueError(
            f"{argument}: it has shape {shape}, but a design is a matrix (N, M) or a stack of "
            f"masks, (L, M) or (L, rows, columns).{advice}"
        )
    fits_as_masks = is_dense and readings_shape in (squeezed(shape), (array.size,))
    if len(shape) == 2 and not fits_as_masks:
        raise ValueError(
            f"{sources.readings} has shape {readings_shape}, but {argument} has shape {shape}, and "
            f"needs readings of shape {shape[:1]} as a matrix, or {shape} as masks. "
            + shapes.matrix_advice(readings_shape, shape)
        )
    # Masks and patterns that both have the stack axis last still fit each other, so no later check
    # would notice. That is likely if MATLAB saved them and their last axis is the shortest.
    may_be_last = argument.has_suffix(".mat") and shape[-1] < min(shape[:-1])
    if may_be_last and stack_last is None and readings_shape in (shape, (array.size,)):
        raise ValueError(
            f"{argument}: shape {shape} may be {shape[-1]} masks of {_shape_text(shape[:-1])}, "
            f"with MATLAB's stack axis last, or {shape[0]} masks of {_shape_text(shape[1:])}. Pass "
            "--stack-last both for the first, or --stack-last none for the second."
        )
    with blaming(str(argument)):
        return Design.from_masks(array)


def _expected_shape(design: Design) -> Shape:
    """The shape of the design's readings: a stack of patterns for masks, and otherwise (N,)."""
    return (design.N // design.M, *design.shape) if _has_masks(design) else (design.N,)


def _in_design_order(design: Design, array: NDArray[Any]) -> NDArray[Any]:
    """A value for each reading as a vector (N,). A vector is taken to be in that order already."""
    return array if array.ndim == 1 else design.readings(array.reshape(_expected_shape(design)))


def _require_readings_fit(
    sources: Sources, design: Design, found: Shape, mask_axis_may_be_last: bool
) -> None:
    """Raise ValueError, with the likely mistake, unless the design has readings of this shape."""
    expected = _expected_shape(design)
    if found in (squeezed(expected), (design.N,)):
        return
    edge_count = len(design.edges)
    if _has_masks(design):
        advice = shapes.stack_advice(found, expected, mask_axis_may_be_last)
    elif edge_count and found in ((design.n,), (3 * edge_count,)):
        advice = f"Give the {design.n:,} vertices' readings, and then three for each edge."
    else:
        advice = shapes.vector_advice(found, design.N)
    raise ValueError(
        f"{sources.readings} has shape {found}, but {sources.design} needs readings of shape "
        f"{expected}. {advice}"
    )


def _read_missing(argument: FileArgument, design: Design, readings_last: bool) -> Mask:
    """True at each of the N readings that the file marks. One pattern marks its pixels in all."""
    marks = _without_unit_axes(argument.read()) != 0
    expected = _expected_shape(design)
    if _has_masks(design) and marks.shape == squeezed(design.shape):
        return design.readings(np.broadcast_to(marks.reshape(design.shape), expected))
    marks = _stack_axis_first(marks, readings_last)
    if marks.shape in (squeezed(expected), (design.N,)):
        return _in_design_order(design, marks)

    needed = f"the readings' shape {expected}"
    if _has_masks(design):
        needed += f", or one pattern's, {design.shape}"
    advice = "Give 1 where a reading is missing and 0 elsewhere, not a list of places."
    if marks.ndim > 1 and marks.shape[::-1] in (expected, design.shape):
        advice = f"It looks transposed. {advice}"
    raise ValueError(f"{argument} has shape {marks.shape}, but --missing needs {needed}. {advice}")


def _read_truth(argument: FileArgument, design: Design) -> Complex:
    """The true signal: in the shape of the masks if there are any, and otherwise as saved."""
    x = _without_unit_axes(argument.read(picture=True))
    # Only masks give a signal a shape. For any other design, an image is taken row by row.
    is_image_of_M_pixels = not _has_masks(design) and x.ndim == 2 and x.size == design.M
    if not (is_image_of_M_pixels or x.shape in (squeezed(design.shape), (design.M,))):
        raise ValueError(
            f"{argument} has shape {x.shape}, but the signal has shape {design.shape}. "
            + shapes.signal_advice(x.shape, design.shape)
        )
    if not x.any():
        raise ValueError(f"{argument}: it is zero everywhere. Give the true signal, or no --truth.")
    return x.astype(np.complex128).reshape(design.shape if _has_masks(design) else x.shape)
