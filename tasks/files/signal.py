"""A user's own signal, from a .npy, .csv or image file."""

import hashlib
import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tasks.arrays import Complex, finite_array, norm
from tasks.files.tables import read_table

TABLES = (".csv", ".tsv", ".txt")
SUFFIXES = (".npy", *TABLES, ".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".pgm")
MAX_BYTES = 1 << 28


@dataclass(frozen=True, eq=False)
class SignalFile:
    """`file_hash` is the SHA-256 of the bytes; `values_hash` ignores how they were saved."""

    path: Path
    values: Complex
    file_hash: str
    values_hash: str

    def unit_vector(self) -> Complex:
        """The values row by row, at the unit norm that the noise models assume."""
        flat = self.values.ravel() / np.abs(self.values).max()
        return flat / norm(flat)


def read_signal_file(path: Path) -> SignalFile:
    suffix = path.suffix.lower()
    try:
        if suffix not in SUFFIXES:
            raise ValueError(f"this kind of file cannot be read. Use one of {', '.join(SUFFIXES)}.")
        if path.stat().st_size > MAX_BYTES:
            raise ValueError(f"the file is over the limit of {MAX_BYTES >> 20} MiB.")
        data = path.read_bytes()
        read = _npy if suffix == ".npy" else read_table if suffix in TABLES else _image
        values = np.atleast_1d(finite_array(read(data), "the signal").squeeze())
        if values.ndim > 2:
            raise ValueError(f"the signal has shape {values.shape}. Save a 1-D or 2-D array.")
        if not values.any():
            raise ValueError("the signal is empty or all zero. Save one with a nonzero value.")
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror or error}. Check the signal's path.") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    values = np.ascontiguousarray(values, dtype=np.complex128) + 0.0  # Turns -0 into 0.
    hashes = (hashlib.sha256(content).hexdigest() for content in (data, values.tobytes()))
    return SignalFile(path, values, *hashes)


def load_signal(path: str | Path) -> Complex:
    """Read a 1-D or 2-D signal from a .npy, .csv or image file. No pickle is ever loaded."""
    return read_signal_file(Path(path)).values


def _npy(data: bytes) -> NDArray[Any]:
    try:
        return np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)
    except Exception as error:  # A damaged header can raise almost anything.
        raise ValueError(
            f"this is not a whole .npy file of plain numbers, and pickles are never loaded "
            f"({error}). Save a numeric array with numpy.save."
        ) from None


def _image(data: bytes) -> NDArray[Any]:
    from PIL import Image, ImageOps

    try:
        with Image.open(io.BytesIO(data)) as image:
            if getattr(image, "n_frames", 1) > 1 and image.format != "MPO":
                raise ValueError("the image has several frames. Save the one that you want.")
            upright = ImageOps.exif_transpose(image) or image
            if upright.mode.startswith(("I", "F")):
                return np.asarray(upright)
            colours = np.asarray(upright.convert("RGB"), dtype=np.int64)
    except (OSError, SyntaxError, Image.DecompressionBombError) as error:
        raise ValueError(f"this cannot be read as an image ({error}). Save it as PNG.") from None
    return colours @ np.array([299, 587, 114]) / 1000  # Luma; a grey stays exactly itself.
