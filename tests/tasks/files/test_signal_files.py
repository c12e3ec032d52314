import hashlib
import pickle

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import tasks
from tasks.files import signal as signal_files
from tasks.files.signal import read_signal_file
from tests.tasks.files.saving import Trap, saved, written

COLUMN, PARTS, MATRIX = [0.5, -1.25, 3], [0.5 + 1j, -1.25 - 2j], [[1.5, 2, 3], [4, -5.25, 6]]
GREYS = np.arange(12, dtype=np.uint8).reshape(3, 4) * 20


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("0.5\n-1.25\n3\n", COLUMN),
        ("0.5,-1.25,3", COLUMN),
        ("0.5 -1.25  3", COLUMN),
        ("\ufeffMy run, in May\r\nvalue\r\n\r\n5E-1\r\n\u22121.25\r\n+3\r\n,\r\n", COLUMN),
        ("I\n0.5\n-1.25\n3\n", COLUMN),
        ("# a comment\n0.5\r-1.25\r3\r|\r", COLUMN),
        ("0.5\n-1.25\n3\n".encode("utf-16"), COLUMN),
        ("0.5\n-1.25\n3\n".encode("utf-16-be"), COLUMN),
        ("Intensité\n0.5\n-1.25\n3\n".encode("cp1252"), COLUMN),
        ("0.5+1j\n-1.25 - 2i\n", PARTS),
        ("Real,Imag\n0.5,1\n-1.25,-2\n", PARTS),
        ("im;re\n1;0.5\n-2;-1.25\n", PARTS),
        ("real part,imaginary part\nV,V\n0.5,1\n-1.25,-2\n", PARTS),
        ("re,im\n1,2\n3,4\n", [1 + 2j, 3 + 4j]),
        (written(np.savetxt, PARTS), PARTS),
        (written(np.savetxt, [[0.5, 1], [-1.25, -2]], header="real imag"), PARTS),
        (written(pd.DataFrame({"x": PARTS}).to_csv, index=False), PARTS),
        (written(np.savetxt, MATRIX), MATRIX),
        ('sep=;\n"1.5";"2";"3";\n"4";"-5.25";"6";\n', MATRIX),
        ("a\tb\tc\n1.5\t2\t3\n4\t-5.25\t6", MATRIX),
        ("0,1,2\n3,4,5\n", [[0, 1, 2], [3, 4, 5]]),
        ("7", [7]),
        ('My run\n""\nvalue\n0.5\n-1.25\n3\n', COLUMN),
        ("0,5;1,25", [0.5, 1.25]),
        ("a;b;c\n1,5;2;3\n4;-5,25;6,0E+00\n", MATRIX),
        ("1,5\t2\t3\n4\t-5,250\t6,000\n0,125\t0\t0", [*MATRIX, [0.125, 0, 0]]),
        ("1,5 2 3\n4 -5,25 6\n", MATRIX),
        ('"1,5",2,3\n4,"-5,25",6\n', MATRIX),
        ("re;im\n0,5;1\n-1,25;-2\n", PARTS),
        ("0,5+1i;-1,25-2i", PARTS),
        ("sep=;\n0,5\n-1,25\n3\n", COLUMN),
        ("sep=,\n0,5\n1,25\n", [[0, 5], [1, 25]]),
        ("0,5\n1,05\n3\n", [0.5, 1.05, 3]),
        ("1.250,5;2.000;3", [1250.5, 2000, 3]),
        ('"1,250.5","2,000",3', [1250.5, 2000, 3]),
        ("1.250;2.000", [1.25, 2]),
    ],
)
def test_tables_as_people_save_them(tmp_path, content, values):
    np.testing.assert_array_equal(tasks.load_signal(saved(tmp_path, content)), values, strict=False)


