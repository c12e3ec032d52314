"""How a store's arrays are cut into chunks, and the bytes of one chunk.

Chunks are plain Zarr (bytes, zstd, crc32c). They are written here and not through zarr-python,
which cannot sync a file to disk or order one write after another.
"""

import math
from collections.abc import Container, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import Zstd
from numpy.typing import NDArray

from campaign.store.layout import Cells, Layout
from tasks.results import INSTANCE_KEYS

CHUNK_VALUES = 65_536
#: A chunk's place among the chunks of cells, and along `trial`.
Key = tuple[int, int]
#: A NaN with other bits than a blank has: the metric was taken, and there is no value.
NO_VALUE = float(np.int64(0x7FF8_0000_0000_0001).view(np.float64))
_ZSTD = Zstd(level=1)


def dtype_of(name: str) -> np.dtype[Any]:
    return np.dtype("i1" if name == "status" else "<f8")


def blank(name: str, shape: tuple[int, ...]) -> NDArray[Any]:
    return np.full(shape, 0 if name == "status" else np.nan, dtype_of(name))


def is_unmeasured(values: NDArray[Any]) -> NDArray[np.bool_]:
    """Where a metric is still blank, as opposed to measured with NaN for an answer."""
    return values.view(np.int64) == np.float64(np.nan).view(np.int64)


def encode(values: NDArray[Any]) -> bytes:
    packed = bytes(_ZSTD.encode(values))
    return packed + google_crc32c.value(packed).to_bytes(4, "little")


def intact(data: bytes) -> bool:
    return len(data) > 4 and google_crc32c.value(data[:-4]).to_bytes(4, "little") == data[-4:]


def decode(data: bytes, name: str, shape: tuple[int, int]) -> NDArray[Any]:
    """Raises ValueError if the bytes are not a whole chunk of this shape."""
    if not intact(data):
        raise ValueError("wrong checksum")
    return np.frombuffer(_ZSTD.decode(data[:-4]), dtype_of(name)).reshape(shape).copy()


def chunk_shape(layout: Layout, earlier: Container[int] = ()) -> tuple[int, ...]:
    """Whole along the axes that share an instance, so that a batch lands in few chunks.

    Its size is none of the `earlier` ones, so a reader with older metadata cannot decode it.
    """
    sizes = dict(zip([*layout.axes, "trial"], layout.shape, strict=True))
    shared = [key for key in reversed(layout.axes) if key not in INSTANCE_KEYS]
    designs = [key for key in reversed(layout.axes) if key in INSTANCE_KEYS]
    chunk: dict[str, int] = {}
    for key in [*shared, "trial", *designs]:
        most = CHUNK_VALUES // min(layout.trials, 32) if key in shared else CHUNK_VALUES
        pieces = math.ceil(sizes[key] / max(most // math.prod(chunk.values()), 1))
        chunk[key] = math.ceil(sizes[key] / pieces)
    while math.prod(chunk.values()) in earlier:
        chunk["trial"] += 1
    return tuple(chunk[key] for key in sizes)


@dataclass(frozen=True)
class Chunking:
    """Sees a store as a table of cells by trials, and each chunk as a smaller such table."""

    shape: tuple[int, ...]
    chunk: tuple[int, ...]

    @cached_property
    def counts(self) -> tuple[int, ...]:
        return tuple(math.ceil(n / k) for n, k in zip(self.shape, self.chunk, strict=True))

    @property
    def table(self) -> tuple[int, int]:
        return math.prod(self.chunk[:-1]), self.chunk[-1]

    def keys(self) -> Iterator[Key]:
        for block in range(math.prod(self.counts[:-1])):
            yield from ((block, column) for column in range(self.counts[-1]))

    def filename(self, key: Key) -> str:
        return ".".join(map(str, ["c", *np.unravel_index(key[0], self.counts[:-1]), key[1]]))

    def locate(self, cells: Cells) -> tuple[Cells, Cells]:
        """Each cell's block of chunks, and its row in them."""
        if len(cells) > 64 and (span := np.ptp(cells) + 1) < len(cells) // 2:
            first = cells.min()  # Many trials of a few cells, as a batch brings.
            blocks, rows = self.locate(np.arange(first, first + span))
            return blocks[cells - first], rows[cells - first]
        index = np.unravel_index(cells, self.shape[:-1])
        outer, inner = zip(*map(np.divmod, index, self.chunk), strict=True)
        return (
            np.ravel_multi_index(outer, self.counts[:-1]),
            np.ravel_multi_index(inner, self.chunk[:-1]),
        )

    def contents(self, key: Key) -> tuple[Cells, Cells, range]:
        """The cells in a chunk, their rows, and its trials. A chunk at an edge has spare rows."""
        corner = np.multiply(np.unravel_index(key[0], self.counts[:-1]), self.chunk[:-1])
        extent = np.minimum(self.chunk[:-1], self.shape[:-1] - corner).tolist()
        index: Any = np.indices(extent).reshape(len(corner), -1)
        first = key[1] * self.chunk[-1]
        return (
            np.ravel_multi_index(tuple(index + corner[:, None]), self.shape[:-1]),
            np.ravel_multi_index(tuple(index), self.chunk[:-1]),
            range(first, min(first + self.chunk[-1], self.shape[-1])),
        )


def groups(labels: Cells) -> Iterator[tuple[int, Cells]]:
    """Each distinct label, with the positions that have it."""
    order = np.argsort(labels, kind="stable")
    for positions in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        if len(positions):
            yield int(labels[positions[0]]), positions
