"""TIFF images and stacks, with the pages along the first axis.

tifffile groups a file's pages into series. It calls the axis of the colour samples "S", and the
page that describes a whole series its keyframe.
"""

import contextlib
import logging
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import numpy as np
import tifffile
from numpy.typing import NDArray
from tifffile import COMPRESSION, ORIENTATION, PHOTOMETRIC, SAMPLEFORMAT

from tasks.files import images
from tasks.files.contents import (
    Contents,
    LazyArray,
    ReadOptions,
    UnreadableFile,
    require_memory_for_array,
    stacked,
)

#: The first two bytes of a TIFF file, for each byte order.
_SIGNATURES = (b"II", b"MM")
#: These dialects spread a series over several files. They are turned off, so that tifffile opens
#: no other file.
_ONLY_THIS_FILE: dict[str, Any] = {"is_ome": False, "is_mmstack": False, "is_ndtiff": False}
#: The types of value that Pillow decodes correctly.
_PILLOW_TYPES = ("uint8", "uint16", "int16", "int32", "float32", "bool")


@contextlib.contextmanager
def _raising_logged_errors() -> Iterator[list[str]]:
    """Collect the errors that tifffile logs, and at the end raise the first as an OSError.

    If the chain of pages is broken, tifffile only logs that, and returns the pages that it has.
    """
    errors: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        # An error in one tag does not stop the pixels from being read.
        if record.levelno >= logging.ERROR and "TiffTag" not in record.getMessage():
            errors.append(record.getMessage())
        return False

    tifffile.logger().addFilter(collect)
    try:
        yield errors
    finally:
        tifffile.logger().removeFilter(collect)
    if errors:
        raise OSError(errors[0])


def _pillow_keeps_counts(series: Any) -> bool:
    """Whether Pillow would return exactly the values that the pages of this series store."""
    page = series.keyframe
    is_8_bit_colour = page.bitspersample == 8 and series.axes[-1] == "S"
    return (
        page.dtype.name in _PILLOW_TYPES
        and (page.samplesperpixel == 1 or is_8_bit_colour)
        and page.photometric != PHOTOMETRIC.MINISWHITE
        and page.tags.valueof("Orientation", ORIENTATION.TOPLEFT) == ORIENTATION.TOPLEFT
        and (page.parent.byteorder == "<" or page.dtype.kind in "ub")
    )


def _load_series(file: IO[bytes], series: Any) -> NDArray[Any]:
    """The values of one series."""
    if any(page is None or not all(page.databytecounts) for page in series):
        raise OSError("some of its pages were never written")
    keyframe = series.keyframe
    require_memory_for_array(keyframe.chunks)
    if keyframe.compression in tifffile.TIFF.DECOMPRESSORS:
        with contextlib.suppress(ImportError, NotImplementedError):
            if keyframe.predictor in tifffile.TIFF.UNPREDICTORS:
                return series.asarray(maxworkers=1)

    # tifffile needs a large optional package for LZW and JPEG. Pillow has both built in.
    if not _pillow_keeps_counts(series):
        raise UnreadableFile(
            "its compression needs a package that is not installed. Run pip install imagecodecs, "
            "or save it uncompressed."
        )
    image = images.pillow_image(file)
    pages = []
    for page in series:
        image.seek(page.index)
        pages.append(np.asarray(image))
    return np.stack(pages).astype(keyframe.dtype).reshape(series.shape)


def _is_colour(series: Any, options: ReadOptions) -> bool:
    """Whether the axis "S" of this series holds colours."""
    says_colour = series.keyframe.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR)
    if "S" not in series.axes or not says_colour:
        return False
    # tifffile saves a stack of three or four patterns as planes of colour, and records its shape.
    is_short_stack = series.kind == "shaped" and series.axes[-1] != "S"
    return options.picture or not is_short_stack


def _is_picture_for_pillow(file: IO[bytes], tiff: tifffile.TiffFile) -> bool:
    """Whether this is one picture, which Pillow reads in full, with its palette and orientation."""
    page = tiff.pages.first
    if len(tiff.pages) > 1 or tiff.series[0].size != page.size:
        return False
    if page.bitspersample != 8 and page.samplesperpixel > 1:
        return False  # Pillow keeps only 8 bits of colour.
    if page.dtype is not None and page.dtype.name in ("int8", "uint32"):
        return False  # Pillow reads these with the wrong sign.
    is_compressed = page.compression != COMPRESSION.NONE
    if tiff.byteorder == ">" and page.sampleformat != SAMPLEFORMAT.UINT and is_compressed:
        return False  # Pillow swaps the bytes twice.
    return images.pillow_can_open(file)


def _arrays(file: IO[bytes], tiff: tifffile.TiffFile, options: ReadOptions) -> Contents:
    """One array if the pages make one stack, and otherwise the series, named 1, 2 and so on."""
    without_thumbnails = [series for series in tiff.series if not series.keyframe.is_reduced]
    all_series = without_thumbnails or tiff.series
    arrays = [
        LazyArray(tuple(series.shape), partial(_load_series, file, series)) for series in all_series
    ]
    whole: LazyArray | None
    if len(arrays) == 1:
        whole = arrays[0]
    elif any(len(series) > 1 for series in all_series):
        whole = None
    else:  # Software that appends one page at a time leaves a series for each.
        whole = stacked(arrays)
    if whole is None:
        return {str(number): array for number, array in enumerate(arrays, start=1)}

    first = all_series[0]
    if not _is_colour(first, options):
        return {"": whole}
    require_memory_for_array(whole.shape)
    # The axis is counted from the end, since stacking may have put another axis in front.
    colour_axis = first.axes.index("S") - len(first.axes)
    return images.colour_channels(np.moveaxis(whole.load(), colour_axis, -1), options)


@contextlib.contextmanager
def open_tiff(file: IO[bytes], options: ReadOptions) -> Iterator[Contents]:
    """The arrays of a TIFF file. Pillow reads a single picture, and any file that is misnamed."""
    if file.read(2) in _SIGNATURES:
        file.seek(0)
        with _raising_logged_errors() as errors, tifffile.TiffFile(file, **_ONLY_THIS_FILE) as tiff:
            if not (options.picture and _is_picture_for_pillow(file, tiff)):
                yield _arrays(file, tiff, options)
                return
            # These do not affect Pillow. For example, a page that was cut from a stack may have
            # kept the description of the whole stack.
            errors.clear()
    with images.open_image(file, options) as arrays:
        yield arrays
