"""Files as other programs save them, written from their formats' descriptions."""

import contextlib
import io
import struct
import zlib

import h5py
import numpy as np
import pytest


def saved(tmp_path, content, name="signal.csv"):
    path = tmp_path / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def written(save, *arguments, **options):
    buffer = io.BytesIO()
    save(buffer, *arguments, **options)
    return buffer.getvalue()


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


@contextlib.contextmanager
def matlab73(path):
    with h5py.File(path, "w", userblock_size=512) as root:
        yield root
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(124) + b"\0\2IM")


def variable(group, name, array, kind="double", **attributes):
    """As MATLAB stores one: column by column, and complex numbers as records."""
    array = np.atleast_2d(array).T
    if array.dtype.kind == "c":
        array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
    group.create_dataset(name, data=array).attrs.update(MATLAB_class=np.bytes_(kind), **attributes)
    return group[name]


def deep_png(pixels, size=None):
    """A 16-bit PNG of two, three or four channels, with each row stored less the one above."""
    height, width, channels = pixels.shape
    rows = pixels.astype(">u2").reshape(height, -1).view(np.uint8)
    rows = rows - np.vstack([0 * rows[:1], rows[:-1]])
    head = struct.pack(
        ">2I5B", *(size or (width, height)), 16, {2: 4, 3: 2, 4: 6}[channels], 0, 0, 0
    )
    data = zlib.compress(b"".join(b"\2" + row.tobytes() for row in rows))
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
        for chunk in (b"IHDR" + head, b"IDAT" + data, b"IEND")
    )
