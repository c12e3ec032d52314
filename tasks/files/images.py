"""PNG and the other formats that Pillow reads, at the depth at which they were saved."""

import contextlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps

from tasks.files.contents import (
    Contents,
    LazyArray,
    ReadOptions,
    UnreadableFile,
    already_loaded,
    require_memory_for_array,
)

#: The only formats that Pillow may try. It chooses by a file's content and not by its name, and
#: would pass a PostScript file to an interpreter.
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "PPM", "TIFF", "WEBP", "JPEG2000", "AVIF", "ICO", "TGA")
#: Of 16-bit colour Pillow keeps only the high bytes. For each such raw mode, this gives another
#: under which it keeps the low bytes, and the channels that then hold red, green and blue.
_LOW_BYTE_MODES = {
    "RGB;16B": ("RGB;16L", [0, 1, 2]),
    "RGBA;16B": ("RGBA;16L", [0, 1, 2]),
    "LA;16B": ("RGBA", [1, 1, 1]),
}
#: The thousandths of red, green and blue in the grey of ITU-R BT.601. They are whole numbers so
#: that a pixel which is already grey keeps exactly its value.
_GREY_WEIGHTS = np.array([299, 587, 114])
_MAX_8_BIT = 255
_MAX_16_BIT = 65535


def colour_channels(colours: NDArray[Any], options: ReadOptions) -> Contents:
    """The arrays in an image whose last axis holds red, green and blue.

    A picture gives its grey, and so does an image whose channels are equal. Otherwise each channel
    is offered by name, since only the user knows which colour was lit.
    """
    grey = LazyArray(colours.shape[:-1], lambda: colours[..., :3] @ _GREY_WEIGHTS / 1000)
    if options.picture:
        return {"": grey}
    if (colours[..., 1:3] == colours[..., :1]).all():
        return {"": already_loaded(colours[..., 0])}
    return {
        "red": already_loaded(colours[..., 0]),
        "green": already_loaded(colours[..., 1]),
        "blue": already_loaded(colours[..., 2]),
        "grey": grey,
    }


def pillow_image(file: IO[bytes]) -> Image.Image:
    """Open the file from its start, in one of the allowed formats. No pixel is read yet."""
    file.seek(0)
    Image.init()
    return Image.open(file, formats=[name for name in _FORMATS if name in Image.OPEN])


def pillow_can_open(file: IO[bytes]) -> bool:
    """Whether `pillow_image` accepts this file."""
    try:
        pillow_image(file)
    except (OSError, Image.DecompressionBombError):
        return False
    return True


def _oriented(image: Image.Image, options: ReadOptions) -> Image.Image:
    """Turn a picture upright, as its camera was held. Counts stay as they lie on the sensor."""
    if not options.picture:
        return image
    return ImageOps.exif_transpose(image) or image


def _sixteen_bit_colours(file: IO[bytes], raw_mode: str, options: ReadOptions) -> NDArray[Any]:
    """The (rows, columns, 3) values of a 16-bit PNG, which is decoded once for each byte."""
    low_mode, low_channels = _LOW_BYTE_MODES[raw_mode]
    image: Any = pillow_image(file)
    # The last item of each of Pillow's tiles is its raw mode. Older versions use plain tuples.
    image.tile = [
        tile._replace(args=low_mode) if hasattr(tile, "_replace") else (*tile[:-1], low_mode)
        for tile in image.tile
    ]
    low_bytes = np.asarray(_oriented(image, options))[..., low_channels]
    high_bytes = np.asarray(_oriented(pillow_image(file), options))[..., :3]
    return high_bytes.astype(np.uint16) << 8 | low_bytes


def _arrays(file: IO[bytes], options: ReadOptions) -> Contents:
    """The arrays of an image. Pillow's own exceptions pass through."""
    image: Any = pillow_image(file)
    # An MPO file is a camera's JPEG, in which the photograph is the first frame.
    if getattr(image, "n_frames", 1) > 1 and image.format != "MPO":
        raise UnreadableFile(
            "the image has several frames. Save the one that you want, or a TIFF stack."
        )
    require_memory_for_array((image.height, image.width))
    decoder = None
    decoder_arguments: Any = None
    if image.tile:
        decoder, _, _, decoder_arguments = image.tile[0]
    if image.format == "PNG" and decoder_arguments in _LOW_BYTE_MODES:
        return colour_channels(_sixteen_bit_colours(file, decoder_arguments, options), options)

    # A PGM or PPM file states its largest possible value, which Pillow stretches to the full range.
    is_stretched = decoder in ("ppm", "ppm_plain") and image.mode != "1"
    stated_max = decoder_arguments[-1] if is_stretched else None
    if stated_max and stated_max > _MAX_8_BIT and image.mode == "RGB":
        raise UnreadableFile(
            "16-bit colour cannot be read from this format. Save it as PNG or TIFF."
        )

    is_deep_grey = image.mode.startswith(("I", "F"))
    is_shallow_grey = image.mode in ("1", "L")
    if is_deep_grey or (is_shallow_grey and not options.picture):
        values = np.asarray(_oriented(image, options))
        if stated_max and not options.picture:
            full_range = _MAX_8_BIT if stated_max <= _MAX_8_BIT else _MAX_16_BIT
            values = np.rint(values * (stated_max / full_range)).astype(np.uint16)
        return {"": already_loaded(values)}
    return colour_channels(np.asarray(_oriented(image, options).convert("RGB")), options)


@contextlib.contextmanager
def open_image(file: IO[bytes], options: ReadOptions) -> Iterator[Contents]:
    """The one array of a grey image, or the channels of a coloured one."""
    try:
        arrays = _arrays(file, options)
    except Image.UnidentifiedImageError:
        raise UnreadableFile("this cannot be read as an image. Save it as PNG.") from None
    except Image.DecompressionBombError:
        raise UnreadableFile(
            "the image is too large to unpack in memory. Save a part of it."
        ) from None
    except (OSError, SyntaxError) as error:
        raise UnreadableFile(
            f"this cannot be read as an image ({error}). Save it as PNG."
        ) from None
    yield arrays
