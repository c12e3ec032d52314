"""The report on any store."""

from __future__ import annotations

from pathlib import Path

import xarray as xr

from analysis.grid import (
    check_solvers,
    prepare_whole_grid,
    success_threshold,
    with_ceilings,
)
from analysis.reductions.tiles import load_if_small
from analysis.report import record
from analysis.report.figures import figures
from analysis.report.findings import cell_table, findings
from analysis.report.page import Section, make_folder, write_page
from analysis.report.selection import summarize_cells
from analysis.report.summary import summary_items

INTERVALS_NOTE = "Ranges in brackets are 95% intervals; ∞ is a limit that the data cannot give."
_OUTCOMES_NOTE = (
    "A trial is solved if it gave an estimate, good or not, and unrecoverable if the solver "
    "declined. A cell is one solver at one place on the grid."
)


def write_report(ds: xr.Dataset, out_dir: str | Path, *, title: str | None = None) -> Path:
    """Write a report on a campaign as one HTML page, with its figures and tables beside it.

    The page needs no other file. It holds a summary, figures, findings, the cells, failures, the
    spec and provenance. The campaign need not be finished.

    Parameters
    ----------
    ds : Dataset
        The trials that `campaign.load` returns, or a selection of them that keeps the coordinates
        ``sigma`` and ``solver``. Success is judged by the threshold of its spec.
    out_dir : str or Path
        The folder, which is made if need be. It gets ``report.html``, each figure as PNG and PDF,
        and the tables as CSV. Files of the same names are replaced, and no others are touched.
    title : str, optional
        The page's title. The default is "Campaign report".

    Returns
    -------
    Path
        The path of ``report.html``.

    Raises
    ------
    ValueError
        If `ds` is not such a Dataset of trials, or the folder cannot be made.
    """
    ds, cautions = check_solvers(prepare_whole_grid(ds, "sigma", "solver"))
    ds = with_ceilings(load_if_small(ds))
    folder = make_folder(out_dir)
    threshold = success_threshold(ds)
    cells = summarize_cells(ds, threshold)
    lead, warnings = record.progress(ds, cells)
    warnings += cautions
    sections = [
        Section("In short", summary_items(ds, cells, threshold, folder)),
        Section("Figures", figures(ds, cells, threshold, folder)),
        Section("Findings", findings(ds, cells, threshold, folder)),
        Section("Cells", [cell_table(cells, threshold, folder / "cells.csv", "")]),
        Section("Failures", [record.failures(ds, cells)]),
        Section("Spec", [record.specification(ds)]),
        Section("Provenance", [record.provenance(ds)]),
    ]
    lead = f"{lead} {_OUTCOMES_NOTE} {INTERVALS_NOTE}"
    return write_page(folder, title or "Campaign report", lead, warnings, sections)
