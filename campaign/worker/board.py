"""Memory that a sandbox shares with its worker, so that its results outlive it."""

import math
import mmap
import os
import struct
import tempfile

from campaign.spec.checks import MAX_METRICS
from campaign.worker.messages import COLUMNS, MAX_RUNS

# The runs finished, and the monotonic time at which the present solver began (0 outside one).
_HEAD = struct.Struct("qd")
# Then comes the number of metrics in a row, and then the rows.
_METRICS = struct.Struct("q")
_START = _HEAD.size + _METRICS.size
_SIZE = _START + MAX_RUNS * 8 * (COLUMNS + MAX_METRICS)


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

    def widen(self, metrics: int) -> None:
        _METRICS.pack_into(self._memory, _HEAD.size, metrics)

    def _width(self) -> int:
        return COLUMNS + _METRICS.unpack_from(self._memory, _HEAD.size)[0]

    def finish(self, position: int, *row: float) -> None:
        """Metrics that are left out are blank."""
        width = self._width()
        row += (math.nan,) * (width - len(row))
        struct.pack_into(f"{width}d", self._memory, _START + position * 8 * width, *row)
        self.mark(position + 1)

    def rows(self) -> bytes:
        return self._memory[_START : _START + self.progress()[0] * 8 * self._width()]

    def close(self) -> None:
        self._memory.close()
        os.close(self.descriptor)
