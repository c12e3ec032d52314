"""Ramanujan graphs of Lubotzky, Phillips and Sarnak, "Ramanujan graphs", Combinatorica 8 (1988).

For distinct primes p, q = 1 mod 4, X(p, q) is a (p + 1)-regular Cayley graph: of PSL(2, q) if p is
a square mod q, and otherwise of PGL(2, q), where it is bipartite. Only the simple ones are offered.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
from numpy.random import Generator

from tasks.arrays import Index


def _is_prime_1_mod_4(number: float) -> bool:
    """Whether this is a prime that leaves 1 when divided by 4."""
    if number < 5 or number % 4 != 1:
        return False
    return all(number % k for k in range(3, math.isqrt(int(number)) + 1, 2))


def _vertex_count(p: int, q: int) -> int:
    """The number of vertices of X(p, q), which is the order of its group."""
    order_of_pgl = q * (q * q - 1)
    p_is_square = pow(p, (q - 1) // 2, q) == 1  # Euler's criterion.
    return order_of_pgl // 2 if p_is_square else order_of_pgl


def _is_simple(p: int, q: int) -> bool:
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
    """The q for which X(c - 1, q) has n vertices, or a ValueError that offers the nearest size."""
    if not _is_prime_1_mod_4(c - 1):
        # The search goes to about twice c, which is far enough to hold a degree above c.
        degrees = (d for d in range(6, 2 * int(c) + 14, 4) if _is_prime_1_mod_4(d - 1))
        raise ValueError(
            f"there is no LPS Ramanujan graph of degree {c:g}: c - 1 must be a prime that is "
            f"1 mod 4. The nearest has c = {min(degrees, key=lambda d: abs(d - c))}."
        )
    p = int(c) - 1
    q_of_size: dict[int, int] = {}
    for q in itertools.count(5, 4):
        if q != p and _is_prime_1_mod_4(q) and _is_simple(p, q):
            q_of_size[_vertex_count(p, q)] = q
            # Every later graph has over q (q^2 - 1) / 2 vertices, so none can be nearer to n.
            if q * (q * q - 1) > 4 * max(n, min(q_of_size)):
                break
    if n not in q_of_size:
        raise ValueError(
            f"there is no LPS Ramanujan graph of degree {c:g} on n = {n} vertices. "
            f"The nearest has n = {min(q_of_size, key=lambda size: abs(size - n))}."
        )
    return q_of_size[n]


def check(n: int, c: float) -> None:
    """Raise ValueError unless c is 0, or there is such a graph of degree c on n vertices."""
    if c:
        _modulus(n, c)


def _generators(p: int, q: int) -> Index:
    """The generators of X(p, q), as matrices mod q in an array of shape (p + 1, 2, 2).

    There is one for each p = a^2 + b^2 + c^2 + d^2 with a odd and positive, and b, c and d even.
    """
    i = next(k for k in range(q) if (k * k + 1) % q == 0)  # A square root of -1 mod q.
    largest_even = math.isqrt(p) // 2 * 2
    matrices = []
    for b, c, d in itertools.product(range(-largest_even, largest_even + 1, 2), repeat=3):
        a_squared = p - b * b - c * c - d * d
        if a_squared <= 0:
            continue
        a = math.isqrt(a_squared)
        if a * a == a_squared:
            matrices.append([[a + i * b, c + i * d], [-c + i * d, a - i * b]])
    return np.array(matrices) % q


def ramanujan(n: int, c: float, rng: Generator) -> Index:
    """The Lubotzky-Phillips-Sarnak graph of degree c on n vertices, where one exists.

    Parameters
    ----------
    n : int
        The number of vertices. For another prime q = 1 mod 4, it is q (q^2 - 1) / 2 if p is a
        square mod q. Otherwise it is q (q^2 - 1), and the graph is bipartite.
    c : float
        The degree p + 1, for a prime p = 1 mod 4: 6, 14, 18, 30 and so on.
    rng : numpy.random.Generator
        It is not used, since the graph is not random.

    Returns
    -------
    int ndarray of shape (E, 2)
        A row (i, j) for each edge with i < j, in increasing order.

    Raises
    ------
    ValueError
        If there is no such graph without loops and repeated edges. The message offers the nearest.

    Notes
    -----
    This is X(p, q) of Lubotzky, Phillips and Sarnak, "Ramanujan graphs", Combinatorica 8 (1988).
    Its spectral gap is at least 1 - 2 sqrt(c - 1) / c.

    Examples
    --------
    >>> ramanujan(120, 14, np.random.default_rng(0)).shape
    (840, 2)
    """
    q = _modulus(n, c)
    generators = _generators(int(c) - 1, q)
    inverses = np.array([0] + [pow(k, -1, q) for k in range(1, q)])
    # The code of a matrix is the number whose four digits in base q are its entries.
    digit_values = q ** np.arange(4)

    def neighbours(codes: Index) -> Index:
        """The code of each matrix times each generator, with a row for each of `codes`."""
        matrices = (codes[:, None] // digit_values % q).reshape(-1, 1, 2, 2)
        entries = (matrices @ generators % q).reshape(len(codes), -1, 4)
        # Multiples of a matrix are one element of the group, so its first nonzero entry is made 1.
        leading = np.where(entries[..., 0] != 0, entries[..., 0], entries[..., 1])
        return (entries * inverses[leading][..., None] % q) @ digit_values

    # A breadth-first search from the identity finds the group. Its sorted codes are the vertices.
    identity = np.eye(2, dtype=np.int64).ravel() @ digit_values
    group = frontier = np.array([identity])
    while len(frontier):
        frontier = np.setdiff1d(neighbours(frontier), group)
        group = np.union1d(group, frontier)
    tails = np.repeat(np.arange(n), len(generators))
    heads = np.sort(group.searchsorted(neighbours(group)), axis=1).ravel()
    return np.column_stack([tails, heads])[tails < heads]
