"""Arrays from and to files, one format a module."""

from tasks.files.reading import SUFFIXES, read_array, split_name

__all__ = ["SUFFIXES", "read_array", "split_name"]
