"""An open store: reading and writing its chunks and attributes."""

import json
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from campaign.errors import InputError, RunError
from campaign.spec.names import COLUMN_OF, VARIABLES
from campaign.spec.parts import Entry
from campaign.store import chunks, disk, metadata
from campaign.store.chunks import Chunking, ChunkKey, DamagedChunkError
from campaign.store.layout import Cells, Layout
from campaign.store.vectors import VectorArray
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

#: Some variables by name, each shaped (cell, trial), or for a vector (cell, trial, entry).
Tables = dict[str, NDArray[Any]]
#: For each of some trials in one chunk: its index in the flattened chunk, and its row of values.
_ChunkResults = tuple[Cells, NDArray[np.float64]]
T = TypeVar("T")


class Results(NamedTuple):
    """Some trials and their values. Each array has an entry for each trial."""

    cells: Cells
    trials: Cells
    #: Each row has the `VARIABLES`, and then the run's metrics.
    rows: NDArray[np.float64]
    #: For each metric that gave any vector, the vectors. A trial that gave none has None.
    vectors: Mapping[str, NDArray[np.object_]] = MappingProxyType({})

    def select(self, which: Any) -> "Results":
        """The trials that this mask, slice or array of positions picks."""
        vectors = {name: each[which] for name, each in self.vectors.items()}
        return Results(self.cells[which], self.trials[which], self.rows[which], vectors)


def is_done(status: NDArray[Any]) -> NDArray[np.bool_]:
    """Where a trial has a result."""
    return (status == SOLVED) | (status == UNRECOVERABLE)


def equal_to_rounding(
    one: NDArray[Any], other: NDArray[Any], equal_nan: bool = False
) -> NDArray[np.bool_]:
    """Where two results are the same. Equal errors show that a trial reached the same estimate."""
    return np.isclose(one, other, _RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE, equal_nan=equal_nan)


