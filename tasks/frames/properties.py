"""Estimates of the two frame properties on which the paper's stability theorem rests.

Both are minima over too many cases to try. A search meets some of them, so what it finds is never
below the truth: these estimates can show that a frame is bad, never prove that it is good.
"""

import itertools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np
import scipy

from tasks.arrays import Complex, Real, norm, squared_modulus, whole_number
from tasks.frames.protocol import DENSE_VALUES
from tasks.parts.settings import times
from tasks.seeds import Seed, complex_normal

if TYPE_CHECKING:
    from tasks.design import Design

_ENUMERATE_UP_TO = 2000


@dataclass(frozen=True, eq=False)
class Bound:
    """`value` is an "upper" bound on the true quantity, or is "exact"; `signal` attains it."""

    value: float
    side: Literal["upper", "exact"]
    signal: Complex


def _least_seen(rows: Complex) -> Complex:
    """The unit x that minimises ||rows x||."""
    _, vectors = scipy.linalg.eigh(rows.conj().T @ rows, subset_by_index=[0, 0])
    return vectors[:, 0]


def _matrix(design: "Design") -> Complex:
    if not design.frame.stored and design.n * design.M > DENSE_VALUES:
        raise ValueError(
            f"the search needs the vertex vectors as a matrix, so n M must be at most "
            f"{DENSE_VALUES:,}. Study a smaller design of the same kind."
        )
    return design.frame.rows(np.arange(design.n))


def _fraction(value: float, name: str) -> float:
    if not 0 < value <= 1:
        raise ValueError(f"{name} must be above 0 and at most 1, not {value!r}.")
    return value


def _starts(design: "Design", count: int, rng: Seed) -> list[Complex]:
    generator = np.random.default_rng(rng)
    draws = [
        complex_normal(generator, design.M, 1) for _ in range(whole_number(count, "starts", 1))
    ]
    return [x / norm(x) for x in draws]


def projective_uniformity(
    design: "Design", alpha: float, *, starts: int = 32, rng: Seed = 0
) -> Bound:
    """PU(Phi_V; alpha): the intensity that alpha n vertices reach, for the worst unit signal."""
    rank = min(times(1 - _fraction(alpha, "alpha"), design.n) + 1, design.n)
    if rank < design.M:  # Some signal is orthogonal to that many vectors.
        return Bound(0.0, "exact", design.frame.orthogonal_to(np.arange(rank)))
    matrix = _matrix(design)
    best = Bound(math.inf, "upper", np.empty(0, np.complex128))
    for x in _starts(design, starts, rng):
        weights: Real = np.ones(design.n)
        for step in range(60):
            seen = squared_modulus(matrix @ x)
            small = np.argpartition(seen, rank - 1)[:rank]
            level = float(seen[small].max())
            if level < best.value:
                best = Bound(level, "upper", x)
            if level == 0:
                break
            if step >= 15:  # The set has settled; Lawson's weights now lower its largest member.
                weights[small] *= np.sqrt(seen[small] / level) + 1e-3
                weights[small] /= weights[small].max()
            x = _least_seen(matrix[small] * np.sqrt(weights[small])[:, None])
    return best


def erasure_robustness(design: "Design", kappa: float, *, starts: int = 32, rng: Seed = 0) -> Bound:
    """The least singular value of the vertex frame, for the worst floor(kappa n) vertices kept."""
    keep = times(_fraction(kappa, "kappa"), design.n)
    if keep < design.M:
        return Bound(0.0, "exact", design.frame.orthogonal_to(np.arange(keep)))
    matrix = _matrix(design)

    def worst_for(rows: Complex, side: Literal["upper", "exact"]) -> Bound:
        x = _least_seen(rows)
        return Bound(norm(rows @ x), side, x)

    if math.comb(design.n, keep) <= _ENUMERATE_UP_TO:
        subsets = itertools.combinations(range(design.n), keep)
        found = [worst_for(matrix[list(subset)], "exact") for subset in subsets]
    else:
        found = []
        for x in _starts(design, starts, rng):
            bound = Bound(math.inf, "upper", x)
            while True:  # Drop the vertices that see x best, then find the x seen worst.
                kept = np.sort(np.argsort(squared_modulus(matrix @ bound.signal))[:keep])
                previous, bound = bound, worst_for(matrix[kept], "upper")
                if bound.value >= previous.value:
                    break
            found.append(previous)
    return min(found, key=lambda bound: bound.value)
