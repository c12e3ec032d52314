"""What the axes and legends of a figure say, and coordinates of the user's as axes."""

import json

import matplotlib.style
import numpy as np
import pytest
import xarray as xr

import analysis
from tasks.results import solver_id
from tests.analysis.plots.proofs import HISTORIES, NOISY, OF_A_CAMPAIGN, SOLVERS
from tests.analysis.plots.test_chart import in_blocks, look
from tests.analysis.plots.test_plots import legend, lines
from tests.analysis.synthetic import fill, grid, noiseless, noisy, with_attrs

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LABELS = {"my_file.py:solve": r"ours, $\ell_1$", "sigma": r"$\sigma$", "error": "$e$", "raar": "R"}
LABELS |= {"c": "degree", "step": "$k$", "seconds": "s", "poisson": "Poisson", "snr_db": "SNR"}


def test_one_mapping_renames_solvers_and_axes_in_every_plot_and_keeps_colours():
    figures = {name: plot(labels=LABELS) for name, plot in OF_A_CAMPAIGN.items()}
    sides = {name: (f.axes[0].get_xlabel(), f.axes[0].get_ylabel()) for name, f in figures.items()}
    assert sides["error"] == (r"$\sigma$", "$e$")
    assert (sides["steps"], sides["tradeoff"]) == (("$k$", "$e$"), ("s", "$e$"))
    assert sides["phase diagram"][1] == sides["transition"][0] == "degree"
    assert "Poisson" in [text.get_text() for text in figures["names"].axes[0].get_xticklabels()]
    assert r"ours, $\ell_1$, $\sigma$ = 0.3" in legend(figures["tradeoff"])
    before = lines(analysis.plot_error(NOISY))["my_file.py:solve"]
    assert look(lines(figures["error"])[r"ours, $\ell_1$"]) == look(before)


def test_a_mistyped_label_is_pointed_out():
    with pytest.warns(UserWarning, match="'procedur_b'.*Did you mean 'procedure_b'") as caught:
        analysis.plot_error(NOISY, labels={"procedur_b": "B", "procedure_a": "A", "other": "?"})
    assert [warning.filename for warning in caught] == [__file__]


def test_two_solvers_with_one_label_both_have_an_entry():
    figure = analysis.plot_error(NOISY, labels=dict.fromkeys(SOLVERS, "same"))
    assert legend(figure) == ["same"] * 4


def test_a_renamed_solver_keeps_its_colour():
    ds = NOISY.assign_coords(solver_id=("solver", [solver_id(name, name) for name in SOLVERS]))
    ds = ds.assign_attrs(solvers=json.dumps({name: {} for name in SOLVERS}))
    before = lines(analysis.plot_error(ds))
    after = lines(analysis.plot_error(ds.assign_coords(solver=list("wxyz"))))
    assert [look(after[name]) for name in "wxyz"] == [look(before[name]) for name in SOLVERS]


def test_the_legend_follows_the_selection_even_if_the_first_panel_lacks_a_solver():
    ds = in_blocks(sigma=[0.1, 1]).sel(solver=["edges", "flow"], r=[3])
    figure = analysis.plot_error(ds)
    assert [len(ax.get_legend_handles_labels()[1]) for ax in figure.axes] == [1, 2]
    assert legend(figure) == ["edges", "flow"]


def test_a_descending_coordinate_in_decibels_that_holds_infinity():
    ds = noisy({"a": 1}, sigma=[0, 0.01, 0.1, 0.3, 0.6])
    with np.errstate(divide="ignore"):
        ds = ds.assign_coords(snr=("sigma", -20 * np.log10(ds.sigma.values), {"units": "dB"}))
    ax = analysis.plot_error(ds, "snr").axes[0]
    median = ds.error.median("trial").squeeze()[:0:-1]
    np.testing.assert_allclose(ax.lines[0].get_data(), [median.snr, median])
    assert (ax.get_xlabel(), ax.get_xscale()) == ("snr (dB)", "linear")
    assert legend(analysis.plot_tradeoff(ds.isel(sigma=[1, 2]), hue="snr")) == [
        "snr = 40",
        "snr = 20",
    ]


