"""Spectral starts: the top eigenvector of the sum of T(y_k) a_k a_k^H, scaled to fit the readings.

The a_k are the measurement vectors at unit length, and y their intensities at mean 1. The kinds
differ in the preprocessing T.
"""

from collections.abc import Callable

import numpy as np

from tasks import kernels
from tasks.arrays import Complex, Real, norm
from tasks.design import squared_lengths
from tasks.estimate import Unrecoverable
from tasks.frames.conditioning import measured_illumination
from tasks.steps.linalg.gram import ZERO_EIGENVALUE
from tasks.steps.linalg.lanczos import compiled_top_eigenvector, top_eigenvector
from tasks.steps.readings import Readings

#: A smaller shift barely improves the start, takes more Lanczos steps, and trusts noise too far.
_MIN_SHIFT = 0.15
#: If a start's magnitudes correlate with those read by less than this, the noise may be strong. A
#: second start is then tried, with its shift larger by the second number.
_POOR_CORRELATION = 0.6
_EXTRA_SHIFT = 2.0
#: The second start must correlate better by this much, so that rounding never decides.
_CORRELATION_MARGIN = 1e-6
#: The angle in radians to which the eigenvector is found on large masks. Each step there is two
#: transforms, and the exact eigenvector is itself some 30 degrees from the signal.
_ROUGH_ANGLE = 0.15
#: Light that varies over the entries by under this share is even but for rounding.
_EVEN_LIGHT = 1e-9


def spectral_start(readings: Readings) -> Complex:
    """The start with the optimal preprocessing, 1 - 1 / E[true intensity | y].

    Mondelli and Montanari, "Fundamental limits of weak recovery with applications to phase
    retrieval" (2019), and Luo, Alghamdi and Lu, "Optimal spectral initialization for signal
    recovery with applications to phase retrieval" (2019). For exact readings, photon counts and
    noise before the modulus, it is a multiple of T(y) = (y - 1) / (y + shift), where the shift
    grows from 0 with the noise.
    """
    y, inverse_lengths = _normalized(readings)
    eigenvector_for = _eigenvector_finder(readings)
    # Noise shows itself in readings of zero or less. Their odds are the shift for photon counts,
    # and about half of it for additive noise. Too large a shift costs little.
    odds = np.count_nonzero(inverse_lengths) / np.count_nonzero(y) - 1
    shift = _MIN_SHIFT + 2 * odds

    def start_with(shift: float) -> tuple[Complex, float]:
        x = eigenvector_for(inverse_lengths * (y - 1) / (y + shift))
        return x, _correlation(np.sqrt(readings.fitted(x) * inverse_lengths), np.sqrt(y))

    x, correlation = start_with(shift)
    # Noise before the modulus gives no reading of zero, so it shows only in a poor correlation.
    if correlation < _POOR_CORRELATION:
        other, other_correlation = start_with(shift + _EXTRA_SHIFT)
        if other_correlation > correlation + _CORRELATION_MARGIN:
            x = other
    return readings.rescaled(x)


def preprocessed_start(readings: Readings, preprocess: Callable[[Real], Real]) -> Complex:
    """The start for any T, which is given the y of all the readings in use."""
    y, inverse_lengths = _normalized(readings)
    used = inverse_lengths > 0
    weights = inverse_lengths.copy()
    weights[used] *= preprocess(y[used])
    return readings.rescaled(_eigenvector_finder(readings)(weights))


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


def _eigenvector_finder(readings: Readings) -> Callable[[Real], Complex]:
    """A map from N weights to the top eigenvector of A^H diag(weights) A.

    It works in units in which every entry is lit alike. Otherwise the eigenvector would be
    concentrated on the entries that masks light most, or least.
    """
    design, frame = readings.design, readings.design.frame
    light = measured_illumination(frame)
    is_even = not light.min() < (1 - _EVEN_LIGHT) * light.max()
    scale: Real | float = 1.0
    if not is_even:
        seen = light > ZERO_EIGENVALUE * light.max()
        scale = np.sqrt(np.divide(light.max(), light, out=np.zeros(design.M), where=seen))

    def eigenvector_for(weights: Real) -> Complex:
        if readings.operands is not None and is_even:
            return compiled_top_eigenvector(readings.operands, design.edges, weights)

        rough_normal = frame.rough_normal(weights) if len(design.edges) == 0 else None
        if rough_normal is not None:

            def multiply_roughly(v: Complex) -> Complex:
                return np.multiply(scale, rough_normal(scale * v), dtype=np.complex128)

            return scale * top_eigenvector(multiply_roughly, design.M, _ROUGH_ANGLE)

        def multiply(v: Complex) -> Complex:
            weighted = kernels.weigh(frame.analyze(scale * v), design.edges, weights)
            return scale * frame.synthesize(weighted)

        return scale * top_eigenvector(multiply, design.M)

    return eigenvector_for


def _correlation(u: Real, v: Real) -> float:
    """Pearson's correlation, or about 0 if either vector is constant."""
    u = u - u.sum() / len(u)
    v = v - v.sum() / len(v)
    return float(u @ v) / max(norm(u) * norm(v), 1e-12)
