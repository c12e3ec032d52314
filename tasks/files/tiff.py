"""TIFF images and stacks, with the pages along the first axis."""

import contextlib
import logging
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from tasks.files import images
from tasks.files.colour import channels
from tasks.files.stored import Contents, Refusal, Stored, Wanted, require_room, stacked

# These dialects spread a series over several files, which tifffile would open.
_ONE_FILE: dict[str, Any] = {"is_ome": False, "is_mmstack": False, "is_ndtiff": False}


@contextlib.contextmanager
def _strictly() -> Iterator[list[str]]:
    """tifffile logs a broken chain of pages, and goes on with those that it has."""
    faults: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR and "TiffTag" not in record.getMessage():
            faults.append(record.getMessage())
        return False

    tifffile.logger().addFilter(note)
    try:
        yield faults
    finally:
        tifffile.logger().removeFilter(note)
    if faults:
        raise OSError(faults[0])


def _load(file: IO[bytes], series: Any) -> NDArray[Any]:
    if any(page is None or not all(page.databytecounts) for page in series):
        raise OSError("some of its pages were never written")
    first = series.keyframe
    require_room(first.chunks)
    if first.compression in tifffile.TIFF.DECOMPRESSORS:
        with contextlib.suppress(ImportError, NotImplementedError):
            if first.predictor in tifffile.TIFF.UNPREDICTORS:
                return series.asarray(maxworkers=1)
    # tifffile leaves LZW and JPEG to a large optional package. Pillow has them for plain types.
    if first.dtype.name in ("uint8", "uint16", "int16", "int32", "float32", "bool") and (
        first.samplesperpixel == 1 or (first.bitspersample == 8 and series.axes[-1] == "S")
    ):
        plain = first.photometric != 0 and first.tags.valueof("Orientation", 1) == 1
        if plain and (first.parent.byteorder == "<" or first.dtype.kind in "ub"):
            image, pages = images.opened(file), []
            for page in series:
                image.seek(page.index)
                pages.append(np.asarray(image))
            return np.stack(pages).astype(first.dtype).reshape(series.shape)
    raise Refusal(
        "its compression needs a package that is not installed. Run pip install imagecodecs, or "
        "save it uncompressed."
    )


def _is_colour(series: Any, wanted: Wanted) -> bool:
    """tifffile saves a stack of three or four patterns as planes of colour, and notes its shape."""
    if "S" not in series.axes or series.keyframe.photometric not in (2, 6):
        return False
    return wanted.picture or series.kind != "shaped" or series.axes[-1] == "S"


def _pillow_shows(file: IO[bytes], tiff: tifffile.TiffFile) -> bool:
    """Whether this is one picture, which Pillow reads in full, with its palette and orientation."""
    page = tiff.pages.first
    if len(tiff.pages) > 1 or tiff.series[0].size != page.size:
        return False
    if page.bitspersample != 8 and page.samplesperpixel > 1:
        return False
    if page.dtype is not None and page.dtype.name in ("int8", "uint32"):  # It mistakes the sign.
        return False
    if tiff.byteorder == ">" and page.sampleformat != 1 and page.compression != 1:
        return False  # It swaps the bytes twice.
    return images.can_open(file)


def _arrays(file: IO[bytes], tiff: tifffile.TiffFile, wanted: Wanted) -> Contents:
    every = [series for series in tiff.series if not series.keyframe.is_reduced] or tiff.series
    parts = [Stored(tuple(series.shape), partial(_load, file, series)) for series in every]
    # Software that appends a page at a time leaves a series for each.
    whole = parts[0] if len(parts) == 1 else stacked(parts)
    if whole is None or (len(parts) > 1 and any(len(series) > 1 for series in every)):
        return {str(k): part for k, part in enumerate(parts, 1)}
    if not _is_colour(every[0], wanted):
        return {"": whole}
    require_room(whole.shape)
    axis = every[0].axes.index("S") - len(every[0].axes)
    return channels(np.moveaxis(whole.load(), axis, -1), wanted)


@contextlib.contextmanager
def contents(file: IO[bytes], wanted: Wanted) -> Iterator[Contents]:
    if file.read(2) in (b"II", b"MM"):
        file.seek(0)
        with _strictly() as faults, tifffile.TiffFile(file, **_ONE_FILE) as tiff:
            if not (wanted.picture and _pillow_shows(file, tiff)):
                yield _arrays(file, tiff, wanted)
                return
            faults.clear()  # Such as a stack's description, left on one page that was cut from it.
    with images.contents(file, wanted) as arrays:
        yield arrays
