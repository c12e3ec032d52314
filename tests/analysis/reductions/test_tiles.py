"""Reading in tiles changes no result, whatever the grid, its chunks and what has run."""

import subprocess
import sys

import dask.array
import numpy as np
import pytest
import xarray as xr

import analysis
from analysis.reductions import tiles
from tests.analysis.synthetic import draw, grid, noisy

REDUCTIONS = {
    "summarize": lambda ds: analysis.summarize(ds, 0.1),
    "quantiles": lambda ds: analysis.quantiles(ds, "seconds", [0.1, 0.9]),
    "least_redundancy": lambda ds: analysis.least_redundancy(ds, 0.5, 0.1),
    "breakdown": lambda ds: analysis.breakdown(ds.sel(solver=["a"], c=[8.0])),
    "noise_slope": analysis.noise_slope,
    "bound_ratio": analysis.bound_ratio,
    "theorem_constant": analysis.theorem_constant,
    "compare_solvers": lambda ds: analysis.compare_solvers(ds, "a", "cramer_rao", 0.1),
}


@pytest.fixture(scope="module")
def ragged():
    """Extra axes, and trials of every status."""
    axes = {"c": [4.0, 8.0], "sigma": [0.01, 0.1, 0.5, 2], "noise": ["field", "poisson"]}
    ds = noisy({"a": 1, "cramer_rao": 0.5}, trials=20, alpha=[0.9], **axes)
    status = np.array([0, 0, 2, 3, *[1] * 12], np.int8)[(16 * draw(ds, 3).values).astype(int)]
    return ds.assign(status=ds.status.copy(data=status))


@pytest.mark.parametrize("name", REDUCTIONS)
def test_chunks_tiles_and_the_order_of_axes_change_nothing(name, ragged, monkeypatch):
    expected = REDUCTIONS[name](ragged)
    monkeypatch.setattr(tiles, "TILE_VALUES", 170)
    found = REDUCTIONS[name](ragged.transpose().chunk(sigma=3, noise=1, trial=13))
    assert not found.chunks
    for variable, values in expected.items():
        same = xr.testing.assert_allclose if values.dtype.kind == "f" else xr.testing.assert_equal
        same(found[variable].transpose(*values.dims), values)


@pytest.mark.parametrize("name", REDUCTIONS)
def test_a_selection_and_stale_numbers_change_nothing(name, ragged):
    expected = REDUCTIONS[name](ragged).sel(noise="poisson")
    silent = ragged.status.isin([0, 3])
    stale = ragged.assign({k: ragged[k].where(~silent, 1e-9) for k in ragged if k != "status"})
    found = REDUCTIONS[name](stale.sel(noise="poisson"))
    numbers = [k for k in expected if k != "state"]
    xr.testing.assert_allclose(found[numbers], expected[numbers])


@pytest.mark.parametrize(
    "reduce",
    [
        lambda ds, **k: analysis.success_rate(ds, 0.1, **k),
        lambda ds, **k: analysis.least_redundancy(ds, 0.5, 0.1, **k),
        lambda ds, **k: analysis.breakdown(ds, **k).drop_vars("state"),
        lambda ds, **k: analysis.noise_slope(ds, ceiling=100, **k),
        lambda ds, **k: analysis.bound_ratio(ds, **k),
        lambda ds, **k: analysis.theorem_constant(ds, **k),
        lambda ds, **k: analysis.compare_solvers(ds, "a", "cramer_rao", 0.1, **k),
    ],
)
def test_a_metric_is_reduced_as_the_same_errors_would_be(reduce):
    ds = noisy({"a": 1, "cramer_rao": 0.5}, c=[4.0, 8.0], sigma=[0.01, 0.1, 0.5, 2])
    peak = ds.error * xr.where(ds.solver == "a", 2 * ds.sigma**0.1, 1)
    found = reduce(ds.assign(peak=peak), variable="peak")
    found = found.rename({k: k.replace("peak", "error") for k in found})
    xr.testing.assert_allclose(found, reduce(ds.assign(error=peak)))
    assert not found.equals(reduce(ds))


def test_a_lazy_store_is_read_once_and_in_bounded_tiles(monkeypatch):
    ds = grid(50, M=np.arange(8, 16), c=np.arange(10))
    reads, sizes = [], []

    def read(chunk):
        reads.append(chunk.size)
        return chunk

    def count_trials(tile):
        sizes.append(tile.status.size)
        return {"trials": tile.ran.sum(axis=-1)}

    lazy = dask.array.map_blocks(read, ds.error.chunk(M=1, c=5).data, meta=np.array(()))
    monkeypatch.setattr(tiles, "TILE_VALUES", 600)
    found = tiles.reduce_cells(ds.chunk(M=1, c=5).assign(error=(ds.error.dims, lazy)), count_trials)
    assert (found.trials == 50).all()
    assert max(sizes) <= 600
    assert sum(reads) == ds.error.size


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_zarr_store_gives_what_memory_does(ragged, tmp_path):
    words = {k: v.astype(object) for k, v in ragged.coords.items() if v.dtype.kind == "U"}
    ragged.assign_coords(words).chunk(c=1).to_zarr(tmp_path / "x.zarr")
    stored = xr.open_zarr(tmp_path / "x.zarr")
    xr.testing.assert_allclose(analysis.summarize(stored, 0.1), analysis.summarize(ragged, 0.1))


def test_reductions_import_neither_campaign_nor_numba_nor_matplotlib():
    code = (
        "import sys, analysis; assert 'matplotlib' not in sys.modules; analysis.write_report;"
        "print({'numba', 'campaign', 'matplotlib.pyplot'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "set()"
