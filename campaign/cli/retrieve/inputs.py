"""From the command's words and files to a design and its readings."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign.cli.retrieve import shapes
from campaign.cli.retrieve.shapes import squeezed
from campaign.errors import blaming
from campaign.spec import values
from tasks.arrays import Complex, Mask
from tasks.design import Design, centered, load_design
from tasks.files import SUFFIXES, read_array, series, split_name
from tasks.files.reading import array_names
from tasks.frames.saved import MARK


def settings_of(words: Iterable[str]) -> dict[str, Any]:
    """Numbers, true and false as such, and anything else as text.

    >>> settings_of(["real=True", "alpha=0.9", "start=spectral"])
    {'real': True, 'alpha': 0.9, 'start': 'spectral'}
    """
    settings: dict[str, Any] = {}
    for word in words:
        name, _, text = (part.strip(" \"'") for part in word.partition("="))
        with blaming(word):
            if not text and name.lower().endswith(SUFFIXES):
                raise ValueError(
                    "this is one file too many. For a stack of files, name their folder, or put "
                    'their pattern in quotes, as in "shot_*.tif".'
                )
            if not (name and text) or name in settings:
                raise ValueError("give each setting once, with no spaces, as in real=true.")
            if name in ("centered", "missing", "truth", "out", "plot"):
                raise ValueError(f"this is not a setting of the solver. Use --{name}.")
            if name in ("design", "intensities"):
                raise ValueError("this is not a setting of the solver. Remove it.")
            if name == "solver":
                settings[name] = text
            elif name == "rng":
                settings[name] = values.whole(text, 0)
            elif text.lower() in ("true", "false"):
                settings[name] = values.flag(text)
            else:
                settings[name] = values.number(text) if text[0] in "+-.0123456789" else text
    return settings


@dataclass(frozen=True)
class Source:
    """One array: in a file, or `stacked` from several. It prints as the user typed it."""

    typed: str
    files: list[Path]
    name: str | None
    stacked: bool

    @classmethod
    def find(cls, typed: str) -> "Source":
        path, name = split_name(typed)
        stacked = series.is_series(path := path.expanduser())
        return cls(typed, series.numbered_files(path) if stacked else [path], name, stacked)

    def __str__(self) -> str:
        return self.typed

    def read(self, **options: bool) -> Any:
        if self.stacked:
            return series.read_series(self.files, self.name, gaps=options.get("gaps", False))
        array = read_array(self.files[0], self.name, **options)
        if 0 in array.shape:
            raise ValueError(f"{self}: it holds no numbers. Check the file.")
        return array

    def has_suffix(self, *suffixes: str) -> bool:
        return not self.stacked and self.files[0].suffix.lower() in suffixes


@dataclass(frozen=True)
class Sources:
    design: Source
    readings: Source
    missing: Source | None
    truth: Source | None

    @classmethod
    def find(cls, design: str, readings: str, *optional: str | None) -> "Sources":
        others = (None if typed is None else Source.find(typed) for typed in optional)
        return cls(Source.find(design), Source.find(readings), *others)

    def files(self) -> list[Path]:
        return [file for source in vars(self).values() if source for file in source.files]


@dataclass(frozen=True, eq=False)
class Inputs:
    """`readings` is flat. `flat` says that they came so, and `lines` what was read."""

    design: Design
    readings: NDArray[Any]
    flat: bool
    truth: Complex | None
    lines: list[str]


def read(sources: Sources, is_centered: bool, stack_last: str | None) -> Inputs:
    last = stack_last in ("readings", "both")
    given = _design_or_array(sources.design)
    z = _turned(_intensities(sources.readings), last)
    if isinstance(given, Design):
        if stack_last in ("masks", "both"):
            raise ValueError(
                f"{sources.design}: a saved design knows its axes. Pass --stack-last readings."
            )
        design = given
    else:
        design = _design(sources, given, z.shape, stack_last)
    if is_centered:
        with blaming("--centered"):
            design = centered(design)
    _require_fit(sources, design, z.shape, not (isinstance(given, Design) or stack_last))
    flat = _flat(design, z)
    left_out = ~np.isfinite(flat)
    counts = [f"{left_out.sum():,} that are NaN or infinite"] * bool(left_out.any())
    if sources.missing:
        marked = _missing(sources.missing, design, last)
        counts.append(f"{marked.sum():,} that {sources.missing} marks")
        left_out |= marked
    files = sources.readings.files
    lines = [
        f"Design: {_described(design)}.",
        f"Readings: {_sides(z.shape)} of {z.dtype}"
        + f", from {files[0].name} to {files[-1].name}" * sources.readings.stacked
        + f", less {' and '.join(counts)}" * bool(counts)
        + ".",
    ]
    truth = _truth(sources.truth, design) if sources.truth else None
    readings = np.ma.masked_array(flat, left_out) if left_out.any() else flat
    return Inputs(design, readings, z.ndim == 1, truth, lines)


def _sides(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape))


def _described(design: Design) -> str:
    if design.layers is None:
        edges = f" on {len(design.edges):,} edges" * bool(len(design.edges))
        return f"{design.N:,} readings of {design.M:,} values{edges}"
    middle = design.frame.saved()["centered"]
    where = "in the middle" if middle else "at the first pixel"
    kind = "polarized masks" if len(design.edges) else "masks" if design.N > design.M else "mask"
    return f"{design.N // design.M} {kind} of {_sides(design.shape)}, zero frequency {where}"


def _turned(array: NDArray[Any], last: bool) -> NDArray[Any]:
    array = array.reshape(squeezed(array.shape))
    return np.moveaxis(array, -1, 0) if last else array


def _design_or_array(source: Source) -> Any:
    plain = source.name is not None or not source.has_suffix(".npz", ".mat")
    if plain or MARK not in array_names(source.files[0]):
        return source.read(sparse=True)
    return load_design(source.files[0])


def _intensities(source: Source) -> NDArray[Any]:
    z = source.read(gaps=True)
    if z.dtype.kind == "c" and z.imag.any():
        raise ValueError(
            f"{source}: these are complex, but readings are intensities. Save abs(field)**2, or "
            "if this is the design, name it first."
        )
    return z.real


def _design(sources: Sources, array: Any, found: tuple[int, ...], stack_last: str | None) -> Design:
    """The readings' shape tells a matrix from masks of one dimension."""
    source, last = sources.design, stack_last in ("masks", "both")
    if array.ndim == 2 and found == array.shape[:1] and not last:
        with blaming(str(source)):
            return Design.from_operator(array)
    if dense := isinstance(array, np.ndarray):
        array = _turned(array, last) if array.ndim > 3 or last else array
    shape = array.shape
    if len(shape) not in (2, 3):
        swapped = " If these are the readings, name the design first." * (len(shape) < 2)
        raise ValueError(
            f"{source}: it has shape {shape}, but a design is a matrix (N, M) or a stack of "
            f"masks, (L, M) or (L, rows, columns).{swapped}"
        )
    if len(shape) == 2 and not (dense and found in (squeezed(shape), (array.size,))):
        raise ValueError(
            f"{sources.readings} has shape {found}, but {source} has shape {shape}, and needs "
            f"readings of shape {shape[:1]} as a matrix, or {shape} as masks. "
            + shapes.matrix_slip(found, shape)
        )
    # Masks and patterns that both have the stack axis last fit each other all the same.
    matlab = source.has_suffix(".mat") and stack_last is None
    if matlab and shape[-1] < min(shape[:-1]) and found in (shape, (array.size,)):
        raise ValueError(
            f"{source}: shape {shape} may be {shape[-1]} masks of {_sides(shape[:-1])}, with "
            f"MATLAB's stack axis last, or {shape[0]} masks of {_sides(shape[1:])}. Pass "
            "--stack-last both for the first, or --stack-last none for the second."
        )
    with blaming(str(source)):
        return Design.from_masks(array)


