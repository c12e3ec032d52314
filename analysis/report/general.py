"""The report on any store."""

from pathlib import Path

import xarray as xr

from analysis.grid import prepare, success_threshold
from analysis.reductions.blocks import snapshot
from analysis.report import record
from analysis.report.answers import answers
from analysis.report.figures import figures
from analysis.report.findings import cell_table, findings
from analysis.report.page import Section, make_folder, write_page
from analysis.report.scope import survey

INTERVALS = "Ranges in brackets are 95% intervals; ∞ is a limit that the data cannot give."
_STATES = (
    "A trial is solved if it gave an estimate, good or not, and unrecoverable if the solver "
    "declined. A cell is one solver at one place on the grid."
)


def write_report(ds: xr.Dataset, out_dir: str | Path, *, title: str | None = None) -> Path:
    """Write report.html into `out_dir`, with each figure and table as a file beside it.

    The page stands alone, and holds answers, figures, findings, failures, the spec and provenance.
    Files of the same names are replaced, and no others are touched. Returns the page's path.
    """
    ds = snapshot(prepare(ds, "sigma", "solver"))
    folder = make_folder(out_dir)
    threshold = success_threshold(ds)
    cells = survey(ds, threshold)
    lead, warnings = record.progress(ds, cells)
    sections = [
        Section("In short", answers(ds, cells, threshold, folder)),
        Section("Figures", figures(ds, cells, threshold, folder)),
        Section("Findings", findings(ds, cells, threshold, folder)),
        Section("Cells", [cell_table(cells, threshold, folder / "cells.csv", "")]),
        Section("Failures", [record.failures(ds, cells)]),
        Section("Spec", [record.specification(ds)]),
        Section("Provenance", [record.provenance(ds)]),
    ]
    lead = f"{lead} {_STATES} {INTERVALS}"
    return write_page(folder, title or "Campaign report", lead, warnings, sections)
