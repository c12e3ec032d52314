"""Random streams. Each is seeded by the values of a trial, never by the order in which trials run.

Stored results depend on everything here, and on the order in which each model draws. A change to
either is a change of the store format.
"""

import functools
import hashlib
import random
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence
from numpy.typing import DTypeLike, NDArray

from tasks import kernels
from tasks.arrays import Complex

#: What the public functions accept as `rng`.
Seed = int | np.random.Generator | None

#: Fewer complex values than this are drawn by NumPy. The compiled sampler draws the same numbers,
#: and is faster for each, but costs more to call.
_LEAST_COMPILED_DRAW = 200
#: The number of 32-bit words in a BLAKE2b digest.
_DIGEST_WORDS = 16


class _HashSeed(ISpawnableSeedSequence):
    """Seeds a generator straight from a hash, five times faster than a SeedSequence."""

    def __init__(self, key: str) -> None:
        self.digest = hashlib.blake2b(key.encode()).digest()
        self._parent: np.random.SeedSequence | None = None

    def generate_state(self, n_words: int, dtype: DTypeLike = np.uint32) -> NDArray[Any]:
        return np.frombuffer(self.digest, dtype, n_words)

    def spawn(self, n_children: int) -> list[Any]:
        if self._parent is None:
            self._parent = np.random.SeedSequence(self.generate_state(_DIGEST_WORDS).tolist())
        return self._parent.spawn(n_children)


def stream(key: str, purpose: str) -> np.random.Generator:
    """The generator for one purpose, such as "graph" or "noise", of the instance with this key."""
    return np.random.Generator(np.random.SFC64(_HashSeed(f"{key}|{purpose}")))  # type: ignore[arg-type]


def solver_stream(key: str) -> np.random.Generator:
    """The generator that each solver of the instance with this key receives as `rng`."""
    return np.random.default_rng(_HashSeed(f"{key}|solver").generate_state(8))


def complex_normal(rng: np.random.Generator, size: int, variance: float) -> Complex:
    """Draw `size` independent CN(0, variance) values."""
    scale = (variance / 2) ** 0.5
    if size < _LEAST_COMPILED_DRAW:
        return (rng.standard_normal(2 * size) * scale).view(np.complex128)
    return kernels.scaled_normals(rng, 2 * size, scale).view(np.complex128)


def _seed_numba(numpy_seed: int, python_seed: int) -> None:
    """Once compiled, this seeds Numba's own counterparts of `numpy.random` and `random`."""
    np.random.seed(numpy_seed)  # noqa: NPY002
    random.seed(python_seed)


@functools.cache
def _compiled_seed_numba() -> Callable[[int, int], None]:
    """`_seed_numba` as a kernel. Numba's generators can be seeded only from compiled code."""
    from tasks.kernels.jit import INT, kernel

    return kernel((INT, INT))(_seed_numba)


def seed_globals(rng: np.random.Generator) -> None:
    """Seed the global generators, which a user's code may draw from. `rng` is not advanced."""
    words = rng.bit_generator.seed_seq.generate_state(_DIGEST_WORDS).tolist()
    # The first words seed `rng` itself, so the last ones are taken.
    python_high, python_low, numpy_first, numpy_second = words[-4:]
    # This comes first: under NUMBA_DISABLE_JIT=1 it seeds the same generators as the lines below.
    if "numba" in sys.modules:
        _compiled_seed_numba()(numpy_first, python_high)
    random.seed(python_high << 32 | python_low)
    np.random.seed([numpy_first, numpy_second])  # noqa: NPY002


def signature() -> str:
    """A hash of some draws from each NumPy sampler in use.

    NumPy does not promise that a sampler stays the same, so a store records this hash.
    """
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
    # Single precision is hashed, because a draw in a tail depends on how the platform's logarithm
    # rounds.
    return hashlib.sha256(np.concatenate(draws).astype("<f4").tobytes()).hexdigest()[:16]
