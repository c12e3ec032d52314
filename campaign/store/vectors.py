"""The chunks of a metric whose values are vectors.

They are smaller than those of the other variables, in trials, and each holds whole vectors. A
vector's first entry says whether it has been measured, as the value of any other metric does. A
chunk is on the disk before the status of any of its trials is, so one that is missing was lost.
"""

from collections import OrderedDict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign.store import chunks, disk
from campaign.store.chunks import Chunking, ChunkKey, DamagedChunkError
from campaign.store.layout import Cells, Layout

#: How many chunks of one metric stay in memory. A run goes on filling the last few that it wrote.
_CACHED_CHUNKS = 8

Flags = NDArray[np.bool_]


def fitted(values: NDArray[Any], length: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Vectors along the last axis, padded with NaN to this length, in a type at least as wide."""
    if values.shape[-1] == length and values.dtype == dtype:
        return values
    padded = chunks.blank(dtype, (*values.shape[:-1], length))
    padded[..., : values.shape[-1]] = values
    return padded


class VectorArray:
    """One such metric of the store at `path`. Messages about the disk name it as `shown_as`."""

    def __init__(
        self, path: Path, shown_as: Path, layout: Layout, name: str, chunk_shape: tuple[int, ...]
    ) -> None:
        self._path = path
        self._shown_as = shown_as
        self.name = name
        self.shape = layout.vectors[name]
        self.chunking = Chunking.of(layout, chunk_shape)
        self._table_shape = (*self.chunking.table_shape, chunk_shape[-1])
        #: The chunks that are read as empty, because they are damaged.
        self.skipped: set[ChunkKey] = set()
        self._cache: OrderedDict[ChunkKey, NDArray[Any]] = OrderedDict()

    def _file(self, key: ChunkKey) -> str:
        """The path of a chunk's file inside the store."""
        return f"{self.name}/{self.chunking.filename(key)}.0"

    def keys_of(self, filenames: Iterable[str]) -> Iterator[ChunkKey]:
        """The keys of those of these files that have the name of one of this array's chunks."""
        counts = (*self.chunking.group_counts, self.chunking.chunks_per_group, 1)
        for filename in filenames:
            words = filename.split(".")[1:]
            if len(words) == len(counts) and all(map(str.isdecimal, words)):
                index = [int(word) for word in words]
                if np.less(index, counts).all():
                    *corner, position, _ = index
                    yield int(np.ravel_multi_index(corner, self.chunking.group_counts)), position

    def blank(self) -> NDArray[Any]:
        """A chunk that holds no vector, shaped (row, trial, entry)."""
        return chunks.blank(self.shape.dtype, self._table_shape)

    def _keep(self, key: ChunkKey, table: NDArray[Any]) -> None:
        """Put a chunk in the cache, as the last to go."""
        self._cache[key] = table
        self._cache.move_to_end(key)
        if len(self._cache) > _CACHED_CHUNKS:
            self._cache.popitem(last=False)

    def _read_if_there(self, key: ChunkKey) -> NDArray[Any] | None:
        """A chunk as it is on the disk, whatever its trials' status, or None if it has no file."""
        if key in self.skipped:
            return self.blank()
        table = self._cache.get(key)
        if table is None:
            with disk.reporting(self._shown_as):
                try:
                    data = (self._path / self._file(key)).read_bytes()
                except FileNotFoundError:
                    return None
            try:
                table = chunks.decode(data, self.shape.dtype, self._table_shape)
            except (ValueError, RuntimeError):
                raise DamagedChunkError(self._path, self._file(key)) from None
        self._keep(key, table)
        return table

    def read(self, key: ChunkKey, has_results: bool = True) -> NDArray[Any]:
        """A chunk, shaped (row, trial, entry). It must exist if any of its trials has a result."""
        table = self._read_if_there(key)
        if table is None and has_results:
            raise DamagedChunkError(self._path, self._file(key))
        return self.blank() if table is None else table

    def take(self, cells: Cells, trials: range, done: Flags) -> NDArray[Any]:
        """The vectors of these cells and trials, shaped (cell, trial, entry). NaN unless `done`."""
        length = self.shape.length
        taken = chunks.blank(self.shape.dtype, (*done.shape, length))
        kept = range(trials.start, min(trials.stop, self.shape.trials))
        for key, in_chunk, in_taken in self.chunking.overlaps(cells, kept):
            is_done = done[in_taken]
            if is_done.any():
                vectors = self.read(key)[in_chunk][..., :length]
                vectors[~is_done] = chunks.blank(self.shape.dtype, ())
                taken[in_taken] = vectors
        return taken

    def put(
        self,
        cells: Cells,
        trials: Cells,
        numbers: NDArray[np.float64],
        vectors: NDArray[np.object_],
        is_same: Flags,
    ) -> None:
        """Store the values of these trials. Each argument has an entry for each trial.

        A trial whose entry of `vectors` is None gets its number, as a vector of one entry. Where a
        trial `is_same`, it has reached its stored estimate again, and keeps any stored vector.
        """

        def updated_chunks() -> Iterator[tuple[ChunkKey, NDArray[Any]]]:
            kept = np.flatnonzero(trials < self.shape.trials)
            for key, which, places in self.chunking.split(cells[kept], trials[kept]):
                table = self.read(key, has_results=False)
                flat = table.reshape(-1, table.shape[-1])
                is_new = ~is_same[kept[which]] | chunks.is_unmeasured(flat[places, 0])
                new, places = kept[which][is_new], places[is_new]
                flat[places] = fitted(numbers[new, None], flat.shape[1], flat.dtype)
                for place, vector in zip(places.tolist(), vectors[new], strict=True):
                    if vector is not None:
                        flat[place, : len(vector)] = vector
                if len(new):
                    yield key, table

        self.write(updated_chunks())

    def write(self, items: Iterable[tuple[ChunkKey, NDArray[Any]]]) -> None:
        """Write whole chunks, and wait until they are on the disk."""
        with disk.reporting(self._shown_as):
            for key, table in items:
                disk.write(self._path / self._file(key), chunks.encode(table))
                self._keep(key, table)
            disk.sync(self._path / self.name)

    def clear_damage(self) -> None:
        """Write the skipped chunks afresh, so that their trials lack this metric."""
        self.write((key, self.blank()) for key in self.skipped)
        self.skipped.clear()
