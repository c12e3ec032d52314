"""One array from a file of any format. A format's library is imported when a file needs it."""

from __future__ import annotations

import contextlib
import math
import os
import pkgutil
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tasks.arrays import finite_array
from tasks.files.contents import (
    UNKNOWN_SHAPE,
    Contents,
    LazyArray,
    ReadOptions,
    UnreadableFile,
    records_to_complex,
    require_memory_for_array,
)

#: The reader of each format, as module:function in this package, with the suffixes that it reads.
#: A reader takes an open file and the `ReadOptions`, and is a context manager for `Contents`.
_FORMATS = {
    "numpy_formats:open_npy": [".npy"],
    "tables:open_table": [".csv", ".tsv", ".txt", ".dat", ".asc", ".edges", ".edgelist"],
    "numpy_formats:open_npz": [".npz"],
    "matlab:open_mat": [".mat"],
    "hdf5:open_hdf5": [".h5", ".hdf5", ".hdf", ".nxs", ".cxi"],
    "tiff:open_tiff": [".tif", ".tiff"],
    "images:open_image": [".png", ".jpg", ".jpeg", ".bmp", ".gif", ".pgm"],
}
_READERS = {suffix: reader for reader, suffixes in _FORMATS.items() for suffix in suffixes}
#: The suffixes of all files that can be read.
SUFFIXES = tuple(_READERS)
#: A path up to the first known suffix that a colon follows, and then the name of an array.
_PATH_AND_NAME = re.compile(rf"(?is)(.*?(?:{'|'.join(map(re.escape, SUFFIXES))})):(.*)")
#: A message lists at most this many of a file's arrays, so that it fits on a screen.
_MAX_LISTED = 30


