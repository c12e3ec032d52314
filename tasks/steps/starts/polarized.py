"""Starting points from polarization: exact where the readings agree, and quick where not."""

from typing import NamedTuple

import numpy as np

from tasks import kernels
from tasks.arrays import Complex, Mask, Real, norm
from tasks.estimate import Unrecoverable
from tasks.frames.matrix import AMPLE_REDUNDANCY
from tasks.steps.linalg.least_squares import iterate_least_squares, least_squares
from tasks.steps.polarization import edge_weights
from tasks.steps.readings import Readings
from tasks.steps.starts.multilevel import synchronize_by_levels

#: Readings of mean size 1 that break the edges' sum rule by no more than this have only rounding.
_MAX_EXACT_DEFECT = 1e-12
#: A vertex reads zero if its magnitude is under 1e-12, where its phase would be mostly rounding.
_ZERO_INTENSITY = 1e-24
#: Lanczos iteration ends at this residual. The fit that follows removes what error is left.
_RESIDUAL = 5e-3
#: With fewer vertices, a short Lanczos iteration crosses any graph of shifts, and is quicker.
_MIN_MULTILEVEL_VERTICES = 400
#: With this many vertices for each dimension, least squares is so well conditioned that a few steps
#: are enough for a start. With fewer vertices it gets many steps.
_FEW_STEPS_REDUNDANCY = 2.5
_FEW_STEPS = 3
_MANY_STEPS = 30
#: A start is reliable if it leaves under this share of the misfit that random phases would leave.
#: A larger share saves the spectral start more often, at more risk of a local minimum.
_RELIABLE_SHARE = 0.4
#: On one mask, a start is reliable if this share of the vertices has a phase.
_ONE_MASK_COVERAGE = 0.9

_EMPTY = np.empty(0)


class PolarizedStart(NamedTuple):
    """A start `x`, which is `reliable` if no spectral start need be tried beside it."""

    x: Complex
    reliable: bool


def edges_agree(readings: Readings) -> bool:
    """Whether the readings are those of some n coefficients, with no noise but rounding.

    An edge's three readings then sum to three times those of its ends.
    """
    defect = kernels.edge_defect(readings.z, readings.design.edges, readings.kept_weights)
    return bool(defect <= _MAX_EXACT_DEFECT)


def _edge_products(readings: Readings) -> Complex:
    """conj(b_i) b_j for each edge, or 0 if one of its three readings is erased."""
    n = readings.design.n
    products = kernels.edge_products(readings.z, n, 1.0)
    if readings.erased is not None:
        erased_on_edges = readings.erased[readings.erased >= n] - n
        products[erased_on_edges // 3] = 0
    return products


def exact_start(readings: Readings) -> tuple[Complex, Mask] | None:
    """Procedure A's signal and the vertices that it used, or None if it declines.

    Vertices that read zero are kept, because a coefficient of zero needs no phase.
    """
    design = readings.design
    z = readings.z[: design.n]
    is_lit = z > _ZERO_INTENSITY
    is_kept = True if readings.erased is None else readings.kept_weights[: design.n] > 0
    products = _edge_products(readings)
    phases, known = kernels.propagate_phases(is_lit & is_kept, design.edges, products)
    known |= ~is_lit & is_kept
    coefficients, weights, _ = kernels.vertex_values(phases, z, known)
    try:
        return least_squares(design.frame, coefficients, weights), known
    except Unrecoverable:
        return None


def synchronized_start(readings: Readings) -> PolarizedStart | None:
    """Weighted synchronization and a few steps of least squares, or None if they give nothing."""
    design, edges = readings.design, readings.design.edges
    n, M = design.frame.shape
    if len(edges) == 0:
        return None
    products = _edge_products(readings)
    phases, known, typical_product = kernels.spanning_phases(np.ones(n, bool), edges, products)
    if np.count_nonzero(known) < max(M / 2, 2):
        return None

    # The edges that patterns read form a graph of shifts, whose spectral gap is narrow.
    by_levels = n >= _MIN_MULTILEVEL_VERTICES and design.has_patterns
    if by_levels:
        entries = kernels.impose_magnitudes(products.conj(), edge_weights(products))
        phases = synchronize_by_levels(n, edges, entries)
    else:
        # Lanczos steps on the connection Laplacian improve the tree's phases, and stay within the
        # component that they start in. The weights are those of `edge_weights`.
        entries, guess = kernels.connection_matrix(edges, products, typical_product, phases, known)
        _, phases, _ = kernels.top_eigenpair(edges, entries, guess, _EMPTY, _RESIDUAL, True)

    if readings.erased is not None:
        known &= readings.kept_weights[:n] > 0
    coefficients, weights, count = kernels.vertex_values(phases, readings.z, known)
    steps = _FEW_STEPS if count >= _FEW_STEPS_REDUNDANCY * M else _MANY_STEPS
    x, unexplained = _rough_least_squares(readings, coefficients, weights, steps)
    if not unexplained < 1:
        return None
    if by_levels and n == M and count >= _ONE_MASK_COVERAGE * M:
        # One mask fits any phases, so the misfit shows nothing. But no other start does better.
        return PolarizedStart(x, reliable=True)
    # Random phases would leave a share 1 - M / count of the energy unexplained.
    reliable = count >= AMPLE_REDUNDANCY * M and unexplained <= _RELIABLE_SHARE * (1 - M / count)
    return PolarizedStart(x, bool(reliable))


def _rough_least_squares(
    readings: Readings, values: Complex, weights: Real, steps: int
) -> tuple[Complex, float]:
    """A few steps of least squares, and the share of the energy that they leave unexplained.

    Stopping early also damps the directions that the vertices barely fix.
    """
    if readings.operands is not None:
        # Over many steps, the rounding of single precision would build up.
        single = steps <= _FEW_STEPS and readings.single_operands is not None
        operands = readings.single_operands if single else readings.operands
        return kernels.least_squares_steps(operands, single, weights, values, steps)
    frame = readings.design.frame
    x, _ = iterate_least_squares(frame, values, weights, steps)
    if not x.any():
        return x, 1.0
    return x, (norm(frame.analyze(x) * weights - values) / norm(values)) ** 2
