"""A user's own signal, from a file."""

from __future__ import annotations

import contextlib
import hashlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tasks.arrays import Complex, norm
from tasks.files.reading import read_array, split_name

#: The largest file for a signal (256 MiB). The whole file is read into memory to be hashed, and
#: the signal is sent to every worker.
MAX_BYTES = 1 << 28


@dataclass(frozen=True, eq=False)
class SignalFile:
    """A 1-D or 2-D signal that was read from `path`.

    `file_hash` is the SHA-256 of the file. `values_hash` is that of the values alone, so it is the
    same in whatever format they were saved.
    """

    path: Path
    values: Complex
    file_hash: str
    values_hash: str

    def unit_vector(self) -> Complex:
        """The values row by row, at the unit norm that the noise models assume."""
        # Scaling by the largest value first keeps the squares in the norm from overflowing.
        flat = self.values.ravel() / np.abs(self.values).max()
        return flat / norm(flat)


def read_signal_file(path: Path, name: str | None = None) -> SignalFile:
    """Read and hash a signal. `name`, or a path such as "data.mat:x", picks one of its arrays."""
    path, name = split_name(path) if name is None else (path, name)
    with contextlib.suppress(OSError):  # `read_array` explains a bad path better.
        if path.stat().st_size > MAX_BYTES:
            raise ValueError(
                f"{path}: it is over the limit of {MAX_BYTES >> 20} MiB. Save the signal alone."
            )
    values = np.atleast_1d(read_array(path, name, picture=True).squeeze())
    if values.ndim > 2:
        raise ValueError(f"{path}: the signal has shape {values.shape}. Save a 1-D or 2-D array.")
    if not values.any():
        raise ValueError(f"{path}: the signal is empty or all zero. Save one with a nonzero value.")
    values = np.ascontiguousarray(values, dtype=np.complex128) + 0.0  # The sum turns -0 into 0.
    return SignalFile(
        path,
        values,
        file_hash=hashlib.sha256(path.read_bytes()).hexdigest(),
        values_hash=hashlib.sha256(values.tobytes()).hexdigest(),
    )


def load_signal(path: str | Path) -> Complex:
    """Read a 1-D or 2-D signal from a NumPy, MATLAB, HDF5, text or image file.

    Parameters
    ----------
    path : str or Path
        A file of at most 256 MiB. If it holds several arrays, name one after a colon, as in
        "data.mat:x". An image is read as a viewer shows it, with colour as grey.

    Returns
    -------
    complex ndarray of shape (M,) or (rows, columns)
        The values, not scaled, and without any axes of length 1.

    Raises
    ------
    ValueError
        If the file cannot be read or is too large, or the signal has more than two dimensions, has
        a value that is not finite, or is all zero. The message starts with the path.

    See Also
    --------
    tasks.files.read_array : Reads any array, in the type in which it was saved.

    Notes
    -----
    No pickle is ever loaded.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     table = Path(folder, "signal.csv")
    ...     _ = table.write_text("real,imag\\n0.5,1\\n2,-3\\n")
    ...     load_signal(table).tolist()
    [(0.5+1j), (2-3j)]
    """
    return read_signal_file(Path(path)).values
