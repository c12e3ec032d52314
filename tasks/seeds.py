"""Random streams, keyed by values and never by order.

Stored results depend on everything here, and on the order in which each model draws. A change to
either is a change of the store format.
"""

import hashlib
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISeedSequence
from numpy.typing import DTypeLike, NDArray

from tasks import kernels
from tasks.arrays import Complex

Seed = int | np.random.Generator | None


class _Digest(ISeedSequence):
    """Seeds a generator straight from a hash, five times faster than a SeedSequence."""

    def __init__(self, key: str) -> None:
        self.digest = hashlib.blake2b(key.encode()).digest()

    def generate_state(self, n_words: int, dtype: DTypeLike = np.uint32) -> NDArray[Any]:
        return np.frombuffer(self.digest, dtype, n_words)


def stream(key: str, purpose: str) -> np.random.Generator:
    """The generator for one purpose (graph, frame, signal or noise) of the trial with this key."""
    return np.random.Generator(np.random.SFC64(_Digest(f"{key}|{purpose}")))  # type: ignore[arg-type]


def solver_stream(key: str) -> np.random.Generator:
    """The generator that a solver receives; unlike the others it can `spawn`."""
    return np.random.default_rng(_Digest(f"{key}|solver").generate_state(8))


def complex_normal(rng: np.random.Generator, size: int, variance: float) -> Complex:
    """Draw `size` independent CN(0, variance) values."""
    scale = (variance / 2) ** 0.5
    if size < 200:  # Too few to repay the call.
        return (rng.standard_normal(2 * size) * scale).view(np.complex128)
    return kernels.scaled_normals(rng, 2 * size, scale).view(np.complex128)


def signature() -> str:
    """A digest of what each NumPy sampler in use draws, which NumPy does not promise to keep."""
    rng = stream("signature", "")
    draws = [
        rng.standard_normal(2000),
        rng.standard_exponential(2000),
        rng.random(50),
        rng.poisson(np.repeat([0.5, 5.0, 50.0, 5000.0], 25)),
        rng.permutation(50),
        rng.integers(1000, size=50),
        solver_stream("signature").random(10),
    ]
    # Rounded, since the tails call the platform's logarithm.
    return hashlib.sha256(np.concatenate(draws).astype("<f4").tobytes()).hexdigest()[:16]
