"""Curves along the cost of a design, overlaid axes, other variables, and blocks."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import analysis
from tests.analysis.plots.test_plots import legend, lines
from tests.analysis.synthetic import fill, grid, noisy, with_attrs

BLOCKS = [{"r": [2, 3], "c": [8]}, {"r": [3, 6, 20], "c": [0], "solver": ["flow"]}]


def in_blocks(blocks=BLOCKS, **axes):
    """The error is 1 / N, so that a point drawn at another's place shows."""
    ds = grid(3, ["flow", "edges"], **{"r": [2.0, 3, 6, 20], "c": [0.0, 8]} | axes)
    ds = with_attrs(fill(ds, error=1 / ds.measurements), spec={"blocks": blocks})
    return fill(ds, status=analysis.asked(ds))


def look(line):
    return to_hex(line.get_color()), line.get_marker(), line.get_markerfacecolor()


def test_kinds_of_design_meet_along_the_number_of_measurements():
    figure = analysis.plot_error(in_blocks(), "measurements")
    sizes = {"flow, plain": [3, 6, 20], "flow, polarized": [26, 39], "edges, polarized": [26, 39]}
    assert (len(figure.axes), legend(figure)) == (1, list(sizes))
    for name, redundancy in sizes.items():
        N = 32 * np.array(redundancy)
        np.testing.assert_allclose(lines(figure)[name].get_data(), [N, 1 / N])
    assert len({look(lines(figure)[name]) for name in sizes}) == 3
    rates = lines(analysis.plot_transition(in_blocks(), "redundancy", threshold=1 / 200))
    assert rates["flow, plain"].get_xydata().tolist() == [[3, 0], [6, 0], [20, 1]]


def test_frames_and_graphs_are_named_only_where_they_differ():
    blocks = [
        {"c": [8], "frame": ["gaussian"], "graph": ["erdos_renyi", "regular"]},
        {"c": [0], "frame": ["gaussian"], "graph": ["erdos_renyi"]},
        {"c": [8], "frame": ["masks"], "graph": ["shifts"]},
    ]
    kinds = {"frame": ["gaussian", "masks"], "graph": ["erdos_renyi", "regular", "shifts"]}
    ds = in_blocks(blocks, sigma=[0.1], **kinds)
    assert legend(analysis.plot_error(ds.sel(solver="flow"), "measurements")) == [
        "plain, frame = gaussian",
        "polarized, frame = gaussian, graph = erdos_renyi",
        "polarized, frame = gaussian, graph = regular",
        "polarized, frame = masks",
    ]


def test_a_plane_of_designs_is_not_joined_in_a_zigzag():
    ds = grid(2, ["a"], r=[2.0, 3, 4], c=[2.0, 4])
    drawn = analysis.plot_error(ds, "redundancy").axes[0].lines
    assert [line.get_xdata().tolist() for line in drawn] == [[8, 12, 16], [14, 21, 28]]


def test_with_one_design_the_measurements_grow_with_the_dimension():
    (line,) = analysis.plot_time(grid(2, M=[8, 16]), "measurements").axes[0].lines
    assert line.get_xdata().tolist() == [8 * 39, 16 * 39]


def test_a_cell_whose_trials_all_failed_keeps_its_place():
    ds = grid(2, ["a", "b"], r=[2.0, 3])
    ds = fill(ds, status=xr.where((ds.solver == "b") & (ds.r == 3), 3, 1))
    drawn = lines(analysis.plot_transition(ds, "redundancy"))
    assert drawn["b"].get_xydata().tolist() == [[26, 1], [39, 0]]
    assert drawn["has failed trials"].get_xdata().tolist() == [39]


def test_masks_are_counted():
    ds = grid(2, r=[1.0, 2], c=[4.0], sigma=[0.1, 1], frame="masks")
    ax = analysis.plot_error(ds.sel(sigma=1), "measurements").axes[0]
    assert (ax.get_xlabel(), ax.lines[0].get_xdata().tolist()) == ("masks (N/M)", [7, 14])
    titles = [ax.get_title() for ax in analysis.plot_error(ds).axes]
    assert titles == ["r = 1, 7 masks", "r = 2, 14 masks"]
    ax = analysis.plot_phase_diagram(grid(2, r=[1.0, 2], c=[0.0, 2], frame="masks")).axes[0]
    assert [text.get_text() for text in ax.texts] == ["1", "4", "2", "8"]


def test_cells_that_no_block_asks_for_leave_no_panel_gap_or_hatching():
    ds = in_blocks([{"r": [2, 20], "c": [8]}, {"r": [3, 6], "c": [0]}]).sel(solver="flow")
    figure = analysis.plot_error(ds, "r")
    assert [ax.lines[0].get_xdata().tolist() for ax in figure.axes] == [[3, 6], [2, 20]]
    assert len(analysis.plot_tradeoff(ds).axes) == 4
    assert "not run yet" not in legend(analysis.plot_phase_diagram(ds))
    ax = analysis.plot_phase_diagram(fill(ds, status=ds.status * (ds.r != 20))).axes[0]
    (box,) = ax.collections[1].get_paths()
    assert box.contains_point((20, 8))
    assert not box.contains_point((20, 0))
    with pytest.raises(ValueError, match="No block"):
        analysis.plot_error(ds.sel(r=2, c=0))


