"""Joining stores that were run apart."""

import functools
import json
import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from campaign.errors import InputError, Say, blaming
from campaign.spec.parts import Record
from campaign.store import disk
from campaign.store.files import Store, is_vacant, steadily
from campaign.store.layout import Layout
from campaign.store.ledger import Ledger
from campaign.store.rebuild import Source, rebuild
from campaign.store.records import PATHS
from campaign.store.union import union

PathLike = str | os.PathLike[str]


def _seen_from(store: Store, target: Path) -> Layout:
    """A store's layout, with its relative paths starting beside `target`."""
    parts = {
        name: record
        | {
            key: os.path.relpath(store.path.parent / record[key], target.parent)
            for key in PATHS
            if key in record
        }
        for name, record in store.layout.parts.items()
    }
    return replace(store.layout, parts=parts)


def _joint(stores: list[Store], target: Path) -> Layout:
    layout, name = _seen_from(stores[0], target), disk.shown(stores[0].path)
    for store in stores[1:]:
        with blaming("cannot merge"):
            layout = union(layout, _seen_from(store, target), (name, disk.shown(store.path)))
        name = "the stores before it"
    options = functools.reduce(dict.__or__, [store.layout.options for store in reversed(stores)])
    if precisions := [p for store in stores if (p := store.layout.options.get("precision"))]:
        options = options | {"precision": min(precisions)}
    return replace(layout, options=options)


def join(sources: Iterable[PathLike], target: Path, record: Record, say: Say) -> None:
    paths = [
        disk.resolve(source)
        for source in ([sources] if isinstance(sources, str | os.PathLike) else sources)
    ]
    if not paths:
        raise InputError("There is nothing to merge. Name at least one store.")

    def opened() -> list[Store]:
        existing = [] if is_vacant(target) else [target]
        return [steadily(path, lambda store: store) for path in dict.fromkeys(existing + paths)]

    _joint(opened(), target)  # Refuses before anything is made.
    with disk.locked(target, say):
        stores = opened()
        for store in stores:
            for file in Ledger.of(store).damaged.values():
                say(f"{disk.shown(store.path)}: the chunk {file} is damaged, and left out.")
        runs = {json.dumps(run): run for store in stores for run in store.records("provenance")}
        history = [*sorted(runs.values(), key=lambda run: run["time"]), record]
        attributes = {"provenance": json.dumps(history)}
        rebuild(target, _joint(stores, target), list(map(Source, stores)), attributes)
