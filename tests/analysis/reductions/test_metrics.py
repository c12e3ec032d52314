"""Metrics of which more is better, and metrics that are vectors."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import analysis
import tasks
from tests.analysis.page import Page
from tests.analysis.report.test_reading import tables
from tests.analysis.synthetic import draw, fill, grid, noisy
from tests.campaign.support import spec

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")

PSNR = {"metric": "psnr", "better": "higher", "label": "PSNR", "units": "dB"}
REDUCTIONS = {
    "success_rate": lambda ds, **given: analysis.success_rate(ds, 0.1, **given),
    "quantiles": analysis.quantiles,
    "summarize": lambda ds, **given: analysis.summarize(ds, 0.1, **given),
    "least_redundancy": lambda ds, **given: analysis.least_redundancy(ds, 0.5, 0.1, **given),
    "fit_transition": lambda ds, **given: analysis.fit_transition(ds, "sigma", 0.1, **given),
    "noise_slope": analysis.noise_slope,
    "breakdown": analysis.breakdown,
    "bound_ratio": analysis.bound_ratio,
    "theorem_constant": analysis.theorem_constant,
    "compare_solvers": lambda ds, **given: analysis.compare_solvers(ds, "good", "poor", 1, **given),
    "advise": lambda ds, **given: analysis.advise(ds, sigma=0.1, error=0.5, **given),
}


def sweep():
    return noisy({"good": 1, "poor": 3, "cramer_rao": 0.5}, sigma=[0.01, 0.1, 1], trials=40)


def with_psnr(ds):
    psnr = (-20 * np.log10(ds.error)).where(ds.status == 1)
    return ds.assign(psnr=psnr.assign_attrs(PSNR))


@pytest.mark.parametrize("status", [2, 3])
def test_trials_without_an_estimate_rank_lowest(status):
    ds = grid(60)
    ds = fill(ds, error=0.1 + draw(ds, 0), status=xr.where(ds.trial < 20, status, 1))
    ds = with_psnr(ds).squeeze().rename(psnr="quality")
    ranked = np.sort(np.nan_to_num(ds.quality, nan=-np.inf))
    found = analysis.quantiles(ds, "quality", [0.1, 19.5 / 59, 0.5, 1])
    assert found.value.values.tolist() == pytest.approx(
        [-np.inf, -np.inf, (ranked[29] + ranked[30]) / 2, ranked[-1]]
    )
    assert found.low[2] < found.value[2] < found.high[2] and found.trials == 60
    summary = analysis.summarize(ds, 3.0, variable="quality")
    assert summary.median_quality == found.value[2] < ds.quality.median()
    assert summary.rate == (ranked > 3).mean() and summary.attrs["better"] == "higher"


def test_a_psnr_over_20_db_is_an_error_under_a_tenth():
    ds = with_psnr(sweep())
    ds = fill(ds, status=xr.where((ds.trial == 0) & (ds.solver == "poor"), 2, 1))
    ds["psnr"] = ds.psnr.where(ds.status == 1)
    for name in ("success_rate", "least_redundancy", "fit_transition"):
        arguments = {"along": "sigma"} if name == "fit_transition" else {}
        reduce = getattr(analysis, name)
        by_psnr = reduce(ds, threshold=20, variable="psnr", **arguments)
        assert by_psnr.equals(reduce(ds, threshold=0.1, **arguments)), name
    assert analysis.breakdown(ds, 20, variable="psnr").equals(analysis.breakdown(ds, 0.1))

    pair = analysis.compare_solvers(ds, "good", "poor", 20, variable="psnr").squeeze()
    by_error = analysis.compare_solvers(ds, "good", "poor", 0.1).squeeze()
    assert pair.rate_difference.equals(by_error.rate_difference)
    assert (pair.psnr_low[:2] > 1).all() and pair.psnr_ratio[2].isnull()

    advice = analysis.advise(ds, sigma=0.01, error=33, variable="psnr", confidence=0.8)
    assert advice.answers[0].best.choice["solver"] == "good"
    assert str(advice).startswith("Goal: psnr over 33 ")


def test_what_is_about_an_error_refuses_or_warns():
    ds = with_psnr(sweep())
    for reduce in (analysis.bound_ratio, analysis.theorem_constant):
        with pytest.raises(ValueError, match="more of psnr is better"):
            reduce(ds, variable="psnr")
    for reduce in (analysis.success_rate, analysis.breakdown):
        with pytest.warns(UserWarning, match="meant for the error") as caught:
            reduce(ds, variable="psnr")
        assert len(caught) == 1


def test_the_report_ranks_a_metric_by_its_direction(folder, unrendered):
    ds = grid(5, ["often", "seldom"])
    declined = ds.trial < xr.DataArray([2, 3], dims="solver")
    ds = with_psnr(fill(ds, error=0.1**ds.trial, status=xr.where(declined, 2, 1)))
    page = Page(analysis.write_report(ds, folder))
    assert tables(folder)["Metric: PSNR"][1:] == [["often", "40"], ["seldom", "-∞"]]
    assert "More is better" in page.text and "It is in dB" in page.text


def with_unreadable_vector(ds):
    def refuse(block):
        raise AssertionError("A vector was read.")

    values = da.zeros((*ds.status.shape, 3)).map_blocks(refuse, meta=np.empty((), complex))
    estimate = ((*ds.status.dims, "entry"), values, {"metric": "estimate"})
    return ds.assign(estimate=estimate).assign_coords(entry=range(3))


@pytest.mark.parametrize("name", REDUCTIONS)
def test_vectors_are_not_read_and_cannot_be_ranked(name):
    reduce = REDUCTIONS[name]
    ds = with_unreadable_vector(sweep())
    assert repr(reduce(ds)) == repr(reduce(sweep()))
    with pytest.raises(ValueError, match="estimate is a vector along 'entry'"):
        reduce(ds, variable="estimate")
    with pytest.raises(ValueError, match="estimate is complex"):
        reduce(ds.isel(entry=0), variable="estimate")


def test_the_report_reads_only_the_histories(folder, unrendered):
    ds = with_unreadable_vector(sweep().isel(sigma=[0], solver=[0]))
    ds = ds.assign_coords(step=[1, 2, 3])
    ds = ds.assign(error_history=ds.error * 3 / ds.step, time_history=ds.seconds * ds.step / 3)
    ds = ds.assign(clock=ds.time_history.assign_attrs(metric="time_history"))
    page = Page(analysis.write_report(ds.drop_vars("time_history"), folder))
    assert {"convergence_step", "convergence_seconds"} <= set(unrendered)
    assert "entry" not in page.text


def test_a_number_from_vectors_is_ranked_among_the_trials_that_keep_vectors(run):
    """Of the five trials that keep vectors, the first declines. A sum over NaN would give it 0."""

    def declines(design, intensities, *, trial):
        if trial % 5 == 0:
            raise tasks.Unrecoverable
        return np.zeros(design.M)

    options = {"metrics": ["estimate", "truth"], "array_trials": 5}
    ds = run(spec(10, [declines], options=options, M=4))
    ds = ds.assign(distance=(abs(ds.estimate - ds.truth) ** 2).sum("entry") ** 0.5)
    assert analysis.success_rate(ds, 100, variable="distance").rate.item() == 0.8
    found = analysis.quantiles(ds, "distance", [0, 1]).value.values.ravel()
    assert found.tolist() == pytest.approx([ds.distance[..., 1:5].min().item(), np.inf])

    joined = xr.concat([ds, ds.assign_coords(M=[9])], "M", data_vars="all")
    with pytest.warns(UserWarning, match="first 5 trials. The Dataset may join several stores"):
        analysis.quantiles(joined, "distance")
    with pytest.warns(UserWarning, match="but another's may not. Pass the threshold"):
        analysis.success_rate(joined)


def test_a_direction_that_only_the_second_store_declares_is_not_lost_in_silence(run):
    def score(design, x, intensities, estimate):
        return 1.0

    first = run(spec(2, options={"metrics": [score]}, M=4))
    second = first.assign_coords(M=[9]).assign(score=lambda ds: ds.score.assign_attrs(PSNR))
    analysis.quantiles(first, "score")
    joined = xr.concat([first, second], "M", data_vars="all")
    with pytest.warns(UserWarning, match="Less of score is taken to be better"):
        analysis.quantiles(joined, "score")
    joined["score"].attrs["better"] = "higher"
    assert (analysis.success_rate(joined, 0.5, variable="score").rate == 1).all()
