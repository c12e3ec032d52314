"""The slopes of the losses that the fits minimise, and the sums by which a loss is chosen.

Throughout, m holds the fitted intensities and z the readings, in units of the mean reading.
"""

import numpy as np

from tasks.kernels.edges import binary_exponent
from tasks.kernels.jit import FLOAT, INT, REAL, REAL_OUT, ROWS, Real, kernel

__all__ = [
    "AMPLITUDE",
    "INTENSITY",
    "POISSON",
    "RICE",
    "loss_slopes",
    "squared_misfits",
    "variance_law",
]

#: The kinds of loss.
INTENSITY, AMPLITUDE, POISSON, RICE = range(4)
#: This keeps a slope finite where a coefficient is exactly zero, and changes no other slope.
_LEAST_INTENSITY = 1e-100
#: Intensities under 2 to this power share the lowest pool. No smaller shift is tried, so the
#: differences between them hardly change the variance.
_LOWEST_EXPONENT = -24
#: The number of pools, an octave each. They reach far above any intensity in these units.
_POOLS = 96
#: Added to each pool's squared residuals, so that an exact fit has a finite log-likelihood.
_LEAST_SQUARES_SUM = 1e-60

# The columns of `pools`: the number of readings, their m, and their summed squared residuals.
_COUNT, _INTENSITY, _SQUARES = range(3)


@kernel((INT, FLOAT, REAL, REAL, REAL_OUT))
def loss_slopes(kind: int, parameter: float, m: Real, z: Real, out: Real) -> None:
    """Write the derivative of the loss in each fitted intensity.

    For AMPLITUDE, a slope below -`parameter` is replaced by 0. For POISSON, `parameter` is added
    to each intensity in the variance. For RICE, it is the variance of the noise in the field.
    """
    if kind == INTENSITY:
        for k in range(len(m)):
            out[k] = m[k] - z[k]
    elif kind == AMPLITUDE:
        for k in range(len(m)):
            reading = z[k] if z[k] > 0 else 0.0
            slope = 1 - np.sqrt(reading / (m[k] + _LEAST_INTENSITY))
            out[k] = 0.0 if slope < -parameter else slope
    elif kind == POISSON:
        for k in range(len(m)):
            reading = z[k] if z[k] > -parameter else -parameter
            out[k] = (m[k] - reading) / (m[k] + parameter) * ((1 + parameter) / 2)
    else:
        gain = 2 / np.float64(parameter)
        for k in range(len(m)):
            # With t = gain sqrt(z m), `ratio` approximates t I0(t) / I1(t) to 0.3%, and is exact at
            # both ends. Unlike those Bessel functions, it vectorises.
            t_squared = gain * gain * z[k] * m[k]
            ratio = 0.5 + np.sqrt(t_squared + 0.75 + 1.5 / (1 + 0.19 * t_squared))
            out[k] = 1 - gain * z[k] / ratio


@kernel((REAL, REAL))
def squared_misfits(m: Real, z: Real) -> tuple[float, float, float]:
    """The sums of (sqrt(m) - sqrt(max(z, 0)))^2, of (m - z)^2 and of z^2."""
    in_magnitudes = 0.0
    in_intensities = 0.0
    squared_readings = 0.0
    for k in range(len(m)):
        gap = np.sqrt(m[k]) - np.sqrt(z[k] if z[k] > 0 else 0.0)
        residual = m[k] - z[k]
        in_magnitudes += gap * gap
        in_intensities += residual * residual
        squared_readings += z[k] * z[k]
    return in_magnitudes, in_intensities, squared_readings


@kernel((REAL, REAL, REAL, ROWS))
def _fit_variance_law(m: Real, z: Real, shifts: Real, pools: Real) -> tuple[float, ...]:
    """Do the work of `variance_law`. `pools` starts at 0."""
    # Readings are pooled by the octave of m, so that trying every shift costs almost nothing.
    N = len(m)
    for k in range(N):
        exponent = binary_exponent(m[k] + 2.0**_LOWEST_EXPONENT)
        octave = min(exponent - _LOWEST_EXPONENT, _POOLS - 1)
        residual = m[k] - z[k]
        pools[octave, _COUNT] += 1
        pools[octave, _INTENSITY] += m[k]
        pools[octave, _SQUARES] += residual * residual

    # The pools that are not empty move to the front, and their sums of m become means.
    filled = 0
    all_squares = np.float64(0)
    for octave in range(_POOLS):
        count = pools[octave, _COUNT]
        if count > 0:
            pools[filled, _COUNT] = count
            pools[filled, _INTENSITY] = pools[octave, _INTENSITY] / count
            pools[filled, _SQUARES] = pools[octave, _SQUARES] + _LEAST_SQUARES_SUM
            all_squares += pools[filled, _SQUARES]
            filled += 1

    best_likelihood = -np.inf
    best_shift = 0.0
    best_scale = 0.0
    for k in range(len(shifts)):
        weighted_squares = np.float64(0)
        logarithms = 0.0
        for pool in range(filled):
            shifted = pools[pool, _INTENSITY] + shifts[k]
            weighted_squares += pools[pool, _SQUARES] / shifted
            logarithms += pools[pool, _COUNT] * np.log(shifted)
        scale = weighted_squares / N
        likelihood = -0.5 * (N * np.log(scale) + logarithms)
        if likelihood > best_likelihood:
            best_likelihood = likelihood
            best_shift = shifts[k]
            best_scale = scale
    constant_likelihood = -0.5 * N * np.log(all_squares / N)
    return best_shift, best_scale, best_likelihood, constant_likelihood


def variance_law(m: Real, z: Real, shifts: Real) -> tuple[float, ...]:
    """Fit normal residuals m - z of variance scale * (m + shift), with the best of `shifts`.

    Returns the shift, the scale, the log-likelihood, and the log-likelihood of a constant variance.
    """
    return _fit_variance_law(m, z, shifts, np.zeros((_POOLS, 3)))
