"""Ties: values that too many readings share, as dead, stuck, saturated or clipped pixels do."""

from dataclasses import dataclass

import numpy as np

from tasks.arrays import Index, Mask, Real
from tasks.design import Design
from tasks.steps.mending.sum_rule import confirmed_by_edges

#: Only this many ties are kept, the largest, since each adds to the cost of every fit.
_MAX_TIES = 6


@dataclass(frozen=True, eq=False)
class Tie:
    """Readings that share one value. Each is either a fault, or a limit on the true intensity.

    A limit says that the truth is above `bound` if `side` is 1, and below it if `side` is -1. Only
    a fit can tell which of the `members` are limits. They are likely to be faults if the value is
    `isolated`, which means that the other readings do not lead up to it.
    """

    members: Index
    bound: float
    side: int
    isolated: bool


def find_ties(design: Design, z: Real, kept: Mask) -> tuple[list[Tie], float]:
    """The ties among the readings that are kept, and the step between possible readings."""
    values, counts = np.unique(z[kept], return_counts=True)
    if len(values) < 3:
        return [], 0.0
    step = _quantization_step(values)

    # A value is a tie if it is far more frequent than the values beside it.
    padded = np.pad(counts, 1)
    neighbour_counts = np.maximum(padded[:-2], padded[2:])
    is_tie = counts >= 6 + 3 * neighbour_counts
    is_tie[-1] = counts[-1] >= 1 + 3 * counts[-2]
    is_tie[0] = counts[0] >= 1.3 * counts[1] + 3 * counts[1] ** 0.5
    # Where single photons are common, so are true zeros, which dead pixels may lie below.
    counts_above = counts.sum() - counts.cumsum()
    is_tie[:2] &= counts[1:3] < 0.2 * counts_above[:2]
    chosen = sorted(is_tie.nonzero()[0], key=lambda k: -counts[k])[:_MAX_TIES]
    others = np.repeat(np.delete(values, chosen), np.delete(counts, chosen))
    if len(others) < 3:
        return [], step

    ties = []
    for value in values[chosen]:
        side = 1 if value > others[len(others) // 2] else -1
        members = (kept & (z == value)).nonzero()[0]
        isolated = side < 0 or not _is_cut_off(others, value, len(members))
        ties.append(Tie(members, float(value) - side * step / 2, side, isolated))
    plateau = _smeared_saturation(others) if all(tie.isolated for tie in ties) else None
    if plateau is not None:
        low, high = plateau
        untied = kept & ~np.isin(z, values[chosen])
        members = (untied & (z >= low) & (z <= high)).nonzero()[0]
        ties.append(Tie(members, bound=low, side=1, isolated=False))

    # A bright vertex among faint ones gives all its edges about its own reading, which is no fault.
    light = z - others[len(others) // 20]
    confirmed = confirmed_by_edges(design, light, light)
    return [tie for tie in ties if confirmed[tie.members].mean() < 0.7], step


def _quantization_step(values: Real) -> float:
    """The least gap between sorted values if most gaps are multiples of it, or else 0."""
    gaps = np.diff(values)
    multiples = np.minimum(gaps, 1e6 * gaps.min()) / gaps.min()
    is_whole = (abs(multiples - multiples.round()) < 0.01) & (multiples < 1e5)
    return float(gaps.min()) if is_whole.mean() > 0.6 else 0.0


def _is_cut_off(others: Real, value: float, member_count: int) -> bool:
    """Whether the other readings, sorted, are frequent just below `value` and rare just above."""
    count_below = int(np.searchsorted(others, value))
    count_near = min(max(member_count // 4, 3), count_below // 2)
    width = value - others[count_below - count_near]
    count_above = np.searchsorted(others, value + 2 * width) - count_below
    is_dense_below = width <= 0.5 * (value - others[count_below // 2])
    return bool(is_dense_below and count_above <= 0.25 * count_near + 1)


def _smeared_saturation(rising: Real) -> tuple[float, float] | None:
    """The ends of a tie at the top that noise, or a correction of each pixel, has smeared.

    Sound readings thin out towards the top, so the brightest k span more than the next k.
    """
    falling = rising[::-1]
    sizes = np.unique(np.geomspace(24, max(0.7 * len(rising), 24), 40).astype(int))
    sizes = sizes[3 * sizes // 2 < 0.9 * len(rising)]
    if len(sizes) == 0:
        return None
    upper_spans = falling[sizes // 2] - falling[sizes]
    lower_spans = falling[sizes] - falling[3 * sizes // 2]
    ratios = lower_spans / np.where(upper_spans > 0, upper_spans, np.inf)
    if ratios.max() < 4:
        return None
    size = sizes[ratios.argmax()]
    middle = falling[size // 2]
    width = 4 * (falling[size // 3] - falling[2 * size // 3])
    for _ in range(3):
        inside = rising[abs(rising - middle) <= width]
        middle = np.median(inside)
        width = 5 * np.median(abs(inside - middle))
    # A dark background is dense too, but few readings lie far below it.
    if np.mean(rising < middle - 2 * width) < 0.25:
        return None
    return float(middle - width), float(middle + width)