def _has_same_estimate(
    tables: Tables, places: Cells, rows: NDArray[np.float64]
) -> NDArray[np.bool_]:
    """Where these rows have reached the estimate that is stored at these places of a chunk."""
    status, error = tables["status"].ravel()[places], tables["error"].ravel()[places]
    return is_done(status) & equal_to_rounding(error, rows[:, COLUMN_OF["error"]])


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
        self.reopen()

    def reopen(self) -> None:
        """Read the store's description afresh, as its writer must after it has rebuilt it."""
        path = self.path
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
        #: The shape of each variable's chunks, or None if another program has rewritten the store.
        self.chunk_shapes = metadata.own_chunk_shapes(self.arrays, self.variables, self.layout)
        #: The metrics whose values are vectors. The other variables share their chunks' keys.
        self.vectors = {
            name: VectorArray(path, self._shown_as, self.layout, name, shape)
            for name, shape in (self.chunk_shapes or {}).items()
            if name in self.layout.vectors
        }
        #: The chunks that are read as empty, because they are damaged.
        self.skipped: set[ChunkKey] = set()
        self._cache: OrderedDict[ChunkKey, Tables] = OrderedDict()
        self._chunking = self.chunk_shapes and Chunking.of(self.layout, self.chunk_shapes["status"])

    @property
    def chunking(self) -> Chunking:
        """Where each trial is in the chunks. Raises InputError if they are another program's."""
        if not self._chunking:
            raise InputError(
                f"{disk.shown(self.path)}: another program has rewritten this store, so it can "
                "only be loaded and reported on. Use the store that the campaign wrote."
            )
        return self._chunking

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

    def _blank(self, variable: str, shape: tuple[int, ...]) -> NDArray[Any]:
        """A table of a variable in which no trial has run."""
        return chunks.blank(self.layout.dtype_of(variable), shape)

    def _read_file(self, variable: str, key: ChunkKey) -> NDArray[Any]:
        """One variable of a chunk, from the disk. Only `status` may have no file."""
        shape = self.chunking.table_shape
        if key in self.skipped or variable in self.missing_variables:
            return self._blank(variable, shape)
        file = f"{variable}/{self.chunking.filename(key)}"
        with disk.reporting(self._shown_as):
            try:
                data = (self.path / file).read_bytes()
                return chunks.decode(data, self.layout.dtype_of(variable), shape)
            except FileNotFoundError:
                if variable == "status":
                    return self._blank(variable, shape)
            except (ValueError, RuntimeError):
                pass
        raise DamagedChunkError(self.path, file)

    def read(self, key: ChunkKey, variables: Iterable[str] | None = None) -> Tables:
        """A chunk's status and these variables, which are NaN unless a trial is done.

        By default they are all but the vectors, which have other chunks.
        """
        if variables is None:
            variables = self.layout.scalars
        tables = self._cache.pop(key, None) or {"status": self._read_file("status", key)}
        unread = [name for name in variables if name not in tables]
        if unread:
            done = is_done(tables["status"])
            for name in unread:
                table = self._read_file(name, key) if done.any() else self._blank(name, done.shape)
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
        scalars = [name for name in names if name not in self.vectors]
        taken = {name: self._blank(name, (len(cells), len(trials))) for name in scalars}
        for key, in_chunk, in_taken in self.chunking.overlaps(cells, trials):
            tables = self.read(key, scalars)
            for name, table in taken.items():
                table[in_taken] = tables[name][in_chunk]
        for name in names:
            if name in self.vectors:
                taken[name] = self.vectors[name].take(cells, trials, is_done(taken["status"]))
        return {name: taken[name] for name in names}

    def vector_keys(self, metric: str, folder: Path | None = None) -> list[ChunkKey]:
        """The chunks of a vector that have a trial with a result, or a file in this store's folder.

        With a `folder`, the names of the files are taken from the store that is there.
        """
        array = self.vectors[metric]
        keys = set(array.keys_of(file.name for file in (folder or self.path).glob(f"{metric}/c.*")))
        for key in self.chunking.all_keys(array.shape.trials):
            cells, rows, trials = self.chunking.contents(key)
            kept = min(len(trials), array.shape.trials - trials.start)
            which_cell, columns = is_done(self.read(key, ())["status"][rows, :kept]).nonzero()
            found = array.chunking.split(cells[which_cell], trials.start + columns)
            keys.update(vector_key for vector_key, _, _ in found)
        return sorted(keys)

    def put(
        self, batches: Sequence[Results], metrics: Sequence[str] = (), vector_trials: int = 0
    ) -> None:
        """Store results that have these metrics, with the vectors of the first `vector_trials`.

        The layout must have room for the vectors.
        """

        def updated_chunks() -> Iterator[tuple[ChunkKey, Tables]]:
            for key, results in results_by_chunk.items():
                tables = self.read(key)
                for places, rows in results:
                    if metrics:
                        rows = self._reconcile_with_stored(tables, places, rows, metrics)
                    for column, name in enumerate([*VARIABLES, *metrics]):
                        if name in tables:
                            tables[name].ravel()[places] = rows[:, column]
                yield key, tables

        if self.vectors:
            self._put_vectors(batches, metrics, vector_trials)
        results_by_chunk: dict[ChunkKey, list[_ChunkResults]] = defaultdict(list)
        # Batches are not joined first. One fits in the processor's cache, and mostly in one chunk.
        for batch in batches:
            for key, which, places in self.chunking.split(batch.cells, batch.trials):
                results_by_chunk[key].append((places, batch.rows[which]))
        self.write(updated_chunks())

    def _put_vectors(
        self, batches: Sequence[Results], metrics: Sequence[str], vector_trials: int
    ) -> None:
        """Write the vectors of these results, which must be on the disk before their status is.

        Where a trial has no value for one of the store's vectors, that is cleared, unless the trial
        has reached its stored estimate again. It may be left over from a run that was killed.
        """
        cells = np.concatenate([batch.cells for batch in batches])
        trials = np.concatenate([batch.trials for batch in batches])
        rows = np.concatenate([batch.rows for batch in batches])
        is_same = np.zeros(len(cells), bool)
        for key, which, places in self.chunking.split(cells, trials):
            is_same[which] = _has_same_estimate(self.read(key), places, rows[which])

        is_wanted = trials < vector_trials
        for name, array in self.vectors.items():
            numbers = np.full(len(cells), np.nan)
            if name in metrics:
                numbers[is_wanted] = rows[is_wanted, len(VARIABLES) + metrics.index(name)]
            vectors = np.concatenate(
                [batch.vectors.get(name, np.full(len(batch.cells), None)) for batch in batches]
            )
            vectors[~is_wanted] = None
            array.put(cells, trials, numbers, vectors, is_same)

    def _reconcile_with_stored(
        self, tables: Tables, places: Cells, rows: NDArray[np.float64], metrics: Sequence[str]
    ) -> NDArray[np.float64]:
        """The rows to store at these places of a chunk, where trials may have been solved before.

        A trial that was solved again for its metrics keeps its stored values, if it reached the
        same estimate. Otherwise all its stored metrics are cleared in `tables`, so that no trial
        has values from two estimates.
        """
        rows = rows.copy()
        is_same = _has_same_estimate(tables, places, rows)
        for column, name in enumerate([*VARIABLES, *metrics]):
            if name in tables:
                stored = tables[name].ravel()[places]
                keep = is_same & ~chunks.is_unmeasured(stored) if name in metrics else is_same
                rows[keep, column] = stored[keep]
        for name in self.layout.metrics.keys() & tables.keys():
            tables[name].ravel()[places[~is_same]] = np.nan
        return rows

    def write(self, items: Iterable[tuple[ChunkKey, Tables]]) -> None:
        """Write whole chunks of all but the vectors. Their status goes to the disk last."""
        data_variables = [name for name in self.variables if name not in ("status", *self.vectors)]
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
        for array in self.vectors.values():
            array.clear_damage()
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
