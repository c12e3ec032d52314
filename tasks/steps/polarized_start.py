"""Starting points from polarization: exact where the readings agree, and quick where not."""

import numpy as np

from tasks import kernels
from tasks.arrays import Complex, Mask, Real, norm
from tasks.estimate import Unrecoverable
from tasks.steps.fitting import Readings
from tasks.steps.least_squares import least_squares, rough_least_squares
from tasks.steps.multilevel import WORTH_IT_FROM, synchronize_by_levels
from tasks.steps.polarization import confidences

_RESIDUAL = 5e-3
_NOTHING = np.empty(0)


def edges_agree(readings: Readings) -> bool:
    """Whether the readings are those of some n coefficients, with no noise but rounding.

    An edge's three readings then sum to three times those of its ends.
    """
    return bool(kernels.edge_defect(readings.z, readings.design.edges, readings.trust) <= 1e-12)


def _products(readings: Readings) -> Complex:
    n = readings.design.n
    products = kernels.edge_products(readings.z, n, 1.0)
    if readings.erased is not None:
        products[(readings.erased[readings.erased >= n] - n) // 3] = 0
    return products


def exact_start(readings: Readings) -> tuple[Complex, Mask] | None:
    """Procedure A, keeping the vertices that read zero: a coefficient of zero needs no phase."""
    design, z = readings.design, readings.z[: readings.design.n]
    alive = z > 1e-24
    read = True if readings.erased is None else readings.trust[: design.n] > 0
    phases, known = kernels.propagate_phases(alive & read, design.edges, _products(readings))
    known |= ~alive & read
    try:
        return least_squares(design.frame, *kernels.vertex_values(phases, z, known)[:2]), known
    except Unrecoverable:
        return None


def synchronized_start(readings: Readings) -> tuple[Complex, bool] | None:
    """Weighted synchronization and a few steps of least squares, and whether to trust them."""
    design, edges = readings.design, readings.design.edges
    n, M = design.frame.shape
    if len(edges) == 0:
        return None
    products, everyone = _products(readings), np.empty(n, bool)
    everyone.fill(True)
    phases, known, typical = kernels.spanning_phases(everyone, edges, products)
    if np.count_nonzero(known) < max(M / 2, 2):
        return None
    by_levels = n >= WORTH_IT_FROM and design.layers is not None
    if by_levels:
        entries = kernels.impose_magnitudes(products.conj(), confidences(products))
        phases = synchronize_by_levels(n, edges, entries)
    else:
        # Lanczos steps on the connection Laplacian improve the tree's phases, and stay within the
        # component that they start in. The weights are those of `confidences`.
        entries, guess = kernels.connection(edges, products, typical, phases, known)
        phases = kernels.top_eigenpair(edges, entries, guess, _NOTHING, _RESIDUAL, True)[1]
    if readings.erased is not None:
        known &= readings.trust[:n] > 0
    values, weights, count = kernels.vertex_values(phases, readings.z, known)
    x, unexplained = _rough_solution(readings, values, weights, 3 if count >= 2.5 * M else 30)
    if not unexplained < 1:
        return None
    if by_levels and n == M and count >= 0.9 * M:
        return x, True  # One mask fits any phases, but no other start does better on it.
    # Random phases would leave a share 1 - M / count of the energy unexplained.
    return x, bool(count >= 1.5 * M and unexplained <= 0.4 * (1 - M / count))


def _rough_solution(
    readings: Readings, values: Complex, weights: Real, steps: int
) -> tuple[Complex, float]:
    """A few steps of least squares, and the share of the energy that they leave unexplained.

    Stopping early also damps what the vertices barely fix.
    """
    if readings.dense is not None:
        # More steps than a few would build on the rounding.
        rounded = readings.rounded if steps <= 3 else None
        dense, single = rounded or readings.dense, rounded is not None
        return kernels.least_squares_steps(dense, single, weights, values, steps)
    frame = readings.design.frame
    x = rough_least_squares(frame, values, weights, steps)
    return x, (norm(frame.analyze(x) * weights - values) / norm(values)) ** 2 if x.any() else 1.0
