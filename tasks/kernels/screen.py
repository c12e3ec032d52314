"""The sums over a fit's residuals from which faults in the readings are detected.

Throughout, m holds the fitted intensities and z the readings. A reading that is not `used` counts
as a zero that was fitted exactly, so that the loops have no branches and vectorise.
"""

import numpy as np

from tasks.kernels.edges import ends
from tasks.kernels.jit import (
    ASSUME_NO_NAN,
    EDGES,
    FLOAT,
    MASK,
    REAL,
    REAL_OUT,
    TINY,
    Index,
    Mask,
    Real,
    kernel,
)

__all__ = ["magnitude_misfit", "residual_sums"]

#: The line through the residuals has weights 1 / (m + shift), which favour the faint readings where
#: an offset shows. The shift is this share of the mean m, so that the faintest do not dominate.
_SHIFT_SHARE = 0.1


@kernel((REAL, REAL, MASK, REAL_OUT), fastmath=ASSUME_NO_NAN)
def _moments(m: Real, z: Real, used: Mask, gaps: Real) -> tuple[float, ...]:
    """The first seven results of `residual_sums`, and the greatest and the least reading.

    Writes each abs(sqrt m - sqrt z) to `gaps`.
    """
    count = fitted_sum = reading_sum = 0.0
    residual_sum = squared_residuals = gap_sum = squared_gaps = 0.0
    top = -np.inf
    bottom = np.inf
    for k in range(len(m)):
        fitted, reading, is_used = m[k], z[k], used[k]
        top = max(top, reading if is_used else -np.inf)
        bottom = min(bottom, reading if is_used else np.inf)
        fitted = fitted if is_used else 0.0
        reading = reading if is_used else 0.0
        positive = max(reading, 0.0)
        residual = reading - fitted
        gap = abs(np.sqrt(fitted) - np.sqrt(positive))
        gaps[k] = gap
        count += is_used
        fitted_sum += fitted
        reading_sum += positive
        residual_sum += abs(residual)
        squared_residuals += residual * residual
        gap_sum += gap
        squared_gaps += gap * gap
    return (
        count,
        fitted_sum,
        reading_sum,
        residual_sum,
        squared_residuals,
        gap_sum,
        squared_gaps,
        top,
        bottom,
    )


@kernel((REAL, REAL, MASK, FLOAT))
def _line_sums(m: Real, z: Real, used: Mask, shift: float) -> tuple[float, ...]:
    """The sums for a line through the residuals r = z - m, with weights w = 1 / (m + shift).

    For each power p, wp sums w m^p, rp sums w r m^p, and vp sums (w r)^2 m^p.
    """
    w0 = w1 = w2 = r0 = r1 = v0 = v1 = v2 = 0.0
    for k in range(len(m)):
        fitted = m[k]
        weight = used[k] / (fitted + shift)
        weighted_residual = weight * (z[k] - fitted)
        moment = weighted_residual * fitted
        w0 += weight
        w1 += weight * fitted
        w2 += weight * fitted * fitted
        r0 += weighted_residual
        r1 += moment
        v0 += weighted_residual * weighted_residual
        v1 += weighted_residual * moment
        v2 += moment * moment
    return w0, w1, w2, r0, r1, v0, v1, v2


def _offset(m: Real, z: Real, used: Mask, mean_fitted: float) -> tuple[float, float]:
    """The value at m = 0 of a weighted line through the residuals, and its standard error."""
    shift = _SHIFT_SHARE * mean_fitted + TINY
    w0, w1, w2, r0, r1, v0, v1, v2 = _line_sums(m, z, used, shift)
    determinant = max(w0 * w2 - w1 * w1, TINY)
    offset = (w2 * r0 - w1 * r1) / determinant
    error = max(w2 * w2 * v0 - 2 * w1 * w2 * v1 + w1 * w1 * v2, 0.0) ** 0.5 / determinant
    return offset, error


