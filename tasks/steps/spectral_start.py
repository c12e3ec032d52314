"""The spectral start that the iterative solvers share.

Mondelli and Montanari, "Fundamental limits of weak recovery with applications to phase retrieval"
(2019), and Luo, Alghamdi and Lu, "Optimal spectral initialization for signal recovery with
applications to phase retrieval" (2019).
"""

import numpy as np
import scipy

from tasks import kernels
from tasks.arrays import Complex, Real, norm
from tasks.design import Design
from tasks.estimate import Unrecoverable
from tasks.seeds import complex_normal
from tasks.steps.descent import Map
from tasks.steps.fitting import Readings

_STEPS = 100
_STORED_VALUES = 1 << 24
_ANGLE = 0.02
# A smaller shift barely improves the start, takes more Lanczos steps, and trusts noise too far.
_LEAST_SHIFT = 0.15
_WARY_SHIFT = 2.0
_POOR = 0.6


def spectral_start(readings: Readings) -> Complex:
    """The top eigenvector of the sum of T(y_k) a_k a_k^H, scaled to fit the readings.

    The a_k are the measurement vectors at unit length, and y their intensities at mean 1. The
    optimal preprocessing is 1 - 1 / E[true intensity | y]. For exact readings, photon counts and
    noise before the modulus, that is a multiple of T(y) = (y - 1) / (y + shift), where the shift
    grows from 0 with the noise.
    """
    design = readings.design
    lengths = squared_lengths(design)
    if readings.erased is not None:
        lengths[readings.erased] = 0
    used = np.count_nonzero(lengths)
    inverse = np.divide(lengths.max(), lengths, out=np.zeros(design.N), where=lengths > 0)
    y = np.maximum(readings.z, 0) * inverse
    if not y.any():
        raise Unrecoverable("no measurement vector has an intensity above zero")
    y *= used / y.sum()
    # Noise shows itself in readings of zero or less: their odds are the shift for photon counts,
    # and about half of it for additive noise. Too large a shift costs little.
    shift = _LEAST_SHIFT + 2 * (used / np.count_nonzero(y) - 1)

    def start(shift: float) -> tuple[float, Complex]:
        frame, weights = design.frame, inverse * (y - 1) / (y + shift)
        x = top_eigenvector(
            lambda v: frame.synthesize(kernels.weigh(frame.analyze(v), design.edges, weights)),
            design.M,
        )
        return _correlation(np.sqrt(readings.fitted(x) * inverse), np.sqrt(y)), x

    agreement, x = start(shift)
    if agreement < _POOR:  # Noise before the modulus leaves no such trace, except in a poor fit.
        rival, other = start(shift + _WARY_SHIFT)
        x = other if rival > agreement + 1e-6 else x
    return readings.rescaled(x)


def _correlation(u: Real, v: Real) -> float:
    u, v = u - u.mean(), v - v.mean()
    return float(u @ v) / max(norm(u) * norm(v), 1e-12)


def squared_lengths(design: Design) -> Real:
    """Those of the N measurement vectors. An edge's three are each given their mean."""
    vertices = design.frame.squared_lengths()
    i, j = design.edges.T
    return np.concatenate([vertices, (vertices[i] + vertices[j]).repeat(3)])


def top_eigenvector(multiply: Map, M: int) -> Complex:
    """Lanczos iteration, to within a degree or so: a start is not worth more.

    The power method would find the wrong end, since T is most negative at the faintest readings.
    """
    steps = min(M, _STEPS, max(_STORED_VALUES // M, 20))
    basis = np.empty((steps, M), np.complex128)
    alphas, betas = np.empty(steps), np.zeros(steps)
    vector = complex_normal(np.random.Generator(np.random.SFC64(0)), M, 1)
    length = norm(vector)
    for k in range(steps):
        basis[k] = vector / length
        vector = multiply(basis[k])
        size = norm(vector)
        alphas[k] = np.vdot(basis[k], vector).real
        vector -= alphas[k] * basis[k]
        if k:
            vector -= length * basis[k - 1]
        betas[k] = length = norm(vector)
        finished = length <= 1e-10 * size or k + 1 == steps
        if finished and k == 0:
            return basis[0]
        if finished or (k >= 7 and k % 4 == 3):
            values, vectors, _ = scipy.linalg.lapack.dstev(alphas[: k + 1], betas[:k])
            if finished or length * abs(vectors[-1, -1]) <= _ANGLE * (values[-1] - values[-2]):
                break
    return vectors[:, -1] @ basis[: k + 1]
