"""Starting points from polarization: exact where the readings agree, and quick where not."""

import numpy as np

from tasks import kernels
from tasks.arrays import Complex, Index, Mask, Real, norm
from tasks.estimate import Unrecoverable
from tasks.graphs import spectra
from tasks.steps.fitting import Readings
from tasks.steps.least_squares import least_squares, rough_least_squares
from tasks.steps.polarization import confidences

_RESIDUAL = 5e-3


def edges_agree(readings: Readings) -> bool:
    """Whether the readings are those of some n coefficients, with no noise but rounding.

    An edge's three readings then sum to three times those of its ends.
    """
    n, edges, z = readings.design.n, readings.design.edges, readings.z
    ends = z[edges[:, 0]] + z[edges[:, 1]]
    defect = z[n::3] + z[n + 1 :: 3] + z[n + 2 :: 3] - 3 * ends
    if readings.erased is not None:
        lost = np.zeros(len(z), bool)
        lost[readings.erased] = True
        whole = ~(lost[edges].any(axis=1) | lost[n:].reshape(-1, 3).any(axis=1))
        ends, defect = ends[whole], defect[whole]
    return len(ends) > 0 and norm(defect) <= 1e-12 * norm(ends)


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
    read = np.ones(design.n, bool)
    if readings.erased is not None:
        read[readings.erased[readings.erased < design.n]] = False
    phases, component = kernels.propagate_phases(alive & read, design.edges, _products(readings))
    known = (component | ~alive) & read
    try:
        values = phases * np.sqrt(np.maximum(z, 0))
        return least_squares(design.frame, values, known.astype(np.float64)), known
    except Unrecoverable:
        return None


def synchronized_start(readings: Readings) -> tuple[Complex, bool] | None:
    """Weighted synchronization and a few steps of least squares, and whether to trust them."""
    design, n, M = readings.design, readings.design.n, readings.design.M
    products = _products(readings)
    phases, known = kernels.propagate_phases(np.ones(n, bool), design.edges, products)
    if np.count_nonzero(known) < max(M / 2, 2):
        return None
    phases[known] = _synchronized(known, design.edges, products, phases[known])
    if readings.erased is not None:
        known[readings.erased[readings.erased < n]] = False
    values = phases * np.sqrt(np.maximum(readings.z[:n], 0)) * known
    count = np.count_nonzero(known)
    ample = count >= 1.5 * M
    weights: Real = known.astype(np.float64)
    x = rough_least_squares(design.frame, values, weights, 3 if count >= 2.5 * M else 30)
    if not x.any():
        return None
    # Random phases would leave a share 1 - M / count of the energy unexplained.
    unexplained = (norm(design.frame.analyze(x) * weights - values) / norm(values)) ** 2
    return x, bool(ample and unexplained <= 0.4 * (1 - M / count))


def _synchronized(component: Mask, edges: Index, products: Complex, guess: Complex) -> Complex:
    """Improve the phases from a spanning tree by some Lanczos steps on the connection Laplacian."""
    edges, products = kernels.induced_edges(component, edges, products)
    weights = confidences(products)
    scale = 1 / np.sqrt(spectra.degrees(len(guess), edges, weights))
    weights *= scale[edges[:, 0]] * scale[edges[:, 1]]
    entries = kernels.impose_magnitudes(products.conj(), weights)
    vector = kernels.top_eigenpair(edges, entries, guess / scale, np.empty(0), _RESIDUAL, True)[1]
    return kernels.impose_magnitudes(vector, np.ones(len(guess)))
