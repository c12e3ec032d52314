"""Noise models. Each takes (design, x, b, sigma, rng), where b = A x, and returns the readings.

Their scales assume that the signal x and each vertex vector phi have a norm of about 1, so that the
mean vertex intensity is 1/M. At sigma = 0 a model without settings is not called, and the readings
are exact.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from tasks import kernels
from tasks.arrays import Complex, Real, complex_vector, norm, squared_modulus
from tasks.design import Design, forward
from tasks.parts import MAX_SIGMA, Part, Registry
from tasks.parts.names import choose
from tasks.parts.settings import Between, Fraction
from tasks.seeds import Seed, complex_normal

#: The annotation of a setting that has no natural upper limit.
Level = Annotated[float, Between(0, MAX_SIGMA)]

#: From this count of photons on, NumPy's Poisson sampler loses precision, and the normal limit is
#: exact enough to take its place.
_MAX_POISSON_COUNT = 1e12
#: A hot pixel gains the mean reading times 10 to a power between 0 and this, so that the faults
#: range from those that are hard to notice to those that dwarf every true reading.
_HOT_DECADES = 3
#: A stuck pixel reads the camera's full scale. If nothing saturates, that is taken to be this
#: multiple of the brightest reading, as in an exposure that leaves some headroom.
_HEADROOM = 2


@dataclass(frozen=True, eq=False)
class Observation:
    """The result of a noise model: the readings, and what a yardstick may need beside them.

    Attributes
    ----------
    intensities : ndarray of shape (N,)
        The noisy readings. Solvers see nothing else.
    field : complex ndarray of shape (N,) or None
        The noisy A x, if the noise is added before the modulus is taken.
    variance : float or None
        The variance of the noise, if it is Gaussian and is added to the intensities.
    """

    intensities: Real
    field: Complex | None = None
    variance: float | None = None


def field(design: Design, x: Complex, b: Complex, sigma: float, rng: Generator) -> Observation:
    """abs(b + nu)^2 with nu ~ CN(0, sigma^2/M): the paper's second figure.

    Parameters
    ----------
    design : Design
        The design that measures the signal.
    x : complex ndarray of shape (M,)
        The signal. It is not used.
    b : complex ndarray of shape (N,)
        Its noiseless coefficients A x.
    sigma : float
        The noise on a coefficient, over the root mean square of the vertex coefficients.
    rng : numpy.random.Generator
        The source of the noise.

    Returns
    -------
    Observation
        The N `intensities`, and the noisy `field` b + nu.
    """
    noisy = b + complex_normal(rng, len(b), sigma**2 / design.M)
    return Observation(squared_modulus(noisy), field=noisy)


def _additive(b: Complex, deviation: float, rng: Generator) -> Observation:
    """abs(b)^2 with Gaussian noise of this standard deviation."""
    noise = deviation * rng.standard_normal(len(b))
    return Observation(squared_modulus(b) + noise, variance=deviation**2)


def intensity(design: Design, x: Complex, b: Complex, sigma: float, rng: Generator) -> Observation:
    """abs(b)^2 + N(0, sigma^2/M): the third figure as the paper's text prints it.

    Parameters
    ----------
    design : Design
        The design that measures the signal.
    x : complex ndarray of shape (M,)
        The signal. It is not used.
    b : complex ndarray of shape (N,)
        Its noiseless coefficients A x.
    sigma : float
        The standard deviation of the noise, times sqrt(M).
    rng : numpy.random.Generator
        The source of the noise.

    Returns
    -------
    Observation
        The N `intensities`, which may be negative, and the `variance` of their noise.
    """
    return _additive(b, sigma / design.M**0.5, rng)


def relative(design: Design, x: Complex, b: Complex, sigma: float, rng: Generator) -> Observation:
    """abs(b)^2 + N(0, sigma^2/M^2): sigma is a fraction of the mean vertex intensity.

    Parameters
    ----------
    design : Design
        The design that measures the signal.
    x : complex ndarray of shape (M,)
        The signal. It is not used.
    b : complex ndarray of shape (N,)
        Its noiseless coefficients A x.
    sigma : float
        The standard deviation of the noise, over the mean vertex intensity 1/M.
    rng : numpy.random.Generator
        The source of the noise.

    Returns
    -------
    Observation
        The N `intensities`, which may be negative, and the `variance` of their noise.
    """
    return _additive(b, sigma / design.M, rng)


def unit(design: Design, x: Complex, b: Complex, sigma: float, rng: Generator) -> Observation:
    """abs(b)^2 + N(0, sigma^2/M^4): noise sigma on unit-variance x and phi.

    Parameters
    ----------
    design : Design
        The design that measures the signal.
    x : complex ndarray of shape (M,)
        The signal. It is not used.
    b : complex ndarray of shape (N,)
        Its noiseless coefficients A x.
    sigma : float
        The standard deviation that the noise would have if the entries of the signal and of the
        vertex vectors were scaled to variance 1.
    rng : numpy.random.Generator
        The source of the noise.

    Returns
    -------
    Observation
        The N `intensities`, which may be negative, and the `variance` of their noise.
    """
    return _additive(b, sigma / design.M**2, rng)


def poisson(design: Design, x: Complex, b: Complex, sigma: float, rng: Generator) -> Observation:
    """Photon counts, 1/sigma^2 of them at the mean vertex intensity.

    Parameters
    ----------
    design : Design
        The design that measures the signal.
    x : complex ndarray of shape (M,)
        The signal. It is not used.
    b : complex ndarray of shape (N,)
        Its noiseless coefficients A x.
    sigma : float
        The relative shot noise of a reading at the mean vertex intensity 1/M. It is above 0.
    rng : numpy.random.Generator
        The source of the noise.

    Returns
    -------
    Observation
        The N `intensities`. Each is a count times sigma^2/M, so its mean is abs(b)^2.
    """
    per_photon = sigma**2 / design.M
    clean = squared_modulus(b)
    if clean.max() >= _MAX_POISSON_COUNT * per_photon:
        return Observation(clean + np.sqrt(per_photon * clean) * rng.standard_normal(len(b)))
    return Observation(rng.poisson(clean / per_photon).astype(np.float64) * per_photon)


def erasure(design: Design, x: Complex, b: Complex, sigma: float, rng: Generator) -> Observation:
    """Each reading is 0 with probability sigma: the paper's annihilating noise.

    Parameters
    ----------
    design : Design
        The design that measures the signal. It is not used.
    x : complex ndarray of shape (M,)
        The signal. It is not used.
    b : complex ndarray of shape (N,)
        Its noiseless coefficients A x.
    sigma : float
        The probability that a reading is erased, from 0 to 1.
    rng : numpy.random.Generator
        The source of the noise.

    Returns
    -------
    Observation
        The N `intensities`. Those that are not erased are exact.
    """
    return Observation(np.where(rng.random(len(b)) < sigma, 0.0, squared_modulus(b)))


def mismatch(design: Design, x: Complex, b: Complex, sigma: float, rng: Generator) -> Observation:
    """Exact readings, taken with vertex vectors that are off by CN(0, sigma^2/M) an entry.

    Parameters
    ----------
    design : Design
        The design that measures the signal.
    x : complex ndarray of shape (M,)
        The signal.
    b : complex ndarray of shape (N,)
        Its noiseless coefficients A x.
    sigma : float
        The norm of the error in a vertex vector, over the norm of about 1 of the vector itself.
    rng : numpy.random.Generator
        The source of the noise.

    Returns
    -------
    Observation
        The N `intensities`. The edge vectors are built from the same wrong vertex vectors.
    """
    # The inner products of x with the errors in the vectors are independent CN(0, sigma^2 ||x||^2
    # / M) values. Those are drawn directly, so no matrix is needed.
    offsets = complex_normal(rng, design.n, (sigma * norm(x)) ** 2 / design.M)
    return Observation(squared_modulus(b + kernels.spread(offsets, design.edges)))


def camera(
    design: Design,
    x: Complex,
    b: Complex,
    sigma: float,
    rng: Generator,
    *,
    hot: Fraction = 0.0,
    stuck: Fraction = 0.0,
    dead: Fraction = 0.0,
    saturated: Fraction = 0.0,
    dark: Level = 0.0,
) -> Observation:
    """The counts of `poisson` with any mixture of faults, each as in the model of its own.

    Parameters
    ----------
    design : Design
        The design that measures the signal.
    x : complex ndarray of shape (M,)
        The signal. It is not used.
    b : complex ndarray of shape (N,)
        Its noiseless coefficients A x.
    sigma : float
        The shot noise, as in `poisson`. With 0 there is none, but the faults remain.
    rng : numpy.random.Generator
        The source of the noise.
    hot : float, default 0
        The probability that a reading gains 1 to 1,000 times the mean reading. The logarithm of
        that factor is uniform.
    stuck : float, default 0
        The probability that a reading is at full scale. That is the level of saturation if
        `saturated` is above 0, and otherwise twice the brightest reading.
    dead : float, default 0
        The probability that a reading is 0.
    saturated : float, default 0
        The share of the readings, from the brightest down, that read as the faintest of them.
    dark : float, default 0
        A level that is added to every reading, as a multiple of the mean reading.

    Returns
    -------
    Observation
        The N `intensities`.

    Notes
    -----
    The order is shot noise, dark level, saturation, and then hot, stuck and dead pixels. The mean
    reading is that of all N noiseless readings.
    """
    # These are drawn first, whatever the settings are. So with one seed, the pixels that are faulty
    # at one share are also faulty at every larger share.
    hot_draws, stuck_draws, dead_draws = rng.random((3, len(b)))
    hot_gains = 10 ** rng.uniform(0, _HOT_DECADES, len(b))

    clean = squared_modulus(b)
    z = poisson(design, x, b, sigma, rng).intensities if sigma else clean
    z = z + dark * clean.mean()
    if saturated:
        full_scale = np.quantile(z, 1 - saturated, method="lower")
        z = np.minimum(z, full_scale)
    else:
        full_scale = _HEADROOM * z.max()
    z = np.where(hot_draws < hot, z + hot_gains * clean.mean(), z)
    z = np.where(stuck_draws < stuck, full_scale, z)
    z = np.where(dead_draws < dead, 0.0, z)
    return Observation(z)


#: The docstring of each model that `_fault` makes.
_FAULT_DOCSTRING = """{summary}

    Parameters
    ----------
    design : Design
        The design that measures the signal.
    x : complex ndarray of shape (M,)
        The signal. It is not used.
    b : complex ndarray of shape (N,)
        Its noiseless coefficients A x.
    sigma : float
        The size of the fault, from 0 to {max_sigma:g}. It is the setting `{setting}` of `camera`.
    rng : numpy.random.Generator
        The source of the noise.
    photons : float, default 1000
        The count of photons at the mean vertex intensity. With 0 there is no shot noise.

    Returns
    -------
    Observation
        The N `intensities`, with shot noise and this one fault.
    """


def _fault(name: str, setting: str, summary: str, max_sigma: float = 1.0) -> Part:
    """The model `name`, in which sigma is the value of one `setting` of `camera`."""

    # A user's function that refers to a nested function is hashed with that function's bytecode.
    # So any edit to `model` makes stores treat such a user's function as changed.
    def model(
        design: Design,
        x: Complex,
        b: Complex,
        sigma: float,
        rng: Generator,
        *,
        photons: Level = 1e3,
    ) -> Observation:
        return camera(design, x, b, photons**-0.5 if photons else 0.0, rng, **{setting: sigma})

    model.__name__ = name
    model.__doc__ = _FAULT_DOCSTRING.format(summary=summary, setting=setting, max_sigma=max_sigma)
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
        "hot_pixels": _fault(
            "hot_pixels", "hot", "A share sigma gain 1 to 1,000 times the mean reading."
        ),
        "stuck_pixels": _fault(
            "stuck_pixels", "stuck", "A share sigma read twice the brightest reading."
        ),
        "dead_pixels": _fault("dead_pixels", "dead", "A share sigma read 0."),
        "saturation": _fault(
            "saturation", "saturated", "The brightest share sigma read as the faintest of them."
        ),
        "dark_level": _fault(
            "dark_level", "dark", "All gain sigma times the mean reading.", max_sigma=MAX_SIGMA
        ),
        "camera": camera,
    },
)


def check_sigma(noise: str, sigma: float) -> None:
    """Raise ValueError unless the built-in model `noise` accepts this sigma."""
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
    """Measure a signal under a noise model.

    Parameters
    ----------
    design : Design
        The design that measures the signal.
    x : array_like of shape (M,) or design.shape
        The signal. The scales of the models assume that its norm is about 1.
    sigma : float
        The noise level, at least 0. Each model says what it means, as in
        ``help(tasks.noise.NOISES["poisson"])``.
    noise : str, default "field"
        The name of a model in `tasks.noise.NOISES`. The default adds CN(0, sigma^2/M) to each
        coefficient before its modulus is taken.
    rng : int or numpy.random.Generator, optional
        The seed or generator. By default each call draws other noise.
    **settings : dict
        The settings of the model, such as `photons` for "hot_pixels".

    Returns
    -------
    ndarray of shape (N,)
        The n vertex readings, then three for each edge. Under additive noise they may be negative.
        With sigma = 0 and no settings they are exact.

    Raises
    ------
    ValueError
        If the model or a setting is unknown, a value is outside its range, or `x` has the wrong
        shape or a value that is not finite.

    Examples
    --------
    >>> import tasks
    >>> design = tasks.draw_design(8, 3, 4, graph="regular", rng=0)
    >>> x = tasks.draw_signal(design, rng=1)
    >>> tasks.noisy_intensities(design, x, 0.1, noise="camera", dead=0.05, rng=2).shape
    (168,)
    """
    noise = choose(noise, NOISES, "noise model")
    check_sigma(noise, sigma)
    model = NOISES[noise]
    settings = model.checked_settings(settings, noise)
    if sigma == 0 and not settings:
        return design.measure(x)
    is_image = np.ndim(x) > 1 and np.shape(x) == design.shape
    signal = complex_vector(np.ravel(x) if is_image else x, design.M, "x")
    b = forward(design, signal)
    return model(design, signal, b, sigma, np.random.default_rng(rng), **settings).intensities
