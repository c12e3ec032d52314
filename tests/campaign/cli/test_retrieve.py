import os
import re
import shlex
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
from PIL import Image

import tasks
from campaign.cli.retrieve import progress
from tasks.files import read_array
from tasks.files.writing import write_array
from tests.tasks.files.saving import matlab73, variable
from tests.test_docs import blocks

RNG = np.random.default_rng(0)


def normals(*shape):
    return RNG.normal(size=shape) + 1j * RNG.normal(size=shape)


def patterns(masks, x):
    return abs(np.fft.fftn(masks * x, axes=range(1, masks.ndim), norm="ortho")) ** 2


A, VECTOR = normals(48, 6), normals(6)
Z = abs(A @ VECTOR) ** 2
PHASES, IMAGE = RNG.uniform(0, 2 * np.pi, (8, 5, 6)), 40 * normals(5, 6)
MASKS = np.exp(1j * PHASES)
PATTERNS = patterns(MASKS, IMAGE)
WIDE = normals(8, 8, 9)
SQUARE, SAVED = MASKS[:, :, :5], tasks.design_masks(IMAGE.shape, r=1, c=6, rng=0)


@pytest.fixture
def retrieve(command):
    """Save a design and its readings, unless they are names of files, and run the command."""

    def retrieve(design, readings, *words, out="x.npy"):
        names = []
        for name, value in (("design.npy", design), ("z.npy", readings)):
            if not isinstance(value, str):
                np.save(name, value)
            names.append(value if isinstance(value, str) else name)
        return command("retrieve", *names, "--out", out, *words)

    return retrieve


def error(truth, path="x.npy"):
    return tasks.relative_error(np.load(path), truth)


def figure(name, output):
    return float(re.search(rf"(?m)^{name}: ([-+.e\d]+)", output)[1])


def test_a_matrix_and_its_readings_from_matlab(retrieve):
    with matlab73(Path("data.mat")) as root:
        for name, array in {"A": A, "z": Z[:, None], "x": VECTOR[:, None]}.items():
            variable(root, name, array)
    status, output, _ = retrieve("data.mat:A", "data.mat:z", "--truth", "data.mat:x")
    assert (status, "Converged: yes" in output, "Doubt" in output) == (0, True, False)
    assert error(VECTOR) < 1e-8
    for name in ("Misfit", "Error estimate", "Relative error against the truth"):
        assert figure(name, output) < 1e-8


def test_a_sparse_matrix_and_a_table_with_decimal_commas(retrieve):
    scipy.sparse.save_npz("A.npz", scipy.sparse.csr_array(A))
    Path("z.csv").write_text(";".join(map(str, Z)).replace(".", ","))
    assert retrieve("A.npz", "z.csv")[0] == 0
    assert error(VECTOR) < 1e-8


@pytest.mark.parametrize("out", ["x.npy", "x.npz", "x.mat", "x.h5", "X.CSV"])
def test_every_format_of_the_signal_holds_it_exactly(retrieve, out):
    write_array(Path(out), 3 * IMAGE)
    np.testing.assert_array_equal(read_array(out), 3 * IMAGE, strict=True)
    # The command replaces that earlier result.
    assert retrieve(MASKS, PATTERNS, out=out)[0] == 0
    assert tasks.relative_error(read_array(out), IMAGE) < 1e-8


def test_masks_of_one_dimension_are_told_from_a_matrix(retrieve):
    masks = MASKS.reshape(8, -1)
    for z in (patterns(masks, IMAGE.ravel()), patterns(masks, IMAGE.ravel()).ravel()):
        assert retrieve(masks, z)[1].startswith("Design: 8 masks of 30,")
        assert error(IMAGE.ravel()) < 1e-8


@pytest.mark.parametrize("name", ["design.npz", "design.mat"])
def test_a_saved_design_with_a_folder_of_centered_images(retrieve, name):
    SAVED.save(name)
    Path("run").mkdir()
    for k, pattern in enumerate(patterns(SAVED.masks, IMAGE), 1):
        Image.fromarray(np.fft.fftshift(pattern).round().astype("u2")).save(f"run/shot{k}.png")
    status, output, _ = retrieve(name, "run", "--centered", "--solver", "procedure_a")
    assert "10 x 5 x 6 of uint16, from shot1.png to shot10.png" in output
    assert (status, error(IMAGE) < 0.02) == (0, True)


