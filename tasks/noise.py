"""Noise models. Each takes (design, x, b, sigma, rng), where b = A x and sigma > 0.
One that is given settings is called at sigma = 0 too.

Their scales assume x and phi of norm about 1, so that the mean vertex intensity is 1/M.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike

from tasks import kernels
from tasks.arrays import Complex, Real, complex_vector, norm, squared_modulus
from tasks.design import Design, forward
from tasks.parts import Part, Registry
from tasks.parts.names import choose, suggest
from tasks.parts.settings import Between, Fraction
from tasks.seeds import Seed, complex_normal

Rng = np.random.Generator
Level = Annotated[float, Between(0, 1e12)]


@dataclass(frozen=True, eq=False)
class Observation:
    """What solvers see, and what only yardsticks do.

    `field` is the noisy A x before the modulus; `variance` is that of additive Gaussian noise.
    """

    intensities: Real
    field: Complex | None = None
    variance: float | None = None


def field(design: Design, x: Complex, b: Complex, sigma: float, rng: Rng) -> Observation:
    """abs(b + nu)^2 with nu ~ CN(0, sigma^2/M): the paper's second figure."""
    noisy = b + complex_normal(rng, len(b), sigma**2 / design.M)
    return Observation(squared_modulus(noisy), field=noisy)


def _additive(b: Complex, deviation: float, rng: Rng) -> Observation:
    noise = deviation * rng.standard_normal(len(b))
    return Observation(squared_modulus(b) + noise, variance=deviation**2)


def intensity(design: Design, x: Complex, b: Complex, sigma: float, rng: Rng) -> Observation:
    """abs(b)^2 + N(0, sigma^2/M): the third figure as the paper's text prints it."""
    return _additive(b, sigma / design.M**0.5, rng)


def relative(design: Design, x: Complex, b: Complex, sigma: float, rng: Rng) -> Observation:
    """abs(b)^2 + N(0, sigma^2/M^2): sigma is a fraction of the mean vertex intensity."""
    return _additive(b, sigma / design.M, rng)


def unit(design: Design, x: Complex, b: Complex, sigma: float, rng: Rng) -> Observation:
    """abs(b)^2 + N(0, sigma^2/M^4): noise sigma on unit-variance x and phi."""
    return _additive(b, sigma / design.M**2, rng)


def poisson(design: Design, x: Complex, b: Complex, sigma: float, rng: Rng) -> Observation:
    """Photon counts, 1/sigma^2 of them at the mean vertex intensity."""
    photon, clean = sigma**2 / design.M, squared_modulus(b)
    if clean.max() >= 1e12 * photon:
        # NumPy's sampler loses precision at such counts, where the normal limit is exact enough.
        return Observation(clean + np.sqrt(photon * clean) * rng.standard_normal(len(b)))
    return Observation(rng.poisson(clean / photon).astype(np.float64) * photon)


def erasure(design: Design, x: Complex, b: Complex, sigma: float, rng: Rng) -> Observation:
    """Each reading is 0 with probability sigma: the paper's annihilating noise."""
    return Observation(np.where(rng.random(len(b)) < sigma, 0.0, squared_modulus(b)))


def mismatch(design: Design, x: Complex, b: Complex, sigma: float, rng: Rng) -> Observation:
    """Exact readings, taken with vertex vectors that are off by CN(0, sigma^2/M) an entry."""
    # Such offsets meet x in independent CN(0, sigma^2 ||x||^2 / M) values: no matrix is needed.
    offsets = complex_normal(rng, design.n, (sigma * norm(x)) ** 2 / design.M)
    return Observation(squared_modulus(b + kernels.spread(offsets, design.edges)))


def camera(
    design: Design,
    x: Complex,
    b: Complex,
    sigma: float,
    rng: Rng,
    *,
    hot: Fraction = 0.0,
    stuck: Fraction = 0.0,
    dead: Fraction = 0.0,
    saturated: Fraction = 0.0,
    dark: Level = 0.0,
) -> Observation:
    """The counts of `poisson` with any mixture of faults, each as in the model of its own."""
    # Drawn first and always, so that a larger share of faults contains each smaller one.
    lots, heat = rng.random((3, len(b))), 10 ** rng.uniform(0, 3, len(b))
    clean = squared_modulus(b)
    z = poisson(design, x, b, sigma, rng).intensities if sigma else clean
    z = z + dark * clean.mean()
    full_scale = 2 * z.max()
    if saturated:
        full_scale = np.quantile(z, 1 - saturated, method="lower")
        z = np.minimum(z, full_scale)
    z = np.where(lots[0] < hot, z + heat * clean.mean(), z)
    z = np.where(lots[1] < stuck, full_scale, z)
    return Observation(np.where(lots[2] < dead, 0.0, z))


def _fault(name: str, summary: str, max_sigma: float = 1.0) -> Part:
    """The model in which sigma is the size of one of the faults of `camera`.

    `photons` is the count at the mean vertex intensity, or 0 for no shot noise.
    """

    def model(
        design: Design, x: Complex, b: Complex, sigma: float, rng: Rng, *, photons: Level = 1e3
    ) -> Observation:
        return camera(design, x, b, photons**-0.5 if photons else 0.0, rng, **{name: sigma})

    model.__doc__ = summary
    return Part(model, max_sigma=max_sigma)


NOISES = Registry(
    "noise model",
    {
        "field": Part(field, gives="field"),
        "intensity": Part(intensity, gives="variance"),
        "intensity_relative": Part(relative, gives="variance"),
        "intensity_unit": Part(unit, gives="variance"),
        "poisson": poisson,
        "erasure": Part(erasure, max_sigma=1.0),
        "mismatch": mismatch,
        "hot_pixels": _fault("hot", "A share sigma gain 1 to 1,000 times the mean reading."),
        "stuck_pixels": _fault("stuck", "A share sigma read twice the brightest reading."),
        "dead_pixels": _fault("dead", "A share sigma read 0."),
        "saturation": _fault(
            "saturated", "The brightest share sigma read as the faintest of them."
        ),
        "dark_level": _fault("dark", "All gain sigma times the mean reading.", 1e12),
        "camera": camera,
    },
)


def check_sigma(noise: str, sigma: float) -> None:
    most = NOISES[noise].max_sigma
    if math.isnan(sigma) or not 0 <= sigma <= most:
        raise ValueError(f"sigma must be from 0 to {most:g} under {noise} noise, not {sigma:g}.")


def noisy_intensities(
    design: Design,
    x: ArrayLike,
    sigma: float,
    *,
    noise: str = "field",
    rng: Seed = None,
    **settings: Any,
) -> Real:
    """Measure `x` under one of the spec's `noise` models, with that model's `settings`."""
    noise = choose(noise, NOISES, "noise model")
    check_sigma(noise, sigma)
    model = NOISES[noise]
    for name, value in settings.items():
        if name not in model.settings:
            raise ValueError(f'{noise} has no setting "{name}". {suggest(name, model.settings)}')
        settings[name] = model.settings[name].checked(value)
    if sigma == 0 and not settings:
        return design.measure(x)
    signal = complex_vector(
        np.ravel(x) if np.ndim(x) > 1 and np.shape(x) == design.shape else x, design.M, "x"
    )
    b, generator = forward(design, signal), np.random.default_rng(rng)
    return model(design, signal, b, sigma, generator, **settings).intensities
