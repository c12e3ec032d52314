"""The tagged elements of a .mat file of version 5 to 7, checked before SciPy is given them.

SciPy's compiled reader trusts the tags, so a damaged one can take the whole process down.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from typing import IO

_HEADER, _MATRIX, _COMPRESSED, _COMPLEX = 128, 14, 15, 0x800
_VALUES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
#: The elements of a real array of each class that holds no other: flags, shape, name and values.
_ELEMENTS = {4: 4, 5: 6} | dict.fromkeys(range(6, 16), 4)
_CONTAINERS = (1, 2, 3)  # Cell arrays, structures and objects.


def _order(file: IO[bytes]) -> str | None:
    file.seek(_HEADER - 4)
    return {b"\0\1IM": "<", b"\1\0MI": ">"}.get(file.read(4))


def _variables(file: IO[bytes], order: str) -> Iterator[tuple[int, int, int, bool]]:
    """Where each starts, its bytes as stored and as unpacked, and whether it is packed."""
    start = file.seek(_HEADER)
    while len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(f"{order}II", tag)
        if kind == _COMPRESSED:
            tag = zlib.decompressobj().decompress(file.read(min(size, 4096)), 8)
        yield start, size + 8, struct.unpack(f"{order}II", tag)[1] + 8, kind == _COMPRESSED
        start = file.seek(start + size + 8)


def unpacked_sizes(file: IO[bytes]) -> list[int]:
    """The bytes of each variable. Other versions give none."""
    return [size for _, _, size, _ in _variables(file, order)] if (order := _order(file)) else []


def _check(matrix: memoryview, order: str) -> None:
    kinds, at = [], 0
    while at + 8 <= len(matrix):
        kind, size = struct.unpack_from(f"{order}II", matrix, at)
        if kind >> 16:  # Up to four bytes are kept in the tag itself.
            kind, size = kind & 0xFFFF, 0
            if kind == _MATRIX:
                raise OSError("a tag is damaged")
        if kind == _MATRIX:
            _check(matrix[at + 8 : at + 8 + size], order)
        elif kind not in _VALUES or at + 8 + size > len(matrix):
            raise OSError("a tag is damaged, or the file is cut short")
        kinds.append(kind)
        at += 8 + -(-size // 8) * 8
    flags = struct.unpack_from(f"{order}I", matrix, 8)[0] if kinds else 0
    if due := _ELEMENTS.get(flags & 0xFF):
        due += bool(flags & _COMPLEX)
        if len(kinds) < due or _MATRIX in kinds:
            raise OSError("an array lacks its values")
    elif flags & 0xFF in _CONTAINERS:
        # SciPy makes room for every cell first. A structure with no fields has no elements.
        sides = struct.unpack_from(f"{order}I", matrix, 20)[0] // 4
        if math.prod(struct.unpack_from(f"{order}{sides}I", matrix, 24)) > len(kinds) + 2**16:
            raise OSError("a structure or cell array lacks its values")


def checked(file: IO[bytes], only: int | None = None) -> IO[bytes]:
    """The file unpacked, or `only` the variable at that place in it. Other versions as they are."""
    if not (order := _order(file)):
        return file
    variables, copy = list(_variables(file, order)), io.BytesIO()
    file.seek(0)
    copy.write(file.read(_HEADER))
    for start, stored, size, packed in variables if only is None else [variables[only]]:
        file.seek(start)
        data = memoryview(file.read(stored))
        if packed:
            unpacker = zlib.decompressobj()
            data = memoryview(unpacker.decompress(data[8:], size + 1))
            if not unpacker.eof:  # Only there is its checksum compared.
                raise OSError("a variable does not end where it says")
        _check(data[8:], order)
        copy.write(data)
    return copy
