"""Reads a stack that a camera saved as numbered files, one for each pattern."""

import fnmatch
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tasks.files.contents import UnreadableFile, require_memory_for_array
from tasks.files.reading import SUFFIXES, read_array

#: A message lists at most this many of the ways in which a folder's files are named.
_MAX_LISTED = 9


def is_series(path: Path) -> bool:
    """Whether this is a folder, or a pattern such as frames/shot_*.tif."""
    has_wildcard = any(character in path.name for character in "*?[")
    return path.is_dir() or (has_wildcard and not path.exists())


def numbered_files(path: Path) -> list[Path]:
    """The files of a folder or a pattern whose names differ only in numbers, in their order."""
    folder, pattern = (path, "*") if path.is_dir() else (path.parent, path.name)
    groups = _names_by_template(folder, pattern)
    if path.is_dir():  # A folder may also hold a single dark frame, or an earlier result.
        groups = {template: names for template, names in groups.items() if len(names) > 1}
    if not groups:
        raise ValueError(f"{path}: there are no numbered files here, such as shot_1.tif.")
    if len(groups) > 1:
        commonest = max(groups, key=lambda template: len(groups[template]))
        listing = ", ".join(list(groups)[:_MAX_LISTED])
        raise ValueError(
            f"{path}: the files are named in several ways: {listing}. Give a "
            f'pattern that matches one, in quotes, as in "{folder / commonest}".'
        )
    template, names = groups.popitem()
    numbers = _first_changing_numbers(names)
    # A later number must not break a tie, because it may be a fraction: 0.25 would follow 0.5.
    if len(set(numbers)) < len(names):
        raise ValueError(
            f"{path}: the first number that changes in {template} does not tell the files apart, "
            "so their order is not known. Number them 1, 2, 3 and so on."
        )
    return [folder / name for _, name in sorted(zip(numbers, names, strict=True))]


def _names_by_template(folder: Path, pattern: str) -> dict[str, list[str]]:
    """The readable files that match a pattern, grouped by their names with * for each number."""
    try:
        names = sorted(fnmatch.filter((file.name for file in folder.iterdir()), pattern))
    except OSError as error:
        raise ValueError(f"{folder}: {error.strerror}. Check the path.") from None
    groups: dict[str, list[str]] = {}
    for name in names:
        if name.lower().endswith(SUFFIXES) and not name.startswith("."):
            stem, _, suffix = name.rpartition(".")
            template = re.sub(r"\d+", "*", stem) + f".{suffix}"
            groups.setdefault(template, []).append(name)
    return groups


def _first_changing_numbers(names: list[str]) -> list[int]:
    """For each name, the first of its numbers that is not the same in all names, or else 0."""
    numbers_in_names = [[int(digits) for digits in re.findall(r"\d+", name)] for name in names]
    for numbers in zip(*numbers_in_names, strict=True):
        if len(set(numbers)) > 1:
            return list(numbers)
    return [0] * len(names)


def read_series(files: list[Path], name: str | None, *, gaps: bool = False) -> NDArray[Any]:
    """The array `name` of each file, stacked along a new first axis."""
    first = read_array(files[0], name, gaps=gaps).squeeze()
    try:
        require_memory_for_array((len(files), *first.shape))
    except UnreadableFile as error:
        raise ValueError(f"{files[0].parent}: {error}") from None
    arrays = [first]
    for file in files[1:]:
        array = read_array(file, name, gaps=gaps).squeeze()
        if array.shape != first.shape:
            raise ValueError(
                f"{file}: it has shape {array.shape}, but {files[0].name} has "
                f"{first.shape}. Give files of one shape."
            )
        arrays.append(array)
    return np.stack(arrays)
