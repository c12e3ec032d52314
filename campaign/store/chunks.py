"""How a store's arrays are cut into chunks, and the bytes of one chunk.

Chunks are plain Zarr (bytes, zstd, crc32c). They are written here and not through zarr-python,
which cannot sync a file to disk or order one write after another.
"""

import math
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import Zstd
from numpy.typing import NDArray

from campaign.errors import RunError
from campaign.store import disk
from campaign.store.layout import Cells, Layout
from tasks.results import INSTANCE_KEYS, NOT_RUN

#: The most values in a chunk. Larger chunks make fewer files, but each write of a few results
#: rewrites a whole chunk, and a damaged chunk loses all its trials.
CHUNK_VALUES = 65_536
#: The bytes in a chunk of vectors, unless one vector is longer. It weighs the same two costs.
VECTOR_CHUNK_BYTES = 1 << 20
#: A chunk has room for at least this many trials of each cell, however many variants there are, so
#: that one cell's trials are not spread over too many files.
_FEWEST_TRIALS = 32
#: The quickest level of zstd. Most values are random floats, which no level compresses much.
ZSTD_LEVEL = 1
#: `Chunking.locate` looks for repeated cells only among more cells than this. For fewer, the search
#: would cost more than it saves.
_FEW_CELLS = 64
#: The value of a metric that was computed and is NaN. It differs in its lowest bit from the fill
#: value, which marks a metric that is still to be computed.
NO_VALUE = float(np.int64(0x7FF8_0000_0000_0001).view(np.float64))

#: A chunk's group of cells, and its position along `trial`.
ChunkKey = tuple[int, int]
#: Some rows and columns of a table that is shaped (cell, trial).
Window = tuple[Cells, slice]

_CHECKSUM_BYTES = 4
_ZSTD = Zstd(level=ZSTD_LEVEL)


class DamagedChunkError(RunError):
    """A chunk cannot be read. `file` is its path inside the store."""

    def __init__(self, path: Path, file: str) -> None:
        super().__init__(
            f"{disk.shown(path)}: the chunk {file} is damaged or missing. "
            "Run the campaign again on this store to redo that chunk's trials."
        )
        self.file = file


