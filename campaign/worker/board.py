"""Memory that a sandbox shares with its worker, so that its results outlive it."""

import mmap
import os
import struct
import tempfile

from campaign.worker.messages import COLUMNS, MAX_RUNS

# The runs finished, and the monotonic time at which the present solver began (0 outside one).
_HEAD = struct.Struct("qd")
_ROW = struct.Struct(f"{COLUMNS}d")
_SIZE = _HEAD.size + MAX_RUNS * _ROW.size


def anonymous_file(size: int = 0) -> int:
    if hasattr(os, "memfd_create"):
        descriptor = os.memfd_create("polarphase")
    else:
        descriptor, name = tempfile.mkstemp()
        os.unlink(name)  # noqa: PTH108
    os.ftruncate(descriptor, size)
    return descriptor


class Board:
    def __init__(self, descriptor: int | None = None) -> None:
        self.descriptor = anonymous_file(_SIZE) if descriptor is None else descriptor
        self._memory = mmap.mmap(self.descriptor, _SIZE)

    def mark(self, finished: int, began: float = 0.0) -> None:
        self._memory[: _HEAD.size] = _HEAD.pack(finished, began)

    def progress(self) -> tuple[int, float]:
        return _HEAD.unpack_from(self._memory)

    def finish(self, position: int, *row: float) -> None:
        _ROW.pack_into(self._memory, _HEAD.size + position * _ROW.size, *row)
        self.mark(position + 1)

    def rows(self) -> bytes:
        return self._memory[_HEAD.size : _HEAD.size + self.progress()[0] * _ROW.size]

    def close(self) -> None:
        self._memory.close()
        os.close(self.descriptor)
