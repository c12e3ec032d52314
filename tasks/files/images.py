"""PNG and the other formats that Pillow reads, at the depth at which they were saved."""

import contextlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps

from tasks.files.colour import channels
from tasks.files.stored import Contents, Refusal, Stored, Wanted, require_room

# Pillow goes by a file's content, not its name, and would hand PostScript to an interpreter.
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "PPM", "TIFF", "WEBP", "JPEG2000", "AVIF", "ICO", "TGA")
# Pillow keeps only the high byte of 16-bit colour. Unpacked in these modes, it keeps the low one.
_LOW_BYTES = {
    "RGB;16B": ("RGB;16L", [0, 1, 2]),
    "RGBA;16B": ("RGBA;16L", [0, 1, 2]),
    "LA;16B": ("RGBA", [1, 1, 1]),
}


def opened(file: IO[bytes]) -> Image.Image:
    file.seek(0)
    Image.init()
    return Image.open(file, formats=[name for name in _FORMATS if name in Image.OPEN])


def can_open(file: IO[bytes]) -> bool:
    try:
        opened(file)
    except (OSError, Image.DecompressionBombError):
        return False
    return True


def _pixels(image: Image.Image, wanted: Wanted) -> NDArray[Any]:
    # A picture is turned as its camera was held. Counts stay as the sensor has them.
    return np.asarray((ImageOps.exif_transpose(image) or image) if wanted.picture else image)


def _deep_colours(file: IO[bytes], image: Any, wanted: Wanted) -> NDArray[Any]:
    mode, order = _LOW_BYTES[image.tile[0][3]]
    low: Any = opened(file)
    low.tile = [
        tile._replace(args=mode) if hasattr(tile, "_replace") else (*tile[:3], mode)
        for tile in low.tile
    ]
    low_bytes = _pixels(low, wanted)[..., order]
    return _pixels(opened(file), wanted)[..., :3].astype(np.uint16) << 8 | low_bytes


def _arrays(file: IO[bytes], wanted: Wanted) -> Contents:
    image: Any = opened(file)
    if getattr(image, "n_frames", 1) > 1 and image.format != "MPO":
        raise Refusal("the image has several frames. Save the one that you want, or a TIFF stack.")
    require_room(image.size[::-1])
    tile: Any = image.tile[0] if image.tile else [None] * 4
    codec, _, _, packing = tile
    if image.format == "PNG" and packing in _LOW_BYTES:
        return channels(_deep_colours(file, image, wanted), wanted)
    top = packing[-1] if codec in ("ppm", "ppm_plain") and image.mode != "1" else None
    if top and top > 255 and image.mode == "RGB":
        raise Refusal("16-bit colour cannot be read from this format. Save it as PNG or TIFF.")
    if image.mode.startswith(("I", "F")) or (image.mode in ("1", "L") and not wanted.picture):
        values = _pixels(image, wanted)
        if top and not wanted.picture:  # Pillow stretches a PGM to the full range.
            values = np.rint(values * (top / (255 if top < 256 else 65535))).astype(np.uint16)
        return {"": Stored(values.shape, lambda: values)}
    upright = (ImageOps.exif_transpose(image) or image) if wanted.picture else image
    return channels(np.asarray(upright.convert("RGB")), wanted)


@contextlib.contextmanager
def contents(file: IO[bytes], wanted: Wanted) -> Iterator[Contents]:
    try:
        arrays = _arrays(file, wanted)
    except Image.UnidentifiedImageError:
        raise Refusal("this cannot be read as an image. Save it as PNG.") from None
    except Image.DecompressionBombError:
        raise Refusal("the image is too large to unpack in memory. Save a part of it.") from None
    except (OSError, SyntaxError) as error:
        raise Refusal(f"this cannot be read as an image ({error}). Save it as PNG.") from None
    yield arrays
