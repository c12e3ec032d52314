"""Graph models. Each takes (n, c, rng) and returns an (E, 2) array of edges i < j, in order."""

from __future__ import annotations

import math

import numpy as np
from numpy.random import Generator

from tasks import kernels
from tasks.arrays import Index
from tasks.graphs import spectra

#: How far an expander's second adjacency eigenvalue may lie above 2 sqrt(d - 1). A smaller value
#: gives a larger gap, and so a smaller Design A, but more of the random graphs miss it.
EXPANDER_EPS = 0.1
#: Most random regular graphs reach the gap, so this many misses mean that `eps` is too small.
_MAX_EXPANDER_DRAWS = 1000
#: An Erdos-Renyi graph draws numbers for this many standard deviations over its mean count of
#: edges, so that a second draw is seldom needed.
_SPARE_DEVIATIONS = 3
#: After this many failures to switch one loop or repeated edge away, the pairing is drawn again.
#: On a very small graph there may be no switch that works. The random streams depend on this.
_MAX_SWITCH_ATTEMPTS = 200


def check_erdos_renyi(n: int, c: float) -> None:
    """Raise ValueError unless c/n is a probability."""
    if c > n:
        raise ValueError(
            f"c = {c:g} is above n = {n}, so the edge probability c/n is above 1. "
            f"Lower c to {n} or less, or raise r or M."
        )


def erdos_renyi(n: int, c: float, rng: Generator) -> Index:
    """Each pair is an edge with probability c/n.

    Parameters
    ----------
    n : int
        The number of vertices.
    c : float
        From 0 to n. The mean degree is c (n - 1) / n.
    rng : numpy.random.Generator
        The source of randomness.

    Returns
    -------
    int ndarray of shape (E, 2)
        A row (i, j) for each edge with i < j, in increasing order.

    Raises
    ------
    ValueError
        If c is above n.

    Notes
    -----
    The number of pairs to skip before the next edge is geometric, and is drawn directly. So the
    time is proportional to the number of edges, not to the number of pairs.
    """
    check_erdos_renyi(n, c)
    rate = -math.log1p(-c / n) if c < n else math.inf
    mean_edges = c * (n - 1) / 2
    skips = rng.standard_exponential(int(mean_edges + _SPARE_DEVIATIONS * mean_edges**0.5) + 2)
    while True:
        edges = kernels.skip_through_pairs(n, skips, rate)
        if len(edges) < len(skips):  # One skip went past the last pair, so no edge is missing.
            return edges
        skips = np.concatenate([skips, rng.standard_exponential(len(skips))])


def complete(n: int, c: float, rng: Generator) -> Index:
    """Every pair is an edge, whatever c is: the paper's design of order M^2.

    Parameters
    ----------
    n : int
        The number of vertices.
    c : float
        It is not used, but must be above 0, since 0 means no edges.
    rng : numpy.random.Generator
        It is not used.

    Returns
    -------
    int ndarray of shape (E, 2)
        A row (i, j) for each edge with i < j, in increasing order.
    """
    return np.column_stack(np.triu_indices(n, 1)).astype(np.int64)


def check_complete(n: int, c: float) -> None:
    """Raise ValueError if c asks for no edges."""
    if c == 0:
        raise ValueError(
            "c = 0 means no edges, which contradicts the complete graph. Give any c above 0."
        )


def check_regular(n: int, c: float) -> None:
    """Raise ValueError unless there is a c-regular graph on n vertices."""
    is_whole_below_n = c == int(c) and c < n
    if is_whole_below_n and n * c % 2 == 0:
        return
    step = 2 if n % 2 else 1
    nearest = min(math.floor(c / step + 0.5) * step, n - 1)
    alternative = f", or n = {n + 1} with this degree" if is_whole_below_n else ""
    raise ValueError(
        f"there is no {c:g}-regular graph on n = {n} vertices: the degree must be a whole "
        f"number below n, and even if n is odd. The nearest has c = {nearest}{alternative}."
    )


def regular(n: int, c: float, rng: Generator) -> Index:
    """A random c-regular graph: a random pairing, with loops and repeats switched away.

    Parameters
    ----------
    n : int
        The number of vertices.
    c : float
        The degree: a whole number below n, which is even if n is odd.
    rng : numpy.random.Generator
        The source of randomness.

    Returns
    -------
    int ndarray of shape (E, 2)
        A row (i, j) for each edge with i < j, in increasing order.

    Raises
    ------
    ValueError
        If no such graph exists. The message offers the nearest that does.

    Notes
    -----
    Each vertex has c ends of edges, and all ends are paired at random. Each loop or repeated edge
    then exchanges an end with another random edge. The result is nearly uniform over all c-regular
    graphs.
    """
    check_regular(n, c)
    degree = int(c)
    # A switch needs pairs that are not yet edges, so a dense graph is drawn as its complement.
    drawn_degree = min(degree, n - 1 - degree)
    keys = None
    while keys is None:
        keys = _switched_pairing(n, drawn_degree, rng)
    if drawn_degree < degree:
        all_keys = complete(n, c, rng) @ np.array([n, 1])
        keys = np.setdiff1d(all_keys, keys, assume_unique=True)
    return np.column_stack(np.divmod(keys, n))


