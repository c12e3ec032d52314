import json
import shutil
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import campaign
from campaign import InputError
from campaign.store.files import Results, Store
from tests.campaign.support import NUMBERS, assert_right, assert_same, snapshot, spec

AXES = {
    "M": [3, 4, 6],
    "c": [2.5, 6],
    "sigma": [0, 0.1],
    "noise": ["field", "poisson"],
    "alpha": [0.8, 0.9925, 1],
    "max_iterations": [2, 100],
}
SOLVERS = ["procedure_b", "alternating_projections", "procedure_a"]


def some(values):
    return st.lists(st.sampled_from(values), min_size=1, unique=True)


@st.composite
def specs(draw):
    """A key is an axis, or left at its default, which every later spec may turn into an axis."""
    solvers = draw(some(SOLVERS))
    unused = {"alpha": "procedure_b", "max_iterations": "alternating_projections"}
    keys = [key for key in AXES if unused.get(key, solvers[0]) in solvers]
    grid = {key: draw(some(AXES[key])) for key in keys if key in "M c sigma" or draw(st.booleans())}
    return spec(draw(st.integers(1, 4)), solvers, **grid)


def spec_of(ds):
    return json.loads(ds.attrs["spec"])


@settings(
    max_examples=12,
    deadline=None,
    derandomize=True,
    database=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
@given(st.lists(st.tuples(specs(), st.sampled_from(["extend", "merge"])), min_size=2, max_size=3))
@pytest.mark.drill
def test_any_order_of_extending_and_merging_equals_one_fresh_run(run, monkeypatch, steps):
    monkeypatch.setattr("campaign.store.chunks.CHUNK_VALUES", 96)
    monkeypatch.chdir(tempfile.mkdtemp(dir="."))
    for k, (content, how) in enumerate(steps):
        if how == "extend":
            run(content)
        else:
            run(content, f"{k}.zarr")
            campaign.merge([f"{k}.zarr"], "out.zarr")
    before = campaign.load("out.zarr").load()
    assert_right(before)
    kept = snapshot("out.zarr/status")
    for content, _ in steps:  # Nothing that any step ran has been lost.
        run(content)
    assert snapshot("out.zarr/status") == kept
    after = run(spec_of(before))
    assert_same(after, run(spec_of(before), "fresh.zarr"))
    # Times differ from run to run, so equal times show that nothing ran twice.
    xr.testing.assert_equal(after["seconds"].where(before["status"] > 0), before["seconds"])


def test_a_fixed_setting_becomes_an_axis_and_types_stay(run):
    solvers = ["procedure_b", "alternating_projections"]
    first = run(spec(solvers=solvers, alpha=0.9))
    lazy = campaign.load("out.zarr")
    larger = spec(
        5, solvers, M=[6, 5, 4], alpha=[1, 0.9], max_iterations=[3, 100], noise=["field", "erasure"]
    )
    second = run(larger)
    assert_same(second, run(larger, "fresh.zarr"))
    assert (second["M"].dtype.kind, second["max_iterations"].dtype.kind) == ("i", "i")
    old = second.sel(M=[4, 6], alpha=0.9, max_iterations=100, noise="field", trial=[0, 1, 2])
    np.testing.assert_array_equal(old["seconds"], first["seconds"])
    xr.testing.assert_equal(lazy.load(), first)


def test_a_smaller_spec_deletes_nothing(run):
    whole = run(spec(4, ["procedure_a", "procedure_b"], alpha=[0.9, 1]))
    xr.testing.assert_identical(run(spec(2, M=6, alpha=1)), whole)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"seed": 6, "tau": 0.2}, "seed = 5 in the store, but seed = 6"),
        ({"tau": 0.3}, r"tau = 0\.2 in the store, but tau = 0\.3.*tau = \[0\.2, 0\.3\]"),
        ({}, r"tau = 0\.1 by default"),
        ({"tau": 0.2, "alpha": 0.9}, r"alpha = 0\.9925 by default in the store"),
        ({"tau": 0.2, "noise": "poisson"}, "noise = field in the store, but noise = poisson"),
    ],
)
def test_a_conflict_is_named_and_changes_nothing(run, changes, said):
    run(spec(tau=0.2))
    before = snapshot("out.zarr")
    with pytest.raises(InputError, match=said):
        run(spec(**changes))
    run(spec(**changes), "other.zarr")
    with pytest.raises(InputError, match="cannot merge"):
        campaign.merge(["other.zarr"], "out.zarr")
    assert snapshot("out.zarr") == before