def test_a_setting_is_overlaid_and_a_solver_that_ignores_it_is_drawn_once():
    ds = grid(2, ["tuned", "plain"], sigma=[0.1, 1], rate=[1, 2, 3])
    ds = fill(ds, error=ds.sigma * xr.where(ds.solver == "tuned", ds["rate"], 9))
    ds = with_attrs(ds, solvers={"tuned": {"settings": {"rate": 1}}, "plain": {"settings": {}}})
    figure = analysis.plot_error(ds, hue="rate")
    names = [*(f"tuned, rate = {k}" for k in (1, 2, 3)), "plain"]
    drawn = [lines(figure)[name] for name in names]
    assert (len(figure.axes), legend(figure)) == (1, names)
    assert [line.get_ydata()[1] for line in drawn] == [1, 2, 3, 9]
    assert len({look(line) for line in drawn}) == 4
    assert len({line.get_color() for line in drawn}) == 2
    assert len(analysis.plot_error(ds).axes) == 3
    assert [ax.get_title() for ax in analysis.plot_error(ds.sel(solver="plain")).axes] == [""]


def test_many_overlaid_curves_get_a_legend_of_solvers_and_values():
    ds = noisy(dict.fromkeys("abcd", 1), trials=2, M=[8, 16, 32], sigma=[0.1, 1])
    figure = analysis.plot_transition(ds, "sigma", hue=("solver", "M"))
    assert legend(figure) == [*"abcd", "M = 8", "M = 16", "M = 32"]
    assert len({look(line) for line in figure.axes[0].lines if len(line.get_xdata())}) == 12
    assert len(analysis.plot_transition(ds, "sigma", hue="M").axes) == 4
    unnamed = analysis.plot_transition(ds.sel(solver="a", drop=True), "sigma")
    assert legend(unnamed) == ["M = 8", "M = 16", "M = 32"]
    assert len(analysis.plot_tradeoff(ds.sel(sigma=1), hue="M").axes) == 1


def test_no_two_solvers_share_a_colour_and_a_selection_keeps_them():
    names = ["procedure_b", *(f"label {k}" for k in range(9))]
    solvers = {name: {"solver": "procedure_b"} for name in names}
    ds = with_attrs(noisy(dict.fromkeys(names, 1), trials=2), solvers=solvers)
    every, few = (lines(analysis.plot_tradeoff(d)) for d in (ds, ds.isel(solver=[9, 8, 7])))
    assert len({every[name].get_color() for name in names}) == 10
    assert all(look(few[name]) == look(every[name]) for name in names[7:])


@pytest.mark.parametrize(
    ("values", "scale"),
    [
        ([-3, 0, 5], "linear"),
        ([0.2, 0.5, 1], "linear"),
        ([1e-6, 1, 9], "log"),
        ([0, 1e-6, 1], "symlog"),
    ],
)
def test_every_value_of_a_metric_shows(values, scale):
    ds = grid(2, ["a", "cramer_rao"], M=[8, 9, 10])
    ds = fill(ds, peak=xr.DataArray(values, dims="M").where(ds.solver == "a"))
    figure = analysis.plot_error(ds, "M", variable="peak")
    assert lines(figure)["a"].get_ydata().tolist() == values
    assert (figure.axes[0].get_yscale(), figure.axes[0].get_ylabel()) == (scale, "peak")
    assert legend(figure) == ["a"]


def test_every_plot_takes_a_variable():
    ds = grid(2, r=[2.0, 3], c=[1.0, 2])
    ds = fill(ds, peak=ds.r * ds.c)
    figure = analysis.plot_phase_diagram(ds, variable="peak", threshold=3.5)
    assert figure.axes[0].collections[0].get_array().tolist() == [[1, 1], [0, 0]]
    assert figure.axes[1].get_ylabel() == "success rate (peak < 3.5)"
    ds = ds.sel(r=2)
    figure = analysis.plot_transition(ds, variable="peak", threshold=3.5)
    assert lines(figure)["procedure_a"].get_ydata().tolist() == [1, 0]
    assert "exact rate of Procedure A" not in legend(figure)
    drawn = lines(analysis.plot_time(ds, "c", variable="peak"))
    assert drawn["procedure_a"].get_ydata().tolist() == [2, 4]
    drawn = lines(analysis.plot_tradeoff(ds.sel(c=2), variable="peak"))
    assert drawn["procedure_a"].get_xydata().tolist() == [[1e-3, 4]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variable": "peek"}, "no variable 'peek'"),
        ({"hue": "alpah"}, "no axis 'alpah'"),
        ({"hue": "sigma"}, "different axes"),
        ({"hue": "measurements"}, "Cannot draw"),
        ({"along": "solver"}, "Cannot draw"),
        ({"along": "trial"}, "Cannot draw"),
        ({"ax": Figure().subplots()}, "hue="),
    ],
)
def test_a_plot_that_cannot_be_drawn(options, message):
    with pytest.raises(ValueError, match=message):
        analysis.plot_error(grid(2, M=[8, 16]), **options)


def test_after_concatenating_every_cell_that_holds_results_is_drawn():
    blocks = in_blocks([{"r": [2, 3], "c": [8]}, {"r": [6], "c": [0]}]).sel(solver=["flow"])
    whole = grid(3, ["other"], r=[2.0, 3, 6, 20], c=[0.0, 8])
    ds = xr.concat([blocks, whole], "solver")
    drawn = [line for ax in analysis.plot_error(ds, "r").axes for line in ax.lines]
    curves = [line for line in drawn if line.get_label() in ("flow", "other")]
    assert sum(np.isfinite(line.get_ydata()).sum() for line in curves) == 3 + 8
