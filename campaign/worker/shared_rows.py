"""Memory that a sandbox shares with its worker, so that finished trials survive a crash."""

import mmap
import os
import struct
import tempfile
from collections.abc import Sequence

from campaign.spec.checks import MAX_METRICS
from campaign.worker.messages import COLUMNS, MAX_BATCH_TRIALS

# The memory holds the progress, then the number of metrics in a row, and then the rows.
_PROGRESS = struct.Struct("qd")
_METRIC_COUNT = struct.Struct("q")
_ROWS_OFFSET = _PROGRESS.size + _METRIC_COUNT.size
_FLOAT_BYTES = struct.calcsize("d")
_SIZE = _ROWS_OFFSET + MAX_BATCH_TRIALS * (len(COLUMNS) + MAX_METRICS) * _FLOAT_BYTES


def anonymous_file(size: int = 0) -> int:
    """The descriptor of a new file that has no name, and so cannot be left behind."""
    if hasattr(os, "memfd_create"):
        descriptor = os.memfd_create("polarphase")
    else:
        descriptor, name = tempfile.mkstemp()
        os.unlink(name)  # noqa: PTH108
    os.ftruncate(descriptor, size)
    return descriptor


class SharedRows:
    """The rows of the current batch. The worker creates it, and the sandbox opens `descriptor`."""

    def __init__(self, descriptor: int | None = None) -> None:
        self.descriptor = anonymous_file(_SIZE) if descriptor is None else descriptor
        self._memory = mmap.mmap(self.descriptor, _SIZE)

    def set_progress(self, finished: int, timed_since: float = 0.0) -> None:
        """Record how many trials are finished, and the monotonic time from which the next is timed.

        `timed_since` is 0 while nothing is running that the spec's timeout applies to.
        """
        self._memory[: _PROGRESS.size] = _PROGRESS.pack(finished, timed_since)

    def progress(self) -> tuple[int, float]:
        """The two values that `set_progress` was last given."""
        return _PROGRESS.unpack_from(self._memory)

    @property
    def finished(self) -> int:
        """How many trials of the batch have their row."""
        return self.progress()[0]

    @property
    def metric_count(self) -> int:
        """How many metrics follow `COLUMNS` in each row."""
        return _METRIC_COUNT.unpack_from(self._memory, _PROGRESS.size)[0]

    @metric_count.setter
    def metric_count(self, count: int) -> None:
        _METRIC_COUNT.pack_into(self._memory, _PROGRESS.size, count)

    def write(self, position: int, row: Sequence[float]) -> None:
        """Write the row of the trial at this position, and only then count it as finished."""
        offset = _ROWS_OFFSET + position * len(row) * _FLOAT_BYTES
        struct.pack_into(f"{len(row)}d", self._memory, offset, *row)
        self.set_progress(position + 1)

    def read(self) -> bytes:
        """The rows of the finished trials."""
        row_bytes = (len(COLUMNS) + self.metric_count) * _FLOAT_BYTES
        return self._memory[_ROWS_OFFSET : _ROWS_OFFSET + self.finished * row_bytes]

    def close(self) -> None:
        """Free the memory."""
        self._memory.close()
        os.close(self.descriptor)
