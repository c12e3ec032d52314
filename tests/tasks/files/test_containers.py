"""Files that hold several arrays: NumPy's, MATLAB's and HDF5."""

import subprocess
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import tasks
from tasks.files import contents, read_array, split_name
from tests.tasks.files.saving import Trap, matlab73, saved, variable, written

RNG = np.random.default_rng(0)
A = RNG.normal(size=(5, 3)) + 1j * RNG.normal(size=(5, 3))
STACK = RNG.integers(0, 2**16, (2, 3, 4), np.uint16)
SPARSE = scipy.sparse.csc_array(A * (A.real > 0))


def same(found, expected):
    np.testing.assert_array_equal(found, expected, strict=True)


def save(kind, **arrays):
    path = Path({"npz": "data.npz", "hdf5": "data.h5"}.get(kind, "data.mat"))
    if kind == "npz":
        np.savez_compressed(path, **arrays)
    elif kind in ("v6", "v7"):
        scipy.io.savemat(path, arrays, do_compression=kind == "v7")
    elif kind == "v7.3":
        with matlab73(path) as root:
            for name, array in arrays.items():
                variable(root, name, array)
    else:
        with h5py.File(path, "w") as root:
            root.update(arrays)
    return path


every_kind = pytest.mark.parametrize("kind", ["npz", "v6", "v7", "v7.3", "hdf5"])


@every_kind
def test_arrays_keep_their_shape_and_type(kind):
    path = save(kind, A=A, counts=STACK)
    same(read_array(path, "A"), A)
    same(read_array(f"{path}:counts"), STACK)
    same(tasks.load_signal(f"{path}:A"), A)


@every_kind
def test_several_arrays_are_listed_and_one_needs_no_name(kind):
    path = save(kind, A=A, counts=STACK, exposure=0.1)
    listing = r"A \(5, 3\), counts \(2, 3, 4\), exposure .*as in data\.\w+:A"
    with pytest.raises(ValueError, match=f"^{path}: it holds several arrays: {listing}"):
        read_array(path)
    with pytest.raises(ValueError, match=f'^{path}: it has no array "a".*{listing}'):
        read_array(path, "a")
    same(read_array(save(kind, A=A, exposure=0.1)), A)


@every_kind
@pytest.mark.parametrize("kept", [0, 0.3, 0.8])
def test_a_file_that_was_cut_short_is_refused(kind, kept):
    path = save(kind, A=np.random.default_rng(1).normal(size=(40, 40)))
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match=f"^{path}: this is not a whole"):
        read_array(path)


@every_kind
def test_only_the_array_that_is_asked_for_must_fit_in_memory(kind, monkeypatch):
    path = save(kind, A=A, large=np.zeros((300, 300)))
    monkeypatch.setattr(contents, "free_memory", lambda: 1 << 20)
    with pytest.raises(ValueError, match=r"shape \(300, 300\) would take .* of memory"):
        read_array(path, "large")
    same(read_array(path, "A"), A)


def test_small_files_that_claim_terabytes_are_refused(tmp_path):
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    header = written(np.lib.format.write_array_header_1_0, claim)
    saved(tmp_path, header, "a.npy")
    with zipfile.ZipFile("a.npz", "w") as archive:
        archive.writestr("z.npy", header)
    with h5py.File("a.h5", "w") as root:
        root.create_dataset("z", claim["shape"], "f8", compression="gzip")
    scipy.sparse.save_npz("sparse.npz", scipy.sparse.coo_array(([1], ([0], [0])), claim["shape"]))
    for name in ("a.npy", "a.npz", "a.h5", "sparse.npz"):
        with pytest.raises(ValueError, match=f"^{name}: .* GiB of memory"):
            read_array(name)


def test_a_packed_structure_is_sized_before_it_is_unpacked(monkeypatch):
    path = save("v7", setup={"dark": np.zeros(10**6)})
    monkeypatch.setattr(contents, "free_memory", lambda: 1 << 22)
    monkeypatch.setattr(scipy.io, "loadmat", lambda *_, **__: pytest.fail("it was unpacked"))
    with pytest.raises(ValueError, match="GiB of memory"):
        read_array(path)


