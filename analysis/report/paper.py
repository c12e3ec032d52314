"""The report that sets the paper's three experiments beside their reproduction."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import astuple
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from analysis.grid import (
    axis_values,
    cell_sizes,
    check_solvers,
    possible_yardsticks,
    prepare_whole_grid,
    require_distinct,
    require_variables,
    stored_values,
    swept_axes,
)
from analysis.plots.errors import draw_quantiles
from analysis.plots.layout import add_legend, new_figure, printable
from analysis.plots.style import place_label, safe_label
from analysis.plots.success import plot_phase_diagram
from analysis.reductions.rates import summarize
from analysis.reductions.tiles import load_if_small
from analysis.reductions.transition import fit_transition
from analysis.report import claims, record
from analysis.report.claims import VERDICT_RULE_TEXT, VERDICTS, Claim
from analysis.report.figures import MEDIANS_CAPTION, YARDSTICKS_CAPTION
from analysis.report.findings import cell_table, threshold_table
from analysis.report.general import INTERVALS_NOTE
from analysis.report.page import Item, Section, make_folder, picture, with_grid, write_page
from analysis.report.tables import Table, write_csv
from tasks.results import DEFAULT_THRESHOLD

#: For each experiment: the axes that it may sweep, and the solvers that it must have.
_EXPERIMENTS = {
    "noiseless": (("M", "r", "c"), ("procedure_a",)),
    "oracles": (("M", "noise"), ("procedure_b", "oracle_vertices", "oracle_all")),
    "projections": (
        ("M", "noise"),
        ("procedure_b", "alternating_projections", "alternating_projections_vertices"),
    ),
}
_PAPER_NAMES = {
    "procedure_b": "Procedure B",
    "oracle_vertices": "phase oracle, vertices",
    "oracle_all": "phase oracle, all",
    "alternating_projections": "alternating projections",
    "alternating_projections_vertices": "projections, vertices only",
}


def write_paper_report(
    noiseless: xr.Dataset, oracles: xr.Dataset, projections: xr.Dataset, out_dir: str | Path
) -> Path:
    """Write the paper's three figures, and a page with a verdict on each claim of its section 4.

    Two claims need variables that ``campaign reproduce`` adds to the Datasets. Without them, those
    claims are reported as not measured.

    Parameters
    ----------
    noiseless : Dataset
        The trials of the preset "noiseless": Procedure A over M, r and c. It may have the added
        variable ``faintest_vertex``.
    oracles : Dataset
        The trials of the preset "oracles": Procedure B and the two phase oracles, over M and the
        noise model. It may have the added variable ``unpruned_gap``.
    projections : Dataset
        The trials of the preset "projections": Procedure B and both forms of alternating
        projections, over M and the noise model.
    out_dir : str or Path
        The folder, which is made if need be. It gets ``report.html``, each figure as PNG and PDF,
        and the tables as CSV, with the verdicts in ``claims.csv``. Such files are replaced.

    Returns
    -------
    Path
        The path of ``report.html``.

    Raises
    ------
    ValueError
        If a Dataset lacks a solver, axis or variable of its experiment, or sweeps another axis, or
        if the folder cannot be made.
    """
    given = zip(_EXPERIMENTS, (noiseless, oracles, projections), strict=True)
    stores = {name: _checked(name, ds) for name, ds in given}
    folder = make_folder(out_dir)
    cells = {name: summarize(ds, DEFAULT_THRESHOLD) for name, ds in stores.items()}
    specs = []
    warnings = []
    for name, ds in stores.items():
        lead, cautions = record.progress(ds, cells[name])
        specs.append(Item(name, lead, record.specification(ds).table))
        warnings += [f"{name}: {caution}" for caution in cautions]

    fit = fit_transition(stores["noiseless"], "c", DEFAULT_THRESHOLD)
    found = [
        *claims.noiseless_claims(stores["noiseless"], fit),
        *claims.oracle_claims(stores["oracles"]),
        *claims.projection_claims(stores["projections"]),
    ]
    warnings += claims.large_error_warnings(stores["projections"])
    write_csv(pd.DataFrame(found), folder / "claims.csv")
    tables = [threshold_table(fit, folder / "thresholds.csv")] + [
        cell_table(cells[name], DEFAULT_THRESHOLD, folder / f"{name}.csv", name) for name in stores
    ]
    sections = [
        Section("Claims", list(_verdicts(found))),
        Section("Figures", _figures(stores, folder)),
        Section("Tables", tables),
        Section("Failures", [record.failures(ds, cells[k], k) for k, ds in stores.items()]),
        Section("Specs", specs),
        Section("Provenance", [record.provenance(ds, name) for name, ds in stores.items()]),
    ]
    lead = (
        'Section 4 of Alexeev, Bandeira, Fickus and Mixon, "Phase retrieval with polarization", '
        f"beside what these campaigns measured. {INTERVALS_NOTE}"
    )
    return write_page(folder, "The paper's experiments, reproduced", lead, warnings, sections)


def _verdicts(found: list[Claim]) -> Iterator[Item]:
    """One table for the paper's own models, and one for our readings, each with its own tally."""
    ours = (
        "These verdicts are on models that the paper does not print, so none of them faults it. "
        "Signals and vectors of unit variance are our guess at what its code may have used."
    )
    header = ["the paper says", "model", "measured", "holds if", "verdict"]
    for is_paper_model, heading, text in (
        (True, "On the paper's models", VERDICT_RULE_TEXT),
        (False, "On other readings", ours),
    ):
        some = [claim for claim in found if claim.is_of_the_papers_model == is_paper_model]
        counts = Counter(claim.verdict for claim in some)
        tally = "; ".join(f"{verdict}: {counts[verdict]}" for verdict in VERDICTS)
        rows = [list(astuple(claim)) for claim in some]
        table = Table(header, rows, len(rows), "claims.csv", verdicts=True)
        yield Item(heading, f"{tally.capitalize()}. {text}", table)


