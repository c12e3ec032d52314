"""How far a store has got."""

import os
from typing import Any

import numpy as np

from campaign.spec import adaptive
from campaign.store import disk, revisions, skeleton
from campaign.store.files import Store, steadily
from campaign.store.ledger import DONE, FAILED_BEFORE, HIT, Ledger
from tasks.trial import FAILED, NOT_RUN, SOLVED, UNRECOVERABLE


def _remaining(ledger: Ledger) -> Any:
    """The trials still due, by solver. In an adaptive store, those due before the next decision."""
    layout, solvers = ledger.layout, len(ledger.layout.solvers)
    due = layout.trials - ledger.counts.sum(axis=1, dtype=np.int64)
    if precision := layout.options.get("precision"):
        marks = adaptive.checkpoints(layout.trials, precision)
        step = max((1 << 20) // marks[-1], 1)
        for start in range(0, layout.cells, step):
            state = ledger.state[start : start + step, : marks[-1]]
            needed = adaptive.needed(state == HIT, state == NOT_RUN, marks, precision)
            wanted = np.arange(marks[-1]) < needed[:, None]
            due[start : start + step] = ((state == NOT_RUN) & wanted).sum(axis=1)
    return (due * ledger.originals).reshape(-1, solvers).sum(axis=0)


def record(store: Store, ledger: Ledger) -> dict[str, Any]:
    layout, solvers = store.layout, {}
    for k, (label, row, due) in enumerate(
        zip(layout.solvers, ledger.totals(), _remaining(ledger), strict=True)
    ):
        done, failed = int(row[DONE].sum()), int(row[FAILED] + row[FAILED_BEFORE])
        solvers[label] = {
            "total": done + failed + int(due),
            "done": done,
            "solved": int(row[SOLVED] + row[HIT]),
            "unrecoverable": int(row[UNRECOVERABLE]),
            "failed": failed,
            "not_run": int(due),
            "successes": int(row[HIT]),
            "median_error": ledger.median_error(k),
            "revisions": revisions.held(layout.solvers[label]),
            "mean_seconds": float(ledger.seconds[k] / done) if done else None,
        }
    counts = ("total", "done", "solved", "unrecoverable", "failed", "not_run")
    return {
        "store": str(store.path),
        "format_version": store.attributes["format_version"],
        **{name: sum(entry[name] for entry in solvers.values()) for name in counts},
        "threshold": ledger.threshold,
        "sizes": dict(zip([*layout.axes, "trial"], layout.shape, strict=True)),
        "solvers": solvers,
        "notes": revisions.notes(layout.solvers),
        "failures": store.records("failures"),
        "damaged": [
            *ledger.damaged.values(),
            *skeleton.damaged_files(store.path, store.arrays, layout),
        ],
    }


def status(store: str | os.PathLike[str]) -> dict[str, Any]:
    """Counts of trials by state and solver, failures and damaged chunks. Safe during a run."""
    path = disk.resolve(store)
    found = steadily(path, lambda opened: record(opened, Ledger.of(opened)))
    return found | {"running": disk.is_locked(path)}
