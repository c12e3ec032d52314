"""Procedure B with soft weights in place of two of its thresholds."""

from __future__ import annotations

from typing import Annotated

import numpy as np

from tasks.arrays import Real
from tasks.design import Design
from tasks.estimate import Estimate
from tasks.graphs import spectra
from tasks.parts.settings import Between
from tasks.steps.linalg.least_squares import least_squares
from tasks.steps.polarization import (
    adapt_to_shifts,
    edge_weights,
    mean_vertex_intensity,
    polarize,
    prune_for_connectivity,
    synchronize,
    zero_vertices,
)


def procedure_b_weighted(
    design: Design, intensities: Real, *, tau: Annotated[float, Between(0, 2)] = 0.1
) -> Estimate:
    """Procedure B with weights for confidence in place of the thresholds alpha and kappa.

    Parameters
    ----------
    design : Design
        A design with edges.
    intensities : ndarray of shape (N,)
        The n vertex readings, then three for each edge, in any units. They may be negative.
    tau : float, default 0.1
        Connectivity pruning cuts clusters off the graph until its spectral gap is at least this,
        from 0 to 2. On masks it is at most a fifth of the whole graph's gap.

    Returns
    -------
    Estimate
        The signal `x`, of shape (M,), up to a global phase, with `vertices_used` and the
        `spectral_gap` of the pruned graph.

    Raises
    ------
    Unrecoverable
        If fewer than M vertices survive the pruning, or their vectors do not span C^M.

    Notes
    -----
    "Phase retrieval with polarization" proposes such weights in its concluding remarks. Weighted
    synchronization is that of Bandeira, Singer and Spielman, "A Cheeger inequality for the graph
    connection Laplacian" (2013).
    """
    graph = polarize(design, intensities)
    zeros = zero_vertices(design, intensities)
    graph, _, tau = adapt_to_shifts(design, graph, zeros, alpha=1.0, tau=tau)
    graph = prune_for_connectivity(graph, tau, at_least=design.M - len(zeros))

    z = np.maximum(intensities[graph.vertices], 0)
    coefficients = np.zeros(design.n, np.complex128)
    coefficients[graph.vertices] = np.sqrt(z)
    weights = np.zeros(design.n)
    weights[graph.vertices] = 1
    weights[zeros] = 1
    if len(graph) > 1:
        coefficients[graph.vertices] *= synchronize(graph, edge_weights(graph.products))
        # A coefficient's variance is that of its magnitude, plus z times that of its phase. The
        # second falls with the strength of its edges.
        strength = spectra.degrees(len(graph), graph.edges, np.abs(graph.products))
        weights[graph.vertices] /= 1 + z / mean_vertex_intensity(design, intensities) / strength
    x = least_squares(design.frame, coefficients, weights)
    return Estimate(x, vertices_used=len(graph) + len(zeros), spectral_gap=graph.gap)