def test_what_was_mended_is_printed_and_is_no_doubt(retrieve):
    counts = np.random.default_rng(1).poisson(PATTERNS).astype("u2")
    counts[3, 2, 1] = 65535
    tifffile.imwrite("z.tif", counts)
    status, output, _ = retrieve(MASKS, "z.tif")
    assert (status, error(IMAGE) < 0.02) == (0, True)
    assert re.search(r"Mended: 1 of 240 .*outlier", output)
    assert figure("Error estimate", output) == pytest.approx(error(IMAGE), rel=0.5)


def test_marked_pixels_and_nans_are_left_out(retrieve):
    z, pixels = PATTERNS.copy(), np.zeros(IMAGE.shape, "u1")
    z[:, 1, 2], pixels[1, 2], z[0, 0, 0] = 1e5, 255, np.nan
    Image.fromarray(pixels).save("bad.png")
    np.save("bad.npy", z == 1e5)
    for name in ("bad.png", "bad.npy"):
        status, output, _ = retrieve(MASKS, z, "--missing", name, "robust=false")
        assert f"less 1 that are NaN or infinite and 8 that {name} marks" in output
        assert (status, error(IMAGE) < 1e-8) == (0, True)


def test_a_stack_axis_that_is_last_is_moved_only_when_asked(retrieve):
    masks, x = np.exp(1j * WIDE[1:].real * 9), WIDE[0]
    z = patterns(masks, x)
    scipy.io.savemat("data.mat", {"D": np.moveaxis(masks, 0, -1), "I": np.moveaxis(z, 0, -1)})
    for files, which in [
        (("data.mat:D", "data.mat:I"), "both"),
        (("data.mat:D", z), "masks"),
        ((masks, "data.mat:I"), "readings"),
    ]:
        status, _, message = retrieve(*files)
        assert (status, f"--stack-last {which}" in message) == (2, True)
        assert retrieve(*files, "--stack-last", which)[0] == 0
        assert error(x) < 1e-8


