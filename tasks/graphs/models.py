"""Graph models. Each takes (n, c, rng) and returns an (E, 2) array of edges i < j, in order."""

import math

import numpy as np

from tasks import kernels
from tasks.arrays import Index
from tasks.graphs import spectra

EXPANDER_EPS = 0.1
_EXPANDER_DRAWS = 1000


def check_erdos_renyi(n: int, c: float) -> None:
    if c > n:
        raise ValueError(
            f"c = {c:g} is above n = {n}, so the edge probability c/n is above 1. "
            f"Lower c to {n} or less, or raise r or M."
        )


def erdos_renyi(n: int, c: float, rng: np.random.Generator) -> Index:
    """Each pair is an edge with probability c/n."""
    check_erdos_renyi(n, c)
    rate = -math.log1p(-c / n) if c < n else math.inf
    expected = c * (n - 1) / 2
    gaps = rng.standard_exponential(int(expected + 3 * expected**0.5) + 2)
    while len(edges := kernels.skip_through_pairs(n, gaps, rate)) == len(gaps):
        gaps = np.concatenate([gaps, rng.standard_exponential(len(gaps))])
    return edges


def complete(n: int, c: float, rng: np.random.Generator) -> Index:
    """Every pair is an edge, whatever c is: the paper's design of order M^2."""
    return np.column_stack(np.triu_indices(n, 1)).astype(np.int64)


def check_complete(n: int, c: float) -> None:
    if c == 0:
        raise ValueError(
            "c = 0 means no edges, which contradicts the complete graph. Give any c above 0."
        )


def check_regular(n: int, c: float) -> None:
    if c != int(c) or c >= n or n * c % 2:
        step = 1 + n % 2
        nearest = min(math.floor(c / step + 0.5) * step, n - 1)
        other = f", or n = {n + 1} with this degree" if c == int(c) < n else ""
        raise ValueError(
            f"there is no {c:g}-regular graph on n = {n} vertices: the degree must be a whole "
            f"number below n, and even if n is odd. The nearest has c = {nearest}{other}."
        )


def regular(n: int, c: float, rng: np.random.Generator) -> Index:
    """A random c-regular graph: a random pairing, with loops and repeats switched away."""
    check_regular(n, c)
    degree = int(c)
    sparse = min(degree, n - 1 - degree)  # Switching needs room, so dense ones are complements.
    while (keys := _switched_pairing(n, sparse, rng)) is None:
        pass
    if sparse < degree:
        keys = np.setdiff1d(complete(n, c, rng) @ np.array([n, 1]), keys, assume_unique=True)
    return np.column_stack(np.divmod(keys, n))


def _switched_pairing(n: int, degree: int, rng: np.random.Generator) -> Index | None:
    """The edges as sorted keys i n + j, or None at a dead end."""
    ends = np.repeat(np.arange(n, dtype=np.int64), degree)
    rng.shuffle(ends)
    keys = np.sort(np.minimum(ends[::2], ends[1::2]) * n + np.maximum(ends[::2], ends[1::2]))
    bad = keys % (n + 1) == 0
    bad[1:] |= keys[1:] == keys[:-1]
    original = keys[~bad]
    changed: dict[int, bool] = {}

    def present(key: int) -> bool:
        at = original.searchsorted(key)
        return changed.get(key, at < len(original) and original[at] == key)

    for slot in bad.nonzero()[0]:
        u, v = divmod(int(keys[slot]), n)
        for _ in range(200):
            other, flip = divmod(int(rng.integers(2 * len(keys))), 2)
            a, b = divmod(int(keys[other]), n)[:: 1 - 2 * flip]
            first, second = min(u, a) * n + max(u, a), min(v, b) * n + max(v, b)
            if not (bad[other] or u == a or v == b or present(first) or present(second)):
                break
        else:
            return None
        changed.update({int(keys[other]): False, first: True, second: True})
        keys[slot], keys[other], bad[slot] = first, second, False
    return np.sort(keys)


def required_gap(degree: float, eps: float) -> float:
    """The paper's lambda' = 1 - (2 sqrt(d - 1) + eps) / d."""
    if degree < 3:
        raise ValueError(f"an expander needs a degree of at least 3, not {degree:g}.")
    room = degree - 2 * math.sqrt(degree - 1)
    if not 0 < eps < room:
        raise ValueError(f"eps must lie between 0 and d - 2 sqrt(d - 1) = {room:.4g}, not {eps}.")
    return (room - eps) / degree


def check_expander(n: int, c: float) -> None:
    if c:
        required_gap(c, EXPANDER_EPS)
        check_regular(n, c)


def expander(n: int, c: float, rng: np.random.Generator, eps: float = EXPANDER_EPS) -> Index:
    """A c-regular graph, redrawn until its gap reaches 1 - (2 sqrt(c - 1) + 0.1) / c."""
    goal = required_gap(c, eps)
    for _ in range(_EXPANDER_DRAWS):
        edges = regular(n, c, rng)
        if spectra.connected_gap(n, edges) >= goal:
            return edges
    raise ValueError(f"none of {_EXPANDER_DRAWS} graphs reached a gap of {goal:.4g}. Raise eps.")
