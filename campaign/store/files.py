"""An open store: reading and writing its chunks and attributes."""

import json
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from campaign.errors import InputError, RunError
from campaign.spec.names import VARIABLES
from campaign.store import chunks, disk, skeleton
from campaign.store.chunks import Chunking, Key
from campaign.store.layout import Cells, Layout
from tasks.results import SOLVED, UNRECOVERABLE

FORMAT_VERSION = 1
Tables = dict[str, NDArray[Any]]
#: Cells, trials, and a row of values for each pair.
Results = tuple[Cells, Cells, NDArray[np.float64]]
T = TypeVar("T")
_CACHED_CHUNKS = 24


class Damaged(RunError):
    def __init__(self, path: Path, file: str) -> None:
        super().__init__(
            f"{disk.shown(path)}: the chunk {file} is damaged or missing. "
            "Run the campaign again on this store to redo that chunk's trials."
        )
        self.file = file


def is_done(status: NDArray[Any]) -> NDArray[np.bool_]:
    return (status == SOLVED) | (status == UNRECOVERABLE)


def is_same(error: NDArray[Any], other: NDArray[Any]) -> NDArray[np.bool_]:
    """Whether two runs of a trial reached one estimate, so that a metric of either fits both."""
    return np.isclose(error, other, rtol=1e-6, atol=1e-8)


def is_vacant(path: Path) -> bool:
    """Whether a store may be made here without replacing anything."""
    disk.settle(path)
    try:
        return not path.exists() or (path.is_dir() and not any(path.iterdir()))
    except OSError as error:
        raise InputError(f"{disk.shown(path)}: {error.strerror}. Choose another path.") from None


def _root(path: Path) -> dict[str, Any]:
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
            Layout.from_attributes(root["attributes"])
            return root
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


