"""A report leads with what its campaign was asking, in that campaign's words."""

import re

import pandas as pd
import pytest
import xarray as xr

import analysis
from analysis.grid import ceilings
from tests.analysis.report.test_report import report
from tests.analysis.synthetic import fill, grid, with_attrs

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning"),
    pytest.mark.usefixtures("unrendered"),
]


def tables(folder):
    """The page's tables in order, by heading, as rows of text."""
    found = {}
    for part in re.split("<h[23][^>]*>", (folder / "report.html").read_text("utf-8"))[1:]:
        rows = re.findall("<tr.*?</tr>", part)
        if rows:
            found[part.partition("<")[0]] = [re.findall("<t[hd][^>]*>(.*?)<", row) for row in rows]
    return found


def noisy(sigmas, threshold=1e-5):
    """Errors of sigma, 9 and sigma / 100. A store records the default threshold too."""
    ds = grid(20, ["fair", "poor", "good"], sigma=sigmas)
    error = xr.where(ds.solver == "poor", 9, ds.sigma * xr.where(ds.solver == "good", 0.01, 1))
    return with_attrs(fill(ds, error=error), spec={"threshold": threshold})


def test_a_noisy_campaign_leads_with_errors_and_its_breakdown_reads_forwards(tmp_path, unrendered):
    page = report(noisy([0.01, 0.1, 1, 10]), tmp_path)
    found = tables(tmp_path)
    assert next(iter(found)) == "Error under noise"
    assert found["Error under noise"][:2] == [
        ["solver", "σ = 0.01", "σ = 0.1", "σ = 1", "σ = 10"],
        ["fair", "0.01", "0.1", "1", "10"],
    ]
    assert "success" not in page.text.lower()
    assert list(unrendered) == ["error_sigma", "tradeoff"]
    states = ["breaks down", "broken down at every σ", "holds up at every σ"]
    assert [row[1] for row in found["Breakdown"][1:]] == states
    breakdown = pd.read_csv(tmp_path / "breakdown.csv")
    assert breakdown.state.tolist() == states
    assert 0.1 < breakdown.threshold[0] < 1


@pytest.mark.drill
def test_a_threshold_in_the_spec_asks_about_success(tmp_path):
    report(noisy([0.1], threshold=0.05), tmp_path)
    (heading, rows), *_ = tables(tmp_path).items()
    assert (heading, [row[1] for row in rows[1:]]) == ("Success rate", ["0%", "0%", "100%"])


@pytest.mark.drill
def test_success_is_counted_without_noise_only(tmp_path):
    report(noisy([0, 0.1]), tmp_path)
    found = tables(tmp_path)
    assert [row[3] == "–" for row in found["Cells"][1:]] == [False] * 3 + [True] * 3
    assert [row[-1] for row in found["Which solver has the least error"][1:]] == ["1", "1", "0"]


def test_a_detector_can_be_noisy_at_sigma_zero(tmp_path):
    page = report(fill(grid(3), error=0.02, nsr=0.1), tmp_path)
    assert tables(tmp_path)["Error under noise"][1] == ["procedure_a", "0.02"]
    assert "success" not in page.text.lower()


def test_a_masks_campaign_speaks_in_masks(tmp_path, unrendered):
    ds = grid(3, ["refined"], r=[1.0, 2, 5], c=[0.0, 4], frame="masks", graph="shifts")
    blocks = [{"r": [1, 2], "c": [4]}, {"r": [2, 5], "c": [0]}]
    ds = with_attrs(fill(ds, error=ds.measurements < 4 * ds.M), spec={"blocks": blocks})
    report(fill(ds, status=analysis.asked(ds)), tmp_path)
    found = tables(tmp_path)
    fewest = [(row[0], row[2].split()[0]) for row in found["Fewest masks"][1:]]
    assert fewest == [("plain", "5"), ("polarized", "7")]
    rates = [(row[0], row[-1]) for row in found["Success rate"]]
    assert rates == [
        ("masks", "refined"),
        ("2", "0%"),
        ("5", "100%"),
        ("7", "100%"),
        ("14", "100%"),
    ]
    assert [figure.axes[0].get_xlabel() for figure in unrendered.values()] == ["masks (N/M)"]


def test_blocks_labels_metrics_and_revisions(tmp_path, unrendered):
    ds = grid(4, ["flow", "hard one"], r=[2.0, 3, 9], c=[0.0, 8], sigma=[0.1])
    blocks = [{"r": [2, 3], "c": [8]}, {"r": [3, 9], "c": [0], "solver": ["flow"], "trials": 2}]
    solvers = {"hard one": {"solver": "procedure_b", "fixed": {"alpha": 0.9}, "revisions": [1, 2]}}
    ds = fill(ds, error=xr.where(ds.solver == "flow", 1, 2) / ds.measurements, peak=-ds.r)
    ds = with_attrs(ds, spec={"trials": 4, "blocks": blocks}, solvers=solvers, metrics={"peak": {}})
    page = report(fill(ds, status=ds.trial < ceilings(ds)), tmp_path)
    assert "20 trials in 6 cells" in page.text
    assert "Unfinished" not in page.text
    assert "“hard one” is procedure_b with alpha = 0.9." in page.text
    assert "revision 1 and 2" in page.text
    assert "--redo 'hard one'" in page.text
    cells = pd.read_csv(tmp_path / "cells.csv")
    assert (cells.trials > 0).all()
    assert cells.median_peak.tolist() == (-cells.r).tolist()
    assert pd.read_csv(tmp_path / "comparison.csv").error_ratio.tolist() == pytest.approx([0.5] * 2)
    found = tables(tmp_path)
    assert found["Metric: peak"] == [
        ["N/M", "r", "c", "flow", "hard one"],
        ["3", "3", "0", "-3", ""],
        ["9", "9", "0", "-9", ""],
        ["26", "2", "8", "-2", "-2"],
        ["39", "3", "8", "-3", "-3"],
    ]
    assert found["Spec"][-1] == ["trials a cell", "4", "2"]
    assert list(unrendered) == ["error_measurements", "peak_measurements", "tradeoff"]


@pytest.mark.drill
def test_each_block_gets_the_threshold_along_its_own_axis(tmp_path):
    ds = grid(20, ["flow"], r=[2.0, 3, 4, 9], c=[0.0, 1, 2, 3])
    blocks = [{"r": [9], "c": [1, 2, 3]}, {"r": [2, 3, 4], "c": [0]}]
    ds = fill(ds, error=xr.where(ds.c == 0, ds.r < 3, ds.c < 3))
    ds = with_attrs(ds, spec={"blocks": blocks})
    page = report(fill(ds, status=analysis.asked(ds) & (ds.trial + ds.r != 28)), tmp_path)
    assert "Unfinished: 3 of 120 trials" in page.text
    (along_c,), (along_r,) = (
        pd.read_csv(tmp_path / name).itertuples() for name in ("thresholds.csv", "thresholds_r.csv")
    )
    assert (along_c.r, along_r.c) == (9, 0)
    assert (along_c.threshold, along_r.threshold) == pytest.approx((2.5, 2.5), abs=0.3)
    assert "Phase diagram" not in page.text
