"""What follows from a frame's known properties: its conditioning, and how well it mixes a signal.

Each answer is cheap, and is cautious where the frame knows too little about itself.
"""

import numpy as np
import scipy

from tasks.arrays import Complex, Real, norm, squared_modulus
from tasks.frames.protocol import Frame, fixed_random_vector

#: Under this many values in a matrix, or vertices of a transform, single precision saves no time.
MIN_SINGLE_SIZE = 1 << 11
#: Squared lengths between this and its inverse stay far from overflow in single precision.
SINGLE_RANGE = 1e12

#: A descent is quick up to about this condition number of F^H F.
_GOOD_CONDITION = 100
#: A full-spark frame counts as well conditioned from this n / M. A Gaussian frame there has a
#: condition number of about 100 in F^H F.
_GOOD_REDUNDANCY = 1.5
#: The expected amplification of a Gaussian frame says little of one draw unless n - M is this much.
_MIN_SPARE_VECTORS = 4

#: With under 2 M vectors, or barely more, even a generic frame leaves the signal open.
_MIN_MIXING_REDUNDANCY = 2.2
#: In a column of a generic projection, 98% of the squared entries are over this share of their
#: mean. A frame is taken to mix well if the second share of them are.
_SIZABLE_ENTRY = 0.02
_MIN_SIZABLE_SHARE = 0.6
#: A squared entry under this share of the mean is zero but for rounding.
_ZERO_ENTRY = 1e-12
#: The imaginary parts of products with random phases have 0.7 of their norm, and real ones have 0.
_MIN_IMAGINARY_SHARE = 0.4


def illumination(frame: Frame) -> Real:
    """How strongly each of the M entries is seen: the diagonal of F^H F if known, or else ones."""
    diagonal = frame.gram_diagonal
    return np.ones(frame.shape[1]) if diagonal is None else diagonal


def measured_illumination(frame: Frame) -> Real:
    """`illumination`, after testing F^H F for being diagonal if the frame does not know."""
    diagonal = frame.gram_diagonal
    if diagonal is None:
        diagonal = frame.diagonal_gram(np.ones(frame.shape[0]))
    return np.ones(frame.shape[1]) if diagonal is None else diagonal


def has_orthogonal_columns(frame: Frame) -> bool:
    """Whether F^H F is known to be diagonal."""
    return frame.gram_diagonal is not None


def suits_single_precision(frame: Frame) -> bool:
    """Whether the frame is a large transform whose values are well within single precision."""
    diagonal = frame.gram_diagonal
    if diagonal is None or frame.shape[0] < MIN_SINGLE_SIZE:
        return False
    return bool(1 / SINGLE_RANGE < diagonal.min() <= diagonal.max() < SINGLE_RANGE)


def is_known_well_conditioned(frame: Frame) -> bool:
    """Whether the frame is known to be conditioned well enough for a quick descent."""
    n, M = frame.shape
    diagonal = frame.gram_diagonal
    if diagonal is not None:
        return bool(diagonal.max() < _GOOD_CONDITION * diagonal.min())
    return frame.full_spark and n >= _GOOD_REDUNDANCY * M


def is_known_to_mix(frame: Frame) -> bool:
    """Whether each vector is known to see entries from all over the signal, not only neighbours."""
    return frame.full_spark or has_orthogonal_columns(frame)


def noise_amplification(frame: Frame) -> float:
    """The error that noise causes in least squares, over a tight frame's. Infinity if unknown."""
    n, M = frame.shape
    if frame.full_spark:
        return (n / (n - M)) ** 0.5 if n >= M + _MIN_SPARE_VECTORS else np.inf
    diagonal = frame.gram_diagonal
    if diagonal is not None:
        return float(diagonal.mean() * (1 / diagonal).mean()) ** 0.5
    factor = frame.cholesky_factor
    if factor is None:
        return np.inf
    # One random vector estimates the Frobenius norm of the factor's inverse.
    vector = fixed_random_vector(M)
    solved = scipy.linalg.blas.ztrsv(factor, vector)
    return norm(solved) / norm(vector) * norm(factor.T) / M**0.5


def _projection_column(frame: Frame, vertex: int) -> Complex:
    """About this column of the projection on the range of F, with its diagonal entry set to 0."""
    unit = np.zeros(frame.shape[0], np.complex128)
    unit[vertex] = 1
    x = frame.synthesize(unit)
    if frame.gram_diagonal is not None:
        x /= frame.gram_diagonal
    elif not frame.full_spark:  # A generic frame is close enough to tight without this.
        x = scipy.linalg.lapack.zpotrs(frame.cholesky_factor, x)[0]
    column = frame.analyze(x)
    column[vertex] = 0
    return column


def mixes_well(frame: Frame) -> bool:
    """Whether two columns of the projection on the frame's range look like a generic frame's.

    Parts that never mix leave zeros there. Vectors that repeat, or that mix only neighbours, leave
    mostly tiny values. A conjugate twin makes the product around every triangle of vertices real.
    The frame's `noise_amplification` must be finite.
    """
    n, M = frame.shape
    first = _projection_column(frame, 0)
    powers = squared_modulus(first)
    mean_power = float(powers.mean())
    sizable = np.count_nonzero(powers > _SIZABLE_ENTRY * mean_power)
    if sizable < _MIN_SIZABLE_SHARE * n or n < _MIN_MIXING_REDUNDANCY * M:
        return False
    partner = int(powers.argmax())
    second = _projection_column(frame, partner)
    if np.count_nonzero(powers + squared_modulus(second) > _ZERO_ENTRY * mean_power) < n:
        return False
    triangles = first * (second * first[partner]).conj()
    return norm(triangles.imag) > _MIN_IMAGINARY_SHARE * norm(triangles)
