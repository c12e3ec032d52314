"""The store's own writer of Zarr metadata and coordinates agrees with zarr-python."""

import json

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

import campaign
from campaign import Spec
from campaign.store import metadata
from campaign.store.layout import Layout
from campaign.store.rebuild import rebuild
from tests.campaign.support import spec


def guess(design, intensities, *, flag=False, on=True, word="a", count=1): ...


def test_every_array_is_as_zarr_would_write_it(folder, monkeypatch):
    monkeypatch.setattr(metadata, "_COORDINATE_CHUNK_VALUES", 4)  # The last of `trial` is padded.
    content = spec(6, [guess], flag=[True, False], on=False, word=["é", "two words"], count=3)
    layout = Layout.of(Spec(**content), folder / "out.zarr")
    store = rebuild(folder / "out.zarr", layout)
    coordinates = metadata.coordinates(layout)
    theirs = zarr.create_group(folder / "theirs.zarr")
    opened = zarr.open_consolidated(store.path)
    assert set(opened) == {*coordinates, *layout.variables}
    for name, array in opened.arrays():
        is_text = name in coordinates and coordinates[name].dtype.hasobject
        theirs.create_array(
            name,
            shape=array.shape,
            chunks=array.chunks,
            dtype=str if is_text else array.dtype,
            fill_value=None if name in coordinates else array.fill_value,
            dimension_names=array.metadata.dimension_names,
            attributes=dict(array.attrs),
            compressors=[ZstdCodec(level=1), Crc32cCodec()],
            chunk_key_encoding={"name": "default", "separator": "."},
        )
        wanted = json.loads((folder / "theirs.zarr" / name / "zarr.json").read_text())
        found = json.loads((store.path / name / "zarr.json").read_text())
        parsed = zarr.Array.from_dict(array.store_path, wanted).metadata
        np.testing.assert_equal(parsed.to_dict(), array.metadata.to_dict(), name)
        assert found == store.arrays[name]
        if name in coordinates:
            assert np.asarray(array[...]).tolist() == coordinates[name].tolist()
    assert store.damaged_metadata() == []


def test_plain_xarray_finds_the_best_label_and_chooses_chunks(run):
    ds = run(spec(3, ["procedure_a", "refined"], noise=["field", "poisson"]))
    plain = xr.open_zarr("out.zarr", chunks="auto")
    for dim in ("solver", "noise"):
        medians = ds["error"].median("trial")
        wanted = ds[dim].values[medians.argmin(dim).values]
        for opened in (plain, campaign.load("out.zarr").chunk("auto")):
            assert (opened["error"].median("trial").idxmin(dim).values == wanted).all()


def test_an_empty_label_is_not_taken_for_a_missing_one(folder):
    path = folder / "out.zarr"
    rebuild(path, Layout.of(Spec(**spec(1, [guess], word=["", "a"])), path))
    assert xr.open_zarr(path)["word"].values.tolist() == ["", "a"]
