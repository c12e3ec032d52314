"""Writes files so that each is either complete or not changed at all."""

import contextlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy
from numpy.typing import NDArray

#: A draft's name keeps this many characters of the file's. With what is added to them, that stays
#: under the 255 that file systems allow.
_MAX_NAME_IN_DRAFT = 100


@contextlib.contextmanager
def atomic_write(path: Path, draft: Path) -> Iterator[IO[bytes]]:
    """Write to `draft`, which takes the place of `path` if the `with` block raises nothing.

    The bytes reach the disk before the rename, so a crash leaves the old file or the whole new one.
    """
    try:
        with draft.open("w+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except BaseException:
        with contextlib.suppress(OSError):
            draft.unlink()
        raise


def _draft_of(path: Path) -> Path:
    """A hidden name beside `path` that no other process uses, and that is never too long."""
    return path.with_name(f".{path.name[:_MAX_NAME_IN_DRAFT]}.{os.getpid()}.partial")


@contextlib.contextmanager
def _explaining_failure(path: Path) -> Iterator[None]:
    """Turn an OSError into a ValueError that names the file."""
    try:
        yield
    except OSError as error:
        raise ValueError(f"{path} cannot be written: {error.strerror or error}.") from None


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Write a user's file whole or not at all. Raises ValueError if the disk refuses."""
    with _explaining_failure(path), atomic_write(path, _draft_of(path)) as file:
        yield file


def require_writable(path: Path) -> None:
    """Raise now what `replacing` would raise after the work. Nothing is changed."""
    with _explaining_failure(path):
        draft = _draft_of(path)
        draft.touch()
        draft.unlink()
        if path.exists() and not path.is_file():
            raise OSError("it is not a plain file")


def _write_hdf5(file: IO[bytes], x: NDArray[Any]) -> None:
    """Write the array as the dataset "x"."""
    import h5py

    with h5py.File(file, "w") as root:
        root["x"] = x


def _write_csv(file: IO[bytes], x: NDArray[Any]) -> None:
    """Write a line for each row, with the 17 digits that give every float back exactly."""
    for row in x.reshape(len(x), -1):
        line = ",".join(f"{value.real:.17g}{value.imag:+.17g}j" for value in row)
        file.write(f"{line}\n".encode())


#: The formats that hold complex numbers exactly. Where arrays have names, this one is `x`.
WRITERS: dict[str, Callable[[IO[bytes], NDArray[Any]], None]] = {
    ".npy": lambda file, x: np.save(file, x),
    ".npz": lambda file, x: np.savez(file, x=x),
    ".mat": lambda file, x: scipy.io.savemat(file, {"x": x}, oned_as="column"),
    ".h5": _write_hdf5,
    ".hdf5": _write_hdf5,
    ".csv": _write_csv,
}


def write_array(path: Path, x: NDArray[Any]) -> None:
    """Write an array in the format that the suffix of `path` has in `WRITERS`."""
    with replacing(path) as file:
        WRITERS[path.suffix.lower()](file, x)
