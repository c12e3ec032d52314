"""What the edges show without a fit: an edge's three readings sum to 3 times those of its ends."""

from dataclasses import replace

import numpy as np

from tasks.arrays import Index, Mask, Real
from tasks.design import Design
from tasks.steps.readings import Readings

#: Without noise, an edge's five readings times these sum to zero.
_COEFFICIENTS = np.array([3.0, 3.0, -1.0, -1.0, -1.0])


def _five_readings(design: Design) -> Index:
    """(E, 5): for each edge, the numbers of the readings of its two ends, and of its own three."""
    return np.hstack([design.edges, np.arange(design.n, design.N).reshape(-1, 3)])


def fill_in_erased(readings: Readings) -> Readings:
    """Fill in each erased reading that four others give, so that polarization loses few edges."""
    design = readings.design
    if readings.erased is None or len(design.edges) == 0:
        return readings
    fives = _five_readings(design)
    lost = ~readings.kept_mask()
    z = np.where(lost, 0.0, readings.z)
    for _ in range(3):  # A reading that is filled in may let another be filled in.
        solvable = fives[lost[fives].sum(axis=1) == 1]
        columns = lost[solvable].argmax(axis=1)
        targets = solvable[np.arange(len(solvable)), columns]
        solutions = -(z[solvable] @ _COEFFICIENTS) / _COEFFICIENTS[columns]
        # A vertex gets the mean of what its edges give.
        counts = np.bincount(targets, minlength=design.N)
        sums = np.bincount(targets, solutions, design.N)
        z[targets] = sums[targets] / counts[targets]
        lost[targets] = False
    return replace(readings, z=z, erased=lost.nonzero()[0] if lost.any() else None)


def confirmed_by_edges(design: Design, z: Real, sizes: Real) -> Mask:
    """The readings that obey the sum rule to within a fifth of their `sizes`.

    A pixel that is hot in every pattern obeys the rule on half of its vertex's edges. So a vertex
    is confirmed only if over three quarters of its edges agree. An edge's reading is not confirmed
    if the rule holds only thanks to a large vertex that is not.
    """
    fives, ends = _five_readings(design), design.edges
    agrees = abs(z[fives] @ _COEFFICIENTS)[:, None] < 0.2 * sizes[fives]
    ends_agree, own_agree = agrees[:, :2], agrees[:, 2:]
    votes = np.bincount(ends.ravel(), np.where(ends_agree, 1, -3).ravel(), design.n)
    vertex_is_confirmed = votes > 0
    unconfirmed_sizes = np.where(vertex_is_confirmed, 0, sizes[: design.n])
    largest_unconfirmed_end = unconfirmed_sizes[ends].max(axis=1, initial=0)
    is_independent = largest_unconfirmed_end[:, None] < 0.3 * sizes[fives[:, 2:]]
    return np.append(vertex_is_confirmed, own_agree & is_independent)