def test_an_npz_loads_no_pickle():
    path = save("npz", A=A, notes=np.array([Trap(), Trap()]))
    same(read_array(path, "A"), A)
    with pytest.raises(ValueError, match="pickles are never loaded"):
        read_array(path, "notes")


def old_workspace():
    frames = np.empty(2, object)
    frames[:] = list(STACK)
    setup = {"A": A, "camera": {"gain": 2.0, "make": "none"}}
    return save("v7", setup=setup, frames=frames, S=SPARSE, note="text", nothing=np.empty((0, 0)))


def new_workspace():
    with matlab73(Path("data.mat")) as root:
        variable(root, "setup/A", A)
        variable(root, "setup/camera/gain", 2.0)
        cells = [
            variable(root, f"#refs#/{k}", frame, "uint16").ref for k, frame in enumerate(STACK)
        ]
        variable(root, "frames", np.array(cells, h5py.ref_dtype), "cell")
        root.create_group("S").attrs["MATLAB_sparse"] = np.uint64(len(A))
        root["S/data"] = np.rec.fromarrays([SPARSE.data.real, SPARSE.data.imag], names="real,imag")
        root["S/ir"], root["S/jc"] = SPARSE.indices.astype("u8"), SPARSE.indptr.astype("u8")
        variable(root, "note", np.frombuffer(b"text", "u1").astype("u2"), "char")
        variable(root, "nothing", np.zeros(2, "u8"), MATLAB_empty=1)
    return "data.mat"


@pytest.mark.parametrize("workspace", [old_workspace, new_workspace])
def test_structures_cells_and_sparse_matrices_of_matlab(workspace):
    path = workspace()
    same(read_array(path, "setup.A"), A)
    same(read_array(path, "setup.camera.gain"), [[2.0]])
    same(read_array(path, "frames"), STACK)
    same(read_array(path, "S"), SPARSE.toarray())
    assert (read_array(path, "S", sparse=True) != SPARSE).nnz == 0
    for name in ("note", "nothing"):
        with pytest.raises(ValueError, match="has no array"):
            read_array(path, name)


def test_matlab_version_4_and_text(tmp_path):
    scipy.io.savemat("a.mat", {"A": A}, format="4")
    same(read_array("a.mat"), A)
    with pytest.raises(ValueError, match="save -v7"):
        read_array(saved(tmp_path, "# Created by Octave\n# name: A\n", "a.mat"))


@pytest.mark.parametrize(("place", "byte"), [(177, 0x70), (145, 0x08)], ids=["type", "complex"])
def test_a_damaged_tag_does_not_take_the_process_down(place, byte):
    data = bytearray(save("v6", A=A.real, B=A.real).read_bytes())
    data[place] = byte
    Path("data.mat").write_bytes(data)
    with pytest.raises(ValueError, match=r"not a whole \.mat file \((a tag|an array)"):
        read_array("data.mat:A")


def test_a_sparse_matrix_of_scipy():
    scipy.sparse.save_npz("S.npz", SPARSE.tocoo())
    assert (read_array("S.npz", sparse=True) != SPARSE).nnz == 0
    same(read_array("S.npz"), SPARSE.toarray())


def test_hdf5_groups_links_and_byte_orders():
    with h5py.File("run.nxs", "w") as root:
        root["entry/camera/data"] = STACK.astype(">u2")
        root["entry/camera/again"] = root["entry"]
        root["entry/title"] = "text"
        root["entry/data"] = h5py.SoftLink("/entry/camera")
    for name in ("", ":/entry/camera/data", ":entry/data/data"):
        same(read_array(f"run.nxs{name}"), STACK)