def _switched_pairing(n: int, degree: int, rng: Generator) -> Index | None:
    """A regular graph as the sorted keys i n + j of its edges i < j, or None if switching fails."""
    ends = np.repeat(np.arange(n, dtype=np.int64), degree)
    rng.shuffle(ends)
    tails, heads = ends[::2], ends[1::2]
    keys = np.sort(np.minimum(tails, heads) * n + np.maximum(tails, heads))
    is_bad = keys % (n + 1) == 0  # A loop (i, i) has the key i (n + 1).
    is_bad[1:] |= keys[1:] == keys[:-1]
    good_keys = keys[~is_bad]
    # For each key that a switch has added or removed, whether it is now an edge.
    switched: dict[int, bool] = {}

    def is_edge(key: int) -> bool:
        position = good_keys.searchsorted(key)
        was_edge = position < len(good_keys) and good_keys[position] == key
        return switched.get(key, was_edge)

    # A switch replaces the bad edge (u, v) and a good one (a, b) by (u, a) and (v, b).
    for slot in is_bad.nonzero()[0]:
        u, v = divmod(int(keys[slot]), n)
        for _ in range(_MAX_SWITCH_ATTEMPTS):
            other_slot, is_flipped = divmod(int(rng.integers(2 * len(keys))), 2)
            a, b = divmod(int(keys[other_slot]), n)
            if is_flipped:
                a, b = b, a
            first_key = min(u, a) * n + max(u, a)
            second_key = min(v, b) * n + max(v, b)
            makes_loop = u == a or v == b
            if not (is_bad[other_slot] or makes_loop or is_edge(first_key) or is_edge(second_key)):
                break
        else:
            return None
        switched[int(keys[other_slot])] = False
        switched[first_key] = switched[second_key] = True
        keys[slot] = first_key
        keys[other_slot] = second_key
        is_bad[slot] = False
    return np.sort(keys)


def required_gap(degree: float, eps: float) -> float:
    """The paper's spectral gap for an expander of degree d: 1 - (2 sqrt(d - 1) + eps) / d."""
    if degree < 3:
        raise ValueError(f"an expander needs a degree of at least 3, not {degree:g}.")
    max_eps = degree - 2 * math.sqrt(degree - 1)
    if not 0 < eps < max_eps:
        raise ValueError(
            f"eps must lie between 0 and d - 2 sqrt(d - 1) = {max_eps:.4g}, not {eps}."
        )
    return (max_eps - eps) / degree


def check_expander(n: int, c: float) -> None:
    """Raise ValueError unless c is 0, or there is a c-regular expander on n vertices."""
    if c:
        required_gap(c, EXPANDER_EPS)
        check_regular(n, c)


def expander(n: int, c: float, rng: Generator, eps: float = EXPANDER_EPS) -> Index:
    """A c-regular graph, redrawn until its gap reaches 1 - (2 sqrt(c - 1) + 0.1) / c.

    Parameters
    ----------
    n : int
        The number of vertices.
    c : float
        The degree: a whole number from 3 to n - 1, which is even if n is odd.
    rng : numpy.random.Generator
        The source of randomness.
    eps : float, default 0.1
        Takes the place of 0.1 in the gap above. It is between 0 and c - 2 sqrt(c - 1).

    Returns
    -------
    int ndarray of shape (E, 2)
        A row (i, j) for each edge with i < j, in increasing order.

    Raises
    ------
    ValueError
        If c or `eps` is outside its range, or none of 1,000 graphs reaches the gap.

    Notes
    -----
    The gap is that of `tasks.spectral_gap`. The paper's Designs A and B use this graph.
    """
    goal = required_gap(c, eps)
    for _ in range(_MAX_EXPANDER_DRAWS):
        edges = regular(n, c, rng)
        if spectra.connected_gap(n, edges) >= goal:
            return edges
    raise ValueError(
        f"none of {_MAX_EXPANDER_DRAWS} graphs reached a gap of {goal:.4g}. Raise eps."
    )
