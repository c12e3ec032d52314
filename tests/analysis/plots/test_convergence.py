"""Convergence curves, against quantiles that are computed trial by trial."""

import numpy as np
import pytest
import xarray as xr

import analysis
from tests.analysis.plots.test_plots import legend, lines
from tests.analysis.synthetic import draw, fill, grid, with_attrs

STEPS = np.r_[1:101, 110:1001:10]


def converging(calls, trials=9, **axes):
    """Each solver calls back so many times, give or take its trial's number. 0 is never."""
    ds = grid(trials, list(calls), **axes)
    most = xr.DataArray(list(calls.values()), dims="solver")
    ends = (most + ds.trial) * (most > 0)
    rate = (8 + 4 * draw(ds, 0)) / (most + 1)
    pace = 1e-3 * (1 + 3 * draw(ds, 1))
    ds = fill(ds, error=np.exp(-rate * ends) / (1 + 9 * (most == 0)), seconds=pace * (ends + 0.5))
    step = xr.DataArray(STEPS, {"step": STEPS})
    histories = {
        "error_history": np.exp(-rate * step).where(step <= ends, ds.error),
        "time_history": (pace * step).where(step <= ends, ds.seconds),
    }
    return ds.assign({k: v.transpose(*ds.status.dims, "step") for k, v in histories.items()})


DS = converging({"raar": 40, "mine": 300, "procedure_b": 0, "cramer_rao": 0})


def test_along_steps_a_curve_is_the_median_until_its_last_run_ends():
    figure = analysis.plot_convergence(DS)
    drawn = lines(figure)
    assert legend(figure) == list(DS.solver.values)
    for solver, last in (("raar", 48), ("mine", 310), ("procedure_b", 1)):
        median = DS.error_history.sel(solver=solver, step=slice(last)).median("trial")
        np.testing.assert_allclose(drawn[solver].get_data(), [median.step, median.values.ravel()])
    assert drawn["cramer_rao"].get_ydata() == pytest.approx([0.1, 0.1])
    band = figure.axes[0].collections[0].get_paths()[0].vertices
    limits = DS.error_history.sel(solver="raar", step=20).quantile([0.1, 0.9])
    np.testing.assert_allclose(sorted(band[band[:, 0] == 20, 1]), limits)


def reached(ds, seconds):
    """Each trial's last error by a time."""
    errors, times = (ds[name].squeeze().values for name in ("error_history", "time_history"))
    return [[np.inf, *e[t <= seconds]][-1] for e, t in zip(errors, times, strict=True)]


def test_along_seconds_a_curve_is_the_median_of_what_each_trial_had_reached():
    drawn = lines(analysis.plot_convergence(DS, "seconds"))
    raar = DS.sel(solver="raar")
    x, y = drawn["raar"].get_data()
    np.testing.assert_allclose(y, [np.median(reached(raar, seconds)) for seconds in x])
    assert x[0] == pytest.approx(float(raar.time_history.sel(step=1).median()), rel=0.05)
    np.testing.assert_allclose([x[-1], y[-1]], [raar.seconds.max(), raar.error.median()])
    direct = DS.sel(solver="procedure_b")
    np.testing.assert_allclose(drawn["procedure_b"].get_xydata(), [[direct.seconds.median(), 0.1]])


def test_a_band_is_open_above_until_most_trials_have_an_estimate():
    raar = DS.sel(solver="raar")
    ax = analysis.plot_convergence(raar, "seconds").axes[0]
    x, y = ax.collections[1].get_paths()[0].vertices.T
    assert y.max() > 10 > ax.get_ylim()[1]
    assert 1 <= x.max() / raar.time_history.sel(step=1).max() < 1.05


