"""A frame of rows of the DFT, applied by FFT."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from tasks.arrays import Complex, Index, Real, norm
from tasks.frames.protocol import Frame


@dataclass(frozen=True)
class FourierFrame(Frame):
    """The first M rows of the n x n DFT matrix, phi_i[m] = exp(-2 pi i m i / n) / sqrt(M)."""

    shape: tuple[int, int] = (1, 1)

    @property
    def full_spark(self) -> bool:
        return True

    @property
    def gram_diagonal(self) -> Real:
        n, M = self.shape
        return np.full(M, n / M)

    def saved(self) -> dict[str, Any]:
        return {"frame": "dft", "size": np.array(self.shape)}

    def analyze(self, x: Complex) -> Complex:
        n, M = self.shape
        return scipy.fft.ifft(x / M**0.5, n, norm="forward", overwrite_x=True)

    def synthesize(self, y: Complex) -> Complex:
        M = self.shape[1]
        return scipy.fft.fft(y)[:M] / M**0.5

    def _inner_products(self, vertices: Index) -> Complex:
        """The matrix of phi_a^H phi_b over distinct vertices: a Dirichlet kernel."""
        n, M = self.shape

        def angle(multiple: Index) -> Real:
            return ((multiple + n) % (2 * n) - n).astype(np.float64) * (np.pi / n)

        apart = vertices[:, None] - vertices
        below = M * np.sin(np.pi / n * np.minimum(abs(apart), n - abs(apart))) * np.sign(apart)
        ratio = np.divide(np.sin(angle(M * apart)), below, np.ones(apart.shape), where=apart != 0)
        turns = np.exp(1j * angle((M - 1) * vertices))
        return ratio * turns[:, None] * turns.conj()

    def rows(self, vertices: Index) -> Complex:
        n, M = self.shape
        return np.exp(2j * np.pi / n * (np.outer(vertices, np.arange(M)) % n)) / M**0.5

    def orthogonal_to(self, vertices: Index) -> Complex:
        # F x lists a polynomial's values at the roots of unity, so this is the polynomial that
        # vanishes at `vertices`. Its logarithm is a convolution, which cannot overflow.
        n, M = self.shape
        chosen = np.bincount(vertices, minlength=n)
        logs = np.zeros(n, np.complex128)
        logs[1:] = np.log(1 - np.exp(-2j * np.pi * np.arange(1, n) / n))
        logs = scipy.fft.ifft(scipy.fft.fft(logs) * scipy.fft.fft(chosen))
        logs += 2j * np.pi / n * (np.arange(n) * len(vertices) % n)
        logs[vertices] = -np.inf
        x = scipy.fft.fft(np.exp(logs - logs.real.max()))[:M]
        return x / norm(x)

    def squared_lengths(self) -> Real:
        return np.ones(self.shape[0])

    def solve_directly(self, values: Complex, weights: Real) -> Complex | None:
        """Equal weights on all but a few vertices: solve for the missing values, in three FFTs.

        The whole frame is tight, so with the gaps filled the answer is F^H y times M / n.
        """
        n, M = self.shape
        gaps = (weights != 1).nonzero()[0]
        if len(gaps) > min(n - M, (500 * n) ** (1 / 3)) or weights[gaps].any():
            return None
        filled = values.copy()
        filled[gaps] = 0
        if len(gaps):
            system = n / M * np.eye(len(gaps)) - self._inner_products(gaps)
            factor, failed = scipy.linalg.lapack.zpotrf(system)
            if failed or scipy.linalg.lapack.zpocon(factor, n / M)[0] < 1e-3:
                return None
            seen = self.analyze(self.synthesize(filled))[gaps]
            filled[gaps] = scipy.linalg.lapack.zpotrs(factor, seen)[0]
        return self.synthesize(filled) * (M / n)


def check_dft(M: int, n: int) -> None:
    if n < M:
        raise ValueError(f"a DFT frame needs n >= M, but n = {n} and M = {M}. Raise r.")


def dft_frame(M: int, n: int, rng: np.random.Generator) -> Frame:
    """The first M rows of the DFT matrix: full spark, and applied by FFT."""
    check_dft(M, n)
    return FourierFrame((n, M))
