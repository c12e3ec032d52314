"""What the edges say without a fit: an edge's readings sum to three times those of its ends."""

from dataclasses import replace

import numpy as np

from tasks.arrays import Index, Mask, Real
from tasks.design import Design
from tasks.steps.fitting import Readings

_SIGNS = np.array([3.0, 3.0, -1.0, -1.0, -1.0])


def _places(design: Design) -> Index:
    return np.hstack([design.edges, np.arange(design.n, design.N).reshape(-1, 3)])


def completed(readings: Readings) -> Readings:
    """Any four give the fifth, so polarization need lose few edges to erased readings."""
    design = readings.design
    if readings.erased is None or len(design.edges) == 0:
        return readings
    places, z, lost = _places(design), readings.z.copy(), np.zeros(design.N, bool)
    z[readings.erased], lost[readings.erased] = 0, True
    for _ in range(3):
        rows = places[lost[places].sum(axis=1) == 1]
        column = lost[rows].argmax(axis=1)
        gaps = rows[np.arange(len(rows)), column]
        counts = np.bincount(gaps, minlength=design.N)
        sums = np.bincount(gaps, -(z[rows] @ _SIGNS) / _SIGNS[column], design.N)
        z[gaps], lost[gaps] = sums[gaps] / counts[gaps], False
    return replace(readings, z=z, erased=lost.nonzero()[0] if lost.any() else None)


def vouched_for(design: Design, z: Real, sizes: Real) -> Mask:
    """The readings that the edges bear out to within a fifth of their `sizes`.

    A pixel that is hot in every pattern obeys the rule on half of its vertex's edges. So a vertex
    needs most of its edges, and an edge counts for nothing if it leans on one that lacks them.
    """
    places, n = _places(design), design.n
    agreeing = abs(z[places] @ _SIGNS)[:, None] < 0.2 * sizes[places]
    ends = design.edges
    votes = np.bincount(ends.ravel(), np.where(agreeing[:, :2], 1, -3).ravel(), n)
    leaned_on = np.where(votes > 0, 0, sizes[:n])[ends].max(axis=1, initial=0)
    firm = leaned_on[:, None] < 0.3 * sizes[places[:, 2:]]
    return np.append(votes > 0, agreeing[:, 2:] & firm)
