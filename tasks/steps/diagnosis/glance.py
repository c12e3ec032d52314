"""Passing an estimate at a small part of the cost of a fit, where all about it is ordinary."""

import weakref

import numpy as np
import scipy

from tasks import kernels
from tasks.arrays import Complex, norm, squared_modulus
from tasks.estimate import Unrecoverable
from tasks.frames.protocol import Frame
from tasks.steps.diagnosis.evidence import Evidence
from tasks.steps.fitting import gram_factor
from tasks.steps.lanczos import probe

_MOST_AMPLIFIED = 4.0
_SMALL_ERROR = 0.25
# A lab retrieves many times with one frame.
_FACTORS: weakref.WeakKeyDictionary[Frame, Complex | None] = weakref.WeakKeyDictionary()


def is_plainly_sound(evidence: Evidence, polarized: bool) -> bool:
    """Whether the design fixes the signal and the residuals are modest noise.

    An estimate is `polarized` if the edges alone gave it, with no descent.
    """
    design = evidence.design
    if evidence.count < max(design.N, 2.2 * design.M):
        return False
    amplified = _amplification(design.frame)
    if amplified > _MOST_AMPLIFIED:
        return False
    if not evidence.exact:
        screen = evidence.screen
        if screen.noise > 0.4 or amplified * screen.blur > _SMALL_ERROR or screen.faulty:
            return False
        if evidence.may_be_magnitudes:
            return False
    elif polarized:
        return True
    if design.frame.stored and design.frame.full_spark and design.n >= 2.5 * design.M:
        return True  # So many drawn vectors fix the signal by themselves.
    return _edges_join(evidence) if design.N > 2 * design.n else _mixes_well(design.frame)


def _factor(frame: Frame) -> Complex | None:
    if frame not in _FACTORS:
        try:
            _FACTORS[frame] = gram_factor(frame.rows(np.arange(frame.shape[0])))
        except Unrecoverable:
            _FACTORS[frame] = None
    return _FACTORS[frame]


def _amplification(frame: Frame) -> float:
    """How much more error the frame makes of noise than a tight one, or infinity if not known."""
    n, M = frame.shape
    if frame.full_spark:
        return (n / (n - M)) ** 0.5 if n >= M + 4 else np.inf
    if (diagonal := frame.gram_diagonal) is not None:
        return float(diagonal.mean() * (1 / diagonal).mean()) ** 0.5
    if not frame.stored or (factor := _factor(frame)) is None:
        return np.inf
    vector = probe(M)
    solved = scipy.linalg.blas.ztrsv(factor, vector)
    return norm(solved) / norm(vector) * norm(factor.T) / M**0.5


def _edges_join(evidence: Evidence) -> bool:
    """Whether edges join enough vertices, of those that stand out of the noise, to fix the rest."""
    design = evidence.design
    noise = 0.0 if evidence.exact else evidence.screen.noise
    bright = evidence.fitted[: design.n] > max(0.3 * noise**2, 1e-20)
    joined = kernels.propagate_phases(bright, design.edges, np.ones(len(design.edges), complex))[1]
    if design.frame.full_spark:
        return bool(np.count_nonzero(joined) >= max(1.5 * design.M, 0.7 * design.n))
    return bool(np.count_nonzero(joined) == np.count_nonzero(bright) >= 0.8 * design.n)


def _mixes_well(frame: Frame) -> bool:
    """Whether two columns of the projection on the frame's range look like a generic frame's.

    Parts that never mix leave zeros there, vectors that repeat or mix only neighbours leave mostly
    tiny values, and a conjugate twin makes the product around every triangle real.
    """
    n, M = frame.shape

    def column(vertex: int) -> Complex:
        unit = np.zeros(n, np.complex128)
        unit[vertex] = 1
        x = frame.synthesize(unit)
        if (diagonal := frame.gram_diagonal) is not None:
            x /= diagonal
        elif not frame.full_spark:
            x = scipy.linalg.lapack.zpotrs(_factor(frame), x)[0]
        values = frame.analyze(x)
        values[vertex] = 0
        return values

    first = column(0)
    powers = squared_modulus(first)
    vertex, level = int(powers.argmax()), float(powers.mean())
    if np.count_nonzero(powers > 0.02 * level) < 0.6 * n or n < 2.2 * M:
        return False
    second = column(vertex)
    if np.count_nonzero(powers + squared_modulus(second) > 1e-12 * level) < n:
        return False
    triangles = first * (second * first[vertex]).conj()
    return norm(triangles.imag) > 0.4 * norm(triangles)
