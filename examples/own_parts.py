"""A graph, a frame, a signal, a noise model and a metric of your own, for own_parts.toml."""

import numpy as np


def small_world(n, c, *, rewired=0.2, rng):
    """A ring in which each vertex meets its c nearest, with a share of the edges sent anywhere."""
    starts = np.repeat(np.arange(n), int(c) // 2)
    steps = np.tile(np.arange(1, int(c) // 2 + 1), n)
    steps = np.where(rng.random(len(steps)) < rewired, rng.integers(1, n, len(steps)), steps)
    return np.unique(np.sort([starts, (starts + steps) % n], axis=0).T, axis=0)


def sparse(M, n, *, density=0.5, rng):
    """Gaussian vectors of norm about 1, a column each, with only a share of their entries kept."""
    vectors = rng.standard_normal((M, n)) + 1j * rng.standard_normal((M, n))
    return vectors * (rng.random((M, n)) < density) / np.sqrt(2 * density * M)


def pulse(design, *, rng):
    """A chirped pulse of unit norm."""
    t = np.linspace(-1, 1, design.M)
    x = np.exp(-4 * (t - rng.uniform(-0.3, 0.3)) ** 2 + 6j * t**2)
    return x / np.linalg.norm(x)


def quantized(design, x, sigma, *, bits=8, rng):
    """A detector with noise of sigma times the mean vertex intensity, and so many bits."""
    z = design.measure(x) + sigma / design.M * rng.standard_normal(design.N)
    step = z.max() / (2**bits - 1)
    return step * np.round(z.clip(0) / step)


def peak_error(design, x, intensities, estimate):
    """The relative error at the signal's largest entry."""
    peak = np.abs(x).argmax()
    return abs(estimate.x[peak] / x[peak] - 1)
