"""Bringing a store into line with a spec, before any trial is run."""

import json
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from campaign.errors import Say, blaming
from campaign.spec import Spec
from campaign.spec.names import values_of
from campaign.spec.parts import label_of
from campaign.store import disk, skeleton
from campaign.store.files import Store, is_vacant
from campaign.store.layout import Layout
from campaign.store.ledger import DONE, Ledger
from campaign.store.rebuild import Source, rebuild
from campaign.store.records import Name, joined, revisions
from campaign.store.union import added_settings, union
from tasks.parts.names import choose
from tasks.results import DEFAULT_THRESHOLD


def redone(spec: Spec, redo: Any) -> frozenset[Name]:
    """The parts that these names, functions or files stand for."""
    found: set[Name] = set()
    for given in [redo] if isinstance(redo, str) or callable(redo) else redo:
        word = (label_of(given) if callable(given) else str(given)).removeprefix("./")
        parts = {
            name: {
                part.label,
                part.name,
                part.name.rpartition(":")[0],
                *(part.data.hashes if part.data else ()),
            }
            for name, part in spec.parts.items()
            if part.kind in ("solver", "metric") or not part.builtin
        }
        # A solver's own label means it alone, and not those that are labelled after it.
        if not (named := {name for name in parts if name[1] == word}):
            with blaming("redo"):
                words = sorted(set().union(*parts.values()) - {""})
                word = word if word in words else choose(word, words, "listed solver or part")
            named = {name for name, words in parts.items() if word in words}
        found |= named
    return frozenset(found)


def _covers(wanted: Layout, whole: Layout) -> bool:
    grid = all(values_of(whole.grid[key]) == values_of(wanted.grid[key]) for key in wanted.grid)
    return grid and (whole.trials, list(whole.solvers)) == (wanted.trials, list(wanted.solvers))


def _unused(held: Layout, wanted: Layout, ledger: Ledger) -> set[Name]:
    """The changed parts that never gave a result: with nothing to mix, they need no --redo."""
    done = ledger.counts[:, DONE].sum(axis=1)
    changed = [
        n for n in held.parts.keys() & wanted.parts.keys() if held.parts[n] != wanted.parts[n]
    ]

    def used(kind: str, label: str) -> bool:
        if kind == "metric":
            return label in ledger.measured
        return bool(done[held.span(held.axes | {kind: (label,)})].any())

    return {name for name in changed if not used(*name)}


def enlarged(spec: Spec, store: Store, ledger: Ledger, redo: frozenset[Name]) -> Layout:
    """The layout that holds both the store and the spec. Raises InputError if they conflict."""
    held, wanted = store.layout, Layout.of(spec, store.path)
    dropped = redo | _unused(held, wanted, ledger)
    with blaming(disk.shown(store.path)):
        layout = union(held, wanted, ("the store", spec.origin), dropped)
        if spec.top_up_blocks:
            # The mark tells advice that these trials were asked for after a look at the results.
            marked = [(block | {"top_up": (True,)}, trials) for block, trials in spec.blocks]
            layout = layout.asking([*held.asked, *marked])
    # A spec for part of the store does not change how the whole is judged.
    options = wanted.options
    if spec.top_up_blocks or not _covers(wanted, layout):
        stated = {k: v for k, v in options.items() if (k, v) != ("threshold", DEFAULT_THRESHOLD)}
        options = held.options | stated
    # Today's revision joins a solver's record only when its trials are about to run.
    parts = layout.parts | {
        name: layout.parts[name] | {"revisions": revisions(record)}
        for name, record in held.parts.items()
        if name[0] == "solver" and name not in dropped
    }
    return replace(layout, options=options, parts=parts)


def note_revisions(spec: Spec, store: Store, running: Iterable[str]) -> None:
    """Record that these solvers are about to add results of today's revision."""
    parts = dict(store.layout.parts)
    for name in (("solver", label) for label in running):
        parts[name] = joined(parts[name], spec.parts[name].record(store.path))
    store.update(replace(store.layout, parts=parts).attributes())


def _shape(layout: Layout) -> Any:
    # As text, 1 and 1.0 differ, as the coordinates' types would.
    return json.dumps(layout.grid), layout.trials, list(layout.parts)


def open_for(spec: Spec, path: Path, redo: frozenset[Name], say: Say) -> tuple[Store, Ledger]:
    """Make the store, or verify, repair and extend it. The caller holds the lock."""
    if is_vacant(path):
        store = rebuild(path, Layout.of(spec, path), [], {})
        return store, Ledger(store.layout)
    store = Store(path)
    ledger = Ledger.of(store, spec.threshold, spec.metrics)
    held, layout = store.layout, enlarged(spec, store, ledger, redo)
    for file in ledger.damaged.values():
        say(f"{disk.shown(path)}: the chunk {file} is damaged. Its trials count as not run.")
    broken = skeleton.damaged_files(path, store.arrays, held)
    for file in broken:
        say(f"{disk.shown(path)}: the chunk {file} is damaged, and is written afresh.")
    dropped = redo & held.parts.keys()
    added = any(new.keys() & layout.grid.keys() for new in added_settings(held, layout))
    if dropped or broken or added or _shape(held) != _shape(layout):
        dropped |= _unused(held, Layout.of(spec, path), ledger)
        store = rebuild(path, layout, [Source(store, dropped)], {})
        return store, Ledger.of(store, spec.threshold, spec.metrics)
    store.forget_skipped()
    store.update(layout.attributes())
    ledger.damaged.clear()
    ledger.layout = store.layout
    return store, ledger
