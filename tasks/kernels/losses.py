"""The slopes of the losses in `tasks.steps.losses`, and the sums by which one of them is chosen."""

from typing import Any

import numpy as np

from tasks.kernels.jit import FLOAT, INT, REAL, REAL_OUT, ROWS, Real, kernel, linked

__all__ = ["loss_slopes", "squared_misfits", "variance_law"]

INTENSITY, AMPLITUDE, POISSON, RICE = range(4)
# Keeps a slope finite where a coefficient is exactly zero, and changes no other.
_TINY = 1e-100
_FAINTEST = -24  # The octave below which intensities are pooled.
_OCTAVES = 96


@kernel((INT, FLOAT, REAL, REAL, REAL_OUT))
def loss_slopes(kind: int, parameter: float, m: Real, z: Real, out: Real) -> None:
    """Write the derivative of the loss in each fitted intensity."""
    if kind == INTENSITY:
        for k in range(len(m)):
            out[k] = m[k] - z[k]
    elif kind == AMPLITUDE:
        for k in range(len(m)):
            slope = 1 - np.sqrt((z[k] if z[k] > 0 else 0.0) / (m[k] + _TINY))
            out[k] = 0.0 if slope < -parameter else slope
    elif kind == POISSON:
        for k in range(len(m)):
            clipped = z[k] if z[k] > -parameter else -parameter
            out[k] = (m[k] - clipped) / (m[k] + parameter) * ((1 + parameter) / 2)
    else:
        gain = 2 / parameter
        for k in range(len(m)):
            # With t = gain sqrt(z m), this is t I0(t) / I1(t) to 0.3%, and exact at both ends.
            # Unlike those functions, it vectorises.
            squared = gain * gain * z[k] * m[k]
            ratio = 0.5 + np.sqrt(squared + 0.75 + 1.5 / (1 + 0.19 * squared))
            out[k] = 1 - gain * z[k] / ratio


slopes_into = linked(loss_slopes)


@kernel((REAL, REAL))
def squared_misfits(m: Real, z: Real) -> tuple[float, float, float]:
    """The sums of (sqrt(m) - sqrt(max(z, 0)))^2, of (m - z)^2 and of z^2."""
    magnitudes = intensities = read = 0.0
    for k in range(len(m)):
        gap, residual = np.sqrt(m[k]) - np.sqrt(z[k] if z[k] > 0 else 0.0), m[k] - z[k]
        magnitudes += gap * gap
        intensities += residual * residual
        read += z[k] * z[k]
    return magnitudes, intensities, read


@kernel((REAL, REAL, REAL, ROWS))
def _variance_law(m: Real, z: Real, shifts: Real, pools: Real) -> tuple[float, ...]:
    # Pooling readings by the octave of m makes trying every shift cost next to nothing.
    for k in range(len(m)):
        exponent: Any = (np.float64(m[k] + 2.0**_FAINTEST).view(np.int64) >> 52) & 2047
        octave, misfit = min(exponent - 1023 - _FAINTEST, _OCTAVES - 1), m[k] - z[k]
        pools[octave, 0] += 1
        pools[octave, 1] += m[k]
        pools[octave, 2] += misfit * misfit
    filled, total = 0, 0.0
    for octave in range(_OCTAVES):
        count, level, squares = pools[octave, 0], pools[octave, 1], pools[octave, 2] + 1e-60
        if count > 0:
            pools[filled, 0], pools[filled, 1], pools[filled, 2] = count, level / count, squares
            filled, total = filled + 1, total + squares
    best, best_shift, best_scale = -np.inf, 0.0, 0.0
    for trial in range(len(shifts)):
        scale = logs = 0.0
        for pool in range(filled):
            shape = pools[pool, 1] + shifts[trial]
            scale += pools[pool, 2] / shape
            logs += pools[pool, 0] * np.log(shape)
        likelihood = -0.5 * (len(m) * np.log(scale / len(m)) + logs)
        if likelihood > best:
            best, best_shift, best_scale = likelihood, shifts[trial], scale / len(m)
    return best_shift, best_scale, best, -0.5 * len(m) * np.log(total / len(m))


def variance_law(m: Real, z: Real, shifts: Real) -> tuple[float, ...]:
    """Fit normal residuals m - z of variance scale (m + shift), with the best of `shifts`.

    Returns the shift, the scale, the log-likelihood, and that of a constant variance.
    """
    return _variance_law(m, z, shifts, np.zeros((_OCTAVES, 3)))