@pytest.mark.parametrize("name", ["link", "storage", "virtual", "through"])
@pytest.mark.parametrize("path", ["data.h5", "data.mat"])
def test_hdf5_pulls_in_no_other_file(tmp_path, path, name):
    with h5py.File("other.h5", "w") as root:
        root["z"] = STACK
    STACK.tofile("other.raw")
    layout = h5py.VirtualLayout(STACK.shape, STACK.dtype)
    layout[:] = h5py.VirtualSource("other.h5", "z", STACK.shape)
    with h5py.File(path, "w") as root:
        root["link"] = h5py.ExternalLink(tmp_path / "other.h5", "z")
        root["through"] = h5py.SoftLink("/link")
        root.create_dataset("storage", STACK.shape, "u2", external=[("other.raw", 0, STACK.nbytes)])
        root.create_virtual_dataset("virtual", layout)
    with h5py.File(path) as root:
        same(root[name][()], STACK)
    with pytest.raises(ValueError, match=r"in another file|has no array"):
        read_array(path, name)


def test_a_recording_that_broke_off_is_not_read_as_dark_frames():
    with h5py.File("a.h5", "w") as root:
        root.create_dataset("z", STACK.shape, "u2", chunks=(1, 3, 4))[0] = STACK[0]
    with pytest.raises(ValueError, match="never written"):
        read_array("a.h5")


@pytest.mark.parametrize(
    "text",
    ["0,1\n1,2\n10,05\n", "source,target\n0,1\n1,2\n10,5\n", "# edges\n0 1 {}\n1 2 {}\n10 5 {}\n"],
)
def test_a_table_of_integers_has_no_decimal_commas(tmp_path, text):
    same(read_array(saved(tmp_path, text), integers=True), np.array([[0, 1], [1, 2], [10, 5]]))


def test_a_heading_picks_a_column(tmp_path):
    path = saved(tmp_path, ";time;counts/s;note\n0;12:00;0,5;fine\n1;12:01;1,25;lamp on\n")
    same(read_array(path, "counts/s"), [[0.5], [1.25]])
    with pytest.raises(ValueError, match=r"row numbers.*add its heading"):
        read_array(path)
    with pytest.raises(ValueError, match=r"It holds time \(2, 1\), counts/s"):
        read_array(path, "counts")


def test_counts_whose_points_may_group_thousands_are_refused(tmp_path):
    with pytest.raises(ValueError, match=r'line 2: the point in "1\.200"'):
        read_array(saved(tmp_path, "980;34\n1.200;7\n"))
    same(read_array(saved(tmp_path, "980.000;1.200\n")), [[980, 1.2]])


def test_fractions_and_gaps_are_allowed_only_where_asked(tmp_path):
    with pytest.raises(ValueError, match=r"1\.5, where whole numbers belong"):
        read_array(saved(tmp_path, "0,1.5\n"), integers=True)
    same(read_array(saved(tmp_path, "0,5;NaN\n"), gaps=True), [[0.5, np.nan]])


@pytest.mark.parametrize(
    ("text", "path", "name"),
    [
        (r"C:\runs\Data.MAT:A", r"C:\runs\Data.MAT", "A"),
        (r"C:\runs\data.mat", r"C:\runs\data.mat", None),
        ("12:30/run.h5:/entry/a.npy:z", "12:30/run.h5", "/entry/a.npy:z"),
        ("mine.py:function", "mine.py:function", None),
    ],
)
def test_a_name_follows_a_known_suffix(text, path, name):
    assert split_name(text) == (Path(path), name)


def test_a_table_is_read_without_the_libraries_of_other_formats(tmp_path):
    code = (
        "import sys, tasks.files; tasks.files.read_array(sys.argv[1]);"
        "sys.exit(' '.join({'h5py', 'tifffile', 'PIL', 'scipy.io'} & set(sys.modules)) or 0)"
    )
    root = Path(tasks.__file__).parents[1]
    subprocess.run([sys.executable, "-c", code, saved(tmp_path, "1.5")], cwd=root, check=True)


@pytest.mark.parametrize("path", ["design.npz", "design.mat"])
def test_a_saved_design_is_sized_before_it_is_unpacked(path, monkeypatch):
    tasks.design_masks((64, 64), rng=0).save(path)
    monkeypatch.setattr(contents, "free_memory", lambda: 1 << 20)
    with pytest.raises(ValueError, match=f"^{path}: the design would take"):
        tasks.load_design(path)