@pytest.mark.parametrize(
    ("content", "fault"),
    [
        ("", "empty"),
        ("real,imag\n", "empty"),
        ("0\n0.0\n", "all zero"),
        ("0.5\n(1.25)\n", r'line 2: "\(1.25\)"'),
        ("n/a\n1.5\n2.5\n", 'line 1: "n/a"'),
        ("#DIV/0!\n1.5\n", "line 1"),
        ('""\n1.5\n2.5\n', 'line 1: ""'),
        ("1.5x\n2.5\n", "line 1"),
        ("1.5\nnan\n", 'line 2: "nan" is not a finite'),
        ("1.5\n1e999\n", "line 2"),
        ("1_000\n2\n", "line 1"),
        ("1.5,,3\n4,5,6\n", 'line 1: ""'),
        ("1.5,2\n3\n4,5\n", "line 2 has 1 value"),
        ("0,5\n-1,25\n3\n", "decimal comma"),
        ("0,5\n1,25\n", "decimal comma, or two"),
        ("a,b\n12,05\n", "decimal comma, or two"),
        ("12,13;\n14,15;\n", "decimal comma, or two"),
        ("1,250;980\n2;3,000\n", 'line 1: .*"1,250" .* or group thousands'),
        ("1,050\n980\n", "or group thousands"),
        ("0,5;1\n1.250;3\n", 'line 2: "1.250" is not written as "0,5"'),
        ("1,2,3;4,5,6", 'line 1: "1,2,3"'),
        ("real,imag\n0.5,\n1.5,\n", "real and an imaginary part"),
        (written(pd.DataFrame({"x": COLUMN}).to_csv), "row numbers"),
        (written(pd.DataFrame(np.array(MATRIX)).to_csv, index=False), "column numbers"),
        pytest.param("1," + "2" * 200_000, "not a table", id="one huge cell"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, content, fault):
    with pytest.raises(ValueError, match=rf"signal\.csv: .*{fault}"):
        tasks.load_signal(saved(tmp_path, content))


@pytest.mark.parametrize(
    "array", [np.array(PARTS, np.complex64), np.asfortranarray(MATRIX).astype(">f4"), GREYS]
)
def test_npy_files(tmp_path, array):
    path = saved(tmp_path, written(np.save, array), "Signal.NPY")
    np.testing.assert_array_equal(tasks.load_signal(str(path)), array)


@pytest.mark.parametrize(
    ("name", "content", "fault"),
    [
        ("a.npy", written(np.save, np.array([Trap()])), "pickles are never loaded"),
        ("a.npy", pickle.dumps(Trap()), "pickles are never loaded"),
        ("a.npy", written(np.save, np.ones(9))[:-8], "not a whole .npy"),
        ("a.npy", written(np.save, np.ones(9)).replace(b"(9,)", b"((9,"), "not a whole .npy"),
        ("a.npy", written(np.save, np.ones((2, 2, 2))), "1-D or 2-D"),
        ("a.npy", written(np.save, [1, np.nan]), "NaN"),
        ("a.npy", written(np.save, ["1"]), "must hold numbers"),
        ("a.png", b"0.5\n", "as an image"),
        ("a.png", written(Image.fromarray(GREYS).save, "PNG")[:45], "as an image"),
        ("a.xlsx", b"", "Use one of .npy, .csv"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_bad_files_are_refused(tmp_path, name, content, fault):
    with pytest.raises(ValueError, match=f"{name}: .*{fault}"):
        tasks.load_signal(saved(tmp_path, content, name))


def test_missing_and_oversized_files_are_refused(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match=r"gone\.csv: No such file"):
        tasks.load_signal(tmp_path / "gone.csv")
    monkeypatch.setattr(signal_files, "MAX_BYTES", 3)
    with pytest.raises(ValueError, match="over the limit"):
        tasks.load_signal(saved(tmp_path, "1.25"))


@pytest.mark.parametrize(
    ("mode", "name"), [("L", "a.png"), ("RGB", "a.bmp"), ("P", "a.gif"), ("F", "a.tif")]
)
def test_a_grey_image_keeps_its_values(tmp_path, mode, name):
    Image.fromarray(GREYS).convert(mode).save(tmp_path / name)
    np.testing.assert_array_equal(tasks.load_signal(tmp_path / name), GREYS)


def test_deep_coloured_rotated_and_animated_images(tmp_path):
    path, deep, exif = tmp_path / "a.png", GREYS.astype(np.uint16) * 257, Image.Exif()
    Image.fromarray(deep).save(path)
    np.testing.assert_array_equal(tasks.load_signal(path), deep)
    Image.fromarray(100 * np.eye(3, dtype=np.uint8)[None]).save(path)
    np.testing.assert_allclose(tasks.load_signal(path), [29.9, 58.7, 11.4])
    exif[0x0112] = 6
    Image.fromarray(GREYS).save(path, exif=exif)
    np.testing.assert_array_equal(tasks.load_signal(path), np.rot90(GREYS, -1))
    Image.fromarray(GREYS).save(path, save_all=True, append_images=[Image.fromarray(~GREYS)])
    with pytest.raises(ValueError, match="several frames"):
        tasks.load_signal(path)


def test_one_hash_follows_the_bytes_and_the_other_the_values(tmp_path):
    text = read_signal_file(saved(tmp_path, "3e200\n-0.0\n4e200\n"))
    binary = read_signal_file(saved(tmp_path, written(np.save, [3e200, 0, 4e200]), "a.npy"))
    assert text.file_hash == hashlib.sha256(text.path.read_bytes()).hexdigest() != binary.file_hash
    assert text.values_hash == binary.values_hash
    np.testing.assert_allclose(text.unit_vector(), [0.6, 0, 0.8])
