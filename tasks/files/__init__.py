"""Reads arrays from the files that labs use, and writes them. Start with `read_array`.

`reading` chooses a format by the file's suffix. Each format has a module of its own, and `contents`
holds what they share.
"""

from tasks.files.reading import SUFFIXES, read_array, split_name

__all__ = ["SUFFIXES", "read_array", "split_name"]