def test_the_fitted_point_is_placed_in_the_coordinate_that_is_drawn():
    ds = noiseless(M=[32]).sel(r=[2, 3])
    ds = ds.assign_coords(down=10 - 2 * ds.c, vertices=32 * ds.r)
    expected = 10 - 2 * analysis.fit_transition(ds, "c").threshold.values.ravel()
    ax = analysis.plot_transition(ds.sel(r=2), "down").axes[0]
    assert ax.containers[0].lines[0].get_xdata()[0] == pytest.approx(expected[0], abs=0.01)
    ax = analysis.plot_phase_diagram(ds, "vertices", "down").axes[0]
    np.testing.assert_allclose(
        ax.containers[0].lines[0].get_xydata().T.astype(float), [[64, 96], expected], atol=0.01
    )
    rates = (ds.status == 1).mean("trial").squeeze().T[::-1]
    np.testing.assert_allclose(ax.collections[0].get_array(), rates)


def test_a_coordinate_along_an_axis_of_blocks_or_of_solvers():
    ds = in_blocks().sel(c=0)
    ds = ds.assign_coords(half=ds.r / 2, cost=("solver", [7.0, 5]))
    assert lines(analysis.plot_error(ds, "half"))["flow"].get_xdata().tolist() == [1.5, 3, 10]
    ds = NOISY.sel(sigma=0.3).assign_coords(cost=("solver", [4.0, 3, 2, 1]))
    for plot in (analysis.plot_error, analysis.plot_transition):
        assert [lines(plot(ds, "cost"))[name].get_xdata()[0] for name in SOLVERS] == [4, 3, 2, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"along": "step"}, "Cannot draw"),
        ({"along": "plane"}, "Cannot draw"),
        ({"along": "same", "hue": "M"}, "different axes"),
        ({"hue": "same"}, "same value"),
        ({"variable": "error_history"}, "error_history.*step"),
    ],
)
def test_coordinates_and_vectors_that_cannot_be_drawn(options, message):
    ds = xr.concat([HISTORIES, HISTORIES.assign_coords(M=[64])], "M")
    ds = ds.assign_coords(same=("M", [1, 1]), plane=ds.M * ds.r)
    with pytest.raises(ValueError, match=message):
        analysis.plot_error(ds, **options)


def test_other_plots_ignore_the_vectors_of_a_dataset():
    for plot in (analysis.plot_error, analysis.plot_transition, analysis.plot_tradeoff):
        assert legend(plot(HISTORIES)) == list(SOLVERS)
    assert len(analysis.plot_phase_diagram(HISTORIES.sel(solver="procedure_b")).axes) == 2


def test_the_tradeoff_joins_the_values_of_a_setting_in_their_order():
    ds = grid(2, ["tuned", "plain"], steps=["100", "auto", "3", "20"])
    steps = xr.DataArray([100, 50, 3, 20], dims="steps").where(ds.solver == "tuned", 1)
    ds = fill(ds, error=1 / steps, seconds=steps)
    ds = with_attrs(ds, solvers={"tuned": {"settings": {"steps": 1}}, "plain": {"settings": {}}})
    drawn = analysis.plot_tradeoff(ds, hue="steps").axes[0].lines
    (joined,) = (line for line in drawn if line.get_label() == "_joined")
    np.testing.assert_allclose(joined.get_data(), [[3, 20, 100], [1 / 3, 1 / 20, 1 / 100]])
    names = grid(2, noise=["field", "poisson"])
    assert "_joined" not in lines(analysis.plot_tradeoff(names, hue="noise"))


