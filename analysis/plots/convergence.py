"""The figure of the error while a solver runs, against its steps or its time."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from analysis.grid import CRAMER_RAO, labels_of_solver, prepare, stored_metric
from analysis.plots import cells, scales, style
from analysis.plots.chart import Curve, Hue, band_alpha, draw_bound, draw_curve, plan_chart, rows_of
from analysis.plots.histories import BAND, history_bands
from analysis.plots.layout import Size, printable
from analysis.plots.style import Labels
from analysis.reductions.rates import success_rate

#: The history of each variable that has one.
_HISTORIES = {"error": "error_history", "seconds": "time_history"}
#: Steps are on a linear scale up to this many, which are all stored. Longer runs are thinned in
#: proportion, and would squeeze the short ones against the axis.
_MAX_LINEAR_STEPS = 100
#: The distance between a curve's markers, as a share of the panel's diagonal.
_MARKER_SPACING = 0.12
#: A value that lies over the top of any panel, and that a logarithmic scale can still draw.
_FAR_ABOVE = 1e30


@printable
def plot_convergence(
    ds: xr.Dataset,
    along: str = "step",
    *,
    variable: str = "error",
    hue: Hue = None,
    labels: Labels | None = None,
    figsize: Size | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw each solver's median error as it runs, in a band from the 10% to the 90% quantile.

    A run that has ended keeps its last error, and a curve ends where all of its runs have ended. A
    solver that does not iterate is one point, and the Cramer-Rao bound is a horizontal line. Each
    axis that is swept, but not overlaid, divides the figure into panels.

    Parameters
    ----------
    ds : Dataset
        The trials that `campaign.load` returns, or a selection of them. It needs the metric
        ``error_history``, and along seconds ``time_history`` too.
    along : str, default "step"
        What runs across: "step", "seconds", or another coordinate along ``step``.
    variable : {"error", "seconds"}, default "error"
        The variable whose history is drawn.
    hue : str or sequence of str, optional
        The axes to overlay in one panel. The solvers are always overlaid.
    labels : mapping of str to str, optional
        The text to show for a solver, an axis or a variable, by its name. It may hold mathematics
        between dollar signs. A solver keeps its colour.
    figsize : (float, float), optional
        The width and height of the new figure in inches.
    ax : Axes, optional
        The Matplotlib axes to draw on, which hold one panel. By default a new figure is made.

    Returns
    -------
    Figure
        The figure. A new one is unknown to pyplot, so it needs no display and no closing.

    Raises
    ------
    ValueError
        If `ds` lacks a history or an axis, or the other axes need more than 24 panels, or more
        than one with `ax`. Select part of `ds` first, or overlay axes with `hue`.

    Notes
    -----
    Along seconds, the quantiles are of the error that each trial had last reported by that time. A
    trial with no estimate yet ranks last, so a curve begins when half of its trials have one.
    Failed trials rank last throughout. Only the first ``array_trials`` trials have histories.

    Examples
    --------
    >>> ds = xr.Dataset({"status": ("trial", [1]), "error": ("trial", [0.1]),
    ...                  "error_history": (("trial", "step"), [[0.9, 0.1, 0.1]])},
    ...                 coords={"step": [1, 2, 3], "solver": "raar"})
    >>> plot_convergence(ds).axes[0].lines[0].get_xydata().tolist()
    [[1.0, 0.9], [2.0, 0.1]]
    """
    variable = {history: name for name, history in _HISTORIES.items()}.get(variable, variable)
    by_time = along == "seconds"
    ds = _with_histories(with_stored_names(prepare(ds)), along, variable)
    if isinstance(labels, Mapping) and _HISTORIES[variable] in labels:
        labels = {**labels, variable: labels[_HISTORIES[variable]]}
    plan = plan_chart(ds, None, hue, labels=labels, figsize=figsize, ax=ax)
    ds = plan.ds
    bounds = labels_of_solver(ds, CRAMER_RAO)
    rows = cells.with_results(ds, plan.rows, trials=success_rate(ds, threshold=1.0)["trials"])

    def bands_of(curve: Curve) -> pd.DataFrame:
        cell = {name: int(curve.rows[name].iloc[0]) for name in cells.axes_of(ds)}
        bands = history_bands(ds, cell, _HISTORIES[variable], by_time)
        x = bands.index.to_numpy(float)
        if not by_time and np.isfinite(x).all():
            x = ds[along].values[bands.index].astype(float)
        band = bands[list(BAND)]
        bands["is open"] = np.isinf(band["high"]) & np.isfinite(band["value"])
        bands["is finite"] = np.isfinite(band["value"])
        return bands.assign(**band.where(np.isfinite(band) & (band > 0)), **{"x place": x})

    def draw(panel: Axes, curves: list[Curve]) -> None:
        tables = [bands_of(curve) for curve in curves]
        drawn = []
        for index, (curve, bands) in enumerate(zip(curves, tables, strict=True)):
            if cells.values(ds, curve.rows, "solver")[0] in bounds:
                if variable == "error" and bands["value"].notna().any():
                    draw_bound(panel, curve, bands["value"].dropna().iloc[-1], curves)
                continue
            if bands["value"].notna().any():
                bands = bands.loc[bands["value"].first_valid_index() :]
            line = curve.line | ({"markevery": _MARKER_SPACING} if len(bands) > 1 else {})
            draw_curve(panel, Curve([bands], line), "value", index=index, count=len(curves))
            _draw_open_band(panel, bands, line["color"], len(curves))
            if "time low" in bands:
                times = bands[["time low", "time high"]].iloc[0]
                panel.plot(
                    times,
                    bands["value"].repeat(2),
                    color=line["color"],
                    lw=style.thin_width(),
                    marker="",
                )
            style.mark_failures(panel, bands.tail(1).dropna(subset="x place"))
            drawn.append(bands.dropna(subset="value")["x place"].to_numpy())
        panel.set_xlabel(style.variable_label(ds, along, plan.labels))
        panel.set_ylabel(style.variable_label(ds, variable, plan.labels))
        table = pd.concat(tables)
        if table["value"].isna().all():
            style.note_empty(panel, _why_empty(table, rows_of(curves)))
            return
        scales.use_log(panel, "y")
        x = np.concatenate([[], *drawn])
        if x.size and x.min() > 0 and (by_time or x.max() > _MAX_LINEAR_STEPS * x.min()):
            scales.use_log(panel, "x")
        elif along == "step":
            scales.label_ticks(panel.xaxis)
            scales.tick_whole_numbers(panel.xaxis)

    # The noise sets the least error, so a scale for all would flatten the curves of much noise.
    noises = {frozenset(cells.values(ds, rows.loc[panel.index], "sigma")) for panel in plan.panels}
    return plan.draw(draw, rows, share_y=len(noises) == 1)