def split_name(text: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """A file, and the array in it that is named after a colon. Any other colon is left alone.

    >>> [split_name(text)[1] for text in ("a.mat:A", "a.h5:/run/z", "C:/a.mat", "mine.py:solve")]
    ['A', '/run/z', None, None]
    """
    match = _PATH_AND_NAME.fullmatch(os.fspath(text))
    if not match or os.path.lexists(text):
        return Path(text), None
    path, name = match.groups()
    return Path(path), name.strip() or None


def read_array(
    path: str | os.PathLike[str],
    name: str | None = None,
    *,
    integers: bool = False,
    gaps: bool = False,
    picture: bool = False,
    sparse: bool = False,
) -> Any:
    """Read one array of numbers from a NumPy, MATLAB, HDF5, TIFF, image or text file.

    Parameters
    ----------
    path : str or path-like
        The file. Its suffix, which is one of `tasks.files.SUFFIXES`, gives its format. The name of
        an array may follow a colon, as in "data.mat:A".
    name : str, optional
        Which array to read: a variable, a field such as "setup.A", an HDF5 dataset's path, a
        table's column by its heading, a TIFF series by its number, or an image's colour. It is
        not needed if the file has only one array, apart from single numbers.
    integers : bool, default False
        The values must be whole, and are returned as int64. A comma in a table is then never a
        decimal comma.
    gaps : bool, default False
        Allow values that are NaN or infinite.
    picture : bool, default False
        Read an image as a viewer shows it: upright, through its palette, and with colour as grey.
        Otherwise an image gives the counts that it stores.
    sparse : bool, default False
        Return a sparse matrix as it is. Otherwise it is made dense.

    Returns
    -------
    ndarray or scipy.sparse matrix
        The array, in the shape and type that the program which saved it shows. A table is a matrix
        even if it has one row or one column, but columns named real and imag give a complex vector.

    Raises
    ------
    ValueError
        If the file is missing or damaged, could be read in more than one way, has no such array, or
        would not fit in the free memory. The message starts with the path.

    Notes
    -----
    No pickle is ever loaded, and no link to another file is followed.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     table = Path(folder, "log.csv")
    ...     _ = table.write_text("time;counts\\n0;12,5\\n1;14\\n")
    ...     read_array(table, "counts").tolist()
    [[12.5], [14.0]]
    """
    file, name = split_name(path) if name is None else (Path(path), name)
    options = ReadOptions(integers=integers, gaps=gaps, picture=picture)
    with _explaining_failure(file):
        with _open_contents(file, options) as arrays:
            chosen = _choose_array(arrays, name, file)
            require_memory_for_array(chosen.shape, chosen.sparse_size)
            values = chosen.load()
        if hasattr(values, "toarray"):
            values.check_format(full_check=True)  # Compiled code would trust a damaged index.
            if sparse:
                _checked_values(values.data, options)
                return values
            require_memory_for_array(values.shape)
            values = values.toarray()
        return _checked_values(records_to_complex(np.asarray(values)), options)


def array_names(file: Path) -> list[str]:
    """The names of a file's arrays. The name "" stands for a file that is one array."""
    with _explaining_failure(file), _open_contents(file, ReadOptions()) as arrays:
        return list(arrays)


@contextlib.contextmanager
def _open_contents(file: Path, options: ReadOptions) -> Iterator[Contents]:
    """The file's arrays, which can be loaded until the context ends."""
    suffix = file.suffix.lower()
    if suffix not in _READERS:
        raise UnreadableFile(f"this kind of file cannot be read. Use one of {', '.join(SUFFIXES)}.")
    if file.exists() and not file.is_file():
        raise UnreadableFile("this is not a plain file. Check the path.")
    reader = pkgutil.resolve_name(f"tasks.files.{_READERS[suffix]}")
    with file.open("rb") as opened, reader(opened, options) as arrays:
        yield arrays


@contextlib.contextmanager
def _explaining_failure(file: Path) -> Iterator[None]:
    """Turn any exception into a ValueError that names the file, the cause and the fix."""
    try:
        yield
    except UnreadableFile as error:
        raise ValueError(f"{file}: {error}") from None
    except (FileNotFoundError, NotADirectoryError, PermissionError) as error:
        raise ValueError(f"{file}: {error.strerror}. Check the path.") from None
    except MemoryError:
        raise ValueError(f"{file}: it does not fit in memory. Save a part of it.") from None
    except Exception as error:  # A library that meets a damaged file can raise almost anything.
        raise ValueError(
            f"{file}: this is not a whole {file.suffix} file ({error or type(error).__name__}). "
            "Copy or save it again."
        ) from None


def _choose_array(arrays: Contents, name: str | None, file: Path) -> LazyArray:
    """The array of this name, or with no name the only array that the file has."""
    as_typed = name or ""
    as_hdf5_path = as_typed.replace("\\", "/").strip("/")
    for key in (as_typed, as_hdf5_path):
        if key in arrays:
            return arrays[key]
    if not arrays:
        raise UnreadableFile("it holds no array of numbers. Save one in it.")
    if list(arrays) == [""]:
        raise UnreadableFile(f'it holds one array, which has no name. Remove ":{name}".')

    # Single numbers beside an array only describe it, as an exposure time does.
    scalars = [key for key, array in arrays.items() if key and math.prod(array.shape) == 1]
    others = [key for key, array in arrays.items() if key and math.prod(array.shape) != 1]
    candidates = {arrays[key] for key in others or scalars}  # Links give one array several names.
    if name is None and len(candidates) == 1:
        return candidates.pop()

    keys = others + scalars
    listing = ", ".join(
        key if arrays[key].shape == UNKNOWN_SHAPE else f"{key} {arrays[key].shape}"
        for key in keys[:_MAX_LISTED]
    )
    if len(keys) > _MAX_LISTED:
        listing += f" and {len(keys) - _MAX_LISTED:,} more"
    fault = "it holds several arrays:" if name is None else f'it has no array "{name}". It holds'
    raise UnreadableFile(f"{fault} {listing}. Name one, as in {file.name}:{keys[0]}.")


def _checked_values(array: NDArray[Any], options: ReadOptions) -> NDArray[Any]:
    """The array in this machine's byte order, if its values are those that `options` allow."""
    if not options.gaps or array.dtype.kind not in "fc":
        try:
            finite_array(array, "the array")
        except ValueError as error:
            raise UnreadableFile(str(error)) from None
    if not options.integers:
        return array.astype(array.dtype.newbyteorder("="), copy=False)
    with np.errstate(invalid="ignore"):
        integers = array.real.astype(np.int64)
    not_whole = array[integers != array]
    if not_whole.size:
        raise UnreadableFile(f"it holds {not_whole[0]}, where whole numbers belong. Save integers.")
    return integers