@pytest.mark.parametrize(
    ("design", "readings", "slip"),
    [
        (A.T, Z, "matrix looks transposed"),
        (A, np.r_[0, Z], "one value too many"),
        (A, Z.reshape(6, 8), "column by column"),
        (A, np.c_[np.arange(48), Z], "positions or times"),
        (A, np.c_[Z, Z, Z], "3 separate runs"),
        (MASKS, PATTERNS.swapaxes(1, 2), "look transposed"),
        (MASKS, PATTERNS.T, "look transposed"),
        (MASKS, PATTERNS[0], "one pattern of 8"),
        (MASKS, PATTERNS[[0, *range(8)]], "9 patterns for 8 masks.*dark frame"),
        (MASKS, np.ones((8, 10, 12)), "Pad the masks"),
        (MASKS, PATTERNS.reshape(8, -1), "Reshape them"),
        (MASKS[0], PATTERNS, "one mask"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_shape_that_does_not_fit_gets_both_shapes_and_the_slip(retrieve, design, readings, slip):
    status, _, message = retrieve(design, readings)
    assert (status, Path("x.npy").exists()) == (2, False)
    assert all(str(array.shape) in message for array in (design, readings))
    assert re.search(slip, message)


def test_magnitudes_for_intensities_raise_a_doubt(retrieve):
    status, output, _ = retrieve(A, np.sqrt(Z))
    assert (status, Path("x.npy").exists()) == (1, True)
    assert re.search("Doubt: .*magnitudes", output)


@pytest.mark.drill
@pytest.mark.parametrize(
    ("design", "readings", "advice"),
    [
        (MASKS.conj(), PATTERNS, "conjugate the masks"),
        (MASKS, PATTERNS[:, ::-1], "upside down"),
        (MASKS, PATTERNS[:, :, ::-1], "left to right"),
        (PHASES, PATTERNS, r"exp\(1j \* phase\)"),
        (SQUARE, patterns(SQUARE, IMAGE[:, :5]).swapaxes(1, 2), "transposed"),
        (np.moveaxis(MASKS, 0, -1), np.moveaxis(PATTERNS, 0, -1), "--stack-last both"),
        ("saved.npz", patterns(SAVED.masks, IMAGE).ravel(), "one pattern after another"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_slip_that_leaves_the_shape_right_is_named(retrieve, design, readings, advice):
    SAVED.save("saved.npz")
    status, output, _ = retrieve(design, readings, "max_iterations=100")
    assert (status, Path("x.npy").exists()) == (1, True)
    assert re.search(f"Hint: .*{advice}", output)


def test_the_other_place_of_zero_frequency_gets_a_hint(retrieve):
    z = np.fft.fftshift(patterns(MASKS, 3 + IMAGE / 100), axes=(1, 2))
    assert re.search("Hint: .*pass --centered", retrieve(MASKS, z)[1])
    assert "Hint" not in retrieve(MASKS, z, "--centered")[1]


def test_a_truth_in_other_units_is_scaled_and_drawn(retrieve):
    np.save("truth.npy", IMAGE / 4)
    status, output, _ = retrieve(MASKS, PATTERNS, "--truth", "truth.npy", "--plot", "x.png")
    assert (status, figure("Relative error against the truth", output)) == (0, 3)
    assert "with the truth scaled by 4\n" in output
    assert np.asarray(Image.open("x.png")).std() > 10


def test_a_solver_that_declines_writes_nothing(retrieve):
    status, _, message = retrieve(A, Z, "--solver", "procedure_a")
    assert (status, "declines" in message, Path("x.npy").exists()) == (1, True, False)


@pytest.mark.parametrize(
    ("out", "words", "fault"),
    [
        ("z.npy", [], "one of the inputs"),
        ("link.npy", [], "one of the inputs"),
        ("x.npy", ["--truth", "truth.png", "--plot", "truth.png"], "one of the inputs"),
        ("notes.npz", [], "holds other arrays, such as gains"),
        ("absent/x.npy", [], "cannot be written"),
        ("x.png", [], "must end in one of .npy"),
        ("x.npy", ["--plot", "x.doc"], "must end in one of .png"),
        ("x.npy", ["--truth", "truth.png"], r"\(6, 5\).*\(5, 6\).*transposed"),
        ("x.npy", ["--missing", "truth.png"], r"\(6, 5\).*\(8, 5, 6\).*transposed"),
        ("x.npy", ["--solver", "refind"], 'Did you mean "refined"'),
        ("x.npy", ["reel=true"], 'Did you mean "real"'),
        ("x.npy", ["tolerance=0,1"], "decimal point"),
        ("x.npy", ["shot2.tif"], "in quotes"),
    ],
)
def test_a_refusal_changes_no_file(retrieve, out, words, fault):
    np.save("design.npy", MASKS)
    np.save("z.npy", PATTERNS)
    np.savez("notes.npz", gains=Z)
    os.link("z.npy", "link.npy")
    Image.new("L", (5, 6), 1).save("truth.png")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, output, message = retrieve("design.npy", "z.npy", *words, out=out)
    assert (status, "Misfit" in output) == (2, False)
    assert re.search(fault, message)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_files_in_the_wrong_order(retrieve):
    status, _, message = retrieve(Z, A)
    assert (status, "name it first" in message) == (2, True)


def test_long_work_says_its_stage(capsys, monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.01)
    said, deadline = "", time.monotonic() + 60
    with progress.showing("reading") as stage:
        stage("fitting")
        while "s: fitting\n" not in said and time.monotonic() < deadline:
            time.sleep(0.01)
            said += capsys.readouterr().err
    assert "s: fitting\n" in said


@pytest.mark.drill
def test_the_manual_goes_from_a_camera_to_a_picture(command):
    draw, recover = (shlex.split(block)[1:] for block in blocks("docs/lab.md", "sh"))
    assert command(*draw)[0] == 0
    exec(blocks("docs/lab.md", "python")[0], bench := {})
    status, output, _ = command(*recover)
    assert (status, error(bench["sample"]) < 0.02) == (0, True)
    assert np.asarray(Image.open("x.png")).std() > 10
    shown = blocks("docs/lab.md", "text")[0]
    assert output.splitlines()[:2] == shown.splitlines()[:2]
    for name in ("Misfit", "Error estimate"):
        assert figure(name, output) == pytest.approx(figure(name, shown), rel=0.2)
