"""How far a store has got."""

import os
from typing import Any

import numpy as np

from campaign.spec import adaptive
from campaign.store import disk, skeleton
from campaign.store.files import Store, steadily
from campaign.store.ledger import DONE, FAILED_BEFORE, HIT, Ledger
from campaign.store.records import revision_notes, revisions
from tasks.results import DEFAULT_THRESHOLD, FAILED, NOT_RUN, SOLVED, UNRECOVERABLE


def _remaining(ledger: Ledger) -> Any:
    """The trials still due, by solver. In an adaptive store, those due before the next decision."""
    layout, solvers = ledger.layout, len(ledger.layout.solvers)
    ceilings = layout.ceilings()
    due = np.maximum(ceilings - ledger.counts.sum(axis=1, dtype=np.int64), 0)
    if precision := layout.options.get("precision"):
        marks = adaptive.checkpoints(layout.trials, precision)
        step = max((1 << 20) // marks[-1], 1)
        for start in range(0, layout.cells, step):
            state = ledger.state[start : start + step, : marks[-1]]
            needed = adaptive.needed(state == HIT, state == NOT_RUN, marks, precision)
            wanted = (
                np.arange(marks[-1]) < np.minimum(needed, ceilings[start : start + step])[:, None]
            )
            due[start : start + step] = ((state == NOT_RUN) & wanted).sum(axis=1)
    return (due * ledger.originals).reshape(-1, solvers).sum(axis=0)


def _by_sigma(ledger: Ledger, solver: str) -> list[dict[str, Any]]:
    layout, found = ledger.layout, []
    for sigma in layout.axes["sigma"]:
        cells = layout.span(layout.axes | {"sigma": (sigma,), "solver": (solver,)})
        cells = cells[ledger.originals[cells]]
        counts = ledger.counts[cells].sum(axis=0, dtype=np.int64)
        done = counts[DONE].sum()
        typical = float(10 ** (ledger.log_error[cells].sum() / done)) if done else None
        entry = {"sigma": sigma, "ran": int(counts.sum()), "successes": int(counts[HIT])}
        found.append(entry | {"typical_error": typical})
    return found


def _metric_notes(ledger: Ledger) -> list[str]:
    return [
        f"The metric {name} is missing from {count:,} solved trials. A run of a spec that lists "
        "it takes them again."
        for name, count in ledger.unmeasured.items()
        if count
    ]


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
            "yardstick": bool(layout.solvers[label].get("yardstick")),
            "by_sigma": _by_sigma(ledger, label),
            "revisions": revisions(layout.solvers[label]),
            "mean_seconds": float(ledger.seconds[k] / done) if done else None,
        }
    counts = ("total", "done", "solved", "unrecoverable", "failed", "not_run")
    return {
        "store": str(store.path),
        "format_version": store.attributes["format_version"],
        **{name: sum(entry[name] for entry in solvers.values()) for name in counts},
        "threshold": ledger.threshold,
        "threshold_given": ledger.threshold != DEFAULT_THRESHOLD,
        "sigmas": list(layout.axes["sigma"]),
        "noisy": all(layout.axes["sigma"]),
        "sizes": dict(zip([*layout.axes, "trial"], layout.shape, strict=True)),
        "solvers": solvers,
        "notes": [*revision_notes(layout.solvers), *_metric_notes(ledger)],
        "unmeasured": ledger.unmeasured,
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
