"""Ramanujan graphs of Lubotzky, Phillips and Sarnak, "Ramanujan graphs", Combinatorica 8 (1988).

For distinct primes p, q = 1 mod 4, X(p, q) is a (p + 1)-regular Cayley graph: of PSL(2, q) if p is
a square mod q, and otherwise of PGL(2, q), where it is bipartite. Only the simple ones are offered.
"""

import itertools
import math

import numpy as np

from tasks.arrays import Index


def _suitable(number: float) -> bool:
    if number < 5 or number % 4 != 1:
        return False
    return all(number % k for k in range(3, math.isqrt(int(number)) + 1, 2))


def _order(p: int, q: int) -> int:
    return q * (q * q - 1) // (2 if pow(p, (q - 1) // 2, q) == 1 else 1)


def _simple(p: int, q: int) -> bool:
    """Whether X(p, q) has no loop and no repeated edge, as it always does if q > 2 sqrt(p).

    A closed walk of two steps is a solution of p^2 = a^2 + 4 q^2 m, where m > 0 is a sum of three
    squares. Then q^2 divides p - a or p + a.
    """
    for a in range(p - 2 * q * q, -p, -2 * q * q):
        m = (p * p - a * a) // (4 * q * q)
        while m % 4 == 0:
            m //= 4
        if m % 8 != 7:  # Legendre's three-square theorem.
            return False
    return True


def _modulus(n: int, c: float) -> int:
    """The q for which X(c - 1, q) has n vertices."""
    if not _suitable(c - 1):
        degrees = (d for d in range(6, 2 * int(c) + 14, 4) if _suitable(d - 1))
        raise ValueError(
            f"there is no LPS Ramanujan graph of degree {c:g}: c - 1 must be a prime that is "
            f"1 mod 4. The nearest has c = {min(degrees, key=lambda d: abs(d - c))}."
        )
    p = int(c) - 1
    sizes: dict[int, int] = {}
    for q in itertools.count(5, 4):
        if q != p and _suitable(q) and _simple(p, q):
            sizes[_order(p, q)] = q
            if q * (q * q - 1) > 4 * max(n, min(sizes)):
                break
    if n not in sizes:
        raise ValueError(
            f"there is no LPS Ramanujan graph of degree {c:g} on n = {n} vertices. "
            f"The nearest has n = {min(sizes, key=lambda size: abs(size - n))}."
        )
    return sizes[n]


def check(n: int, c: float) -> None:
    if c:
        _modulus(n, c)


def _generators(p: int, q: int) -> Index:
    """A matrix for each p = a^2 + b^2 + c^2 + d^2 with a odd and positive, and b, c, d even."""
    i = next(k for k in range(q) if (k * k + 1) % q == 0)
    bound = math.isqrt(p) // 2 * 2
    matrices = []
    for b, c, d in itertools.product(range(-bound, bound + 1, 2), repeat=3):
        rest = p - b * b - c * c - d * d
        if rest > 0 and (a := math.isqrt(rest)) ** 2 == rest:
            matrices.append([[a + i * b, c + i * d], [-c + i * d, a - i * b]])
    return np.array(matrices) % q


def ramanujan(n: int, c: float, rng: np.random.Generator) -> Index:
    """The Lubotzky-Phillips-Sarnak graph of degree c on n vertices, where one exists."""
    q = _modulus(n, c)
    generators = _generators(int(c) - 1, q)
    inverses = np.array([0] + [pow(k, -1, q) for k in range(1, q)])
    places = q ** np.arange(4)

    def neighbours(codes: Index) -> Index:
        matrices = (codes[:, None] // places % q).reshape(-1, 1, 2, 2)
        entries = (matrices @ generators % q).reshape(len(codes), -1, 4)
        # Scalar multiples are one element: scale the first nonzero entry to 1.
        lead = np.where(entries[..., 0] != 0, entries[..., 0], entries[..., 1])
        return (entries * inverses[lead][..., None] % q) @ places

    group = frontier = np.array([1 + q**3])
    while len(frontier):
        frontier = np.setdiff1d(neighbours(frontier), group)
        group = np.union1d(group, frontier)
    heads = np.sort(group.searchsorted(neighbours(group)), axis=1)
    pairs = np.column_stack([np.repeat(np.arange(n), len(generators)), heads.ravel()])
    return pairs[pairs[:, 0] < pairs[:, 1]]