@kernel((REAL, REAL, MASK, REAL, FLOAT, FLOAT, FLOAT, FLOAT), fastmath=ASSUME_NO_NAN)
def _extremes(
    m: Real,
    z: Real,
    used: Mask,
    gaps: Real,
    residual_sum: float,
    gap_sum: float,
    top: float,
    bottom: float,
) -> tuple[float, ...]:
    """The results that need those of `_moments`. `second` is the greatest reading below `top`.

    `worst` is still to be divided by both sums, which saves two divisions for each reading.
    """
    worst = at_top = at_bottom = fitted_at_bottom = negatives = negative_squares = 0.0
    second = -np.inf
    for k in range(len(m)):
        fitted, reading, is_used = m[k], z[k], used[k]
        worst = max(worst, min(abs(reading - fitted) * gap_sum, gaps[k] * residual_sum))
        second = max(second, reading if is_used & (reading < top) else -np.inf)
        is_lowest = is_used & (reading == bottom)
        is_negative = is_used & (reading < 0)
        at_top += is_used & (reading == top)
        at_bottom += is_lowest
        fitted_at_bottom += fitted if is_lowest else 0.0
        negatives += is_negative
        negative_squares += reading * reading if is_negative else 0.0
    return worst, second, at_bottom, fitted_at_bottom, at_top, negatives, negative_squares


@kernel((REAL, REAL, MASK, EDGES))
def _edge_defects(m: Real, z: Real, used: Mask, edges: Index) -> tuple[float, float, float]:
    """The last three results of `residual_sums`.

    For any signal, an edge's intensities sum to three times those of its ends. The defect is the
    amount by which the readings miss that.
    """
    n = len(m) - 3 * len(edges)
    count = squared_defects = expected = 0.0
    for e in range(len(edges)):
        i, j = ends(edges, e)
        k = n + 3 * e
        if used[i] & used[j] & used[k] & used[k + 1] & used[k + 2]:
            r0 = z[k] - m[k]
            r1 = z[k + 1] - m[k + 1]
            r2 = z[k + 2] - m[k + 2]
            left = 3 * (z[i] - m[i])
            right = 3 * (z[j] - m[j])
            defect = r0 + r1 + r2 - left - right
            count += 1
            squared_defects += defect * defect
            expected += r0 * r0 + r1 * r1 + r2 * r2 + left * left + right * right
    return count, squared_defects, expected


def residual_sums(m: Real, z: Real, used: Mask, edges: Index) -> tuple[float, ...]:
    """Twenty figures about the readings that are used, for the screen in `tasks.steps.mending`.

    A residual is z - m, and a gap is sqrt(max(z, 0)) - sqrt(m). In order, the figures are:

    - the number of readings, and the sums of m and of max(z, 0);
    - the sums of the residuals' moduli and squares, and the same two for the gaps;
    - the worst outlier, as a multiple of the mean that both its residual and its gap reach;
    - the offset of the readings at m = 0, and its standard error;
    - the least reading, how many readings equal it, and the sum of their m;
    - how many readings equal the greatest, and how many the second greatest;
    - the number of negative readings, and the sum of their squares;
    - the number of edges whose five readings are all used, the sum of their squared defects, and
      what that sum would be for independent residuals.
    """
    gaps = np.empty(len(m))
    *moments, top, bottom = _moments(m, z, used, gaps)
    count, fitted_sum, _, residual_sum, _, gap_sum, _ = moments
    offset, offset_error = _offset(m, z, used, mean_fitted=fitted_sum / max(count, 1))
    worst, second, at_bottom, fitted_at_bottom, at_top, negatives, negative_squares = _extremes(
        m, z, used, gaps, residual_sum, gap_sum, top, bottom
    )
    worst_outlier = worst * count / (residual_sum * gap_sum + TINY)
    at_second = float(np.count_nonzero((z == second) & used))
    edge_count, squared_defects, expected_defects = _edge_defects(m, z, used, edges)
    return (
        *moments,
        worst_outlier,
        offset,
        offset_error,
        bottom,
        at_bottom,
        fitted_at_bottom,
        at_top,
        at_second,
        negatives,
        negative_squares,
        edge_count,
        squared_defects,
        expected_defects,
    )


@kernel((REAL, REAL, MASK))
def magnitude_misfit(m: Real, z: Real, used: Mask) -> tuple[float, float]:
    """The sums of (sqrt m - sqrt z)^2 and of z, with a negative reading taken as 0."""
    squared_gaps = 0.0
    reading_sum = 0.0
    for k in range(len(m)):
        reading = z[k] if z[k] > 0 else 0.0
        gap = np.sqrt(m[k]) - np.sqrt(reading)
        squared_gaps += used[k] * gap * gap
        reading_sum += used[k] * reading
    return squared_gaps, reading_sum
