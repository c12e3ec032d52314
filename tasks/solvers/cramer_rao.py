"""The Cramer-Rao bound for Gaussian noise on the intensities: a yardstick.

Bandeira, Cahill, Mixon and Nelson, "Saving phase: injectivity and stability for phase retrieval"
(2014). With B = diag(conj(A x)) A and G = [Re B, -Im B], the Fisher matrix is (4/v) G^T G.
"""

import weakref

import numpy as np
import scipy

from tasks import kernels
from tasks.arrays import Complex, Real, norm
from tasks.design import Design, forward
from tasks.estimate import Unrecoverable

_LARGEST = 8192
_BLOCK = 64

# A trial asks at each of its noise levels in turn, and only the variance differs.
_last: "weakref.WeakKeyDictionary[Design, tuple[Complex, float]]" = weakref.WeakKeyDictionary()


def cramer_rao(design: Design, signal: Complex, variance: float) -> float:
    """The least relative RMS error that an unbiased estimate can have."""
    if design.M > _LARGEST:
        raise ValueError(f"cramer_rao inverts a 2M x 2M matrix, so M must be at most {_LARGEST}.")
    if not signal.any():
        raise Unrecoverable("the signal is zero, so the Fisher matrix is too")
    length, known = norm(signal), _last.get(design)
    if known is None or not np.array_equal(known[0], signal):
        known = _last[design] = signal.copy(), _inverse_trace(design, signal / length)
    return float(variance / 4 * known[1]) ** 0.5 / length**2


def _inverse_trace(design: Design, x: Complex) -> float:
    """The trace of the pseudoinverse of G^T G, at a unit signal."""
    gram = _gram(design, x)
    level = float(gram.trace()) / len(gram)
    # The global phase, i x, is the direction that no intensity sees. Giving it the eigenvalue
    # `level` turns the pseudoinverse into an inverse, whose trace is larger by 1 / level.
    blind = (1j * x).view(np.float64)
    gram = scipy.linalg.blas.dsyr(level, blind, a=gram, overwrite_a=1)
    lapack = scipy.linalg.lapack
    factor, failed = lapack.dpotrf(gram, overwrite_a=1)
    trace = np.inf if failed else norm(lapack.dtrtri(factor, overwrite_c=1)[0].T) ** 2
    # Rounding turns a zero eigenvalue into one of about 1e-16 of the rest, with either sign.
    if not trace < np.inf or trace * level > 1e12:
        raise Unrecoverable("the Fisher matrix has rank under 2M - 1: no bound is finite")
    return trace - 1 / level


def _gram(design: Design, x: Complex) -> Real:
    """G^T G, with real and imaginary parts interleaved, from G's action on blocks of columns."""
    y = forward(design, x)
    gram = np.empty((design.M, 2, design.M), np.complex128)
    for first in range(0, design.M, _BLOCK):
        images = []
        for column in design.frame.columns(first, min(first + _BLOCK, design.M)):
            change = kernels.spread(column, design.edges) * y.conj()
            images += [kernels.gather(y * d, design.edges) for d in (change.real, -change.imag)]
        pulled = design.frame.synthesize_each(images)
        gram[first : first + _BLOCK] = pulled.reshape(-1, 2, design.M)
    return gram.view(np.float64).reshape(2 * design.M, -1).T
