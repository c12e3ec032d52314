"""Spectral starts: the top eigenvector of the sum of T(y_k) a_k a_k^H, scaled to fit the readings.

The a_k are the measurement vectors at unit length, and y their intensities at mean 1. The kinds
differ in the preprocessing T.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from tasks import kernels
from tasks.arrays import Complex, Real, norm
from tasks.estimate import Unrecoverable
from tasks.steps.fitting import Readings, suits_single
from tasks.steps.gram import diagonal_gram, squared_lengths
from tasks.steps.lanczos import dense_top_eigenvector, top_eigenvector

# A smaller shift barely improves the start, takes more Lanczos steps, and trusts noise too far.
_LEAST_SHIFT = 0.15
_WARY_SHIFT = 2.0
_POOR = 0.6
# On large masks each step is two transforms, and the exact start is itself some 30 degrees off.
_ROUGH_ANGLE = 0.15


def spectral_start(readings: Readings) -> Complex:
    """The start with the optimal preprocessing, 1 - 1 / E[true intensity | y].

    Mondelli and Montanari, "Fundamental limits of weak recovery with applications to phase
    retrieval" (2019), and Luo, Alghamdi and Lu, "Optimal spectral initialization for signal
    recovery with applications to phase retrieval" (2019). For exact readings, photon counts and
    noise before the modulus, it is a multiple of T(y) = (y - 1) / (y + shift), where the shift
    grows from 0 with the noise.
    """
    y, inverse = _normalized(readings)
    leading = _leading(readings)
    # Noise shows itself in readings of zero or less: their odds are the shift for photon counts,
    # and about half of it for additive noise. Too large a shift costs little.
    shift = _LEAST_SHIFT + 2 * (np.count_nonzero(inverse) / np.count_nonzero(y) - 1)

    def start(shift: float) -> tuple[float, Complex]:
        x = leading(inverse * (y - 1) / (y + shift))
        return _correlation(np.sqrt(readings.fitted(x) * inverse), np.sqrt(y)), x

    agreement, x = start(shift)
    if agreement < _POOR:  # Noise before the modulus leaves no such trace, except in a poor fit.
        rival, other = start(shift + _WARY_SHIFT)
        x = other if rival > agreement + 1e-6 else x
    return readings.rescaled(x)


def preprocessed_start(readings: Readings, preprocess: Callable[[Real], Real]) -> Complex:
    """The start for any T, which is given the y of all the readings in use."""
    y, inverse = _normalized(readings)
    weights, used = inverse.copy(), inverse > 0
    weights[used] *= preprocess(y[used])
    return readings.rescaled(_leading(readings)(weights))


def _normalized(readings: Readings) -> tuple[Real, Real]:
    """y, and a multiple of 1 / each vector's squared length. Both are 0 for a reading not used."""
    lengths = squared_lengths(readings.design)
    if readings.erased is not None:
        lengths[readings.erased] = 0
    inverse = np.divide(lengths.max(), lengths, out=np.zeros(len(lengths)), where=lengths > 0)
    y = np.maximum(readings.z, 0) * inverse
    if not y.any():
        raise Unrecoverable("no measurement vector has an intensity above zero")
    y *= np.count_nonzero(lengths) / y.sum()
    return y, inverse


def _leading(readings: Readings) -> Callable[[Real], Complex]:
    """Maps weights to the top eigenvector of A^H diag(weights) A, with every entry lit alike.

    Otherwise the eigenvector would gather on the entries that masks light most, or least.
    """
    design, frame = readings.design, readings.design.frame
    light = frame.gram_diagonal
    if light is None:
        light = diagonal_gram(frame, np.ones(design.n))
    scale: Real | float = 1.0
    if light is not None and light.min() < (1 - 1e-9) * light.max():
        seen = light > 1e-14 * light.max()
        scale = np.sqrt(np.divide(light.max(), light, out=np.zeros(design.M), where=seen))

    def leading(weights: Real) -> Complex:
        if readings.dense is not None and isinstance(scale, float):
            return dense_top_eigenvector(readings.dense, design.edges, weights)
        if frame.masks is not None and len(design.edges) == 0 and suits_single(design):
            rounded: Any = weights.astype(np.float32)

            def roughly(v: Complex) -> Complex:
                image = frame.normal((scale * v).astype(np.complex64), rounded)
                return np.multiply(scale, image, dtype=np.complex128)

            return scale * top_eigenvector(roughly, design.M, _ROUGH_ANGLE)

        def multiply(v: Complex) -> Complex:
            b = kernels.weigh(frame.analyze(scale * v), design.edges, weights)
            return scale * frame.synthesize(b)

        return scale * top_eigenvector(multiply, design.M)

    return leading


def _correlation(u: Real, v: Real) -> float:
    u, v = u - u.sum() / len(u), v - v.sum() / len(v)
    return float(u @ v) / max(norm(u) * norm(v), 1e-12)
