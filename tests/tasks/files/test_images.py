from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import tasks
from tasks.files import read_array
from tests.tasks.files.saving import deep_png, saved

RNG = np.random.default_rng(0)
STACK = RNG.integers(0, 2**16, (5, 6, 7), np.uint16)
COLOURS = RNG.integers(0, 2**16, (6, 7, 4), np.uint16)
LUMA = [0.299, 0.587, 0.114]


def same(found, expected):
    np.testing.assert_array_equal(found, expected, strict=True)


@pytest.mark.parametrize("channels", [3, 4])
def test_a_16_bit_colour_png_keeps_its_depth(tmp_path, channels):
    path = saved(tmp_path, deep_png(COLOURS[..., :channels]), "a.png")
    np.testing.assert_allclose(tasks.load_signal(path), COLOURS[..., :3] @ LUMA, rtol=1e-14)
    same(read_array(path, "green"), COLOURS[..., 1])
    with pytest.raises(ValueError, match=r"red \(6, 7\), green .* grey"):
        read_array(path)


@pytest.mark.parametrize("channels", [[0, 3], [0, 0, 0]])
def test_a_grey_that_was_saved_with_more_channels_is_itself(tmp_path, channels):
    same(read_array(saved(tmp_path, deep_png(COLOURS[..., channels]), "a.png")), COLOURS[..., 0])


def test_a_16_bit_colour_tiff_keeps_its_depth():
    tifffile.imwrite("a.tif", COLOURS[..., :3], photometric="rgb")
    np.testing.assert_allclose(tasks.load_signal("a.tif"), COLOURS[..., :3] @ LUMA, rtol=1e-14)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"imagej": True},
        {"imagej": True, "truncate": True},
        {"ome": True},
        {"bigtiff": True, "byteorder": ">"},
        {"compression": "zlib", "predictor": True, "metadata": None},
    ],
    ids=str,
)
def test_tiff_stacks(options):
    tifffile.imwrite("a.tif", STACK, **options)
    same(read_array("a.tif"), STACK)


def test_a_stack_of_three_is_not_taken_for_colour():
    tifffile.imwrite("a.tif", STACK[:3], photometric="rgb", planarconfig="separate")
    same(read_array("a.tif"), STACK[:3])


def test_pages_that_were_appended_one_at_a_time():
    for page in STACK:
        tifffile.imwrite("a.tif", page, append=True)
    same(read_array("a.tif"), STACK)
    tifffile.imwrite("a.tif", STACK[0, :2], append=True)
    with pytest.raises(ValueError, match=r"5 \(6, 7\), 6 \(2, 7\)"):
        read_array("a.tif")


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
def test_an_lzw_stack(dtype):
    first, *others = map(Image.fromarray, STACK.astype(dtype))
    first.save("a.tif", save_all=True, append_images=others, compression="tiff_lzw")
    same(read_array("a.tif"), STACK.astype(dtype))


@pytest.mark.parametrize("dtype", ["f8", "c16", "u4", "i1"])
def test_types_that_pillow_lacks_or_mistakes(dtype):
    values = (STACK[0] * 65537.0).astype("i8").astype(dtype)
    tifffile.imwrite("a.tif", values)
    np.testing.assert_array_equal(tasks.load_signal("a.tif"), values)


def test_counts_are_not_put_through_a_palette_or_stretched(tmp_path):
    counts = STACK[0].astype("u1")
    tifffile.imwrite("a.tif", counts, colormap=RNG.integers(0, 2**16, (3, 256), np.uint16))
    same(read_array("a.tif"), counts)
    pgm = b"P5 7 6 4095\n" + (STACK[0] >> 4).astype(">u2").tobytes()
    same(read_array(saved(tmp_path, pgm, "a.pgm")), STACK[0] >> 4)


@pytest.mark.parametrize("options", [{}, {"imagej": True}, {"metadata": None}], ids=str)
@pytest.mark.parametrize("kept", [0.1, 0.5])
def test_a_stack_that_was_cut_short_is_refused(options, kept):
    path = Path("a.tif")
    tifffile.imwrite(path, np.tile(STACK, (1, 8, 8)), **options)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match=r"^a\.tif: this is not a whole"):
        read_array(path)


def test_an_ome_tiff_pulls_in_no_other_file():
    tifffile.imwrite("other.tif", STACK[1])
    planes = "".join(
        f'<TiffData FirstZ="{k}" PlaneCount="1"><UUID FileName="{name}">urn:uuid:{k}</UUID>'
        "</TiffData>"
        for k, name in enumerate(["a.tif", "other.tif"])
    )
    description = (
        '<?xml version="1.0"?><OME UUID="urn:uuid:0"><Image><Pixels DimensionOrder="XYZCT" '
        f'Type="uint16" SizeX="7" SizeY="6" SizeZ="2" SizeC="1" SizeT="1">{planes}'
        "</Pixels></Image></OME>"
    )
    tifffile.imwrite("a.tif", STACK[0], description=description, metadata=None)
    same(tifffile.imread("a.tif"), STACK[:2])
    same(read_array("a.tif"), STACK[0])


def test_images_that_claim_terabytes_are_refused(tmp_path):
    saved(tmp_path, deep_png(COLOURS, size=(10**6, 10**6)), "a.png")
    tifffile.imwrite("a.tif", STACK[0], metadata=None, compression="zlib")
    with tifffile.TiffFile("a.tif", mode="r+") as tiff:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            tiff.pages.first.tags[tag].overwrite(10**6)
    for name in ("a.png", "a.tif"):
        for read in (read_array, tasks.load_signal):
            with pytest.raises(ValueError, match=f"^{name}: .* memory"):
                read(name)


def test_postscript_under_another_name_is_not_interpreted():
    Image.new("L", (4, 4)).save("a.png", "EPS")
    with pytest.raises(ValueError, match=r"cannot be read as an image\. Save"):
        read_array("a.png")


def test_one_page_that_kept_the_description_of_its_stack_is_a_signal():
    Image.fromarray(STACK[0]).save("a.tif", description="ImageJ=1.54\nimages=5\nslices=5\n")
    np.testing.assert_array_equal(tasks.load_signal("a.tif"), STACK[0])
