"""A user's own signal, from a file."""

import contextlib
import hashlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tasks.arrays import Complex, norm
from tasks.files.reading import read_array, split_name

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


def read_signal_file(path: Path, name: str | None = None) -> SignalFile:
    """`name`, or a path such as "data.mat:x", picks one array of several."""
    path, name = split_name(path) if name is None else (path, name)
    with contextlib.suppress(OSError):  # Reading says what is wrong with the path.
        if path.stat().st_size > MAX_BYTES:
            raise ValueError(
                f"{path}: it is over the limit of {MAX_BYTES >> 20} MiB. Save the signal alone."
            )
    values = np.atleast_1d(read_array(path, name, picture=True).squeeze())
    if values.ndim > 2:
        raise ValueError(f"{path}: the signal has shape {values.shape}. Save a 1-D or 2-D array.")
    if not values.any():
        raise ValueError(f"{path}: the signal is empty or all zero. Save one with a nonzero value.")
    values = np.ascontiguousarray(values, dtype=np.complex128) + 0.0  # Turns -0 into 0.
    hashes = (hashlib.sha256(data).hexdigest() for data in (path.read_bytes(), values.tobytes()))
    return SignalFile(path, values, *hashes)


def load_signal(path: str | Path) -> Complex:
    """Read a 1-D or 2-D signal from a NumPy, MATLAB, HDF5, text or image file.

    "data.mat:x" picks one array of several. No pickle is ever loaded.
    """
    return read_signal_file(Path(path)).values
