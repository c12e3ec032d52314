"""Values that too many readings share: dead, stuck, saturated or clipped pixels."""

from dataclasses import dataclass

import numpy as np

from tasks.arrays import Index, Mask, Real
from tasks.design import Design
from tasks.steps.mending.sum_rule import vouched_for

_MOST = 6


@dataclass(frozen=True, eq=False)
class Pile:
    """Each of the `members` either says nothing, or says that the truth lies beyond `bound`.

    That is above it if `side` is 1, and below it if `side` is -1. Only a fit can tell which members
    say so. A pile that is `apart` from the other readings is likely to say nothing.
    """

    members: Index
    bound: float
    side: int
    apart: bool


def find_piles(design: Design, z: Real, kept: Mask) -> tuple[list[Pile], float]:
    """The piles among the readings kept, and the step in which readings come."""
    values, counts = np.unique(z[kept], return_counts=True)
    if len(values) < 3:
        return [], 0.0
    step = _step(values)
    padded = np.pad(counts, 1)
    neighbours = np.maximum(padded[:-2], padded[2:])
    piled = counts >= 6 + 3 * neighbours
    piled[-1] = counts[-1] >= 1 + 3 * counts[-2]
    piled[0] = counts[0] >= 1.3 * counts[1] + 3 * counts[1] ** 0.5
    # Where single photons are common, so are true zeros, which dead pixels may lie below.
    above = counts.sum() - counts.cumsum()
    piled[:2] &= counts[1:3] < 0.2 * above[:2]
    chosen = sorted(piled.nonzero()[0], key=lambda k: -counts[k])[:_MOST]
    rest = np.repeat(np.delete(values, chosen), np.delete(counts, chosen))
    if len(rest) < 3:
        return [], step
    piles = []
    for value in values[chosen]:
        side = 1 if value > rest[len(rest) // 2] else -1
        members = (kept & (z == value)).nonzero()[0]
        apart = side < 0 or not _is_cut_off(rest, value, len(members))
        piles.append(Pile(members, float(value) - side * step / 2, side, apart))
    if all(pile.apart for pile in piles) and (plateau := _plateau(rest)):
        free = kept & ~np.isin(z, values[chosen])
        members = (free & (z >= plateau[0]) & (z <= plateau[1])).nonzero()[0]
        piles.append(Pile(members, plateau[0], 1, False))
    # A bright vertex among faint ones gives all its edges about its own reading.
    lit = z - rest[len(rest) // 20]
    vouched = vouched_for(design, lit, lit)
    return [pile for pile in piles if vouched[pile.members].mean() < 0.7], step


def _step(values: Real) -> float:
    """The least gap between values if most gaps are multiples of it, as between counts, or 0."""
    gaps = np.diff(values)
    multiples = np.minimum(gaps, 1e6 * gaps.min()) / gaps.min()
    whole = (abs(multiples - multiples.round()) < 0.01) & (multiples < 1e5)
    return float(gaps.min()) if whole.mean() > 0.6 else 0.0


def _is_cut_off(rest: Real, value: float, members: int) -> bool:
    """Whether other readings are frequent just below `value` and rare just above it."""
    below = int(np.searchsorted(rest, value))
    near = min(max(members // 4, 3), below // 2)
    width = value - rest[below - near]
    above = np.searchsorted(rest, value + 2 * width) - below
    return bool(width <= 0.5 * (value - rest[below // 2]) and above <= 0.25 * near + 1)


def _plateau(rest: Real) -> tuple[float, float] | None:
    """The ends of a pile at the top that noise, or a correction of each pixel, has smeared.

    Readings otherwise thin out towards the top, so the brightest k span more than the next k.
    """
    falling = rest[::-1]
    sizes = np.unique(np.geomspace(24, max(0.7 * len(rest), 24), 40).astype(int))
    sizes = sizes[3 * sizes // 2 < 0.9 * len(rest)]
    if len(sizes) == 0:
        return None
    spans = falling[sizes // 2] - falling[sizes]
    ratios = (falling[sizes] - falling[3 * sizes // 2]) / np.where(spans > 0, spans, np.inf)
    if ratios.max() < 4:
        return None
    size = sizes[ratios.argmax()]
    middle, width = falling[size // 2], 4 * (falling[size // 3] - falling[2 * size // 3])
    for _ in range(3):
        inside = rest[abs(rest - middle) <= width]
        middle = np.median(inside)
        width = 5 * np.median(abs(inside - middle))
    # A dark background is dense too, but little lies far below it.
    if np.mean(rest < middle - 2 * width) < 0.25:
        return None
    return float(middle - width), float(middle + width)