def test_a_selection_of_steps_is_not_drawn_past_what_it_knows():
    ds = DS.sel(solver="mine", step=slice(20))
    assert lines(analysis.plot_convergence(ds))["mine"].get_xdata()[-1] == 20
    seconds = lines(analysis.plot_convergence(ds, "seconds"))["mine"].get_xdata()
    assert 0.95 < seconds[-1] / ds.time_history.sel(step=20).min() <= 1
    one = lines(analysis.plot_convergence(ds.sel(step=7)))["mine"].get_xydata()
    np.testing.assert_allclose(one, [[7, ds.error_history.sel(step=7).median()]])
    backwards = ds.isel(step=[5, 2]).assign_coords(ffts=("step", [12, 6]))
    assert lines(analysis.plot_convergence(backwards, "ffts"))["mine"].get_xdata().tolist() == [
        6,
        12,
    ]


@pytest.mark.parametrize("spec", [{}, {"array_trials": 6}])
def test_failures_count_only_among_the_trials_that_keep_histories(spec):
    ds = converging({"raar": 40}, trials=12)
    ds = fill(ds, status=xr.DataArray([1, 3, 1, 0, 1, 1, 1, 3, 3, 3, 3, 3], dims="trial"))
    ds["error_history"] = ds.error_history.where((ds.trial < 6) & (ds.status != 3))
    drawn = lines(analysis.plot_convergence(with_attrs(ds, spec=spec).drop_vars("time_history")))
    ranked = [*ds.error_history.sel(step=10, trial=[0, 2, 4, 5]).values.ravel(), np.inf]
    assert drawn["raar"].get_ydata()[9] == np.median(ranked)
    assert "has failed trials" in drawn


@pytest.mark.parametrize("along", ["step", "seconds"])
def test_trials_of_several_tiles_are_ranked_together(along):
    few = converging({"raar": 40})
    # The slowest runs come last, in a tile of their own.
    many = few.isel(trial=np.repeat(np.arange(9), 701)).assign_coords(trial=np.arange(9 * 701))
    first, second = (
        lines(analysis.plot_convergence(ds, along))["raar"].get_xydata()
        for ds in (few, many.chunk(trial=2000))
    )
    np.testing.assert_allclose(first, second)


def test_panels_overlays_and_cells_that_have_not_run():
    ds = converging({"raar": 5}, M=[8, 16], sigma=[0.1, 1])
    figure = analysis.plot_convergence(fill(ds, status=ds.M == 8), hue="sigma")
    assert legend(figure) == ["σ = 0.1", "σ = 1"]
    assert [[text.get_text() for text in ax.texts] for ax in figure.axes] == [[], ["not run yet"]]
    first, second = analysis.plot_convergence(ds.sel(M=8)).axes
    assert not first.get_shared_y_axes().joined(first, second)


@pytest.mark.parametrize(
    ("dropped", "options", "message"),
    [
        ("error_history", {}, r'metrics = \["error_history"\]'),
        ("time_history", {"along": "seconds"}, r'metrics = \["time_history"\]'),
        ([], {"along": "sigma"}, "hue="),
        ([], {"variable": "nsr"}, "no history"),
    ],
)
def test_convergence_that_cannot_be_drawn(dropped, options, message):
    with pytest.raises(ValueError, match=message):
        analysis.plot_convergence(DS.drop_vars(dropped), **options)


def test_the_histories_of_a_real_store(run):
    spec = {"trials": 4, "array_trials": 3, "solvers": ["procedure_b", "raar"]}
    spec |= {"metrics": ["error_history", "time_history"]}
    ds = run(spec | {"grid": {"M": 8, "r": 3, "c": 8, "sigma": 0.01}})
    final = ds.error.sel(trial=[0, 1, 2]).median("trial")
    for along in ("step", "seconds"):
        drawn = lines(analysis.plot_convergence(ds, along))
        np.testing.assert_allclose(
            drawn["procedure_b"].get_ydata(), final.sel(solver="procedure_b").item()
        )
        assert len(drawn["procedure_b"].get_xdata()) == 1 < len(drawn["raar"].get_xdata())
        assert drawn["raar"].get_ydata()[-1] == pytest.approx(final.sel(solver="raar").item())
