"""The part of a report that says what was run: progress, failures, the spec and provenance."""

from __future__ import annotations

import json
import shlex
from collections import defaultdict

import numpy as np
import xarray as xr

from analysis.grid import (
    axis_names,
    axis_values,
    ceilings,
    cell_sizes,
    counted,
    describe,
    distinct_cells,
    format_value,
    has_spec_value,
    json_attribute,
    part_records,
    positions_among,
    solver_records,
    spec_describes,
    spec_name,
    spread_keys,
    stored_spec,
    stored_values,
)
from analysis.reductions.intervals import wilson
from analysis.report.page import Item
from analysis.report.tables import MAX_ROWS, Table

#: These keep the page short: the most causes of failure that it lists, the most trials that it
#: names for each, and the most values of an axis that it writes out in full.
_MAX_CAUSES = 20
_MAX_TRIALS_PER_CAUSE = 5
_MAX_LISTED_VALUES = 16
#: The level of the interval by which an adaptive campaign stops a cell.
_STOPPING_LEVEL = 0.95
#: An interval may exceed the precision by this share, which is rounding, and count as finished.
_PRECISION_TOLERANCE = 1e-9


def total(cells: xr.Dataset, values: xr.DataArray) -> int:
    """Sum over the distinct cells, so that a copied result counts once."""
    return int((values * distinct_cells(cells)).sum())


def progress(ds: xr.Dataset, cells: xr.Dataset) -> tuple[str, list[str]]:
    """A sentence on the trials run, and warnings of any that failed or are still to run."""
    is_distinct = distinct_cells(cells).variable

    def distinct_total(values: xr.DataArray) -> int:
        return int((values.variable * is_distinct).sum())

    ran = distinct_total(cells["trials"])
    failed = distinct_total(cells["failed"])
    declined = distinct_total(cells["unrecoverable"])
    count = distinct_total(xr.ones_like(cells["trials"]))
    ceiling = ceilings(ds)
    lead = (
        f"{counted(ran, 'trial')} in {counted(count, 'cell')}: {ran - failed - declined:,} solved, "
        f"{declined:,} unrecoverable, {failed:,} failed."
    )
    if not spec_describes(ds):
        lead += (
            " The Dataset has been renamed, masked or joined to another, so its spec may not "
            "describe every cell. This page cannot tell whether those cells are finished."
        )
    warnings = []
    if precision := stored_spec(ds).get("precision"):
        most = counted(int(ceiling.max()), "trial")
        lead += f" A cell stops at a precision of {precision:g}, or at {most}."
        rate, low, high = wilson(cells["successes"].values, cells["trials"].values, _STOPPING_LEVEL)
        longer_side = cells["trials"].copy(data=np.maximum(high - rate, rate - low))
        is_precise = longer_side <= precision * (1 + _PRECISION_TOLERANCE)
        if waiting := distinct_total((cells["trials"] < ceiling) & ~is_precise):
            warnings.append(
                f"Unfinished: {waiting:,} of {count:,} cells are short of the precision."
            )
    elif waiting := distinct_total((ceiling - cells["trials"]).clip(min=0)):
        warnings.append(
            f"Unfinished: {waiting:,} of {ran + waiting:,} trials have not run, "
            "and are left out of everything below."
        )
    if failed:
        warnings.append(
            f"{counted(failed, 'trial')} failed. Failed trials count as misses, and rank last in "
            "quantiles. See Failures."
        )
    for name in spread_keys(ds):
        along = " and ".join(map(str, ds[name].dims))
        warnings.append(
            f"{spec_name(name)} changes along {along}, so the cells that this page compares differ "
            "in that too. The CSV files give it for each cell."
        )
    for solver, label in zip(axis_values(ds, "solver"), stored_values(ds, "solver"), strict=True):
        revisions = part_records(ds, "solver").get(label, {}).get("revisions", [1])
        if len(revisions) > 1:
            listed = " and ".join(map(str, revisions))
            warnings.append(
                f"{solver} has results of revision {listed}, which differ. "
                f"To recompute them all with one, run the spec with --redo {shlex.quote(label)}"
            )
    return lead, warnings


