"""Files that are sent to workers: arrays that are parts, and data that the user's code opens."""

import functools
import hashlib
import os
import shutil
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tasks.files import read_array, split_name

#: The limit on one part's array, and on all data files together. Every worker is sent a copy
#: through the scheduler, and holds it in memory.
MAX_BYTES = 256 << 20
#: The hexadecimal digits of a hash that name a folder of data files. With 96 bits, two sets of
#: files do not get the same folder by chance.
_FOLDER_NAME_LENGTH = 24


@dataclass(frozen=True, eq=False)
class ArrayFile:
    """A graph's edge list or a frame's matrix. `hash` depends on the values, not on the format."""

    path: Path
    values: NDArray[Any]
    hash: str

    @classmethod
    def read(cls, kind: str, reference: Path) -> "ArrayFile":
        """Read a "graph" or a "frame". The path may end in ":NAME" to choose one of its arrays."""
        path, array_name = split_name(str(reference))
        values = read_array(path, array_name, integers=kind == "graph")
        if values.nbytes > MAX_BYTES:
            raise ValueError(f"it is over the limit of {MAX_BYTES >> 20} MiB for a part's file.")
        # Adding zero turns -0.0 into 0.0, so that equal values have equal bytes.
        values = np.ascontiguousarray(values, np.complex128) + 0.0
        digest = hashlib.sha256(repr(values.shape).encode() + values.tobytes()).hexdigest()
        if kind == "graph" and not values.imag.any():
            values = np.atleast_2d(values.real)
        return cls(path, values, digest)


def _matching_files(pattern: Any, folder: Path) -> set[Path]:
    """The files in `folder` that a path or pattern names. A folder stands for all that it holds."""
    given = Path(os.path.normpath(str(pattern).strip().replace("\\", "/")))
    if given.is_absolute() and given.is_relative_to(folder):
        given = given.relative_to(folder)
    if given.is_absolute() or not given.parts or given.parts[0] == "..":
        raise ValueError(
            f'"{pattern}" is not inside the spec\'s folder. Move it there, or link to it.'
        )
    matches = [folder / given] if (folder / given).exists() else folder.glob(str(given))
    files = {path for match in matches for path in (match, *match.rglob("*")) if path.is_file()}
    if not files:
        raise ValueError(f'there is no file "{pattern}". Give the path from the spec.')
    return files


@dataclass(frozen=True, eq=False)
class DataFiles:
    """The contents of a spec's `files`, by their paths from the spec's `folder`."""

    folder: Path
    contents: dict[str, bytes]

    @classmethod
    def read(cls, patterns: Iterable[Any], folder: Path) -> "DataFiles":
        """Read the files that these paths or patterns name. They must lie in `folder`."""
        paths = {path for pattern in patterns for path in _matching_files(pattern, folder)}
        if sum(path.stat().st_size for path in paths) > MAX_BYTES:
            raise ValueError(
                f"together they are over the limit of {MAX_BYTES >> 20} MiB. Open larger data by "
                "an absolute path on a disk that the workers share."
            )
        try:
            contents = {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}
        except OSError as error:
            raise ValueError(
                f"{error.filename}: {error.strerror}. Check its permissions."
            ) from None
        return cls(folder, contents)

    @functools.cached_property
    def hashes(self) -> dict[str, str]:
        """The SHA-256 of each file, in the order of the paths."""
        return {
            name: hashlib.sha256(data).hexdigest() for name, data in sorted(self.contents.items())
        }

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the same files as the same bytes, and leave out this machine's `local_copy`."""
        return {"folder": self.folder, "contents": dict(sorted(self.contents.items()))}

    @functools.cached_property
    def local_copy(self) -> Path:
        """A temporary folder with just these files. Processes with the same files share it."""
        home = Path(tempfile.gettempdir(), f"polarphase-files-{os.getuid()}")
        home.mkdir(mode=0o700, exist_ok=True)
        if home.lstat().st_uid != os.getuid():
            raise ValueError(f"{home} is another user's. Set TMPDIR to a folder of your own.")
        digest = hashlib.sha256(repr(self.hashes).encode()).hexdigest()
        copy = home / digest[:_FOLDER_NAME_LENGTH]
        for name, data in self.contents.items():
            path = copy / name
            if not (path.is_file() and path.read_bytes() == data):
                path.parent.mkdir(parents=True, exist_ok=True)
                # The file is moved into place whole, because another process may be reading it.
                with tempfile.NamedTemporaryFile(dir=home, delete=False) as file:
                    file.write(data)
                shutil.move(file.name, path)
        return copy
