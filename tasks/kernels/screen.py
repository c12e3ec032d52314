"""The sums by which the residuals of a fit are screened, in microseconds."""

import numpy as np

from tasks.kernels.jit import EDGES, MASK, REAL, Index, Mask, Real, kernel

__all__ = ["magnitude_misfit", "residual_sums"]


@kernel((REAL, REAL, MASK, EDGES))
def residual_sums(m: Real, z: Real, used: Mask, edges: Index) -> tuple[float, ...]:
    """The fields of `tasks.steps.mending.screen.Sums`, for fitted intensities m and readings z."""
    count = fitted = read = plain = squares = rooted = rooted_squares = 0.0
    top, bottom = -np.inf, np.inf
    apart = np.empty(len(m))
    for k in range(len(m)):
        apart[k] = abs(np.sqrt(m[k]) - np.sqrt(max(z[k], 0.0)))
    for k in range(len(m)):
        if used[k]:
            count += 1
            fitted += m[k]
            read += max(z[k], 0.0)
            plain += abs(z[k] - m[k])
            squares += (z[k] - m[k]) ** 2
            rooted += apart[k]
            rooted_squares += apart[k] ** 2
            top, bottom = max(top, z[k]), min(bottom, z[k])

    # The line through the residuals, weighted towards the faint readings, where an offset shows.
    shift = 0.1 * fitted / count + 1e-300
    w0 = w1 = w2 = r0 = r1 = v0 = v1 = v2 = 0.0
    worst = at_top = at_bottom = fitted_at_bottom = negatives = negative_squares = 0.0
    second, at_second = -np.inf, 0.0
    for k in range(len(m)):
        if used[k]:
            weight, residual = 1 / (m[k] + shift), z[k] - m[k]
            w0, w1, w2 = w0 + weight, w1 + weight * m[k], w2 + weight * m[k] ** 2
            pull = weight * residual
            r0, r1 = r0 + pull, r1 + pull * m[k]
            v0, v1, v2 = v0 + pull**2, v1 + pull**2 * m[k], v2 + (pull * m[k]) ** 2
            worst = max(worst, min(abs(residual) * rooted, apart[k] * plain))
            if z[k] == top:
                at_top += 1
            elif z[k] >= second:
                at_second = at_second + 1 if z[k] == second else 1.0
                second = z[k]
            if z[k] == bottom:
                at_bottom += 1
                fitted_at_bottom += m[k]
            negatives += z[k] < 0
            negative_squares += min(z[k], 0.0) ** 2
    determinant = max(w0 * w2 - w1**2, 1e-300)
    offset = (w2 * r0 - w1 * r1) / determinant
    offset_error = np.sqrt(max(w2**2 * v0 - 2 * w1 * w2 * v1 + w1**2 * v2, 0.0)) / determinant

    # Whatever the signal, an edge's readings sum to three times those of its ends.
    n = len(m) - 3 * len(edges)
    whole = defects = expected = 0.0
    for e in range(len(edges)):
        i, j, k = edges[e, 0], edges[e, 1], n + 3 * e
        if used[i] and used[j] and used[k] and used[k + 1] and used[k + 2]:
            a, b, c = z[k] - m[k], z[k + 1] - m[k + 1], z[k + 2] - m[k + 2]
            left, right = 3 * (z[i] - m[i]), 3 * (z[j] - m[j])
            whole += 1
            defects += (a + b + c - left - right) ** 2
            expected += a**2 + b**2 + c**2 + left**2 + right**2
    return (
        count, fitted, read, plain, squares, rooted, rooted_squares,
        worst * count / (plain * rooted + 1e-300), offset, offset_error,
        bottom, at_bottom, fitted_at_bottom, at_top, at_second, negatives, negative_squares,
        whole, defects, expected,
    )  # fmt: skip


@kernel((REAL, REAL, MASK))
def magnitude_misfit(m: Real, z: Real, used: Mask) -> tuple[float, float]:
    """The sums of (sqrt m - sqrt z)^2 and of z, with a negative reading taken as 0."""
    apart = total = 0.0
    for k in range(len(m)):
        read = z[k] if z[k] > 0 else 0.0
        apart += used[k] * (np.sqrt(m[k]) - np.sqrt(read)) ** 2
        total += used[k] * read
    return apart, total
