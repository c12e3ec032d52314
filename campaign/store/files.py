"""An open store: reading and writing its chunks and attributes."""

import json
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from campaign.errors import InputError, RunError
from campaign.spec.names import COLUMN_OF, VARIABLES
from campaign.spec.parts import Entry
from campaign.store import chunks, disk, metadata
from campaign.store.chunks import Chunking, ChunkKey
from campaign.store.layout import Cells, Layout
from tasks.results import SOLVED, UNRECOVERABLE

FORMAT_VERSION = 1
#: Every store has these. One that lacks either has been rewritten by another program.
_ESSENTIAL_VARIABLES = ("status", "error")
#: How many chunks an open store keeps in memory, with all their variables. With more, a run reads
#: back fewer of the chunks that it is filling, but each full one takes about 4 MB.
_CACHED_CHUNKS = 24
#: Two results are the same if they differ by no more than rounding in a short, stable computation.
#: The absolute tolerance is for the error of an exact recovery, which is nothing but rounding.
_RELATIVE_TOLERANCE = 1e-6
_ABSOLUTE_TOLERANCE = 1e-8

#: Some variables by name, each shaped (cell, trial).
Tables = dict[str, NDArray[Any]]
#: For each of some trials: its cell, its trial number, and its row of values.
Results = tuple[Cells, Cells, NDArray[np.float64]]
#: For each of some trials in one chunk: its index in the flattened chunk, and its row of values.
_ChunkResults = tuple[Cells, NDArray[np.float64]]
T = TypeVar("T")


class DamagedChunkError(RunError):
    """A chunk cannot be read. `file` is its path inside the store."""

    def __init__(self, path: Path, file: str) -> None:
        super().__init__(
            f"{disk.shown(path)}: the chunk {file} is damaged or missing. "
            "Run the campaign again on this store to redo that chunk's trials."
        )
        self.file = file


def is_done(status: NDArray[Any]) -> NDArray[np.bool_]:
    """Where a trial has a result."""
    return (status == SOLVED) | (status == UNRECOVERABLE)


def equal_to_rounding(
    one: NDArray[Any], other: NDArray[Any], equal_nan: bool = False
) -> NDArray[np.bool_]:
    """Where two results are the same. Equal errors show that a trial reached the same estimate."""
    return np.isclose(one, other, _RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE, equal_nan=equal_nan)


def is_vacant(path: Path) -> bool:
    """Whether a store may be made here without replacing anything."""
    disk.wait_for_swap(path)
    try:
        return not path.exists() or (path.is_dir() and not any(path.iterdir()))
    except OSError as error:
        raise InputError(f"{disk.shown(path)}: {error.strerror}. Choose another path.") from None


def _read_root(path: Path) -> tuple[dict[str, Any], Layout]:
    """The content of a store's `zarr.json`, and its layout. Anything but a store is refused."""
    if is_vacant(path):
        raise InputError(f"{disk.shown(path)}: there is no store here. Check the path.")
    try:
        root = json.loads((path / "zarr.json").read_bytes())
        version = root["attributes"]["format_version"]
        if type(version) is int and version > FORMAT_VERSION:
            raise InputError(
                f"{disk.shown(path)}: this store has format {version}, newer than format "
                f"{FORMAT_VERSION}, which this polarphase knows. Upgrade polarphase."
            )
        if version == FORMAT_VERSION:
            return root, Layout.from_attributes(root["attributes"])
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{disk.shown(path)}: {error.strerror}. Check its permissions.") from None
    except (OSError, ValueError, KeyError, TypeError, IndexError):
        pass
    raise InputError(
        f"{disk.shown(path)}: this is not a campaign's store, or its zarr.json is damaged. It is "
        "left as it is. Choose another path."
    )


def _build_stamp(path: Path) -> tuple[int, int] | None:
    """A value that changes whenever the store is rebuilt. Only a rebuild writes this file."""
    try:
        stat = (path / "status" / "zarr.json").stat()
    except OSError:
        return None
    return stat.st_ino, stat.st_mtime_ns


