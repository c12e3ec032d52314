"""The archives that releases wrote. None is ever remade."""

import zipfile
from pathlib import Path


def unpack(commit):
    """Put a release's spec, its files and its store in the current folder."""
    with zipfile.ZipFile(Path(__file__).with_name(f"{commit}.zip")) as archive:
        archive.extractall()
