"""Building a store from others. Creating, extending, redoing and merging all work this way."""

import json
import os
import shutil
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign.errors import InputError
from campaign.spec.names import as_arguments
from campaign.spec.records import PartKey, revisions
from campaign.store import disk, metadata
from campaign.store.agreement import differences
from campaign.store.chunks import ChunkKey, blank, chunk_shapes, float_count, is_unmeasured
from campaign.store.files import (
    FORMAT_VERSION,
    Store,
    Tables,
    equal_to_rounding,
    is_done,
    is_vacant,
)
from campaign.store.layout import Cells, Layout
from campaign.store.vectors import VectorArray, fitted
from tasks.results import FAILED


def rebuild(
    path: Path,
    layout: Layout,
    sources: Sequence[Store] = (),
    *,
    dropped: Collection[PartKey] = (),
    attributes: Mapping[str, Any] | None = None,
) -> Store:
    """Replace whatever store is at `path` by one of this layout. The caller holds the lock.

    The new store has the results of the `sources`, but not those of the `dropped` parts. It keeps
    the old store's attributes, with the given ones added, and any files that a user put there.
    """
    old = None if is_vacant(path) else Store(path)
    users_files = _users_files(old) if old else []
    if Path.cwd().is_relative_to(path):
        raise InputError(f"{path}: the store cannot be the current folder. Run from outside it.")
    attributes = _new_attributes(old, layout, attributes or {})
    shapes = chunk_shapes(layout, json.loads(attributes.get("earlier_chunks", "[]")))

    folder = disk.sibling(path, "new")
    with disk.reporting(path):
        try:
            folder.mkdir()
            if path.exists():
                shutil.copymode(path, folder)
            metadata.write_empty_store(folder, layout, shapes, attributes)
            target = Store(folder, shown_as=path)
            if sources:
                old_filenames = {file.name for file in path.glob("status/c.*")}
                target.write(_copied_chunks(target, sources, dropped, old_filenames))
                for name, array in target.vectors.items():
                    keys = target.vector_keys(name, folder=path)
                    array.write(_copied_vectors(array, keys, layout, sources, dropped))
            _mark_removed_chunks(path, folder)
            target.update({"failures": json.dumps(_remaining_failures(target, sources, dropped))})
            for source in sources:
                if source.was_rebuilt:
                    name = disk.shown(source.path)
                    raise InputError(f"{name} was extended meanwhile. Merge again.")
            _copy_into(folder, users_files)
            for name in target.arrays:
                disk.sync(folder / name)
            disk.sync(folder)
            disk.swap_in(path)
        finally:
            disk.repair(path)
    return Store(path)


def missing_variable_notes(source: Store) -> list[str]:
    """A message for each variable that a rebuild adds to the trials of this store."""
    return [
        f"{disk.shown(source.path)} was written without the variable {name}, so its trials "
        "give NaN for that."
        for name in source.missing_variables
    ]


