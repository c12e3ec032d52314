"""Estimates of the two frame properties on which the paper's stability theorem rests.

Both are minima over too many cases to try. A search visits some of the cases, so what it finds is
never below the truth. These estimates can show that a frame is bad, but never that it is good.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np
import scipy

from tasks.arrays import Complex, norm, squared_modulus, whole_number
from tasks.frames.protocol import DENSE_VALUES
from tasks.parts.settings import floor_fraction
from tasks.seeds import Seed, complex_normal

if TYPE_CHECKING:
    from tasks.design import Design

#: With up to this many subsets of vertices, all are tried. Each costs one eigenproblem.
_ENUMERATE_UP_TO = 2000
#: The steps from each start. The first few have equal weights, and let the set of faintest vertices
#: settle. More steps lower the bound a little further, at the cost of an eigenproblem each.
_STEPS = 60
_UNWEIGHTED_STEPS = 15
#: Lawson's update multiplies a weight by at least this, since a weight of zero could never grow.
_MIN_WEIGHT_FACTOR = 1e-3


@dataclass(frozen=True, eq=False)
class Bound:
    """`value` is an "upper" bound on the true quantity, or is "exact". `signal` attains it."""

    value: float
    side: Literal["upper", "exact"]
    signal: Complex


def _least_seen_signal(rows: Complex) -> Complex:
    """The unit x that minimises ||rows x||."""
    gram = rows.conj().T @ rows
    _, vectors = scipy.linalg.eigh(gram, subset_by_index=[0, 0], check_finite=False)
    return vectors[:, 0]


def _matrix(design: Design) -> Complex:
    """The (n, M) matrix of the design's frame."""
    matrix = design.frame.as_matrix()
    if matrix is None:
        raise ValueError(
            f"the search needs the vertex vectors as a matrix, so n M must be at most "
            f"{DENSE_VALUES:,}. Study a smaller design of the same kind."
        )
    return matrix


def _checked_fraction(value: float, name: str) -> float:
    """`value`, if it is above 0 and at most 1."""
    if not 0 < value <= 1:
        raise ValueError(f"{name} must be above 0 and at most 1, not {value!r}.")
    return value


def _random_unit_signals(M: int, count: int, rng: Seed) -> list[Complex]:
    """The starts of a search."""
    generator = np.random.default_rng(rng)
    draws = [complex_normal(generator, M, 1) for _ in range(whole_number(count, "starts", 1))]
    return [x / norm(x) for x in draws]


def projective_uniformity(
    design: Design, alpha: float, *, starts: int = 32, rng: Seed = 0
) -> Bound:
    """PU(Phi_V; alpha): the intensity that alpha n vertices reach, for the worst unit signal.

    Parameters
    ----------
    design : Design
        Only its n vertex vectors are used.
    alpha : float
        The share of the vertices, above 0 and at most 1.
    starts : int, default 32
        The number of random signals from which the search starts.
    rng : int, Generator or None, default 0
        The source of those signals.

    Returns
    -------
    Bound
        Its `value` is the least intensity found, and `signal`, of shape (M,), attains it. Its
        `side` is "upper" if the true value may be lower, and "exact" if the value is 0 because
        some signal is orthogonal to enough of the vectors.

    Raises
    ------
    ValueError
        If `alpha` or `starts` is out of range, or if the frame is too large to form as a matrix.

    Notes
    -----
    The paper defines PU as the minimum over unit x, of the maximum over sets J of at least alpha n
    vertices, of the minimum over j in J of ``abs(<x, phi_j>)**2``. The search alternates between
    finding the faintest vertices for x, and finding the x that makes those vertices faintest.

    Examples
    --------
    >>> import tasks
    >>> design = tasks.draw_design(4, r=3, c=0, rng=0)
    >>> bound = tasks.projective_uniformity(design, 0.5, starts=2)
    >>> bound.side, 0 < bound.value < 1
    ('upper', True)
    """
    # The intensity sought is the largest among this many of the faintest vertices.
    count = min(floor_fraction(1 - _checked_fraction(alpha, "alpha"), design.n) + 1, design.n)
    if count < design.M:
        return Bound(0.0, "exact", design.frame.orthogonal_to(np.arange(count)))
    matrix = _matrix(design)
    best = Bound(math.inf, "upper", np.empty(0, np.complex128))
    for x in _random_unit_signals(design.M, starts, rng):
        weights = np.ones(design.n)
        for step in range(_STEPS):
            intensities = squared_modulus(matrix @ x)
            faintest = np.argpartition(intensities, count - 1)[:count]
            level = float(intensities[faintest].max())
            if level < best.value:
                best = Bound(level, "upper", x)
            if level == 0:
                break
            if step >= _UNWEIGHTED_STEPS:
                # Lawson's weights make least squares lower the largest member of the set.
                weights[faintest] *= np.sqrt(intensities[faintest] / level) + _MIN_WEIGHT_FACTOR
                weights[faintest] /= weights[faintest].max()
            x = _least_seen_signal(matrix[faintest] * np.sqrt(weights[faintest])[:, None])
    return best


def _least_singular_value(rows: Complex, side: Literal["upper", "exact"]) -> Bound:
    """The least singular value of these rows, with its singular vector."""
    x = _least_seen_signal(rows)
    return Bound(norm(rows @ x), side, x)


def _search_erasures(matrix: Complex, keep: int, start: Complex) -> Bound:
    """Keep the vertices that see x least, find the x that they see least, and repeat."""
    best = Bound(math.inf, "upper", start)
    while True:
        kept = np.sort(np.argsort(squared_modulus(matrix @ best.signal))[:keep])
        bound = _least_singular_value(matrix[kept], "upper")
        if bound.value >= best.value:
            return best
        best = bound


def erasure_robustness(design: Design, kappa: float, *, starts: int = 32, rng: Seed = 0) -> Bound:
    """The least singular value of the vertex frame, for the worst floor(kappa n) vertices kept.

    Parameters
    ----------
    design : Design
        Only its n vertex vectors are used.
    kappa : float
        The share of the vertices that is kept, above 0 and at most 1.
    starts : int, default 32
        The number of random signals from which the search starts. There is no search if the
        vertices have at most 2,000 subsets of that size, since all of them are then tried.
    rng : int, Generator or None, default 0
        The source of those signals.

    Returns
    -------
    Bound
        Its `value` is the least singular value found, and `signal`, of shape (M,), is the singular
        vector. Its `side` is "upper" after a search, and otherwise "exact".

    Raises
    ------
    ValueError
        If `kappa` or `starts` is out of range, or if the frame is too large to form as a matrix.

    Examples
    --------
    Of the vectors (1, 0), (0, 1) and (0, 2), the last two do not span.

    >>> import tasks
    >>> design = tasks.Design.from_arrays([[1, 0, 0], [0, 1, 2]], [])
    >>> [round(tasks.erasure_robustness(design, kappa).value, 9) for kappa in (1, 2 / 3)]
    [1.0, 0.0]
    """
    keep = floor_fraction(_checked_fraction(kappa, "kappa"), design.n)
    if keep < design.M:
        return Bound(0.0, "exact", design.frame.orthogonal_to(np.arange(keep)))
    matrix = _matrix(design)
    if math.comb(design.n, keep) <= _ENUMERATE_UP_TO:
        subsets = itertools.combinations(range(design.n), keep)
        bounds = [_least_singular_value(matrix[list(subset)], "exact") for subset in subsets]
    else:
        signals = _random_unit_signals(design.M, starts, rng)
        bounds = [_search_erasures(matrix, keep, start) for start in signals]
    return min(bounds, key=lambda bound: bound.value)
