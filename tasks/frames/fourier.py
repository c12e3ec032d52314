"""A frame of rows of the DFT, applied by FFT."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.random import Generator

from tasks.arrays import Complex, Index, Real, norm
from tasks.frames.protocol import Frame

#: Solving for k missing values takes about k^3 operations. That is done only while it is under
#: this many for each vertex, beyond which conjugate gradients are cheaper.
_DIRECT_WORK_PER_VERTEX = 500
#: Under this reciprocal condition number, the system for the missing values loses too many digits.
_MIN_RECIPROCAL_CONDITION = 1e-3


@dataclass(frozen=True)
class FourierFrame(Frame):
    """The first M rows of the n x n DFT matrix, phi_i[m] = exp(-2 pi i m i / n) / sqrt(M)."""

    shape: tuple[int, int] = (1, 1)

    @property
    def full_spark(self) -> bool:
        """True, because any M of the vectors form a Vandermonde matrix."""
        return True

    @property
    def gram_diagonal(self) -> Real:
        """n / M at every entry: the frame is tight."""
        n, M = self.shape
        return np.full(M, n / M)

    def analyze(self, x: Complex) -> Complex:
        """F x, by one FFT of x padded with zeros."""
        n, M = self.shape
        return scipy.fft.ifft(x / M**0.5, n, norm="forward", overwrite_x=True)

    def synthesize(self, y: Complex) -> Complex:
        """F^H y, by one FFT."""
        M = self.shape[1]
        return scipy.fft.fft(y)[:M] / M**0.5

    def rows(self, vertices: Index) -> Complex:
        """These rows, from the formula."""
        n, M = self.shape
        return np.exp(2j * np.pi / n * (np.outer(vertices, np.arange(M)) % n)) / M**0.5

    def squared_lengths(self) -> Real:
        """Ones."""
        return np.ones(self.shape[0])

    def _inner_products(self, vertices: Index) -> Complex:
        """The matrix of phi_a^H phi_b over distinct vertices a and b: a Dirichlet kernel."""
        n, M = self.shape

        def angle(multiple: Index) -> Real:
            """multiple pi / n, reduced to [-pi, pi) in whole numbers so that no digit is lost."""
            return ((multiple + n) % (2 * n) - n).astype(np.float64) * (np.pi / n)

        differences = vertices[:, None] - vertices
        distances = np.minimum(abs(differences), n - abs(differences))
        numerators = np.sin(angle(M * differences))
        denominators = M * np.sin(np.pi / n * distances) * np.sign(differences)
        ratios = np.divide(
            numerators, denominators, out=np.ones(differences.shape), where=differences != 0
        )
        phases = np.exp(1j * angle((M - 1) * vertices))
        return ratios * phases[:, None] * phases.conj()

    def solve_directly(self, values: Complex, weights: Real) -> Complex | None:
        """With weights of 1, and 0 at a few vertices, solve for the missing values in three FFTs.

        The whole frame is tight, so once those values are filled in, x is F^H y times M / n.
        """
        n, M = self.shape
        missing = (weights != 1).nonzero()[0]
        max_missing = min(n - M, (_DIRECT_WORK_PER_VERTEX * n) ** (1 / 3))
        if len(missing) > max_missing or weights[missing].any():
            return None
        filled = values.copy()
        filled[missing] = 0
        if len(missing):
            lapack = scipy.linalg.lapack
            system = n / M * np.eye(len(missing)) - self._inner_products(missing)
            factor, failed = lapack.zpotrf(system)
            if failed or lapack.zpocon(factor, n / M)[0] < _MIN_RECIPROCAL_CONDITION:
                return None
            right = self.analyze(self.synthesize(filled))[missing]
            filled[missing] = lapack.zpotrs(factor, right)[0]
        return self.synthesize(filled) * (M / n)

    def orthogonal_to(self, vertices: Index) -> Complex:
        """The coefficients of the polynomial that vanishes at these vertices, at unit length.

        F x lists a polynomial's values at the n roots of unity. The logarithm of a product of
        linear factors is a convolution, which cannot overflow as the product would.
        """
        n, M = self.shape
        is_root = np.bincount(vertices, minlength=n)
        factor_logs = np.zeros(n, np.complex128)
        factor_logs[1:] = np.log(1 - np.exp(-2j * np.pi * np.arange(1, n) / n))
        logs = scipy.fft.ifft(scipy.fft.fft(factor_logs) * scipy.fft.fft(is_root))
        logs += 2j * np.pi / n * (np.arange(n) * len(vertices) % n)
        logs[vertices] = -np.inf
        x = scipy.fft.fft(np.exp(logs - logs.real.max()))[:M]
        return x / norm(x)

    def saved(self) -> dict[str, Any]:
        """The shape, which is all that defines the frame."""
        return {"frame": "dft", "size": np.array(self.shape)}


def check_dft(M: int, n: int) -> None:
    """Raise ValueError if there is no DFT frame of these sizes."""
    if n < M:
        raise ValueError(f"a DFT frame needs n >= M, but n = {n} and M = {M}. Raise r.")


def dft_frame(M: int, n: int, rng: Generator) -> Frame:
    """The first M rows of the DFT matrix: full spark, and applied by FFT.

    Parameters
    ----------
    M : int
        The length of each vector, which is that of the signal.
    n : int
        The number of vectors, at least M.
    rng : Generator
        Not used, since nothing is drawn.

    Returns
    -------
    Frame
        The unit vectors phi_k[m] = exp(-2 pi i m k / n) / sqrt(M), for k from 0 to n - 1.

    Raises
    ------
    ValueError
        If n is less than M.

    Examples
    --------
    >>> dft_frame(2, 4, np.random.default_rng(0)).squared_lengths().tolist()
    [1.0, 1.0, 1.0, 1.0]
    """
    check_dft(M, n)
    return FourierFrame((n, M))
