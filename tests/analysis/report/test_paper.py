"""The paper's claims get their verdicts from the data."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import analysis
from analysis.reductions.exact import goodness_of_fit
from analysis.report import claims
from tests.analysis.page import Page
from tests.analysis.synthetic import draw, fill, logistic, noiseless, noisy, succeed_with

HOLDS, PARTLY, FAILS, UNKNOWN = claims.VERDICTS
B, AP, STALLED = "procedure_b", "alternating_projections", "alternating_projections_vertices"
SIZES = [8, 16, 32, 64]
ORACLES = {B: (0.25, 0.1), "oracle_vertices": (0.28, 0.01), "oracle_all": (0.06, 0.05)}
PROJECTIONS = {B: (0.25, 0.1), AP: (0.2, 0.5), STALLED: (1.4, 0.5)}


def experiment(solvers, noise=("field",)):
    """Each solver has about this error, and takes this time."""
    ds = noisy({name: v[0] / 0.4 for name, v in solvers.items()}, M=SIZES, noise=list(noise))
    seconds = xr.DataArray([v[1] for v in solvers.values()], dims="solver")
    return fill(ds, seconds=seconds, unpruned_gap=0.2)


def with_faint_vertices(ds, count=4):
    """So many trials have a vertex that is faint on either scale."""
    chance = draw(ds, 7)
    return fill(ds, faintest_vertex=chance >= np.sort(chance.values, None)[count])


def against(found):
    """The claims that do not hold, or are not measured."""
    return {c.claim: c.verdict for c in found if c.verdict != HOLDS}


def noiseless_claims(ds):
    ds = (ds if "faintest_vertex" in ds else with_faint_vertices(ds)).squeeze("sigma")
    return against(claims.noiseless_claims(ds, analysis.fit_transition(ds, "c")))


def verdict(found, words):
    (match,) = [value for claim, value in found.items() if words in claim]
    return match


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"oracle_vertices": (0.1, 0.01)}, "similar to"),
        ({"oracle_all": (0.2, 0.05)}, "much smaller"),
        ({"oracle_all": (0.06, 0.2)}, "slower than"),
        ({B: (0.25, 1.5)}, "less than one second"),
        ({AP: (0.3, 0.5)}, "consistently beat"),
        ({AP: (0.05, 0.5)}, "slight"),
        ({STALLED: (0.1, 0.5)}, "stall"),
        ({AP: (0.2, 0.1)}, "a lot longer"),
    ],
)
def test_one_change_flips_one_noisy_verdict(change, words):
    if set(change) <= set(ORACLES):
        found = against(claims.oracle_claims(experiment(ORACLES | change)))
    else:
        found = against(claims.projection_claims(experiment(PROJECTIONS | change)))
    assert (len(found), verdict(found, words)) == (1, FAILS)


def test_a_claim_may_hold_at_some_sizes_and_under_one_noise_only():
    ds = experiment(PROJECTIONS, ["field", "intensity"])
    worse = (ds.solver == AP) & (ds.M > 16) & (ds.noise == "intensity")
    found = against(claims.projection_claims(fill(ds, error=ds.error * xr.where(worse, 1.5, 1))))
    assert (len(found), verdict(found, "With intensity noise: Alternating")) == (1, PARTLY)


def test_noiseless_verdicts_flip():
    moved = noiseless_claims(noiseless(shift=0.3, M=[16, 64]))
    assert verdict(moved, "phase transition") == verdict(moved, "least redundancy") == FAILS

    ds = noiseless(M=[16, 64])
    ds = ds.assign(error=ds.error.where(ds.trial > 0, 1.0), measurements=1.2 * ds.measurements)
    # The sizes trade places, so that the transition widens.
    found = noiseless_claims(ds.assign_coords(M=[64, 16]).sortby("M"))
    for words in ("goes to 0 or 1", "essentially decides", "measurements"):
        assert verdict(found, words) == FAILS


@pytest.mark.parametrize(
    "wrong",
    [
        "shifted",
        *(pytest.param(k, marks=pytest.mark.drill) for k in ("too wide", "tilted", "wild cell")),
    ],
)
def test_rates_near_the_exact_ones_fail_the_transition(wrong):
    ds = noiseless(M=[16, 64])
    curve = xr.apply_ufunc(analysis.critical_degree, ds.r.clip(min=1.01))
    exact = analysis.exact_success_rate
    rates = {
        "shifted": lambda: exact(ds.M, ds.r, ds.c - 0.03),
        "too wide": lambda: logistic(ds.c, curve, 6 / np.sqrt(ds.M)),
        "tilted": lambda: exact(ds.M, ds.r, ds.c + 0.06 * (ds.r - 2.5)),
        "wild cell": lambda: exact(ds.M, ds.r, ds.c).where((ds.r > 1) | (ds.c > 1), 0.3),
    }
    assert verdict(noiseless_claims(succeed_with(ds, rates[wrong](), 1)), "transition") == FAILS


def test_a_wrong_curve_fails_the_transition_on_true_data(monkeypatch):
    monkeypatch.setattr(claims, "critical_degree", lambda r: 1.03 * analysis.critical_degree(r))
    assert verdict(noiseless_claims(noiseless(M=[16])), "transition") == FAILS


def test_true_data_fit_the_exact_rates_as_often_as_they_should():
    rates = analysis.exact_success_rate([[16], [64]], 2, np.arange(10, 21) / 10)
    trials, rng = np.full(rates.shape, 30), np.random.default_rng(1)
    chances = [goodness_of_fit(rng.binomial(trials, rates), trials, rates) for _ in range(40)]
    assert stats.kstest(chances, "uniform").pvalue > 0.01


def test_the_right_redundancy_at_the_wrong_r_fails():
    ds = noiseless(M=[64])
    ds = succeed_with(ds, ds.r >= 2, 0)  # r = 2 and c = 1 give N/M = 5.
    assert analysis.least_redundancy(ds, 0.5).redundancy == 5
    assert verdict(noiseless_claims(ds), "least redundancy") == FAILS


@pytest.mark.parametrize(("faintest", "failing"), [(1e-5, 1), (1e-9, 2)])
def test_many_faint_vertices_fail_the_count_of_deletions(faintest, failing):
    ds = noiseless(M=[16])
    ds = fill(ds, faintest_vertex=xr.where(ds.trial == 0, faintest, 1))
    found = noiseless_claims(ds)
    assert [found[claim] for claim in found if "Only 4" in claim] == [FAILS] * failing


def test_one_small_gap_fails_always_and_no_record_of_gaps_decides_nothing():
    ds = experiment(ORACLES)
    gaps = xr.where((ds.M == 8) & (ds.trial == 0), 0.09, 0.2)
    for data, expected in (
        (fill(ds, unpruned_gap=gaps), FAILS),
        (ds.drop_vars("unpruned_gap"), UNKNOWN),
    ):
        assert verdict(against(claims.oracle_claims(data)), "spectral gap") == expected


def test_each_verdict_names_its_model():
    ds = experiment(PROJECTIONS, ["intensity", "intensity_unit"]).squeeze("sigma")
    assert {claim.model for claim in claims.projection_claims(ds)} == {
        "intensity noise, σ = 0.4: as in the paper",
        "intensity_unit noise, σ = 0.4: our reading, not the paper's model",
    }
    other = claims.projection_claims(ds.assign_coords(sigma=0.1))
    assert not any(claim.is_of_the_papers_model for claim in other)


def test_what_has_not_run_is_not_judged():
    ds = noiseless(M=[16, 64])
    found = noiseless_claims(ds.assign(status=ds.status.where((ds.M == 64) & (ds.r > 3), 0)))
    assert verdict(found, "least redundancy") == verdict(found, "goes to 0 or 1") == UNKNOWN
    assert FAILS not in found.values()
    waiting = claims.oracle_claims(fill(experiment(ORACLES), status=0))
    assert {claim.verdict for claim in waiting} == {UNKNOWN}


def test_the_report_on_data_as_the_paper_tells_them(tmp_path, unrendered):
    projections = experiment(PROJECTIONS, ["intensity", "intensity_unit"])
    swamping = xr.where((projections.noise == "intensity") & (projections.M >= 32), 4.6, 1)
    swamping = swamping.where(projections.solver != STALLED, 1)
    projections = fill(projections, error=projections.error * swamping)
    stores = with_faint_vertices(noiseless()), experiment(ORACLES), projections
    path = analysis.write_paper_report(*stores, tmp_path)
    page, table = Page(path), pd.read_csv(tmp_path / "claims.csv")
    assert set(table.verdict) == {HOLDS}
    assert page.text.count("worse than answering zero") == 1
    assert "for Procedure B at 2 of 4 values of M, from M = 32" in page.text
    assert all(text in page.text for text in [*table.claim, *table.measured])
    for count in (15, 5):  # on the paper's models, and on ours
        assert f"Holds: {count}; holds in part: 0; does not hold: 0; not measured: 0." in page.text
    assert {*page.links, "report.html"} == {file.name for file in tmp_path.iterdir()}
    panels = {name: len(figure.axes) for name, figure in unrendered.items()}
    assert panels == {"noiseless": 3 + 1, "oracles": 2, "projections": 4}


def test_stores_in_the_wrong_order_are_refused(tmp_path):
    with pytest.raises(ValueError, match="Run the oracles preset"):
        analysis.write_paper_report(
            noiseless(), experiment(PROJECTIONS), experiment(ORACLES), tmp_path
        )
