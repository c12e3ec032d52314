"""Files that travel with a spec: arrays that are parts, and data that the user's code opens."""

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

MAX_BYTES = 1 << 28


@dataclass(frozen=True, eq=False)
class ArrayFile:
    """An edge list or a matrix. `hash` is of the values, however they were saved."""

    path: Path
    values: NDArray[Any]
    hash: str

    @classmethod
    def read(cls, kind: str, reference: Path) -> "ArrayFile":
        path, name = split_name(str(reference))
        values = read_array(path, name, integers=kind == "graph")
        if values.nbytes > MAX_BYTES:
            raise ValueError(f"it is over the limit of {MAX_BYTES >> 20} MiB for a part's file.")
        values = np.ascontiguousarray(values, np.complex128) + 0.0
        digest = hashlib.sha256(repr(values.shape).encode() + values.tobytes()).hexdigest()
        if kind == "graph" and not values.imag.any():
            values = np.atleast_2d(values.real)
        return cls(path, values, digest)


@dataclass(frozen=True, eq=False)
class DataFiles:
    """The contents of files, by their paths from the spec's `folder`."""

    folder: Path
    contents: dict[str, bytes]

    @classmethod
    def read(cls, patterns: Iterable[Any], folder: Path) -> "DataFiles":
        paths: set[Path] = set()
        for pattern in patterns:
            given = Path(os.path.normpath(str(pattern).strip().replace("\\", "/")))
            if given.is_absolute() and given.is_relative_to(folder):
                given = given.relative_to(folder)
            if given.is_absolute() or given.parts[:1] in ((), ("..",)):
                raise ValueError(
                    f'"{pattern}" is not inside the spec\'s folder. Move it there, or link to it.'
                )
            named = [folder / given] if (folder / given).exists() else folder.glob(str(given))
            found = {file for path in named for file in (path, *path.rglob("*")) if file.is_file()}
            if not found:
                raise ValueError(f'there is no file "{pattern}". Give the path from the spec.')
            paths |= found
        if sum(path.stat().st_size for path in paths) > MAX_BYTES:
            raise ValueError(
                f"together they are over the limit of {MAX_BYTES >> 20} MiB. Open larger data by "
                "an absolute path on a disk that the workers share."
            )
        try:
            return cls(folder, {p.relative_to(folder).as_posix(): p.read_bytes() for p in paths})
        except OSError as error:
            raise ValueError(f"{error.filename}: {error.strerror}. Let it be read.") from None

    @functools.cached_property
    def hashes(self) -> dict[str, str]:
        return {k: hashlib.sha256(data).hexdigest() for k, data in sorted(self.contents.items())}

    def __getstate__(self) -> dict[str, Any]:
        return {"folder": self.folder, "contents": dict(sorted(self.contents.items()))}

    @functools.cached_property
    def mirror(self) -> Path:
        """A folder on this machine with just these files. Processes that want the same share it."""
        home = Path(tempfile.gettempdir(), f"polarphase-files-{os.getuid()}")
        home.mkdir(mode=0o700, exist_ok=True)
        if home.lstat().st_uid != os.getuid():
            raise ValueError(f"{home} is another user's. Set TMPDIR to a folder of your own.")
        mirror = home / hashlib.sha256(repr(self.hashes).encode()).hexdigest()[:24]
        for name, data in self.contents.items():
            path = mirror / name
            if not (path.is_file() and path.read_bytes() == data):
                path.parent.mkdir(parents=True, exist_ok=True)
                with tempfile.NamedTemporaryFile(dir=home, delete=False) as file:
                    file.write(data)
                shutil.move(file.name, path)
        return mirror
