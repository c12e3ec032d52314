"""The sums by which the residuals of a fit are screened, in microseconds.

A reading that is not used counts as a zero that was fitted exactly, so that the loops vectorise.
"""

import numpy as np

from tasks.kernels.jit import EDGES, FINITE, FLOAT, MASK, REAL, REAL_OUT, Index, Mask, Real, kernel

__all__ = ["magnitude_misfit", "residual_sums"]


@kernel((REAL, REAL, MASK, REAL_OUT), fastmath=FINITE)
def _moments(m: Real, z: Real, used: Mask, apart: Real) -> tuple[float, ...]:
    count = fitted = read = plain = squares = rooted = rooted_squares = 0.0
    top, bottom = -np.inf, np.inf
    for k in range(len(m)):
        mk, zk, here = m[k], z[k], used[k]
        top, bottom = max(top, zk if here else -np.inf), min(bottom, zk if here else np.inf)
        mk, zk = (mk, zk) if here else (0.0, 0.0)
        positive = max(zk, 0.0)
        apart[k] = gap = abs(np.sqrt(mk) - np.sqrt(positive))
        count, fitted, read = count + here, fitted + mk, read + positive
        plain, squares = plain + abs(zk - mk), squares + (zk - mk) * (zk - mk)
        rooted, rooted_squares = rooted + gap, rooted_squares + gap * gap
    return count, fitted, read, plain, squares, rooted, rooted_squares, top, bottom


@kernel((REAL, REAL, MASK, FLOAT))
def _line(m: Real, z: Real, used: Mask, shift: float) -> tuple[float, ...]:
    """The sums for a line through the residuals, weighted by 1 / (m + shift)."""
    w0 = w1 = w2 = r0 = r1 = v0 = v1 = v2 = 0.0
    for k in range(len(m)):
        mk = m[k]
        weight = used[k] / (mk + shift)
        pull = weight * (z[k] - mk)
        moment = pull * mk
        w0, w1, w2 = w0 + weight, w1 + weight * mk, w2 + weight * mk * mk
        r0, r1 = r0 + pull, r1 + moment
        v0, v1, v2 = v0 + pull * pull, v1 + pull * moment, v2 + moment * moment
    return w0, w1, w2, r0, r1, v0, v1, v2


@kernel((REAL, REAL, MASK, REAL, FLOAT, FLOAT, FLOAT, FLOAT), fastmath=FINITE)
def _extremes(
    m: Real,
    z: Real,
    used: Mask,
    apart: Real,
    plain: float,
    rooted: float,
    top: float,
    bottom: float,
) -> tuple[float, ...]:
    worst = at_top = at_bottom = fitted_at_bottom = negatives = negative_squares = 0.0
    second = -np.inf
    for k in range(len(m)):
        mk, zk, here = m[k], z[k], used[k]
        worst = max(worst, min(abs(zk - mk) * rooted, apart[k] * plain))
        second = max(second, zk if here & (zk < top) else -np.inf)
        lowest, negative = here & (zk == bottom), here & (zk < 0)
        at_top, at_bottom = at_top + (here & (zk == top)), at_bottom + lowest
        fitted_at_bottom += mk if lowest else 0.0
        negatives += negative
        negative_squares += zk * zk if negative else 0.0
    return worst, second, at_bottom, fitted_at_bottom, at_top, negatives, negative_squares


@kernel((REAL, REAL, MASK, EDGES))
def _defects(m: Real, z: Real, used: Mask, edges: Index) -> tuple[float, ...]:
    """Whatever the signal, an edge's readings sum to three times those of its ends."""
    n = len(m) - 3 * len(edges)
    whole = defects = expected = 0.0
    for e in range(len(edges)):
        i, j = edges[e, 0], edges[e, 1]
        p, q, r = n + 3 * e, n + 3 * e + 1, n + 3 * e + 2
        if used[i] & used[j] & used[p] & used[q] & used[r]:
            a, b, c = z[p] - m[p], z[q] - m[q], z[r] - m[r]
            left, right = 3 * (z[i] - m[i]), 3 * (z[j] - m[j])
            defect = a + b + c - left - right
            whole += 1
            defects += defect * defect
            expected += a * a + b * b + c * c + left * left + right * right
    return whole, defects, expected


def residual_sums(m: Real, z: Real, used: Mask, edges: Index) -> tuple[float, ...]:
    """The fields of `tasks.steps.mending.screen.Sums`, for fitted intensities m and readings z."""
    apart = np.empty(len(m))
    *moments, top, bottom = _moments(m, z, used, apart)
    count, fitted, _, plain, _, rooted, _ = moments
    # The line is weighted towards the faint readings, where an offset shows.
    w0, w1, w2, r0, r1, v0, v1, v2 = _line(m, z, used, 0.1 * fitted / max(count, 1) + 1e-300)
    determinant = max(w0 * w2 - w1 * w1, 1e-300)
    offset = (w2 * r0 - w1 * r1) / determinant
    offset_error = max(w2 * w2 * v0 - 2 * w1 * w2 * v1 + w1 * w1 * v2, 0.0) ** 0.5 / determinant
    worst, second, at_bottom, fitted_at_bottom, at_top, *negatives = _extremes(
        m, z, used, apart, plain, rooted, top, bottom
    )
    at_second = float(np.count_nonzero((z == second) & used))
    return (
        *moments, worst * count / (plain * rooted + 1e-300), offset, offset_error,
        bottom, at_bottom, fitted_at_bottom, at_top, at_second, *negatives,
        *_defects(m, z, used, edges),
    )  # fmt: skip


@kernel((REAL, REAL, MASK))
def magnitude_misfit(m: Real, z: Real, used: Mask) -> tuple[float, float]:
    """The sums of (sqrt m - sqrt z)^2 and of z, with a negative reading taken as 0."""
    apart = total = 0.0
    for k in range(len(m)):
        read = z[k] if z[k] > 0 else 0.0
        gap = np.sqrt(m[k]) - np.sqrt(read)
        apart += used[k] * gap * gap
        total += used[k] * read
    return apart, total
