"""Random streams, keyed by values and never by order.

Stored results depend on everything here, and on the order in which each model draws. A change to
either is a change of the store format.
"""

import contextlib
import hashlib
import random
import sys
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence
from numpy.typing import DTypeLike, NDArray

from tasks import kernels
from tasks.arrays import Complex

Seed = int | np.random.Generator | None


class _Digest(ISpawnableSeedSequence):
    """Seeds a generator straight from a hash, five times faster than a SeedSequence."""

    def __init__(self, key: str) -> None:
        self.digest = hashlib.blake2b(key.encode()).digest()
        self._parent: np.random.SeedSequence | None = None

    def generate_state(self, n_words: int, dtype: DTypeLike = np.uint32) -> NDArray[Any]:
        return np.frombuffer(self.digest, dtype, n_words)

    def spawn(self, n_children: int) -> list[Any]:
        self._parent = self._parent or np.random.SeedSequence(self.generate_state(16).tolist())
        return self._parent.spawn(n_children)


def stream(key: str, purpose: str) -> np.random.Generator:
    """The generator for one purpose (graph, frame, signal or noise) of the trial with this key."""
    return np.random.Generator(np.random.SFC64(_Digest(f"{key}|{purpose}")))  # type: ignore[arg-type]


def solver_stream(key: str) -> np.random.Generator:
    """The generator that a solver receives."""
    return np.random.default_rng(_Digest(f"{key}|solver").generate_state(8))


def complex_normal(rng: np.random.Generator, size: int, variance: float) -> Complex:
    """Draw `size` independent CN(0, variance) values."""
    scale = (variance / 2) ** 0.5
    if size < 200:  # Too few to repay the call.
        return (rng.standard_normal(2 * size) * scale).view(np.complex128)
    return kernels.scaled_normals(rng, 2 * size, scale).view(np.complex128)


def seed_globals(rng: np.random.Generator) -> None:
    """Seed the generators that code draws from unasked, and leave `rng` where it is."""
    words = rng.bit_generator.seed_seq.generate_state(16)[-4:].tolist()
    random.seed(words[0] << 32 | words[1])
    np.random.seed(words[2:])  # noqa: NPY002
    # Compiled code has generators of its own, and Numba's public way to seed them must compile.
    with contextlib.suppress(KeyError, AttributeError):
        library = sys.modules["numba._helperlib"]
        library.rnd_seed(library.rnd_get_np_state_ptr(), words[2])
        library.rnd_seed(library.rnd_get_py_state_ptr(), words[0])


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
