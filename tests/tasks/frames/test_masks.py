import numpy as np
import pytest
import scipy

import tasks
from tasks import Design
from tasks.design import centered
from tasks.files.signal import read_signal_file
from tasks.instance import Recipe

KINDS = ["phase", "quaternary", "binary", "octanary"]


def signal(shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


def photographed(masks, x):
    return np.array([abs(np.fft.fftn(mask * x, norm="ortho")) ** 2 for mask in masks])


@pytest.mark.parametrize("shape", [(16,), (17,), (15,), (8, 8), (7, 7), (6, 9), (5, 8), (1, 9)])
@pytest.mark.parametrize(("r", "c"), [(1, 4), (2, 3), (3, 4), (4, 0)])
def test_readings_are_the_patterns_of_the_masks(shape, r, c):
    design, x = tasks.design_masks(shape, r, c, mask=KINDS[r - 1], rng=0), signal(shape)
    assert design.shape == shape
    assert design.masks.shape == (r + 3 * r * c // 2, *shape)
    assert design.masks.size == design.N
    z, expected = design.measure(x), photographed(design.masks, x)
    assert np.allclose(design.patterns(z), expected, atol=1e-12)
    assert np.allclose(design.readings(expected), z, atol=1e-12)
    assert np.array_equal(design.measure(x.ravel()), z)
    assert np.allclose(Design.from_arrays(design.vectors, design.edges).measure(x.ravel()), z)

    middle = np.fft.fftshift(expected, axes=range(1, expected.ndim))
    for camera in centered(design), Design.from_masks(design.masks, centered=True):
        assert np.array_equal(camera.masks, design.masks)
        assert np.allclose(camera.patterns(camera.measure(x)), middle, atol=1e-12)


def test_each_kind_of_mask_has_its_values():
    masks = {kind: tasks.design_masks(4000, 2, 0, mask=kind, rng=0).masks for kind in KINDS}
    assert np.allclose(abs(masks["phase"]), 1)
    assert set(masks["quaternary"].ravel()) == {1, -1, 1j, -1j}
    assert set(masks["binary"].ravel()) == {1, -1}
    assert len(set(masks["octanary"].ravel())) == 8
    assert np.mean(abs(masks["octanary"]) ** 4) == pytest.approx(2, abs=0.15)
    for values in masks.values():
        assert abs(values.mean()) < 0.04
        assert np.mean(abs(values) ** 2) == pytest.approx(1, abs=0.04)
    with pytest.raises(ValueError, match='Did you mean "binary"'):
        tasks.design_masks(8, mask="binery")


def test_a_masked_array_keeps_its_mask_both_ways():
    design = tasks.design_masks((4, 6), rng=0)
    z = design.measure(signal((4, 6)))
    patterns = design.patterns(np.ma.masked_greater(z, 2))
    assert np.array_equal(patterns.mask, design.patterns(z) > 2)
    assert np.array_equal(design.readings(patterns).mask, z > 2)
    assert np.array_equal(design.readings(patterns).data, z)


def test_wrong_shapes_are_refused():
    design, plain = tasks.design_masks((4, 6), rng=0), tasks.draw_design(4, 3, 4, rng=0)
    with pytest.raises(ValueError, match=r"shape \(4, 6\), or be a vector"):
        design.measure(np.ones((6, 4)))
    with pytest.raises(ValueError, match=r"must be \(7, 4, 6\), a pattern for each mask"):
        design.readings(np.ones((4, 6, 7)))
    assert (plain.shape, plain.masks) == ((4,), None)
    with pytest.raises(ValueError, match="not made of masks"):
        plain.patterns(np.ones(plain.N))
    for masks, words in (np.ones(4), "first axis"), (np.zeros((2, 4)), "no light"):
        with pytest.raises(ValueError, match=words):
            Design.from_masks(masks)


def test_a_labs_masks_are_copied():
    masks = np.ones((2, 4), complex)
    design = Design.from_masks(masks)
    masks[:] = 0
    assert design.masks.all()
    assert not design.masks.flags.writeable


@pytest.mark.parametrize("shape", [(11,), (4, 6), (5, 1)])
def test_a_saved_design_holds_its_masks_as_plain_arrays(shape, tmp_path):
    design, x = centered(tasks.design_masks(shape, 2, 3, rng=0)), signal(shape)
    for name, read in ("d.npz", np.load), ("d.mat", scipy.io.loadmat):
        design.save(tmp_path / name)
        assert np.array_equal(dict(read(tmp_path / name))["masks"], design.masks)
        assert np.array_equal(tasks.load_design(tmp_path / name).measure(x), design.measure(x))


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("polarphase_design", None, "not a saved design"),
        ("polarphase_design", lambda _: 2, "newer version"),
        ("masks", None, 'no array "masks"'),
        ("masks", lambda masks: masks.round(1), "no longer polarize"),
        ("masks", lambda masks: masks[:5], "do not describe"),
        ("masks", lambda masks: masks * np.nan, "NaN"),
        ("masks", lambda masks: masks.astype(object), "pickles are never loaded"),
        ("layers", lambda layers: layers + 50, "do not describe"),
        ("layers", lambda layers: layers * 0, "do not describe"),
        ("layers", lambda layers: -layers, "whole numbers"),
        ("layers", lambda layers: layers[:, :2], "wrong size"),
        ("frame", lambda _: "prism", 'no frame "prism"'),
    ],
)
def test_a_changed_file_is_refused(name, change, words, tmp_path):
    path = tmp_path / "design.npz"
    tasks.design_masks((4, 6), rng=0).save(path)
    with np.load(path) as file:
        arrays = dict(file)
    old = arrays.pop(name)
    np.savez(path, **arrays, **({name: change(old)} if change else {}))
    with pytest.raises(ValueError, match=rf"design\.npz: .*{words}"):
        tasks.load_design(path)


