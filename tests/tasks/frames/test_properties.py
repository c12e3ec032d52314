import itertools
import math

import numpy as np
import pytest

import tasks
from tasks.frames import properties as robustness


def uniformity_of(design, signals, alpha):
    """The definition: the intensity that the best ceil(alpha n) vertices all reach."""
    seen = np.sort(abs(signals @ design.vectors.conj()) ** 2)
    return seen[..., design.n - math.ceil(alpha * design.n - 1e-9)]


def least_singular_value(design, keep):
    subsets = np.array(list(itertools.combinations(range(design.n), keep)))
    return np.linalg.svd(design.vectors.T[subsets], compute_uv=False)[:, -1].min()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("alpha", [0.5, 0.75])
def test_projective_uniformity_against_a_search_of_the_whole_sphere(seed, alpha):
    design = tasks.draw_design(2, 6, 0, rng=seed)
    tilt, turn = np.meshgrid(np.linspace(0, np.pi / 2, 300), np.linspace(0, 2 * np.pi, 600))
    sphere = np.stack([np.cos(tilt), np.sin(tilt) * np.exp(1j * turn)], axis=-1)
    truth = uniformity_of(design, sphere, alpha).min()
    bound = tasks.projective_uniformity(design, alpha, starts=16)
    assert bound.side == "upper"
    assert np.linalg.norm(bound.signal) == pytest.approx(1)
    assert bound.value == pytest.approx(uniformity_of(design, bound.signal, alpha))
    assert 0.9 * truth <= bound.value <= 1.1 * truth


def test_projective_uniformity_finds_worse_signals_than_chance():
    design = tasks.draw_design(8, 10, 0, rng=0)
    signals = np.array([tasks.draw_signal(design, rng=seed) for seed in range(1, 2000)])
    signals /= np.linalg.norm(signals, axis=1, keepdims=True)
    chance = uniformity_of(design, signals, 0.75).min()
    assert 0 < tasks.projective_uniformity(design, 0.75).value < chance / 2


@pytest.mark.parametrize("frame", ["gaussian", "dft"])
def test_both_are_exactly_zero_when_a_signal_can_hide(frame):
    design = tasks.draw_design(6, 3, 0, frame=frame, rng=0)
    uniformity = tasks.projective_uniformity(design, 14 / 18)
    erasure = tasks.erasure_robustness(design, 5 / 18)
    assert (uniformity.value, uniformity.side) == (erasure.value, erasure.side) == (0, "exact")
    assert uniformity_of(design, uniformity.signal, 14 / 18) < 1e-24
    assert np.sort(design.measure(erasure.signal))[4] < 1e-24
    assert tasks.projective_uniformity(design, 13 / 18).value > 1e-12
    assert tasks.erasure_robustness(design, 6 / 18).value > 1e-6


@pytest.mark.parametrize("frame", ["gaussian", "dft"])
@pytest.mark.parametrize("keep", [3, 8, 12])
def test_erasure_robustness_is_exact_when_the_subsets_are_few(frame, keep):
    design = tasks.draw_design(3, 4, 0, frame=frame, rng=1)
    bound = tasks.erasure_robustness(design, keep / 12)
    assert bound.side == "exact"
    assert bound.value == pytest.approx(least_singular_value(design, keep))


@pytest.mark.parametrize("seed", range(6))
def test_the_search_for_erasures_stays_above_and_near_the_truth(seed):
    design = tasks.draw_design(4, 4, 0, rng=seed)
    assert math.comb(16, 11) > robustness._ENUMERATE_UP_TO
    bound, truth = tasks.erasure_robustness(design, 11 / 16), least_singular_value(design, 11)
    assert bound.side == "upper"
    assert truth * (1 - 1e-12) <= bound.value <= 1.1 * truth


@pytest.mark.parametrize("estimate", [tasks.projective_uniformity, tasks.erasure_robustness])
def test_bad_shares_and_starts_are_refused(estimate):
    design = tasks.draw_design(4, 10, 0, rng=0)
    for share in (0, 1.5, np.nan):
        with pytest.raises(ValueError, match="above 0 and at most 1"):
            estimate(design, share)
    with pytest.raises(ValueError, match="starts must be"):
        estimate(design, 0.5, starts=0)
