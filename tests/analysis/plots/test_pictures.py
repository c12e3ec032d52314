"""Signals, images, masks and patterns, read back from their artists."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import analysis

RNG = np.random.default_rng(0)
IMAGE = RNG.uniform(0.5, 1, (5, 8)) * np.exp(1j * RNG.uniform(-3, 3, (5, 8)))
MASKS = RNG.normal(size=(3, 5, 8)) + 1j * RNG.normal(size=(3, 5, 8))
PATTERNS = abs(np.fft.fft2(MASKS * IMAGE, norm="ortho")) ** 2


def titled(panels):
    return {ax.get_title(): ax.images[0] for ax in panels if ax.images}


def drawn(figure):
    return [ax.images[0].get_array().filled(np.nan) for ax in figure.axes]


def test_a_vector_is_drawn_at_the_best_global_phase():
    x = np.array([1, 2j, -1 + 1j])
    figure = analysis.plot_signal(np.exp(2j) * x[:, None], x)
    parts = [ax.lines[1].get_ydata() for ax in figure.axes]
    np.testing.assert_allclose(parts, [x.real, x.imag], atol=1e-12)


def test_a_flat_estimate_is_drawn_as_the_truths_image():
    figure = analysis.plot_signal(1.1 * np.exp(2j) * IMAGE.ravel(), IMAGE)
    expected = {
        "recovered amplitude": 1.1 * abs(IMAGE),
        "true amplitude": abs(IMAGE),
        "error in amplitude": 0.1 * abs(IMAGE),
        "recovered phase": np.angle(IMAGE),
        "true phase": np.angle(IMAGE),
        "error in phase": 0 * abs(IMAGE),
    }
    images = titled(figure.axes)
    assert list(images) == list(expected)
    for name, values in expected.items():
        np.testing.assert_allclose(images[name].get_array(), values, atol=1e-12)
    assert images["recovered amplitude"].get_clim() == images["true amplitude"].get_clim()
    assert figure.get_suptitle() == "relative error 0.1"


def test_without_the_truth_a_weak_phase_shows_and_a_dark_pixel_has_none():
    phase = np.linspace(-0.1, 0.1, 40).reshape(5, 8)
    image = np.exp(1j * (np.pi + phase))  # The global phase puts it across the cut.
    image[0, 0] = image[-1, -1] = 1e-9
    figure = analysis.plot_signal(image.ravel(), shape=(5, 8))
    np.testing.assert_allclose(drawn(figure)[1], np.where(abs(image) > 0.5, phase, np.nan))
    assert figure.axes[1].images[0].get_clim() == pytest.approx((-0.1, 0.1), abs=0.01)
    assert "too dark" in figure.get_supxlabel()


def test_an_estimate_of_zero_is_drawn():
    assert analysis.plot_signal(0 * IMAGE, IMAGE).get_suptitle() == "relative error 1"
    assert np.isnan(drawn(analysis.plot_signal(0 * IMAGE))[1]).all()


def test_pictures_stay_inside_a_given_ax():
    figure = Figure()
    first, second = figure.subplots(2)
    assert analysis.plot_signal(IMAGE, ax=first) is analysis.plot_masks(MASKS, ax=second) is figure
    assert figure.axes == [first, second]
    assert list(titled(first.child_axes)) == ["recovered amplitude", "recovered phase"]
    assert len(second.child_axes) == 6


@pytest.mark.parametrize(
    ("arguments", "shape", "message"),
    [
        (([1, 2], [1, 2, 3]), None, "one length"),
        ((IMAGE.T, IMAGE), None, r"\(8, 5\) and the truth \(5, 8\)"),
        ((IMAGE.ravel(),), (6, 6), r"shape=\(6, 6\)"),
        ((MASKS,), None, "images of one shape"),
        (([1, np.nan],), None, "finite"),
        (([1, 2], [0, 0]), None, "zero"),
        ((None, IMAGE), None, "no estimate"),
        ((object(),), None, "estimate.x"),
    ],
)
def test_a_signal_that_cannot_be_drawn(arguments, shape, message):
    with pytest.raises(ValueError, match=message):
        analysis.plot_signal(*arguments, shape=shape)


@pytest.mark.parametrize("centered", [False, True])
def test_patterns_have_zero_frequency_in_the_middle(centered):
    seen = np.fft.fftshift(PATTERNS, axes=(1, 2))
    figure = analysis.plot_masks(MASKS, seen if centered else PATTERNS, centered=centered)
    amplitude, phase, pattern = np.reshape(drawn(figure), (3, *MASKS.shape))
    np.testing.assert_allclose(amplitude * np.exp(1j * phase), MASKS)
    np.testing.assert_allclose(pattern, seen.clip(min=figure.axes[-1].images[0].norm.vmin))
    np.testing.assert_allclose(pattern[:, 2, 4], PATTERNS[:, 0, 0])


def test_masks_of_one_dimension_with_missing_and_negative_readings():
    patterns = np.ma.masked_array([[4.0, -1, 2, 9, 1]], [[0, 0, 0, 1, 0]])
    figure = analysis.plot_masks([[1, 0, -1, 1j, 1]], patterns)
    _, phase, pattern = drawn(figure)
    np.testing.assert_allclose(phase, [[0, np.nan, np.pi, np.pi / 2, 0]])
    np.testing.assert_allclose(pattern, [[np.nan, 1, 4, 0.4, 2]])


@pytest.mark.drill
def test_of_many_masks_the_first_are_drawn():
    figure = analysis.plot_masks(np.ones((30, 2, 2)))
    assert figure.get_suptitle() == "the first 24 of 30 masks of 2 × 2"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((None,), "design.masks"), ((MASKS, PATTERNS.ravel()), "design.patterns")],
)
def test_masks_that_cannot_be_drawn(arguments, message):
    with pytest.raises(ValueError, match=message):
        analysis.plot_masks(*arguments)
