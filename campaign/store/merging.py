"""Joining stores that were run apart."""

import json
import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from campaign.errors import InputError, Say, blaming
from campaign.spec.records import PATH_KEYS
from campaign.store import disk
from campaign.store.files import Store, is_vacant, open_with_retry
from campaign.store.layout import Layout
from campaign.store.ledger import Ledger
from campaign.store.rebuild import missing_variable_notes, rebuild
from campaign.store.union import union

PathLike = str | os.PathLike[str]


def _layout_for_target(store: Store, target: Path) -> Layout:
    """A store's layout, with its relative paths starting from the folder that holds `target`."""
    parts = {}
    for part, record in store.layout.parts.items():
        paths = {
            key: os.path.relpath(store.path.parent / record[key], target.parent)
            for key in PATH_KEYS
            if key in record
        }
        parts[part] = record | paths
    return replace(store.layout, parts=parts)


def _merged_options(stores: list[Store]) -> dict[str, Any]:
    """Each option from the first store that has it, but the finest of all the precisions."""
    options: dict[str, Any] = {}
    for store in reversed(stores):
        options |= store.layout.options
    precisions = [store.layout.options.get("precision") for store in stores]
    if any(precisions):
        options["precision"] = min(precision for precision in precisions if precision)
    return options


def _merged_layout(stores: list[Store], target: Path) -> Layout:
    """The layout that holds all the stores. Raises InputError if they conflict."""
    first, *others = stores
    layout = _layout_for_target(first, target)
    name = disk.shown(first.path)
    for store in others:
        with blaming("cannot merge"):
            names = (name, disk.shown(store.path))
            layout = union(layout, _layout_for_target(store, target), names)
        name = "the stores before it"
    return replace(layout, options=_merged_options(stores))


def _merged_provenance(stores: list[Store]) -> list[dict[str, Any]]:
    """The distinct records of the stores' runs and merges, in order of time."""
    distinct = {json.dumps(run): run for store in stores for run in store.records("provenance")}
    return sorted(distinct.values(), key=lambda run: run["time"])


def join(sources: Iterable[PathLike], target: Path, provenance: dict[str, Any], say: Say) -> None:
    """Merge the stores at `sources` into `target`, and record this merge's `provenance` there."""
    if isinstance(sources, str | os.PathLike):
        sources = [sources]
    paths = [disk.resolve(source) for source in sources]
    if not paths:
        raise InputError("There is nothing to merge. Name at least one store.")

    def open_all() -> list[Store]:
        existing = [] if is_vacant(target) else [target]
        return [open_with_retry(path) for path in dict.fromkeys(existing + paths)]

    _merged_layout(open_all(), target)  # This refuses a conflict before any file is made.
    with disk.locked(target, say):
        stores = open_all()
        for store in stores:
            for file in Ledger.of(store).damaged.values():
                say(f"{disk.shown(store.path)}: the chunk {file} is damaged, and left out.")
            for note in missing_variable_notes(store):
                say(note)
        history = json.dumps([*_merged_provenance(stores), provenance])
        rebuild(target, _merged_layout(stores, target), stores, attributes={"provenance": history})
