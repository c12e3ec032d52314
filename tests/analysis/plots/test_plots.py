"""What the figures draw, read back from their artists."""

import io

import matplotlib
import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import analysis
from tests.analysis.synthetic import fill, grid, noiseless, noisy

FACTORS = {"procedure_b": 1, "mine.py:solve": 0.5, "cramer_rao": 0.2}
NOISY = noisy(FACTORS, sigma=[0, 0.01, 0.1, 0.3])
NOISELESS = noiseless(M=[32]).sel(r=[1.5, 2, 3])
PLOTS = {
    "phase diagram": lambda **ax: analysis.plot_phase_diagram(NOISELESS, **ax),
    "transition": lambda **ax: analysis.plot_transition(NOISELESS.sel(r=2), **ax),
    "error": lambda **ax: analysis.plot_error(NOISY, **ax),
    "time": lambda **ax: analysis.plot_time(NOISY, "sigma", **ax),
    "tradeoff": lambda **ax: analysis.plot_tradeoff(NOISY.sel(sigma=0.1), **ax),
    "signal": lambda **ax: analysis.plot_signal([1, 1j], [1, 2j], **ax),
}


def lines(figure):
    return {line.get_label(): line for ax in figure.axes for line in ax.lines}


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()] if figure.legends else []


@pytest.mark.parametrize("name", PLOTS)
def test_a_plot_draws_on_the_given_ax_and_changes_no_global_state(name):
    before = repr(matplotlib.rcParams), pyplot.get_fignums()
    figure = Figure()
    ax, other = figure.subfigures(1, 2)[0].subplots(2)
    assert PLOTS[name](ax=ax) is figure
    assert ax.lines
    assert not other.has_data()
    assert isinstance(PLOTS[name](), Figure)
    after = repr(matplotlib.rcParams), pyplot.get_fignums()
    assert after == before


def test_a_solver_has_one_colour_in_any_plot_and_any_company():
    figures = [
        analysis.plot_error(NOISY),
        analysis.plot_time(NOISY.isel(solver=[2, 1, 0]), "sigma"),
        analysis.plot_tradeoff(NOISY.sel(sigma=0.1)),
        analysis.plot_transition(NOISY.isel(solver=[1]), "sigma"),
    ]
    used = {
        (k, to_hex(v.get_color())) for f in figures for k, v in lines(f).items() if k in FACTORS
    }
    assert len(used) == len(dict(used)) == len({colour for _, colour in used}) == 3


def test_error_is_the_median_on_log_scales_with_the_bound_dashed():
    figure = analysis.plot_error(NOISY)
    drawn, ax = lines(figure), figure.axes[0]
    median = NOISY.error.sel(solver="procedure_b").median("trial").squeeze()[1:]
    np.testing.assert_allclose(drawn["procedure_b"].get_data(), [median.sigma, median])
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    assert [drawn[s].get_linestyle() for s in FACTORS] == ["-", "-", "--"]


def test_phase_diagram_draws_uneven_cells_true_and_tells_waiting_from_failed():
    ds = grid(4, r=[1.5, 2, 4], c=[1, 1.2, 2])
    status = xr.where((ds.r == 4) & (ds.c == 2), 0, xr.where((ds.r == 2) & (ds.c == 1), 3, 1))
    figure = analysis.plot_phase_diagram(fill(ds, status=status, error=ds.r == 1.5))
    mesh, drawn = figure.axes[0].collections[0], lines(figure)
    np.testing.assert_allclose(mesh.get_coordinates()[0, :, 0], [1.25, 1.75, 3, 5])
    np.testing.assert_allclose(mesh.get_coordinates()[:, 0, 1], [0.9, 1.1, 1.6, 2.4])
    assert mesh.get_array().tolist() == [[0, 0, 1], [0, 1, 1], [0, 1, None]]
    assert drawn["has failed trials"].get_xydata().tolist() == [[2, 1]]
    assert "not run yet" in legend(figure)
    r, c = drawn["c = r log(r/(r − 1))"].get_data()
    np.testing.assert_allclose(c, r * np.log(r / (r - 1)))


@pytest.mark.parametrize("axes", [{"graph": "regular"}, {"growth": "log"}, {"c": [6, 8]}])
def test_the_curve_is_left_out_where_it_does_not_apply_or_show(axes):
    ds = grid(2, **{"r": [2, 3], "c": [1, 2]} | axes)
    assert legend(analysis.plot_phase_diagram(ds)) == []


def test_transition_has_a_curve_for_each_size():
    ds = noiseless(M=[16, 64]).sel(r=2)
    drawn = lines(analysis.plot_transition(ds))
    for M in (16, 64):
        rate = (ds.status.sel(M=M) == 1).mean("trial").squeeze()
        np.testing.assert_allclose(drawn[f"M = {M}"].get_data(), [ds.c, rate])
    assert drawn["c = r log(r/(r − 1))"].get_xdata()[0] == pytest.approx(2 * np.log(2))


def test_other_axes_become_panels_or_are_refused():
    ds = noisy({"a": 1}, sigma=[0.1, 0.2], noise=["field", "poisson"])
    titles = [ax.get_title() for ax in analysis.plot_error(ds).axes]
    assert titles == ["noise = field", "noise = poisson"]
    with pytest.raises(ValueError, match=r"ds.sel\({'noise': 'field'}\)"):
        analysis.plot_error(ds, ax=Figure().subplots())


@pytest.mark.parametrize(("status", "note"), [(0, "not run yet"), (3, "most trials failed")])
def test_an_empty_panel_says_why(status, note):
    figure = analysis.plot_error(fill(NOISY, status=status))
    assert [text.get_text() for text in figure.axes[0].texts] == [note]


def test_a_panel_in_which_only_the_bound_has_run():
    ds = NOISY.sel(sigma=0.1)
    figure = analysis.plot_tradeoff(fill(ds, status=ds.solver == "cramer_rao"))
    figure.draw_without_rendering()
    bound = ds.error.sel(solver="cramer_rao").median()
    assert lines(figure)["cramer_rao"].get_ydata()[0] == pytest.approx(bound)


def test_an_axis_that_reaches_infinity_is_a_row_of_names():
    ax = analysis.plot_transition(grid(2, limit=[1, np.inf]), "limit").axes[0]
    assert [label.get_text() for label in ax.get_xticklabels()] == ["1", "inf"]


def test_a_users_text_is_drawn_as_it_stands():
    names = [r"$\frac{$", r"a\$b$c$", "_hidden"]
    ds = noisy(dict.fromkeys(names, 1), trials=3, **{"$k^$": ["$^$", "two\nlines"]})
    picture = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        analysis.plot_error(ds, "$k^$").savefig(picture, format="svg")
    for text in (*names, "$k^$", "$^$", "two lines"):
        assert f"{text}</text>" in picture.getvalue()
