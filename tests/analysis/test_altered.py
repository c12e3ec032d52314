"""Answers survive renaming, selecting, concatenating and a netCDF copy of real stores."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import analysis
import campaign
from analysis import grid as axes
from tests.analysis.page import Page
from tests.analysis.report.test_reading import tables
from tests.sandboxes import share_sandboxes

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")

NOISY = {"M": 4, "sigma": 0.01, "noise": "intensity"}
BLOCKS = {
    "seed": 1,
    "trials": 12,
    "threshold": 0.05,
    "metrics": ["misfit"],
    "solvers": ["procedure_a", "procedure_b", "cramer_rao"],
    "grid": [NOISY | {"r": 1, "c": 3}, NOISY | {"r": 4, "c": 8, "alpha": [0.95, 1]}],
}
#: Of its cells, the blocks above ask for none.
OTHER = {
    "seed": 2,
    "trials": 16,
    "solvers": [{"solver": "procedure_b", "label": "other"}, "oracle_all"],
    "grid": NOISY | {"M": 5, "r": 4, "c": 3, "noise": "field"},
}
GOAL = {"sigma": 0.01, "error": 0.2, "confidence": 0.5}
NAMES = {"cramer_rao": "floor", "procedure_a": "A", "procedure_b": "B"}
SWAP = {"cramer_rao": "procedure_b", "procedure_b": "cramer_rao"}


@pytest.fixture(scope="module")
def stores(client, tmp_path_factory):
    client.run(share_sandboxes, True)
    folder = tmp_path_factory.mktemp("altered")
    specs = enumerate((BLOCKS, OTHER))
    found = [campaign.run(spec, folder / f"{k}.zarr", client) for k, spec in specs]
    return [ds.load(scheduler="synchronous") for ds in found]


def renamed(ds, names):
    return ds.assign_coords(solver=[names.get(label, label) for label in ds.solver.values])


def netcdf_copy(ds):
    ds.drop_encoding().to_netcdf("copy.nc", engine="scipy")
    return xr.open_dataset("copy.nc", engine="scipy")


def joined(parts, dim):
    options = {"data_vars": "all", "coords": ["noise", "solver_id"], "compat": "equals"}
    return xr.concat(parts, dim, join="outer", **options)


def best(ds, **goal):
    return [answer.best for answer in analysis.advise(ds, **GOAL | goal).answers]


@pytest.mark.parametrize("copy", [lambda ds: ds, netcdf_copy])
@pytest.mark.parametrize("names", [NAMES, SWAP])
def test_renamed_solvers_are_what_they_were(stores, names, copy):
    ds = stores[0]
    new = copy(renamed(ds, names).assign_coords(decibels=("sigma", [40.0])))
    (before,), (after,) = best(ds), best(new)
    solver = before.choice["solver"]
    assert after.choice == before.choice | {"solver": names.get(solver, solver)}
    assert after.lower_limit == before.lower_limit
    ratio = analysis.bound_ratio(new)
    np.testing.assert_array_equal(ratio.ratio, analysis.bound_ratio(ds).ratio)
    assert [axes.stored_label(ratio, s) for s in ratio.solver.values] == BLOCKS["solvers"][:2]
    np.testing.assert_array_equal(axes.distinct_cells(new), axes.distinct_cells(ds))
    alone = new.sel(solver=names["cramer_rao"])
    assert "only yardsticks" in str(analysis.advise(alone, **GOAL))


@pytest.mark.parametrize("names", [NAMES, SWAP])
def test_without_its_record_a_renamed_bound_is_not_advised(stores, names):
    released = stores[0].drop_vars("solver_id")
    assert best(released) == best(stores[0])
    with pytest.warns(UserWarning, match=r"renamed yardstick.*campaign.load") as caught:
        advice = analysis.advise(renamed(released, names), **GOAL)
    assert [warning.filename for warning in caught] == [__file__]
    assert f"solver = {names['cramer_rao']}" not in str(advice)
    assert "campaign.load" in str(advice)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("dim", ["solver", "M", "trial", "campaign"])
def test_a_concatenation_asks_for_just_the_cells_with_results(stores, dim, order):
    both = joined(stores[::order], dim)
    has_results = (both.status > 0).any("trial")
    assert (analysis.asked(both) == has_results).all()
    rates = analysis.success_rate(both, 0.2)
    assert (analysis.asked(rates) >= has_results).all()
    assert axes.practical_solvers(rates).count("other") == 1
    assert {"oracle_all", "cramer_rao"}.isdisjoint(axes.practical_solvers(rates))
    if dim == "trial":
        with pytest.raises(ValueError, match="differ in noise"):
            best(both)
        both = both.assign_coords(noise="intensity")
    for found, ds in zip(best(both, confidence=0.1), stores, strict=True):
        (alone,) = best(ds, confidence=0.1)
        assert found.choice["solver"] in axes.practical_solvers(ds)
        assert (found.measurements, found.trials) == (alone.measurements, alone.trials)


@pytest.mark.parametrize(
    "alter",
    [
        lambda ds: ds.assign_coords(r=[10, 40]),
        lambda ds: ds.assign_coords(r=ds.r.values[::-1]),
        lambda ds: ds.assign_coords(noise="Gaussian", frame="random"),
        lambda ds: ds.drop_vars("frame"),
        lambda ds: ds.rename(c="degree"),
        lambda ds: ds.where(ds.r < 4),
        lambda ds: netcdf_copy(ds.assign_coords(alpha=["loose", "usual", "none"])),
    ],
)
def test_other_axes_may_be_renamed_or_masked(stores, alter):
    ds = alter(stores[0])
    assert (analysis.asked(ds) == (ds.status > 0).any("trial")).all()
    found = [candidate.measurements for candidate in best(ds) if candidate]
    assert min(found) == best(stores[0])[0].measurements


def test_a_part_that_is_not_on_record_makes_no_copies(stores):
    ds = stores[0].sel(r=4, c=8, solver="procedure_a")
    assert axes.distinct_cells(ds).sum() == 1
    assert axes.distinct_cells(ds.assign_coords(noise="mine.py:uneven")).sum() == ds.sizes["alpha"]


def test_the_setting_of_another_stores_noise_is_not_the_users_to_choose(stores):
    photons = xr.DataArray([10, 1000], dims="photons", attrs={"long_name": "setting photons"})
    other = stores[1].expand_dims(photons=2).assign_coords(photons=photons)
    advice = analysis.advise(other, **GOAL)
    assert [answer.given["photons"] for answer in advice.answers] == [10, 1000]


def test_a_cell_that_another_store_stopped_early_gets_no_exact_test_of_its_count(stores):
    ds = stores[1].sel(solver=["other"])
    stopped = ds.assign(status=ds.status.where(ds.trial < 8, 0), error=ds.error * 0)
    goal = {"confidence": 0.65}
    (unfinished,) = best(stopped, **goal)
    assert unfinished.lower_limit == pytest.approx(stats.beta.ppf(0.05 * 0.95, 8, 1))
    assert best(stopped.assign_coords(M=[99]), **goal) == [None]


def test_trials_that_are_there_twice_count_once(stores):
    ds = stores[1]
    (twice,) = best(joined([ds, ds], "trial"), confidence=0.1)
    assert twice.trials == 16
    (two_seeds,) = best(joined([ds, ds.assign(error=ds.error * 0.9)], "trial"))
    assert two_seeds.trials == 32


def test_a_label_that_is_there_twice_is_refused_with_the_fix(stores):
    with pytest.raises(ValueError, match=r"'solver' has repeated values.*assign_coords"):
        best(joined([stores[1], stores[1]], "solver"))


def test_a_renamed_metric_still_ranks_declined_trials_last(stores):
    ds = stores[0].sel(r=1, c=3, solver="procedure_b").isel(alpha=0)
    ds = ds.assign(status=ds.status.where(ds.trial > 0, 2), misfit=ds.misfit.where(ds.trial > 0))
    new = netcdf_copy(ds.rename(misfit="residual").drop_attrs(deep=False))
    assert analysis.quantiles(new, "residual", 1.0).value.item() == np.inf


@pytest.mark.drill
def test_the_report_of_a_concatenation_has_every_cell(stores, folder, unrendered):
    both = joined([renamed(stores[0], NAMES), stores[1]], "solver")
    with pytest.warns(UserWarning, match="noise changes along solver, so the cells of this figure"):
        page = Page(analysis.write_report(both, folder / "report"))
    cells = pd.read_csv(folder / "report" / "cells.csv")
    assert set(cells.solver) == {*NAMES.values(), "other", "oracle_all"}
    assert (cells.trials > 0).all() and "solver_id" not in cells
    assert "Unfinished" not in page.text and '"yardstick"' not in page.text.partition("Spec")[0]
    assert "“floor” is cramer_rao." in page.text and "noise changes along solver" in page.text
    assert {row[0] for row in tables(folder / "report")["Which solver has the least error"]} == {
        "solver",
        "A",
        "B",
        "other",
    }


def test_the_report_sets_the_bound_beside_root_mean_squares(stores, folder, unrendered):
    ds = renamed(stores[0], NAMES).sel(r=[4], c=[8], alpha=1)
    page = Page(analysis.write_report(ds, folder / "report"))
    found = tables(folder / "report")
    assert [row[0] for row in found["Error under noise"][1:]] == ["A", "B"]
    rms = np.sqrt((ds.error**2).mean("trial")).squeeze()
    assert found["RMS error beside the Cramér-Rao bound"][1:] == [
        [label, f"{rms.sel(solver=label):.3g}"] for label in ("floor", "A", "B")
    ]
    header, bound = found["Cells"][:2]
    assert bound[header.index("median error")] == bound[header.index("success rate")] == "–"
    assert "a median under the bound does not beat it" in page.text


REDUCTIONS = [
    analysis.success_rate,
    analysis.summarize,
    analysis.least_redundancy,
    lambda ds, **given: analysis.fit_transition(ds, "c", **given),
    lambda ds, **given: analysis.compare_solvers(ds, "procedure_a", "procedure_b", **given),
]


@pytest.mark.parametrize("reduce", REDUCTIONS)
def test_a_default_threshold_that_is_not_the_specs_warns_once(stores, reduce):
    ds = stores[0]
    with pytest.warns(UserWarning, match="spec has threshold = 0.05") as caught:
        by_default = reduce(ds)
    assert [warning.filename for warning in caught] == [__file__]
    assert by_default.identical(reduce(ds, threshold=1e-5))
    assert (by_default.attrs["threshold"], by_default.attrs["variable"]) == (1e-5, "error")
    assert reduce(ds, threshold=0.05).attrs["threshold"] == 0.05
    # The spec's threshold is about the error alone.
    assert reduce(ds, variable="misfit").attrs["variable"] == "misfit"
    usual = json.dumps(json.loads(ds.attrs["spec"]) | {"threshold": 1e-5})
    assert reduce(ds.assign_attrs(spec=usual)).equals(by_default)