def _stack(design: Design) -> tuple[int, ...]:
    return (design.N,) if design.layers is None else (design.N // design.M, *design.shape)


def _flat(design: Design, array: NDArray[Any]) -> NDArray[Any]:
    return array if array.ndim == 1 else design.readings(array.reshape(_stack(design)))


def _require_fit(sources: Sources, design: Design, found: tuple[int, ...], own_masks: bool) -> None:
    stack = _stack(design)
    if found in (squeezed(stack), (design.N,)):
        return
    if design.layers is not None:
        slip = shapes.stack_slip(found, stack, own_masks)
    elif len(design.edges) and found in ((design.n,), (3 * len(design.edges),)):
        slip = f"Give the {design.n:,} vertices' readings, and then three for each edge."
    else:
        slip = shapes.vector_slip(found, design.N)
    raise ValueError(
        f"{sources.readings} has shape {found}, but {sources.design} needs readings of shape "
        f"{stack}. {slip}"
    )


def _missing(source: Source, design: Design, last: bool) -> Mask:
    marks, stack = _turned(source.read(), False) != 0, _stack(design)
    if design.layers is not None and marks.shape == squeezed(design.shape):
        return design.readings(np.broadcast_to(marks.reshape(design.shape), stack))
    marks = _turned(marks, last)
    if marks.shape in (squeezed(stack), (design.N,)):
        return _flat(design, marks)
    pixels = f", or one pattern's, {design.shape}" * (design.layers is not None)
    turned = marks.ndim > 1 and marks.shape[::-1] in (stack, design.shape)
    raise ValueError(
        f"{source} has shape {marks.shape}, but --missing needs the readings' shape {stack}"
        f"{pixels}. {'It looks transposed. ' * turned}Give 1 where a reading is missing and 0 "
        "elsewhere, not a list of places."
    )


def _truth(source: Source, design: Design) -> Complex:
    x = _turned(source.read(picture=True), False)
    # Only masks give a signal a shape. For any other design an image goes row by row.
    image = design.layers is None and x.ndim == 2 and x.size == design.M
    if not (image or x.shape in (squeezed(design.shape), (design.M,))):
        raise ValueError(
            f"{source} has shape {x.shape}, but the signal has shape {design.shape}. "
            + shapes.signal_slip(x.shape, design.shape)
        )
    if not x.any():
        raise ValueError(f"{source}: it is zero everywhere. Give the true signal, or no --truth.")
    return x.astype(np.complex128).reshape(x.shape if design.layers is None else design.shape)
