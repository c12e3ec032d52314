"""Making or extending a store so that it can hold a spec, before any trial is run."""

import json
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from campaign.errors import Say, blaming
from campaign.spec import Spec
from campaign.spec.names import values_of
from campaign.spec.parts import Entry, label_of
from campaign.spec.records import PartKey, joined_record, revisions
from campaign.store import disk, metadata
from campaign.store.files import Results, Store, is_vacant, read_with_retry
from campaign.store.layout import Layout
from campaign.store.ledger import DONE, Ledger
from campaign.store.rebuild import missing_variable_notes, rebuild
from campaign.store.union import added_settings, union
from tasks.parts.names import choose
from tasks.results import DEFAULT_THRESHOLD, NOT_RUN


def _redo_names(entry: Entry) -> set[str]:
    """The words by which `--redo` can name a part: its label, its name, and any of its files."""
    source_file = entry.name.rpartition(":")[0]
    data_files = entry.data.hashes if entry.data else ()
    return {entry.label, entry.name, source_file, *data_files} - {""}


def parts_to_redo(spec: Spec, redo: Any) -> frozenset[PartKey]:
    """The spec's parts that `redo` stands for. It is a name, a file or a function, or several."""
    names_by_part = {
        key: _redo_names(entry)
        for key, entry in spec.parts.items()
        if entry.kind in ("solver", "metric") or not entry.builtin
    }
    all_names = sorted(set().union(*names_by_part.values()))
    if isinstance(redo, str) or callable(redo):
        redo = [redo]
    chosen: set[PartKey] = set()
    for given in redo:
        word = (label_of(given) if callable(given) else str(given)).removeprefix("./")
        # A solver's label means that solver alone, and not the labelled ones that are made from it.
        parts = {(kind, label) for kind, label in names_by_part if label == word}
        if not parts:
            if word not in all_names:
                with blaming("redo"):
                    word = choose(word, all_names, "listed solver or part")
            parts = {key for key, names in names_by_part.items() if word in names}
        chosen |= parts
    return frozenset(chosen)


def _covers(wanted: Layout, whole: Layout) -> bool:
    """Whether a spec's layout has all the values, trials and solvers of the whole store's."""
    return (
        all(values_of(whole.grid[key]) == values_of(wanted.grid[key]) for key in wanted.grid)
        and whole.trials == wanted.trials
        and list(whole.solvers) == list(wanted.solvers)
    )


def _changed_without_results(held: Layout, wanted: Layout, ledger: Ledger) -> set[PartKey]:
    """The parts that have changed but have no result. Nothing can mix, so they need no --redo."""
    done = ledger.counts[:, DONE].sum(axis=1)

    def has_results(kind: str, label: str) -> bool:
        if kind == "metric":
            return label in ledger.measured
        return bool(done[held.cells_of(held.axes | {kind: (label,)})].any())

    def has_changed(part: PartKey) -> bool:
        # The shape of a metric's vectors comes from its results, and is no part of its definition.
        return held.parts[part] | {"vector": None} != wanted.parts[part] | {"vector": None}

    shared = held.parts.keys() & wanted.parts.keys()
    return {part for part in shared if has_changed(part) and not has_results(*part)}


def _enlarge(
    spec: Spec, store: Store, ledger: Ledger, redo: frozenset[PartKey]
) -> tuple[Layout, frozenset[PartKey]]:
    """The layout for both the store and the spec, and the stored parts that the spec replaces."""
    held = store.layout
    wanted = Layout.of(spec, store.path)
    dropped = redo.intersection(held.parts) | _changed_without_results(held, wanted, ledger)
    with blaming(disk.shown(store.path)):
        layout = union(held, wanted, ("the store", spec.origin), dropped).with_vectors_of(spec)
        if spec.top_up_blocks:
            # The mark tells advice that these trials were asked for after a look at the results.
            marked = [(block | {"top_up": (True,)}, trials) for block, trials in spec.blocks]
            layout = layout.with_blocks([*held.asked, *marked])

    options = wanted.options
    if spec.top_up_blocks or not _covers(wanted, layout):
        # A spec for a part of the store changes only those options that it states.
        stated = dict(wanted.options)
        if stated.get("threshold") == DEFAULT_THRESHOLD:
            del stated["threshold"]
        options = held.options | stated

    # Today's revision is added to a solver's record only when its trials are about to run.
    parts = dict(layout.parts)
    for label, record in held.solvers.items():
        if ("solver", label) not in dropped:
            parts["solver", label] = parts["solver", label] | {"revisions": revisions(record)}
    for label in spec.metrics:
        if not spec.parts["metric", label].description:  # Its decorator may have been removed.
            record = parts["metric", label]
            parts["metric", label] = {key: record[key] for key in record if key != "description"}
    return replace(layout, options=options, parts=parts), dropped