def _new_attributes(old: Store | None, layout: Layout, added: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes of the new store, before any failures are copied to it."""
    attributes: dict[str, Any] = {"provenance": "[]"}
    if old:
        attributes |= old.attributes
    attributes |= added
    attributes |= {"format_version": FORMAT_VERSION, "failures": "[]"} | layout.attributes()
    if old and old.chunk_shapes:
        sizes = json.loads(attributes.get("earlier_chunks", "[]"))
        for name in ["status", *old.vectors]:
            sizes.append(float_count(old.chunk_shapes[name], old.layout.dtype_of(name)))
        attributes["earlier_chunks"] = json.dumps(list(dict.fromkeys(sizes)))
    return attributes


def _source_cells(
    source: Store, layout: Layout, cells: Cells, dropped: Collection[PartKey]
) -> Cells:
    """For some cells of the new layout, the source's cells to copy from, or -1 for none."""
    dropped_metrics = [(kind, label) for kind, label in dropped if kind == "metric"]
    found = source.layout.without(dropped_metrics).find(layout, cells)
    for kind, label in dropped:
        if kind in layout.axes:
            dimension = list(layout.axes).index(kind)
            positions = np.unravel_index(cells, layout.cell_shape)[dimension]
            found[positions == layout.axes[kind].index(label)] = -1
        elif kind != "metric":  # It is the only part of its kind, so every cell uses it.
            found[:] = -1
    return found


def _source_tables(
    source: Store,
    layout: Layout,
    variables: Sequence[str],
    cells: Cells,
    trials: range,
    dropped: Collection[PartKey],
) -> Tables:
    """What a source has for these cells of the new layout. A variable that it lacks is blank."""
    kept = [
        name for name in variables if name in source.variables and ("metric", name) not in dropped
    ]
    tables = source.take(_source_cells(source, layout, cells, dropped), trials, kept)
    for name in variables:
        table = tables[name] if name in kept else blank(np.dtype(float), (len(cells), len(trials)))
        if vector := layout.vectors.get(name):
            # Until a metric gives a vector, it is stored as numbers. Each becomes a first entry.
            table = fitted(np.atleast_3d(table), vector.length, vector.dtype)
        tables[name] = table
    return tables


def _merged_tables(
    sources: Sequence[Store],
    layout: Layout,
    variables: Sequence[str],
    cells: Cells,
    trials: range,
    dropped: Collection[PartKey],
) -> Tables:
    """Each trial's result from the first source that has one. Refuses sources that disagree.

    The `variables` are all the layout's scalars, or else one vector, which is not compared.
    """
    is_compared = layout.vectors.keys().isdisjoint(variables)
    variables = list(dict.fromkeys(["status", "error", *variables]))
    merged = _source_tables(sources[0], layout, variables, cells, trials, dropped)
    # The index of the source from which each trial in `merged` has come.
    origin = np.zeros(merged["status"].shape, int)
    # Two revisions of a solver are meant to differ, so their results are not compared.
    has_one_revision = np.array([len(revisions(record)) == 1 for record in layout.solvers.values()])
    solver_of_cell = cells % len(layout.solvers)
    is_comparable = has_one_revision[solver_of_cell, None]

    for index, source in enumerate(sources[1:], start=1):
        new = _source_tables(source, layout, variables, cells, trials, dropped)
        was_done, is_new_done = is_done(merged["status"]), is_done(new["status"])
        both_done = was_done & is_new_done
        for name, differs in differences(merged, new) if is_compared else ():
            conflicts = np.argwhere(differs & both_done & is_comparable)
            if len(conflicts):
                row, column = conflicts[0]
                at = " ".join(as_arguments(layout.at(cells[row], trials[column])))
                earlier = sources[origin[row, column]]
                raise InputError(
                    f"the stores disagree at {at}: {name} is {merged[name][row, column]:.9g} in "
                    f"{disk.shown(earlier.path)}, but {new[name][row, column]:.9g} in "
                    f"{disk.shown(source.path)}. Nothing was merged. `campaign replay` shows "
                    "which is right, and `campaign run --redo` recomputes the other."
                )

        is_gained = ~was_done & (is_new_done | (new["status"] == FAILED))
        origin[is_gained] = index
        is_same_estimate = both_done & equal_to_rounding(merged["error"], new["error"])
        for name in variables:
            to_copy = is_gained
            if name != "status":  # An earlier source may lack a metric, or a newer variable.
                first_entries = np.atleast_3d(merged[name])[..., 0]
                to_copy = is_gained | (is_same_estimate & is_unmeasured(first_entries))
            merged[name][to_copy] = new[name][to_copy]
    return merged


def _copied_chunks(
    target: Store, sources: Sequence[Store], dropped: Collection[PartKey], old_filenames: set[str]
) -> Iterator[tuple[ChunkKey, Tables]]:
    """The target's chunks that have results, and those that have the name of an old chunk.

    The latter are written even if they are blank, so that a reader with the old metadata fails to
    decode them. It would take a missing file for trials that have not run.
    """
    chunking, layout = target.chunking, target.layout
    for key in chunking.all_keys():
        cells, rows, trials = chunking.contents(key)
        merged = _merged_tables(sources, layout, layout.scalars, cells, trials, dropped)
        if merged["status"].any() or chunking.filename(key) in old_filenames:
            tables = {name: blank(merged[name].dtype, chunking.table_shape) for name in merged}
            for name, table in tables.items():
                table[rows, : len(trials)] = merged[name]
            yield key, tables


def _copied_vectors(
    target: VectorArray,
    keys: Sequence[ChunkKey],
    layout: Layout,
    sources: Sequence[Store],
    dropped: Collection[PartKey],
) -> Iterator[tuple[ChunkKey, NDArray[Any]]]:
    """These chunks of one of the target's vectors."""
    name, shape = target.name, target.shape
    for key in keys:
        cells, rows, trials = target.chunking.contents(key)
        trials = range(trials.start, min(trials.stop, shape.trials))
        merged = _merged_tables(sources, layout, [name], cells, trials, dropped)
        table = target.blank()
        table[rows, : len(trials), : shape.length] = merged[name]
        yield key, table


def _mark_removed_chunks(old: Path, new: Path) -> None:
    """Leave an empty file for each chunk that the new store does not have.

    A reader with the old metadata then fails, where it would take a missing file for fill values.
    """
    for chunk in old.glob("*/c*"):
        in_new = new / chunk.relative_to(old)
        if in_new.parent.exists() and not in_new.exists() and chunk.suffix != disk.PARTIAL:
            in_new.touch()


def _remaining_failures(
    target: Store, sources: Sequence[Store], dropped: Collection[PartKey]
) -> list[dict[str, Any]]:
    """The sources' reports of the trials that are still failed, placed on the target's axes."""
    layout = target.layout
    failures = {}
    for source in sources:
        for failure in source.records("failures"):
            trial = failure["at"]["trial"]
            # These arrays have one cell each.
            old_cells = np.array([source.layout.cell(failure["at"])])
            cells = layout.find(source.layout, old_cells)
            status = target.take(cells, range(trial, trial + 1), ())["status"].item()
            if status == FAILED and _source_cells(source, layout, cells, dropped).item() >= 0:
                failures[cells.item(), trial] = failure | {"at": layout.at(cells.item(), trial)}
    return list(failures.values())


def _users_files(old: Store) -> list[Path]:
    """The files and folders that a user has put in a store. An added Zarr array is refused."""
    arrays = {*old.variables, *metadata.coordinates(old.layout)}
    ours = arrays | {"zarr.json", "zarr.json.partial"}
    paths = [path for path in old.path.iterdir() if path.name not in ours]
    for path in paths:
        if path.is_dir() and (path / "zarr.json").exists():
            raise InputError(
                f'{disk.shown(old.path)}: "{path.name}" was added to this store, and would not '
                "fit it once it is rebuilt. Move that folder out, then run again."
            )
    return paths


def _copy_into(folder: Path, paths: Sequence[Path]) -> None:
    """Copy files, folders and links into a folder, and wait until they are on the disk."""
    for path in paths:
        if path.is_dir() and not path.is_symlink():
            shutil.copytree(path, folder / path.name, symlinks=True)
        else:
            shutil.copy2(path, folder / path.name, follow_symlinks=False)
    if paths:
        os.sync()
