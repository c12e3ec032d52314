"""What was run: progress, failures, the grid, the spec and provenance."""

import json
import shlex
from collections import defaultdict

import numpy as np
import xarray as xr

from analysis.grid import (
    attribute,
    ceilings,
    describe,
    format_value,
    labels,
    originals,
    records,
    spec_name,
)
from analysis.reductions.intervals import wilson
from analysis.report.page import Item
from analysis.report.tables import MOST_ROWS, Table, counted

_MOST_CAUSES = 20


def total(cells: xr.Dataset, values: xr.DataArray) -> int:
    """Sum over the distinct cells, so that a copied result counts once."""
    return int((values * originals(cells)).sum())


def progress(ds: xr.Dataset, cells: xr.Dataset) -> tuple[str, list[str]]:
    """A sentence on the trials run, and warnings of any that failed or are still to run."""
    ran, failed = total(cells, cells["trials"]), total(cells, cells["failed"])
    declined = total(cells, cells["unrecoverable"])
    count, ceiling = total(cells, xr.ones_like(cells["trials"])), ceilings(ds)
    lead = (
        f"{counted(ran, 'trial')} in {counted(count, 'cell')}: {ran - failed - declined:,} solved, "
        f"{declined:,} unrecoverable, {failed:,} failed."
    )
    short = cells["trials"] < ceiling
    warnings = []
    if precision := attribute(ds, "spec", {}).get("precision"):
        most = counted(int(ceiling.max()), "trial")
        lead += f" A cell stops at a precision of {precision:g}, or at {most}."
        rate, low, high = wilson(cells["successes"].values, cells["trials"].values, 0.95)
        reach = cells["trials"].copy(data=np.maximum(high - rate, rate - low))
        if waiting := total(cells, short & ~(reach <= precision * (1 + 1e-9))):
            warnings.append(
                f"Unfinished: {waiting:,} of {count:,} cells are short of the precision."
            )
    elif waiting := total(cells, (ceiling - cells["trials"]).clip(min=0)):
        warnings.append(
            f"Unfinished: {waiting:,} of {ran + waiting:,} trials have not run, "
            "and are left out of everything below."
        )
    if failed:
        warnings.append(
            f"{counted(failed, 'trial')} failed. Failed trials count as misses, and rank last in "
            "quantiles. See Failures."
        )
    for solver in labels(ds, "solver"):
        held = attribute(ds, "solvers", {}).get(solver, {}).get("revisions", [1])
        if len(held) > 1:
            warnings.append(
                f"{solver} has results of revision {' and '.join(map(str, held))}, which differ. "
                f"To recompute them all with one, run the spec with --redo {shlex.quote(solver)}"
            )
    return lead, warnings


def failures(ds: xr.Dataset, cells: xr.Dataset, heading: str = "") -> Item:
    """Counts by solver, which come from `status`, and the causes that the store kept."""
    if not total(cells, cells["failed"]):
        return Item(heading, "No trial failed.")
    rows = []
    for solver in labels(cells, "solver"):
        part = cells.sel(solver=[solver])
        if failed := total(part, part["failed"]):
            rows.append([solver, f"{failed:,}", f"{total(part, part['trials']):,}"])
    causes = defaultdict(list)
    for record in attribute(ds, "failures", []):
        # The attribute outlives a selection, and so may tell of trials that are not here.
        if all(v in labels(ds, k) for k, v in record.get("at", {}).items() if k in cells.coords):
            causes[record.get("message", "")].append(record)
    listings = []
    for message, found in list(causes.items())[:_MOST_CAUSES]:
        places = "\n".join(describe(record.get("at", {})) for record in found[:5])
        details = f"{places}\n\n{found[0].get('traceback') or ''}"
        listings.append((f"{message} ({len(found):,} recorded)", details))
    text = "The counts are complete. The store keeps the causes of a limited number of failures."
    table = Table(["solver", "failed", "trials"], rows, len(rows))
    return Item(heading, text, table, listings=listings)


def specification(ds: xr.Dataset, heading: str = "") -> Item:
    """The grid as the Dataset has it, and the spec and its parts as the store has them."""
    names = dict.fromkeys(map(str, [*ds["status"].dims, *ds.coords]))
    axes = {spec_name(k): labels(ds, k) for k in names if k != "trial" and k in ds.coords}
    stated = attribute(ds, "spec", {}).get("blocks") or []
    blocks = [block for block in stated if not block.get("top_up")] or [{}]
    rows = [
        [name, *(_listed([v for v in values if v in block.get(name, values)]) for block in blocks)]
        for name, values in axes.items()
    ]
    most = ds.sizes["trial"]
    rows.append(["trials a cell", *(f"{min(b.get('trials', most), most):,}" for b in blocks)])
    header = ["values"] if len(blocks) == 1 else [f"block {k + 1}" for k in range(len(blocks))]
    stored = {
        "spec": "The stored spec",
        "solvers": "Solvers and their defaults",
        "parts": "Other parts and their defaults",
        "metrics": "Metrics",
    }
    listings = [
        (title, json.dumps(content, indent=2, ensure_ascii=False))
        for name, title in stored.items()
        if (content := attribute(ds, name, None))
    ]
    labelled = [
        f"“{label}” is {record['solver']} with {describe(record.get('fixed') or {}) or 'defaults'}."
        for label, record in records(ds, "solver").items()
        if record.get("solver", label) != label and label in axes.get("solver", [])
    ]
    table = Table(["axis", *header], rows, len(rows))
    return Item(heading, " ".join(labelled), table, listings=listings)


def _listed(values: list[object]) -> str:
    words = [format_value(value) for value in values]
    if len(words) > 16:
        words = [*words[:3], "…", f"{words[-1]} ({len(words):,} values)"]
    return ", ".join(words)


def provenance(ds: xr.Dataset, heading: str = "") -> Item:
    """One row for each run that wrote to the store."""
    runs = attribute(ds, "provenance", [])
    if not runs:
        return Item(heading, "The Dataset has no record of the runs that made it.")
    keys = list(dict.fromkeys(key for run in runs for key in run))
    rows = [[_text(run.get(key, "")) for key in keys] for run in runs[-MOST_ROWS:]]
    text = f"The last {MOST_ROWS} of {len(runs):,} runs." if len(runs) > MOST_ROWS else ""
    return Item(heading, text, Table(keys, rows, len(rows)))


def _text(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} {entry}" for name, entry in value.items())
    return " ".join(map(str, value)) if isinstance(value, list) else str(value)