def test_a_missing_or_cut_file_is_refused(tmp_path):
    path, design = tmp_path / "design.npz", tasks.design_masks(8, rng=0)
    with pytest.raises(ValueError, match="No such file"):
        tasks.load_design(path)
    design.save(path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(ValueError, match="not a whole"):
        tasks.load_design(path)
    with pytest.raises(ValueError, match="cannot be written"):
        design.save(tmp_path / "nowhere" / "design.npz")


def test_a_recipe_takes_its_shape_from_ndim_or_from_an_image(tmp_path):
    np.save(tmp_path / "image.npy", signal((4, 9)))
    image = read_signal_file(tmp_path / "image.npy")
    for settings, source, shape in [
        ({}, "gaussian", (36,)),
        ({"ndim": 2}, "worst_case", (6, 6)),
        ({}, image, (4, 9)),
    ]:
        recipe = Recipe(36, 2, 3, "shifts", "masks", signal=source, settings=settings)
        recipe.check()
        instance = recipe.draw(0, 0)
        expected = photographed(instance.design.masks, instance.signal.reshape(shape))
        assert np.allclose(instance.design.patterns(instance.clean), expected)
    assert tasks.draw_design(36, 5, 0, frame="masks", ndim=2).masks.shape == (5, 6, 6)
    assert len(tasks.draw_design(36, 2, 3, graph="shifts").edges) == 3 * 36


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"graph": "regular"}, 'Set graph = "shifts"'),
        ({"ndim": 2, "M": 40}, "M = 36 and 49"),
        ({"ndim": 2, "c": 2}, "r = 1, c = 4"),
        ({"ndim": 3}, "from 1 to 2"),
        ({"r": 1.001}, "whole number"),
        ({"growth": "log"}, 'growth = "linear"'),
        ({"masks": "phase"}, 'Did you mean "mask"'),
    ],
)
def test_a_drawn_design_that_no_masks_give_is_refused(changes, words):
    usual = {"M": 36, "r": 1, "c": 4, "graph": "shifts", "frame": "masks"}
    with pytest.raises(ValueError, match=words):
        tasks.draw_design(**usual | changes)