def test_every_scale_of_success_says_what_a_success_is():
    ds = with_attrs(grid(2, r=[2, 3], c=[1, 2]), spec={"threshold": 0.05})
    for plot in (analysis.plot_transition, analysis.plot_phase_diagram):
        with pytest.warns(UserWarning, match="threshold=0.05") as caught:
            figure = plot(ds)
        assert len(caught) == 1
        assert r"success rate (error < $\mathdefault{10^{-5}}$)" in [
            a.get_ylabel() for a in figure.axes
        ]
    figure = analysis.plot_transition(NOISY, "sigma", variable="psnr", threshold=-3)
    assert figure.axes[0].get_ylabel() == "success rate (PSNR > −3 dB)"
    assert lines(figure)["procedure_b"].get_ydata().tolist() == [
        1,
        1,
        pytest.approx(0.9, abs=0.3),
        0,
    ]


def test_a_metric_in_decibels_that_is_infinite_for_exact_and_for_declined_trials():
    ds = grid(5, ["a"], M=[8, 16, 32])
    psnr = [[np.nan, 0.5, 1, 2, 3], [100, 200, 300, np.inf, np.inf], [np.inf] * 5]
    psnr = xr.DataArray(psnr, dims=("M", "trial"))
    ds = fill(ds, psnr=psnr, status=1 + psnr.isnull())
    ds.psnr.attrs.update(metric="psnr", better="higher", label="PSNR_$", units="dB")
    figure = analysis.plot_error(with_attrs(ds, metrics={"psnr": {}}), "M", variable="psnr")
    ax, drawn = figure.axes[0], lines(figure)
    assert (ax.get_yscale(), ax.get_ylabel()) == ("linear", r"PSNR_\$ (dB)")
    np.testing.assert_array_equal(drawn["a"].get_ydata(), [1, 300, np.nan])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert band.min() < ax.get_ylim()[0] < 1 < 300 < ax.get_ylim()[1] < band.max()
    assert drawn["_infinite"].get_xydata().tolist() == [[32, 1]]
    declined = ds.assign(status=ds.status.where(ds.M < 32, 2), psnr=ds.psnr.where(ds.M < 32))
    figure = analysis.plot_error(declined, "M", variable="psnr")
    assert lines(figure)["_infinite"].get_xydata().tolist() == [[32, 0]]
    assert "median of minus infinity" in legend(figure)


def test_a_computed_variable_does_not_take_the_label_of_its_source():
    ds = NOISY.assign(loss=(-NOISY.psnr).assign_attrs(metric="psnr", label="PSNR", units="dB"))
    assert analysis.plot_error(ds, variable="loss").axes[0].get_ylabel() == "loss"
    renamed = ds.drop_vars("psnr")
    assert analysis.plot_error(renamed, variable="loss").axes[0].get_ylabel() == "PSNR (dB)"


def test_computed_values_in_a_legend_keep_only_the_digits_that_they_need():
    ds = NOISY.sel(solver="procedure_b", sigma=[0.01, 0.3])
    for values, texts in (
        [[1 / 3, 20], ["0.3333", "20"]],
        [[1 / 3, 0.33331], ["0.33333", "0.33331"]],
    ):
        figure = analysis.plot_tradeoff(ds.assign_coords(dB=("sigma", values)), hue="dB")
        assert legend(figure) == [f"dB = {text}" for text in texts]


def test_markers_and_black_lines_are_visible_in_any_style():
    with matplotlib.style.context(["dark_background", {"lines.markeredgewidth": 0}]):
        figure = analysis.plot_tradeoff(NOISY.sel(sigma=[0.01, 0.3]), hue="sigma")
    marked = [line for line in figure.axes[0].lines if line.get_marker() not in ("", "None")]
    hollow = [line for line in marked if line.get_markerfacecolor() == "white"]
    assert hollow and all(line.get_markeredgewidth() for line in hollow)
    assert "#000000" not in [line.get_color() for line in figure.axes[0].lines]
