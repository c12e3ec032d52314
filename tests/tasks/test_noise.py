import numpy as np
import pytest
from scipy import stats

import tasks
from tasks.noise import NOISES
from tasks.trial import Recipe
from tests import dense

M, SIGMA = 8, 0.3
INSTANCE = Recipe(M, 250, 6).draw(0, 0)


def assert_standard_normal(values):
    assert stats.kstest(values, "norm").pvalue > 0.001
    assert np.var(values) == pytest.approx(1, abs=4 * np.sqrt(2 / len(values)))


def test_field_noise_is_circular_and_added_before_the_modulus():
    seen = INSTANCE.observe("field", SIGMA)
    nu = (seen.field - INSTANCE.coefficients) / (SIGMA / np.sqrt(2 * M))
    for part in (nu.real, nu.imag, (nu.real + nu.imag) / np.sqrt(2)):
        assert_standard_normal(part)
    np.testing.assert_allclose(seen.intensities, abs(seen.field) ** 2)


@pytest.mark.parametrize(
    ("noise", "power"), [("intensity", 1), ("intensity_relative", 2), ("intensity_unit", 4)]
)
def test_additive_noise_has_its_variance(noise, power):
    seen = INSTANCE.observe(noise, SIGMA)
    assert seen.variance == pytest.approx(SIGMA**2 / M**power)
    assert_standard_normal((seen.intensities - INSTANCE.clean) / np.sqrt(seen.variance))


def test_poisson_readings_are_photon_counts():
    photon = SIGMA**2 / M
    counts = INSTANCE.observe("poisson", SIGMA).intensities / photon
    np.testing.assert_allclose(counts, counts.round(), atol=1e-9)
    law, counts = stats.poisson(INSTANCE.clean / photon), counts.round()
    uniform = law.cdf(counts) - np.random.default_rng(0).random(len(counts)) * law.pmf(counts)
    assert stats.kstest(uniform, "uniform").pvalue > 0.001


@pytest.mark.parametrize("sigma", [1e-4, 1e-5, 1e-7, 1e-11])
def test_poisson_noise_keeps_its_variance_at_huge_counts(sigma):
    noise = INSTANCE.observe("poisson", sigma).intensities - INSTANCE.clean
    assert_standard_normal(noise / np.sqrt(INSTANCE.clean * sigma**2 / M))


@pytest.mark.parametrize("sigma", [SIGMA, 1.0])
def test_erasures_zero_a_share_sigma_and_leave_the_rest(sigma):
    z = INSTANCE.observe("erasure", sigma).intensities
    assert np.mean(z == 0) == pytest.approx(sigma, abs=0.012)
    np.testing.assert_array_equal(z[z != 0], INSTANCE.clean[z != 0])


def test_mismatch_is_measuring_with_perturbed_vertex_vectors():
    rng = np.random.default_rng(1)
    design = tasks.Design.from_arrays(dense.gaussian(rng, M, 2), [(0, 1)])
    x = 3 * dense.gaussian(rng, M)

    # The edge vectors are linear in the vertex vectors, so one matrix gives them for every draw.
    from_vertices = dense.measurement_matrix(np.eye(2), design.edges)
    vectors = design.vectors + SIGMA * np.array([dense.gaussian(rng, M, 2) for _ in range(2000)])
    theirs = abs(x @ vectors.conj() @ from_vertices.T) ** 2
    ours = np.array(
        [tasks.noisy_intensities(design, x, SIGMA, noise="mismatch", rng=rng) for _ in range(2000)]
    )
    assert stats.ks_2samp(ours, theirs).pvalue.min() > 0.001
    # Edge vectors are sums of the same perturbed vectors, so polarization stays exact.
    np.testing.assert_allclose(ours[:, 2:].mean(axis=1), ours[:, :2].sum(axis=1))


@pytest.mark.parametrize("noise", NOISES)
def test_every_model_is_exact_at_sigma_zero_repeats_and_gives_what_it_promises(noise):
    design, x = INSTANCE.design, INSTANCE.signal
    exact = tasks.noisy_intensities(design, x, 0, noise=noise)
    np.testing.assert_array_equal(exact, design.measure(x))
    first, again, other = (
        tasks.noisy_intensities(design, x, SIGMA, noise=noise, rng=seed) for seed in (1, 1, 2)
    )
    assert np.array_equal(first, again) and not np.array_equal(first, other)
    seen = INSTANCE.observe(noise, SIGMA)
    for extra in ("field", "variance"):
        assert (getattr(seen, extra) is not None) == (NOISES[noise].gives == extra)


@pytest.mark.parametrize(
    ("noise", "sigma", "fault"),
    [
        ("field", -1, "sigma must be from 0"),
        ("field", np.nan, "sigma must be from 0"),
        ("field", np.inf, "sigma must be from 0"),
        ("erasure", 1.5, "from 0 to 1 under erasure"),
        ("poison", 0.1, 'Did you mean "poisson"'),
    ],
)
def test_bad_noise_is_refused(noise, sigma, fault):
    with pytest.raises(ValueError, match=fault):
        tasks.noisy_intensities(INSTANCE.design, INSTANCE.signal, sigma, noise=noise)


def faulty(noise, sigma, **settings):
    design, x = INSTANCE.design, INSTANCE.signal
    return tasks.noisy_intensities(design, x, sigma, noise=noise, rng=1, **settings)


@pytest.mark.parametrize("noise", ["hot_pixels", "stuck_pixels", "dead_pixels", "saturation"])
def test_a_fault_spoils_a_share_sigma_and_a_larger_share_contains_it(noise):
    clean, z, more = INSTANCE.clean, faulty(noise, 0.1, photons=0), faulty(noise, 0.2, photons=0)
    spoilt = z != clean
    assert spoilt.mean() == pytest.approx(0.1, abs=0.008)
    assert (more != clean)[spoilt].all()
    if noise == "hot_pixels":
        heat = np.log10((z - clean)[spoilt] / clean.mean())
        assert stats.kstest(heat, "uniform", (0, 3)).pvalue > 0.001
    else:
        value = {"stuck_pixels": 2 * clean.max(), "dead_pixels": 0, "saturation": z.max()}[noise]
        assert (z[spoilt] == value).all()


def test_a_dark_level_lies_under_the_photons():
    counts = (faulty("dark_level", 0.5, photons=100) - 0.5 * INSTANCE.clean.mean()) * 100 * M
    np.testing.assert_allclose(counts, counts.round(), atol=1e-8)
    assert np.var(counts - 100 * M * INSTANCE.clean) == pytest.approx(counts.mean(), rel=0.05)


def test_a_camera_mixes_the_faults_even_with_no_shot_noise():
    z = faulty("camera", 0, dead=0.1, saturated=0.2, dark=1)
    assert np.mean(z == 0) == pytest.approx(0.1, abs=0.008)
    assert np.mean(z == z.max()) == pytest.approx(0.18, abs=0.008)
    assert z[z > 0].min() == pytest.approx(INSTANCE.clean.mean(), rel=0.01)
    with pytest.raises(ValueError, match=r'no setting "ded". Did you mean "dead"'):
        faulty("camera", 0.1, ded=0.1)
    with pytest.raises(ValueError, match="dead must be from 0 to 1"):
        faulty("camera", 0.1, dead=5)