def failures(ds: xr.Dataset, cells: xr.Dataset, heading: str = "") -> Item:
    """Counts by solver, which come from `status`, and the causes that the store kept."""
    if not total(cells, cells["failed"]):
        return Item(heading, "No trial failed.")
    rows = []
    for solver in axis_values(cells, "solver"):
        part = cells.sel(solver=[solver])
        if failed := total(part, part["failed"]):
            rows.append([solver, f"{failed:,}", f"{total(part, part['trials']):,}"])
    causes = defaultdict(list)
    for record in json_attribute(ds, "failures", []):
        # A selection keeps the whole attribute, so it may name trials that are not in the Dataset.
        at = record.get("at", {})
        if all(_may_hold(ds, key, value) for key, value in at.items() if key in cells.coords):
            causes[record.get("message", "")].append(record)
    listings = []
    for message, found in list(causes.items())[:_MAX_CAUSES]:
        places = "\n".join(
            describe(record.get("at", {})) for record in found[:_MAX_TRIALS_PER_CAUSE]
        )
        details = f"{places}\n\n{found[0].get('traceback') or ''}"
        listings.append((f"{message} ({len(found):,} recorded)", details))
    text = "The counts are complete. The store keeps the causes of a limited number of failures."
    table = Table(["solver", "failed", "trials"], rows, len(rows))
    return Item(heading, text, table, listings=listings)


def _may_hold(ds: xr.Dataset, key: str, value: object) -> bool:
    """Whether an axis has this value of the store's, or has values that may be its new name."""
    is_present = 0 in positions_among(stored_values(ds, key), [value])
    return is_present or (key != "solver" and not all(has_spec_value(ds, key)))


def specification(ds: xr.Dataset, heading: str = "") -> Item:
    """The grid as the Dataset has it, and the spec and its parts as the store has them."""
    names = [
        name for name in dict.fromkeys([*cell_sizes(ds), *axis_names(ds)]) if name in ds.coords
    ]
    # The blocks would leave out the cells that the spec does not describe.
    stated = (stored_spec(ds).get("blocks") or []) if spec_describes(ds) else []
    blocks = [block for block in stated if not block.get("top_up")] or [{}]
    rows = []
    for name in names:
        stored_as = stored_values(ds, name)
        row = [spec_name(name)]
        for block in blocks:
            positions = positions_among(stored_as, block.get(spec_name(name), stored_as))
            held = [v for v, k in zip(axis_values(ds, name), positions, strict=True) if k >= 0]
            row.append(_listed(list(dict.fromkeys(held))))
        rows.append(row)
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
        if (content := json_attribute(ds, name, None))
    ]
    labelled = []
    for label, solver in solver_records(ds).items():
        if solver.solver not in (label, ""):
            record = part_records(ds, "solver").get(solver.label)
            fixed = ""
            if record and solver.label != solver.solver:
                fixed = f" with {describe(record.get('fixed') or {}) or 'defaults'}"
            labelled.append(f"“{label}” is {solver.solver}{fixed}.")
    table = Table(["axis", *header], rows, len(rows))
    return Item(heading, " ".join(labelled), table, listings=listings)


def _listed(values: list[object]) -> str:
    """An axis's values as text. Of many, only the first three and the last are given."""
    words = [format_value(value) for value in values]
    if len(words) > _MAX_LISTED_VALUES:
        words = [*words[:3], "…", f"{words[-1]} ({len(words):,} values)"]
    return ", ".join(words)


def provenance(ds: xr.Dataset, heading: str = "") -> Item:
    """One row for each run that wrote to the store."""
    runs = json_attribute(ds, "provenance", [])
    if not runs:
        return Item(heading, "The Dataset has no record of the runs that made it.")
    keys = list(dict.fromkeys(key for run in runs for key in run))
    rows = [[_text(run.get(key, "")) for key in keys] for run in runs[-MAX_ROWS:]]
    text = f"The last {MAX_ROWS} of {len(runs):,} runs." if len(runs) > MAX_ROWS else ""
    return Item(heading, text, Table(keys, rows, len(rows)))


def _text(value: object) -> str:
    """One entry of a run's record as text."""
    if isinstance(value, dict):
        return ", ".join(f"{name} {entry}" for name, entry in value.items())
    return " ".join(map(str, value)) if isinstance(value, list) else str(value)