def refuse_conflict(spec: Spec, store: Store, redo: frozenset[PartKey]) -> None:
    """Raise InputError if the store cannot be extended to hold the spec."""
    try:
        union(store.layout, Layout.of(spec, store.path), ("", ""), redo)
    except ValueError:  # Only then are the results read. An edited part may have none.
        _enlarge(spec, store, Ledger.of(store, spec.threshold, spec), redo)


def future_ledger(spec: Spec, path: Path) -> Ledger:
    """What the store has now, on the axes that it will have once it holds the spec."""
    if is_vacant(path):
        return Ledger(Layout.of(spec, path))

    def read(store: Store) -> Ledger:
        old = Ledger.of(store, spec.threshold, spec)
        layout, _ = _enlarge(spec, store, old, frozenset())
        new = Ledger(layout, spec.threshold)
        old_cells = old.layout.find(new.layout, np.arange(new.layout.cells))
        is_old = old_cells >= 0
        # A trial that lacks a metric will run again.
        state = old.state if old.lacking is None else np.where(old.lacking, NOT_RUN, old.state)
        new.state[is_old, : old.layout.trials] = state[old_cells[is_old]]
        new.counts[is_old] = old.counts[old_cells[is_old]]
        return new

    return read_with_retry(path, read)


def note_revisions(spec: Spec, store: Store, solvers: Iterable[str]) -> None:
    """Record that these solvers are about to add results of today's revision."""
    parts = dict(store.layout.parts)
    for label in solvers:
        today = spec.parts["solver", label].record(store.path)
        parts["solver", label] = joined_record(parts["solver", label], today)
    store.update(replace(store.layout, parts=parts).attributes())


def _has_same_arrays(held: Layout, layout: Layout) -> bool:
    """Whether a store can change from the one layout to the other without a rebuild."""
    # A part that has gained a setting has copies along its axis, of which only one is still right.
    has_new_setting = any(key in layout.grid for key, _ in added_settings(held, layout))
    return (
        not has_new_setting
        # The grids are compared as text, in which 1 differs from 1.0, as the coordinates' types do.
        and json.dumps(held.grid) == json.dumps(layout.grid)
        and held.trials == layout.trials
        and list(held.parts) == list(layout.parts)
        and metadata.describe_alike(held, layout)
    )


def open_for(spec: Spec, path: Path, redo: frozenset[PartKey], say: Say) -> tuple[Store, Ledger]:
    """Make the store, or verify, repair and extend it. The caller holds the lock.

    The results of the parts in `redo` are dropped.
    """
    if is_vacant(path):
        store = rebuild(path, Layout.of(spec, path))
        return store, Ledger(store.layout)

    store = Store(path)
    ledger = Ledger.of(store, spec.threshold, spec)
    layout, dropped = _enlarge(spec, store, ledger, redo)
    for file in ledger.damaged.values():
        is_vector = file.partition("/")[0] in store.vectors
        outcome = "Its vectors count as missing" if is_vector else "Its trials count as not run"
        say(f"{disk.shown(path)}: the chunk {file} is damaged. {outcome}.")
    damaged_metadata = store.damaged_metadata()
    for file in damaged_metadata:
        say(f"{disk.shown(path)}: the chunk {file} is damaged, and is written afresh.")
    for note in missing_variable_notes(store):
        say(note)

    if (
        redo.intersection(store.layout.parts)
        or damaged_metadata
        or store.missing_variables
        or not _has_same_arrays(store.layout, layout)
    ):
        store = rebuild(path, layout, [store], dropped=dropped)
        return store, Ledger.of(store, spec.threshold, spec)

    store.clear_damage()
    store.update(layout.attributes())
    ledger.damaged.clear()
    ledger.layout = store.layout
    return store, ledger


def make_room(store: Store, batches: Iterable[Results], vector_trials: int) -> None:
    """Rebuild an open store if it has no room for the vectors of these results.

    Only its results show that a user's metric gives vectors, how long they are, and whether they
    are complex. The caller holds the lock.
    """
    layout = store.layout
    for batch in batches:
        for name, vectors in batch.vectors.items():
            given = [vector for vector in vectors if vector is not None]
            if given:
                length = max(map(len, given))
                is_complex = any(vector.dtype.kind == "c" for vector in given)
                layout = layout.with_vector(name, length, is_complex, vector_trials)
    if layout.vectors != store.layout.vectors:
        with blaming(disk.shown(store.path)):
            layout.check_dimensions()
        rebuild(store.path, layout, [store])
        store.reopen()
    else:  # A vector may be the longest of its metric, though not of the dimension that it shares.
        store.update(layout.attributes())
