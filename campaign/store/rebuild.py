"""Building a store from others. Creating, extending, redoing and merging are all this."""

import json
import math
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from campaign.errors import InputError
from campaign.spec.names import place
from campaign.store import disk, skeleton
from campaign.store.agreement import differences
from campaign.store.chunks import Key, blank, is_unmeasured
from campaign.store.files import FORMAT_VERSION, Store, Tables, is_done, is_same, is_vacant
from campaign.store.layout import Cells, Layout
from campaign.store.records import Name, revisions
from tasks.results import FAILED


@dataclass(frozen=True)
class Source:
    """A store to copy from, less the results of the parts in `dropped`."""

    store: Store
    dropped: frozenset[Name] = frozenset()

    def cells(self, layout: Layout, cells: Cells) -> Cells:
        """Which of this store's cells fill these of another layout; -1 where none does."""
        metrics = [name for name in self.dropped if name[0] == "metric"]
        found = self.store.layout.without(metrics).find(layout, cells)
        for kind, label in self.dropped:
            if kind in layout.axes:
                index = np.unravel_index(cells, layout.cell_shape)[list(layout.axes).index(kind)]
                found[index == layout.axes[kind].index(label)] = -1
            elif kind != "metric":
                found[:] = -1
        return found

    def take(self, layout: Layout, cells: Cells, trials: range) -> Tables:
        held = [n for n in self.store.layout.variables[1:] if ("metric", n) not in self.dropped]
        found = self.store.take(self.cells(layout, cells), trials, held)
        shape = found["status"].shape
        return {
            name: found[name] if name in found else blank(name, shape) for name in layout.variables
        }


def _gather(sources: Sequence[Source], layout: Layout, cells: Cells, trials: range) -> Tables:
    kept = sources[0].take(layout, cells, trials)
    # Two revisions of a solver differ by design, and the first store's result is kept.
    single = np.array([len(revisions(record)) == 1 for record in layout.solvers.values()])
    alike = single[cells % len(single)]
    owner = np.zeros(kept["status"].shape, int)
    for k, source in enumerate(sources[1:], 1):
        new = source.take(layout, cells, trials)
        had, has = is_done(kept["status"]), is_done(new["status"])
        for name, differ in differences(kept, new):
            for row, column in np.argwhere(differ & had & has & alike[:, None])[:1]:
                at = " ".join(place(layout.at(cells[row], trials[column])))
                first = sources[owner[row, column]].store
                raise InputError(
                    f"the stores disagree at {at}: {name} is {kept[name][row, column]:.9g} in "
                    f"{disk.shown(first.path)}, but {new[name][row, column]:.9g} in "
                    f"{disk.shown(source.store.path)}. Nothing was merged. `campaign replay` shows "
                    "which is right, and `campaign run --redo` recomputes the other."
                )
        better = ~had & (has | (new["status"] == FAILED))
        owner[better] = k
        same = had & has & is_same(kept["error"], new["error"])
        for name in layout.variables:
            fill = better | (same & is_unmeasured(kept[name])) if name in layout.metrics else better
            kept[name][fill] = new[name][fill]
    return kept


def _copied(
    target: Store, sources: Sequence[Source], names: set[str]
) -> Iterator[tuple[Key, Tables]]:
    """The chunks that have results, and any that are among `names`."""
    for key in target.chunking.keys() if sources else ():
        cells, rows, trials = target.chunking.contents(key)
        found = _gather(sources, target.layout, cells, trials)
        if found["status"].any() or target.chunking.filename(key) in names:
            tables = {name: blank(name, target.chunking.table) for name in found}
            for name, table in tables.items():
                table[rows, : len(trials)] = found[name]
            yield key, tables


def _failures(target: Store, sources: Sequence[Source]) -> list[dict[str, Any]]:
    """The sources' records of trials that are still failed, placed on the new axes."""
    records = {}
    for source in sources:
        old, new = source.store.layout, target.layout
        for record in source.store.records("failures"):
            trial = record["at"]["trial"]
            cell = new.find(old, np.array([old.cell(record["at"])]))
            status = target.take(cell, range(trial, trial + 1), ())["status"].item()
            if status == FAILED and source.cells(new, cell)[0] >= 0:
                records[cell.item(), trial] = record | {"at": new.at(cell.item(), trial)}
    return list(records.values())


def _extras(old: Store) -> list[Path]:
    """What a user has put in the store's folder."""
    ours = {
        *old.layout.variables,
        *old.layout.grid,
        "solver",
        "trial",
        "zarr.json",
        "zarr.json.partial",
    }
    extras = [entry for entry in old.path.iterdir() if entry.name not in ours]
    for entry in extras:
        if entry.is_dir() and (entry / "zarr.json").exists():
            raise InputError(
                f'{disk.shown(old.path)}: "{entry.name}" was added to this store, and would not '
                "fit it once it is rebuilt. Move that folder out, then run again."
            )
    return extras


def rebuild(
    path: Path, layout: Layout, sources: Sequence[Source], attributes: Mapping[str, Any]
) -> Store:
    """Replace whatever store is at `path` by one of this layout. The caller holds the lock."""
    folder = disk.sibling(path, "new")
    old = None if is_vacant(path) else Store(path)
    extras = _extras(old) if old else []
    if Path.cwd().is_relative_to(path):
        raise InputError(f"{path}: the store cannot be the current folder. Run from outside it.")
    attributes = {"provenance": "[]", **(old.attributes if old else {}), **attributes}
    attributes |= {"format_version": FORMAT_VERSION, "failures": "[]", **layout.attributes()}
    if old and old.chunk:
        earlier = [*json.loads(attributes.get("earlier_chunks", "[]")), math.prod(old.chunk)]
        attributes["earlier_chunks"] = json.dumps(earlier)
    with disk.reporting(path):
        try:
            folder.mkdir()
            if path.exists():
                shutil.copymode(path, folder)
            skeleton.write_skeleton(folder, layout, attributes)
            target = Store(folder, shown_as=path)
            target.write(_copied(target, sources, {f.name for f in path.glob("status/c.*")}))
            skeleton.bar_stale_reads(path, folder)
            target.update({"failures": json.dumps(_failures(target, sources))})
            for store in (source.store for source in sources if source.store.replaced):
                raise InputError(f"{disk.shown(store.path)} was extended meanwhile. Merge again.")
            for entry in extras:
                if entry.is_dir() and not entry.is_symlink():
                    shutil.copytree(entry, folder / entry.name, symlinks=True)
                else:
                    shutil.copy2(entry, folder / entry.name, follow_symlinks=False)
            if extras:
                os.sync()
            for name in [*target.arrays, "."]:
                disk.sync(folder / name)
            disk.swap_in(path)
        finally:
            disk.repair(path)
    return Store(path)