def _checked(name: str, ds: xr.Dataset) -> xr.Dataset:
    """The experiment's solvers, with exactly its own axes as dimensions."""
    axes, solvers = _EXPERIMENTS[name]
    ds = prepare_whole_grid(ds, *axes, "solver")
    ds, _ = check_solvers(ds)
    ds = ds.drop_sel(solver=possible_yardsticks(ds))
    # The claims name each solver as its preset does, whatever it has been renamed to.
    labels = np.array(stored_values(ds, "solver"), object)
    ds = ds.assign_coords(solver=ds.variables["solver"].to_base_variable().copy(data=labels))
    require_distinct(ds, "solver")
    require_variables(ds, "seconds", "measurements")
    if missing := [solver for solver in solvers if solver not in axis_values(ds, "solver")]:
        raise ValueError(f"The {name} Dataset has no {', '.join(missing)}. Run the {name} preset.")
    if extra := [dim for dim in swept_axes(ds) if dim not in (*axes, "solver")]:
        raise ValueError(
            f"The {name} Dataset sweeps {', '.join(extra)}, which the paper does not. "
            "Select one value, or use write_report."
        )
    ds = ds.squeeze([dim for dim in cell_sizes(ds) if dim not in (*axes, "solver")])
    return load_if_small(ds.sel(solver=list(solvers)).sortby("M"))


@with_grid()
def _figures(stores: dict[str, xr.Dataset], folder: Path) -> list[Item]:
    """Draw and save the paper's three figures."""
    drawn = {
        "noiseless": (
            "Procedure A without noise",
            plot_phase_diagram(stores["noiseless"], threshold=DEFAULT_THRESHOLD),
            f"The share of trials with an error under {DEFAULT_THRESHOLD:g}. Above the curve, a "
            "large Erdős-Rényi graph has a component of M vertices. The dashed line is where the "
            "exact chance of one is 50% at this M.",
        ),
        "oracles": (
            "Procedure B and the phase oracles",
            _error_and_time(stores["oracles"]),
            f"{YARDSTICKS_CAPTION} The oracles are least squares with the true phases.",
        ),
        "projections": (
            "Procedure B and alternating projections",
            _error_and_time(stores["projections"]),
            f"{MEDIANS_CAPTION} The noise model intensity has variance σ²/M, as the paper "
            "prints it; intensity_unit is noise σ on signals and vectors of unit variance.",
        ),
    }
    return [
        Item(heading, picture=picture(figure, folder, name, caption))
        for name, (heading, figure, caption) in drawn.items()
    ]


@printable
def _error_and_time(ds: xr.Dataset) -> Figure:
    """Error and time against M, in one row for each noise model."""
    names = {
        label: _PAPER_NAMES[label] for label in axis_values(ds, "solver") if label in _PAPER_NAMES
    }
    figure, axes = new_figure(ds.sizes["noise"], 2)
    for noise, row in zip(
        axis_values(ds, "noise"), np.reshape(np.array(axes), (-1, 2)), strict=True
    ):
        for ax, variable in zip(row, ("error", "seconds"), strict=True):
            draw_quantiles(ax, ds.sel(noise=noise), variable=variable, along="M", labels=names)
            title = [
                f"{safe_label(noise)} noise",
                *(place_label("sigma", sigma) for sigma in axis_values(ds, "sigma")),
            ]
            letter = chr(ord("a") + axes.index(ax))
            ax.set_title(f"({letter}) {', '.join(title)}", fontsize="medium", loc="left")
    add_legend(figure)
    return figure
