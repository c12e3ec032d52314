"""A stack that a camera left as numbered files."""

import fnmatch
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tasks.files.reading import SUFFIXES, read_array
from tasks.files.stored import Refusal, require_room


def is_series(path: Path) -> bool:
    """Whether this is a folder, or a pattern such as frames/shot_*.tif."""
    return path.is_dir() or (not path.exists() and bool(set("*?[") & set(path.name)))


def numbered_files(path: Path) -> list[Path]:
    """The files of a folder or a pattern whose names differ only in numbers, in their order."""
    folder, pattern = (path, "*") if path.is_dir() else (path.parent, path.name)
    try:
        names = sorted(fnmatch.filter((file.name for file in folder.iterdir()), pattern))
    except OSError as error:
        raise ValueError(f"{folder}: {error.strerror}. Check the path.") from None
    kinds: dict[str, list[str]] = {}
    for name in names:
        if name.lower().endswith(SUFFIXES) and not name.startswith("."):
            stem, _, suffix = name.rpartition(".")
            kinds.setdefault(re.sub(r"\d+", "*", stem) + f".{suffix}", []).append(name)
    if path.is_dir():  # It may hold a dark frame too, or an earlier result.
        kinds = {kind: found for kind, found in kinds.items() if len(found) > 1}
    if not kinds:
        raise ValueError(f"{path}: there are no numbered files here, such as shot_1.tif.")
    if len(kinds) > 1:
        commonest = max(kinds, key=lambda kind: len(kinds[kind]))
        raise ValueError(
            f"{path}: the files are named in several ways: {', '.join(list(kinds)[:9])}. Give a "
            f'pattern that matches one, in quotes, as in "{folder / commonest}".'
        )
    [(kind, names)] = kinds.items()
    numbers = np.array([list(map(int, re.findall(r"\d+", name))) for name in names], object)
    counter = next((column for column in numbers.T if len(set(column)) > 1), [0] * len(names))
    # Later numbers settle no tie, since they may be decimals: 0.25 would follow 0.5.
    if len(set(counter)) < len(names):
        raise ValueError(
            f"{path}: the first number that changes in {kind} does not tell the files apart, so "
            "their order is not known. Number them 1, 2, 3 and so on."
        )
    return [folder / name for _, name in sorted(zip(counter, names, strict=True))]


def read_series(files: list[Path], name: str | None, *, gaps: bool = False) -> NDArray[Any]:
    """The array of each file, along a new first axis."""
    arrays: list[NDArray[Any]] = []
    for file in files:
        arrays.append(read_array(file, name, gaps=gaps).squeeze())
        if arrays[-1].shape != arrays[0].shape:
            raise ValueError(
                f"{file}: it has shape {arrays[-1].shape}, but {files[0].name} has "
                f"{arrays[0].shape}. Give files of one shape."
            )
        if len(arrays) == 1:
            try:
                require_room((len(files), *arrays[0].shape))
            except Refusal as error:
                raise ValueError(f"{file.parent}: {error}") from None
    return np.stack(arrays)
