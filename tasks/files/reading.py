"""One array from a file of any format. A format's library is imported when a file needs it."""

import contextlib
import math
import os
import re
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tasks.arrays import finite_array
from tasks.files.stored import Contents, Refusal, Stored, Wanted, joined, require_room

#: Each module has `contents(file, wanted)`, a context that gives the file's arrays by name.
_FORMATS = {
    "npy": ".npy",
    "tables": ".csv .tsv .txt .dat .asc .edges .edgelist",
    "npz": ".npz",
    "matlab": ".mat",
    "hdf5": ".h5 .hdf5 .hdf .nxs .cxi",
    "tiff": ".tif .tiff",
    "images": ".png .jpg .jpeg .bmp .gif .pgm",
}
_MODULES = {suffix: module for module, suffixes in _FORMATS.items() for suffix in suffixes.split()}
SUFFIXES = tuple(_MODULES)
_NAMED = re.compile(rf"(?is)(.*?(?:{'|'.join(map(re.escape, SUFFIXES))})):(.*)")


def split_name(text: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """A file, and the array in it that is named after a colon. Any other colon is left alone.

    >>> [split_name(text)[1] for text in ("a.mat:A", "a.h5:/run/z", "C:/a.mat", "mine.py:solve")]
    ['A', '/run/z', None, None]
    """
    match = _NAMED.fullmatch(os.fspath(text))
    if not match or os.path.lexists(text):
        return Path(text), None
    return Path(match[1]), match[2].strip() or None


def read_array(
    path: str | os.PathLike[str],
    name: str | None = None,
    *,
    integers: bool = False,
    gaps: bool = False,
    picture: bool = False,
    sparse: bool = False,
) -> Any:
    """An array of finite numbers, in the shape and type in which its author saw it.

    `name`, or a path such as "data.mat:A", picks one of several, or a table's column. A table is
    a matrix, even of one row.

    With `integers` the values must be whole and come as int64, and a comma in a table always
    parts two of them. With `gaps` they may be NaN or infinite. A `picture` is read as a viewer
    shows it, upright and with its colours as grey; otherwise an image gives the counts that it
    stores. With `sparse`, a sparse matrix stays so. Raises ValueError, which starts with the path.
    """
    file, name = split_name(path) if name is None else (Path(path), name)
    with _blaming(file):
        with _contents(file, Wanted(integers, gaps, picture)) as arrays:
            stored = _pick(arrays, name, file)
            require_room(stored.shape, stored.held)
            values = stored.load()
        if hasattr(values, "toarray"):
            values.check_format(full_check=True)  # Compiled code would trust a damaged index.
            if sparse:
                _checked(values.data, integers, gaps)
                return values
            require_room(values.shape)
            values = values.toarray()
        return _checked(joined(np.asarray(values)), integers, gaps)


def array_names(file: Path) -> list[str]:
    with _blaming(file), _contents(file, Wanted()) as arrays:
        return list(arrays)


@contextlib.contextmanager
def _contents(file: Path, wanted: Wanted) -> Iterator[Contents]:
    if (module := _MODULES.get(file.suffix.lower())) is None:
        raise Refusal(f"this kind of file cannot be read. Use one of {', '.join(SUFFIXES)}.")
    if file.exists() and not file.is_file():
        raise Refusal("this is not a plain file. Check the path.")
    contents = import_module(f"tasks.files.{module}").contents
    with file.open("rb") as opened, contents(opened, wanted) as arrays:
        yield arrays


@contextlib.contextmanager
def _blaming(file: Path) -> Iterator[None]:
    try:
        yield
    except Refusal as error:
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


def _pick(arrays: Contents, name: str | None, file: Path) -> Stored:
    """The name "" stands for the whole file, where that is one array."""
    if (key := name or "") in arrays or (key := key.replace("\\", "/").strip("/")) in arrays:
        return arrays[key]
    if not arrays:
        raise Refusal("it holds no array of numbers. Save one in it.")
    if list(arrays) == [""]:
        raise Refusal(f'it holds one array, which has no name. Remove ":{name}".')
    # Single numbers beside one array are its notes, such as an exposure time.
    notes = [key for key, stored in arrays.items() if key and math.prod(stored.shape) == 1]
    large = [key for key, stored in arrays.items() if key and math.prod(stored.shape) != 1]
    if name is None and len({arrays[key] for key in large or notes}) == 1:
        return arrays[(large or notes)[0]]
    keys = large + notes
    listed = ", ".join(f"{key} {arrays[key].shape}".removesuffix(" (0,)") for key in keys[:30])
    more = f" and {len(keys) - 30:,} more" if len(keys) > 30 else ""
    fault = "it holds several arrays:" if name is None else f'it has no array "{name}". It holds'
    raise Refusal(f"{fault} {listed}{more}. Name one, as in {file.name}:{keys[0]}.")


def _checked(array: NDArray[Any], integers: bool, gaps: bool) -> NDArray[Any]:
    if not gaps or array.dtype.kind not in "fc":
        try:
            finite_array(array, "the array")
        except ValueError as error:
            raise Refusal(str(error)) from None
    if not integers:
        return array.astype(array.dtype.newbyteorder("="), copy=False)
    with np.errstate(invalid="ignore"):
        whole = array.real.astype(np.int64)
    if (wrong := array[whole != array]).size:
        raise Refusal(f"it holds {wrong[0]}, where whole numbers belong. Save integers.")
    return whole
