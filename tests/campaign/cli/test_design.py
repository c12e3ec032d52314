from pathlib import Path

import numpy as np
import pytest
import scipy

import tasks


def test_the_masks_in_the_file_are_all_that_an_instrument_needs(command):
    words = "design --shape 9x12 r=1 c=4 seed=3 --centered --out d.mat"
    status, output, _ = command(*words.split())
    assert status == 0
    assert "7 masks of 9 x 12" in output
    assert "amplitude as well as phase" in output
    masks = scipy.io.loadmat("d.mat")["masks"]
    assert np.array_equal(masks, tasks.design_masks((9, 12), 1, 4, rng=3).masks)
    x = np.random.default_rng(0).normal(size=(9, 12, 2)) @ [1, 1j]
    patterns = [np.fft.fftshift(abs(np.fft.fft2(mask * x, norm="ortho")) ** 2) for mask in masks]
    design = tasks.load_design("d.mat")
    estimate = tasks.retrieve(design, design.readings(patterns))
    assert tasks.relative_error(estimate.x, x.ravel()) < 1e-12


def test_plain_masks_of_one_dimension(command):
    status, output, _ = command(
        *["design", "r=4", "c=0", "mask=Binary", "--shape", "31", "--out", "d.npz"]
    )
    assert (status, "amplitude" in output) == (0, False)
    with np.load("d.npz") as file:
        assert np.array_equal(
            file["masks"], tasks.design_masks(31, 4, 0, mask="binary", rng=0).masks
        )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--shape 8x8 c=3", "The nearest are"),
        ("--shape 8x8x8", "ROWSxCOLUMNS"),
        ("--shape 0x8", "at least 1"),
        ("--shape 999999x999999", "more memory than is free"),
        ("--shape 8 sead=1", 'Did you mean "seed"'),
        ("--shape 8 seed=-1", "seed must be a whole number"),
        ("--shape 8 r=one", "must be a number"),
        ("--shape 8 r=inf", "finite"),
        ("--shape 8 r", "name=value"),
        ("--shape 8 mask=grey", 'no mask "grey"'),
    ],
)
def test_bad_words_are_refused_and_nothing_is_written(command, words, message):
    status, _, errors = command("design", *words.split(), "--out", "d.npz")
    assert (status, list(Path().iterdir())) == (2, [])
    assert message in " ".join(errors.split())


def test_only_a_design_is_written_over(command):
    np.savez("night.npz", readings=np.arange(3))
    before = Path("night.npz").read_bytes()
    for out in "night.npz", "d.png", "nowhere/d.npz":
        assert command("design", "--shape", 8, "--out", out)[0] == 2
    assert Path("night.npz").read_bytes() == before
    for side in 8, 9:
        assert command("design", "--shape", side, "--out", "d.npz")[0] == 0
    assert tasks.load_design("d.npz").shape == (9,)
