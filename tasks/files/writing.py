"""Files written whole or not at all."""

import contextlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy
from numpy.typing import NDArray


def _draft_of(path: Path) -> Path:
    return path.with_name(f".{path.name[:100]}.{os.getpid()}.partial")


@contextlib.contextmanager
def _draft(path: Path) -> Iterator[IO[bytes]]:
    try:
        with _draft_of(path).open("w+b") as file:
            yield file
    except OSError as error:
        raise ValueError(f"{path} cannot be written: {error.strerror or error}.") from None
    finally:
        with contextlib.suppress(OSError):
            _draft_of(path).unlink()


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` when the block ends well. Raises ValueError."""
    with _draft(path) as file:
        yield file
        file.flush()
        _draft_of(path).replace(path)


def require_writable(path: Path) -> None:
    """Raise now what `replacing` would raise after the work. Nothing is changed."""
    with _draft(path):
        if path.exists() and not path.is_file():
            raise OSError("it is not a plain file")


def _hdf5(file: IO[bytes], x: NDArray[Any]) -> None:
    import h5py

    with h5py.File(file, "w") as root:
        root["x"] = x


def _csv(file: IO[bytes], x: NDArray[Any]) -> None:
    for row in x.reshape(len(x), -1):
        file.write((",".join(f"{v.real:.17g}{v.imag:+.17g}j" for v in row) + "\n").encode())


#: The formats that hold complex numbers exactly. Where arrays have names, this one is `x`.
WRITERS: dict[str, Callable[[IO[bytes], NDArray[Any]], None]] = {
    ".npy": lambda file, x: np.save(file, x),
    ".npz": lambda file, x: np.savez(file, x=x),
    ".mat": lambda file, x: scipy.io.savemat(file, {"x": x}, oned_as="column"),
    ".h5": _hdf5,
    ".hdf5": _hdf5,
    ".csv": _csv,
}


def write_array(path: Path, x: NDArray[Any]) -> None:
    with replacing(path) as file:
        WRITERS[path.suffix.lower()](file, x)
