"""How far a store has got."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign.spec import adaptive
from campaign.spec.records import revision_notes, revisions
from campaign.store import disk
from campaign.store.files import Store, read_with_retry
from campaign.store.ledger import DONE, FAILED_BEFORE, SUCCESS, Ledger
from tasks.results import DEFAULT_THRESHOLD, FAILED, NOT_RUN, SOLVED, UNRECOVERABLE

#: About how many trials are examined at once. It bounds the memory for temporary arrays.
_TILE_TRIALS = 1 << 20
#: The counts that are given both for each solver and for the whole store.
_COUNTS = ("total", "done", "solved", "unrecoverable", "failed", "not_run")


def _due_in_adaptive_store(ledger: Ledger, precision: float) -> NDArray[np.int64]:
    """For each cell, the trials that must run before the next decision on whether it stops."""
    layout = ledger.layout
    ceilings = layout.ceilings()
    checkpoints = adaptive.checkpoints(layout.trials, precision)
    most_trials = checkpoints[-1]
    cells_per_tile = max(_TILE_TRIALS // most_trials, 1)
    due = np.zeros(layout.cells, np.int64)
    for start in range(0, layout.cells, cells_per_tile):
        cells = slice(start, start + cells_per_tile)
        state = ledger.state[cells, :most_trials]
        has_not_run = state == NOT_RUN
        needed = adaptive.trials_needed(state == SUCCESS, has_not_run, checkpoints, precision)
        is_wanted = np.arange(most_trials) < np.minimum(needed, ceilings[cells])[:, None]
        due[cells] = (has_not_run & is_wanted).sum(axis=1)
    return due


def _due_by_solver(ledger: Ledger) -> NDArray[np.int64]:
    """For each solver, the trials that are asked for and have not run. Copies are not counted."""
    layout = ledger.layout
    if precision := layout.options.get("precision"):
        due = _due_in_adaptive_store(ledger, precision)
    else:
        due = np.maximum(layout.ceilings() - ledger.counts.sum(axis=1, dtype=np.int64), 0)
    return np.where(ledger.originals, due, 0).reshape(-1, len(layout.solvers)).sum(axis=0)


def _by_sigma(ledger: Ledger, solver: str) -> list[dict[str, Any]]:
    """For each sigma, a solver's counts of trials and the geometric mean of its errors."""
    layout = ledger.layout
    summaries = []
    for sigma in layout.axes["sigma"]:
        cells = layout.cells_of(layout.axes | {"sigma": (sigma,), "solver": (solver,)})
        cells = cells[ledger.originals[cells]]
        counts = ledger.counts[cells].sum(axis=0, dtype=np.int64)
        done = counts[DONE].sum()
        typical_error = float(10 ** (ledger.log_error[cells].sum() / done)) if done else None
        summaries.append(
            {
                "sigma": sigma,
                "ran": int(counts.sum()),
                "successes": int(counts[SUCCESS]),
                "typical_error": typical_error,
            }
        )
    return summaries


def _by_solver(store: Store, ledger: Ledger) -> dict[str, dict[str, Any]]:
    """The summary of each solver, by its label."""
    totals = ledger.totals()
    due = _due_by_solver(ledger)
    summaries = {}
    for index, (label, solver) in enumerate(store.layout.solvers.items()):
        counts = totals[index]
        done = int(counts[DONE].sum())
        failed = int(counts[FAILED] + counts[FAILED_BEFORE])
        summaries[label] = {
            "total": done + failed + int(due[index]),
            "done": done,
            "solved": int(counts[SOLVED] + counts[SUCCESS]),
            "unrecoverable": int(counts[UNRECOVERABLE]),
            "failed": failed,
            "not_run": int(due[index]),
            "successes": int(counts[SUCCESS]),
            "median_error": ledger.median_error(index),
            "yardstick": bool(solver.get("yardstick")),
            "bound": solver.get("solver", label) == "cramer_rao",
            "by_sigma": _by_sigma(ledger, label),
            "revisions": revisions(solver),
            "mean_seconds": float(ledger.seconds[index] / done) if done else None,
        }
    return summaries


def _metric_notes(ledger: Ledger) -> list[str]:
    """A message for each metric that some solved trials lack."""
    return [
        f"The metric {name} is missing from {count:,} solved trials. A run of a spec that lists "
        "it takes them again."
        for name, count in ledger.unmeasured.items()
        if count
    ]


def record(store: Store, ledger: Ledger) -> dict[str, Any]:
    """What `status` returns, apart from "running", for a store that has been read already."""
    layout = store.layout
    solvers = _by_solver(store, ledger)
    return {
        "store": str(store.path),
        "format_version": store.attributes["format_version"],
        **{name: sum(solver[name] for solver in solvers.values()) for name in _COUNTS},
        "threshold": ledger.threshold,
        "threshold_given": ledger.threshold != DEFAULT_THRESHOLD,
        "sigmas": list(layout.axes["sigma"]),
        "noisy": all(layout.axes["sigma"]),
        "sizes": layout.sizes,
        "solvers": solvers,
        "notes": [*revision_notes(layout.solvers), *_metric_notes(ledger)],
        "unmeasured": ledger.unmeasured,
        "failures": store.records("failures"),
        "damaged": [*ledger.damaged.values(), *store.damaged_metadata()],
    }


def status(store: str | os.PathLike[str]) -> dict[str, Any]:
    """Count a store's trials by state and by solver, and list its failures and damaged chunks.

    It reads and verifies the whole store, and may be called while a run is writing it.

    Parameters
    ----------
    store : str or path
        The store, on a local or mounted disk.

    Returns
    -------
    dict
        Plain values that can be written as JSON. A result that is copied along a setting which its
        parts ignore is counted once.

        total, done, failed, not_run : int
            The counts of trials. `total` is the sum of the other three. With `precision`,
            `not_run` counts only the trials that are due before each cell's next decision.
        solved, unrecoverable : int
            The trials that are done, by whether the solver gave an estimate or declined.
        solvers : dict
            For each solver's label, the same six counts, and `successes`, `median_error`,
            `mean_seconds`, `revisions`, `yardstick` (whether it is one), `bound` (whether it is the
            Cramer-Rao bound) and `by_sigma`. That is a list of dicts with `sigma`, `ran`,
            `successes` and `typical_error`, the geometric mean. An average over no trials is None.
        threshold : float
            The relative error under which a trial is a success.
        threshold_given, noisy, running : bool
            Whether the threshold differs from its default, every sigma is above 0, and a run is
            writing the store.
        sigmas : list of float
            The noise levels.
        sizes : dict
            The length of each dimension.
        unmeasured : dict
            For each metric, the count of solved trials that lack it.
        failures : list of dict
            For some of the failed trials, `at` (the coordinates), `message` and `traceback`.
        damaged : list of str
            The files that cannot be read. The trials of a damaged chunk count as not run.
        notes : list of str
            Messages on results from earlier revisions of solvers, and on missing metrics.
        store : str
            The absolute path.
        format_version : int
            The version of the store's format.

    Raises
    ------
    InputError
        If there is no campaign's store at this path, or another program has rewritten it.
    RunError
        If the disk refuses to read it.

    Examples
    --------
    The example of `run` writes this store.

    >>> import campaign
    >>> counts = campaign.status("sweep.zarr")  # doctest: +SKIP
    >>> counts["done"], counts["total"]  # doctest: +SKIP
    (800, 800)
    """
    path = disk.resolve(store)
    summary = read_with_retry(path, lambda opened: record(opened, Ledger.of(opened)))
    return summary | {"running": disk.is_locked(path)}