def _why_empty(bands: pd.DataFrame, rows: pd.DataFrame) -> str:
    """The note for a panel that has no curve to draw."""
    if bands["is finite"].any():
        return "nothing above zero"
    if bands["failed"].any():
        return "most trials failed"
    return "no histories were kept" if rows["trials"].any() else "not run yet"


def with_stored_names(ds: xr.Dataset) -> xr.Dataset:
    """The Dataset with any history that the user has renamed under its own name again."""
    vectors = [str(name) for name in ds.data_vars if "step" in ds.variables[name].dims]
    names = {stored_metric(ds, name): name for name in vectors}
    lost = [history for history in _HISTORIES.values() if history in names and history not in ds]
    return ds.rename({names[history]: history for history in lost})


def _draw_open_band(ax: Axes, bands: pd.DataFrame, colour: Any, count: int) -> None:
    """Draw a band up to the panel's edge, where over 10% of the trials have no estimate."""
    # The part goes on to the first point of the closed band, so that they leave no gap.
    part = bands[bands["is open"] | bands["is open"].shift(fill_value=False)].dropna(subset="low")
    if len(part) > 1:
        lower = part[["x place", "low"]].to_numpy()
        corners = [*lower, (lower[-1, 0], _FAR_ABOVE), (lower[0, 0], _FAR_ABOVE)]
        band = PolyCollection([corners], color=colour, alpha=band_alpha(count), linewidth=0)
        ax.add_collection(band, autolim=False)
        ax.update_datalim(lower)


def _with_histories(ds: xr.Dataset, along: str, variable: str) -> xr.Dataset:
    """Check that the Dataset has what the figure needs, and put its steps in order."""
    if variable not in _HISTORIES:
        raise ValueError(
            f"{variable!r} has no history. Choose the variable 'error' or 'seconds', or draw it "
            "with plot_error."
        )
    needed = [_HISTORIES[variable], *(["time_history"] if along == "seconds" else [])]
    if missing := [name for name in dict.fromkeys(needed) if name not in ds]:
        listed = ", ".join(f'"{name}"' for name in missing)
        raise ValueError(
            f"The Dataset has no {' or '.join(missing)}. Add {listed} to the spec's metrics, as in "
            f"metrics = [{listed}], and run it again: a finished store gains the histories."
        )
    if "step" in ds.variables["status"].dims:
        raise ValueError(
            "status lies along step, as it does after where. Select steps with "
            "ds.sel(step=slice(...)) instead."
        )
    if "step" not in ds.coords:
        raise ValueError("The Dataset has lost its coordinate 'step'. Select without drop=True.")
    if "step" not in ds.dims:
        histories = {
            name: ds[name].expand_dims("step") for name in _HISTORIES.values() if name in ds
        }
        ds = ds.drop_vars([*histories, "step"]).assign(histories)
    if not ds.sizes["step"]:
        raise ValueError("The Dataset is empty along 'step'. Widen the selection.")
    is_along_steps = along in ds.coords and ds[along].dims == ("step",)
    if along != "seconds" and not (is_along_steps and ds[along].dtype.kind in "iuf"):
        raise ValueError(
            f"Cannot draw convergence along {along!r}. Choose 'step', 'seconds' or a numeric "
            "coordinate along step. To compare the values of an axis, use hue=."
        )
    return ds if (np.diff(ds["step"]) > 0).all() else ds.sortby("step")
