"""Bringing a store into line with a spec, before any trial is run."""

import json
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from campaign.errors import Say, blaming
from campaign.spec import Request
from campaign.spec.names import DEFAULT_THRESHOLD, values_of
from campaign.store import disk, revisions, skeleton
from campaign.store.files import Store
from campaign.store.layout import Layout
from campaign.store.ledger import DONE, Ledger
from campaign.store.rebuild import Source, rebuild
from campaign.store.union import added_settings, union, without
from tasks.parts.names import choose


def redone(spec: Request, redo: str | Iterable[str]) -> frozenset[str]:
    with blaming("redo"):
        names = [redo] if isinstance(redo, str) or callable(redo) else redo
        labels = (getattr(name, "__name__", str(name)).removeprefix("./") for name in names)
        return frozenset(
            label if label in spec.solvers else choose(label, spec.solvers, "listed solver")
            for label in labels
        )


def _covers(wanted: Layout, whole: Layout) -> bool:
    grid = all(values_of(whole.grid[key]) == values_of(wanted.grid[key]) for key in wanted.grid)
    return grid and (whole.trials, list(whole.solvers)) == (wanted.trials, list(wanted.solvers))


def enlarged(spec: Request, store: Store, ledger: Ledger, redo: frozenset[str]) -> Layout:
    """The layout that holds both the store and the spec. Raises InputError if they conflict."""
    held, wanted = store.layout, Layout.of(spec, store.path)
    # A solver that has never given a result has nothing to mix, so an edit needs no --redo.
    barren = {
        s for s, row in zip(held.solvers, ledger.totals(), strict=True) if not row[DONE].any()
    }
    fresh = {s for s in barren & wanted.solvers.keys() if held.solvers[s] != wanted.solvers[s]}
    with blaming(disk.shown(store.path)):
        layout = union(without(held, {*redo, *fresh}), wanted, ("the store", spec.origin))
    # A spec for part of the store does not change how the whole is judged.
    options = wanted.options
    if not _covers(wanted, layout):
        stated = {k: v for k, v in options.items() if (k, v) != ("threshold", DEFAULT_THRESHOLD)}
        options = held.options | stated
    # Today's revision joins a solver's record only when its trials are about to run.
    kept = {
        s: {"revisions": revisions.held(held.solvers[s])}
        for s in held.solvers.keys() - redo - fresh
    }
    solvers = {label: record | kept.get(label, {}) for label, record in layout.solvers.items()}
    return replace(layout, options=options, solvers=solvers)


def note_revisions(spec: Request, store: Store, running: Iterable[str]) -> None:
    """Record that these solvers are about to add results of today's revision."""
    solvers, today = dict(store.layout.solvers), Layout.of(spec, store.path).solvers
    for label in running:
        both = {*revisions.held(solvers[label]), *revisions.held(today[label])}
        solvers[label] = solvers[label] | {"revisions": sorted(both)}
    store.update(replace(store.layout, solvers=solvers).attributes())


def open_for(spec: Request, path: Path, redo: frozenset[str], say: Say) -> tuple[Store, Ledger]:
    """Verify, repair and extend an existing store. The caller holds the lock."""
    store = Store(path)
    ledger = Ledger.of(store, spec.threshold)
    held, layout = store.layout, enlarged(spec, store, ledger, redo)
    for file in ledger.damaged.values():
        say(f"{disk.shown(path)}: the chunk {file} is damaged. Its trials count as not run.")
    broken = skeleton.damaged_files(path, store.arrays, held)
    for file in broken:
        say(f"{disk.shown(path)}: the chunk {file} is damaged, and is written afresh.")
    dropped = redo & held.solvers.keys()
    # As text, 1 and 1.0 differ, as the coordinates' types would.
    shapes = [(json.dumps(each.grid), each.trials, list(each.solvers)) for each in (held, layout)]
    added = any(new.keys() & layout.grid.keys() for new in added_settings(held, layout))
    if dropped or broken or added or shapes[0] != shapes[1]:
        store = rebuild(path, layout, [Source(store, dropped)], {})
        return store, Ledger.of(store, spec.threshold)
    store.forget_skipped()
    store.update(layout.attributes())
    ledger.damaged.clear()
    return store, ledger
