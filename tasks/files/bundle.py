"""The file of a saved design: several named arrays in one .npz or .mat file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from tasks.files.contents import UnreadableFile, require_memory
from tasks.files.matlab import checked_copy, unpacked_sizes
from tasks.files.writing import replacing

#: A design is allowed this many times its unpacked size in memory. Its arrays are read and
#: converted, and some are computed again from the others to check that they agree.
_COPIES = 4


def write_bundle(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write a .mat file if the path ends so, and otherwise a .npz file under exactly this name."""
    with replacing(path) as file:
        if path.suffix.lower() == ".mat":
            scipy.io.savemat(file, arrays)
        else:
            np.savez(file, **arrays)


def read_bundle(path: Path) -> dict[str, NDArray[Any]]:
    """Load all arrays of a file. It raises ValueError, to which the caller adds the path."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise ValueError(f"{error.strerror or error}. Check the path.") from None
    with file:
        try:
            if path.suffix.lower() == ".mat":
                require_memory(_COPIES * sum(unpacked_sizes(file)), "the design")
                arrays = scipy.io.loadmat(checked_copy(file))
                return {name: np.asarray(array) for name, array in arrays.items()}
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as bundle:
                members = bundle.zip.infolist() if bundle.zip else []
                require_memory(_COPIES * sum(member.file_size for member in members), "the design")
                return {name: np.asarray(bundle[name]) for name in bundle.files}
        except UnreadableFile:
            raise
        except Exception as error:  # A damaged file can raise almost anything.
            raise ValueError(
                "this is not a whole .npz or .mat file of plain arrays, and pickles are never "
                f"loaded ({error}). Write one with Design.save."
            ) from None