class Store:
    """The store at `path`. Whoever writes to it must hold `disk.locked`.

    Messages about the disk name it as `shown_as`, which is for a store that is still being built.
    """

    def __init__(self, path: Path, shown_as: Path | None = None) -> None:
        self.path = path
        self._shown_as = shown_as or path
        self._build_stamp = _build_stamp(path)
        self._root, self.layout = _read_root(path)
        self.attributes: dict[str, Any] = self._root["attributes"]
        #: The Zarr metadata of each array.
        self.arrays = (self._root.get("consolidated_metadata") or {}).get("metadata", {})
        #: The names in `VARIABLES` that the store was written without. A variable that was lost by
        #: damage is not among them, because the root's metadata still lists it.
        self.missing_variables = tuple(
            name
            for name in VARIABLES
            if name not in (*_ESSENTIAL_VARIABLES, *self.arrays) and not (path / name).exists()
        )
        #: The variables and metrics that the store has.
        self.variables = tuple(
            name for name in self.layout.variables if name not in self.missing_variables
        )
        #: The shape of a chunk, or None if another program has rewritten the store.
        self.chunk_shape = metadata.own_chunk_shape(self.arrays, self.variables, self.layout)
        #: The chunks that are read as empty, because they are damaged.
        self.skipped: set[ChunkKey] = set()
        self._cache: OrderedDict[ChunkKey, Tables] = OrderedDict()

    @cached_property
    def chunking(self) -> Chunking:
        """Where each trial is in the chunks. Raises InputError if they are another program's."""
        if self.chunk_shape is None:
            raise InputError(
                f"{disk.shown(self.path)}: another program has rewritten this store, so it can "
                "only be loaded and reported on. Use the store that the campaign wrote."
            )
        return Chunking(
            cell_shape=self.layout.cell_shape,
            group_shape=self.chunk_shape[:-1],
            trials=self.layout.trials,
            width=self.chunk_shape[-1],
        )

    @property
    def was_rebuilt(self) -> bool:
        """Whether a run has rebuilt the store since it was opened, so that reads were unsafe."""
        return _build_stamp(self.path) != self._build_stamp

    def records(self, name: str) -> list[dict[str, Any]]:
        """The list in the attribute "failures" or "provenance"."""
        return json.loads(self.attributes.get(name, "[]"))

    def entry(
        self, kind: str, label: str, function: Any = None, allow_edits: bool = False
    ) -> Entry:
        """One of the store's parts, ready to run again. `Entry.from_record` has the details."""
        record = self.layout.parts[kind, label]
        return Entry.from_record(
            kind, label, record, self.path, function=function, allow_edits=allow_edits
        )

    def damaged_metadata(self) -> list[str]:
        """The files of metadata and coordinates that are missing or corrupt."""
        return metadata.damaged_files(self.path, self.arrays, self.variables, self.layout)

    def _read_file(self, variable: str, key: ChunkKey) -> NDArray[Any]:
        """One variable of a chunk, from the disk. Only `status` may have no file."""
        shape = self.chunking.table_shape
        if key in self.skipped or variable in self.missing_variables:
            return chunks.blank(variable, shape)
        file = f"{variable}/{self.chunking.filename(key)}"
        with disk.reporting(self._shown_as):
            try:
                return chunks.decode((self.path / file).read_bytes(), variable, shape)
            except FileNotFoundError:
                if variable == "status":
                    return chunks.blank(variable, shape)
            except (ValueError, RuntimeError):
                pass
        raise DamagedChunkError(self.path, file)

    def read(self, key: ChunkKey, variables: Iterable[str] | None = None) -> Tables:
        """A chunk's status and these variables, by default all. They are NaN unless it is done."""
        if variables is None:
            variables = self.layout.variables
        tables = self._cache.pop(key, None) or {"status": self._read_file("status", key)}
        unread = [name for name in variables if name not in tables]
        if unread:
            done = is_done(tables["status"])
            for name in unread:
                table = self._read_file(name, key) if done.any() else chunks.blank(name, done.shape)
                table[~done] = np.nan
                tables[name] = table
        self._cache[key] = tables
        if len(self._cache) > _CACHED_CHUNKS:
            self._cache.popitem(last=False)
        return tables

    def take(self, cells: Cells, trials: range, variables: Iterable[str] | None = None) -> Tables:
        """The status and these variables, by default all that it has, of these cells and trials.

        A cell of -1, and a trial beyond the store's last, read as not run.
        """
        names = ["status", *(self.variables if variables is None else variables)]
        taken = {name: chunks.blank(name, (len(cells), len(trials))) for name in names}
        present = np.flatnonzero(cells >= 0)
        groups, rows = self.chunking.locate(cells[present])
        width = self.chunking.width
        stop = min(trials.stop, self.layout.trials)
        for group, which in chunks.positions_by_value(groups):
            start = trials.start
            while start < stop:
                position, column = divmod(start, width)
                count = min(width - column, stop - start)
                in_chunk = slice(column, column + count)
                in_taken = slice(start - trials.start, start - trials.start + count)
                tables = self.read((group, position), names)
                for name, table in taken.items():
                    table[present[which], in_taken] = tables[name][rows[which], in_chunk]
                start += count
        return taken

    def put(self, batches: Iterable[Results], metrics: Sequence[str] = ()) -> None:
        """Store results. Each row has the `VARIABLES`, and then these metrics."""

        def updated_chunks() -> Iterator[tuple[ChunkKey, Tables]]:
            for key, results in results_by_chunk.items():
                tables = self.read(key)
                for indices, rows in results:
                    if metrics:
                        rows = self._reconcile_with_stored(tables, indices, rows, metrics)
                    for column, name in enumerate([*VARIABLES, *metrics]):
                        tables[name].ravel()[indices] = rows[:, column]
                yield key, tables

        results_by_chunk = self._sort_into_chunks(batches)
        self.write(updated_chunks())

    def _sort_into_chunks(self, batches: Iterable[Results]) -> dict[ChunkKey, list[_ChunkResults]]:
        """The results that belong in each chunk."""
        width, per_group = self.chunking.width, self.chunking.chunks_per_group
        by_chunk: dict[ChunkKey, list[_ChunkResults]] = defaultdict(list)
        # Batches are not joined first. One fits in the processor's cache, and mostly in one chunk.
        for cells, trials, values in batches:
            groups, rows = self.chunking.locate(cells)
            positions = trials // width
            columns = trials - positions * width
            indices = rows * width + columns
            chunk_numbers = groups * per_group + positions
            if len(chunk_numbers) and np.ptp(chunk_numbers) == 0:
                by_chunk[int(groups[0]), int(positions[0])].append((indices, values))
                continue
            for number, which in chunks.positions_by_value(chunk_numbers):
                by_chunk[divmod(number, per_group)].append((indices[which], values[which]))
        return by_chunk

    def _reconcile_with_stored(
        self, tables: Tables, indices: Cells, rows: NDArray[np.float64], metrics: Sequence[str]
    ) -> NDArray[np.float64]:
        """The rows to store at these flat indices, where trials may have been solved before.

        A trial that was solved again for its metrics keeps its stored values, if it reached the
        same estimate. Otherwise all its stored metrics are cleared in `tables`, so that no trial
        has values from two estimates.
        """
        rows = rows.copy()
        stored = {name: table.ravel()[indices] for name, table in tables.items()}
        new_error = rows[:, COLUMN_OF["error"]]
        is_same = is_done(stored["status"]) & equal_to_rounding(stored["error"], new_error)
        for column, name in enumerate([*VARIABLES, *metrics]):
            keep = is_same & ~chunks.is_unmeasured(stored[name]) if name in metrics else is_same
            rows[keep, column] = stored[name][keep]
        for name in self.layout.metrics:
            tables[name].ravel()[indices[~is_same]] = np.nan
        return rows

    def write(self, items: Iterable[tuple[ChunkKey, Tables]]) -> None:
        """Write whole chunks. Their status is written only when all their data is on the disk."""
        data_variables = [name for name in self.variables if name != "status"]
        statuses = {}
        with disk.reporting(self._shown_as):
            for key, tables in items:
                file = self.chunking.filename(key)
                for name in data_variables:
                    disk.write(self.path / name / file, chunks.encode(tables[name]))
                statuses[file] = chunks.encode(tables["status"])
            if not statuses:
                return
            for name in data_variables:
                disk.sync(self.path / name)
            for file, data in statuses.items():
                disk.write(self.path / "status" / file, data)
            disk.sync(self.path / "status")

    def clear_damage(self) -> None:
        """Mark the trials of the skipped chunks as not run, and remove any partial chunk."""
        self._cache.clear()
        self.write((key, self.read(key)) for key in self.skipped)
        with disk.reporting(self._shown_as):
            for partial in self.path.glob(f"*/c.*{disk.PARTIAL}"):
                disk.remove(partial)
        self.skipped.clear()

    def update(self, attributes: Mapping[str, Any]) -> None:
        """Set some of the store's attributes. Nothing is written if none of them changes."""
        if any(self.attributes.get(key) != value for key, value in attributes.items()):
            self.attributes.update(attributes)
            self.layout = Layout.from_attributes(self.attributes)
            with disk.reporting(self._shown_as):
                metadata.write_json(self.path, self._root)
                disk.sync(self.path)


def read_with_retry(path: Path, read: Callable[[Store], T]) -> T:
    """Call `read` on the store without its lock, and again if a run rebuilt the store meanwhile."""
    while True:
        disk.wait_for_swap(path)
        stamp = _build_stamp(path)
        try:
            result = read(Store(path))
        except (InputError, RunError):
            if _build_stamp(path) == stamp:
                raise
        else:
            if _build_stamp(path) == stamp:
                return result


def open_with_retry(path: Path) -> Store:
    """Open a store that a run may be rebuilding at this moment."""
    return read_with_retry(path, lambda store: store)