def blank(dtype: np.dtype[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    """An array of the fill value of this type, which stands for trials that have not run."""
    fill_values = {"i": NOT_RUN, "f": np.nan, "c": complex(np.nan, np.nan)}
    return np.full(shape, fill_values[dtype.kind], dtype)


def is_unmeasured(values: NDArray[Any]) -> NDArray[np.bool_]:
    """Where a metric still has the fill value. It is False where the metric has `NO_VALUE`."""
    return values.real.view(np.int64) == np.float64(np.nan).view(np.int64)


def _checksum(data: bytes) -> bytes:
    """The CRC32C of some bytes, as Zarr appends it."""
    return google_crc32c.value(data).to_bytes(_CHECKSUM_BYTES, "little")


def encode(values: NDArray[Any] | bytes) -> bytes:
    """The content of the file for a chunk with these values."""
    compressed = bytes(_ZSTD.encode(values))
    return compressed + _checksum(compressed)


def is_intact(data: bytes) -> bool:
    """Whether the content of a chunk's file has the right checksum."""
    compressed, checksum = data[:-_CHECKSUM_BYTES], data[-_CHECKSUM_BYTES:]
    return len(compressed) > 0 and _checksum(compressed) == checksum


def decode(data: bytes, dtype: np.dtype[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    """The values in a chunk's file. Raises ValueError unless it is a whole chunk of this shape."""
    if not is_intact(data):
        raise ValueError("wrong checksum")
    raw = _ZSTD.decode(data[:-_CHECKSUM_BYTES])
    return np.frombuffer(raw, dtype).reshape(shape).copy()


def _extents(layout: Layout, trials: int, most_trials: int) -> dict[str, int]:
    """A chunk's length along each dimension of `status`, for a store with so many `trials` a cell.

    A chunk is filled first along the axes that share an instance, then along `trial`, and then
    along the rest, so that a batch lands in few chunks. It has at most `most_trials` in all.
    """
    sizes = layout.sizes | {"trial": trials}
    variant_keys = [key for key in reversed(layout.axes) if key not in INSTANCE_KEYS]
    instance_keys = [key for key in reversed(layout.axes) if key in INSTANCE_KEYS]
    most_variants = most_trials // min(trials, _FEWEST_TRIALS)
    extents: dict[str, int] = {}
    for key in [*variant_keys, "trial", *instance_keys]:
        most = most_variants if key in variant_keys else most_trials
        room = max(most // math.prod(extents.values()), 1)
        chunk_count = math.ceil(sizes[key] / room)
        extents[key] = math.ceil(sizes[key] / chunk_count)
    return {key: extents[key] for key in sizes}


def float_count(shape: Iterable[int], dtype: np.dtype[Any]) -> int:
    """The size of a chunk, in which a complex number counts twice."""
    return math.prod(shape) * (2 if dtype.kind == "c" else 1)


def chunk_shapes(layout: Layout, earlier_sizes: Container[int] = ()) -> dict[str, tuple[int, ...]]:
    """Choose the shape of each variable's chunks in a new store. All but vectors have the same.

    No chunk's size is among the `earlier_sizes`, so that a reader with older metadata fails to
    decode it. A chunk holds whole vectors.
    """
    extents = _extents(layout, layout.trials, CHUNK_VALUES)
    while math.prod(extents.values()) in earlier_sizes:
        extents["trial"] += 1
    shapes = dict.fromkeys(layout.variables, tuple(extents.values()))
    for name, vector in layout.vectors.items():
        most_trials = VECTOR_CHUNK_BYTES // (vector.length * vector.dtype.itemsize)
        shape = [*_extents(layout, vector.trials, most_trials).values(), vector.length]
        while float_count(shape, vector.dtype) in earlier_sizes:
            shape[-1] += 1
        shapes[name] = tuple(shape)
    return shapes


@dataclass(frozen=True)
class Chunking:
    """Treats a store as a table of cells by trials, and each chunk as a smaller such table.

    The cells that share their chunks are a *group*. Groups are numbered in C order, and a cell has
    the same *row* in each chunk of its group.
    """

    #: The size of the store along each dimension but `trial`, and the size of a chunk.
    cell_shape: tuple[int, ...]
    group_shape: tuple[int, ...]
    #: The same two sizes along `trial`.
    trials: int
    width: int

    @classmethod
    def of(cls, layout: Layout, chunk_shape: tuple[int, ...]) -> "Chunking":
        """The chunking of a variable whose chunks have this shape."""
        *group_shape, width = chunk_shape[: len(layout.shape)]
        return cls(layout.cell_shape, tuple(group_shape), layout.trials, width)

    @cached_property
    def group_counts(self) -> tuple[int, ...]:
        """The count of chunks along each dimension but `trial`."""
        pairs = zip(self.cell_shape, self.group_shape, strict=True)
        return tuple(math.ceil(size / extent) for size, extent in pairs)

    @property
    def chunks_per_group(self) -> int:
        """The count of chunks along `trial`."""
        return math.ceil(self.trials / self.width)

    @property
    def table_shape(self) -> tuple[int, int]:
        """A chunk's counts of rows and of trials."""
        return math.prod(self.group_shape), self.width

    def all_keys(self, trials: int | None = None) -> Iterator[ChunkKey]:
        """The key of every chunk, written or not, or of those that hold the first `trials`."""
        positions = math.ceil((self.trials if trials is None else trials) / self.width)
        return product(range(math.prod(self.group_counts)), range(positions))

    def filename(self, key: ChunkKey) -> str:
        """The name of a chunk's file in the folder of each variable."""
        group, position = key
        return ".".join(map(str, ["c", *np.unravel_index(group, self.group_counts), position]))

    def locate(self, cells: Cells) -> tuple[Cells, Cells]:
        """The group of each cell, and its row."""
        if len(cells) > _FEW_CELLS:
            first, last = cells.min(), cells.max()
            if last - first + 1 < len(cells) // 2:
                # A batch brings many trials of a few cells, so it is quicker to locate each once.
                groups, rows = self.locate(np.arange(first, last + 1))
                return groups[cells - first], rows[cells - first]
        group_index, row_index = [], []
        index = np.unravel_index(cells, self.cell_shape)
        for along_axis, extent in zip(index, self.group_shape, strict=True):
            quotient, remainder = np.divmod(along_axis, extent)
            group_index.append(quotient)
            row_index.append(remainder)
        groups = np.ravel_multi_index(group_index, self.group_counts)
        rows = np.ravel_multi_index(row_index, self.group_shape)
        return groups, rows

    def split(self, cells: Cells, trials: Cells) -> Iterator[tuple[ChunkKey, Cells | slice, Cells]]:
        """Each chunk that holds any of these trials, which they are, and their places in it.

        A place is an index into the chunk's flattened table.
        """
        groups, rows = self.locate(cells)
        positions = trials // self.width
        places = rows * self.width + (trials - positions * self.width)
        chunk_numbers = groups * self.chunks_per_group + positions
        if len(chunk_numbers) and np.ptp(chunk_numbers) == 0:  # As for most batches.
            yield (int(groups[0]), int(positions[0])), slice(None), places
            return
        for number, which in positions_by_value(chunk_numbers):
            yield divmod(number, self.chunks_per_group), which, places[which]

    def overlaps(self, cells: Cells, trials: range) -> Iterator[tuple[ChunkKey, Window, Window]]:
        """Each chunk that overlaps a table of these cells by these trials, and where it does.

        The first window is into the chunk, and the second into the table. A cell of -1, and a
        trial beyond the store's last, are in no chunk.
        """
        present = np.flatnonzero(cells >= 0)
        groups, rows = self.locate(cells[present])
        stop = min(trials.stop, self.trials)
        for group, which in positions_by_value(groups):
            start = trials.start
            while start < stop:
                position, column = divmod(start, self.width)
                count = min(self.width - column, stop - start)
                offset = start - trials.start
                in_chunk = rows[which], slice(column, column + count)
                in_table = present[which], slice(offset, offset + count)
                yield (group, position), in_chunk, in_table
                start += count

    def contents(self, key: ChunkKey) -> tuple[Cells, Cells, range]:
        """The cells in a chunk, their rows, and its trials. A chunk at an edge has unused rows."""
        group, position = key
        corner = np.multiply(np.unravel_index(group, self.group_counts), self.group_shape)
        extents = np.minimum(self.group_shape, self.cell_shape - corner).tolist()
        index_in_chunk: Any = np.indices(extents).reshape(len(corner), -1)
        cells = np.ravel_multi_index(tuple(index_in_chunk + corner[:, None]), self.cell_shape)
        rows = np.ravel_multi_index(tuple(index_in_chunk), self.group_shape)
        first_trial = position * self.width
        return cells, rows, range(first_trial, min(first_trial + self.width, self.trials))


def positions_by_value(values: Cells) -> Iterator[tuple[int, Cells]]:
    """Each distinct value of an array, with the positions that have it."""
    order = np.argsort(values, kind="stable")
    starts = np.flatnonzero(np.diff(values[order])) + 1
    for positions in np.split(order, starts):
        if len(positions):
            yield int(values[positions[0]]), positions
