"""The Cramer-Rao bound for Gaussian noise on the intensities, as a yardstick for solvers."""

from __future__ import annotations

import weakref

import numpy as np
import scipy

from tasks import kernels
from tasks.arrays import Complex, Real, norm
from tasks.design import Design, forward
from tasks.estimate import Unrecoverable

#: At this M, the 2M x 2M Fisher matrix takes 2 GiB.
_MAX_M = 8192
#: The matrix is formed from this many columns of the frame at a time, which bounds the work space.
_COLUMNS_AT_A_TIME = 64
#: Rounding turns a zero eigenvalue into one of about 1e-16 of the others, with either sign. So the
#: matrix counts as singular if its inverse's trace, times its mean eigenvalue, is over this.
_SINGULAR_TRACE = 1e12

#: For each design that is still in use, its latest signal and `_inverse_trace` there. An instance
#: is bounded at each of its noise levels in turn, and only the variance differs.
_trace_cache: weakref.WeakKeyDictionary[Design, tuple[Complex, float]] = weakref.WeakKeyDictionary()


def cramer_rao(design: Design, signal: Complex, variance: float) -> float:
    """The least relative RMS error that an unbiased estimate can have.

    Parameters
    ----------
    design : Design
        The measurement vectors.
    signal : complex ndarray of shape (M,)
        The true signal x.
    variance : float
        The variance of the Gaussian noise that is added to each intensity.

    Returns
    -------
    float
        The bound on the root mean square error up to a global phase, over the norm of x.

    Raises
    ------
    Unrecoverable
        If the readings leave more than the global phase open, so that no bound is finite.
    ValueError
        If M is over 8,192.

    Notes
    -----
    With B = diag(conj(A x)) A and G = [Re B, -Im B], the Fisher matrix is (4 / variance) G^T G.
    See Bandeira, Cahill, Mixon and Nelson, "Saving phase: injectivity and stability for phase
    retrieval" (2014).
    """
    if design.M > _MAX_M:
        raise ValueError(f"cramer_rao inverts a 2M x 2M matrix, so M must be at most {_MAX_M}.")
    if not signal.any():
        raise Unrecoverable("the signal is zero, so the Fisher matrix is too")
    length = norm(signal)
    cached_signal, trace = _trace_cache.get(design, (None, 0.0))
    if cached_signal is None or not np.array_equal(cached_signal, signal):
        trace = _inverse_trace(design, signal / length)
        _trace_cache[design] = signal.copy(), trace
    return float(variance / 4 * trace) ** 0.5 / length**2


def _inverse_trace(design: Design, x: Complex) -> float:
    """The trace of the pseudoinverse of G^T G, at a unit signal."""
    gram = _gram(design, x)
    mean_eigenvalue = float(gram.trace()) / len(gram)
    # The global phase, i x, is the direction that no intensity sees. Giving it the mean eigenvalue
    # turns the pseudoinverse into an inverse, whose trace is larger by one over that eigenvalue.
    phase_direction = (1j * x).view(np.float64)
    gram = scipy.linalg.blas.dsyr(mean_eigenvalue, phase_direction, a=gram, overwrite_a=1)
    factor, failed = scipy.linalg.lapack.dpotrf(gram, overwrite_a=1)
    trace = np.inf
    if not failed:
        inverse_factor, _ = scipy.linalg.lapack.dtrtri(factor, overwrite_c=1)
        trace = norm(inverse_factor.T) ** 2
    if not trace < np.inf or trace * mean_eigenvalue > _SINGULAR_TRACE:
        raise Unrecoverable("the Fisher matrix has rank under 2M - 1: no bound is finite")
    return trace - 1 / mean_eigenvalue


def _gram(design: Design, x: Complex) -> Real:
    """G^T G, of shape (2M, 2M), with the real and imaginary parts of each entry side by side."""
    y = forward(design, x)
    gram = np.empty((design.M, 2, design.M), np.complex128)
    for first in range(0, design.M, _COLUMNS_AT_A_TIME):
        last = min(first + _COLUMNS_AT_A_TIME, design.M)
        images = []
        for column in design.frame.columns(first, last):
            column_of_b = kernels.spread(column, design.edges) * y.conj()
            for column_of_g in (column_of_b.real, -column_of_b.imag):
                images.append(kernels.gather(y * column_of_g, design.edges))
        gram[first:last] = design.frame.synthesize_each(images).reshape(-1, 2, design.M)
    return gram.view(np.float64).reshape(2 * design.M, -1).T
