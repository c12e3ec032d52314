"""Named plain arrays in one .npz or .mat file, written whole or not at all."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray


def write_bundle(path: Path, arrays: Mapping[str, Any]) -> None:
    """A .mat file for that suffix, and otherwise a .npz file under exactly this name."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with draft.open("wb") as file:
            if path.suffix.lower() == ".mat":
                scipy.io.savemat(file, arrays)
            else:
                np.savez(file, **arrays)
        draft.replace(path)
    except OSError as error:
        raise ValueError(f"{path} cannot be written: {error.strerror or error}.") from None
    finally:
        if draft.exists():
            draft.unlink()


def read_bundle(path: Path) -> dict[str, NDArray[Any]]:
    try:
        file = path.open("rb")
    except OSError as error:
        raise ValueError(f"{error.strerror or error}. Check the path.") from None
    with file:
        try:
            if path.suffix.lower() == ".mat":
                return {name: np.asarray(array) for name, array in scipy.io.loadmat(file).items()}
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as bundle:
                return {name: np.asarray(bundle[name]) for name in bundle.files}
        except Exception as error:  # A damaged file can raise almost anything.
            raise ValueError(
                "this is not a whole .npz or .mat file of plain arrays, and pickles are never "
                f"loaded ({error}). Write one with Design.save."
            ) from None