def edit_attributes(**changes):
    root = json.loads(Path("out.zarr/zarr.json").read_text())
    root["attributes"] |= changes
    Path("out.zarr/zarr.json").write_text(json.dumps(root))


def test_other_things_at_the_path_are_refused_untouched(run, folder):
    Path("file").write_text("mine")
    Path("folder").mkdir()
    Path("folder/notes.txt").write_text("mine")
    xr.Dataset({"a": ("x", [1])}).to_zarr("foreign.zarr", consolidated=False)
    before = snapshot(folder)
    for path in ("file", "folder", "foreign.zarr"):
        with pytest.raises(InputError, match="not a campaign"):
            run(spec(), path)
    assert snapshot(folder) == before


def test_a_newer_format_and_other_random_streams_are_refused(run):
    run(spec())
    edit_attributes(streams="0")
    with pytest.raises(InputError, match="other random numbers"):
        run(spec(9))
    edit_attributes(format_version=2)
    for use in (lambda: run(spec()), lambda: campaign.load("out.zarr")):
        with pytest.raises(InputError, match=r"format 2.*Upgrade"):
            use()


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_copy_by_xarray_loads_but_is_not_extended(run):
    run(spec()).sel(M=[6]).to_zarr("copy.zarr")
    assert_right(campaign.load("copy.zarr"))
    with pytest.raises(InputError, match="another program"):
        run(spec(), "copy.zarr")


def test_a_users_files_and_attributes_survive_extending(run):
    run(spec())
    Path("out.zarr/notes.txt").write_text("mine")
    edit_attributes(author="me")
    assert run(spec(4)).attrs["author"] == "me"
    assert Path("out.zarr/notes.txt").read_text() == "mine"


@pytest.mark.parametrize(("factor", "agrees"), [(1 + 1e-10, True), (1.001, False)])
def test_merge_allows_rounding_and_no_more(run, command, factor, agrees):
    ds = run(spec(), "a.zarr")
    shutil.copytree("a.zarr", "b.zarr")
    row = np.array([[ds[name].values.ravel()[4] for name in ds.data_vars]])
    row[0, 1] *= factor
    Store(Path("b.zarr").resolve()).put([Results(np.array([1]), np.array([1]), row)])
    status, _, errors = command("merge", "a.zarr", "b.zarr", "--store", "out.zarr")
    assert (status, Path("out.zarr").exists()) == ((0, True) if agrees else (2, False))
    assert agrees or "disagree at M=6 r=3 c=6 sigma=0.1 solver=procedure_b trial=1" in errors


def test_a_store_of_format_1_opens_and_extends(run):
    """The fixture is never remade: if this fails, released stores need a migration."""
    with zipfile.ZipFile(Path(__file__).parent / "fixtures" / "format-1.zip") as archive:
        archive.extractall()
    old = campaign.load("format-1.zarr").load()
    assert (old.attrs["format_version"], old["status"].size, int(old["status"].min())) == (
        1,
        384,
        1,
    )
    larger = spec_of(old) | {"trials": 3}
    larger["grid"]["M"] = [4, 5, 6]
    new, fresh = run(larger, "format-1.zarr"), run(larger, "fresh.zarr")
    xr.testing.assert_equal(new[list(old)].sel(M=old["M"], trial=old["trial"]), old)
    numbers = [name for name in NUMBERS if name in old]
    xr.testing.assert_allclose(new[numbers], fresh[numbers], rtol=1e-6, atol=1e-8)
