"""The report on any store."""

import base64

import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import analysis
from tests.analysis.page import Page
from tests.analysis.synthetic import fill, grid, noiseless, noisy, with_attrs

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


def report(ds, folder, **options):
    """The page, once it is known to link every file beside it and to fetch nothing."""
    page = Page(analysis.write_report(ds, folder, **options))
    assert {*page.links, "report.html"} == {path.name for path in folder.iterdir()}
    assert all(image.startswith("data:image/png;base64,") for image in page.images)
    return page


def test_a_single_cell(tmp_path):
    ds = noisy({"procedure_b": 0.5}, trials=9)
    before = repr(matplotlib.rcParams)
    page = report(ds, tmp_path)
    assert "9 trials in 1 cell: 9 solved, 0 unrecoverable, 0 failed." in page.text
    assert "Unfinished" not in page.text
    (row,) = pd.read_csv(tmp_path / "cells.csv").itertuples()
    assert (row.M, row.sigma, row.solver, row.noise) == (32, 0.4, "procedure_b", "field")
    assert row.median_error == pytest.approx(np.median(ds.error))
    (image,) = page.images
    assert base64.b64decode(image.partition(",")[2]) == (tmp_path / "tradeoff.png").read_bytes()
    pdf = (tmp_path / "tradeoff.pdf").read_bytes()
    assert pdf.startswith(b"%PDF")
    assert b"/Type3" not in pdf
    assert repr(matplotlib.rcParams) == before


def test_a_half_finished_store_with_failures(tmp_path, unrendered):
    ds = noiseless(M=[32]).sel(r=[2, 3])
    ds["status"] = ds.status.where((ds.c != 2) | (ds.trial > 2), 3).where(ds.r == 2, 0)
    causes = [
        {"at": {"r": 2.0, "c": 2.0, "trial": 0}, "message": "out of luck", "traceback": "line 7"},
        {"at": {"r": 9.0}, "message": "not in this selection", "traceback": ""},
    ]
    runs = [{"cluster": "local", "versions": {"numpy": "2.4"}}]
    page = report(with_attrs(ds, failures=causes, provenance=runs), tmp_path)
    assert "Unfinished: 330 of 660 trials have not run" in page.text
    for text in ("3 trials failed", "out of luck", "line 7", "no trials: 1", "numpy 2.4"):
        assert text in page.text
    assert "not in this selection" not in page.text
    cells = pd.read_csv(tmp_path / "cells.csv")
    assert cells.rate.isna().tolist() == (cells.r == 3).tolist()
    fitted, waiting = pd.read_csv(tmp_path / "thresholds.csv").itertuples()
    assert fitted.threshold == pytest.approx(2 * np.log(2), abs=0.1)
    assert np.isnan(waiting.threshold)
    assert set(unrendered) == {"phase_diagram", "success_c", "success_measurements"}


def test_a_store_with_nothing_run(tmp_path):
    ds = noisy({"a": 1, "b": 2, "cramer_rao": 1}, trials=2, c=[1, 2], sigma=[0, 0.1, 0.2])
    page = report(fill(ds, status=0), tmp_path)
    assert "36 of 36 trials have not run" in page.text
    assert not page.images


@pytest.mark.drill
def test_a_six_axis_grid(tmp_path, unrendered):
    factors = {"procedure_b": 0.6, "refined": 0.3, "cramer_rao": 0.2}
    axes = {"M": [16, 32], "r": [2, 3], "c": [4, 8], "sigma": [0.01, 0.1]}
    ds = noisy(factors, trials=12, **axes, noise=["field", "intensity"], alpha=[0.9, 0.99])
    solvers = {
        name: {"settings": {"alpha": 1} if name == "procedure_b" else {}} for name in factors
    }
    page = report(with_attrs(ds, solvers=solvers), tmp_path)
    # Two of the solvers ignore alpha, and their copies along it count once.
    assert "1,536 trials in 128 cells" in page.text
    cells = pd.read_csv(tmp_path / "cells.csv")
    keys = list(ds.status.dims[:-1])
    assert len(cells) == len(cells.drop_duplicates(keys)) == 128
    expected = ds.error.median("trial").sel({k: xr.DataArray(cells[k].tolist()) for k in keys})
    np.testing.assert_allclose(cells.median_error, expected)
    ratios = pd.read_csv(tmp_path / "bound.csv").groupby("solver").ratio.mean().to_dict()
    assert ratios == pytest.approx({"procedure_b": 3, "refined": 1.5}, rel=0.05)
    assert pd.read_csv(tmp_path / "slopes.csv").slope.mean() == pytest.approx(1, abs=0.02)
    assert "refined against procedure_b" in page.text
    assert "the smaller error at 64 places and the larger at 0" in page.text
    errors = {f"error_{k}" for k in [*keys[:-1], "measurements"]}
    assert set(unrendered) == {"time_M", "tradeoff", *errors}
    assert all(len(figure.axes) <= 6 for figure in unrendered.values())
    assert "Shown: " in page.text


def test_the_specs_threshold_decides_success(tmp_path, unrendered):
    report(with_attrs(fill(grid(5), error=0.05), spec={"threshold": 0.1}), tmp_path)
    assert pd.read_csv(tmp_path / "cells.csv").rate.tolist() == [1]


@pytest.mark.parametrize(("run", "unfinished"), [(100, False), (10, True)])
def test_an_adaptive_cell_is_finished_at_its_precision(run, unfinished, tmp_path, unrendered):
    ds = grid(1000)
    ds = with_attrs(fill(ds, status=ds.trial < run), spec={"precision": 0.05})
    assert ("Unfinished" in report(ds, tmp_path).text) == unfinished


@pytest.mark.drill
def test_a_cell_with_more_trials_weighs_no_more_in_a_solvers_mean_rate(tmp_path, unrendered):
    ds = grid(40, ["a", "b"], c=[1, 2])
    ds = fill(ds, error=ds.c == 1, status=(ds.c == 1) | (ds.trial < 10))
    assert "mean success rate\n\na010.5\nb010.5" in report(ds, tmp_path).text


@pytest.mark.drill
def test_a_users_text_stays_text(tmp_path):
    markup, formula = '"><script>alert(1)</script>$^$', '=HYPERLINK("x","a,b")'
    ds = noisy({formula: 1}, trials=3, **{"@../up": [markup, "-1+1"]})
    ds["status"] = ds.status.where(ds.trial > 0, 3)
    failures = [{"at": {"solver": formula}, "message": markup, "traceback": f"</pre>{markup}"}]
    ds = with_attrs(ds, spec={markup: markup}, failures=failures, provenance=[{markup: markup}])
    page = report(ds, tmp_path / "out", title=f"</title>{markup}{{{{ 7 * 7 }}}}")
    assert "script" not in page.tags
    assert f"</title>{markup}{{{{ 7 * 7 }}}}" in page.text
    assert f"</pre>{markup}" in page.text
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    cells = pd.read_csv(tmp_path / "out" / "cells.csv")
    assert cells["'@../up"].tolist() == [markup, "'-1+1"]
    assert set(cells.solver) == {f"'{formula}"}


def test_a_folder_that_cannot_be_made(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="Cannot make the report's folder"):
        analysis.write_report(grid(2), tmp_path / "file")
