"""The paper's claims get their verdicts from the data."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import analysis
from analysis.report import claims
from tests.analysis.page import Page
from tests.analysis.synthetic import fill, noiseless, noisy

HOLDS, PARTLY, FAILS, UNKNOWN = claims.VERDICTS
B, AP, STALLED = "procedure_b", "alternating_projections", "alternating_projections_vertices"
SIZES = [8, 16, 32, 64]
ORACLES = {B: (0.25, 0.1), "oracle_vertices": (0.28, 0.01), "oracle_all": (0.06, 0.05)}
PROJECTIONS = {B: (0.25, 0.1), AP: (0.2, 0.5), STALLED: (1.4, 0.5)}


def experiment(solvers, noise=("field",)):
    """Each solver has about this error, and takes this time."""
    ds = noisy({name: v[0] / 0.4 for name, v in solvers.items()}, M=SIZES, noise=list(noise))
    return fill(ds, seconds=xr.DataArray([v[1] for v in solvers.values()], dims="solver"))


def against(found):
    """The claims that are tested and do not hold."""
    return {c.claim: c.verdict for c in found if c.verdict != HOLDS and c.holds_if != "–"}


def noiseless_claims(ds):
    ds = ds.squeeze("sigma")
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


def test_what_has_not_run_is_not_judged():
    ds = noiseless(M=[16, 64])
    found = noiseless_claims(ds.assign(status=ds.status.where((ds.M == 64) & (ds.r > 3), 0)))
    assert verdict(found, "least redundancy") == verdict(found, "goes to 0 or 1") == UNKNOWN
    assert FAILS not in found.values()
    waiting = claims.oracle_claims(fill(experiment(ORACLES), status=0))
    assert {claim.verdict for claim in waiting} == {UNKNOWN}


def test_the_report_on_data_as_the_paper_tells_them(tmp_path, unrendered):
    projections = experiment(PROJECTIONS, ["intensity", "intensity_unit"])
    path = analysis.write_paper_report(noiseless(), experiment(ORACLES), projections, tmp_path)
    page, table = Page(path), pd.read_csv(tmp_path / "claims.csv")
    assert table.verdict.tolist() == np.where(table.holds_if == "–", UNKNOWN, HOLDS).tolist()
    assert all(text in page.text for text in [*table.claim, *table.measured])
    assert "Holds: 17; holds in part: 0; does not hold: 0; not measured: 2." in page.text
    assert {*page.links, "report.html"} == {file.name for file in tmp_path.iterdir()}
    panels = {name: len(figure.axes) for name, figure in unrendered.items()}
    assert panels == {"noiseless": 3 + 1, "oracles": 2, "projections": 4}


def test_stores_in_the_wrong_order_are_refused(tmp_path):
    with pytest.raises(ValueError, match="Run the oracles preset"):
        analysis.write_paper_report(
            noiseless(), experiment(PROJECTIONS), experiment(ORACLES), tmp_path
        )