class Store:
    """Chunks named in `skipped` read as empty. Writing needs the lock."""

    def __init__(self, path: Path, shown_as: Path | None = None) -> None:
        self._generation = _generation(path)
        self.path, self._shown_as, self._root = path, shown_as or path, _root(path)
        self.attributes: dict[str, Any] = self._root["attributes"]
        self.layout = Layout.from_attributes(self.attributes)
        self.arrays = (self._root.get("consolidated_metadata") or {}).get("metadata", {})
        self.chunk = skeleton.native_chunks(self.arrays, self.layout)
        self.skipped: set[Key] = set()
        self._cache: OrderedDict[Key, Tables] = OrderedDict()

    @cached_property
    def chunking(self) -> Chunking:
        if self.chunk is None:
            raise InputError(
                f"{disk.shown(self.path)}: another program has rewritten this store, so it can "
                "only be loaded and reported on. Use the store that the campaign wrote."
            )
        return Chunking(self.layout.shape, self.chunk)

    @property
    def replaced(self) -> bool:
        """Whether a run has rebuilt the store since it was opened, which voids what was read."""
        return _generation(self.path) != self._generation

    def records(self, name: str) -> list[dict[str, Any]]:
        return json.loads(self.attributes.get(name, "[]"))

    def _read(self, name: str, key: Key) -> NDArray[Any]:
        chunking = self.chunking
        file = f"{name}/{chunking.filename(key)}"
        with disk.reporting(self._shown_as):
            try:
                return chunks.decode((self.path / file).read_bytes(), name, chunking.table)
            except FileNotFoundError:
                if name == "status":
                    return chunks.blank(name, chunking.table)
            except (ValueError, RuntimeError):
                pass
        raise Damaged(self.path, file)

    def read(self, key: Key, names: Iterable[str] | None = None) -> Tables:
        """A chunk's status, and these variables wherever the status vouches for them."""
        shape, names = self.chunking.table, self.layout.variables if names is None else names
        tables = self._cache.pop(key, None) or {
            "status": chunks.blank("status", shape)
            if key in self.skipped
            else self._read("status", key)
        }
        if wanted := [name for name in names if name not in tables]:
            done = is_done(tables["status"])
            for name in wanted:
                found = self._read(name, key) if done.any() else chunks.blank(name, shape)
                found[~done] = np.nan
                tables[name] = found
        self._cache[key] = tables
        if len(self._cache) > _CACHED_CHUNKS:
            self._cache.popitem(last=False)
        return tables

    def take(self, cells: Cells, trials: range, names: Iterable[str] | None = None) -> Tables:
        """Tables of these cells by these trials. A cell of -1 or a trial too far is not run."""
        names = list(self.layout.variables if names is None else names)
        width = self.chunking.chunk[-1]
        found = {name: chunks.blank(name, (len(cells), len(trials))) for name in ["status", *names]}
        present = np.flatnonzero(cells >= 0)
        blocks, rows = self.chunking.locate(cells[present])
        stop = min(trials.stop, self.layout.trials)
        for block, which in chunks.groups(blocks):
            for first in range(trials.start // width * width, stop, width):
                low, high = max(first, trials.start), min(first + width, stop)
                if low < high:
                    tables = self.read((block, first // width), names)
                    for name, table in found.items():
                        part = tables[name][rows[which], low - first : high - first]
                        table[present[which], low - trials.start : high - trials.start] = part
        return found

    def put(self, batches: Iterable[Results], metrics: Sequence[str] = ()) -> None:
        """Store results, whose rows are of `VARIABLES` and then of these metrics."""
        chunking, pending = self.chunking, defaultdict(list)
        width, count = chunking.chunk[-1], chunking.counts[-1]
        # A batch at a time, which stays in the processor's cache and mostly lands in one chunk.
        for cells, trials, results in batches:
            blocks, rows = chunking.locate(cells)
            columns = trials // width
            labels, places = blocks * count + columns, (rows - columns) * width + trials
            if len(labels) and not np.ptp(labels):
                pending[int(labels[0])].append((places, results))
                continue
            for label, which in chunks.groups(labels):
                pending[label].append((places[which], results[which]))

        def updated() -> Iterable[tuple[Key, Tables]]:
            for label, parts in pending.items():
                tables = self.read(key := divmod(label, count))
                for places, results in parts:
                    if metrics:
                        self._make_way(tables, places, results := results.copy(), metrics)
                    for k, name in enumerate([*VARIABLES, *metrics]):
                        tables[name].ravel()[places] = results[:, k]
                yield key, tables

        self.write(updated())

    def _make_way(
        self, tables: Tables, places: Cells, new: NDArray[np.float64], metrics: Sequence[str]
    ) -> None:
        """A trial that was run again for its metrics keeps its result, if it came out the same.

        If it did not, the old result goes whole, so that no row mixes two estimates.
        """
        old = {name: table.ravel()[places] for name, table in tables.items()}
        same = is_done(old["status"]) & is_same(old["error"], new[:, 1])
        for k, name in enumerate([*VARIABLES, *metrics]):
            keep = same & ~chunks.is_unmeasured(old[name]) if name in metrics else same
            new[keep, k] = old[name][keep]
        for name in self.layout.metrics:
            tables[name].ravel()[places[~same]] = np.nan

    def write(self, items: Iterable[tuple[Key, Tables]]) -> None:
        """Write whole chunks: all their data, safely on disk, and only then their status."""
        statuses = {}
        with disk.reporting(self._shown_as):
            for key, tables in items:
                file = self.chunking.filename(key)
                for name in self.layout.variables[1:]:
                    disk.write(self.path / name / file, chunks.encode(tables[name]))
                statuses[file] = chunks.encode(tables["status"])
            for name in self.layout.variables[1:]:
                disk.sync(self.path / name)
            for file, data in statuses.items():
                disk.write(self.path / "status" / file, data)
            disk.sync(self.path / "status")

    def forget_skipped(self) -> None:
        """Mark the skipped chunks' trials as not run, and clear what a killed write left."""
        self._cache.clear()
        if self.skipped:
            self.write((key, self.read(key)) for key in self.skipped)
        with disk.reporting(self._shown_as):
            for partial in self.path.glob(f"*/c.*{disk.PARTIAL}"):
                disk.remove(partial)
        self.skipped.clear()

    def update(self, attributes: Mapping[str, Any]) -> None:
        if any(self.attributes.get(key) != value for key, value in attributes.items()):
            self.attributes.update(attributes)
            self.layout = Layout.from_attributes(self.attributes)
            with disk.reporting(self._shown_as):
                disk.write(self.path / "zarr.json", json.dumps(self._root, indent=2).encode())
                disk.sync(self.path)


def _generation(path: Path) -> tuple[int, int] | None:
    try:
        found = (path / "status" / "zarr.json").stat()
    except OSError:
        return None
    return found.st_ino, found.st_mtime_ns


def steadily(path: Path, read: Callable[[Store], T]) -> T:
    """Read without the lock, and start again if a run regrew the store meanwhile."""
    while True:
        disk.settle(path)
        before = _generation(path)
        try:
            found = read(Store(path))
        except (InputError, RunError):
            if _generation(path) == before:
                raise
        else:
            if _generation(path) == before:
                return found
