"""Which cells a store asks for, and which are copies."""

import pytest

import analysis
from analysis import grid as axes
from tests.analysis.synthetic import grid, with_attrs


def where(flags):
    return {point for point, flag in flags.to_series().items() if flag}


@pytest.fixture
def parts():
    ds = grid(4, ["plain", "tuned"], frame=["gaussian", "sparse"], density=[1, 2], rate=[3, 4])
    solvers = {"plain": {"settings": {}}, "tuned": {"settings": {"rate": 3}}}
    frames = {"frame": {"sparse": {"settings": {"density": 1}, "hash": "ab"}}}
    return axes.prepare(with_attrs(ds, solvers=solvers, parts=frames))


def test_a_cell_is_asked_for_by_any_block_up_to_the_largest_ceiling():
    blocks = [{"r": [2], "c": [4, 8], "trials": 3}, {"c": [8]}, {"r": [3], "solver": ["other"]}]
    ds = with_attrs(grid(9, r=[2.0, 3], c=[4.0, 8]), spec={"trials": 9, "blocks": blocks})
    assert axes.ceilings(ds).squeeze().transpose("r", "c").values.tolist() == [[3, 9], [0, 9]]
    assert not analysis.asked(ds.sel(r=3, c=4))
    assert axes.ceilings(ds.isel(trial=slice(2, 6)).sel(r=2, c=4)) == 1
    assert analysis.asked(analysis.fit_transition(ds, "c")).all()
    assert analysis.asked(grid(9)).all()


def test_cells_are_copies_along_a_setting_that_nothing_in_them_takes(parts):
    counts = (
        axes.distinct_cells(parts).sum(["density", "rate_setting"]).transpose("solver", "frame")
    )
    assert counts.values.tolist() == [[1, 2], [2, 4]]
    assert axes.ignored_settings(parts, {"solver": "plain"}) == ["rate_setting"]
    assert axes.ignored_settings(parts, {"solver": "tuned", "frame": "gaussian"}) == ["density"]
    measured = with_attrs(parts, metrics={"peak": {"settings": {"density": 1, "rate": 3}}})
    assert axes.distinct_cells(measured).all()


def test_the_copy_that_was_asked_for_most_stands_for_the_others(parts):
    blocks = [{"density": [2], "rate": [3], "trials": 2}, {"density": [1], "rate": [4]}]
    ds = with_attrs(parts, spec={"trials": 4, "blocks": blocks}).sel(solver="plain")
    found = axes.distinct_cells(ds).transpose("frame", "density", "rate_setting")
    assert where(found) == {("gaussian", 1, 4), ("sparse", 1, 4), ("sparse", 2, 3)}


def test_only_the_settings_of_a_graph_frame_or_signal_change_the_instance(parts):
    shared = [
        k for k in ("c", "density", "sigma", "rate_setting") if axes.shares_instances(parts, k)
    ]
    assert shared == ["sigma", "rate_setting"]


def test_a_label_hides_neither_a_yardstick_nor_a_pinned_setting():
    solvers = {
        "floor": {"solver": "cramer_rao", "settings": {}},
        "hard": {"solver": "procedure_b", "settings": {"alpha": 1}, "fixed": {"alpha": 0.9}},
        "procedure_b": {"settings": {"alpha": 1}},
    }
    ds = with_attrs(grid(2, solvers, alpha=[0.8, 1]), solvers=solvers)
    assert axes.practical_solvers(ds) == ["hard", "procedure_b"]
    assert axes.labels_of_solver(ds, "procedure_b") == ["procedure_b", "hard"]
    assert axes.ignored_settings(ds, {"solver": "hard"}) == ["alpha"]
    assert analysis.bound_ratio(ds).solver.values.tolist() == ["hard", "procedure_b"]
